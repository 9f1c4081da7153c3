"""Choosing the grid for a tolerance, which is the time step and the memory time, from trials at orders 1 and 2.

The steps that are tried are round ones, and if possible each jump of a drive falls on one of them.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from inchworm_hpc.accuracy.demands import Demand
from inchworm_hpc.accuracy.plan import samples_drawn
from inchworm_hpc.accuracy.trials import Trials
from inchworm_hpc.accuracy.variants import LEAST_RUNS, grid_changes
from inchworm_hpc.checks.jumps import equal_parts, is_measurable, jump_times
from inchworm_hpc.checks.memory_time import memory_with_all_returns
from inchworm_hpc.checks.resolution import advised_lags
from inchworm_hpc.checks.units import exchange_rate, impurity_frequency
from inchworm_hpc.errors import InputError
from inchworm_hpc.job.job import Job, impurity_of, involves_steady_state, with_solver
from inchworm_hpc.job.solver import MAX_LAGS, as_typed, capabilities_of
from inchworm_hpc.methods.catalogue import MIN_MEMORY_STEPS
from inchworm_hpc.results.result import Result
from inchworm_hpc.runner.checkpoints import RanAway
from inchworm_hpc.runner.memory_time import with_memory

#: A curve has at least this many steps.
_FEWEST_STEPS = 20
#: A round step may be shorter than the longest possible one by this factor, and one that meets the jumps by that.
_PRICE_OF_A_ROUND_STEP, _PRICE_OF_JUMPS = 2.6, 4.0
_ROUND, _ROUND_COUNTS = (5, 2.5, 2, 1), (1, 2, 4, 5)
_ROUNDING = 1e-9
#: A cutoff is this many times what the bath functions take to decay, since a diagram is a chain of several lines.
#: It is worth its checks if it is shorter than t_max by the second factor.
_MEMORY_MARGIN, _LEAST_SAVING = 2, 4
#: The shares of a demand for the error of the step, for that of the memory, and for the noise in both.
_STEP_SHARE, _MEMORY_SHARE, _NOISE_SHARE = 0.15, 0.1, 0.2
#: The memory is also doubled if the error of the tilt takes more than this share.
_TILT_SHARE = 0.25
#: The step gets a larger share once a solve takes more seconds than this.
_DEAR_STEP_SHARE, _DEAR_SECONDS = 0.35, 0.5
#: The share of the CPU limit that all this may take.
_SHARE_OF_THE_LIMIT = 0.35
#: The samples of a first trial, and the highest order at which a grid is measured.
FIRST_SAMPLES, _HIGHEST_ORDER = 32, 2
#: The least and the largest factor from one step to the next that is tried.
_LEAST_REFINEMENT, _MOST_REFINEMENT = 1.2, 4.0
_MOST_RUNAWAYS = 3


def _round_steps(job: Job, largest: float) -> Iterator[float]:
    """1, 2, 2.5 or 5 times a power of ten, from `largest` down to where they become too dear.

    They are round in units of 1/Γ, and not in the user's, on which no choice may depend.
    """
    unit = 2 / exchange_rate(job)
    power = math.floor(math.log10(largest / unit) + _ROUNDING)
    for step in (as_typed(digits * 10.0**exponent * unit) for exponent in (power, power - 1) for digits in _ROUND):
        if largest / _PRICE_OF_A_ROUND_STEP <= step <= largest * (1 + _ROUNDING):
            yield step


def step_below(job: Job, largest: float) -> float:
    """A step of at most `largest` that divides t_max and any cutoff that the job has."""
    solver = job.solver
    if solver.is_steady and solver.memory_cutoff is None:
        return next(_round_steps(job, largest))
    span, cutoff = solver.duration, [solver.memory_cutoff] if solver.memory_cutoff else []
    largest = min(largest, span / _FEWEST_STEPS, *(time / MIN_MEMORY_STEPS for time in cutoff))
    parts = equal_parts(span, cutoff + jump_times(job))
    if span / parts < largest / _PRICE_OF_JUMPS:
        parts = equal_parts(span, cutoff)
    if parts == math.inf:
        raise InputError("solver.memory_cutoff: no time step divides both it and solver.t_max")
    common = span / parts
    for step in _round_steps(job, min(largest, common)):
        if abs(common / step - round(common / step)) < _ROUNDING * common / step:
            return step
    counts = (digit * 10**power for power in range(40) for digit in _ROUND_COUNTS)
    return as_typed(common / next(count for count in counts if common / count <= largest * (1 + _ROUNDING)))


def _longest_step(job: Job) -> float:
    """The step from which to go down: it is too long to resolve the job, or as long as a curve allows."""
    if not job.solver.is_steady:
        return step_below(job, job.solver.t_max)
    frequencies = [impurity_frequency(job), *(lead.scales().frequency for lead in impurity_of(job).leads)]
    return step_below(job, 1 / max(*frequencies, exchange_rate(job)))


def _with_memory_of(job: Job, memory: float | None, dt: float) -> Job:
    """The job on a grid of this step, with at least this memory. A transient drops a cutoff that saves little."""
    if memory is not None:
        memory = as_typed(dt * max(math.ceil(memory / dt - 1e-6), MIN_MEMORY_STEPS))
        is_needed = involves_steady_state(job) or job.solver.t_max / dt > MAX_LAGS
        memory = memory if is_needed or _LEAST_SAVING * memory <= job.solver.t_max else None
    return with_solver(job, dt=dt, memory_cutoff=memory)


def _with_first_cutoff(job: Job, dt: float) -> Job:
    """A transient on a grid of this step, with a cutoff if its bath functions decay early and do not return."""
    if job.solver.t_max < _LEAST_SAVING * _MEMORY_MARGIN * MIN_MEMORY_STEPS * dt:
        return _with_memory_of(job, None, dt)
    shortest = with_solver(job, dt=dt, memory_cutoff=as_typed(MIN_MEMORY_STEPS * dt))
    cut = _with_memory_of(job, _MEMORY_MARGIN * advised_lags(shortest) * dt, dt)
    return _with_memory_of(job, memory_with_all_returns(cut), dt) if cut.solver.memory_cutoff else cut


def round_samples(samples: float) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, ..., so that rounding in the trials does not change a choice."""
    power = 2 ** math.floor(math.log2(max(samples, 1)))
    return next(math.ceil(factor * power) for factor in (1, 1.5, 2) if factor * power >= samples)


def _chooses_memory(request: Job) -> bool:
    """Whether the search chooses the memory time. A transient that gives all other keys keeps its full memory."""
    free = request.solver.left_out
    may_cut = capabilities_of(request.solver).takes_memory_cutoff and len(free) > 1
    return "memory_cutoff" in free and (may_cut or involves_steady_state(request))


def _with_step(request: Job, dt: float, memory: float | None = None) -> Job:
    """The request at order 1. A memory that it leaves out is at least this one, or else follows from the bath."""
    job = with_solver(request, max_order=1, samples=FIRST_SAMPLES, runs=LEAST_RUNS, target_error=None)
    if not _chooses_memory(request):
        return with_solver(job, dt=dt)
    return _with_memory_of(job, memory, dt) if memory or involves_steady_state(job) else _with_first_cutoff(job, dt)


def first_grids(request: Job) -> list[Job]:
    """The request on ever finer grids, up to the first that resolves it or the last that the limits allow."""
    if "dt" not in request.solver.left_out:
        return [_with_step(request, request.solver.dt)]
    grids = [_with_step(request, _longest_step(request))]
    with contextlib.suppress(InputError):
        while not is_measurable(grids[-1]):
            grids.append(_with_step(request, step_below(request, grids[-1].solver.dt / _LEAST_REFINEMENT)))
    return grids


@dataclass(frozen=True)
class Grid:
    """A job with its step and memory, and the variants that measure their errors."""

    job: Job  #: the baseline, at order 1 or 2
    variants: dict[str, Result]  #: none if they are too dear
    shortfall: float = 0.0  #: the CPU limit that a better grid would take, if one is needed


class GridSearch:
    """Refines the grid of a request, which is the job as the user gave it. All methods are collective."""

    def __init__(self, request: Job, trials: Trials) -> None:
        self._request, self._trials, self._free = request, trials, request.solver.left_out
        self._order = min(request.solver.max_order or _HIGHEST_ORDER, _HIGHEST_ORDER)
        #: A trial of a high order comes before the search. It must not use up the share that measures the first grid.
        self._spent_before = 0.0

    def _variants(self, job: Job) -> dict[str, Job]:
        changes = self._trials.on_root(lambda: grid_changes(job))
        return {"baseline": job} | {name: with_solver(job, **keys) for name, keys in changes.items()}

    def _shortfall(self, job: Job) -> float:
        """0 if this grid can be afforded, or else the CPU limit that it takes: inf beyond the solver's limits."""
        try:
            jobs = list(self._variants(with_solver(job, max_order=self._order)).values())
        except InputError:
            return math.inf
        if self._trials.can_afford(jobs, self._spent_before + _SHARE_OF_THE_LIMIT * self._trials.limit):
            return 0.0
        return sum(map(self._trials.costs.seconds, jobs)) / _SHARE_OF_THE_LIMIT

    def _measured(self, job: Job) -> Grid:
        return Grid(job, {name: self._trials.trial(variant) for name, variant in self._variants(job).items()})

    def _finer(self, job: Job, factor: float) -> Job:
        """The job with a step that is shorter by at least this factor."""
        request, solver = self._request, job.solver
        dt = self._trials.on_root(lambda: step_below(request, solver.dt / factor))
        finer = self._trials.on_root(lambda: _with_step(request, dt, solver.memory_cutoff))
        return with_solver(finer, max_order=solver.max_order, samples=solver.samples)

    def first(self, grids: list[Job]) -> Job:
        """The finest of these that can be afforded, with a memory for any steady state."""
        job = next((job for job in reversed(grids) if not self._shortfall(job)), grids[0])
        return self._trials.on_root(lambda: with_memory(job)[0]) if involves_steady_state(job) else job

    def best(self, job: Job, tolerance: float) -> Grid:
        """Refine this grid as far as the tolerance needs. Order 1 has no noise, and so comes close at little cost."""
        self._spent_before = self._trials.spent
        if shortfall := self._shortfall(job):
            return Grid(job, {}, shortfall)
        for order in range(1, self._order + 1):
            grid = self._refined(self._without_runaway(with_solver(job, max_order=order)), tolerance)
            job = grid.job
        return grid

    def is_measured(self, grid: Grid) -> bool:
        """Whether its variants bound its errors."""
        jobs = [grid.variants[name].job for name in ("baseline", "half step") if name in grid.variants]
        return self._trials.on_root(lambda: any(map(is_measurable, jobs)))

    def _refined(self, grid: Grid, tolerance: float) -> Grid:
        own = grid.variants | {"job": grid.variants["baseline"]}
        better = self.improved(grid, self._trials.demands(own, tolerance))
        return better if better.job is grid.job else self._refined(better, tolerance)

    def _without_runaway(self, job: Job) -> Grid:
        for _ in range(_MOST_RUNAWAYS):
            with contextlib.suppress(RanAway):
                return self._measured(job)
            job = with_solver(self._finer(job, 2) if "dt" in self._free else job, samples=4 * job.solver.samples)
            if self._shortfall(job):
                break
        raise RanAway("the trials for the tolerance ran away: give a shorter solver.dt, or a longer memory")

    def _next_job(self, job: Job, demands: list[Demand]) -> Job | None:
        """The job with the one change that is needed most, or None if its grid will do."""
        solver = job.solver
        is_dear = self._trials.costs.seconds(with_solver(job, max_order=self._order)) > _DEAR_SECONDS
        step = max(demand.likely("time step") - demand.noise("time step") / 2 for demand in demands)
        step /= _DEAR_STEP_SHARE if is_dear else _STEP_SHARE
        memory = max(demand.likely("memory") - demand.noise("memory") / 2 for demand in demands) / _MEMORY_SHARE
        noise = max(self._noise(demand) for demand in demands) / _NOISE_SHARE
        memory = max(memory, *(demand.likely("tilt") / _TILT_SHARE for demand in demands))
        if memory > 1 and _chooses_memory(self._request) and solver.memory_cutoff:
            return _with_memory_of(job, 2 * solver.memory_cutoff, solver.dt)
        if "dt" in self._free and (step > 1 or not self._trials.on_root(lambda: is_measurable(job))):
            return self._finer(job, min(max(max(step, 1) ** (1 / 3), _LEAST_REFINEMENT), _MOST_REFINEMENT))
        if noise > 1 and solver.max_order != 1:  # Sobol points gain faster than 1/√samples
            return with_solver(job, samples=round_samples(samples_drawn(job) * min(max(noise**1.7, 2), 16)))
        return None

    @staticmethod
    def _noise(demand: Demand) -> float:
        """The noise in the errors of the grid. It matters less beside an error that a given key makes large."""
        likely = demand.likely("time step") + demand.likely("memory")
        return (demand.noise("time step") + demand.noise("memory")) / max(likely, 1)

    def improved(self, grid: Grid, demands: list[Demand]) -> Grid:
        """The next better grid, or one with the same job if none is needed or to be had."""
        try:
            job = self._next_job(grid.job, demands) if grid.variants else None
            if job is None:
                return grid
            shortfall = self._shortfall(job)
            return replace(grid, shortfall=shortfall) if shortfall else self._measured(job)
        except (InputError, RanAway):  # beyond the limits of a job, or of the RAM
            return replace(grid, shortfall=math.inf)
