"""The propagators of several runs, and the walkers' tables of them."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from inchworm_hpc.contour.layout import Layout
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


def _shapes(structure: Structure) -> list[tuple[tuple[int, ...], type]]:
    """The shapes and types of one run's g, k, curves and sheets."""
    layout, steps, memory = structure.layout, structure.origin + structure.steps, structure.memory
    on_curves = layout.g_size * structure.invariant
    curves, sheets = table_shapes(on_curves, layout.size - on_curves, steps, memory)
    g = (layout.g_size, 1 if structure.invariant else steps + 1, memory + 1)
    k = (layout.size - layout.g_size, steps + 1, memory + 1)
    return [(g, np.complex128), (k, np.complex128), (curves, np.complex64), (sheets, np.complex64)]


def propagator_bytes(structure: Structure) -> int:
    """The memory of one run: its propagators, their tables, and its latest slopes and self-energy."""
    if structure.solver.method == "bare":
        return 1000 * structure.solver.steps
    latest = 16 * (STENCIL + len(structure.tips)) * structure.layout.size * (structure.memory + 1)
    return latest + sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in _shapes(structure))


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
    """g[run, slot, row, lag] and k[run, slot − those of G, row, lag].

    This rank puts the runs in `own` at t = 0. Others may read them after a barrier.
    """

    def __init__(self, problem: Problem, runs: int, zeros: Allocator, own: Iterable[int]) -> None:
        self._problem, self._g_slots = problem, problem.layout.g_size
        self.g, self.k, curves, sheets = (zeros((runs, *shape), dtype) for shape, dtype in _shapes(problem))
        bath = bath_tables(problem)
        self.tables = [bath._replace(curves=curves[n], sheets=sheets[n]) for n in range(runs)]
        self._turns = first_turns(problem)
        for n in own:
            self.g[n, :, 0, 0], self.k[n, :, 0, 0] = np.split(problem.start, [self._g_slots])
            self.publish(n, 0)

    def fill(self, n: int, rows: int, values: np.ndarray) -> None:
        """Make so many rows those of a steady state, whose G and K are values[slot, lag]."""
        known = self._known(rows - 1)
        self.g[n, :, :rows], self.k[n, :, :rows] = np.split(values[:, None] * known, [self._g_slots])
        for row in range(rows):
            self.publish(n, row)

    def g_row(self, row: int) -> np.ndarray:
        """A view of G in this row, as [run, slot, lag]. With a constant H all rows are one."""
        return self.g[:, :, 0 if self._problem.invariant else row]

    def row(self, n: int, row: int, lags: int) -> np.ndarray:
        """A copy of G and K, as [slot, lag]."""
        return np.concatenate([self.g_row(row)[n, :, :lags], self.k[n, :, row, :lags]])

    def publish(self, n: int, row: int) -> None:
        """Bring the walkers' tables up to date with a row."""
        tables, g_turns, k_turns = self.tables[n], self._turns[: self._g_slots], self._turns[self._g_slots :]
        if not self._problem.invariant:
            publish_rows(tables.sheets[: self._g_slots], self.g[n], row, g_turns)
        elif row <= self._problem.memory:
            publish_curves(tables.curves, self.g[n], row, g_turns)
        publish_rows(tables.sheets[-len(k_turns) :], self.k[n], row, k_turns)

    def _known(self, done: int) -> np.ndarray:
        return np.tri(done + 1, min(done, self._problem.memory) + 1, dtype=bool)

    def pack(self, n: int, done: int) -> State:
        """The rows up to step `done` end to end, each from lag 0. A constant H needs only the last row of G."""
        known, layout = self._known(self._problem.origin + done), self._problem.layout
        rows, lags = known.shape
        g = self.g[n, :, 0, :lags] if self._problem.invariant else self.g[n, :, :rows, :lags][:, known]
        k = self.k[n, :, :rows, :lags][:, known]
        return {"g": g, "k": k, "slots": layout.slots.astype(np.int32), "signs": layout.signs.astype(np.int8)}

    def unpack(self, n: int, done: int, state: State) -> None:
        known, layout = self._known(self._problem.origin + done), self._problem.layout
        rows, lags = known.shape
        g = in_layout(layout, state, "g", slice(self._g_slots))
        if self._problem.invariant:
            self.g[n, :, 0, :lags] = g
        else:
            self.g[n, :, :rows, :lags][:, known] = g
        self.k[n, :, :rows, :lags][:, known] = in_layout(layout, state, "k", slice(self._g_slots, None))
        for row in range(rows):
            self.publish(n, row)
