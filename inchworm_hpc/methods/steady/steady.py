"""The steady state of a constant H, in three stages:

1. G marches through the lags, since each follows from the shorter ones: see march.py.
2. K is iterated to its fixed point, each time with the same sample points: see fixed_point.py.
3. Further iterations take new points, and are averaged.

At order 1 nothing is sampled, and a single step does it all.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from inchworm_hpc.contour.problem import Problem, Structure
from inchworm_hpc.contour.startup import started_scheme
from inchworm_hpc.contour.store import State, bath_tables, first_phases
from inchworm_hpc.methods.method import RUNAWAY, Method, Stage, Stop
from inchworm_hpc.methods.steady import fixed_point, march
from inchworm_hpc.methods.steady.equilibration import Stationary, first_order_state, new_marches, settled
from inchworm_hpc.methods.steady.fixed_point import ALL_SHARES, MOST_TRIALS, SETTLED, SHARES, History
from inchworm_hpc.methods.steady.self_energy import SteadySampling
from inchworm_hpc.methods.steady.stationary import StationaryEquations
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import Tapes
from inchworm_hpc.sampling.tables import FINE, one_time_tables, publish_one_time

#: Each solve for K removes all but this share of its error.
_SOLVER_ACCURACY = 1e-3
_SUSPECT_GROWTH = 2.0
#: A steady state has no pairs of times. Its `samples` count for this many, so that they cost about as much.
_PAIRS = 1 << 15


class Steady(Method):
    """K is [slot, lag], and Σ is [line, slot, lag]. Both have room for the slots of G."""

    has_walkers, has_dear_guide = True, False
    meeting_seconds = 4e-4  # a lag has only one meeting
    compiling_jobs = ((1, 2), (np.inf, 2), (np.inf, 1))  # the first is for what may follow a steady state

    def __init__(self, problem: Problem, team: Team, runs: Sequence[int], tapes: Tapes) -> None:
        super().__init__(problem, team, runs, tapes)
        layout, node, count = problem.layout, team.node, len(runs)
        self._scheme = started_scheme(problem).scheme
        self._g_scheme, self._g_slots = march.scheme_of_g(self._scheme, layout.g_size), layout.g_size
        self._sampling = SteadySampling(problem, self._scheme, team, runs, tapes, problem.samples * _PAIRS)
        self._is_sampled = bool(tapes)

        shape, lines = (layout.size, problem.memory_steps + 1), len(problem.measured_lines)
        self._marches = new_marches(problem, count, node.zeros)
        self._k, self._sigma = node.zeros((count, *shape), complex), node.zeros((count, lines, *shape), complex)
        self._growth, self._first_change = node.zeros((2, count), float)
        history = (
            node.zeros((count, MOST_TRIALS * bool(tapes), *more), complex) for more in (shape, shape, (lines, *shape))
        )
        self._histories = [History(*arrays) for arrays in zip(*history, strict=True)]
        self._trials, self._change = self.records["iterations"][:, 0], self.records["last_change"][:, 0]
        tables = node.zeros((count, layout.size, FINE * (problem.memory_steps + 1)), np.complex64)
        self._tables = [bath_tables(problem)._replace(one_time=own) for own in tables]
        self._phases = first_phases(problem)[: layout.g_size]
        self._equations: dict[int, StationaryEquations] = {}
        for n in node.owned(range(count)):
            self._marches[n].run.g[:, 0, 0] = problem.start[: layout.g_size]
        node.barrier()

    @classmethod
    def pairs(cls, structure: Structure) -> int:
        return _PAIRS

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

    def prepare(self, stop: Stop = bool) -> bool:
        return not self._is_sampled or self._sampling.prepare(stop)

    def pack_preparation(self) -> State:
        return self._sampling.pack() if self._is_sampled else {}

    def unpack_preparation(self, state: State) -> None:
        self._sampling.unpack(state)

    def stages(self) -> list[Stage]:
        def stage(name: str, steps: int, work: Callable, ran_away: Callable, effort: Callable) -> Stage:
            return Stage(name, steps, partial(self._take_step, work), ran_away, effort)

        if not self._is_sampled:
            return [stage("order 1", 1, self._solve_first_order, self._k_ran_away, float)]
        return [
            stage("march of G", self.problem.memory_steps, self._march, self._g_ran_away, self._lag_seconds),
            stage("fixed point of K", MOST_TRIALS, self._try, self._k_ran_away, self._trial_seconds),
            stage("average of K", len(SHARES), self._average, self._k_ran_away, self._average_seconds),
        ]

    def _take_step(self, work: Callable[..., bool], step: int, active: Sequence[int], stop: Stop) -> bool:
        with self.team.clock("stepping"):
            finished = work(step, active, stop)
            self.samples_drawn += self._sampling.take_count()
            self.team.node.barrier()
        return finished

    def _solve_first_order(self, _step: int, active: Sequence[int], _stop: Stop) -> bool:
        for n in self.team.node.owned(active):
            self._record_state(n, first_order_state(self.problem, self._scheme))
        return True

    def _march(self, lag: int, active: Sequence[int], stop: Stop) -> bool:
        """Predict G at this lag, sample Σ_G there, and correct G."""
        own = self.team.node.owned(active)
        for n in own:
            march.predict(self._g_scheme, self._marches[n], lag)
            publish_one_time(self._tables[n].one_time[: self._g_slots], self._marches[n].run.g, lag, self._phases)
        self.team.node.barrier()
        sigma = self._sampling.sigma_g(lag, active, self._tables, stop)
        if sigma is None:
            return False
        for n in own:
            self._sigma[n, :, : self._g_slots, lag] = sigma[active.index(n), :, : self._g_slots]
            self._marches[n].sampled[..., lag] = self._sigma[n, : self.problem.leads, : self._g_slots, lag]
            march.settle(self._g_scheme, self._marches[n], lag)
            publish_one_time(self._tables[n].one_time[: self._g_slots], self._marches[n].run.g, lag, self._phases)
            if lag == self.problem.memory_steps and np.all(np.abs(self._marches[n].run.g) < RUNAWAY):
                self._set_k(n, self._equations_of(n).first_guess(self._sampling.guess))
        return True

    def _equations_of(self, n: int) -> StationaryEquations:
        if n not in self._equations:
            g, sampled = self._marches[n].run.g[:, 0], self._sigma[n, :, : self._g_slots]
            self._equations[n] = StationaryEquations(self.problem, self._scheme, g, sampled, self._sampling.ceiling)
        return self._equations[n]

    def _set_k(self, n: int, k: np.ndarray) -> None:
        self._k[n] = k
        self._tables[n].one_time[self._g_slots :] = one_time_tables(k[self._g_slots :])

    def _solved(self, n: int, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How K changes with this Σ_K, and what it becomes."""
        k, self._growth[n] = self._equations_of(n).solve(self._k[n], self._growth[n], sigma, _SOLVER_ACCURACY)
        return k - self._k[n], k

    def _try(self, trial: int, active: Sequence[int], stop: Stop) -> bool:
        """An iteration with the same points, of those runs whose K still changes."""
        unsettled = [n for n in active if self._change[n] > SETTLED]
        self.team.node.barrier()  # all have looked before any run changes
        sigma = self._sampling.sigma_k(0, 1, unsettled, self._tables, stop) if unsettled else np.zeros(0)
        if sigma is None:
            return False
        for n in self.team.node.owned(unsettled):
            own, history = self._equations_of(n).balanced(self._k[n], sigma[unsettled.index(n)]), self._histories[n]
            change, result = self._solved(n, own)
            for kept, new in zip(history, (change, result, own), strict=True):
                kept[trial - 1] = new
            k, _ = fixed_point.stepped(history.up_to(trial), change, result, own, noisy=False)
            self._trials[n], self._change[n] = trial, max(np.abs(change).max(), np.abs(k - self._k[n]).max())
            self._set_k(n, k)
        return True

    def _average(self, step: int, active: Sequence[int], stop: Stop) -> bool:
        """An iteration with new points, which enters the means of K and Σ_K."""
        earlier, share = sum(SHARES[: step - 1]), SHARES[step - 1]
        sigma = self._sampling.sigma_k(1 + earlier, share, active, self._tables, stop)
        if sigma is None:
            return False
        for n in self.team.node.owned(active):
            own = self._equations_of(n).balanced(self._k[n], sigma[active.index(n)])
            change, k = self._solved(n, own)
            self._check_history(n, float(np.abs(change).max()), step)
            history = self._histories[n].up_to(self._trials[n] if self._first_change[n] < np.inf else 0)
            k, own = fixed_point.stepped(history, change, k, own, noisy=True)
            weight, mean_sigma_k = share / (earlier + share), self._sigma[n, :, self._g_slots :]
            mean_sigma_k += weight * (own[:, self._g_slots :] - mean_sigma_k)
            self._set_k(n, self._k[n] + weight * (k - self._k[n]))
            if step == len(SHARES):
                guess = self._k[n], self._growth[n], self._sigma[n]
                self._record_state(n, settled(self.problem, self._equations_of(n), self._marches[n], *guess))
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

    def _g_ran_away(self, lag: int, active: Sequence[int]) -> bool:
        return not all(np.all(np.abs(self._marches[n].run.g[:, 0, lag]) < RUNAWAY) for n in active)

    def _k_ran_away(self, _step: int, active: Sequence[int]) -> bool:
        return not np.all(np.abs(self._k[list(active)]) < RUNAWAY)

    def runaway_message(self, done: int, is_saved: bool) -> str:
        """Order 1 has been solved on this grid while the memory was chosen, so the step is not to blame."""
        return (
            "the steady state ran away, since the sampled orders are too noisy over its memory of "
            f"{self.problem.memory_steps * self.problem.dt:g}: raise solver.samples fourfold or more, or lower "
            "solver.max_order. A shorter solver.memory_cutoff with memory_fade = true has far less noise too"
        )

    def _lag_seconds(self, lag: int) -> float:
        return 5e-5 + self._sampling.seconds_of_g(lag)

    def _iteration_seconds(self, shares: int) -> float:
        return shares * self._sampling.seconds_of_k() + 3e-6 * self._k[0].size

    def _trial_seconds(self, trial: int) -> float:
        """Most runs have settled after a third of the trials."""
        return self._iteration_seconds(1) if trial <= MOST_TRIALS // 3 else 0.0

    def _average_seconds(self, step: int) -> float:
        return self._iteration_seconds(SHARES[step - 1])

    def _arrays(self, n: int) -> State:
        own = self._marches[n]
        arrays = {"g": own.run.g, "latest_slopes": own.run.integrals, "k": self._k[n], "sigma": self._sigma[n]}
        arrays |= {"march_sampled": own.sampled, "march_factors": own.factors, "march_slopes": own.integrals}
        arrays |= {"march_reversed_sigma": own.reversed_sigma}
        return (
            arrays
            | {"growth": self._growth[n : n + 1], "first_change": self._first_change[n : n + 1]}
            | self._histories[n]._asdict()
        )

    def pack(self, n: int, done: int) -> State:
        """A finished run is all in its records."""
        if done == self._all_steps:
            return {}
        return self._arrays(n) | self._histories[n].up_to(self._trials[n])._asdict()

    def unpack(self, n: int, done: int, state: State) -> None:
        if not state:
            return
        for name, values in self._arrays(n).items():
            values[: len(state[name])] = state[name]
        for lag in range(1, min(done, self.problem.memory_steps) + 1):
            publish_one_time(self._tables[n].one_time[: self._g_slots], self._marches[n].run.g, lag, self._phases)
        self._set_k(n, self._k[n])
