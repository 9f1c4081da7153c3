"""What the wavefront asks of a method."""

import abc
from collections.abc import Callable, Sequence

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.store import State
from inchworm_hpc.contour.structure import Structure
from inchworm_hpc.model.job import Solver
from inchworm_hpc.parallel.team import Team

#: An element of ρ beyond this has run away.
RUNAWAY = 100.0


class Method(abc.ABC):
    """Advances some of a job's runs, row by row, on one team. `n` is a position in `runs`."""

    def __init__(self, problem: Problem, team: Team, runs: Sequence[int]) -> None:
        self.problem, self.team, self.runs = problem, team, runs
        #: What is known at each time, as name → [n, row, ...]. These arrays are shared within the node.
        self.records: State = {}
        for name, first in self.first_records(problem).items():
            self.records[name] = team.node.zeros((len(runs), self.recorded_rows(problem), *first.shape), first.dtype)
            self.records[name][team.node.owned(range(len(runs))), 0] = first
        #: The time configurations that this team has evaluated.
        self.samples_drawn = 0

    @classmethod
    def last_row(cls, structure: Structure) -> int:
        return structure.steps

    @classmethod
    def recorded_rows(cls, structure: Structure) -> int:
        """The length of the records of a finished run."""
        return structure.steps + 1

    @classmethod
    def rows_done(cls, structure: Structure, records: State) -> int:
        """By the run that has these records."""
        return len(records["curves"]) - 1

    @classmethod
    def first_records(cls, structure: Structure) -> State:
        """A run's records at t = 0."""
        is_known = not (structure.origin or structure.solver.is_steady)
        return structure.readout.records(0, structure.start if is_known else structure.start * np.nan, None)

    def record(self, n: int, row: int, rho: np.ndarray, currents: np.ndarray | None = None) -> None:
        """Store what follows from rho[slot], and currents[flow, initial]."""
        for name, values in self.problem.readout.records(row, rho, currents).items():
            self.records[name][n, row] = values

    def prepare(self, stop: Callable[[], bool] = bool) -> bool:
        """Collective work before the first row. Returns False if stopped, and then a further call goes on.

        The wavefront also stops it to save, so each call has to keep some progress even if stop() is always true.
        """
        return True

    def pack_preparation(self) -> State:
        """What `prepare` has done so far. It is asked of the team's rank 0 alone."""
        return {}

    def unpack_preparation(self, state: State) -> None:  # noqa: B027
        """The reverse, before `prepare`, on the first rank of each node. What does not fit the job is ignored."""

    @abc.abstractmethod
    def advance(self, row: int, active: Sequence[int], stop: Callable[[], bool]) -> bool:
        """Compute a row of these runs together. Returns False, with the earlier rows whole, if stopped."""

    def ran_away(self, row: int, active: Sequence[int]) -> bool:
        """Whether a row that was computed is too far off to go on from."""
        return False

    @abc.abstractmethod
    def effort(self, row: int) -> float:
        """The rough cost of a row, relative to the other rows."""

    def pack(self, n: int, done: int) -> State:
        """All that is needed to go on after row `done`, other than the records."""
        return {}

    def unpack(self, n: int, done: int, state: State) -> None:  # noqa: B027
        """The reverse of `pack`, on the rank that writes this run."""


def distinct_runs(solver: Solver) -> int:
    """Order 1 of the differential method has no noise, so one run stands for all."""
    return 1 if solver.method == "differential" and solver.max_order == 1 else solver.runs
