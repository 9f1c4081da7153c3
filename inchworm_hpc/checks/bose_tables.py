"""Whether it matters that the rows of a Bose table leave its weight near ω = 0 open.

Modes so slow act as a static random field. Through the channel O they damp a coherence by exp(−Φ), where
Φ(t) = 4 |O|² Σ V² (1 + 2n) (1 − cos ωt) / ω². A change δΦ moves it by less than δΦ, and by less than δΦ / Φ.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.job.job import Job, impurity_of
from inchworm_hpc.job.leads import TableLead
from inchworm_hpc.physics.bands import TabulatedBand
from inchworm_hpc.physics.bose_table import BoseTable, ContinuedTable
from inchworm_hpc.physics.hybridization import Hybridization
from inchworm_hpc.physics.outline import outline

_HARMLESS_CHANGE = 1e-3


def _possible_change(job: Job, lead: Hybridization, weight: float) -> float:
    """What this much weight at ω = 0 could change in a coherence."""
    time, channels = job.solver.duration, impurity_of(job).channels(lead)
    half_ranges = np.ptp(np.linalg.eigvalsh(channels), axis=1) / 2
    strength = 2 * (time * outline(lead.coupling, time).peak) ** 2 * np.sum(half_ranges**2)
    omega, weights = lead.waves(time)
    dephasing = strength * weights.sum(0) @ np.sinc(omega * time / (2 * np.pi)) ** 2
    return strength * weight / max(dephasing, 1)


def table_warnings(job: Job) -> Iterator[Caution]:
    for lead in impurity_of(job).leads:
        table, beta = lead.band, lead.distribution.beta
        if not (isinstance(table, BoseTable) and table.open_end and beta):
            continue
        if _possible_change(job, lead, table.doubtful_weight(1 / beta)) <= _HARMLESS_CHANGE:
            continue
        is_continued = isinstance(table, ContinuedTable)
        taken = f"continued as ω^{table.law.exponent:.3g}" if is_continued and table.law else "taken as it stands"
        yield Caution(
            "table-near-zero",
            f"the table of lead {lead.name!r} does not show how Γ goes to 0 below ω = {table.open_end[0][0]:.3g}, "
            f"where the bosons have enough weight to matter. It is {taken}: add rows at much lower ω, as on a "
            "logarithmic grid, or if the band ends there, begin with a row of Γ = 0 at that ω",
        )


def table_faults_of_release_2(job: Job) -> Iterator[Caution]:
    """Release 2 took each table as it stands, and so lost the weight that continuing it adds."""
    for keys, lead in zip(job.leads, impurity_of(job).leads, strict=True):
        if not (isinstance(keys, TableLead) and isinstance(lead.band, BoseTable)):
            continue
        former = replace(lead, band=TabulatedBand(np.array(keys.omega), np.array(keys.gamma), keys.scale))
        if _possible_change(job, lead, abs(lead.scales().weight - former.scales().weight)) > _HARMLESS_CHANGE:
            fault = f"it misjudged the weight of the bosons of lead {lead.name!r} near ω = 0"
            yield Caution("table-near-zero", f"release 2 computed this result, and {fault}: solve the job anew")
