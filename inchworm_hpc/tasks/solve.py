"""Solving a job: the output file, resuming, the target error and the sweep."""

import contextlib
import dataclasses
import logging
import os
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from inchworm_hpc.accuracy.target import needs_trial, trial_job, with_samples_from
from inchworm_hpc.accuracy.tolerance import check_tolerance, solve_within
from inchworm_hpc.accuracy.trials import Setting
from inchworm_hpc.cautions import Caution
from inchworm_hpc.errors import Abandoned, InputError
from inchworm_hpc.io.output import behind_link, claimed
from inchworm_hpc.io.results.resultfile import Checkpoint, Stored, load_result, write_checkpoint
from inchworm_hpc.job.job import Job, involves_steady_state
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.stopping import Stopper, abandoned, catching_signals, describe
from inchworm_hpc.parallel.team import Team, open_team
from inchworm_hpc.results.result import Result, reached, unfinished_warnings
from inchworm_hpc.runner.checkpoints import carry_on, starting_point, timings_with_launch, unstarted
from inchworm_hpc.runner.compiling import compile_once, kernels_for
from inchworm_hpc.runner.problem import require_room
from inchworm_hpc.runner.start import first_result, refuse_other_job, refuse_other_kind, solve_afresh
from inchworm_hpc.tasks.saving import located

log = logging.getLogger("inchworm_hpc")


@contextlib.contextmanager
def root_claim(world: Team, path: Path | None, may_exist: bool) -> Iterator[None]:
    """Rank 0 holds the output file, and all ranks learn if it cannot."""
    with contextlib.ExitStack() as stack:
        if path:
            world.on_root(lambda: stack.enter_context(claimed(path, may_exist)))
        yield


def with_target_samples(job: Job, world: Team, stopper: Stopper | None = None) -> Job:
    """The job with the samples that a trial, of which nothing is saved, suggests for its target error."""
    if not needs_trial(job):
        return job
    trial = solve_afresh(trial_job(job), world, stopper)
    return world.on_root(lambda: with_samples_from(trial, job))


def _continued(job: Job, path: Path) -> tuple[Job, Result | None]:
    """The job to go on with, and the checkpoint, if there is one and it is of the same job."""
    if not path.exists():
        return job, None
    earlier = load_result(path)
    old, new = earlier.job.solver, job.solver
    refuse_other_kind(job, earlier, path)
    if involves_steady_state(job) and new.memory_cutoff is None:
        job = job.with_settings({"solver.memory_cutoff": old.memory_cutoff})
    if new.target_error is not None and new.target_error == old.target_error:
        job = job.with_settings({"solver.samples": old.samples})
    refuse_other_job(job, earlier, path)
    if involves_steady_state(job) and old.memory_cutoff is None:
        return job, None  # it was stopped before it had a memory
    log.info("resuming %s: %d runs have reached %s", path, old.runs, reached(earlier))
    return job, earlier


def _with_earlier_budget(start: Result, earlier: Result) -> Result:
    """More runs leave its bounds true. Later times do not."""
    budget, t_max = earlier.budget, earlier.job.solver.t_max
    if not budget or start.job.solver.t_max == t_max:
        return dataclasses.replace(start, budget=budget)
    caution = Caution(
        "extended-unbounded",
        f"no error is bounded beyond t = {t_max:g}, since it was extended without a tolerance. "
        f"Up to there, {budget.verdict()}",
    )
    return dataclasses.replace(start, cautions=(*start.cautions, caution))


class _Launch:
    """One launch's work on a job, from what its file holds. All methods are collective."""

    def __init__(self, start: Result, path: Path | None, resumed: bool, world: Team, stopper: Stopper) -> None:
        self._start, self._path, self._world, self._stopper = start, path, world, stopper
        #: The file, once it holds this job.
        self._stored = Stored(path) if path and resumed else None
        self._stored_trial = world.on_root(self._stored.trial) if self._stored else None
        self._trial_pending = needs_trial(start.job) and (not resumed or self._stored_trial is not None)

    def run(self, groups: int | None, progress: Progress | None, keep: bool) -> tuple[Result, int]:
        """The result, and why it stopped."""
        world, stopper = self._world, self._stopper
        try:
            compile_once(kernels_for(self._start.job), world, stopper)
            if self._trial_pending:
                self._choose_samples()
            write = partial(write_checkpoint, self._path) if self._path else None
            return carry_on(
                self._start,
                world,
                stopper,
                stored=self._stored,
                write=write,
                groups=groups,
                progress=progress,
                keep=keep,
            )
        except Abandoned as stop:
            if not self._stored:
                self._save_start()
            return self._start, stop.reason

    def _save_start(self) -> None:
        """Save the job at t = 0, with its trial at t = 0 if that is still to come."""
        if path := self._path:
            job, timings = self._start.job, timings_with_launch(self._start.timings, self._world)

            def write() -> None:
                trial = unstarted(starting_point(trial_job(job))) if self._trial_pending else None
                self._write_start(timings, trial)

            self._world.on_root(write)
            self._stored = Stored(path)

    def _write_start(self, timings: dict[str, float], trial: Checkpoint | None) -> None:
        """Not collective."""
        assert self._path
        checkpoint = unstarted(dataclasses.replace(self._start, timings=timings | {"samples": 0.0}))
        write_checkpoint(self._path, dataclasses.replace(checkpoint, trial=trial))

    def _choose_samples(self) -> None:
        """Take the trial to its end. Until then it is saved within the job's file."""
        world, job, stored = self._world, trial_job(self._start.job), self._stored_trial
        earlier = world.on_root(stored.result) if stored else None
        if earlier and earlier.job.solver != job.solver:  # t_max has grown
            earlier = stored = None
        start = world.on_root(lambda: starting_point(job, earlier=earlier))

        def write(trial: Checkpoint) -> None:
            self._write_start(trial.result.timings, trial)

        trial, reason = carry_on(start, world, self._stopper, stored=stored, write=write if self._path else None)
        self._stored = Stored(self._path) if self._path else None
        if not trial.complete:
            if world.rank == 0:
                log.info("the trial for solver.target_error has reached %s", reached(trial))
            raise abandoned(reason)
        chosen = world.on_root(lambda: with_samples_from(trial, self._start.job))
        self._start, self._trial_pending = dataclasses.replace(self._start, job=chosen), False
        self._save_start()


def _warn(world: Team, messages: Iterable[str]) -> None:
    if world.rank == 0:
        for message in messages:
            log.warning(message)


def solve_on(
    job: Job,
    world: Team,
    stopper: Stopper,
    path: Path | None = None,
    *,
    resume: bool = False,
    tolerance: float | None = None,
    cpu_limit: float | None = None,
    groups: int | None = None,
    progress: Progress | None = None,
    start: Result | None = None,
    keep: bool = True,
) -> Result:
    """Collective. As `solve`, for a caller that holds the file and catches the signals. See `carry_on` for `keep`."""
    if tolerance is not None:
        setting = Setting(world, stopper, path, groups, progress, start, keep)
        result, reason = solve_within(job, tolerance, cpu_limit, resume, setting)
        _warn(world, result.warnings() if result.complete else [f"stopped by {describe(reason)} before the verdict"])
        return located(result, path, world)
    job, earlier = world.on_root(lambda: _continued(job, path) if resume and path else (job, None))
    if earlier and earlier.complete and earlier.job.solver == job.solver:
        _warn(world, earlier.warnings())
        return located(earlier, path, world)
    require_room(job, world, groups)  # refuses at once what cannot fit
    first = first_result(job, earlier, world, stopper, start)
    first = _with_earlier_budget(first, earlier) if earlier else first
    _warn(world, first.cautions)
    result, reason = _Launch(first, path, earlier is not None, world, stopper).run(groups, progress, keep)
    if not result.complete:
        _warn(world, [f"stopped by {describe(reason)} at {reached(result)}"])
    said = [*first.cautions, *unfinished_warnings(result)]
    _warn(world, [message for message in result.warnings() if message not in said])
    return located(result, path, world)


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
) -> Result:
    """Solve a job, on one process or on all ranks of the mpi4py communicator `comm`, which all get the result.

    With an `output` file, checkpoints go there too, and SIGUSR1, SIGTERM, SIGINT or SIGHUP stops the job with a
    result that is not `complete`, as does the end of `walltime`, in seconds. `resume` goes on from that file, or
    extends it. `groups` overrides the number of groups of ranks that share out the runs. Rank 0 calls
    progress(fraction of the work, time reached) after each step. A steady state may `start` from that of a similar job,
    whose K, memory and pilot it then takes over. With a `tolerance`, trials choose the keys that the job leaves out,
    within `cpu_limit` seconds of CPU time, and the result has a `budget`.
    """
    check_tolerance(job, tolerance, cpu_limit)
    path = None if output is None else behind_link(output)
    if resume and (overwrite or path is None):
        raise InputError("resume needs an output file, and cannot be combined with overwrite")
    if start is not None and not (job.solver.is_steady and start.job.solver.is_steady and start.complete):
        raise InputError("start must be a finished steady state, for a job with t_max = inf")
    if groups is not None and groups < 1:
        raise InputError("groups must be 1 or more")
    with (
        catching_signals() if path else contextlib.nullcontext(),
        open_team(comm) as world,
        root_claim(world, path, resume or overwrite),
    ):
        stopper = Stopper(world.on_root(lambda: walltime))
        return solve_on(
            world.on_root(lambda: job),
            world,
            stopper,
            path,
            resume=resume,
            tolerance=tolerance,
            cpu_limit=cpu_limit,
            groups=groups,
            progress=progress,
            start=start,
        )
