"""The steady state of a constant H, with the gaps between the vertices tilted into complex time.

Σ_G at one lag then needs G at all lags, so G cannot march ahead as it does with real gaps. G and K are iterated
together, from the pilot's solution: see start.py.
A run's `_k` holds both, and it and Σ count from the threshold: see held.py.
"""

import functools
from collections.abc import Sequence

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.store import State
from inchworm_hpc.methods.method import Stop
from inchworm_hpc.methods.steady.equilibration import Stationary
from inchworm_hpc.methods.steady.fixed_point import History
from inchworm_hpc.methods.steady.iteration import PAIRS, IteratedSteady
from inchworm_hpc.methods.tilted.held import ROUGH_ACCURACY, settle_held, solve_held
from inchworm_hpc.methods.tilted.sampler import TiltedSampler
from inchworm_hpc.methods.tilted.self_energy import TiltedSampling
from inchworm_hpc.methods.tilted.start import Start
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import Tapes
from inchworm_hpc.sampling.streams import Purpose, stream_key


class TiltedSteady(IteratedSteady):
    _shares, _burn_in = (2, 2, 8, 16, 36), 2

    def __init__(self, problem: Problem, team: Team, runs: Sequence[int], tapes: Tapes) -> None:
        super().__init__(problem, team, runs, tapes)
        self._sampling = TiltedSampling(problem, self._scheme, team, tapes, problem.samples * PAIRS)
        self._start = Start(self._sampling, self._scheme, team)
        self._weights = self._start.weights
        self._continuation = continuation = self._sampling.continuation
        tables = team.node.zeros((len(runs), *continuation.table_shape), np.complex64)
        self._tables = [continuation.tables(own) for own in tables]
        self._keys = [stream_key(problem.seed, Purpose.STEADY, run, 2) for run in runs]
        self.records["is_tilted"][team.node.owned(range(len(runs)))] = 1
        team.node.barrier()

    def prepare(self, stop: Stop = bool) -> bool:
        return self._start.prepare(stop)

    def pack_preparation(self) -> State:
        """A finished job needs none of it, and more runs would find it again."""
        is_finished = np.isfinite(self.records["growth_rate"]).all()
        return {} if is_finished else self._start.pack()

    def unpack_preparation(self, state: State) -> None:
        self._start.unpack(state)

    def _average(self, step: int, active: Sequence[int], stop: Stop) -> bool:
        if step == 1:
            for n in self.team.node.owned(active):
                self._set_k(n, self._start.values)
                self._trials[n], self._change[n] = len(self._start.history.changes), self._start.last_change
            self.team.node.barrier()
        return super()._average(step, active, stop)

    def _history_of(self, n: int) -> History:
        return self._start.history

    @functools.cached_property
    def _sampler(self) -> TiltedSampler:
        return self._sampling.pilot.sampler_for(self.problem.samples * PAIRS / sum(self._shares))

    def _sample(self, shares: range, runs: Sequence[int], stop: Stop) -> np.ndarray | None:
        tables, keys = [self._tables[n] for n in runs], [self._keys[n] for n in runs]
        owned = [runs.index(n) for n in self.team.node.owned(runs)]
        self.samples_drawn += len(runs) * self._sampler.samples(len(shares))
        return self._sampling.sigma(self._sampler, tables, keys, owned, stop, shares)

    def _solved(self, n: int, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        held = self._continuation, self._scheme, self._start.guide, sigma
        values, sigma, self._growth[n] = solve_held(*held, self._k[n], self._growth[n], ROUGH_ACCURACY)
        return values, sigma

    def _set_k(self, n: int, k: np.ndarray) -> None:
        self._k[n] = k
        self._continuation.fill(self._tables[n], k)

    def _final_state(self, n: int) -> Stationary:
        self.records["tilt_error"][n] = self._sampling.error_of(self._sigma[n], self._k[n])
        held = self._continuation, self._scheme, self._start.guide, self._sigma[n]
        return settle_held(*held, self._k[n], self._growth[n])

    def _share_seconds(self) -> float:
        return self._sampler.seconds()
