"""Setting up the step: the self-energy of order 1, and corrections for the first rows.

In those rows the formulas have too few points, so they are also solved at order 1 on a finer grid. What the coarse
formulas miss of that solution is their defect, and is added to them in every run. The higher orders start as t⁴, so
their share of the defect is of higher order.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.channels import Measure
from inchworm_hpc.contour.layout import Layout
from inchworm_hpc.contour.problem import REFINEMENT, Grid, Problem
from inchworm_hpc.contour.step import memory_integrals, stepper
from inchworm_hpc.contour.step.quadrature import STENCIL, plain_moments, product_weights
from inchworm_hpc.contour.step.scheme import FUNCTIONS, LINK, Opening, Products, Propagators, Scheme, Scratch, Terms
from inchworm_hpc.diagrams.circuit import add_by
from inchworm_hpc.diagrams.rules import NONE
from inchworm_hpc.diagrams.tape import records
from inchworm_hpc.physics.drives import support
from inchworm_hpc.sampling.tables import FINE

_CORRECTIONS = 4


def first_order_links(problem: Problem) -> np.ndarray:
    """Order 1, the non-crossing approximation: Σ_G = −Σ line × O G O′ and Σ_K = Σ line × O K O′.

    The sum is over the operator O at the last vertex, and O′ is its partner at the other end of the line.
    """
    layout, channels, found = problem.layout, problem.channels, []
    kinds, rows, columns = layout.elements
    for n, (operator, other) in enumerate(zip(channels.operators, channels.partner_adjoints, strict=True)):
        # The elements O[row, i] X[i, j] O′[j, column] of each slot.
        target, i = np.nonzero(operator[rows])
        which, j = np.nonzero((other[columns[target]] != 0) & (layout.slots[kinds[target], i] != NONE))
        target, i = target[which], i[which]
        source, is_k = (kinds[target], i, j), kinds[target] > 0
        weight = operator[rows[target], i] * layout.signs[source] * other[columns[target], j].conj()
        function = np.where(is_k, channels.lowers[channels.partner[n]], channels.lowers[n])
        for number, line in enumerate(problem.measured_lines):
            if strength := channels.weights[line.lead, n]:
                sign = np.where(is_k & (line.measure is Measure.NOTHING), 1, -1)
                fields = [target, np.full_like(target, number), function, layout.slots[source]]
                found.append((np.array(fields), sign * strength * weight))
    names, index = np.unique(np.hstack([names for names, _ in found]), axis=1, return_inverse=True)
    weight = add_by(index.ravel(), np.concatenate([weight for _, weight in found]), names.shape[1])
    return records(LINK, target=names[0], line=names[1], function=names[2], source=names[3], weight=weight)


def _products(layout: Layout, g_times_x: np.ndarray, x_times_g: np.ndarray) -> Products:
    def with_adjoint(terms: np.ndarray) -> np.ndarray:
        changed, transposes = terms.copy(), layout.transposes[terms["right"]]
        changed["right"], changed["weight"] = transposes["slot"], terms["weight"] * transposes["sign"]
        return changed

    gives_k = g_times_x["target"] >= layout.g_size
    return Products(
        g_g=g_times_x[~gives_k],
        g_k=g_times_x[gives_k],
        g_k_adjoint=with_adjoint(g_times_x[gives_k]),
        k_g_adjoint=with_adjoint(x_times_g[x_times_g["target"] >= layout.g_size]),
    )


def _scratch(layout: Layout, lines: int, lags: int) -> Scratch:
    shapes = {
        "factors": (lines * FUNCTIONS, lags),
        "interior": (lags,),
        "whole": (lags,),
        "ends": (1, 2, STENCIL),
        "moving_end": (STENCIL, lags),
        "sigma": (layout.size, lags),
        "open_sigma_g": (layout.g_size, lags),
        "matrices": (3, layout.size),
    }
    return Scratch(**{name: np.zeros(shape, complex) for name, shape in shapes.items()})


def make_scheme(problem: Problem, grid: Grid) -> Scheme:
    """The scheme, with no corrections to its first rows yet."""
    layout, lags = problem.layout, grid.memory_steps + 1

    def grouped(items: np.ndarray, field: str) -> Terms:
        return Terms(items, np.searchsorted(items[field], np.arange(layout.size + 1)))

    lines, _, cells, _ = grid.bath.moments.shape
    sampled = np.broadcast_to(grid.dt * plain_moments(), (lines, 1, cells, STENCIL))
    moments = np.concatenate([grid.bath.moments, sampled], axis=1).reshape(lines * FUNCTIONS, cells, STENCIL)
    _, rows, columns = layout.elements
    is_mixed = support(problem.hamiltonian.elements & ~np.eye(problem.hamiltonian.size, dtype=bool))
    weights = product_weights(moments, lags)
    g_times_x, x_times_g = layout.products(g_first=True), layout.products(g_first=False)
    return Scheme(
        dt=grid.dt,
        time_invariant=problem.time_invariant,
        bare=grid.bare,
        drives=np.ascontiguousarray(grid.bath.drives[..., ::FINE]),
        weights=weights,
        end_weights=np.ascontiguousarray(np.array([weights.lower, weights.upper]).swapaxes(2, 3)),
        links=grouped(first_order_links(problem), "target"),
        g_times_x=grouped(g_times_x, "left"),
        x_times_g=grouped(x_times_g, "left"),
        products=_products(layout, g_times_x, x_times_g),
        transposes=layout.transposes,
        is_identity=rows == columns,
        is_level=(rows == columns) & ~is_mixed[rows],
        opening=Opening(*np.zeros((3, layout.size, STENCIL, STENCIL), complex)),
        scratch=_scratch(layout, lines, lags),
    )


class Started(NamedTuple):
    scheme: Scheme  #: with its first rows corrected
    current_defects: np.ndarray  #: [row, flow, initial]: what to add to the currents of those rows


class _FirstOrder:
    """A few rows of one run, with no sampled orders."""

    def __init__(self, problem: Problem, grid: Grid, rows: int) -> None:
        slots, g_slots = problem.layout.size, problem.layout.g_size
        g = np.zeros((g_slots, 1 if problem.time_invariant else rows + 1, rows + 1), complex)
        k = np.zeros((slots - g_slots, rows + 1, rows + 1), complex)
        self.scheme = make_scheme(problem, grid)
        self.run = Propagators(g, k, np.zeros((slots, STENCIL, rows + 1), complex))
        self._problem, self._sampled = problem, np.zeros((len(problem.measured_lines), slots, rows + 1), complex)
        g[:, 0, 0], k[:, 0, 0] = np.split(problem.start, [g_slots])

    def values(self, row: int) -> np.ndarray:
        return np.concatenate([self.run.g[:, min(row, self.run.g.shape[1] - 1)], self.run.k[:, row]])

    def set_values(self, row: int, values: np.ndarray) -> None:
        self.run.g[:, min(row, self.run.g.shape[1] - 1)], self.run.k[:, row] = np.split(values, [len(self.run.g)])

    def integrals(self, row: int) -> np.ndarray:
        found, lags, lines = np.zeros_like(self._sampled[0]), (0, row + 1), (0, self._problem.leads)
        memory_integrals.add_memory_integrals(
            self.scheme, self.run, self._sampled, row, lags, lines, memory_integrals.ALL_ROWS, found
        )
        return found

    def currents(self, row: int) -> np.ndarray:
        integral_of = partial(memory_integrals.diagonal_integral, self.scheme, self.run, self._sampled, row)
        return self._problem.readout.currents(self.values(row)[:, 0], integral_of)

    def advance(self, row: int) -> np.ndarray:
        """Solve the row, and return its memory integrals."""
        integrals = np.zeros_like(self._sampled[0])
        stepper.predict(self.scheme, self.run, row, integrals)
        for _ in range(_CORRECTIONS):
            integrals = self.integrals(row)
            stepper.correct(self.scheme, self.run, row, integrals)
        return integrals


def started_scheme(problem: Problem) -> Started:
    """Solve the first rows on both grids, and keep the defects of the coarse one."""
    rows = problem.opening.steps // REFINEMENT
    fine, coarse = (
        _FirstOrder(problem, problem.opening, problem.opening.steps),
        _FirstOrder(problem, problem.grid, rows),
    )
    opening = Opening(*(np.zeros_like(values) for values in coarse.scheme.opening))
    current_defects = [np.zeros(0)]
    for row in range(1, rows + 1):
        for fine_row in range(REFINEMENT * (row - 1) + 1, REFINEMENT * row + 1):
            integrals = np.ascontiguousarray(fine.advance(fine_row)[:, ::REFINEMENT])
        values, place = fine.values(fine_row)[:, ::REFINEMENT], (slice(None), row, slice(rows + 1))
        stepper.correct(coarse.scheme, coarse.run, row, integrals)
        opening.value_defect[place] = values - coarse.values(row)
        coarse.set_values(row, values)
        opening.guess[place] = coarse.integrals(row)
        opening.integral_defect[place] = integrals - opening.guess[place]
        current_defects.append(fine.currents(fine_row) - coarse.currents(row))
    current_defects[0] = np.zeros_like(current_defects[1])
    return Started(coarse.scheme._replace(opening=opening), np.array(current_defects))
