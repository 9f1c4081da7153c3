"""The wavefront: all runs inch along the contour together, one row of (t_f, t_i) pairs at a time.

The ranks are split into groups. Each has a master and a share of the runs, and the groups meet only between
rows, to learn from rank 0 whether to save or stop.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from inchworm_hpc.analysis.result import Result
from inchworm_hpc.analysis.statistics import stack_runs
from inchworm_hpc.contour.problem import discretise
from inchworm_hpc.contour.store import propagator_bytes
from inchworm_hpc.errors import InchwormError
from inchworm_hpc.io.resultfile import load_state, write_result
from inchworm_hpc.methods.bare import Bare
from inchworm_hpc.methods.differential import Differential
from inchworm_hpc.methods.finite_step import FiniteStep
from inchworm_hpc.methods.method import Method, State, distinct_runs
from inchworm_hpc.model.dot import STATES
from inchworm_hpc.model.job import Job
from inchworm_hpc.parallel.memory import require_memory
from inchworm_hpc.parallel.scheduler import group_count
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team

METHODS: dict[str, type[Method]] = {"differential": Differential, "finite-step": FiniteStep, "bare": Bare}
#: A population beyond this has run away, and the walkers' sums would soon overflow.
_RUNAWAY = 100.0

Progress = Callable[[float, float], None]


def form_groups(job: Job, world: Team, groups: int | None = None) -> tuple[Team, range, list[int]]:
    """This rank's group, its runs, and the group of every rank. Refuses a job that cannot fit in memory."""
    runs = distinct_runs(job)
    count = min(groups or group_count(world.size, runs), world.size, runs)
    colours = [rank * count // world.size for rank in range(world.size)]
    team, own = world.split(colours[world.rank]), range(colours[world.rank], runs, count)
    shared = (len(own) + 1) * propagator_bytes(job)  # the pilot takes one more
    team.choose_node(shared * min(count, 4))  # a few groups may meet on one node
    require_memory(world, shared if team.node.rank == 0 else 0)
    return team, own, colours


class Wavefront:
    """All methods are collective over `world`."""

    def __init__(self, job: Job, world: Team, groups: int | None = None, cautions: tuple[str, ...] = ()) -> None:
        self.job, self._world, self._cautions = job, world, cautions
        self._team, self._runs, self._colours = form_groups(job, world, groups)
        self._groups = self._colours[-1] + 1
        self.method = METHODS[job.solver.method](job, discretise(job), self._team, self._runs)
        self._done = np.zeros(len(self._runs), np.int64)
        self._earlier: Result | None = None
        #: Why the sweep ended early: see Stopper.reason.
        self.stopped_by = 0

    def restore(self, path: Path, earlier: Result) -> None:
        """Take up the runs of a checkpoint, which may have had fewer runs or an earlier t_max."""
        self._earlier = earlier
        for run in range(distinct_runs(earlier.job)):
            state = self._world.on_root(partial(load_state, path, run))
            if run in self._runs:
                n, done = self._runs.index(run), int(earlier.steps_done[run])
                self._done[n] = done
                if self._team.node.owned([n]):
                    self.method.unpack(n, done, state)
                    for name, values in {"curves": earlier.curves, **earlier.diagnostics}.items():
                        self.method.records[name][n, : done + 1] = values[run, : done + 1]
        self._team.node.barrier()

    def sweep(self, output: Path | None, stopper: Stopper, progress: Progress | None = None) -> Result:
        """Go on to t_max, or until the stopper says so, saving on the way and at the end."""
        world, method, steps = self._world, self.method, self.job.solver.steps
        starts = np.concatenate(world.gather(self._done if self._team.rank == 0 else self._done[:0]))
        ready = method.prepare(stopper)
        rows = range(int(starts.min()) + 1, steps + 1)
        efforts = np.cumsum([method.effort(row) * np.count_nonzero(starts < row) for row in rows])
        report = progress if progress and world.rank == 0 else lambda _fraction, _time: None
        report(0.0, int(starts.min()) * self.job.solver.dt)
        saved = time.monotonic()
        for row, effort in zip(rows, efforts, strict=True):
            active = np.flatnonzero(self._done < row).tolist()
            advanced = ready and (not active or method.advance(row, active, stopper))
            populations = method.curves[active, row, :, : len(STATES)]
            runaway = advanced and self.job.solver.method != "bare" and not np.all(np.abs(populations) < _RUNAWAY)
            if advanced and not runaway:
                self._done[active] = row
            due = world.rank == 0 and time.monotonic() - saved >= self.job.checkpoint.every_seconds
            reason, save, failed = world.largest(stopper.reason(), due, runaway)
            if failed:
                self.snapshot(output)
                raise InchwormError(
                    f"the populations ran away at t = {row * self.job.solver.dt:g}: lower solver.dt, or raise "
                    "solver.samples" + (f". The earlier times are in {output}" if output else "")
                )
            if reason:
                self.stopped_by = reason
                break
            report(float(effort / efforts[-1]), row * self.job.solver.dt)
            if save and output and row < steps:
                began = time.monotonic()
                self.snapshot(output)
                saved = time.monotonic()
                stopper.margin = max(stopper.margin, 3 * (saved - began))
        return self.snapshot(output)

    def _timings(self) -> dict[str, float]:
        """Seconds summed over ranks, and over the launches that made the result."""
        own = self._world.clock.totals() | {"samples": self.method.samples_drawn * (self._team.rank == 0)}
        ranks = self._world.gather(own)
        totals = {name: float(sum(rank[name] for rank in ranks)) for name in own} | {"wall": ranks[0]["wall"]}
        earlier = self._earlier.timings if self._earlier else {}
        return {name: value + earlier.get(name, 0) for name, value in totals.items()} | {"ranks": self._world.size}

    def snapshot(self, output: Path | None) -> Result:
        """The result so far, on every rank. Rank 0 also writes it, with the propagators, to `output`."""
        solver, runs, timings = self.job.solver, distinct_runs(self.job), self._timings()

        def answer(question: tuple[int, bool]) -> State:
            n = self._runs.index(question[0])
            done = int(self._done[n])
            if question[1]:
                return self.method.pack(n, done)
            return {name: values[n, : done + 1] for name, values in self.method.records.items()}

        def collect(ask: Callable[[int, Any], State]) -> Result:
            def from_masters(propagators: bool) -> Iterator[State]:
                return (ask(self._colours.index(run % self._groups), (run, propagators)) for run in range(runs))

            records = list(from_masters(False)) * (solver.runs // runs)
            joined = {name: stack_runs([record[name] for record in records]) for name in records[0]}
            result = Result(
                job=self.job,
                curves=joined.pop("curves"),
                steps_done=np.array([len(record["curves"]) - 1 for record in records]),
                streams=np.array([(solver.seed, run) for run in range(solver.runs)]),
                diagnostics=joined,
                timings=timings,
                green=self._earlier.green if self._earlier else None,
                cautions=self._cautions,
            )
            if output:
                write_result(output, result, from_masters(True))
            return result

        with self._world.clock("saving"):
            return self._world.serve_root(answer, collect)
