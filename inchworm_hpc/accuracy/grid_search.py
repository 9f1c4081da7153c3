"""Choosing the time step and the memory for a tolerance, from cheap solves at orders 1 and 2."""

import contextlib
import math
from dataclasses import dataclass, replace

from inchworm_hpc.accuracy.costs import least_samples
from inchworm_hpc.accuracy.outlook import Demand, demands
from inchworm_hpc.accuracy.steps import longest_step, step_below, with_first_cutoff, with_memory_of
from inchworm_hpc.accuracy.trials import Trials
from inchworm_hpc.accuracy.variants import LEAST_RUNS, grid_changes, with_solver
from inchworm_hpc.checks.jumps import is_measurable
from inchworm_hpc.errors import InputError
from inchworm_hpc.job.job import Job, involves_steady_state
from inchworm_hpc.results.result import Result
from inchworm_hpc.runner.checkpoints import RanAway
from inchworm_hpc.runner.memory_time import with_memory

#: The shares of a demand for the error of the step, for that of the memory, and for the noise in both.
_STEP_SHARE, _MEMORY_SHARE, _NOISE_SHARE = 0.15, 0.1, 0.2
#: The step gets a larger share once a solve takes more seconds than this.
_DEAR_STEP_SHARE, _DEAR_SECONDS = 0.35, 0.5
#: The share of the CPU limit that all this may take.
_SHARE_OF_THE_LIMIT = 0.35
FIRST_SAMPLES, _HIGHEST_ORDER = 32, 2
#: From one step to the next that is tried, at least and at most.
_LEAST_REFINEMENT, _MOST_REFINEMENT = 1.2, 4.0
_MOST_RUNAWAYS = 3


def round_samples(samples: float) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, ..., so that rounding in the trials does not change a choice."""
    power = 2 ** math.floor(math.log2(max(samples, 1)))
    return next(math.ceil(factor * power) for factor in (1, 1.5, 2) if factor * power >= samples)


def _chooses_memory(request: Job) -> bool:
    """A transient that gives its step, order and samples is whole as it is, and keeps its full memory."""
    free = request.solver.left_out
    may_cut = request.solver.method == "differential" and len(free) > 1
    return "memory_cutoff" in free and (may_cut or involves_steady_state(request))


def _with_step(request: Job, dt: float, memory: float | None = None) -> Job:
    """At order 1. A memory that the request leaves out is at least this one, or else follows from the bath."""
    job = with_solver(request, max_order=1, samples=FIRST_SAMPLES, runs=LEAST_RUNS, target_error=None)
    if not _chooses_memory(request):
        return with_solver(job, dt=dt)
    return with_memory_of(job, memory, dt) if memory or involves_steady_state(job) else with_first_cutoff(job, dt)


def first_grids(request: Job) -> list[Job]:
    """The request on ever finer grids, up to the first that resolves it or the last that the limits allow."""
    if "dt" not in request.solver.left_out:
        return [_with_step(request, request.solver.dt)]
    grids = [_with_step(request, longest_step(request))]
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
    """All methods are collective."""

    def __init__(self, request: Job, trials: Trials) -> None:
        self._request, self._trials, self._free = request, trials, request.solver.left_out
        self._order = min(request.solver.max_order or _HIGHEST_ORDER, _HIGHEST_ORDER)

    def _variants(self, job: Job) -> dict[str, Job]:
        changes = self._trials.on_root(lambda: grid_changes(job))
        return {"baseline": job} | {name: with_solver(job, **keys) for name, keys in changes.items()}

    def _price(self, job: Job) -> float:
        """0 if this grid can be afforded, and otherwise its seconds, which are inf beyond the solver's limits."""
        try:
            jobs = list(self._variants(with_solver(job, max_order=self._order)).values())
        except InputError:
            return math.inf
        trials = self._trials
        return (
            0.0 if trials.can_afford(jobs, _SHARE_OF_THE_LIMIT * trials.limit) else sum(map(trials.costs.seconds, jobs))
        )

    def _measured(self, job: Job) -> Grid:
        return Grid(job, {name: self._trials.trial(variant) for name, variant in self._variants(job).items()})

    def _finer(self, job: Job, factor: float) -> Job:
        request = self._request
        dt = self._trials.on_root(lambda: step_below(request, job.solver.dt / factor))
        return self._trials.on_root(lambda: _with_step(request, dt, job.solver.memory_cutoff))

    def first(self, grids: list[Job]) -> Job:
        """The finest of these that can be afforded, with a memory for any steady state."""
        job = next((job for job in reversed(grids) if not self._price(job)), grids[0])
        return self._trials.on_root(lambda: with_memory(job)[0]) if involves_steady_state(job) else job

    def best(self, job: Job, tolerance: float) -> Grid:
        """From this grid on. Order 1 has no noise, and so comes close at little cost."""
        if price := self._price(job):
            return Grid(job, {}, price / _SHARE_OF_THE_LIMIT)
        for order in range(1, self._order + 1):
            grid = self._without_runaway(with_solver(job, max_order=order))
            grid = self._refined(grid, tolerance)
            job = grid.job
        return grid

    def is_measured(self, grid: Grid) -> bool:
        """Whether its variants bound its errors."""
        jobs = [grid.variants[name].job for name in ("baseline", "half step") if name in grid.variants]
        return self._trials.on_root(lambda: any(map(is_measurable, jobs)))

    def _refined(self, grid: Grid, tolerance: float) -> Grid:
        own = grid.variants | {"job": grid.variants["baseline"]}
        better = self.improved(grid, self._trials.on_root(lambda: demands(own, tolerance)))
        return better if better.job is grid.job else self._refined(better, tolerance)

    def _without_runaway(self, job: Job) -> Grid:
        for _ in range(_MOST_RUNAWAYS):
            with contextlib.suppress(RanAway):
                return self._measured(job)
            order, samples = job.solver.max_order, 4 * job.solver.samples
            job = with_solver(self._finer(job, 2) if "dt" in self._free else job, max_order=order, samples=samples)
            if self._price(job):
                break
        raise RanAway("the trials for the tolerance ran away: give a shorter solver.dt, or a longer memory")

    def _next_job(self, job: Job, found: list[Demand]) -> Job | None:
        """With the one change that is needed most."""
        solver = job.solver
        is_dear = self._trials.costs.seconds(with_solver(job, max_order=self._order)) > _DEAR_SECONDS
        step = max(demand.likely("time step") - demand.noise("time step") / 2 for demand in found)
        step /= _DEAR_STEP_SHARE if is_dear else _STEP_SHARE
        memory = max(demand.likely("memory") - demand.noise("memory") / 2 for demand in found) / _MEMORY_SHARE
        noise = max(self._noise(demand) for demand in found) / _NOISE_SHARE
        if memory > 1 and _chooses_memory(self._request) and solver.memory_cutoff:
            return with_memory_of(job, 2 * solver.memory_cutoff, solver.dt)
        if "dt" in self._free and (step > 1 or not self._trials.on_root(lambda: is_measurable(job))):
            factor = min(max(max(step, 1) ** (1 / 3), _LEAST_REFINEMENT), _MOST_REFINEMENT)
            return with_solver(self._finer(job, factor), max_order=solver.max_order, samples=solver.samples)
        if noise > 1 and solver.max_order != 1:  # Sobol points gain faster than 1/√samples
            drawn = max(solver.samples, least_samples(job))
            return with_solver(job, samples=round_samples(drawn * min(max(noise**1.7, 2), 16)))
        return None

    @staticmethod
    def _noise(demand: Demand) -> float:
        """It matters less beside an error that a given key makes large."""
        likely = demand.likely("time step") + demand.likely("memory")
        return (demand.noise("time step") + demand.noise("memory")) / max(likely, 1)

    def improved(self, grid: Grid, found: list[Demand]) -> Grid:
        """The next better grid, or one with the same job if none is needed or to be had."""
        try:
            job = self._next_job(grid.job, found) if grid.variants else None
            if job is None:
                return grid
            price = self._price(job)
            return replace(grid, shortfall=price / _SHARE_OF_THE_LIMIT) if price else self._measured(job)
        except (InputError, RanAway):  # beyond the limits of a job, or of the machine's memory
            return replace(grid, shortfall=math.inf)
