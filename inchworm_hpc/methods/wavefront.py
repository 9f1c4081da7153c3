"""The wavefront: all runs inch along the contour together, one step of their method at a time.

In a transient, a step is the row of all (t_f, t_i) pairs with the next t_f. The ranks are split into groups. Each has
a master and a share of the runs, and the groups meet only between steps, to agree whether to save or stop.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from inchworm_hpc.contour.problem import Problem, Structure
from inchworm_hpc.contour.store import State
from inchworm_hpc.methods.method import Method, Stage
from inchworm_hpc.parallel.ram import require_ram
from inchworm_hpc.parallel.scheduler import group_count
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import Tapes

#: Takes the fraction of the work that is done, and the time that is reached.
Progress = Callable[[float, float], None]
Value = TypeVar("Value")


class Snapshot(NamedTuple):
    """All that has been computed, as rank 0 sees it."""

    records: list[State]  #: of each distinct run, up to the step that it has reached
    states: Iterator[State]  #: of each distinct run, fetched one at a time
    preparation: Callable[[], State]


def tape_bytes(tapes: Tapes) -> int:
    """A rank holds each tape twice: by itself, and joined with the others for the walkers."""
    return 2 * sum(
        part.nbytes for tape in tapes.values() for part in (tape.leaves, tape.steps, tape.terms, tape.outputs)
    )


def form_groups(
    method: type[Method], structure: Structure, world: Team, groups: int | None = None, tapes: Tapes | None = None
) -> tuple[Team, range, list[int]]:
    """This rank's group, its runs, and the group of every rank. Refuses a job that cannot fit in RAM."""
    runs = structure.distinct_runs
    count = min(groups or group_count(world.size, runs), world.size, runs)
    colours = [rank * count // world.size for rank in range(world.size)]
    team, own = world.split(colours[world.rank]), range(colours[world.rank], runs, count)
    need = method.ram_need(structure, len(own))._replace(tapes=tape_bytes(tapes or {}))
    team.choose_node(need.shared * min(count, 4))  # a few groups may meet on one node
    require_ram(world, need, team.node)
    return team, own, colours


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
        self, method: type[Method], problem: Problem, tapes: Tapes, world: Team, groups: int | None = None
    ) -> None:
        self._world = world
        self._team, self._runs, self._colours = form_groups(method, problem, world, groups, tapes)
        self.method = method(problem, self._team, self._runs, tapes)
        #: The steps that each of this group's runs has done, counted through all stages.
        self._done = np.zeros(len(self._runs), np.int64)
        #: Why `run` ended early: see Stopper.reason.
        self.stopped_by = 0
        #: The step in which a run ran away, or 0.
        self.runaway_step = 0

    def restore(
        self, records: Sequence[State], state_of: Callable[[int], State], preparation: Callable[[], State]
    ) -> None:
        """Take up earlier work, which may have had fewer runs or an earlier t_max.

        Rank 0 alone calls the two functions. It sends each state only to the ranks that write that run's arrays.
        """
        node = self._team.node
        for n, run in enumerate(self._runs):
            self._done[n] = self.method.steps_done(records[run]) if run < len(records) else 0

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

    def run(
        self,
        stopper: Stopper,
        save: Callable[[], object] | None = None,
        save_seconds: float = np.inf,
        progress: Progress | None = None,
    ) -> None:
        """Take the steps that are left, until a stop or a runaway. The collective `save` is called on the way."""
        world, method, saver = self._world, self.method, _Saver(save, save_seconds, stopper)
        done_by_run = np.concatenate(world.gather(self._done if self._team.rank == 0 else self._done[:0]))
        if not self._prepare(stopper, saver):
            return
        steps = [(stage, step) for stage in method.stages() for step in range(1, stage.steps + 1)]
        first = int(done_by_run.min())
        left = list(enumerate(steps[first:], first + 1))
        efforts = np.cumsum(
            [stage.effort(step) * np.count_nonzero(done_by_run < number) for number, (stage, step) in left]
        )
        report = progress if progress and world.rank == 0 else lambda _fraction, _time: None
        report(0.0, method.time_after(first))
        for (number, (stage, step)), effort in zip(left, efforts, strict=True):
            runaway_step = self._advance(stage, step, number, stopper)
            self.stopped_by, is_due, self.runaway_step = world.largest(stopper.reason(), saver.due(), runaway_step)
            if self.stopped_by or self.runaway_step:
                return
            report(float(effort / efforts[-1]), method.time_after(number))
            if is_due and number < len(steps):
                saver.save()

    def _prepare(self, stopper: Stopper, saver: _Saver) -> bool:
        """Let the method prepare, with a pause for each save. Returns False if stopped."""
        while True:
            ready = self.method.prepare(lambda: stopper() or saver.due())
            self.stopped_by, unready = self._world.largest(stopper.reason(), not ready)
            if self.stopped_by or not unready:
                return not self.stopped_by
            saver.save()

    def _advance(self, stage: Stage, step: int, number: int, stopper: Stopper) -> int:
        """Take a step in the runs that lack it. Returns its `number` among all steps if they ran away, else 0."""
        active, drawn = np.flatnonzero(self._done < number).tolist(), self.method.samples_drawn
        if active and not stage.advance(step, active, stopper):
            self.method.samples_drawn = drawn  # they will be drawn again, and a target error depends on the count
            return 0
        if stage.ran_away(step, active):
            return number
        self._done[active] = number
        return 0

    def samples_drawn(self) -> int:
        """The samples that all groups have drawn in this launch."""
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
            return self.method.records_after(n, done)

        def collect(ask: Callable[[int, tuple[int, str]], State]) -> Value:
            def from_masters(part: str) -> Iterator[State]:
                for run in range(self.method.problem.distinct_runs):
                    yield ask(self._colours.index(run % groups), (run, part))

            return use(Snapshot(list(from_masters("records")), from_masters("state"), self.method.pack_preparation))

        with self._world.clock("saving"):
            return self._world.serve_root(answer, collect)
