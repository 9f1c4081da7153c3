"""Trials: the solves before a job's own run, which choose its samples for a target error or its keys for a tolerance.

They are saved in the job's file, beside its run. A search is a function of its job and of the results of its trials.
So it resumes by starting again, and is given those results from the file until it comes to the one that was stopped.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from inchworm_hpc.accuracy.demands import Demand, demands_on
from inchworm_hpc.accuracy.plan import Costs
from inchworm_hpc.errors import InputError, log
from inchworm_hpc.io.results.resultfile import Checkpoint, Stored, write_checkpoint
from inchworm_hpc.job.job import Job, with_solver
from inchworm_hpc.job.solver import MAX_SAMPLES, Solver, capabilities_of, distinct_runs
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.stopping import abandoned
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.results.budget import ErrorBudget
from inchworm_hpc.results.result import Result, largest_error, reached
from inchworm_hpc.results.steady import LINEAR_SCATTER, scatter_of
from inchworm_hpc.runner.checkpoints import Launch, RanAway, carry_on, starting_point, timings_with_launch, unstarted
from inchworm_hpc.runner.problem import pairs_of, require_room, structure_of
from inchworm_hpc.runner.start import first_result
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.wording import duration

Value = TypeVar("Value")

#: A trial is announced, and shows its progress, from this many seconds of the cost model.
_WORTH_A_WORD = 1.5
#: A search takes a change less this many standard errors as its likely size.
_LIKELY_ERRORS = 2
#: A finished trial is saved at once if nothing has been for this long.
_UNSAVED_SECONDS = 10.0
#: The runs of the trial for a target error. Their error bars scatter too, so the samples aim below it by a margin.
_TARGET_RUNS, _TARGET_MARGIN = 16, 1.4
#: From this order on, the trial of a steady state has only so many samples and runs. It would else be the dearer part.
_DEAR_ORDER, _DEAR_SAMPLES, _DEAR_RUNS = 6, 24, 8
#: A steady state may take as few samples as this, if its propagators then scatter by at most the second figure.
_LEAST_STEADY_SAMPLES, _SAFE_SCATTER = 16, LINEAR_SCATTER / 3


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
    if job.solver.is_steady and (job.solver.max_order or 1) >= _DEAR_ORDER:
        return _with_own_seed(with_solver(job, samples=_DEAR_SAMPLES, runs=_DEAR_RUNS))
    return _with_own_seed(with_solver(job, samples=capabilities_of(job.solver).trial_samples, runs=_TARGET_RUNS))


def samples_for_target(job: Job, trial: Result) -> int:
    """The samples that bring the noise, which falls as 1/√samples, from that of the trial to the job's target."""
    solver, least = job.solver, trial.job.solver.samples
    assert solver.target_error is not None
    drawn, error = trial.timings["samples"] / pairs_of(job), largest_error(trial)
    needed = drawn / solver.runs * (_TARGET_MARGIN * error / solver.target_error) ** 2
    if not needed <= MAX_SAMPLES:
        raise InputError(f"solver.target_error: needs about {needed:.1e} samples, and the limit is {MAX_SAMPLES:.0e}")
    if trial.is_steady:  # each of its samples is many configurations, so a quiet one may need fewer
        for_scatter = math.ceil(least * (scatter_of(trial) / _SAFE_SCATTER) ** 2)
        least = min(capabilities_of(solver).trial_samples, max(for_scatter, _LEAST_STEADY_SAMPLES))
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
    """The checkpoint of a job for which nothing has been computed, not even the trial for any target error."""
    trial = target_trial(start.job)
    return replace(unstarted(start), trial=unstarted(starting_point(trial)) if trial else None)


def _with_seconds(result: Result, timings: dict[str, float]) -> Result:
    """A run's timings count the seconds of its trials, but only its own samples."""
    return replace(result, timings=timings | {"samples": result.timings["samples"]})


class JobFile:
    """Solves a job's run and its trials, and saves them in its file, if it has one. Public methods are collective."""

    def __init__(self, run: Result, is_resumed: bool, launch: Launch) -> None:
        self.launch, self._world = launch, launch.world
        #: The latest run, which is the file's own result, and the finished trials that the file has to keep.
        self.latest, self._finished = run, list[Result]()
        #: The file, once it holds this job. Only rank 0 knows what it has written.
        self._stored = Stored(launch.path) if launch.path and is_resumed else None
        self._earlier_timings, self._saved = run.timings | {"samples": 0.0}, time.monotonic()

    def _write(self, checkpoint: Checkpoint) -> None:
        """On rank 0, replace the file."""
        if path := self.launch.path:
            write_checkpoint(path, replace(checkpoint, trials=tuple(self._finished)))
            self._stored, self._saved = Stored(path), time.monotonic()

    def _write_beside_run(self, timings: dict[str, float], trial: Checkpoint | None = None) -> None:
        """On rank 0, keep the file's run, and give it these seconds and any newer trial."""
        kept = self._stored.checkpoint() if self._stored else first_checkpoint(self.latest)
        self._write(replace(kept, result=_with_seconds(kept.result, timings), trial=trial or kept.trial))

    def stored_trial(self) -> Stored | None:
        return self._world.on_root(lambda: self._stored.trial() if self._stored else None)

    def save(self) -> None:
        """After a stop, write what the file lacks: the job itself, or trials that were finished since."""
        timings = timings_with_launch(self._earlier_timings, self._world)

        def write() -> None:
            if not self._stored or len(self._stored.trials()) < len(self._finished):
                self._write_beside_run(timings)

        self._world.on_root(write)

    def begin_with(self, run: Result) -> None:
        """Put this run, which is at t = 0, in the place of the file's run and its trial."""
        self.latest, timings = run, timings_with_launch(self._earlier_timings, self._world)
        self._world.on_root(lambda: self._write(unstarted(_with_seconds(run, timings))))

    def solve_trial(self, job: Job, progress: Progress | None = None) -> Result:
        """Solve a trial, or the rest of it if the file has it. A stop raises Abandoned."""
        world, launch, stored = self._world, self.launch, self.stored_trial()
        earlier = world.on_root(stored.result) if stored else None
        if earlier and earlier.job.solver != job.solver:
            earlier = stored = None
        start = world.on_root(lambda: starting_point(job, earlier=earlier))
        start = start if earlier else replace(start, timings=self._earlier_timings)

        def write(trial: Checkpoint) -> None:
            is_due = time.monotonic() - self._saved >= min(job.checkpoint.every_seconds, _UNSAVED_SECONDS)
            if is_due or not trial.result.complete:
                self._write_beside_run(trial.result.timings, trial)

        trial, reason = carry_on(start, replace(launch, progress=progress, keep=False), stored, write)
        if not trial.complete:
            launch.world.say(f"the trial with {settings_in_words(job.solver)} has reached {reached(trial)}")
            raise abandoned(reason)
        return trial

    def solve_run(self, start: Result, continues: bool = True) -> Result:
        """Go on from `start`, and from any stored propagators. A stop raises Abandoned, and leaves `latest`."""
        stored = self._world.on_root(lambda: self._stored) if continues else None
        start = _with_seconds(start, self._earlier_timings)
        run, reason = carry_on(start, self.launch, stored, self._write)
        self.latest = run
        if not run.complete:
            raise abandoned(reason)
        return run


class Trials(JobFile):
    """The solves of a search for a tolerance. Each is made once, and charged its seconds of the cost model."""

    #: It is replaced as soon as the first tapes are there.
    costs = Costs(terms=0.0, growth=1.0)

    def __init__(self, first: Job, pending: ErrorBudget, earlier: Result | None, launch: Launch) -> None:
        """Until a run has begun, the file holds `first` at t = 0. A run carries `pending` until its verdict."""
        self.unstarted = replace(launch.world.on_root(lambda: starting_point(first)), budget=pending)
        super().__init__(earlier or self.unstarted, earlier is not None, launch)
        self._finished = list(self._world.on_root(self._stored.trials)) if self._stored else []
        self.pending, self.limit = pending, pending.cpu_limit
        self._charged: list[Solver] = []
        #: The seconds for all that has been asked for, also in earlier launches.
        self.spent = 0.0

    def on_root(self, action: Callable[[], Value]) -> Value:
        """The value of a slow action of rank 0, which a stop cuts short."""
        found = self.launch.stopper.interruptibly(lambda: [action()] if self._world.rank == 0 else [], self._world)
        return self._world.on_root(lambda: found[0])

    def noise_of(self, result: Result) -> float:
        return self.on_root(lambda: largest_error(result))

    def demands(self, results: dict[str, Result], tolerance: float) -> list[Demand]:
        return self.on_root(lambda: demands_on(results, tolerance, self.pending.relative_tolerance, _LIKELY_ERRORS))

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
        return next((result for result in self._finished if result.job.solver == job.solver), None)

    def trial(self, job: Job) -> Result:
        """The curves of a variant. Raises RanAway, or an InputError if it does not fit in RAM."""
        job = self._seeded(job)
        if not (result := self._charge(job)):
            require_room(job, self._world, self.launch.groups)
            if is_long := (seconds := self.costs.seconds(job)) >= _WORTH_A_WORD:
                self.launch.world.say(f"trying {settings_in_words(job.solver)}: about {duration(seconds)} of CPU time")
            try:
                result = self.solve_trial(job, self.launch.progress if is_long else None)
            except RanAway:  # it is kept at t = 0, so that it is not made again
                result = self._world.on_root(lambda: starting_point(job))
            self._finished.append(result)
        if not result.complete:
            raise RanAway(f"a trial with {settings_in_words(job.solver)} ran away")
        return result

    def with_target_samples(self, job: Job) -> Job:
        """The job with the samples for any target error. A run that is being extended keeps those that it has."""
        return job if self.pending.chosen else with_target_samples(job, self._world, self.trial)

    def run(self, job: Job) -> Result:
        """The curves of a job that may be the answer. Green's functions of an earlier launch are not judged."""
        if not (result := self._charge(job)):
            result = replace(self._whole_run(job), propagators=None, green=None, budget=None)
            self._finished.append(result)
        return result

    def _whole_run(self, job: Job) -> Result:
        """The run with its propagators. It continues the file's run if it has only more runs or a later t_max."""
        old, new, launch = self.latest.job.solver, job.solver, self.launch
        if self.latest.complete and old == new:
            return self.latest
        is_same = old.model_copy(update={"t_max": new.t_max, "runs": new.runs}) == new
        is_stored = self._world.on_root(lambda: self._stored is not None)
        continues = is_stored and is_same and old.t_max <= new.t_max and old.runs <= new.runs
        require_room(job, self._world, launch.groups)
        warm = launch.warm if launch.warm and launch.warm.job.solver.dt == new.dt else None
        start = first_result(job, self.latest if continues else None, replace(launch, warm=warm))
        launch.stopper.interruptibly(bool, self._world)  # a stop may have cut its warnings short
        return self.solve_run(replace(start, budget=self.pending), continues)

    def conclude(self, job: Job, budget: ErrorBudget) -> Result:
        """The run of this job with its verdict. The file then drops the trials."""
        result = replace(self._whole_run(job), budget=budget)
        result, self._finished = _with_seconds(result, timings_with_launch(self._earlier_timings, self._world)), []

        def write() -> None:
            if self._stored:
                self._write(replace(self._stored.checkpoint(), result=result, trial=None))

        self._world.on_root(write)
        return result
