"""The rate at which a job's leads exchange particles with the dot: the natural unit of its currents.

A wide band empties a level at the golden-rule rate 2Γ. Discrete levels, or a band narrower than its Γ, exchange
particles at no more than the Rabi frequency 2 √(Σ V²). The rate is the smaller of the two.
"""

import numpy as np

from inchworm_hpc.checks.energies import eigenvalue_range, impurity_frequency
from inchworm_hpc.job.drives import Drive
from inchworm_hpc.job.job import Job, column_names, current_columns, heat_columns, impurity_of
from inchworm_hpc.job.model import starts_steady
from inchworm_hpc.physics.drives import value_at, values_at
from inchworm_hpc.physics.hybridization import Hybridization
from inchworm_hpc.physics.outline import outline

_POINTS_PER_STEP = 8


def over_the_run(drive: Drive, job: Job) -> np.ndarray:
    """A drive's values at even times from 0 to t_max, several to a step."""
    return values_at(drive, np.linspace(0, job.solver.duration, _POINTS_PER_STEP * job.solver.steps + 1))


def _golden_rule_and_rabi(lead: Hybridization, job: Job) -> tuple[float, float]:
    """Both rates of one lead, at its strongest coupling."""
    before = abs(value_at(lead.coupling, 0.0)) if starts_steady(job.model) else 0.0
    coupling = max(outline(lead.coupling, job.solver.duration).peak, before) * impurity_of(job).channel_size(lead)
    rabi = 2 * coupling * float(np.sqrt(lead.scales().weight))
    if not rabi:
        return 0.0, 0.0
    return 2 * coupling**2 * lead.band.height, rabi


def lead_rate(lead: Hybridization, job: Job) -> float:
    """The rate of one lead alone. It is 0 if the lead is never coupled."""
    return min(_golden_rule_and_rabi(lead, job))


def exchange_rate(job: Job, fermions_only: bool = False) -> float:
    """The rate of the leads together. Without any coupling no current flows, and 1/t_max stands in."""
    leads = [lead for lead in impurity_of(job).leads if lead.is_fermionic or not fermions_only]
    rates = np.array([_golden_rule_and_rabi(lead, job) for lead in leads]).reshape(-1, 2)
    summed = rates.min(axis=1).sum()
    joint_rabi = np.linalg.norm(rates[:, 1])
    return float(min(summed, joint_rabi)) or 1 / job.solver.duration


def heat_quantum(job: Job) -> float:
    """The energy that goes with each exchange: that of the impurity's transitions, or their width."""
    return max(impurity_frequency(job), exchange_rate(job))


def observable_ranges(job: Job) -> dict[str, tuple[float, float]]:
    """The least and the largest value that each can have."""
    observables = impurity_of(job).observables
    return {name: eigenvalue_range(operator, job.solver.duration) for name, operator in observables.items()}


def column_scales(job: Job) -> np.ndarray:
    """[column]: the unit in which its errors are judged, so that no verdict depends on the unit of energy."""
    units = {name: max(-least, largest) or 1.0 for name, (least, largest) in observable_ranges(job).items()}
    units |= dict.fromkeys(current_columns(job), exchange_rate(job, fermions_only=True))
    if heat := heat_columns(job):
        units |= dict.fromkeys(heat, exchange_rate(job) * heat_quantum(job))
    return np.array([units[name] for name in column_names(job)])
