"""The relative error of each current.

A current may be far below the job's rate, as in cotunnelling, so that a small error in that unit is much of it.
Each current is therefore held against its own largest value: over the whole run, and again over the last quarter
if something keeps it flowing there. A current that dies out, or is zero, has no relative error to speak of.
"""

import numpy as np

from inchworm_hpc.accuracy.bounds import NOISE_ERRORS, Budget, Region
from inchworm_hpc.checks.units import column_scales, heat_quantum, lead_rate, over_the_run
from inchworm_hpc.job.job import Job, column_names, current_columns, drives, heat_columns, impurity_of
from inchworm_hpc.job.model import initial_list
from inchworm_hpc.physics.hybridization import Hybridization
from inchworm_hpc.results import statistics
from inchworm_hpc.results.budget import Errors, total

#: The late part of a run starts at this fraction of t_max.
_LATE = 0.75
#: A drive or a bias has died out below this fraction of its largest.
_DIED_OUT = 1e-3
#: The bath functions are computed to this accuracy, so a current below this fraction of its lead's rate counts as 0.
_ACCURACY = 1e-6


def _late(values: np.ndarray) -> np.ndarray:
    return values[..., int(_LATE * (values.shape[-1] - 1)) :]


def _lasts(size: np.ndarray) -> bool:
    """Whether a size, given over the run, has not died out in its late part."""
    return bool(_late(size).max() > _DIED_OUT * size.max())


def _leads_at_the_end(job: Job) -> list[Hybridization]:
    return [
        lead
        for lead in impurity_of(job).leads
        if lead_rate(lead, job) and _lasts(np.abs(over_the_run(lead.coupling, job)))
    ]


def _poles_of_the_bias(job: Job) -> list[Hybridization]:
    """The leads of the highest and the lowest chemical potential at the end, if these differ."""
    leads = [lead for lead in _leads_at_the_end(job) if lead.distribution.beta and lead.is_fermionic]
    if not leads:
        return []
    potentials = np.array([lead.distribution.mu + over_the_run(lead.voltage, job) for lead in leads])
    bias = np.ptp(potentials, axis=0)
    if not bias[-1] > _DIED_OUT * bias.max():
        return []
    final = potentials[:, -1]
    return [lead for lead, potential in zip(leads, final, strict=True) if potential in (final.min(), final.max())]


def _is_driven_to_the_end(job: Job) -> bool:
    courses = [over_the_run(drive, job) for _, drive in drives(job)]
    return any(np.ptp(_late(values)) > _DIED_OUT * np.ptp(values) for values in courses)


def _relative_errors_in(budget: Budget, region: Region, zero: float, must_flow: bool) -> Errors | None:
    """The errors in a region over the largest current there, or None if that cannot be told from zero."""
    errors = budget.errors(region)
    runs = budget.runs(region)
    sizes = {name: float(np.abs(statistics.mean(values)).max()) for name, values in runs.items()}
    noises = {name: float(statistics.standard_error(values).max()) for name, values in runs.items()}
    if max(sizes.values()) <= zero:
        return None
    # A current that should be zero is left with its noise and its time-step error.
    beyond_noise = max(sizes[name] - NOISE_ERRORS * noises[name] for name in runs)
    if beyond_noise <= errors["time step"].bound + zero and not must_flow:
        return None
    largest = max(sizes["job"], zero)
    return {kind: error * (1 / largest) for kind, error in errors.items()}


def relative_errors(job: Job, budget: Budget) -> dict[str, Errors | None]:
    """For each current, the worst over the initial states and both spans of time. None stands for no current."""
    poles = _poles_of_the_bias(job)
    betas = {lead.distribution.beta for lead in _leads_at_the_end(job)}
    has_one_temperature = len(betas) <= 1 and None not in betas  # None is a lead with an occupation of its own
    is_sustained = bool(poles) or not has_one_temperature or _is_driven_to_the_end(job)
    spans = [slice(None)]
    if is_sustained and not job.solver.is_steady:
        spans.append(slice(int(_LATE * job.solver.steps), None))

    names, scales = column_names(job), column_scales(job)
    found: dict[str, Errors | None] = {}
    heat = heat_columns(job)
    # Channels of one's own may leave no path from one lead to another.
    is_connected = not any(lead.channels for lead in current_columns(job).values())
    leads = {lead.name: lead for lead in impurity_of(job).leads}
    for name, section in (current_columns(job) | heat).items():
        column, lead = names.index(name), leads[section.name]
        zero = _ACCURACY * lead_rate(lead, job) * (heat_quantum(job) if name in heat else 1) / float(scales[column])
        # If it must flow, noise that hides this current is no excuse.
        must_flow = is_connected and has_one_temperature and lead in poles and name not in heat
        regions = [
            (span, slice(initial, initial + 1), slice(column, column + 1))
            for span in spans
            for initial in range(1 if job.solver.is_steady else len(initial_list(job.model)))
        ]
        errors = [_relative_errors_in(budget, region, zero, must_flow) for region in regions] if zero else []
        found[name] = max(filter(None, errors), key=lambda kinds: total(kinds).bound, default=None)
    return found
