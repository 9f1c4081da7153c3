"""The solves of a search for a tolerance, each made once, and their place in the result file.

A search is a function of its job and of the results that it has been given. So it resumes by starting again, and
is given the results from the file until it comes to the solve that was stopped.
"""

import dataclasses
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from inchworm_hpc.accuracy.costs import Costs
from inchworm_hpc.accuracy.target import needs_trial, trial_job, with_samples_from
from inchworm_hpc.accuracy.variants import with_solver
from inchworm_hpc.io.results.resultfile import Checkpoint, Stored, write_checkpoint
from inchworm_hpc.job.job import Job
from inchworm_hpc.job.solver import Solver
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.stopping import Stopper, abandoned
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.results.budget import ErrorBudget
from inchworm_hpc.results.result import Result
from inchworm_hpc.runner.checkpoints import RanAway, carry_on, starting_point, timings_with_launch, unstarted
from inchworm_hpc.runner.problem import require_room, structure_of
from inchworm_hpc.runner.start import first_result
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.wording import duration

log = logging.getLogger("inchworm_hpc")
Value = TypeVar("Value")
#: A trial is announced, and shows its progress, from this many seconds of the cost model.
_WORTH_A_WORD = 1.5
#: A finished trial is saved at once if nothing has been for this long.
_UNSAVED_SECONDS = 10.0


def settings_in_words(solver: Solver) -> str:
    memory = f", memory {solver.memory_cutoff:g}" if solver.memory_cutoff else ""
    has_noise = solver.max_order != 1 or solver.method != "differential"
    samples = f", {solver.runs} runs of {solver.samples} samples" if has_noise else ""
    return f"order {solver.max_order or 'unlimited'}, dt = {solver.dt:g}{memory}{samples}"


def _with_own_seed(job: Job) -> Job:
    """So that the errors of differences add in squares, and no choice depends on the noise of the job's own runs."""
    solver = job.solver
    identity = solver.max_order or 0, solver.samples, solver.runs, solver.steps, structure_of(job).memory_steps
    return with_solver(job, seed=int(stream_key(solver.seed, Purpose.TARGET, *identity)) >> 1)


def _continues(job: Job, earlier: Result) -> bool:
    old, new = earlier.job.solver, job.solver
    same = old.model_copy(update={"t_max": new.t_max, "runs": new.runs}) == new
    return same and old.t_max <= new.t_max and old.runs <= new.runs


@dataclasses.dataclass(frozen=True)
class Setting:
    """Where and how the work is done. None of it changes a bit."""

    world: Team
    stopper: Stopper
    path: Path | None = None
    groups: int | None = None
    progress: Progress | None = None
    warm: Result | None = None  #: but for this steady state, from which the run starts if it fits
    keep: bool = True  #: whether a run without a file holds on to its propagators


class Trials:
    """All methods are collective, and a stop raises Abandoned once the work is saved."""

    #: It is replaced as soon as the first tapes are there.
    costs = Costs(terms=0.0, growth=1.0)

    def __init__(self, first: Job, pending: ErrorBudget, earlier: Result | None, setting: Setting) -> None:
        """Until a run has begun, the file holds `first` at t = 0. A run carries `pending` until its verdict."""
        self._setting, self._pending, world = setting, pending, setting.world
        self._world, self._every_seconds = world, first.checkpoint.every_seconds
        self._stored = Stored(setting.path) if setting.path and earlier else None
        self._unstarted = dataclasses.replace(world.on_root(lambda: starting_point(first)), budget=pending)
        #: The latest run, which is the file's own result.
        self.latest = earlier or self._unstarted
        self._timings = self.latest.timings | {"samples": 0.0}  # of the earlier launches
        self._finished = list(world.on_root(self._stored.trials)) if self._stored else []
        self._stored_trial = world.on_root(self._stored.trial) if self._stored else None
        self._saved = time.monotonic()
        self.limit = pending.cpu_limit
        self._charged: list[Solver] = []
        #: The seconds of the cost model for all that has been asked for, also in earlier launches.
        self.spent = 0.0

    def on_root(self, action: Callable[[], Value]) -> Value:
        """The value of a slow action of rank 0, which a stop cuts short."""
        is_root = self._world.rank == 0
        found = self._setting.stopper.interruptibly(lambda: [action()] if is_root else [], self._world)
        return self._world.on_root(lambda: found[0])

    def say(self, message: str) -> None:
        if self._world.rank == 0:
            log.info(message)

    def can_afford(self, jobs: list[Job], seconds: float) -> bool:
        """Whether the work so far and these trials stay within so many seconds."""
        new = [job for job in jobs if _with_own_seed(job).solver not in self._charged]
        return not new or self.spent + sum(map(self.costs.seconds, new)) <= seconds

    def _charge(self, job: Job) -> Result | None:
        """Count its cost once, and give its result if that is known."""
        if job.solver not in self._charged:
            self._charged.append(job.solver)
            self.spent += self.costs.seconds(job)
        return next((result for result in self._finished if result.job.solver == job.solver), None)

    def trial(self, job: Job) -> Result:
        """The curves of a variant. Raises RanAway, or an InputError if it does not fit in memory."""
        job = _with_own_seed(job)
        if not (result := self._charge(job)):
            result = self._solve_trial(job)
            self._finished.append(result)
        if not result.complete:
            raise RanAway(f"a trial with {settings_in_words(job.solver)} ran away")
        return result

    def _solve_trial(self, job: Job) -> Result:
        """One that ran away is returned at t = 0."""
        self._note_writes()
        world, setting, stored = self._world, self._setting, self._stored_trial
        require_room(job, world, setting.groups)
        earlier = world.on_root(stored.result) if stored else None
        if earlier and earlier.job.solver != job.solver:
            earlier = stored = None
        start = world.on_root(lambda: starting_point(job, earlier=earlier))
        start = start if earlier else dataclasses.replace(start, timings=self._timings)
        if is_long := (seconds := self.costs.seconds(job)) >= _WORTH_A_WORD:
            self.say(f"trying {settings_in_words(job.solver)}: about {duration(seconds)} of CPU time")

        def write(trial: Checkpoint) -> None:
            is_due = time.monotonic() - self._saved >= min(self._every_seconds, _UNSAVED_SECONDS)
            if is_due or not trial.result.complete:
                self._write_beside_latest(trial.result.timings, trial)

        try:
            result, reason = carry_on(
                start,
                world,
                setting.stopper,
                stored=stored,
                write=write if setting.path else None,
                groups=setting.groups,
                progress=setting.progress if is_long else None,
            )
        except RanAway:
            result, reason = start, 0
        if reason and not result.complete:
            raise abandoned(reason)
        return result

    def _note_writes(self) -> None:
        """Rank 0 alone knows whether it has written the file."""
        self._stored, self._stored_trial = self._world.on_root(lambda: (self._stored, self._stored_trial))

    def _write(self, checkpoint: Checkpoint) -> None:
        """Not collective."""
        path = self._setting.path
        assert path
        write_checkpoint(path, dataclasses.replace(checkpoint, trials=tuple(self._finished)))
        self._stored, self._saved = Stored(path), time.monotonic()
        self._stored_trial = Stored(path, "/trial/") if checkpoint.trial else None

    def _write_beside_latest(self, timings: dict[str, float], trial: Checkpoint | None) -> None:
        """Not collective."""
        kept = self._stored.checkpoint() if self._stored else unstarted(self.latest)
        result = dataclasses.replace(kept.result, timings=timings | {"samples": kept.result.timings["samples"]})
        self._write(dataclasses.replace(kept, result=result, trial=trial))

    def save(self) -> None:
        """After a stop, which may have come between two solves."""
        timings = timings_with_launch(self._timings, self._world)

        def write() -> None:
            if not self._stored or len(self._stored.trials()) < len(self._finished):
                self._write_beside_latest(timings, self._stored_trial.checkpoint() if self._stored_trial else None)

        if self._setting.path:
            self._world.on_root(write)

    def unfinished(self) -> Result:
        """What a stop leaves. A run that has no verdict yet must not pass for the answer."""
        return self._unstarted if self.latest.complete else self.latest

    def with_target_samples(self, job: Job) -> Job:
        """The job with the samples for its target error, if it has one."""
        if not needs_trial(job):
            return job
        trial = self.trial(trial_job(job))
        return self.on_root(lambda: with_samples_from(trial, job))

    def run(self, job: Job) -> Result:
        """The curves of a job that may be the answer."""
        if not (result := self._charge(job)):
            result = self.whole_run(job)
            self._finished.append(dataclasses.replace(result, propagators=None, green=None, budget=None))
        return result

    def whole_run(self, job: Job) -> Result:
        """The same with its propagators, which are in the file if there is one."""
        world, setting = self._world, self._setting
        if self.latest.complete and self.latest.job.solver == job.solver:
            return self.latest
        self._note_writes()
        earlier = self.latest if self._stored and _continues(job, self.latest) else None
        require_room(job, world, setting.groups)
        warm = setting.warm if setting.warm and setting.warm.job.solver.dt == job.solver.dt else None
        start = first_result(job, earlier, world, setting.stopper, warm)
        timings = self._timings | {"samples": start.timings["samples"]}
        start = dataclasses.replace(start, timings=timings, budget=self._pending)
        setting.stopper.interruptibly(bool, world)  # a stop may have cut its warnings short
        self.latest, reason = carry_on(
            start,
            world,
            setting.stopper,
            stored=self._stored if earlier else None,
            write=self._write if setting.path else None,
            groups=setting.groups,
            progress=setting.progress,
            keep=setting.keep,
        )
        if not self.latest.complete:
            raise abandoned(reason)
        return self.latest

    def conclude(self, job: Job, budget: ErrorBudget) -> Result:
        """The run of this job with its verdict, and without the trials."""
        result = self.whole_run(job)
        timings = timings_with_launch(self._timings, self._world) | {"samples": result.timings["samples"]}
        result = dataclasses.replace(result, budget=budget, timings=timings)

        def write() -> None:
            if stored := self._stored:
                whole = dataclasses.replace(stored.checkpoint(), result=result, trial=None, trials=())
                write_checkpoint(stored.path, whole)

        self._world.on_root(write)
        return result
