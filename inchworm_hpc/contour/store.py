"""Where a run holds each row of its propagators, in double precision for the step and in tables for the walkers.

With a memory cutoff, a new row may take the place of an old one.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.history import BLOCK, history_shapes
from inchworm_hpc.contour.layout import Layout
from inchworm_hpc.contour.problem import Problem, Structure
from inchworm_hpc.contour.step.quadrature import STENCIL
from inchworm_hpc.sampling.tables import Tables, publish_one_time, publish_two_time, table_shapes

#: The place of a row that the walkers never read.
NOWHERE = -1


class Places(NamedTuple):
    """The first places hold their rows for good. The others form a ring."""

    of_rows: np.ndarray  #: [row]: in g and k
    lasting: int
    ring: int
    in_tables: np.ndarray  #: [row]: in the walkers' tables, where the rows before it within the memory lie next to it
    twin: int = 0  #: for that, a ring is there twice, with the second copy so many places earlier

    def held(self, last: int) -> np.ndarray:
        """The rows up to `last` that are still there, even after the next one has been begun."""
        rows = np.arange(last + 1)
        return rows[(self.of_rows[rows] < self.lasting) | (rows > last + 1 - self.ring)]


def _row_count(structure: Structure) -> int:
    return structure.zero_row + structure.steps + 1


def _ring(structure: Structure) -> int:
    """A row needs the memory of the first row of its block: see history.py."""
    return structure.memory_steps + 1 + BLOCK


def _each_its_own(structure: Structure) -> Places:
    rows = np.arange(_row_count(structure))
    return Places(rows, lasting=len(rows), ring=0, in_tables=rows)


def run_places(structure: Structure) -> Places:
    ring = _ring(structure)
    if structure.keep_history or ring >= _row_count(structure):
        return _each_its_own(structure)
    places = np.arange(_row_count(structure)) % ring
    return Places(places, lasting=0, ring=ring, in_tables=ring + places, twin=ring)


def guide_places(structure: Structure, visits: Sequence[int]) -> Places:
    """The places for the run that trains the pilot, whose walkers visit only these rows, once it is finished."""
    rows, ring = np.arange(_row_count(structure)), _ring(structure)
    is_needed = rows < STENCIL
    for visit in visits:
        is_needed[max(visit - structure.memory_steps - STENCIL, 0) : visit + STENCIL] = True
    lasting = int(is_needed.sum())
    if lasting + ring >= len(rows):
        return _each_its_own(structure)
    in_tables = np.where(is_needed, np.cumsum(is_needed) - 1, NOWHERE)
    return Places(np.where(is_needed, in_tables, lasting + rows % ring), lasting, ring, in_tables)


State = dict[str, np.ndarray]
#: Gives an array of zeros of this shape and type.
Allocator = Callable[[tuple[int, ...], type], np.ndarray]


def bath_tables(problem: Problem) -> Tables:
    """Tables with the bath alone, and no propagators."""
    one_time, two_time = np.zeros((0, 0), np.complex64), np.zeros((0, 0, 0), np.complex64)
    return Tables(problem.sampled_lines.tables, one_time, two_time, problem.layout.transposes)


def first_phases(problem: Problem) -> np.ndarray:
    """[slot]: exp(−iEΔt) with the energy E of its column, by which an element changes in the first steps."""
    energies = np.diag(problem.hamiltonian.at(np.array([problem.dt / 2]))[0]).real
    return np.exp(-1j * problem.dt * energies[problem.layout.elements[2]])


def _shapes(structure: Structure, places: Places) -> list[tuple[tuple[int, ...], type]]:
    """The shapes and types of one run's g and k, and of its one-time and two-time tables."""
    layout, rows, memory = structure.layout, places.lasting + places.ring, structure.memory_steps
    invariant_slots = layout.g_size * structure.time_invariant
    one_time, two_time = table_shapes(
        invariant_slots, layout.size - invariant_slots, int(places.in_tables.max()) + 1, memory
    )
    g = (layout.g_size, 1 if structure.time_invariant else rows, memory + 1)
    k = (layout.size - layout.g_size, rows, memory + 1)
    return [(g, np.complex128), (k, np.complex128), (one_time, np.complex64), (two_time, np.complex64)]


def propagator_bytes(structure: Structure, places: Places | None = None) -> int:
    """The RAM of one run: its propagators, their tables, its latest D and Σ, and its sums over old rows."""
    latest = 16 * (STENCIL + 3 * len(structure.measured_lines)) * structure.layout.size * (structure.memory_steps + 1)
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
        self.g, self.k, one_time, two_time = (zeros((runs, *shape), dtype) for shape, dtype in arrays)
        bath = bath_tables(problem)._replace(places=self.places.in_tables)
        self.tables = [bath._replace(one_time=one_time[n], two_time=two_time[n]) for n in range(runs)]
        self._g_phases, self._k_phases = np.split(first_phases(problem), [self._g_slots])
        for n in own:
            self.g[n, :, 0, 0], self.k[n, :, 0, 0] = np.split(problem.start, [self._g_slots])
            self.publish(n, 0)

    def _lags(self, row: int) -> int:
        return min(row, self._problem.memory_steps) + 1

    def fill(self, n: int, rows: int, values: np.ndarray) -> None:
        """Make so many rows those of a steady state, whose G and K are values[slot, lag]."""
        for row in range(rows):
            g, k = np.split(values[:, : self._lags(row)], [self._g_slots])
            self.g_row(row)[n, :, : self._lags(row)], self.k_row(row)[n, :, : self._lags(row)] = g, k
            self.publish(n, row)

    def g_row(self, row: int) -> np.ndarray:
        """A view of G in this row, as [run, slot, lag]. With a constant H all rows are one."""
        return self.g[:, :, 0 if self._problem.time_invariant else self.places.of_rows[row]]

    def k_row(self, row: int) -> np.ndarray:
        """A view of K in this row, as [run, slot − those of G, lag]."""
        return self.k[:, :, self.places.of_rows[row]]

    def row(self, n: int, row: int, lags: int) -> np.ndarray:
        """A copy of G and K, as [slot, lag]."""
        return np.concatenate([self.g_row(row)[n, :, :lags], self.k_row(row)[n, :, :lags]])

    def publish(self, n: int, row: int) -> None:
        """Bring the walkers' tables up to date with a row."""
        self._publish_one_time(n, row)
        self._publish_two_time(n, row)

    def _publish_one_time(self, n: int, lag: int) -> None:
        if self._problem.time_invariant and lag <= self._problem.memory_steps:
            publish_one_time(self.tables[n].one_time, self.g[n], lag, self._g_phases)

    def _publish_two_time(self, n: int, row: int) -> None:
        two_time, source, place = self.tables[n].two_time, self.places.of_rows[row], self.places.in_tables[row]
        if place == NOWHERE:
            return
        if not self._problem.time_invariant:
            publish_two_time(two_time[: self._g_slots], place, self.g[n], source, row, self._g_phases)
        publish_two_time(two_time[-len(self._k_phases) :], place, self.k[n], source, row, self._k_phases)
        if self.places.twin:
            two_time[:, place - self.places.twin] = two_time[:, place]

    def pack(self, n: int, done: int) -> State:
        """The rows up to step `done` end to end, each from lag 0. A constant H needs only the last row of G.

        If some have been dropped, "rows" lists the others.
        """
        last, layout = self._problem.zero_row + done, self._problem.layout
        rows = self.places.held(last).tolist()
        g_rows = [last] if self._problem.time_invariant else rows
        g = np.concatenate([self.g_row(row)[n, :, : self._lags(row)] for row in g_rows], axis=1)
        k = np.concatenate([self.k_row(row)[n, :, : self._lags(row)] for row in rows], axis=1)
        state = {"g": g, "k": k, "slots": layout.slots.astype(np.int32), "signs": layout.signs.astype(np.int8)}
        return state if len(rows) > last else state | {"rows": np.array(rows)}

    def unpack(self, n: int, done: int, state: State) -> None:
        """Put the rows that `pack` gave back in their places, and into the walkers' tables."""
        last, layout = self._problem.zero_row + done, self._problem.layout
        g = in_layout(layout, state, "g", slice(self._g_slots))
        k = in_layout(layout, state, "k", slice(self._g_slots, None))
        if self._problem.time_invariant:
            self.g[n, :, 0, : self._lags(last)] = g
        first = 0
        for row in state.get("rows", np.arange(last + 1)).tolist():
            lags = self._lags(row)
            if not self._problem.time_invariant:
                self.g_row(row)[n, :, :lags] = g[:, first : first + lags]
            self.k_row(row)[n, :, :lags] = k[:, first : first + lags]
            self.publish(n, row)
            first += lags
        for lag in range(self._lags(last)) if "rows" in state else ():  # a constant H's G outlives its rows
            self._publish_one_time(n, lag)
