"""The propagators of several runs, and the walkers' tables of them."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from inchworm_hpc.contour.history import history_shapes
from inchworm_hpc.contour.layout import Layout
from inchworm_hpc.contour.places import NOWHERE, Places, run_places
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.quadrature import STENCIL
from inchworm_hpc.contour.structure import Structure
from inchworm_hpc.sampling.tables import Tables, publish_curves, publish_rows, table_shapes

State = dict[str, np.ndarray]
#: Gives an array of zeros of this shape and type.
Allocator = Callable[[tuple[int, ...], type], np.ndarray]


def bath_tables(problem: Problem) -> Tables:
    """Tables with the bath alone, and no propagators."""
    curves, sheets = np.zeros((0, 0), np.complex64), np.zeros((0, 0, 0), np.complex64)
    return Tables(problem.lines.tables, curves, sheets, problem.layout.transposes)


def first_turns(problem: Problem) -> np.ndarray:
    """[slot]: over the first steps, an element turns with the energy of its column."""
    energies = np.diag(problem.hamiltonian.at(np.array([problem.dt / 2]))[0]).real
    return np.exp(-1j * problem.dt * energies[problem.layout.elements[2]])


def _shapes(structure: Structure, places: Places) -> list[tuple[tuple[int, ...], type]]:
    """The shapes and types of one run's g, k, curves and sheets."""
    layout, rows, memory = structure.layout, places.lasting + places.ring, structure.memory
    on_curves = layout.g_size * structure.invariant
    curves, sheets = table_shapes(on_curves, layout.size - on_curves, int(places.in_sheets.max()) + 1, memory)
    g = (layout.g_size, 1 if structure.invariant else rows, memory + 1)
    k = (layout.size - layout.g_size, rows, memory + 1)
    return [(g, np.complex128), (k, np.complex128), (curves, np.complex64), (sheets, np.complex64)]


def propagator_bytes(structure: Structure, places: Places | None = None) -> int:
    """The memory of one run: its propagators, their tables, its latest slopes and self-energy, and its old sums."""
    if structure.solver.method == "bare":
        return 1000 * structure.solver.steps
    latest = 16 * (STENCIL + 3 * len(structure.tips)) * structure.layout.size * (structure.memory + 1)
    arrays = _shapes(structure, places or run_places(structure))
    arrays += [(shape, np.complex128) for shape in history_shapes(structure)]
    return latest + sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in arrays)


def in_layout(layout: Layout, state: State, name: str, slots: slice = slice(None)) -> np.ndarray:
    """A stored array [slot, ...] that has these slots, rearranged for this layout.

    The layouts differ if, for one, a drive breaks a symmetry only after the t_max that was stored.
    """
    stored = Layout(state["slots"], state["signs"])
    source, sign = (values[slots] for values in layout.taken_from(stored))
    values = state[name][np.maximum(source - (stored.g_size if slots.start else 0), 0)]
    values[sign < 0] *= -1
    values[sign == 0] = 0
    return values


class Store:
    """g[run, slot, place, lag] and k[run, slot − those of G, place, lag]. A row's place is its number, unless the
    job drops its history or other `places` are given.

    This rank puts the runs in `own` at t = 0. Others may read them after a barrier.
    """

    def __init__(
        self, problem: Problem, runs: int, zeros: Allocator, own: Iterable[int], places: Places | None = None
    ) -> None:
        self._problem, self._g_slots, self.places = problem, problem.layout.g_size, places or run_places(problem)
        arrays = _shapes(problem, self.places)
        self.g, self.k, curves, sheets = (zeros((runs, *shape), dtype) for shape, dtype in arrays)
        bath = bath_tables(problem)._replace(places=self.places.in_sheets)
        self.tables = [bath._replace(curves=curves[n], sheets=sheets[n]) for n in range(runs)]
        self._g_turns, self._k_turns = np.split(first_turns(problem), [self._g_slots])
        for n in own:
            self.g[n, :, 0, 0], self.k[n, :, 0, 0] = np.split(problem.start, [self._g_slots])
            self.publish(n, 0)

    def _lags(self, row: int) -> int:
        return min(row, self._problem.memory) + 1

    def fill(self, n: int, rows: int, values: np.ndarray) -> None:
        """Make so many rows those of a steady state, whose G and K are values[slot, lag]."""
        for row in range(rows):
            g, k = np.split(values[:, : self._lags(row)], [self._g_slots])
            self.g_row(row)[n, :, : self._lags(row)], self.k_row(row)[n, :, : self._lags(row)] = g, k
            self.publish(n, row)

    def g_row(self, row: int) -> np.ndarray:
        """A view of G in this row, as [run, slot, lag]. With a constant H all rows are one."""
        return self.g[:, :, 0 if self._problem.invariant else self.places.of_rows[row]]

    def k_row(self, row: int) -> np.ndarray:
        """The same for K."""
        return self.k[:, :, self.places.of_rows[row]]

    def row(self, n: int, row: int, lags: int) -> np.ndarray:
        """A copy of G and K, as [slot, lag]."""
        return np.concatenate([self.g_row(row)[n, :, :lags], self.k_row(row)[n, :, :lags]])

    def publish(self, n: int, row: int) -> None:
        """Bring the walkers' tables up to date with a row."""
        self._publish_curves(n, row)
        self._publish_sheets(n, row)

    def _publish_curves(self, n: int, lag: int) -> None:
        if self._problem.invariant and lag <= self._problem.memory:
            publish_curves(self.tables[n].curves, self.g[n], lag, self._g_turns)

    def _publish_sheets(self, n: int, row: int) -> None:
        sheets, source, place = self.tables[n].sheets, self.places.of_rows[row], self.places.in_sheets[row]
        if place == NOWHERE:
            return
        if not self._problem.invariant:
            publish_rows(sheets[: self._g_slots], place, self.g[n], source, row, self._g_turns)
        publish_rows(sheets[-len(self._k_turns) :], place, self.k[n], source, row, self._k_turns)
        if self.places.twin:
            sheets[:, place - self.places.twin] = sheets[:, place]

    def pack(self, n: int, done: int) -> State:
        """The rows up to step `done` end to end, each from lag 0. A constant H needs only the last row of G.

        If some have been dropped, "rows" lists the others.
        """
        last, layout = self._problem.origin + done, self._problem.layout
        rows = self.places.held(last).tolist()
        g_rows = [last] if self._problem.invariant else rows
        g = np.concatenate([self.g_row(row)[n, :, : self._lags(row)] for row in g_rows], axis=1)
        k = np.concatenate([self.k_row(row)[n, :, : self._lags(row)] for row in rows], axis=1)
        state = {"g": g, "k": k, "slots": layout.slots.astype(np.int32), "signs": layout.signs.astype(np.int8)}
        return state if len(rows) > last else state | {"rows": np.array(rows)}

    def unpack(self, n: int, done: int, state: State) -> None:
        last, layout = self._problem.origin + done, self._problem.layout
        g = in_layout(layout, state, "g", slice(self._g_slots))
        k = in_layout(layout, state, "k", slice(self._g_slots, None))
        if self._problem.invariant:
            self.g[n, :, 0, : self._lags(last)] = g
        first = 0
        for row in state.get("rows", np.arange(last + 1)).tolist():
            lags = self._lags(row)
            if not self._problem.invariant:
                self.g_row(row)[n, :, :lags] = g[:, first : first + lags]
            self.k_row(row)[n, :, :lags] = k[:, first : first + lags]
            self.publish(n, row)
            first += lags
        for lag in range(self._lags(last)) if "rows" in state else ():  # a constant H's G outlives its rows
            self._publish_curves(n, lag)
