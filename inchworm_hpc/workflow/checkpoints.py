"""Between a wavefront and its file: restoring the one, making its Result, and saving it on the way."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from inchworm_hpc.analysis.result import Result
from inchworm_hpc.analysis.statistics import stack_runs
from inchworm_hpc.analysis.steady import steady_warnings
from inchworm_hpc.contour.store import State
from inchworm_hpc.contour.structure import structure_of
from inchworm_hpc.errors import Abandoned, InchwormError
from inchworm_hpc.io.resultfile import Checkpoint, Stored
from inchworm_hpc.io.shelf import Shelf
from inchworm_hpc.methods.method import distinct_runs
from inchworm_hpc.methods.wavefront import Progress, Snapshot, Wavefront, first_records
from inchworm_hpc.model.job import Job
from inchworm_hpc.model.origin import origin_job
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Clock, Team
from inchworm_hpc.workflow.jump import discretise_with_jump
from inchworm_hpc.workflow.tapes import self_energy_tapes


class RanAway(InchwormError):
    """The propagators have grown beyond all bounds."""


def _records_of(result: Result) -> list[State]:
    """Those of each distinct run, up to the row that it has reached."""
    joined = {"curves": result.curves, **result.diagnostics}
    return [
        {name: values[run, : result.steps_done[run] + 1] for name, values in joined.items()}
        for run in range(distinct_runs(result.job.solver))
    ]


def _result_of(job: Job, records: Sequence[State], timings: dict[str, float]) -> Result:
    solver = job.solver
    records = list(records) * (solver.runs // len(records))
    joined = {name: stack_runs([record[name] for record in records]) for name in records[0]}
    return Result(
        job=job,
        curves=joined.pop("curves"),
        steps_done=np.array([len(record["curves"]) - 1 for record in records]),
        streams=np.array([(solver.seed, run) for run in range(solver.runs)]),
        diagnostics=joined,
        timings=timings,
    )


def starting_point(job: Job, cautions: tuple[str, ...] = (), earlier: Result | None = None) -> Result:
    """The job's result before this launch adds to it: the earlier runs, and the others at t = 0."""
    records = _records_of(earlier) if earlier else []
    if missing := distinct_runs(job.solver) - len(records):
        records += [first_records(structure_of(job))] * missing
    timings = earlier.timings if earlier else dict.fromkeys([*Clock().totals(), "samples", "ranks"], 0.0)
    result = _result_of(job, records, timings)
    return dataclasses.replace(result, cautions=cautions, green=earlier.green if earlier else None)


def unstarted(result: Result) -> Checkpoint:
    """The checkpoint of a result whose runs are all at t = 0."""
    return Checkpoint(result, [{}] * distinct_runs(result.job.solver), result.preparation)


def timings_with_launch(earlier: dict[str, float], world: Team, samples: int = 0) -> dict[str, float]:
    """Collective. Seconds summed over ranks, and over the launches that made the result."""
    ranks = world.gather(world.clock.totals())
    totals = {name: float(sum(rank[name] for rank in ranks)) for name in ranks[0]}
    totals |= {"wall": ranks[0]["wall"], "samples": float(samples)}
    return {name: value + earlier.get(name, 0) for name, value in totals.items()} | {"ranks": world.size}


def _reach_origin(
    start: Result,
    world: Team,
    stopper: Stopper,
    stored: Stored | None,
    write: Callable[[Checkpoint], None] | None,
    groups: int | None,
) -> tuple[Result, int]:
    """Collective. The steady state that a job starts from, which is saved within the job's own checkpoint."""
    job, stored_origin = origin_job(start.job), world.on_root(stored.origin) if stored else None
    earlier = world.on_root(stored_origin.result) if stored_origin else None
    if earlier and earlier.complete and earlier.job.solver.runs == job.solver.runs:
        return earlier, 0

    def write_within(origin: Checkpoint) -> None:
        assert write
        kept, missing = stored.checkpoint() if stored else unstarted(start), itertools.repeat(State())
        states = itertools.islice(itertools.chain(kept.states, missing), distinct_runs(job.solver))
        write(Checkpoint(start, states, kept.preparation, origin=origin))

    first = world.on_root(lambda: starting_point(job, earlier=earlier))
    return carry_on(first, world, stopper, stored=stored_origin, write=write_within if write else None, groups=groups)


def carry_on(
    start: Result,
    world: Team,
    stopper: Stopper,
    *,
    stored: Stored | None = None,
    write: Callable[[Checkpoint], None] | None = None,
    groups: int | None = None,
    progress: Progress | None = None,
    keep: bool = False,
) -> tuple[Result, int]:
    """Collective. Sweep from `start`, whose propagators are in `stored`. Returns the result, and why it stopped.

    Rank 0 calls `write` on the way and at the end. A stop before there is anything new to save raises Abandoned.
    With `keep` and no `write`, rank 0's result holds its propagators.
    """
    if not structure_of(start.job).origin:
        return _sweep_from(start, None, world, stopper, stored, write, groups, progress, keep)
    origin, reason = _reach_origin(start, world, stopper, stored, write, groups)
    if not origin.complete:
        return start, reason
    try:
        return _sweep_from(start, origin, world, stopper, stored, write, groups, progress, keep)
    except Abandoned as stop:  # the steady state is saved, and has to stay
        return start, stop.reason


def _sweep_from(
    start: Result,
    origin: Result | None,
    world: Team,
    stopper: Stopper,
    stored: Stored | None,
    write: Callable[[Checkpoint], None] | None,
    groups: int | None,
    progress: Progress | None,
    keep: bool,
) -> tuple[Result, int]:
    """As `carry_on`, once any steady state to start from is finished."""
    job = start.job
    team = world.split(0)
    problem = stopper.interruptibly(lambda: discretise_with_jump(job), team)
    steady = {"curves": origin.curves, **origin.diagnostics} if origin else None
    wavefront = Wavefront(problem, self_energy_tapes(problem, team, stopper), team, groups, steady)
    if start.preparation:
        wavefront.method.unpack_preparation(start.preparation)
    if stored:

        def state_of(run: int) -> State:
            stopper.check()
            return stored.state(run)

        wavefront.restore(_records_of(start), state_of, lambda: stored.preparation() or start.preparation)

    cautions = tuple(dict.fromkeys([*start.cautions, *(steady_warnings(origin) if origin else ())]))

    shelves: list[Shelf] = []  # filled on rank 0, and not sent to the others

    def save(shelve: bool = False) -> Result:
        timings = timings_with_launch(start.timings, team, wavefront.samples_drawn())

        def finish(snapshot: Snapshot) -> Result:
            result = _result_of(job, snapshot.records, timings)
            result = dataclasses.replace(result, cautions=cautions, green=start.green, budget=start.budget)
            if job.solver.is_steady:
                result = dataclasses.replace(result, preparation=snapshot.preparation())
            if write or shelve:
                finished = Checkpoint(origin, [{}] * distinct_runs(job.solver), origin.preparation) if origin else None
                checkpoint = Checkpoint(result, snapshot.states, snapshot.preparation(), origin=finished)
                if write:
                    write(checkpoint)
                else:
                    shelves.append(Shelf(checkpoint))
            return result

        return wavefront.with_snapshot(finish)

    wavefront.sweep(stopper, save if write else None, job.checkpoint.every_seconds, progress)
    result = save(shelve=keep and not wavefront.runaway_row)
    result = dataclasses.replace(result, propagators=shelves[0]) if shelves else result
    team.close()
    if wavefront.runaway_row:
        if job.solver.is_steady:
            raise RanAway(
                "the steady state ran away: lower solver.dt, or raise solver.samples. The memory may also be too "
                "short, or a level may hardly relax, as in a band with a gap or a sharp edge"
            )
        raise RanAway(
            f"the populations ran away at t = {wavefront.runaway_row * job.solver.dt:g}: lower solver.dt, or raise "
            "solver.samples" + (". The earlier times are saved" if write else "")
        )
    return result, wavefront.stopped_by
