"""The steady state of a constant H, with real gaps between the vertices.

G marches through the lags, since each follows from the shorter ones: see march.py. K is then iterated and averaged:
see iteration.py. At order 1 nothing is sampled, and a single step does it all.
"""

from collections.abc import Callable, Sequence

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.store import State, bath_tables, first_phases
from inchworm_hpc.methods.method import RUNAWAY, Stage, Stop
from inchworm_hpc.methods.steady import fixed_point, march
from inchworm_hpc.methods.steady.equilibration import Stationary, first_order_state, new_marches, settled
from inchworm_hpc.methods.steady.fixed_point import MOST_TRIALS, SETTLED, History
from inchworm_hpc.methods.steady.iteration import PAIRS, SOLVER_ACCURACY, IteratedSteady
from inchworm_hpc.methods.steady.self_energy import SteadySampling
from inchworm_hpc.methods.steady.stationary import StationaryEquations
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import Tapes
from inchworm_hpc.sampling.tables import FINE, one_time_tables, publish_one_time


class Steady(IteratedSteady):
    compiling_jobs = ((1, 2), (np.inf, 2), (np.inf, 1))  # the first is for what may follow a steady state

    def __init__(self, problem: Problem, team: Team, runs: Sequence[int], tapes: Tapes) -> None:
        super().__init__(problem, team, runs, tapes)
        layout, node, count = problem.layout, team.node, len(runs)
        self._g_scheme, self._iterated = march.scheme_of_g(self._scheme, layout.g_size), slice(layout.g_size, None)
        self._sampling = SteadySampling(problem, self._scheme, team, runs, tapes, problem.samples * PAIRS)
        shape, lines = self._k.shape[1:], len(problem.measured_lines)
        history = (
            node.zeros((count, MOST_TRIALS * bool(tapes), *more), complex) for more in (shape, shape, (lines, *shape))
        )
        self._histories = [History(*arrays) for arrays in zip(*history, strict=True)]
        self._marches = new_marches(problem, count, node.zeros)
        tables = node.zeros((count, layout.size, FINE * (problem.memory_steps + 1)), np.complex64)
        self._tables = [bath_tables(problem)._replace(one_time=own) for own in tables]
        self._phases = first_phases(problem)[: layout.g_size]
        self._equations: dict[int, StationaryEquations] = {}
        for n in node.owned(range(count)):
            self._marches[n].run.g[:, 0, 0] = problem.start[: layout.g_size]
        node.barrier()

    def prepare(self, stop: Stop = bool) -> bool:
        return not self._is_sampled or self._sampling.prepare(stop)

    def pack_preparation(self) -> State:
        return self._sampling.pack() if self._is_sampled else {}

    def unpack_preparation(self, state: State) -> None:
        self._sampling.unpack(state)

    def stages(self) -> list[Stage]:
        if not self._is_sampled:
            return [self._stage("order 1", 1, self._solve_first_order, self._k_ran_away, float)]
        lags = self.problem.memory_steps
        return [
            self._stage("march of G", lags, self._march, self._g_ran_away, self._lag_seconds),
            self._stage("fixed point", MOST_TRIALS, self._try, self._k_ran_away, self._trial_seconds),
            *super().stages(),
        ]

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

    def _try(self, trial: int, active: Sequence[int], stop: Stop) -> bool:
        """An iteration with the same points, of those runs whose K still changes."""
        unsettled = [n for n in active if self._change[n] > SETTLED]
        self.team.node.barrier()  # all have looked before any run changes
        sigma = self._sample(range(1), unsettled, stop) if unsettled else np.zeros(0)
        if sigma is None:
            return False
        for n in self.team.node.owned(unsettled):
            result, own = self._solved(n, sigma[unsettled.index(n)])
            change, history = result - self._k[n], self._histories[n]
            for kept, new in zip(history, (change, result, own), strict=True):
                kept[trial - 1] = new
            k, _ = fixed_point.stepped(history.up_to(trial), change, result, own, noisy=False)
            self._trials[n], self._change[n] = trial, max(np.abs(change).max(), np.abs(k - self._k[n]).max())
            self._set_k(n, k)
        return True

    def _history_of(self, n: int) -> History:
        return self._histories[n].up_to(self._trials[n])

    def _equations_of(self, n: int) -> StationaryEquations:
        if n not in self._equations:
            g, sampled = self._marches[n].run.g[:, 0], self._sigma[n, :, : self._g_slots]
            self._equations[n] = StationaryEquations(self.problem, self._scheme, g, sampled, self._sampling.ceiling)
        return self._equations[n]

    def _set_k(self, n: int, k: np.ndarray) -> None:
        self._k[n] = k
        self._tables[n].one_time[self._g_slots :] = one_time_tables(k[self._g_slots :])

    def _solved(self, n: int, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        equations = self._equations_of(n)
        sigma = equations.balanced(self._k[n], sigma)
        k, self._growth[n] = equations.solve(self._k[n], self._growth[n], sigma, SOLVER_ACCURACY)
        return k, sigma

    def _sample(self, shares: range, runs: Sequence[int], stop: Stop) -> np.ndarray | None:
        return self._sampling.sigma_k(shares, runs, self._tables, stop)

    def _final_state(self, n: int) -> Stationary:
        return settled(
            self.problem, self._equations_of(n), self._marches[n], self._k[n], self._growth[n], self._sigma[n]
        )

    def _take_step(self, work: Callable[..., bool], step: int, active: Sequence[int], stop: Stop) -> bool:
        finished = super()._take_step(work, step, active, stop)
        self.samples_drawn += self._sampling.take_count()
        return finished

    def _g_ran_away(self, lag: int, active: Sequence[int]) -> bool:
        return not all(np.all(np.abs(self._marches[n].run.g[:, 0, lag]) < RUNAWAY) for n in active)

    def _lag_seconds(self, lag: int) -> float:
        return 5e-5 + self._sampling.seconds_of_g(lag)

    def _trial_seconds(self, trial: int) -> float:
        """Most runs have settled after a third of the trials."""
        return self._iteration_seconds(1) if trial <= MOST_TRIALS // 3 else 0.0

    def _share_seconds(self) -> float:
        return self._sampling.seconds_of_k()

    def _arrays(self, n: int) -> State:
        own = self._marches[n]
        arrays = {"g": own.run.g, "latest_slopes": own.run.integrals, "march_reversed_sigma": own.reversed_sigma}
        arrays |= {"march_sampled": own.sampled, "march_factors": own.factors, "march_slopes": own.integrals}
        return super()._arrays(n) | arrays | self._histories[n]._asdict()

    def pack(self, n: int, done: int) -> State:
        state = super().pack(n, done)
        return state and state | self._history_of(n)._asdict()

    def unpack(self, n: int, done: int, state: State) -> None:
        super().unpack(n, done, state)
        for lag in range(1, min(done, self.problem.memory_steps) + 1) if state else ():
            publish_one_time(self._tables[n].one_time[: self._g_slots], self._marches[n].run.g, lag, self._phases)
