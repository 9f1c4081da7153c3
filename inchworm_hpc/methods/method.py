"""What the wavefront asks of a method."""

import abc
from collections.abc import Callable, Sequence

import numpy as np

from inchworm_hpc.analysis.result import column_names
from inchworm_hpc.contour.problem import Problem, is_invariant, memory_steps
from inchworm_hpc.model.dot import STATES
from inchworm_hpc.model.job import Job, initial_states
from inchworm_hpc.parallel.team import Team

State = dict[str, np.ndarray]


class Method(abc.ABC):
    """Advances some of a job's runs, row by row, on one team. `n` is a position in `runs`."""

    def __init__(self, job: Job, problem: Problem, team: Team, runs: Sequence[int]) -> None:
        self.job, self.problem, self.team, self.runs = job, problem, team, runs
        #: What is known at each time, as name → [n, row, ...]. These arrays are shared within the node.
        self.records: State = {}
        self.curves = self.add_record("curves", (len(problem.rho), len(column_names(job))), float)
        for n in team.node.owned(range(len(runs))):
            self.record_populations(n, 0, problem.rho)
        #: The time configurations that this team has evaluated.
        self.samples_drawn = 0

    def add_record(self, name: str, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        self.records[name] = self.team.node.zeros((len(self.runs), self.problem.steps + 1, *shape), dtype)
        return self.records[name]

    def record_populations(self, n: int, row: int, populations: np.ndarray) -> None:
        """Store populations[initial, state], and the magnetisation."""
        self.curves[n, row, :, : len(STATES)] = populations
        self.curves[n, row, :, len(STATES)] = populations[:, STATES.index("up")] - populations[:, STATES.index("down")]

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

    @abc.abstractmethod
    def effort(self, row: int) -> float:
        """The rough cost of a row, relative to the other rows."""

    def pack(self, n: int, done: int) -> State:
        """All that is needed to go on after row `done`, other than the records."""
        return {}

    def unpack(self, n: int, done: int, state: State) -> None:  # noqa: B027
        """The reverse of `pack`, on the rank that writes this run."""


def pair_count(job: Job) -> int:
    """The (t_f, t_i) pairs that are sampled in one run."""
    steps, memory = job.solver.steps, memory_steps(job)
    if job.solver.method == "bare":
        return steps * int(initial_states(job)[1].any(0).sum())
    sheet = (steps + 1) * (memory + 1) - memory * (memory + 1) // 2 - 1
    return sheet + (memory if is_invariant(job) else sheet - steps)


def curve_bytes(job: Job) -> int:
    """The curves of all runs, which every rank gets."""
    return 8 * job.solver.runs * (job.solver.steps + 1) * len(initial_states(job)[0]) * len(column_names(job))


def distinct_runs(job: Job) -> int:
    """Order 1 of the differential method has no noise, so one run stands for all."""
    return 1 if job.solver.method == "differential" and job.solver.max_order == 1 else job.solver.runs
