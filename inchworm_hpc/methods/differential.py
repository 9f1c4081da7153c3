"""The differential inchworm method: predict a row, sample its self-energy, and correct the row twice."""

from collections.abc import Callable, Sequence

import numpy as np

from inchworm_hpc.contour import stepper
from inchworm_hpc.contour.problem import Problem, memory_steps
from inchworm_hpc.contour.quadrature import STENCIL
from inchworm_hpc.contour.startup import Started, started_scheme
from inchworm_hpc.contour.store import Store, symmetry_of
from inchworm_hpc.methods.method import Method, State, pair_count
from inchworm_hpc.methods.preparation import Preparation
from inchworm_hpc.methods.sampler import Pilot, Sampler
from inchworm_hpc.model.job import Job
from inchworm_hpc.parallel.scheduler import by_item
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.pilot import Survey
from inchworm_hpc.sampling.strata import self_energy_strata
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.sampling.walker import Front

_CORRECTIONS = 2
#: The least effect that the pilot grants any value of Σ, so that all propagators stay usable.
_LEAST_EFFECT = 0.01


def stepping_seconds(job: Job, row: int) -> float:
    """A rough figure for the deterministic part of one run's row."""
    lags = min(row, memory_steps(job)) + 1
    return 6e-9 * lags * (lags + 200) + 1e-4


class Differential(Method):
    def __init__(
        self, job: Job, problem: Problem, team: Team, runs: Sequence[int], started: Started | None = None
    ) -> None:
        super().__init__(job, problem, team, runs)
        self.store = Store(problem, team.node, len(runs))
        self.sampler: Sampler | None = None
        self._preparation: Preparation | None = None
        self._saved_preparation: State = {}
        self._currents = self.curves[..., -len(job.leads) :]
        self._scheme, self._first_currents = started or started_scheme(job, problem)
        slopes = team.node.zeros((len(runs), *problem.twins.shape, STENCIL, problem.memory + 1), complex)
        self._sigma_g = team.node.zeros((len(runs), len(job.leads), *slopes.shape[2::2]), complex)
        self._runs = [stepper.Propagators(*arrays) for arrays in zip(self.store.g, self.store.k, slopes, strict=True)]
        # An extended job has a new plan, and must not meet the same points again.
        self._keys = [stream_key(job.solver.seed, Purpose.SELF_ENERGY, run, problem.steps) for run in runs]

    def prepare(self, stop: Callable[[], bool] = bool) -> bool:
        """Train the walkers on the noiseless solution of order 1."""
        solver, problem = self.job.solver, self.problem
        if solver.max_order is None or solver.max_order == 1 or self.sampler:
            return True
        if self._preparation is None:
            strata = self_energy_strata(solver.max_order, len(self.job.leads), problem.invariant, symmetry_of(problem))
            key, rows = stream_key(solver.seed, Purpose.PILOT), np.arange(1, problem.steps + 1)
            pilot = Pilot(self.team, strata, key, rows, solver.samples * pair_count(self.job))
            self._preparation = Preparation(self.team, pilot, self._first_order, self._saved_preparation)
            self._saved_preparation = {}
        if self._preparation.go_on(stop):
            self.sampler = Sampler(self.team, self._preparation.pilot)
        return self.sampler is not None

    def pack_preparation(self) -> State:
        return self._preparation.pack() if self._preparation else self._saved_preparation

    def unpack_preparation(self, state: State) -> None:
        self._saved_preparation = state

    def _first_order(self, team: Team) -> "Differential":
        """One run that is never prepared, and so samples nothing."""
        return Differential(self.job, self.problem, team, [0], (self._scheme, self._first_currents))

    def survey(self, rows: np.ndarray) -> Survey:
        """An error in Σ_K enters dP/dt multiplied by G, and one in Σ_G multiplied by K."""
        problem, g, k = self.problem, self.store.g[0], self.store.k[0]
        effect = np.zeros((len(rows), *problem.twins.shape, problem.memory + 1))
        effect[:, 0] = np.abs(k[:, :, rows]).max(0).swapaxes(0, 1)
        effect[:, 1:] = np.abs(g[:, np.minimum(rows, g.shape[1] - 1)]).swapaxes(0, 1)[:, None]
        # With a constant H, one value of Σ_G serves all later rows.
        fixed = np.zeros(effect.shape[:-1])
        for visit, lag in enumerate(np.minimum(rows, problem.memory)):
            fixed[visit, 0] = (np.abs(k[:, :, lag:, lag]).max(0) + _LEAST_EFFECT).sum(-1)
        copies = (problem.twins[:, None] == np.arange(problem.twins.shape[1])[:, None]).sum(-1)

        def by_channel(values: np.ndarray) -> np.ndarray:
            return np.repeat(values[:, :, None], len(self.job.leads), 2).reshape(len(rows), -1, *values.shape[3:])

        return Survey(
            rows,
            problem.steps,
            problem.memory,
            by_channel((effect + _LEAST_EFFECT) * copies[..., None]),
            by_channel(fixed * copies),
        )

    def advance(self, row: int, active: Sequence[int], stop: Callable[[], bool]) -> bool:
        problem, team, scheme, leads = self.problem, self.team, self._scheme, len(self.job.leads)
        (kinds, states), lags = problem.twins.shape, min(row, problem.memory) + 1
        mine = [(active.index(n), n) for n in self.team.node.owned(active)]
        slopes = np.zeros((len(active), kinds, states, lags), complex)
        with team.clock("stepping"):
            for place, n in mine:
                stepper.extrapolate(scheme, self._runs[n], row, slopes[place])
                stepper.correct(scheme, self._runs[n], row, slopes[place])
                if self.sampler:
                    self.store.publish(n, row)
            team.node.barrier()

            sampled = np.zeros((len(active), kinds, leads, states, lags), complex)
            if self.sampler:
                tables, keys = [self.store.tables[n] for n in active], [self._keys[n] for n in active]
                sums = self.sampler.sample(Front(row, row, lags - 1), tables, keys, stop)
                if sums is None:
                    return False
                self.samples_drawn += len(active) * self.sampler.samples(row)
                for kind, twins in enumerate(problem.twins):
                    sampled[:, kind] = sums.reshape(sampled.shape)[:, kind][:, :, twins]
                sampled *= (tables[0].line_unit / problem.dt) ** 2
            if problem.invariant:
                sampled[:, 0] = self._with_earlier_lags(row, active, sampled[:, 0])

            for correction in range(_CORRECTIONS):
                slopes[:] = 0
                for place, first, last in by_item(team.share(len(active) * lags), lags):
                    run = self._runs[active[place]]
                    stepper.memory_integrals(scheme, run, sampled[place], row, (first, last), (0, leads), slopes[place])
                team.add_up(slopes)
                for place, n in mine:
                    if correction == _CORRECTIONS - 1:
                        self._currents[n, row] = stepper.currents(scheme, self._runs[n], sampled[place], row)
                        self._currents[n, row] += self._first_currents[row] if row <= stepper.START else 0
                    stepper.correct(scheme, self._runs[n], row, slopes[place])
                    if correction == _CORRECTIONS - 1:
                        self.store.publish(n, row)
                        self.record_populations(n, row, self.store.k[n, :, :, row, 0].real)
                team.node.barrier()
        return True

    def _with_earlier_lags(self, row: int, active: Sequence[int], newest: np.ndarray) -> np.ndarray:
        """With a constant H, a row samples Σ_G at its largest lag only. Earlier rows gave the others."""
        known = self._sigma_g[list(active), ..., : newest.shape[-1]]
        if row <= self.problem.memory:
            known[..., row] = newest[..., row]
            for n in self.team.node.owned(active):
                self._sigma_g[n, ..., row] = newest[active.index(n), ..., row]
        return known

    def effort(self, row: int) -> float:
        return stepping_seconds(self.job, row) + (self.sampler.plan.seconds(row) if self.sampler else 0)

    def pack(self, n: int, done: int) -> State:
        lags = min(done, self.problem.memory) + 1
        slopes = self._runs[n].slopes[..., :lags].copy()
        slopes[:, :, (done + 1) % STENCIL] = 0  # the oldest row is not needed, and a stopped step overwrites it
        return self.store.pack(n, done) | {"slopes": slopes, "sigma_g": self._sigma_g[n, ..., :lags]}

    def unpack(self, n: int, done: int, state: State) -> None:
        lags = min(done, self.problem.memory) + 1
        self.store.unpack(n, done, state)
        self._runs[n].slopes[..., :lags], self._sigma_g[n, ..., :lags] = state["slopes"], state["sigma_g"]
