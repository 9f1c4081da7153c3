"""The differential inchworm method: predict a row, sample its self-energy, and correct the row twice."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from inchworm_hpc.contour import memory, stepper
from inchworm_hpc.contour.history import History, has_old_rows
from inchworm_hpc.contour.places import Places, guide_places
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.quadrature import STENCIL
from inchworm_hpc.contour.scheme import START, Propagators
from inchworm_hpc.contour.startup import Started, started_scheme
from inchworm_hpc.contour.store import State, Store, in_layout
from inchworm_hpc.contour.structure import Structure
from inchworm_hpc.methods.effects import self_energy_survey
from inchworm_hpc.methods.method import RUNAWAY, Method
from inchworm_hpc.methods.preparation import Preparation
from inchworm_hpc.methods.sampler import Pilot, Sampler, survey_rows
from inchworm_hpc.parallel.scheduler import by_item
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.cells import node_values
from inchworm_hpc.sampling.strata import Tapes, self_energy_strata
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.sampling.survey import Survey
from inchworm_hpc.sampling.workspace import Front


def stepping_seconds(structure: Structure, row: int) -> float:
    """A rough figure for the deterministic part of one run's row."""
    lags = min(row, structure.memory) + 1
    if has_old_rows(structure, row):
        for_each_lag = 2.5e-7 + 3e-10 * lags
    else:
        for_each_lag = 1.5e-7 + (1.5e-9 if structure.invariant else 3e-9) * lags
    return structure.layout.k_products * lags * for_each_lag + 1.5e-4


def _sampled_rows(structure: Structure) -> np.ndarray:
    return np.arange(max(structure.origin, 1), structure.origin + structure.steps + 1)


def places_of_guide(structure: Structure) -> Places:
    """The run of order 1 that trains the walkers keeps only the rows that they will read."""
    return guide_places(structure, survey_rows(_sampled_rows(structure)).tolist())


class Differential(Method):
    """Arrays of one row have a first axis `place`, for the active runs. Without tapes this is order 1.

    If the job starts from a steady state, `origin` has that state's records, and its runs fill the rows before t = 0.
    Rows then count from the first of those, and steps from t = 0.
    """

    def __init__(
        self,
        problem: Problem,
        team: Team,
        runs: Sequence[int],
        tapes: Tapes,
        origin: State | None = None,
        started: Started | None = None,
        places: Places | None = None,
    ) -> None:
        super().__init__(problem, team, runs)
        layout, lags, node = problem.layout, problem.memory + 1, team.node
        self.store = Store(problem, len(runs), node.zeros, node.owned(range(len(runs))), places)
        self.sampler: Sampler | None = None
        self._strata = self_energy_strata(tapes, problem.invariant)
        self._preparation: Preparation | None = None
        self._saved_preparation: State = {}
        self._started = started or started_scheme(problem)
        self._scheme = self._started.scheme
        slopes = node.zeros((len(runs), layout.size, STENCIL, lags), complex)
        self._sigma_g = node.zeros((len(runs), layout.g_size, len(problem.tips), lags), complex)
        k_slots = layout.size - layout.g_size if problem.invariant and len(self._strata.table) else 0
        self._sigma_k = node.zeros((len(runs), 2, k_slots, len(problem.tips), lags), complex)  # of the latest two rows
        by_run = zip(self.store.g, self.store.k, slopes, strict=True)
        self._runs = [Propagators(*arrays, self.store.places.of_rows) for arrays in by_run]
        self._history = History(problem, self._scheme, self._runs, node.zeros)
        # An extended job has a new plan, and must not meet the same points again.
        self._keys = [stream_key(problem.solver.seed, Purpose.SELF_ENERGY, run, problem.steps) for run in runs]
        self._origin = origin
        for n in node.owned(range(len(runs))) if origin else ():
            self._begin_from({name: values[runs[n], 0] for name, values in (origin or {}).items()}, n)
        node.barrier()

    def _begin_from(self, steady: State, n: int) -> None:
        layout = self.problem.layout
        self.store.fill(n, self.problem.origin, in_layout(layout, steady, "propagators"))
        self._runs[n].slopes[:] = in_layout(layout, steady, "slopes")[:, None]
        for name, values in self.records.items():
            values[n, 0] = steady[name]

    def advance(self, step: int, active: Sequence[int], stop: Callable[[], bool]) -> bool:
        """The row of t = 0 after a steady state is computed too, since it takes the correction for a jump."""
        origin = self.problem.origin
        rows = [origin, origin + 1] if origin and step == 1 else [origin + step]
        return all(self._advance_row(row, active, stop) for row in rows)

    def _advance_row(self, row: int, active: Sequence[int], stop: Callable[[], bool]) -> bool:
        with self.team.clock("stepping"):
            self._predict(row, active)
            sigma = self._sample(row, active, stop)
            if sigma is None:
                return False
            self._sum_old_rows(row, active, sigma)
            self._correct(row, active, sigma)
            self._correct(row, active, sigma, final=True)
        return True

    def _own(self, active: Sequence[int]) -> list[tuple[int, int]]:
        """The place and the number of each run that this rank writes for its node."""
        return [(active.index(n), n) for n in self.team.node.owned(active)]

    def _lags(self, row: int) -> int:
        return min(row, self.problem.memory) + 1

    def _predict(self, row: int, active: Sequence[int]) -> None:
        """Extrapolate the row, and show it to the walkers."""
        slopes = np.zeros((self.problem.layout.size, self._lags(row)), complex)
        for _, n in self._own(active):
            stepper.predict(self._scheme, self._runs[n], row, slopes)
            if self.sampler:
                self.store.publish(n, row)
        self.team.node.barrier()

    def _sample(self, row: int, active: Sequence[int], stop: Callable[[], bool]) -> np.ndarray | None:
        """Σ from order 2 up, as [place, tip, slot, lag], or None if stopped."""
        problem, lags = self.problem, self._lags(row)
        shape = len(active), len(problem.tips), problem.layout.size, lags
        if self.sampler is None:
            return np.zeros(shape, complex)
        tables, keys = [self.store.tables[n] for n in active], [self._keys[n] for n in active]
        carries = [self.sampler.plan.carry(row) * self._can_carry(n, row) for n in active]
        sums = self.sampler.sample(Front(row, row, lags - 1), tables, keys, stop, carries=carries)
        if sums is None:
            return None
        self.samples_drawn += len(active) * self.sampler.samples(row)
        sigma = sums.reshape(shape) * problem.lines.tip_sizes[:, None, None]
        in_cells = slice(problem.layout.g_size * problem.invariant, None)
        if problem.invariant:
            self._carry_sigma_k(row, active, carries, sigma[:, :, in_cells].swapaxes(1, 2))
        sigma[:, :, in_cells] = node_values(sigma[:, :, in_cells])
        if problem.invariant:
            self._complete_sigma_g(row, active, sigma[:, :, : problem.layout.g_size].swapaxes(1, 2))
        return sigma

    def _can_carry(self, n: int, row: int) -> bool:
        """Not after a checkpoint of format 1, which lacks Σ_K."""
        return not np.isnan(self._sigma_k[n, (row - 1) % 2, ..., 0]).any()

    def _carry_sigma_k(self, row: int, active: Sequence[int], carries: Sequence[float], cells: np.ndarray) -> None:
        """Add what the walkers have left out of cells[place, slot, tip, lag]: see sampling/carrying.py."""
        lags = self._lags(row)
        for own, n, carry in zip(cells, active, carries, strict=True):
            if carry:
                own += carry * self._sigma_k[n, (row - 1) % 2, ..., :lags]
        for place, n in self._own(active):
            self._sigma_k[n, row % 2, ..., :lags] = cells[place]

    def _complete_sigma_g(self, row: int, active: Sequence[int], sigma_g: np.ndarray) -> None:
        """With a constant H, a row samples Σ_G at the lag `row` only. Earlier rows gave the others."""
        earlier = min(row, self._lags(row))
        sigma_g[..., :earlier] = self._sigma_g[list(active), ..., :earlier]
        for place, n in self._own(active) if row <= self.problem.memory else ():
            self._sigma_g[n, ..., row] = sigma_g[place, ..., row]

    def _sum_old_rows(self, row: int, active: Sequence[int], sigma: np.ndarray) -> None:
        """Once for a block of rows. The ranks of each node share the work."""
        if lacking := [n for n in active if self._history.lacks(n, row)]:
            panels = self._history.panels(row)
            for item, first, stop in by_item(self.team.node.share(len(lacking) * panels), panels):
                n = lacking[item]
                self._history.sum_old_rows(n, row, sigma[active.index(n)], range(first, stop))
            self.team.node.barrier()
            self._history.note_summed(lacking, row)

    def _slopes(self, row: int, active: Sequence[int], sigma: np.ndarray) -> np.ndarray:
        """The memory integrals D, as [place, slot, lag]. All ranks take a share, and a run's owner has the whole."""
        lags, leads, recent = self._lags(row), (0, self.problem.leads), self._history.recent_rows(row)
        slopes = np.zeros((len(active), self.problem.layout.size, lags), complex)
        for place, first, stop in by_item(self.team.share(len(active) * lags), lags):
            run, share = self._runs[active[place]], (first, stop)
            memory.add_memory_integrals(self._scheme, run, sigma[place], row, share, leads, recent, slopes[place])
        self.team.add_up(slopes)
        for place, n in self._own(active):
            self._history.complete(n, row, sigma[place], slopes[place])
        return slopes

    def _correct(self, row: int, active: Sequence[int], sigma: np.ndarray, final: bool = False) -> None:
        """Compute the row anew from its slopes. The final time, also publish and record it."""
        slopes = self._slopes(row, active, sigma)
        for place, n in self._own(active):
            currents = self._currents(row, n, sigma[place]) if final else None  # from the same row as the slopes
            stepper.correct(self._scheme, self._runs[n], row, slopes[place])
            if final:
                self.store.publish(n, row)
                self._record_row(n, row, currents)
        self.team.node.barrier()

    def _record_row(self, n: int, row: int, currents: np.ndarray | None) -> None:
        if (step := row - self.problem.origin) > 0:
            self.record(n, step, self.store.row(n, row, 1)[:, 0], currents)
            if step < len(self.problem.jump_defects):
                self.records["curves"][n, step] += self.problem.jump_defects[step]

    def _currents(self, row: int, n: int, sigma: np.ndarray) -> np.ndarray:
        slope_of = partial(memory.diagonal_slope, self._scheme, self._runs[n], sigma, row)
        currents = self.problem.readout.currents(self.store.row(n, row, 1)[:, 0], slope_of)
        return currents + self._started.current_defects[row] if row <= START else currents

    def ran_away(self, step: int, active: Sequence[int]) -> bool:
        row = self.problem.origin + step
        return not np.all(np.abs(self.store.k_row(row)[list(active), :, : self._lags(row)]) < RUNAWAY)

    def effort(self, step: int) -> float:
        row = self.problem.origin + step
        return stepping_seconds(self.problem, row) + (self.sampler.plan.seconds(row) if self.sampler else 0)

    def prepare(self, stop: Callable[[], bool] = bool) -> bool:
        """Train the walkers on the noiseless solution of order 1."""
        solver = self.problem.solver
        if self.sampler or not len(self._strata.table):
            return True
        if self._preparation is None:
            key, rows = stream_key(solver.seed, Purpose.PILOT), _sampled_rows(self.problem)
            pilot = Pilot(self.team, self._strata, key, rows, solver.samples * self.problem.pairs)
            self._preparation = Preparation(self.team, pilot, self._first_order, self._saved_preparation)
            self._saved_preparation = {}
        if self._preparation.go_on(stop):
            self.sampler = Sampler(self.team, self._preparation.pilot)
        return self.sampler is not None

    def _first_order(self, team: Team) -> "Differential":
        return Differential(self.problem, team, [0], {}, self._origin, self._started, places_of_guide(self.problem))

    def survey(self, rows: np.ndarray) -> Survey:
        """From the rows that a guide has kept, which stand for all."""
        kept, places = self.store.places.lasting, self.store.places.of_rows
        g, k = self.store.g[0, :, :kept], self.store.k[0, :, :kept]
        return self_energy_survey(self.problem, self._scheme.products, g, k, rows, places)

    def pack_preparation(self) -> State:
        return self._preparation.pack() if self._preparation else self._saved_preparation

    def unpack_preparation(self, state: State) -> None:
        self._saved_preparation = state

    def pack(self, n: int, done: int) -> State:
        row = self.problem.origin + done
        slopes = self._runs[n].slopes[..., : self._lags(row)].copy()
        slopes[:, (row + 1) % STENCIL] = 0  # the oldest row is not needed, and a stopped step overwrites it
        state = self.store.pack(n, done) | {"slopes": slopes, "sigma_g": self._sigma_g[n, ..., : self._lags(row)]}
        return state | ({"sigma_k": self._sigma_k[n, row % 2, ..., : self._lags(row)]} if self._sigma_k.size else {})

    def unpack(self, n: int, done: int, state: State) -> None:
        layout, lags = self.problem.layout, self._lags(self.problem.origin + done)
        self.store.unpack(n, done, state)
        self._runs[n].slopes[..., :lags] = in_layout(layout, state, "slopes")
        self._sigma_g[n, ..., :lags] = in_layout(layout, state, "sigma_g", slice(layout.g_size))
        if self._sigma_k.size:
            carried = self._sigma_k[n, (self.problem.origin + done) % 2, ..., :lags]
            carried[:] = (
                in_layout(layout, state, "sigma_k", slice(layout.g_size, None)) if "sigma_k" in state else np.nan
            )
