"""Solving a job, from the start or from the checkpoint in its file.

`solve` takes hold of the ranks, the signals and the file. `solve_on` then leaves a tolerance to accuracy/, and
otherwise makes the result at t = 0 and has runner/ take it to t_max.
"""

import contextlib
import logging
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from inchworm_hpc.accuracy.tolerance import check_tolerance, pending_budget, resumable, solve_within
from inchworm_hpc.accuracy.trials import JobFile, target_trial, with_target_samples
from inchworm_hpc.cautions import Caution
from inchworm_hpc.errors import Abandoned, InputError, log
from inchworm_hpc.io.output import behind_link
from inchworm_hpc.io.results.resultfile import load_result
from inchworm_hpc.job.job import Job, involves_steady_state
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.stopping import Stopper, catching_signals, describe
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.results.result import Result, reached
from inchworm_hpc.runner.checkpoints import Launch
from inchworm_hpc.runner.compiling import compile_once, kernels_for
from inchworm_hpc.runner.problem import require_room
from inchworm_hpc.runner.start import first_result
from inchworm_hpc.tasks.saving import holding, located


@contextlib.contextmanager
def launched(
    output: str | os.PathLike[str] | None, comm: Any, resume: bool, overwrite: bool
) -> Iterator[tuple[Team, Path | None]]:
    """The ranks and the output file of a task that can be resumed. With a file, signals only ask it to stop."""
    path = None if output is None else behind_link(output)
    if resume and (overwrite or path is None):
        raise InputError("resume needs an output file, and cannot be combined with overwrite")
    with catching_signals() if path else contextlib.nullcontext(), holding(path, comm, resume or overwrite) as world:
        yield world, path


def _resumed(job: Job, path: Path) -> tuple[Job, Result | None]:
    """The job with the memory time and samples that were chosen for it before, and the result to go on from."""
    earlier = load_result(path)
    chooses_memory = involves_steady_state(job) and job.solver.memory_cutoff is None
    job, _ = resumable(job, earlier, path, ["memory_cutoff"] if chooses_memory else [])
    if chooses_memory and job.solver.memory_cutoff is None:
        return job, None  # it was stopped before it had a memory time
    log.info("resuming %s: %d runs have reached %s", path, earlier.job.solver.runs, reached(earlier))
    return job, earlier


def _with_earlier_budget(start: Result, earlier: Result) -> Result:
    """Keep the error budget of a result that only gets more runs. With a later t_max, a warning takes its place."""
    budget, t_max = earlier.budget, earlier.job.solver.t_max
    if not budget or start.job.solver.t_max == t_max:
        return replace(start, budget=budget)
    text = f"no error is bounded beyond t = {t_max:g}, since it was extended without a tolerance"
    caution = Caution("extended-unbounded", f"{text}. Up to there, {budget.verdict()}")
    return replace(start, cautions=(*start.cautions, caution))


def _warn(result: Result, stopped_by: int, launch: Launch, shown: tuple[Caution, ...] = ()) -> None:
    """Show the result's warnings, but for those that were shown before the work began."""
    for caution in result.all_cautions():
        cause = f"stopped by {describe(stopped_by)}, so " if caution.code == "unfinished" else ""
        if caution not in shown:
            launch.world.say(cause + caution.text, logging.WARNING)


def _solve_as_given(job: Job, resume: bool, launch: Launch) -> Result:
    """Solve a job that has its own time step and order. Only its memory time and its samples may be chosen."""
    world, path = launch.world, launch.path
    job, earlier = world.on_root(lambda: _resumed(job, path) if resume and path and path.exists() else (job, None))
    if earlier and earlier.complete and earlier.job.solver == job.solver:
        _warn(earlier, 0, launch)
        return earlier
    require_room(job, world, launch.groups)
    start = first_result(job, earlier, launch)
    start = _with_earlier_budget(start, earlier) if earlier else start
    shown = tuple(caution for caution in start.cautions if not caution.awaits_green)
    for caution in shown:
        launch.world.say(caution.text, logging.WARNING)
    file, stopped_by = JobFile(start, earlier is not None, launch), 0
    try:
        compile_once(kernels_for(job), world, launch.stopper)
        if target_trial(job) and (not earlier or file.stored_trial()):
            start = replace(start, job=with_target_samples(start.job, world, file.solve_trial))
            file.begin_with(start)
        file.solve_run(start)
    except Abandoned as stop:
        stopped_by = stop.reason
        file.save()
    _warn(file.latest, stopped_by, launch, shown)
    return file.latest


def solve_on(
    job: Job,
    launch: Launch,
    resume: bool = False,
    tolerance: float | None = None,
    cpu_limit: float | None = None,
    relative_tolerance: float | None = None,
) -> Result:
    """Collective. As `solve`, for a caller that already holds the file and catches the signals."""
    if tolerance is None:
        result = _solve_as_given(job, resume, launch)
    else:
        result, stopped_by = solve_within(job, pending_budget(tolerance, cpu_limit, relative_tolerance), resume, launch)
        _warn(result, stopped_by, launch)
    return located(result, launch.path, launch.world)


def solve(
    job: Job,
    output: str | os.PathLike[str] | None = None,
    *,
    comm: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    groups: int | None = None,
    progress: Progress | None = None,
    start: Result | None = None,
    tolerance: float | None = None,
    cpu_limit: float | None = None,
    relative_tolerance: float | None = None,
) -> Result:
    """Collective. Solve a job on all ranks of `comm`, which all get the result. See `iw.solve` for the arguments.

    With an `output` file, checkpoints go there too, and a signal stops the job with a result that is not `complete`,
    as does the end of the `walltime`. Rank 0 calls progress(fraction of the work, time reached) after each step.
    """
    check_tolerance(job, tolerance, cpu_limit, relative_tolerance)
    if start is not None and not (job.solver.is_steady and start.is_steady and start.complete):
        raise InputError("start must be a finished steady state, for a job with t_max = inf")
    with launched(output, comm, resume, overwrite) as (world, path):
        stopper = Stopper(world.on_root(lambda: walltime))
        launch = Launch(world, stopper, path, groups, progress, warm=start)
        return solve_on(world.on_root(lambda: job), launch, resume, tolerance, cpu_limit, relative_tolerance)
