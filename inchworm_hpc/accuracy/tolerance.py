"""Solving a job to a tolerance: what is asked for, what a file already holds of it, and the search."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from inchworm_hpc.accuracy.grid_search import first_grids
from inchworm_hpc.accuracy.order_search import OrderSearch
from inchworm_hpc.accuracy.plan import costs_of
from inchworm_hpc.accuracy.trials import Trials, settings_in_words
from inchworm_hpc.accuracy.variants import LEAST_ORDERS, LEAST_RUNS
from inchworm_hpc.accuracy.verdict import GivenUp, budget_of
from inchworm_hpc.errors import Abandoned, InputError
from inchworm_hpc.io.results.resultfile import load_result
from inchworm_hpc.job.job import Job, require_grid_and_order, with_solver
from inchworm_hpc.job.solver import capabilities_of
from inchworm_hpc.parallel.stopping import abandoned
from inchworm_hpc.results.budget import RELATIVE_TOLERANCE, ErrorBudget
from inchworm_hpc.results.result import Result
from inchworm_hpc.runner.checkpoints import Launch
from inchworm_hpc.runner.compiling import compile_once, kernels_for
from inchworm_hpc.runner.start import refuse_other_job, refuse_other_kind
from inchworm_hpc.wording import duration

#: The seconds of the cost model that the trials and the run may take, unless the user says otherwise.
CPU_LIMIT = 900.0
#: The seconds that `inchworm plan` spends on trials.
_REHEARSAL_SECONDS = 30.0


def check_tolerance(
    job: Job, tolerance: float | None, cpu_limit: float | None = None, relative_tolerance: float | None = None
) -> None:
    """Refuse a job that cannot be solved to this tolerance, or without one."""
    if tolerance is None:
        if cpu_limit is not None:
            raise InputError("a CPU limit is for a tolerance: give one, or a wall time instead")
        if relative_tolerance is not None:
            raise InputError("a relative tolerance for the currents needs a tolerance for all columns: give one too")
        require_grid_and_order(job)
    elif not 0 < tolerance < math.inf:
        raise InputError(f"tolerance: must be a finite number greater than 0 (got {tolerance!r:.40})")
    elif not (cpu_limit is None or cpu_limit > 0):
        raise InputError(f"cpu_limit: must be a time greater than 0 (got {cpu_limit!r:.40})")
    elif job.solver.runs < LEAST_RUNS:
        raise InputError(f"solver.runs: a verdict needs at least {LEAST_RUNS}")


def pending_budget(tolerance: float, cpu_limit: float | None, relative_tolerance: float | None) -> ErrorBudget:
    """What is asked for, as a budget that has no errors yet."""
    return ErrorBudget(
        tolerance=float(tolerance),
        cpu_limit=float(cpu_limit or CPU_LIMIT),
        relative_tolerance=relative_tolerance or RELATIVE_TOLERANCE,
    )


def resumable(job: Job, earlier: Result, path: Path, chosen: Iterable[str]) -> tuple[Job, dict[str, Any]]:
    """The job with the earlier result's values of the keys that were chosen for it, and those values.

    The samples for an unchanged target error are among them. Refuses the result of any other job.
    """
    old, new = earlier.job.solver, job.solver
    refuse_other_kind(job, earlier, path)
    keys = {key: getattr(old, key) for key in chosen}
    fade = {"memory_fade": old.memory_fade} if "memory_cutoff" in keys and new.memory_fade is None else {}
    if new.target_error is not None and new.target_error == old.target_error:
        keys["samples"] = old.samples
    try:
        job = with_solver(job, **keys, **fade) if keys else job
    except InputError as error:
        raise InputError(f"cannot resume {path}: {error}") from None
    refuse_other_job(job, earlier, path)
    return job, keys


def _as_requested(job: Job, request: Job) -> Job:
    """The request on the grid of this job, with the keys that it gives and otherwise plain ones."""
    order = request.solver.max_order or (LEAST_ORDERS if capabilities_of(request.solver).inches else None)
    return with_solver(request, dt=job.solver.dt, memory_cutoff=job.solver.memory_cutoff, max_order=order)


def _search(
    request: Job, pending: ErrorBudget, earlier: Result | None, launch: Launch, kind: type[Trials] = Trials
) -> tuple[Result, int]:
    """Search for the run that meets a tolerance. The `request` is the job as the user gave it.

    The `pending` budget has no errors yet: only what is asked for, and the keys of any run that is extended.
    """
    grids = launch.world.on_root(lambda: first_grids(request))
    trials = kind(_as_requested(grids[0], request), pending, earlier, launch)
    try:
        compile_once(kernels_for(request), launch.world, launch.stopper)
        if capabilities_of(request.solver).affords_trials:
            trials.costs = costs_of(grids[0], launch.world, launch.stopper)
            limit = duration(pending.cpu_limit)
            launch.world.say(
                f"making trials for a tolerance of {pending.tolerance:g}, with a limit of {limit} of CPU time"
            )
            job, budget = OrderSearch(request, grids, trials).search()
        else:
            job = trials.with_target_samples(_as_requested(grids[-1], request))
            launch.world.say(f"chose {settings_in_words(job.solver)}, without trials")
            run = trials.run(job)
            budget = trials.on_root(lambda: budget_of(request, pending, {"job": run}, GivenUp()))
        return trials.conclude(job, budget), 0
    except Abandoned as stop:
        trials.save()
        # A finished run that has no verdict yet must not pass for the answer.
        return trials.unstarted if trials.latest.complete else trials.latest, stop.reason


def _is_answer(earlier: ErrorBudget, pending: ErrorBudget) -> bool:
    """Whether a new search would only end where the earlier one did."""
    is_final = earlier.met or pending.cpu_limit <= earlier.cpu_limit
    is_same = (earlier.tolerance, earlier.relative_tolerance) == (pending.tolerance, pending.relative_tolerance)
    return bool(earlier.errors) and is_same and is_final


def solve_within(request: Job, pending: ErrorBudget, resume: bool, launch: Launch) -> tuple[Result, int]:
    """Collective. The result with its budget; or an unfinished one, and why it was stopped."""
    world, path = launch.world, launch.path
    if not (resume and path and world.on_root(path.exists)):
        return _search(request, pending, None, launch)
    earlier = world.on_root(lambda: load_result(path))
    as_stored, keys = world.on_root(lambda: resumable(request, earlier, path, request.solver.left_out))
    old, new, budget = earlier.job.solver, request.solver, earlier.budget
    has_grown = (old.t_max, old.runs) != (new.t_max, new.runs)
    if budget is None or (has_grown if budget.errors else budget.chosen):
        # A run that is being extended, or that was made without a tolerance, keeps its keys.
        request, pending = as_stored, replace(pending, chosen={key: value for key, value in keys.items() if value})
    elif earlier.complete and _is_answer(budget, pending):
        return earlier, 0
    launch.world.say(f"resuming {path}")
    return _search(request, pending, earlier, launch)


class _Enough(Exception):
    """Its arguments are the job that would be solved next, and whether that is a run."""


class _Rehearsal(Trials):
    """The trials for `inchworm plan`, which end at the first run, or at the first trial that is not cheap."""

    def trial(self, job: Job) -> Result:
        if not self.can_afford([job], seconds=_REHEARSAL_SECONDS):
            raise _Enough(job, False)
        return super().trial(job)

    def run(self, job: Job) -> Result:
        raise _Enough(job, True)


def first_choice(job: Job, pending: ErrorBudget, launch: Launch) -> tuple[Job, bool]:
    """The job that a search would run first, and True; or its first trial that is not cheap, and False."""
    try:
        _, reason = _search(job, pending, None, launch, _Rehearsal)
    except _Enough as enough:
        return enough.args
    raise abandoned(reason)  # every search has a run, so this one was stopped
