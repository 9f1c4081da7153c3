"""Taking a result to its end: from its checkpoint into a wavefront, and from there back into results and files."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.contour.store import State
from inchworm_hpc.errors import Abandoned, InchwormError
from inchworm_hpc.io.results.resultfile import Checkpoint, Stored
from inchworm_hpc.io.results.shelf import Shelf
from inchworm_hpc.job.job import Job, follows_steady_state, initial_steady_job
from inchworm_hpc.job.solver import distinct_runs
from inchworm_hpc.methods.tilted.steady import TiltedSteady
from inchworm_hpc.methods.wavefront import Progress, Snapshot, Wavefront
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Clock, Team
from inchworm_hpc.results.result import Result
from inchworm_hpc.results.statistics import stack_records
from inchworm_hpc.results.steady import has_tilted_gaps, steady_warnings
from inchworm_hpc.runner.problem import method_of, problem_after, problem_of, structure_of, takes_tilted_gaps
from inchworm_hpc.runner.tapes import self_energy_tapes, steady_tapes

Writer = Callable[[Checkpoint], None]


class RanAway(InchwormError):
    """The propagators have grown beyond all bounds."""


@dataclasses.dataclass(frozen=True)
class Launch:
    """Where and how a job is solved. Only `warm` can change the bits of its result."""

    world: Team
    stopper: Stopper = dataclasses.field(default_factory=Stopper)
    path: Path | None = None
    groups: int | None = None
    progress: Progress | None = None
    warm: Result | None = None  #: the steady state of a similar job, from which the run starts
    keep: bool = True  #: whether a result without a file holds on to its propagators


def _records_of(result: Result) -> list[State]:
    """The records of each distinct run, up to the time that it has reached."""
    joined = {"curves": result.curves, **result.diagnostics}
    return [
        {name: values[run, : result.steps_done[run] + 1] for name, values in joined.items()}
        for run in range(distinct_runs(result.job.solver))
    ]


def _result_of(job: Job, records: Sequence[State], timings: dict[str, float]) -> Result:
    solver = job.solver
    records = list(records) * (solver.runs // len(records))
    joined = stack_records(records)
    return Result(
        job=job,
        curves=joined.pop("curves"),
        steps_done=np.array([len(record["curves"]) - 1 for record in records]),
        streams=np.array([(solver.seed, run) for run in range(solver.runs)]),
        diagnostics=joined,
        timings=timings,
    )


def starting_point(job: Job, cautions: tuple[Caution, ...] = (), earlier: Result | None = None) -> Result:
    """The job's result before this launch adds to it: the earlier runs, and the others at t = 0."""
    records = _records_of(earlier) if earlier else []
    if missing := distinct_runs(job.solver) - len(records):
        first = method_of(job).first_records(structure_of(job))
        records += [{name: values[None] for name, values in first.items()}] * missing
    timings = earlier.timings if earlier else dict.fromkeys([*Clock().totals(), "samples", "ranks"], 0.0)
    result = _result_of(job, records, timings)
    return dataclasses.replace(result, cautions=cautions, green=earlier.green if earlier else None)


def unstarted(result: Result) -> Checkpoint:
    """The checkpoint of a result that needs no propagators: one at t = 0, or a finished steady state."""
    return Checkpoint(result, [{}] * distinct_runs(result.job.solver), result.preparation)


def timings_with_launch(earlier: dict[str, float], world: Team, samples: int = 0) -> dict[str, float]:
    """Collective. Seconds summed over ranks, and over the launches that made the result."""
    ranks = world.gather(world.clock.totals())
    totals = {name: float(sum(rank[name] for rank in ranks)) for name in ranks[0]}
    totals |= {"wall": ranks[0]["wall"], "samples": float(samples)}
    return {name: value + earlier.get(name, 0) for name, value in totals.items()} | {"ranks": world.size}


def _reach_initial_steady(start: Result, launch: Launch, stored: Stored | None, write: Writer) -> tuple[Result, int]:
    """Collective. The steady state that a job starts from, which is saved within the job's own checkpoint."""
    job, world = initial_steady_job(start.job), launch.world
    stored_steady = world.on_root(stored.initial_steady) if stored else None
    earlier = world.on_root(stored_steady.result) if stored_steady else None
    if earlier and earlier.complete and earlier.job.solver.runs == job.solver.runs:
        return earlier, 0

    def write_within(steady: Checkpoint) -> None:
        kept, missing = stored.checkpoint() if stored else unstarted(start), itertools.repeat(State())
        states = itertools.islice(itertools.chain(kept.states, missing), distinct_runs(job.solver))
        write(Checkpoint(start, states, kept.preparation, initial_steady=steady))

    first = world.on_root(lambda: starting_point(job, earlier=earlier))
    return carry_on(first, dataclasses.replace(launch, progress=None, keep=False), stored_steady, write_within)


def _goes_on_tilted(start: Result) -> bool:
    """A steady state that has begun goes on as it began."""
    return has_tilted_gaps(start) if start.diagnostics["progress"].any() else takes_tilted_gaps(start.job)


def _wavefront_at(start: Result, steady: Result | None, stored: Stored | None, team: Team, launch: Launch) -> Wavefront:
    """Collective. Set up the job's method, and put its runs where `start` has left them."""
    job, method, stopper = start.job, method_of(start.job), launch.stopper
    problem = stopper.interruptibly(
        lambda: problem_after(job, {"curves": steady.curves, **steady.diagnostics}) if steady else problem_of(job), team
    )
    if start.is_steady:
        prefers_tilt = team.on_root(lambda: _goes_on_tilted(start))
        tapes, tilted = steady_tapes(partial(self_energy_tapes, problem, team, stopper), prefers_tilt)
        method = TiltedSteady if tilted else method
    else:
        tapes = self_energy_tapes(problem, team, stopper) if method.has_walkers else {}
    wavefront = Wavefront(method, problem, tapes, team, launch.groups)
    if start.preparation:
        wavefront.method.unpack_preparation(start.preparation)
    if stored:

        def state_of(run: int) -> State:
            stopper.check()
            return stored.state(run)

        wavefront.restore(_records_of(start), state_of, lambda: stored.preparation() or start.preparation)
    return wavefront


def _result_so_far(
    start: Result, steady: Result | None, timings: dict[str, float], use: Writer | None, snapshot: Snapshot
) -> Result:
    """On rank 0, make the result of a snapshot, and `use` its checkpoint."""
    result = dataclasses.replace(
        _result_of(start.job, snapshot.records, timings),
        cautions=tuple(dict.fromkeys([*start.cautions, *(steady_warnings(steady) if steady else ())])),
        green=start.green,
        budget=start.budget,
        preparation=snapshot.preparation() if start.is_steady else {},
    )
    if use:
        finished = unstarted(steady) if steady else None
        use(Checkpoint(result, snapshot.states, snapshot.preparation(), initial_steady=finished))
    return result


def carry_on(start: Result, launch: Launch, stored: Stored | None, write: Writer) -> tuple[Result, int]:
    """Collective. Go on from `start`, whose propagators are in `stored`. Returns the result, and why it stopped.

    If the launch has a file, rank 0 calls `write` on the way and at the end. A stop before there is anything new to
    save raises Abandoned.
    """
    steady = None
    if follows_steady_state(start.job):
        steady, reason = _reach_initial_steady(start, launch, stored, write)
        if not steady.complete:
            return start, reason
    team = launch.world.split(0)  # closing it frees the shared arrays
    try:
        wavefront = _wavefront_at(start, steady, stored, team, launch)
    except Abandoned as stop:
        if not steady:
            raise
        return start, stop.reason  # the steady state is saved, and has to stay
    shelves: list[Shelf] = []  # filled on rank 0, and not sent to the others

    def save(use: Writer | None) -> Result:
        timings = timings_with_launch(start.timings, team, wavefront.samples_drawn())
        return wavefront.with_snapshot(partial(_result_so_far, start, steady, timings, use))

    on_the_way = partial(save, write) if launch.path else None
    wavefront.run(launch.stopper, on_the_way, start.job.checkpoint.every_seconds, launch.progress)
    shelve = (lambda kept: shelves.append(Shelf(kept))) if launch.keep and not wavefront.runaway_step else None
    result = save(write if launch.path else shelve)
    team.close()
    if wavefront.runaway_step:
        raise RanAway(wavefront.method.runaway_message(wavefront.runaway_step, is_saved=bool(launch.path)))
    return dataclasses.replace(result, propagators=shelves[0]) if shelves else result, wavefront.stopped_by
