"""The steady state of a constant H. G marches through the lags, and then K is iterated to its fixed point.

A row of the wavefront is one lag of the march, or one iteration.
"""

from collections.abc import Callable, Sequence

import numpy as np

from inchworm_hpc.contour import march
from inchworm_hpc.contour.equilibration import Stationary, first_order_state, new_marches, settled
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.startup import started_scheme
from inchworm_hpc.contour.stationary import StationaryEquations
from inchworm_hpc.contour.store import State, bath_tables, first_turns
from inchworm_hpc.contour.structure import Structure
from inchworm_hpc.methods import fixed_point
from inchworm_hpc.methods.fixed_point import MOST_TRIALS, SETTLED, SHARES, History
from inchworm_hpc.methods.method import RUNAWAY, Method
from inchworm_hpc.methods.steady_sampling import SteadySampling
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.strata import Tapes
from inchworm_hpc.sampling.tables import FINE, publish_curves, whole_curves

#: Each solve for K removes all but this share of its error.
_SOLVER_ACCURACY = 1e-3
_SUSPECT_GROWTH = 2.0


def steady_bytes(structure: Structure) -> int:
    """The memory of one run: its march, its history, the walkers' tables, and the directions of GMRES."""
    arrays = FINE // 2 + 100 + (MOST_TRIALS + 6) * (2 + len(structure.tips))
    return 16 * arrays * structure.layout.size * (structure.memory + 1)


class Steady(Method):
    """K is [slot, lag], and Σ is [tip, slot, lag]. Both have room for the slots of G."""

    def __init__(self, problem: Problem, team: Team, runs: Sequence[int], tapes: Tapes) -> None:
        super().__init__(problem, team, runs)
        layout, node, count = problem.layout, team.node, len(runs)
        self._scheme = started_scheme(problem).scheme
        self._g_scheme, self._g_slots = march.scheme_of_g(self._scheme, layout.g_size), layout.g_size
        self._sampling = SteadySampling(problem, self._scheme, team, runs, tapes) if tapes else None

        shape, tips = (layout.size, problem.memory + 1), len(problem.tips)
        self._marches = new_marches(problem, count, node.zeros)
        self._k, self._sigma = node.zeros((count, *shape), complex), node.zeros((count, tips, *shape), complex)
        self._growth, self._first_change = node.zeros((2, count), float)
        history = (
            node.zeros((count, MOST_TRIALS * bool(tapes), *more), complex) for more in (shape, shape, (tips, *shape))
        )
        self._histories = [History(*arrays) for arrays in zip(*history, strict=True)]
        self._trials, self._change = self.records["iterations"][:, 0], self.records["last_change"][:, 0]
        curves = node.zeros((count, layout.size, FINE * (problem.memory + 1)), np.complex64)
        self._tables = [bath_tables(problem)._replace(curves=own) for own in curves]
        self._turns = first_turns(problem)[: layout.g_size]
        self._equations: dict[int, StationaryEquations] = {}
        for n in node.owned(range(count)):
            self._marches[n].run.g[:, 0, 0] = problem.start[: layout.g_size]
        node.barrier()

    @classmethod
    def last_row(cls, structure: Structure) -> int:
        """Order 1 has no need to meet between its lags."""
        return 1 if structure.solver.max_order == 1 else structure.memory + MOST_TRIALS + len(SHARES)

    @classmethod
    def recorded_rows(cls, structure: Structure) -> int:
        return 1

    @classmethod
    def rows_done(cls, structure: Structure, records: State) -> int:
        return round(records["progress"][0] * cls.last_row(structure))

    @classmethod
    def first_records(cls, structure: Structure) -> State:
        layout, lags = structure.layout, structure.memory + 1
        return super().first_records(structure) | {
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

    def prepare(self, stop: Callable[[], bool] = bool) -> bool:
        return self._sampling is None or self._sampling.prepare(stop)

    def pack_preparation(self) -> State:
        return self._sampling.pack() if self._sampling else {}

    def unpack_preparation(self, state: State) -> None:
        if self._sampling:
            self._sampling.unpack(state)

    def advance(self, row: int, active: Sequence[int], stop: Callable[[], bool]) -> bool:
        iteration = row - self.problem.memory - 1
        with self.team.clock("stepping"):
            if self._sampling is None:
                for n in self.team.node.owned(active):
                    self._record_state(n, first_order_state(self.problem, self._scheme))
                finished = True
            elif iteration < 0:
                finished = self._march(self._sampling, row, active, stop)
            elif iteration < MOST_TRIALS:
                finished = self._try(self._sampling, iteration, active, stop)
            else:
                finished = self._average(self._sampling, iteration - MOST_TRIALS, active, stop)
            for n in self.team.node.owned(active) if finished else ():
                if not self.ran_away(row, [n]):  # or its checkpoint would pass for a result
                    self.records["progress"][n] = row / self.last_row(self.problem)
            self.team.node.barrier()
        return finished

    def _march(self, sampling: SteadySampling, lag: int, active: Sequence[int], stop: Callable[[], bool]) -> bool:
        """Predict G at this lag, sample Σ_G there, and correct G."""
        own = self.team.node.owned(active)
        for n in own:
            march.predict(self._g_scheme, self._marches[n], lag)
            publish_curves(self._tables[n].curves[: self._g_slots], self._marches[n].run.g, lag, self._turns)
        self.team.node.barrier()
        sigma = sampling.sigma_g(lag, active, self._tables, stop)
        self.samples_drawn += sampling.take_count()
        if sigma is None:
            return False
        for n in own:
            self._sigma[n, :, : self._g_slots, lag] = sigma[active.index(n), :, : self._g_slots]
            self._marches[n].sampled[..., lag] = self._sigma[n, : self.problem.leads, : self._g_slots, lag]
            march.settle(self._g_scheme, self._marches[n], lag)
            publish_curves(self._tables[n].curves[: self._g_slots], self._marches[n].run.g, lag, self._turns)
            if lag == self.problem.memory and np.all(np.abs(self._marches[n].run.g) < RUNAWAY):
                self._set_k(n, self._equations_of(n).first_guess(sampling.guess))
        return True

    def _equations_of(self, n: int) -> StationaryEquations:
        if n not in self._equations:
            g, sampled = self._marches[n].run.g[:, 0], self._sigma[n, :, : self._g_slots]
            self._equations[n] = StationaryEquations(self.problem, self._scheme, g, sampled)
        return self._equations[n]

    def _set_k(self, n: int, k: np.ndarray) -> None:
        self._k[n] = k
        self._tables[n].curves[self._g_slots :] = whole_curves(k[self._g_slots :])

    def _solved(self, n: int, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How K changes with this Σ_K, and what it becomes."""
        k, self._growth[n] = self._equations_of(n).solve(self._k[n], self._growth[n], sigma, _SOLVER_ACCURACY)
        return k - self._k[n], k

    def _try(self, sampling: SteadySampling, trial: int, active: Sequence[int], stop: Callable[[], bool]) -> bool:
        """An iteration with the same points, of those runs whose K still changes."""
        unsettled = [n for n in active if self._change[n] > SETTLED]
        self.team.node.barrier()  # all have looked before any run changes
        sigma = sampling.sigma_k(0, 1, unsettled, self._tables, stop) if unsettled else np.zeros(0)
        self.samples_drawn += sampling.take_count()
        if sigma is None:
            return False
        for n in self.team.node.owned(unsettled):
            own, history = sigma[unsettled.index(n)], self._histories[n]
            change, result = self._solved(n, own)
            history.changes[trial], history.results[trial], history.sigmas[trial] = change, result, own
            k, _ = fixed_point.stepped(history.up_to(trial + 1), change, result, own, noisy=False)
            self._trials[n], self._change[n] = trial + 1, max(np.abs(change).max(), np.abs(k - self._k[n]).max())
            self._set_k(n, k)
        return True

    def _average(self, sampling: SteadySampling, step: int, active: Sequence[int], stop: Callable[[], bool]) -> bool:
        """An iteration with new points, which enters the means of K and Σ_K."""
        earlier, share = sum(SHARES[:step]), SHARES[step]
        sigma = sampling.sigma_k(1 + earlier, share, active, self._tables, stop)
        self.samples_drawn += sampling.take_count()
        if sigma is None:
            return False
        for n in self.team.node.owned(active):
            own = sigma[active.index(n)]
            change, k = self._solved(n, own)
            self._check_history(n, float(np.abs(change).max()), step)
            history = self._histories[n].up_to(self._trials[n] if self._first_change[n] < np.inf else 0)
            k, own = fixed_point.stepped(history, change, k, own, noisy=True)
            weight, mean_sigma_k = share / (earlier + share), self._sigma[n, :, self._g_slots :]
            mean_sigma_k += weight * (own[:, self._g_slots :] - mean_sigma_k)
            self._set_k(n, self._k[n] + weight * (k - self._k[n]))
            if step == len(SHARES) - 1:
                guess = self._k[n], self._growth[n], self._sigma[n]
                self._record_state(n, settled(self.problem, self._equations_of(n), self._marches[n], *guess))
        return True

    def _check_history(self, n: int, change: float, step: int) -> None:
        """One freak sample can teach the history something false. The changes then grow, and it is given up."""
        if step == 0:
            self._first_change[n] = change
        elif change > _SUSPECT_GROWTH * self._first_change[n]:
            self._first_change[n] = np.inf

    def _record_state(self, n: int, state: Stationary) -> None:
        self._k[n] = state.values
        self.record(n, 0, state.values[:, 0], state.currents if np.isfinite(state.growth) else None)
        self.records["growth_rate"][n], self.records["sigma_g"][n] = state.growth, state.sigma_g
        self.records["propagators"][n], self.records["slopes"][n] = state.values, state.slopes
        self._change[n] = max(self._change[n], state.change) if self._sampling else state.change

    def ran_away(self, row: int, active: Sequence[int]) -> bool:
        """On its way to the fixed point, K may go far."""
        if self._sampling and row <= self.problem.memory:
            return not all(np.all(np.abs(self._marches[n].run.g[:, 0, row]) < RUNAWAY) for n in active)
        return not np.all(np.abs(self._k[list(active)]) < RUNAWAY)

    def effort(self, row: int) -> float:
        if self._sampling is None:
            return 1.0
        iteration = row - self.problem.memory - 1
        if iteration < 0:
            return 5e-5 + self._sampling.seconds_of_g(row)
        share = SHARES[iteration - MOST_TRIALS] if iteration >= MOST_TRIALS else float(iteration < MOST_TRIALS // 3)
        return share * self._sampling.seconds_of_k() + bool(share) * 3e-6 * self._k[0].size

    def _arrays(self, n: int) -> State:
        own = self._marches[n]
        arrays = {"g": own.run.g, "latest_slopes": own.run.slopes, "k": self._k[n], "sigma": self._sigma[n]}
        arrays |= {f"march_{name}": values for name, values in own._asdict().items() if name != "run"}
        return (
            arrays
            | {"growth": self._growth[n : n + 1], "first_change": self._first_change[n : n + 1]}
            | self._histories[n]._asdict()
        )

    def pack(self, n: int, done: int) -> State:
        """A finished run is all in its records."""
        if done == self.last_row(self.problem):
            return {}
        return self._arrays(n) | self._histories[n].up_to(self._trials[n])._asdict()

    def unpack(self, n: int, done: int, state: State) -> None:
        if not state:
            return
        for name, values in self._arrays(n).items():
            values[: len(state[name])] = state[name]
        for lag in range(1, min(done, self.problem.memory) + 1):
            publish_curves(self._tables[n].curves[: self._g_slots], self._marches[n].run.g, lag, self._turns)
        self._set_k(n, self._k[n])
