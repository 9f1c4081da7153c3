"""The differential inchworm method, which adds one row of propagators in each step:

1. Predict the row from the earlier ones, and show it to the walkers.
2. Sample its self-energy Σ from order 2 up. Order 1 is a product of known functions, and needs no samples.
3. Compute the memory integrals D = ∫ Σ X, and correct the row with ∂X/∂t₁ = −iH X + D. Do that twice.

docs/plain_solver.py does the same in a few lines, without the sampling.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from inchworm_hpc.contour.history import LEAST_OLD_ROWS, History, has_old_rows
from inchworm_hpc.contour.problem import Problem, Structure
from inchworm_hpc.contour.startup import Started, started_scheme
from inchworm_hpc.contour.step import memory_integrals, stepper
from inchworm_hpc.contour.step.quadrature import STENCIL
from inchworm_hpc.contour.step.scheme import START, Propagators
from inchworm_hpc.contour.store import Places, State, Store, guide_places, in_layout, propagator_bytes
from inchworm_hpc.methods.method import RUNAWAY, RowMethod, Stop
from inchworm_hpc.methods.walkers.effects import self_energy_survey
from inchworm_hpc.methods.walkers.fitting import Fitter, fit_seconds, may_pay
from inchworm_hpc.methods.walkers.sampler import Pilot, Sampler, survey_rows
from inchworm_hpc.parallel.scheduler import by_item
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.fits import NO_FITS, Fits
from inchworm_hpc.sampling.qmc.pilot import Survey
from inchworm_hpc.sampling.qmc.strata import Tapes, node_values, self_energy_strata, with_fits
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.sampling.tables import Front


def _row_seconds(structure: Structure, row: int) -> float:
    """A rough figure for the deterministic part of one run's row."""
    lags = min(row, structure.memory_steps) + 1
    if has_old_rows(structure, row):
        for_each_lag = 2.5e-7 + 3e-10 * lags
    else:
        for_each_lag = 1.5e-7 + (1.5e-9 if structure.time_invariant else 3e-9) * lags
    return structure.layout.k_products * lags * for_each_lag + 1.5e-4


def _sampled_rows(structure: Structure) -> np.ndarray:
    return np.arange(max(structure.zero_row, 1), structure.zero_row + structure.steps + 1)


def places_of_guide(structure: Structure) -> Places:
    """The run of order 1 that trains the walkers keeps only the rows that they will read."""
    return guide_places(structure, survey_rows(_sampled_rows(structure)).tolist())


class Differential(RowMethod):
    """The arrays of one row have a first axis `place`, for the active runs. Without tapes this is order 1.

    If the job starts from a steady state, that fills the rows before t = 0. Rows then count from the first of those,
    and steps from t = 0.
    """

    has_walkers = True
    compiling_jobs = ((1, 2), (LEAST_OLD_ROWS, 1))

    def __init__(
        self,
        problem: Problem,
        team: Team,
        runs: Sequence[int],
        tapes: Tapes,
        started: Started | None = None,
        places: Places | None = None,
    ) -> None:
        super().__init__(problem, team, runs, tapes)
        layout, lags, node = problem.layout, problem.memory_steps + 1, team.node
        self.store = Store(problem, len(runs), node.zeros, node.owned(range(len(runs))), places)
        self.sampler: Sampler | None = None
        self._strata = self_energy_strata(tapes, problem.time_invariant)
        self._samples = problem.samples * self.pairs(problem)  # of one run
        self._fitter = Fitter(problem) if may_pay(problem, self._strata, self._samples) else None
        self._fits: list[Fits] = []  # of each run's present row, if the pilot has chosen to use them
        self._preparation: Preparation | None = None
        self._saved_preparation: State = {}
        self._started = started or started_scheme(problem)
        self._scheme = self._started.scheme
        integrals = node.zeros((len(runs), layout.size, STENCIL, lags), complex)
        self._sigma_g = node.zeros((len(runs), layout.g_size, len(problem.measured_lines), lags), complex)
        k_slots = layout.size - layout.g_size if problem.time_invariant and len(self._strata.table) else 0
        self._sigma_k = node.zeros(
            (len(runs), 2, k_slots, len(problem.measured_lines), lags), complex
        )  # of the latest two rows
        by_run = zip(self.store.g, self.store.k, integrals, strict=True)
        self._runs = [Propagators(*arrays, self.store.places.of_rows) for arrays in by_run]
        self._history = History(problem, self._scheme, self._runs, node.zeros)
        # An extended job has a new plan, and must not meet the same points again.
        self._keys = [stream_key(problem.seed, Purpose.SELF_ENERGY, run, problem.steps) for run in runs]
        if problem.initial_steady:
            for n in node.owned(range(len(runs))):
                self._begin_from_steady_state(n)
        node.barrier()

    @classmethod
    def stepping_seconds(cls, structure: Structure) -> float:
        return sum(_row_seconds(structure, structure.zero_row + step) for step in range(1, structure.steps + 1))

    @classmethod
    def preparation_bytes(cls, structure: Structure) -> int:
        return propagator_bytes(structure, places_of_guide(structure)) if structure.max_order != 1 else 0

    def _begin_from_steady_state(self, n: int) -> None:
        layout = self.problem.layout
        steady = {name: values[self.runs[n], 0] for name, values in self.problem.initial_steady.items()}
        self.store.fill(n, self.problem.zero_row, in_layout(layout, steady, "propagators"))
        self._runs[n].integrals[:] = in_layout(layout, steady, "slopes")[:, None]
        for name, values in self.records.items():
            values[n, 0] = steady[name]

    def advance(self, step: int, active: Sequence[int], stop: Stop) -> bool:
        """The row of t = 0 after a steady state is computed too, since it takes the correction for a jump."""
        zero_row = self.problem.zero_row
        rows = [zero_row, zero_row + 1] if zero_row and step == 1 else [zero_row + step]
        return all(self._advance_row(row, active, stop) for row in rows)

    def _advance_row(self, row: int, active: Sequence[int], stop: Stop) -> bool:
        with self.team.clock("stepping"):
            self._predict(row, active)
            team, runs = self._steppers(active)
            sigma = self._sample(row, active, runs, stop)
            if sigma is None:
                return False
            self._sum_old_rows(team, row, runs, sigma)
            self._history.note_summed(active, row)
            self._correct(team, row, runs, sigma)
            team.node.barrier()
            self._correct(team, row, runs, sigma, final=True)
            self.team.node.barrier()
        return True

    def _steppers(self, active: Sequence[int]) -> tuple[Team, Sequence[int]]:
        """The ranks that share the memory integrals with this one, and their runs.

        If all ranks are on one node and own equally many runs, each takes its own, and has nothing to exchange.
        """
        if self.team.node.size == self.team.size and self.team.owns_evenly(active):
            return Team(clock=self.team.clock), self.team.owned(active)
        return self.team, active

    def _own(self, active: Sequence[int]) -> list[tuple[int, int]]:
        """The place and the number of each run that this rank writes for its node."""
        return [(active.index(n), n) for n in self.team.node.owned(active)]

    def _lags(self, row: int) -> int:
        return min(row, self.problem.memory_steps) + 1

    def _predict(self, row: int, active: Sequence[int]) -> None:
        """Extrapolate the row, and show it to the walkers."""
        integrals = np.zeros((self.problem.layout.size, self._lags(row)), complex)
        for _, n in self._own(active):
            stepper.predict(self._scheme, self._runs[n], row, integrals)
            if self.sampler:
                self.store.publish(n, row)
            if self._fitter and self._fits:
                self._fitter.fit(self.store, n, row, self._fits[n], 0)
        self.team.node.barrier()

    def _sample(self, row: int, active: Sequence[int], runs: Sequence[int], stop: Stop) -> np.ndarray | None:
        """Sample the active runs, and give Σ from order 2 up for `runs`: [place, line, slot, lag]. None if stopped."""
        problem, lags = self.problem, self._lags(row)
        shape = len(runs), len(problem.measured_lines), problem.layout.size, lags
        if self.sampler is None:
            return np.zeros(shape, complex)
        tables, keys = [self.store.tables[n] for n in active], [self._keys[n] for n in active]
        carries = [self.sampler.plan.carry(row) * self._can_carry(n, row) for n in active]
        fits = [self._fits[n] for n in active if self._fits]
        sums = self.sampler.sample(Front(row, row, lags - 1), tables, keys, stop, carries=carries, fits=fits)
        if sums is None:
            return None
        self.samples_drawn += len(active) * self.sampler.samples(row)
        places = [active.index(n) for n in runs]
        sigma = sums[places].reshape(shape) * problem.sampled_lines.sizes[:, None, None]
        in_cells = slice(problem.layout.g_size * problem.time_invariant, None)
        if problem.time_invariant:
            self._carry_sigma_k(row, runs, [carries[place] for place in places], sigma[:, :, in_cells].swapaxes(1, 2))
        sigma[:, :, in_cells] = node_values(sigma[:, :, in_cells])
        if problem.time_invariant:
            self._complete_sigma_g(row, runs, sigma[:, :, : problem.layout.g_size].swapaxes(1, 2))
        return sigma

    def _can_carry(self, n: int, row: int) -> bool:
        """Whether the Σ_K of the row before is known. A checkpoint of format 1 lacks it."""
        return not np.isnan(self._sigma_k[n, (row - 1) % 2, ..., 0]).any()

    def _carry_sigma_k(self, row: int, active: Sequence[int], carries: Sequence[float], cells: np.ndarray) -> None:
        """Add what the walkers have left out of cells[place, slot, line, lag]: see sampling/qmc/plan.py."""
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
        for place, n in self._own(active) if row <= self.problem.memory_steps else ():
            self._sigma_g[n, ..., row] = sigma_g[place, ..., row]

    def _sum_old_rows(self, team: Team, row: int, active: Sequence[int], sigma: np.ndarray) -> None:
        """Do the sums of contour/history.py, once for a block of rows. The ranks of each node share the work."""
        if lacking := [n for n in active if self._history.lacks(n, row)]:
            panels = self._history.panels(row)
            for item, first, stop in by_item(team.node.share(len(lacking) * panels), panels):
                n = lacking[item]
                self._history.sum_old_rows(n, row, sigma[active.index(n)], range(first, stop))
            team.node.barrier()

    def _memory_integrals(self, team: Team, row: int, active: Sequence[int], sigma: np.ndarray) -> np.ndarray:
        """The memory integrals D, as [place, slot, lag]. All ranks take a share, and a run's owner has the whole."""
        lags, leads, recent = self._lags(row), (0, self.problem.leads), self._history.recent_rows(row)
        integrals = np.zeros((len(active), self.problem.layout.size, lags), complex)
        for place, first, stop in by_item(team.share(len(active) * lags), lags):
            run, share = self._runs[active[place]], (first, stop)
            memory_integrals.add_memory_integrals(
                self._scheme, run, sigma[place], row, share, leads, recent, integrals[place]
            )
        team.add_up(integrals)
        for place, n in self._own(active):
            self._history.complete(n, row, sigma[place], integrals[place])
        return integrals

    def _correct(self, team: Team, row: int, active: Sequence[int], sigma: np.ndarray, final: bool = False) -> None:
        """Compute the row anew from its memory integrals. The final time, also publish and record it."""
        integrals = self._memory_integrals(team, row, active, sigma)
        for place, n in self._own(active):
            currents = self._currents(row, n, sigma[place]) if final else None  # from the row that gave D
            stepper.correct(self._scheme, self._runs[n], row, integrals[place])
            if final:
                self.store.publish(n, row)
                self._record_row(n, row, currents)

    def _record_row(self, n: int, row: int, currents: np.ndarray | None) -> None:
        if (step := row - self.problem.zero_row) > 0:
            self.record(n, step, self.store.row(n, row, 1)[:, 0], currents)
            if step < len(self.problem.jump_defects):
                self.records["curves"][n, step] += self.problem.jump_defects[step]

    def _currents(self, row: int, n: int, sigma: np.ndarray) -> np.ndarray:
        integral_of = partial(memory_integrals.diagonal_integral, self._scheme, self._runs[n], sigma, row)
        currents = self.problem.readout.currents(self.store.row(n, row, 1)[:, 0], integral_of)
        return currents + self._started.current_defects[row] if row <= START else currents

    def ran_away(self, step: int, active: Sequence[int]) -> bool:
        row = self.problem.zero_row + step
        return not np.all(np.abs(self.store.k_row(row)[list(active), :, : self._lags(row)]) < RUNAWAY)

    def effort(self, step: int) -> float:
        row = self.problem.zero_row + step
        return _row_seconds(self.problem, row) + (self.sampler.plan.seconds(row) if self.sampler else 0)

    def prepare(self, stop: Stop = bool) -> bool:
        """Train the walkers on the noiseless solution of order 1."""
        if self.sampler or not len(self._strata.table):
            return True
        if self._preparation is None:
            key, rows = stream_key(self.problem.seed, Purpose.PILOT), _sampled_rows(self.problem)
            candidates = with_fits(self._strata) if self._fitter else self._strata
            pilot = Pilot(self.team, candidates, key, rows, self._samples, fit_seconds(self.problem))
            self._preparation = Preparation(self.team, pilot, self._first_order, self._fitter, self._saved_preparation)
            self._saved_preparation = {}
        if self._preparation.go_on(stop):
            self.sampler = Sampler(self.team, self._preparation.pilot)
            if self._fitter and self.sampler.needs_fits:
                self._fits = self._fitter.allocate(len(self.runs), 1, self.team.node.zeros)
        return self.sampler is not None

    def _first_order(self, team: Team) -> "Differential":
        return Differential(self.problem, team, [0], {}, self._started, places_of_guide(self.problem))

    def survey(self, rows: np.ndarray) -> Survey:
        """The effects of errors at these rows, from those that a guide has kept, which stand for all."""
        kept, places = self.store.places.lasting, self.store.places.of_rows
        g, k = self.store.g[0, :, :kept], self.store.k[0, :, :kept]
        return self_energy_survey(self.problem, self._scheme.products, g, k, rows, places)

    def pack_preparation(self) -> State:
        return self._preparation.pack() if self._preparation else self._saved_preparation

    def unpack_preparation(self, state: State) -> None:
        self._saved_preparation = state

    def pack(self, n: int, done: int) -> State:
        row = self.problem.zero_row + done
        integrals = self._runs[n].integrals[..., : self._lags(row)].copy()
        integrals[:, (row + 1) % STENCIL] = 0  # the oldest row is not needed, and a stopped step overwrites it
        state = self.store.pack(n, done) | {"slopes": integrals, "sigma_g": self._sigma_g[n, ..., : self._lags(row)]}
        return state | ({"sigma_k": self._sigma_k[n, row % 2, ..., : self._lags(row)]} if self._sigma_k.size else {})

    def unpack(self, n: int, done: int, state: State) -> None:
        layout, lags = self.problem.layout, self._lags(self.problem.zero_row + done)
        self.store.unpack(n, done, state)
        self._runs[n].integrals[..., :lags] = in_layout(layout, state, "slopes")
        self._sigma_g[n, ..., :lags] = in_layout(layout, state, "sigma_g", slice(layout.g_size))
        if self._sigma_k.size:
            carried = self._sigma_k[n, (self.problem.zero_row + done) % 2, ..., :lags]
            carried[:] = (
                in_layout(layout, state, "sigma_k", slice(layout.g_size, None)) if "sigma_k" in state else np.nan
            )


#: What the names of the guide's arrays begin with in a checkpoint.
_GUIDE = "order1_"


class Preparation:
    """What precedes the first sampled row: the guide, which is one run of order 1, and the pilot that it trains.

    Both go on in small pieces that do not depend on the ranks, so a preparation that was stopped and restored ends
    with the same bits. `saved` is what `pack` gave in an earlier launch, on the first rank of each node. It is ignored
    unless it was made for the same pilot. All but `pack` is collective over the team.
    """

    def __init__(
        self, team: Team, pilot: Pilot, make_guide: Callable[[Team], Differential], fitter: Fitter | None, saved: State
    ) -> None:
        self.pilot, self._fitter = pilot, fitter
        self._team = team.split(0)  # closing it frees the guide's arrays
        self._team.choose_node(0 if team.node.size > 1 else np.inf)
        small_part = team.node.on_root(lambda: {name: saved[name] for name in saved if not name.startswith(_GUIDE)})
        self._rows_done = int(small_part["rows_done"]) if pilot.unpack(small_part) else 0
        self._guide = None if pilot.finished else make_guide(self._team)
        if self._guide and self._rows_done and team.node.rank == 0:
            state = {name.removeprefix(_GUIDE): saved[name] for name in saved if name.startswith(_GUIDE)}
            self._guide.unpack(0, self._rows_done, state)
        self._team.node.barrier()

    def go_on(self, pause: Stop) -> bool:
        """Do at least one piece, and more until pause() on some rank. Returns whether the pilot is trained."""
        if guide := self._guide:
            while self._rows_done < guide.problem.steps:
                self._rows_done += 1
                guide.advance(self._rows_done, [0], bool)
                if self._team.largest(pause())[0]:
                    return False
            visits = survey_rows(self.pilot.rows)
            fits = self._fitter.fits_of_rows(guide.store, visits) if self._fitter else NO_FITS
            self.pilot.train(guide.store.tables[0], guide.survey(visits), pause, fits)
            if not self.pilot.finished:
                return False
        self._guide = None
        self._team.close()
        return True

    def pack(self) -> State:
        state = self.pilot.pack() | {"rows_done": np.array(self._rows_done)}
        if self._guide:
            state |= {_GUIDE + name: values for name, values in self._guide.pack(0, self._rows_done).items()}
        return state
