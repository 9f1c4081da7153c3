"""What all methods for a steady state share: its records, and two stages in which Σ is sampled anew from each solution.

1. The solution is iterated to its fixed point, each time with the same sample points: see fixed_point.py.
2. Further iterations take new points, and are averaged.

steady.py does that with real gaps between the vertices, and tilted/steady.py with gaps in complex time.
"""

import abc
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from inchworm_hpc.contour.problem import Problem, Structure
from inchworm_hpc.contour.startup import started_scheme
from inchworm_hpc.contour.store import State
from inchworm_hpc.methods.method import RUNAWAY, Method, Stage, Stop
from inchworm_hpc.methods.steady import fixed_point
from inchworm_hpc.methods.steady.equilibration import Stationary
from inchworm_hpc.methods.steady.fixed_point import ALL_SHARES, MOST_TRIALS, SHARES, History
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import Tapes
from inchworm_hpc.sampling.tables import FINE

#: Each solve for K removes all but this share of its error.
SOLVER_ACCURACY = 1e-3
_SUSPECT_GROWTH = 2.0
#: A steady state has no pairs of times. Its `samples` count for this many, so that they cost about as much.
PAIRS = 1 << 15


class IteratedSteady(Method):
    """K is [slot, lag], and Σ is [line, slot, lag]. Both have room for the slots of G."""

    has_walkers, has_dear_guide = True, False
    meeting_seconds = 4e-4  # a lag has only one meeting
    #: The shares of the samples in each of the averaged iterations, and the slots of Σ that are sampled in them.
    _shares: tuple[int, ...] = SHARES
    _iterated = slice(None)
    #: So many of the first of those iterations are left out of the means.
    _burn_in = 0
    #: What a change in each slot counts for.
    _weights: np.ndarray | float = 1.0

    def __init__(self, problem: Problem, team: Team, runs: Sequence[int], tapes: Tapes) -> None:
        super().__init__(problem, team, runs, tapes)
        layout, node, count = problem.layout, team.node, len(runs)
        self._scheme, self._g_slots = started_scheme(problem).scheme, layout.g_size
        shape, lines = (layout.size, problem.memory_steps + 1), len(problem.measured_lines)
        self._k, self._sigma = node.zeros((count, *shape), complex), node.zeros((count, lines, *shape), complex)
        self._growth, self._first_change = node.zeros((2, count), float)
        self._trials, self._change = self.records["iterations"][:, 0], self.records["last_change"][:, 0]
        self._is_sampled = bool(tapes)

    @classmethod
    def pairs(cls, structure: Structure) -> int:
        return PAIRS

    @classmethod
    def sampling_passes(cls, structure: Structure) -> int:
        return ALL_SHARES

    @classmethod
    def stepping_seconds(cls, structure: Structure) -> float:
        iterated = 1.0 if structure.max_order != 1 else 0.2
        return iterated * structure.memory_steps * (1e-4 + 3e-5 * structure.layout.size)

    @classmethod
    def run_bytes(cls, structure: Structure) -> int:
        """A run holds its march, its earlier iterations, the walkers' tables, and the directions of GMRES."""
        arrays = FINE // 2 + 100 + (MOST_TRIALS + 6) * (2 + len(structure.measured_lines))
        return 16 * arrays * structure.layout.size * (structure.memory_steps + 1)

    @classmethod
    def recorded_times(cls, structure: Structure) -> int:
        return 1

    @classmethod
    def first_records(cls, structure: Structure) -> State:
        layout, lags = structure.layout, structure.memory_steps + 1
        return structure.readout.records(0, structure.start * np.nan) | {
            "progress": np.zeros(()),
            "iterations": np.zeros((), np.int64),
            "last_change": np.full((), np.inf),
            "growth_rate": np.full((), np.nan),
            "propagators": np.zeros((layout.size, lags), complex),
            "slopes": np.zeros((layout.size, lags), complex),
            "sigma_g": np.zeros((layout.g_size, lags), complex),
            "is_tilted": np.zeros((), np.int8),
            "tilt_error": np.zeros(()),
            "slots": layout.slots.astype(np.int32),
            "signs": layout.signs.astype(np.int8),
        }

    @property
    def _all_steps(self) -> int:
        return sum(stage.steps for stage in self.stages())

    def records_after(self, n: int, done: int) -> State:
        records = {name: values[n] for name, values in self.records.items()}
        return records | {"progress": np.array([done / self._all_steps])}

    def steps_done(self, records: State) -> int:
        return round(records["progress"][0] * self._all_steps)

    def _stage(self, name: str, steps: int, work: Callable, ran_away: Callable, effort: Callable) -> Stage:
        return Stage(name, steps, partial(self._take_step, work), ran_away, effort)

    def stages(self) -> list[Stage]:
        return [self._stage("average", len(self._shares), self._average, self._k_ran_away, self._average_seconds)]

    @abc.abstractmethod
    def _history_of(self, n: int) -> History:
        """The iterations with the same points that have taught this run its slow directions."""

    @abc.abstractmethod
    def _sample(self, shares: range, runs: Sequence[int], stop: Stop) -> np.ndarray | None:
        """Σ as [run, line, slot, lag], from these shares of the points; or None if stopped. It counts its samples."""

    @abc.abstractmethod
    def _solved(self, n: int, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What K becomes with a Σ that was sampled from it, and the whole Σ that gave it."""

    @abc.abstractmethod
    def _set_k(self, n: int, k: np.ndarray) -> None:
        """Keep a run's K, and show it to the walkers."""

    @abc.abstractmethod
    def _final_state(self, n: int) -> Stationary:
        """The solution for the run's mean Σ."""

    @abc.abstractmethod
    def _share_seconds(self) -> float:
        """A rough figure for one share of one run's samples."""

    def _take_step(self, work: Callable[..., bool], step: int, active: Sequence[int], stop: Stop) -> bool:
        with self.team.clock("stepping"):
            finished = work(step, active, stop)
            self.team.node.barrier()
        return finished

    def _average(self, step: int, active: Sequence[int], stop: Stop) -> bool:
        """An iteration with new points, which enters the means of K and Σ_K."""
        drawn, share = 1 + sum(self._shares[: step - 1]), self._shares[step - 1]
        earlier = sum(self._shares[self._burn_in : step - 1])
        sigma = self._sample(range(drawn, drawn + share), active, stop)
        if sigma is None:
            return False
        for n in self.team.node.owned(active):
            k, own = self._solved(n, sigma[active.index(n)])
            change = self._weights * (k - self._k[n])
            self._check_history(n, float(np.abs(change).max()), step)
            history = self._history_of(n) if self._first_change[n] < np.inf else self._history_of(n).up_to(0)
            k, own = fixed_point.stepped(history, change, k, own, noisy=True)
            weight, mean_sigma = share / (earlier + share), self._sigma[n, :, self._iterated]
            mean_sigma += weight * (own[:, self._iterated] - mean_sigma)
            self._set_k(n, self._k[n] + weight * (k - self._k[n]))
            if step == len(self._shares):
                self._record_state(n, self._final_state(n))
        return True

    def _check_history(self, n: int, change: float, step: int) -> None:
        """One freak sample can teach the history something false. The changes then grow, and it is given up."""
        if step == 1:
            self._first_change[n] = change
        elif change > _SUSPECT_GROWTH * self._first_change[n]:
            self._first_change[n] = np.inf

    def _record_state(self, n: int, state: Stationary) -> None:
        self._k[n] = state.values
        self.record(n, 0, state.values[:, 0], state.currents if np.isfinite(state.growth) else None)
        self.records["growth_rate"][n], self.records["sigma_g"][n] = state.growth, state.sigma_g
        self.records["propagators"][n], self.records["slopes"][n] = state.values, state.integrals
        self._change[n] = max(self._change[n], state.change) if self._is_sampled else state.change

    def _k_ran_away(self, _step: int, active: Sequence[int]) -> bool:
        return not np.all(np.abs(self._k[list(active)]) < RUNAWAY)

    def runaway_message(self, done: int, is_saved: bool) -> str:
        """Order 1 has been solved on this grid while the memory was chosen, so the step is not to blame."""
        return (
            "the steady state ran away, since the sampled orders are too noisy over its memory of "
            f"{self.problem.memory_steps * self.problem.dt:g}: raise solver.samples fourfold or more, or lower "
            "solver.max_order. A shorter solver.memory_cutoff with memory_fade = true has far less noise too"
        )

    def _iteration_seconds(self, shares: int) -> float:
        return shares * self._share_seconds() + 3e-6 * self._k[0].size

    def _average_seconds(self, step: int) -> float:
        return self._iteration_seconds(self._shares[step - 1])

    def _arrays(self, n: int) -> State:
        """All that a run needs to go on."""
        numbers = {"growth": self._growth[n : n + 1], "first_change": self._first_change[n : n + 1]}
        return {"k": self._k[n], "sigma": self._sigma[n]} | numbers

    def pack(self, n: int, done: int) -> State:
        """A finished run is all in its records."""
        if done == self._all_steps:
            return {}
        return self._arrays(n)

    def unpack(self, n: int, done: int, state: State) -> None:
        if not state:
            return
        for name, values in self._arrays(n).items():
            values[: len(state[name])] = state[name]
        self._set_k(n, self._k[n])
