"""What a method has to answer: what it costs, what it records, and the stages in which it does its work.

A new method is a subclass of `Method`, or of `RowMethod` if it advances in time, with an entry in catalogue.py.
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.problem import Problem, Structure
from inchworm_hpc.contour.store import State, propagator_bytes
from inchworm_hpc.parallel.ram import Need
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import Tapes
from inchworm_hpc.sampling.tables import FINE

#: An element of ρ beyond this has run away.
RUNAWAY = 100.0
#: Asked between pieces of work. Once it is true, the work ends as soon as it can.
Stop = Callable[[], bool]


class Stage(NamedTuple):
    """Steps that all runs take together. They count from 1, and a job can be saved after any of them.

    The functions take a step. Some also take the `active` runs, which are those that still lack it.
    """

    name: str
    steps: int
    advance: Callable[[int, Sequence[int], Stop], bool]  #: returns False, with the earlier steps whole, if stopped
    ran_away: Callable[[int, Sequence[int]], bool]  #: whether a finished step is too far off to go on from
    effort: Callable[[int], float]  #: the rough cost of a step, relative to the method's other steps


class Method(abc.ABC):
    """Advances some of a job's runs on one team of ranks. `n` is a position in `runs`."""

    #: Whether the walkers of sampling/qmc give it the self-energy from order 2 up, for which they need tapes.
    has_walkers = False
    #: Whether its walkers are trained on a solution of order 1 that takes as long as the stepping of a run.
    has_dear_guide = True
    #: The seconds of each step that no further rank removes: for its meetings, and for the ragged end of its work.
    meeting_seconds = 4e-3
    #: The steps and the order of the smallest jobs that together call all its kernels, and so compile them.
    compiling_jobs: tuple[tuple[float, int], ...] = ((1, 2),)

    def __init__(self, problem: Problem, team: Team, runs: Sequence[int], tapes: Tapes) -> None:
        self.problem, self.team, self.runs = problem, team, runs
        #: What is known at each time, as name → [n, time, ...]. These arrays are shared within the node.
        self.records: State = {}
        for name, first in self.first_records(problem).items():
            self.records[name] = team.node.zeros((len(runs), self.recorded_times(problem), *first.shape), first.dtype)
            self.records[name][team.node.owned(range(len(runs))), 0] = first
        #: The time configurations that this team has evaluated.
        self.samples_drawn = 0

    # What it costs.

    @classmethod
    @abc.abstractmethod
    def pairs(cls, structure: Structure) -> int:
        """The (t_f, t_i) pairs of one run. On average, each of them gets solver.samples samples."""

    @classmethod
    def sampling_passes(cls, structure: Structure) -> int:
        """How often a run goes through all its integrals, however few samples it has."""
        return structure.steps

    @classmethod
    @abc.abstractmethod
    def stepping_seconds(cls, structure: Structure) -> float:
        """A rough figure for all the work of one run but the sampling."""

    @classmethod
    @abc.abstractmethod
    def run_bytes(cls, structure: Structure) -> int:
        """The RAM of one run."""

    @classmethod
    def preparation_bytes(cls, structure: Structure) -> int:
        """The RAM that `prepare` takes beside the runs."""
        return cls.run_bytes(structure)

    @classmethod
    def record_bytes(cls, structure: Structure) -> int:
        """The RAM of the records of all runs, which every rank gets."""
        one_time = sum(values.nbytes for values in cls.first_records(structure).values())
        return structure.runs * cls.recorded_times(structure) * one_time

    @classmethod
    def ram_need(cls, structure: Structure, runs: int) -> Need:
        """The RAM of a group of ranks that has this many runs. One run at a time is saved or restored."""
        layout, lines, lags = structure.layout, len(structure.measured_lines), structure.memory_steps + 1
        one_run, preparation = cls.run_bytes(structure), cls.preparation_bytes(structure)
        # Each rank holds the Σ of one row, as integers and as numbers, and the pilot's weights.
        one_row = cls.has_walkers * ((64.0 * runs + 160) * lines + 640) * layout.size * lags
        # For every step it holds U, and the leads' drives on the fine grid with room to compute them.
        grid = structure.steps * (128.0 * layout.g_size + 150 * FINE * lines)
        private = cls.record_bytes(structure) + one_row + grid
        return Need(shared=runs * one_run + preparation, private=private, transit=max(one_run, preparation))

    # What it records.

    @classmethod
    @abc.abstractmethod
    def recorded_times(cls, structure: Structure) -> int:
        """The length of the records of a finished run."""

    @classmethod
    @abc.abstractmethod
    def first_records(cls, structure: Structure) -> State:
        """The first entry in each record of a run that has not begun."""

    def record(self, n: int, time: int, rho: np.ndarray, currents: np.ndarray | None = None) -> None:
        """Store the columns that follow from rho[slot] and currents[flow, initial]."""
        for name, values in self.problem.readout.records(time, rho, currents).items():
            self.records[name][n, time] = values

    @abc.abstractmethod
    def records_after(self, n: int, done: int) -> State:
        """The records of a run that has done so many steps, counted through all stages."""

    @abc.abstractmethod
    def steps_done(self, records: State) -> int:
        """The steps that the run with these records has done."""

    # How it works.

    def prepare(self, stop: Stop = bool) -> bool:
        """Do the collective work that precedes the first stage. Returns False if stopped; a further call goes on.

        The wavefront also stops it to save, so each call has to keep some progress even if stop() is always true.
        """
        return True

    @abc.abstractmethod
    def stages(self) -> list[Stage]:
        """All the work after `prepare`, in order."""

    def time_after(self, done: int) -> float:
        """The time that a run has reached after so many steps. That of a steady state is inf."""
        return math.inf

    @abc.abstractmethod
    def runaway_message(self, done: int, is_saved: bool) -> str:
        """What to tell the user if a run has run away after so many steps."""

    # How it is saved and resumed.

    def pack_preparation(self) -> State:
        """What `prepare` has done so far. It is asked of the team's rank 0 alone."""
        return {}

    def unpack_preparation(self, state: State) -> None:  # noqa: B027
        """Take that up before `prepare`, on the first rank of each node. What does not fit the job is ignored."""

    def pack(self, n: int, done: int) -> State:
        """All that a run needs to go on after so many steps, other than its records."""
        return {}

    def unpack(self, n: int, done: int, state: State) -> None:  # noqa: B027
        """Take that up, on the rank that writes this run."""


class RowMethod(Method):
    """A method with a single stage, in which each step adds the row of the next time."""

    @classmethod
    def pairs(cls, structure: Structure) -> int:
        steps, memory = structure.steps, structure.memory_steps
        if structure.zero_row:
            return steps * (2 * memory + 1)
        of_k = (steps + 1) * (memory + 1) - memory * (memory + 1) // 2 - 1
        of_g = memory if structure.time_invariant else of_k - steps
        return of_k + of_g

    @classmethod
    def run_bytes(cls, structure: Structure) -> int:
        return propagator_bytes(structure)

    @classmethod
    def recorded_times(cls, structure: Structure) -> int:
        return structure.steps + 1

    @classmethod
    def first_records(cls, structure: Structure) -> State:
        """The columns at t = 0 are not yet known if they come from a steady state."""
        return structure.readout.records(0, structure.start * np.nan if structure.zero_row else structure.start)

    def records_after(self, n: int, done: int) -> State:
        return {name: values[n, : done + 1] for name, values in self.records.items()}

    def steps_done(self, records: State) -> int:
        return len(records["curves"]) - 1

    def stages(self) -> list[Stage]:
        return [Stage("rows", self.problem.steps, self.advance, self.ran_away, self.effort)]

    @abc.abstractmethod
    def advance(self, step: int, active: Sequence[int], stop: Stop) -> bool: ...

    def ran_away(self, step: int, active: Sequence[int]) -> bool:
        return False

    @abc.abstractmethod
    def effort(self, step: int) -> float: ...

    def time_after(self, done: int) -> float:
        return done * self.problem.dt

    def runaway_message(self, done: int, is_saved: bool) -> str:
        message = f"the populations ran away at t = {self.time_after(done):g}: lower solver.dt, or raise solver.samples"
        return f"{message}. The earlier times are saved" if is_saved else message
