"""The variants of a job, and the bounds on its errors that follow from them.

A variant is the job with another order, half the time step or a longer memory time. How far its curves lie from
those of the job tells the error that the order, the step or the memory leaves.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from inchworm_hpc.checks.jumps import has_jumping_coupling
from inchworm_hpc.checks.memory_time import memory_with_all_returns
from inchworm_hpc.checks.regime import is_cold_steady_state, regime_of
from inchworm_hpc.job.job import Job, impurity_of, involves_steady_state
from inchworm_hpc.job.solver import capabilities_of
from inchworm_hpc.results import statistics
from inchworm_hpc.results.budget import NO_ERROR, UNBOUNDED, Errors, Estimate
from inchworm_hpc.results.convergence import comparable_runs, gap_between_estimators, kind_of
from inchworm_hpc.results.result import Result
from inchworm_hpc.results.statistics import NOISE_ERRORS
from inchworm_hpc.results.steady import tilt_errors

#: The name of each variant, and the keys of [solver] that it changes.
Changes = dict[str, dict[str, Any]]
#: Fewer runs give error bars too uncertain for a verdict, and fewer orders can agree by accident.
LEAST_RUNS, LEAST_ORDERS = 4, 4
#: A part of the curves, as an index of [time, initial, column].
Region = tuple[slice, slice, slice]
EVERYWHERE: Region = (slice(None), slice(None), slice(None))
#: The remaining orders are taken as a geometric series, never faster than the first ratio.
#: Beyond the second, the series is not seen to converge.
_FASTEST_RATIO, _SLOWEST_RATIO = 0.5, 0.9
#: A ratio up to this may be hidden in the noise.
_SLOWEST_HIDDEN_RATIO = 2 / 3
#: At a strong coupling the ratio creeps up from order to order, by up to this factor in all.
_CREEP = 1.4
#: In a cold steady state the changes pass through zero at the fifth order or soon after, and then grow again. They stay
#: within a geometric series of at least this ratio that covers so many of the last.
_TURNING_ORDER, _COLD_RATIO, _COLD_CHANGES = 5, 2 / 3, 4
#: On the way back, a change may be up to this many times that from order 2 to 3.
_MOST_RETURN = 2.0
#: Smaller changes come from rounding, and say nothing of the series.
_ROUNDING = 1e-12


def order_changes(job: Job) -> Changes:
    solver = job.solver
    if solver.max_order is None:
        return {}
    highest = min(max(solver.max_order + 1, LEAST_ORDERS), capabilities_of(solver).highest_order)
    lowest = max(min(highest - LEAST_ORDERS + 1, solver.max_order), 1)
    lowest = min(lowest, 2) if is_cold_steady_state(job) else lowest
    return {f"order {n}": {"max_order": n} for n in range(lowest, highest + 1)}


def grid_changes(job: Job) -> Changes:
    solver, changes = job.solver, Changes()
    if capabilities_of(solver).inches:  # half the step has four times the pairs, and gets half the samples
        samples = solver.samples if solver.is_steady else max(solver.samples // 2, 1)
        changes["half step"] = {"dt": solver.dt / 2, "samples": samples}
    if solver.memory_cutoff is not None and involves_steady_state(job):
        changes["double memory"] = {"memory_cutoff": 2 * solver.memory_cutoff}
    elif solver.memory_cutoff is not None and solver.memory_cutoff < solver.t_max:
        doubled = min(2 * solver.memory_cutoff, solver.t_max)
        changes["double memory"] = {"memory_cutoff": doubled}
        if (longest := memory_with_all_returns(job)) > doubled + solver.dt / 2:
            changes["long memory"] = {"memory_cutoff": longest}
    return changes


def _gap_and_noise(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance between the means of two sets of runs, and its standard error."""
    gap = np.abs(statistics.mean(first) - statistics.mean(second))
    return gap, np.hypot(statistics.standard_error(first), statistics.standard_error(second))


def _ratio(later: Estimate, earlier: Estimate) -> float:
    """The least that the ratio of two changes can be, in view of their noise."""
    if later.seen <= _ROUNDING:
        return 0.0
    return later.seen / earlier.bound if earlier.bound else np.inf


def _geometric_sum(ratio: float) -> float:
    """r + r² + r³ + ..."""
    return ratio / (1 - ratio)


def _crept(ratio: float) -> float:
    """What the ratio of changes that keep their direction may rise to. The root keeps it below 1."""
    return min(_CREEP * ratio, math.sqrt(ratio))


def _envelope_tail(changes: list[Estimate], ratio: float) -> Estimate:
    """The sum of all further changes, if they stay below the geometric series of this ratio that covers these.

    Where the terms pass through zero, the last changes are small by accident, and an earlier one sets the envelope.
    """
    carried_on = (change * ratio**age for age, change in enumerate(reversed(changes)))
    return functools.reduce(Estimate.or_larger, carried_on) * _geometric_sum(ratio)


def least_bounded_order(slow_orders: float) -> float:
    """Below this order the series may still be overshooting, and no change between orders bounds its error."""
    return float(np.ceil(slow_orders / _SLOWEST_RATIO))


def highest_order(results: Mapping[str, Result]) -> int:
    orders = [result.job.solver.max_order or 0 for name, result in results.items() if kind_of(name) == "truncation"]
    return max(orders, default=0)


class Comparison:
    """Compares the curves of a job with those of its variants, or else `runs` with the axes of `comparable_runs`.

    `results` has the "job", and any of "order n", "half step", "double memory" and "long memory". It may have a
    "baseline": the job at a cheaper order, from which the variants of the step and the memory were then made.
    """

    def __init__(
        self,
        results: Mapping[str, Result],
        runs: Mapping[str, np.ndarray] | None = None,
        noise_errors: float = NOISE_ERRORS,
    ) -> None:
        self._results, self._solver, self._noise_errors = results, results["job"].job.solver, noise_errors
        self._runs = runs or {name: comparable_runs(result, results["job"]) for name, result in results.items()}
        self._orders = [name for name in results if kind_of(name) == "truncation"]
        self._baseline = "baseline" if "baseline" in results else "job"
        self._is_own_baseline = results[self._baseline].job.solver.max_order == self._solver.max_order
        self._job = results["job"].job
        self._has_jump = has_jumping_coupling(self._job)
        self._last_ratio, self._strict_ratio, self._ratio = self._ratios_of_orders()

    def runs(self, region: Region) -> dict[str, np.ndarray]:
        return {name: runs[:, *region] for name, runs in self._runs.items()}

    def errors(self, region: Region = EVERYWHERE, slow_orders: float = 0.0) -> Errors:
        """Of each kind of error, the largest in the region. See checks/regime.py for the `slow_orders`."""
        largest_noise = float(statistics.standard_error(self.runs(region)["job"]).max())
        errors = {
            "statistical": Estimate(seen=largest_noise, bound=2 * largest_noise),
            "time step": self._time_step(region),
            "truncation": self.truncation(region, slow_orders),
        }
        if memories := [name for name in self._results if kind_of(name) == "memory"]:
            errors["memory"] = max((self._memory(name, region) for name in memories), key=lambda error: error.bound)
        return errors | tilt_errors(self._deciding())

    def errors_of_green(self, slow_orders: float) -> Errors:
        """The same for `runs` of Green's functions or spectra, with what their windows in time lose."""
        lost = max(result.green.window_error for result in self._deciding() if result.green)
        return self.errors(slow_orders=slow_orders) | ({"window": NO_ERROR.at_least(lost)} if lost else {})

    def errors_of_spectra(self, slow_orders: float) -> Errors:
        """What still parts the two estimators at the highest order is left to the orders beyond it."""
        errors = self.errors_of_green(slow_orders)
        if self._orders:
            gap = gap_between_estimators(self._results[self._orders[-1]].green)
            least = self._change("job", self._orders[-1], EVERYWHERE) + NO_ERROR.at_least(gap)
            errors["truncation"] = errors["truncation"].or_larger(least)
        return errors

    def _deciding(self) -> list[Result]:
        """The job and the highest order, whose own errors pass into the bounds unseen."""
        return [self._results[name] for name in ("job", *self._orders[-1:])]

    def _change(self, first: str, second: str, region: Region, noise_errors: float | None = None) -> Estimate:
        """The largest distance between two results."""
        noise_errors = noise_errors or self._noise_errors
        if self._results[first] is self._results[second]:
            return NO_ERROR
        runs = self.runs(region)
        gap, noise = _gap_and_noise(runs[first], runs[second])
        at_one_time = gap - noise_errors * noise.max(axis=0)
        # A steady offset shows sooner in the average over time, whose noise is no less than of independent times.
        offset, offset_noise = _gap_and_noise(runs[first].mean(axis=1), runs[second].mean(axis=1))
        on_average = offset - noise_errors * np.maximum(offset_noise, noise.max(axis=0) / np.sqrt(len(noise)))
        seen = max(at_one_time.max(), on_average.max(), 0.0)
        return Estimate(seen=float(seen), bound=float((gap + noise).max()))

    def _change_of_grid(self, variant: str, region: Region) -> Estimate:
        """What a baseline of a lower order shows beyond its noise counts twice, for the orders that it lacks."""
        change = self._change(self._baseline, variant, region)
        return change if self._is_own_baseline else change + Estimate(seen=change.seen, bound=change.seen)

    def _time_step(self, region: Region) -> Estimate:
        """Half the step removes at least 3/4 of the error, but only half with a finite step or a coupling's jump."""
        if "half step" not in self._results:
            return NO_ERROR
        if not capabilities_of(self._solver).has_high_order_step or self._has_jump:
            return self._change(self._baseline, "half step", region) * (2 if self._is_own_baseline else 8 / 3)
        return self._change_of_grid("half step", region) * (4 / 3)

    def _memory(self, variant: str, region: Region) -> Estimate:
        """A longer memory removes at least half of the error, and the full memory removes all of it."""
        longer = self._results[variant].job
        is_full = longer.solver.memory_cutoff == self._solver.t_max and not involves_steady_state(longer)
        return self._change_of_grid(variant, region) * (1 if is_full else 2)

    def _last_changes(self, region: Region, count: int = 2, noise_errors: float | None = None) -> list[Estimate]:
        pairs = list(itertools.pairwise(self._orders))[-count:]
        return [self._change(lower, higher, region, noise_errors) for lower, higher in pairs]

    def _ratios_of_orders(self) -> tuple[float, float, float]:
        """The ratio by which the changes between orders shrink: the last one, a strict estimate, and a forgiving one.

        The strict one is the larger of the last two ratios. But a change may be large only because the one before it
        was small by accident. Once a later order is known, the forgiving one holds it against the change before that.
        """
        changes = self._last_changes(EVERYWHERE, 4, NOISE_ERRORS)  # a small region would give fickle ratios
        ratios = [_ratio(later, earlier) for earlier, later in itertools.pairwise(changes)][-2:]
        last, strict = ratios[-1] if ratios else 0.0, max(ratios, default=0.0)
        if len(changes) < 4:
            return last, strict, strict
        return last, strict, max(min(ratios[0], np.sqrt(_ratio(changes[2], changes[0]))), last)

    def _keeps_direction(self) -> bool:
        """Whether the last change between orders goes on in the direction of the one before, taken over all curves."""
        earlier, later = np.diff([statistics.mean(self._runs[name]) for name in self._orders[-3:]], axis=0)
        return bool(np.vdot(earlier, later) > 0)

    def truncation(self, region: Region, slow_orders: float) -> Estimate:
        """The distance to the highest order, and the largest of the tails for the orders beyond it."""
        if self._solver.max_order is None:
            return NO_ERROR
        changes, highest = self._last_changes(region, LEAST_ORDERS - 1), highest_order(self._results)
        if len(changes) < 2 or highest < least_bounded_order(slow_orders):
            return UNBOUNDED
        tail = _envelope_tail(changes, slow_orders / highest)
        is_cold = highest >= _TURNING_ORDER and "order 2" in self._results and is_cold_steady_state(self._job)
        if is_cold:
            tail = tail.or_larger(self._cold_tail(region, slow_orders / highest))
        if not (is_cold and self._is_returning(region)):
            if self._ratio > _SLOWEST_RATIO:
                return UNBOUNDED
            tail = tail.or_larger(self._measured_tail(changes, is_all=highest == self._solver.max_order))
        return self._change("job", self._orders[-1], region) + tail

    def _may_still_rest(self) -> bool:
        return highest_order(self._results) < least_bounded_order(regime_of(self._job).slow_orders)

    def _cold_tail(self, region: Region, ratio: float) -> Estimate:
        """The envelope of a cold series. While that may still rest, all that it has gained on order 3 may be false."""
        changes = self._last_changes(region, min(_COLD_CHANGES, highest_order(self._results) - 2))
        tail = _envelope_tail(changes, max(ratio, _COLD_RATIO))
        return tail.or_larger(self._change("order 3", self._orders[-1], region)) if self._may_still_rest() else tail

    def _is_returning(self, region: Region) -> bool:
        """Whether a cold series is on its way back, so that changes which do not shrink are no sign of divergence.

        Beside a Bose lead, a part of it may creep on all the same.
        """
        has_bosons = not all(lead.is_fermionic for lead in impurity_of(self._job).leads)
        if highest_order(self._results) <= _TURNING_ORDER or has_bosons or self._may_still_rest():
            return False
        means = {name: statistics.mean(runs) for name, runs in self.runs(region).items()}
        rise, last_change = means["order 3"] - means["order 2"], means[self._orders[-1]] - means[self._orders[-2]]
        return bool(np.vdot(rise, last_change) < 0 and np.abs(last_change).max() < _MOST_RETURN * np.abs(rise).max())

    def _measured_tail(self, changes: list[Estimate], is_all: bool) -> Estimate:
        """A geometric series after the last change. It `is_all` that is known if the job has the highest order."""
        # One change may be small by accident, so the last is taken as no less than its forerunner suggests.
        last_change = changes[-1].at_least(changes[-2].seen * min(self._strict_ratio, 1))
        seen_ratio = max(self._ratio, _FASTEST_RATIO)
        # Noise may hide that the last change is not much below the one before.
        hidden_ratio = changes[-1].bound / max(changes[-2].bound, _ROUNDING)
        if self._keeps_direction():
            seen_ratio, hidden_ratio = max(seen_ratio, _crept(self._last_ratio)), _crept(hidden_ratio)
        elif not is_all:
            hidden_ratio = 0.0
        largest_ratio = max(seen_ratio, min(hidden_ratio, _SLOWEST_HIDDEN_RATIO))
        return Estimate(
            seen=last_change.seen * _geometric_sum(seen_ratio), bound=last_change.bound * _geometric_sum(largest_ratio)
        )
