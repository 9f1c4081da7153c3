"""The demands that a tolerance makes: on the absolute error of all columns, and on the relative error of each current.

A current may be far below the job's rate, as in cotunnelling, so that a small error in that unit is much of it.
Each current is therefore held against its own largest value: over the whole run, and again over the last quarter
if something keeps it flowing there. A current that dies out, or is zero, has no relative error to speak of.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from inchworm_hpc.accuracy.variants import Comparison, Region, least_bounded_order
from inchworm_hpc.checks.jumps import unseen_error
from inchworm_hpc.checks.regime import regime_of
from inchworm_hpc.checks.units import column_scales, exchange_rate, heat_quantum, lead_rate, over_the_run
from inchworm_hpc.job.job import Job, column_names, current_columns, drives, heat_columns, impurity_of, remembered
from inchworm_hpc.physics.hybridization import Hybridization
from inchworm_hpc.results import statistics
from inchworm_hpc.results.budget import NO_ERROR, Errors, Estimate, total
from inchworm_hpc.results.result import Result, range_violations
from inchworm_hpc.results.second_law import impossible_currents
from inchworm_hpc.results.statistics import NOISE_ERRORS

#: The late part of a run starts at this fraction of t_max.
_LATE = 0.75
#: A drive or a bias has died out below this fraction of its largest.
_DIED_OUT = 1e-3
#: The bath functions are computed to this accuracy, so a current below this fraction of its lead's rate counts as 0.
_ACCURACY = 1e-6
#: A current that a small imbalance drives is told from 0 down to this fraction, which is left for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Demand:
    """The errors of one quantity, whose bounds may add up to `allowed`. The methods give shares of that amount."""

    errors: Errors
    allowed: float
    current: str | None = None  #: the column whose relative errors these are

    def share(self, kind: str) -> Estimate:
        return self.errors.get(kind, NO_ERROR) * (1 / self.allowed)

    def likely(self, kind: str) -> float:
        """What more samples would leave of this error."""
        return self.share(kind).seen

    def noise(self, kind: str) -> float:
        """The rest of its bound, which falls as 1/√samples."""
        share = self.share(kind)
        return share.bound - share.seen if math.isfinite(share.bound) else 0.0

    @property
    def grid(self) -> float:
        """The bounds of the time step and the memory, and that of the tilt, which depends on both."""
        return sum(self.share(kind).bound for kind in ("time step", "memory", "tilt"))

    @property
    def room(self) -> float:
        """What is left for the noise of the orders."""
        return 1 - self.likely("truncation") - self.grid

    @property
    def noise_of_orders(self) -> float:
        """What the noise of the job and of its other orders adds to the bounds."""
        return self.share("statistical").bound + self.noise("truncation")


def demands_on(
    results: Mapping[str, Result], tolerance: float, relative_tolerance: float, noise_errors: float = NOISE_ERRORS
) -> list[Demand]:
    """The demand on all columns, and then one for each current that flows. See Comparison for the `results`."""
    comparison = Comparison(results, noise_errors=noise_errors)
    errors = comparison.errors()
    # Whatever the variants say, a column is off by what it is out of its range, and by what both steps miss.
    violation = max((excess for excess, _ in range_violations(results["job"])), default=0.0)
    if "half step" in results:
        errors["time step"] = errors["time step"].at_least(max(violation, unseen_error(results["half step"].job)))
    else:
        errors["statistical"] = errors["statistical"].at_least(violation)
    currents = list(_demands_on_currents(results["job"], comparison, relative_tolerance))
    job = results["job"].job
    if lasting := _lasting_span(job):  # a lasting current is a column too, and converges more slowly than the others
        for column in (column_names(job).index(demand.current) for demand in currents):
            region = lasting, slice(None), slice(column, column + 1)
            of_current = comparison.truncation(region, regime_of(job).slow_orders)
            errors["truncation"] = errors["truncation"].or_larger(of_current)
    return [Demand(errors, tolerance), *currents]


def first_bounded_order(job: Job, demands: list[Demand]) -> float:
    """No lower order can bound the truncation error of all these demands."""
    has_lasting_current = _lasting_span(job) and any(demand.current for demand in demands)
    return least_bounded_order(regime_of(job).slow_orders) if has_lasting_current else 0


def _late(values: np.ndarray) -> np.ndarray:
    return values[..., int(_LATE * (values.shape[-1] - 1)) :]


def _leads_at_the_end(job: Job) -> list[Hybridization]:
    """The leads whose coupling has not died out in the late part of the run."""
    couplings = ((lead, np.abs(over_the_run(lead.coupling, job))) for lead in impurity_of(job).leads)
    return [lead for lead, size in couplings if lead_rate(lead, job) and _late(size).max() > _DIED_OUT * size.max()]


def _source_and_drain(job: Job) -> list[Hybridization]:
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


def _has_one_temperature(job: Job) -> bool:
    betas = {lead.distribution.beta for lead in _leads_at_the_end(job)}
    return len(betas) <= 1 and None not in betas  # None is a lead with an occupation of its own


@remembered
def _lasting_span(job: Job) -> slice | None:
    """The late times, if a bias, a difference of temperatures or a drive keeps currents flowing until then."""
    if _source_and_drain(job) or not _has_one_temperature(job) or _is_driven_to_the_end(job):
        return slice(0 if job.solver.is_steady else int(_LATE * job.solver.steps), None)
    return None


def _linear_response_factor(job: Job) -> float:
    """The lasting difference of the leads' potentials or temperatures, over the job's rate, if that is below 1."""
    leads = _leads_at_the_end(job)
    temperatures = [1 / lead.distribution.beta for lead in leads if lead.distribution.beta]
    potentials = [lead.distribution.mu + over_the_run(lead.voltage, job)[-1] for lead in _source_and_drain(job)]
    imbalance = max(np.ptp(temperatures or [0]), np.ptp(potentials or [0]))
    return min(float(imbalance) / exchange_rate(job), 1.0) or 1.0


def _relative_errors_in(
    comparison: Comparison, region: Region, slow: float, zero: float, must_flow: bool
) -> Errors | None:
    """The errors in a region over the largest current there, or None if that need not flow and looks like zero."""
    errors, runs = comparison.errors(region, slow), comparison.runs(region)
    sizes = {name: float(np.abs(statistics.mean(values)).max()) for name, values in runs.items()}
    noises = {name: float(statistics.standard_error(values).max()) for name, values in runs.items()}
    # A current that should be zero is left with its noise and its time-step error.
    beyond_noise = max(sizes[name] - NOISE_ERRORS * noises[name] for name in runs)
    if must_flow:
        errors["statistical"] = errors["statistical"].at_least(zero)
    elif max(sizes.values()) <= zero or beyond_noise <= errors["time step"].bound + zero:
        return None
    largest = max(sizes["job"], zero)
    return {kind: error * (1 / largest) for kind, error in errors.items()}


def _demands_on_currents(result: Result, comparison: Comparison, relative_tolerance: float) -> Iterator[Demand]:
    """Each has the worst relative errors over the initial states and both spans of time."""
    job, biased = result.job, _source_and_drain(result.job)
    spans = [(slice(None), 0.0)]  # each with its slow orders
    if lasting := _lasting_span(job):
        spans.append((lasting, regime_of(job).slow_orders))

    names, scales, heat = column_names(job), column_scales(job), heat_columns(job)
    # Channels of one's own may leave no path from one lead to another.
    is_connected = not any(lead.channels for lead in current_columns(job).values())
    impossible = {each.column: each.share for each in impossible_currents(result)}  # it is off by no less
    leads = {lead.name: lead for lead in impurity_of(job).leads}
    for name, section in (current_columns(job) | heat).items():
        column, lead = names.index(name), leads[section.name]
        # If it must flow, neither its smallness nor noise that hides it is an excuse.
        must_flow = is_connected and _has_one_temperature(job) and lead in biased and name not in heat
        zero = _ROUNDING if must_flow else max(_ACCURACY * _linear_response_factor(job), _ROUNDING)
        zero *= lead_rate(lead, job) * (heat_quantum(job) if name in heat else 1) / float(scales[column])
        regions = [
            ((span, slice(initial, initial + 1), slice(column, column + 1)), slow)
            for span, slow in spans
            for initial in range(len(result.initial_states))
        ]
        errors = [_relative_errors_in(comparison, *region, zero, must_flow) for region in regions] if zero else []
        if worst := max(filter(None, errors), key=lambda kinds: total(kinds).bound, default=None):
            worst["truncation"] = worst["truncation"].at_least(impossible.get(name, 0.0))
            yield Demand(worst, relative_tolerance, current=name)
