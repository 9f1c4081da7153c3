"""Trials: the solves before a job's own run, which choose its samples for a target error or its keys for a tolerance.

They are saved in the job's file, beside its run. A search is a function of its job and of the results of its trials.
So it resumes by starting again, and is given those results from the file until it comes to the one that was stopped.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from inchworm_hpc.accuracy.plan import Costs
from inchworm_hpc.accuracy.variants import with_solver
from inchworm_hpc.errors import InputError
from inchworm_hpc.io.results.resultfile import Checkpoint, Stored, write_checkpoint
from inchworm_hpc.job.job import Job
from inchworm_hpc.job.solver import MAX_SAMPLES, Solver, capabilities_of, distinct_runs
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.stopping import Stopper, abandoned
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.results.budget import ErrorBudget
from inchworm_hpc.results.result import Result, largest_error, reached
from inchworm_hpc.results.steady import LINEAR_SCATTER, scatter_of
from inchworm_hpc.runner.checkpoints import RanAway, carry_on, starting_point, timings_with_launch, unstarted
from inchworm_hpc.runner.problem import pairs_of, require_room, structure_of
from inchworm_hpc.runner.start import first_result
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.wording import duration

log = logging.getLogger("inchworm_hpc")
Value = TypeVar("Value")
Writer = Callable[[Checkpoint], None]
#: A trial is announced, and shows its progress, from this many seconds of the cost model.
_WORTH_A_WORD = 1.5
#: A finished trial is saved at once if nothing has been for this long.
_UNSAVED_SECONDS = 10.0
#: The runs of the trial for a target error. Their error bars scatter too, so the samples aim below it by a margin.
_TARGET_RUNS, _TARGET_MARGIN = 16, 1.4
#: A steady state may take as few samples as this, if its propagators then scatter by at most the second figure.
_LEAST_STEADY_SAMPLES, _SAFE_SCATTER = 16, LINEAR_SCATTER / 3


@dataclass(frozen=True)
class Setting:
    """Where and how a job is solved. Only `warm` can change the bits of its result."""

    world: Team
    stopper: Stopper
    path: Path | None = None
    groups: int | None = None
    progress: Progress | None = None
    warm: Result | None = None  #: the steady state of a similar job, from which the run starts
    keep: bool = True  #: whether a run without a file holds on to its propagators

    def say(self, message: str, level: int = logging.INFO) -> None:
        if self.world.rank == 0:
            log.log(level, message)


def settings_in_words(solver: Solver) -> str:
    memory = f", memory {solver.memory_cutoff:g}" if solver.memory_cutoff else ""
    has_noise = capabilities_of(solver).has_noise(solver.max_order)
    samples = f", {solver.runs} runs of {solver.samples} samples" if has_noise else ""
    return f"order {solver.max_order or 'unlimited'}, dt = {solver.dt:g}{memory}{samples}"


def _with_own_seed(job: Job, *identity: int) -> Job:
    """A trial has random numbers of its own, so that no choice depends on the noise of the job's runs."""
    return with_solver(job, seed=int(stream_key(job.solver.seed, Purpose.TARGET, *identity)) >> 1)


def target_trial(job: Job) -> Job | None:
    """The trial that measures the job's noise, if it has noise and a target error."""
    if job.solver.target_error is None or distinct_runs(job.solver) == 1:
        return None
    return _with_own_seed(with_solver(job, samples=capabilities_of(job.solver).trial_samples, runs=_TARGET_RUNS))


def samples_for_target(job: Job, trial: Result) -> int:
    """The samples that bring the noise, which falls as 1/√samples, from that of the trial to the job's target."""
    solver, least = job.solver, trial.job.solver.samples
    assert solver.target_error is not None
    drawn, error = trial.timings["samples"] / pairs_of(job), largest_error(trial)
    needed = drawn / solver.runs * (_TARGET_MARGIN * error / solver.target_error) ** 2
    if not needed <= MAX_SAMPLES:
        raise InputError(f"solver.target_error: needs about {needed:.1e} samples, and the limit is {MAX_SAMPLES:.0e}")
    if trial.job.solver.is_steady:  # each of its samples is many configurations, so a quiet one may need fewer
        for_scatter = math.ceil(least * (scatter_of(trial) / _SAFE_SCATTER) ** 2)
        least = min(least, max(for_scatter, _LEAST_STEADY_SAMPLES))
    samples = max(math.ceil(needed), least)
    log.info("a trial reached an error of %.1e, so the target takes %d samples", error, samples)
    return samples


def with_target_samples(job: Job, world: Team, solve_trial: Callable[[Job], Result]) -> Job:
    """Collective. The job with the samples for its target error, if it has one."""
    if not (trial_job := target_trial(job)):
        return job
    trial = solve_trial(trial_job)
    return with_solver(job, samples=world.on_root(lambda: samples_for_target(job, trial)))


def first_checkpoint(start: Result) -> Checkpoint:
    """That of a job for which nothing has been computed, not even the trial for any target error."""
    trial = target_trial(start.job)
    return replace(unstarted(start), trial=unstarted(starting_point(trial)) if trial else None)


class JobFile:
    """Solves a job's run and its trials, and saves them in its file, if it has one. Public methods are collective."""

    def __init__(self, run: Result, is_resumed: bool, setting: Setting) -> None:
        self.setting, self._world = setting, setting.world
        #: The latest run, which is the file's own result.
        self.latest = run
        #: The places of that run and of the latest trial, once they are in the file.
        self.stored = Stored(setting.path) if setting.path and is_resumed else None
        self.stored_trial = self._world.on_root(self.stored.trial) if self.stored else None
        #: The finished trials that the file has to keep.
        self.finished: list[Result] = []
        self._earlier_timings = run.timings | {"samples": 0.0}
        self._saved = time.monotonic()

    def _write(self, checkpoint: Checkpoint) -> None:
        """On rank 0, replace the file."""
        if path := self.setting.path:
            write_checkpoint(path, replace(checkpoint, trials=tuple(self.finished)))
            self.stored, self._saved = Stored(path), time.monotonic()
            self.stored_trial = Stored(path, "/trial/") if checkpoint.trial else None

    def _write_beside_run(self, trial: Checkpoint | None, timings: dict[str, float]) -> None:
        kept = self.stored.checkpoint() if self.stored else unstarted(self.latest)
        run = replace(kept.result, timings=timings | {"samples": kept.result.timings["samples"]})
        self._write(replace(kept, result=run, trial=trial))

    def _share_places(self) -> None:
        """Only rank 0 knows what it has written."""
        self.stored, self.stored_trial = self._world.on_root(lambda: (self.stored, self.stored_trial))

    def with_timings(self, run: Result) -> Result:
        """The run with the seconds of all launches so far, which include those of the trials."""
        timings = timings_with_launch(self._earlier_timings, self._world)
        return replace(run, timings=timings | {"samples": run.timings["samples"]})

    def begin_with(self, run: Result) -> None:
        """Put this run, which is at t = 0, in the place of the file's run and its trial."""
        self.latest, timed = run, self.with_timings(run)
        self._world.on_root(lambda: self._write(unstarted(timed)))

    def save_if_empty(self) -> None:
        """After a stop that came before anything was computed, leave a file from which to resume."""
        timed = self.with_timings(self.latest)
        self._world.on_root(lambda: None if self.stored else self._write(first_checkpoint(timed)))

    def solve_trial(self, job: Job, shows_progress: bool = False) -> Result:
        """Solve a trial, or the rest of it if the file has it. A stop raises Abandoned."""
        self._share_places()
        world, setting, stored = self._world, self.setting, self.stored_trial
        earlier = world.on_root(stored.result) if stored else None
        if earlier and earlier.job.solver != job.solver:
            earlier = stored = None
        start = world.on_root(lambda: starting_point(job, earlier=earlier))
        start = start if earlier else replace(start, timings=self._earlier_timings)

        def write(trial: Checkpoint) -> None:
            is_due = time.monotonic() - self._saved >= min(job.checkpoint.every_seconds, _UNSAVED_SECONDS)
            if is_due or not trial.result.complete:
                self._write_beside_run(trial, trial.result.timings)

        trial, reason = self._carry_on(start, stored, write, setting.progress if shows_progress else None, keep=False)
        if not trial.complete:
            setting.say(f"the trial with {settings_in_words(job.solver)} has reached {reached(trial)}")
            raise abandoned(reason)
        return trial

    def solve_run(self, start: Result, is_stored: bool) -> Result:
        """Go on from `start`, whose propagators may be stored. A stop raises Abandoned, and leaves `latest`."""
        self._share_places()
        start = replace(start, timings=self._earlier_timings | {"samples": start.timings["samples"]})
        stored, setting = self.stored if is_stored else None, self.setting
        self.latest, reason = self._carry_on(start, stored, self._write, setting.progress, setting.keep)
        if not self.latest.complete:
            raise abandoned(reason)
        return self.latest

    def _carry_on(
        self, start: Result, stored: Stored | None, write: Writer, progress: Progress | None, keep: bool
    ) -> tuple[Result, int]:
        setting = self.setting
        options: dict[str, Any] = {"write": write if setting.path else None, "groups": setting.groups, "keep": keep}
        return carry_on(start, setting.world, setting.stopper, stored=stored, progress=progress, **options)


class Trials(JobFile):
    """The solves of a search for a tolerance. Each is made once, and charged its seconds of the cost model."""

    #: It is replaced as soon as the first tapes are there.
    costs = Costs(terms=0.0, growth=1.0)

    def __init__(self, first: Job, pending: ErrorBudget, earlier: Result | None, setting: Setting) -> None:
        """Until a run has begun, the file holds `first` at t = 0. A run carries `pending` until its verdict."""
        self._unstarted = replace(setting.world.on_root(lambda: starting_point(first)), budget=pending)
        super().__init__(earlier or self._unstarted, earlier is not None, setting)
        self.finished = list(self._world.on_root(self.stored.trials)) if self.stored else []
        self.pending, self.limit = pending, pending.cpu_limit
        self._charged: list[Solver] = []
        #: The seconds for all that has been asked for, also in earlier launches.
        self.spent = 0.0

    def on_root(self, action: Callable[[], Value]) -> Value:
        """The value of a slow action of rank 0, which a stop cuts short."""
        found = self.setting.stopper.interruptibly(lambda: [action()] if self._world.rank == 0 else [], self._world)
        return self._world.on_root(lambda: found[0])

    @staticmethod
    def _seeded(job: Job) -> Job:
        """No two trials share a seed, so that the errors of their differences add in squares."""
        solver, memory_steps = job.solver, structure_of(job).memory_steps
        return _with_own_seed(job, solver.max_order or 0, solver.samples, solver.runs, solver.steps, memory_steps)

    def can_afford(self, jobs: list[Job], seconds: float) -> bool:
        """Whether the work so far and these trials stay within so many seconds."""
        new = [job for job in jobs if self._seeded(job).solver not in self._charged]
        return not new or self.spent + sum(map(self.costs.seconds, new)) <= seconds

    def _charge(self, job: Job) -> Result | None:
        """Count the job's cost once, and give its result if that is known."""
        if job.solver not in self._charged:
            self._charged.append(job.solver)
            self.spent += self.costs.seconds(job)
        return next((result for result in self.finished if result.job.solver == job.solver), None)

    def trial(self, job: Job) -> Result:
        """The curves of a variant. Raises RanAway, or an InputError if it does not fit in RAM."""
        job = self._seeded(job)
        if not (result := self._charge(job)):
            require_room(job, self._world, self.setting.groups)
            if is_long := (seconds := self.costs.seconds(job)) >= _WORTH_A_WORD:
                self.setting.say(f"trying {settings_in_words(job.solver)}: about {duration(seconds)} of CPU time")
            try:
                result = self.solve_trial(job, shows_progress=is_long)
            except RanAway:  # it is kept at t = 0, so that it is not made again
                result = self._world.on_root(lambda: starting_point(job))
            self.finished.append(result)
        if not result.complete:
            raise RanAway(f"a trial with {settings_in_words(job.solver)} ran away")
        return result

    def with_target_samples(self, job: Job) -> Job:
        """A run that is extended keeps the samples that it has."""
        return job if self.pending.chosen else with_target_samples(job, self._world, self.trial)

    def run(self, job: Job) -> Result:
        """The curves of a job that may be the answer. Green's functions of an earlier launch are not judged."""
        if not (result := self._charge(job)):
            result = replace(self._whole_run(job), propagators=None, green=None, budget=None)
            self.finished.append(result)
        return result

    def _whole_run(self, job: Job) -> Result:
        """The same with its propagators. It continues the file's run if it has only more runs or a later t_max."""
        old, new, setting = self.latest.job.solver, job.solver, self.setting
        if self.latest.complete and old == new:
            return self.latest
        self._share_places()
        is_same = old.model_copy(update={"t_max": new.t_max, "runs": new.runs}) == new
        continues = bool(self.stored) and is_same and old.t_max <= new.t_max and old.runs <= new.runs
        require_room(job, self._world, setting.groups)
        warm = setting.warm if setting.warm and setting.warm.job.solver.dt == new.dt else None
        start = first_result(job, self.latest if continues else None, self._world, setting.stopper, warm)
        setting.stopper.interruptibly(bool, self._world)  # a stop may have cut its warnings short
        return self.solve_run(replace(start, budget=self.pending), is_stored=continues)

    def conclude(self, job: Job, budget: ErrorBudget) -> Result:
        """The run of this job with its verdict. The file then drops the trials."""
        result, self.finished = self.with_timings(replace(self._whole_run(job), budget=budget)), []
        self._world.on_root(
            lambda: self._write(replace(self.stored.checkpoint(), result=result, trial=None)) if self.stored else None
        )
        return result

    def unfinished(self) -> Result:
        """Save the trials after a stop, and give its result. A run without a verdict must not pass for the answer."""
        timings = self.with_timings(self.latest).timings

        def write() -> None:
            if not self.stored or len(self.stored.trials()) < len(self.finished):
                self._write_beside_run(self.stored_trial.checkpoint() if self.stored_trial else None, timings)

        self._world.on_root(write)
        return self._unstarted if self.latest.complete else self.latest
