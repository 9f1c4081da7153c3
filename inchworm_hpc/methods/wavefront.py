"""The wavefront: all runs inch along the contour together, one row of (t_f, t_i) pairs at a time.

The ranks are split into groups. Each has a master and a share of the runs, and the groups meet only between
rows, to agree whether to save or stop.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.store import State, propagator_bytes
from inchworm_hpc.contour.structure import Structure
from inchworm_hpc.methods.bare import Bare
from inchworm_hpc.methods.differential import Differential, places_of_guide
from inchworm_hpc.methods.finite_step import FiniteStep
from inchworm_hpc.methods.method import Method, distinct_runs
from inchworm_hpc.methods.steady import Steady, steady_bytes
from inchworm_hpc.parallel.memory import Need, require_memory
from inchworm_hpc.parallel.scheduler import group_count
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.strata import Tapes
from inchworm_hpc.sampling.tables import FINE

_TRANSIENT: dict[str, type[Method]] = {"differential": Differential, "finite-step": FiniteStep, "bare": Bare}

Progress = Callable[[float, float], None]
Value = TypeVar("Value")


class Snapshot(NamedTuple):
    """All that has been computed, as rank 0 sees it."""

    records: list[State]  #: of each distinct run, up to the row that it has reached
    states: Iterator[State]  #: of each distinct run, fetched one at a time
    preparation: Callable[[], State]


def method_for(structure: Structure) -> type[Method]:
    return Steady if structure.solver.is_steady else _TRANSIENT[structure.solver.method]


def run_bytes(structure: Structure) -> int:
    return steady_bytes(structure) if structure.solver.is_steady else propagator_bytes(structure)


def curve_bytes(structure: Structure) -> int:
    """The records of all runs, which every rank gets."""
    one_row = sum(values.nbytes for values in first_records(structure).values())
    return structure.solver.runs * method_for(structure).recorded_rows(structure) * one_row


def row_bytes(structure: Structure, runs: int) -> float:
    """What each rank holds of the row in hand: its Σ as integers and as numbers, and the pilot's weights."""
    layout, lags = structure.layout, structure.memory + 1
    if structure.solver.method != "differential":
        return 0
    return ((64.0 * runs + 160) * len(structure.tips) + 640) * layout.size * lags


def grid_bytes(structure: Structure) -> float:
    """What each rank holds for every step: U, and the leads' drives on the fine grid, with room to compute them."""
    return structure.steps * (128.0 * structure.layout.g_size + 150 * FINE * len(structure.tips))


def tape_bytes(tapes: Tapes) -> int:
    """A rank holds each tape twice: by itself, and joined with the others for the walkers."""
    return 2 * sum(
        part.nbytes for tape in tapes.values() for part in (tape.leaves, tape.steps, tape.terms, tape.outputs)
    )


def memory_need(structure: Structure, runs: int) -> Need:
    """For a group with this many runs. The pilot takes one more, and one at a time is saved or restored."""
    one_run = guide = run_bytes(structure)
    if method_for(structure) is Differential:
        guide = propagator_bytes(structure, places_of_guide(structure)) if structure.solver.max_order != 1 else 0
    private = curve_bytes(structure) + row_bytes(structure, runs) + grid_bytes(structure)
    return Need(shared=runs * one_run + guide, private=private, transit=max(one_run, guide))


def form_groups(
    structure: Structure, world: Team, groups: int | None = None, tapes: Tapes | None = None
) -> tuple[Team, range, list[int]]:
    """This rank's group, its runs, and the group of every rank. Refuses a job that cannot fit in memory."""
    runs = distinct_runs(structure.solver)
    count = min(groups or group_count(world.size, runs), world.size, runs)
    colours = [rank * count // world.size for rank in range(world.size)]
    team, own = world.split(colours[world.rank]), range(colours[world.rank], runs, count)
    need = memory_need(structure, len(own))._replace(tapes=tape_bytes(tapes or {}))
    team.choose_node(need.shared * min(count, 4))  # a few groups may meet on one node
    require_memory(world, need, team.node)
    return team, own, colours


def first_records(structure: Structure) -> State:
    """A run's records, up to t = 0."""
    return {name: values[None] for name, values in method_for(structure).first_records(structure).items()}


def _method(problem: Problem, team: Team, runs: range, tapes: Tapes, origin: State | None) -> Method:
    kind = method_for(problem)
    if kind is Differential:
        return Differential(problem, team, runs, tapes, origin)
    return Steady(problem, team, runs, tapes) if kind is Steady else kind(problem, team, runs)


class _Saver:
    """Saves at the job's intervals, and keeps enough of the wall time back for the last save."""

    def __init__(self, save: Callable[[], object] | None, seconds: float, stopper: Stopper) -> None:
        self._save, self._seconds, self._stopper = save, seconds, stopper
        self._saved = time.monotonic()

    def due(self) -> bool:
        return self._save is not None and time.monotonic() - self._saved >= self._seconds

    def save(self) -> None:
        assert self._save is not None
        began = time.monotonic()
        self._save()
        self._saved = time.monotonic()
        self._stopper.margin = max(self._stopper.margin, 3 * (self._saved - began))


class Wavefront:
    """All methods are collective over `world`."""

    def __init__(
        self, problem: Problem, tapes: Tapes, world: Team, groups: int | None = None, origin: State | None = None
    ) -> None:
        """`origin` has the records of all runs of the steady state, for a job that starts from one."""
        self._solver, self._world = problem.solver, world
        self._team, self._runs, self._colours = form_groups(problem, world, groups, tapes)
        self.method = _method(problem, self._team, self._runs, tapes, origin)
        self._done = np.zeros(len(self._runs), np.int64)
        #: Why the sweep ended early: see Stopper.reason.
        self.stopped_by = 0
        #: The row in which the populations ran away, or 0.
        self.runaway_row = 0

    def restore(
        self, records: Sequence[State], state_of: Callable[[int], State], preparation: Callable[[], State]
    ) -> None:
        """Take up earlier work, which may have had fewer runs or an earlier t_max.

        Rank 0 alone calls the two functions. It sends each state only to the ranks that write that run's arrays.
        """
        node = self._team.node
        for n, run in enumerate(self._runs):
            self._done[n] = self.method.rows_done(self.method.problem, records[run]) if run < len(records) else 0

        def take_run(run: int, state: State) -> None:
            n = self._runs.index(run)
            self.method.unpack(n, int(self._done[n]), state)
            for name, values in records[run].items():
                self.method.records[name][n, : len(values)] = values

        begun = np.flatnonzero(self._done).tolist()
        self._world.deliver([self._runs[n] for n in node.owned(begun)], state_of, take_run)
        self._world.deliver(
            node.owned([0]), lambda _item: preparation(), lambda _item, state: self.method.unpack_preparation(state)
        )
        node.barrier()

    def sweep(
        self,
        stopper: Stopper,
        save: Callable[[], object] | None = None,
        save_seconds: float = np.inf,
        progress: Progress | None = None,
    ) -> None:
        """Go on to t_max, or until a stop or a runaway. `save` is collective, and is called on the way."""
        world, solver = self._world, self._solver
        starts = np.concatenate(world.gather(self._done if self._team.rank == 0 else self._done[:0]))
        rows = range(int(starts.min()) + 1, self.method.last_row(self.method.problem) + 1)
        saver = _Saver(save, save_seconds, stopper)
        if not self._prepare(stopper, saver):
            return
        efforts = np.cumsum([self.method.effort(row) * np.count_nonzero(starts < row) for row in rows])
        report = progress if progress and world.rank == 0 else lambda _fraction, _time: None
        report(0.0, solver.time_of(int(starts.min())))
        for row, effort in zip(rows, efforts, strict=True):
            runaway_row = self._advance(row, stopper)
            self.stopped_by, due, self.runaway_row = world.largest(stopper.reason(), saver.due(), runaway_row)
            if self.stopped_by or self.runaway_row:
                return
            report(float(effort / efforts[-1]), solver.time_of(row))
            if due and row < rows[-1]:
                saver.save()

    def _prepare(self, stopper: Stopper, saver: _Saver) -> bool:
        """Let the method prepare, with a pause for each save. Returns False if stopped."""
        while True:
            ready = self.method.prepare(lambda: stopper() or saver.due())
            self.stopped_by, unready = self._world.largest(stopper.reason(), not ready)
            if self.stopped_by or not unready:
                return not self.stopped_by
            saver.save()

    def _advance(self, row: int, stopper: Stopper) -> int:
        """Compute a row of the runs that lack it. Returns the row if they ran away, and otherwise 0."""
        method, active = self.method, np.flatnonzero(self._done < row).tolist()
        drawn = method.samples_drawn
        if active and not method.advance(row, active, stopper):
            method.samples_drawn = drawn  # the row will be drawn again, and a target error depends on the count
            return 0
        if method.ran_away(row, active):
            return row
        self._done[active] = row
        return 0

    def samples_drawn(self) -> int:
        """By all groups, in this launch."""
        return sum(self._world.gather(self.method.samples_drawn if self._team.rank == 0 else 0))

    def with_snapshot(self, use: Callable[[Snapshot], Value]) -> Value:
        """Let rank 0 use the work so far, which the groups' masters send it. All ranks get the value."""
        groups = self._colours[-1] + 1

        def answer(question: tuple[int, str]) -> State:
            run, part = question
            n = self._runs.index(run)
            done = int(self._done[n])
            if part == "state":
                return self.method.pack(n, done) if done else {}
            return {name: values[n, : done + 1] for name, values in self.method.records.items()}

        def collect(ask: Callable[[int, tuple[int, str]], State]) -> Value:
            def from_masters(part: str) -> Iterator[State]:
                for run in range(distinct_runs(self._solver)):
                    yield ask(self._colours.index(run % groups), (run, part))

            return use(Snapshot(list(from_masters("records")), from_masters("state"), self.method.pack_preparation))

        with self._world.clock("saving"):
            return self._world.serve_root(answer, collect)
