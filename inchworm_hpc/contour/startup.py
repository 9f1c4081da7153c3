"""Full accuracy in the first rows, where the formulas of the step have too few points.

These rows are solved at order 1 on a finer grid. What the coarse formulas miss of that solution is added
to them in every run. The higher orders start as t⁴, so their share of the defect is of higher order.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour import memory, stepper
from inchworm_hpc.contour.constants import make_scheme
from inchworm_hpc.contour.problem import REFINEMENT, Grid, Problem
from inchworm_hpc.contour.quadrature import STENCIL
from inchworm_hpc.contour.scheme import Opening, Propagators, Scheme

_CORRECTIONS = 4


class Started(NamedTuple):
    scheme: Scheme  #: with its first rows corrected
    current_defects: np.ndarray  #: [row, flow, initial]: what to add to the currents of those rows


class _FirstOrder:
    """A few rows of one run, with no sampled orders."""

    def __init__(self, problem: Problem, grid: Grid, rows: int) -> None:
        slots, g_slots = problem.layout.size, problem.layout.g_size
        g = np.zeros((g_slots, 1 if problem.invariant else rows + 1, rows + 1), complex)
        k = np.zeros((slots - g_slots, rows + 1, rows + 1), complex)
        self.scheme = make_scheme(problem, grid)
        self.run = Propagators(g, k, np.zeros((slots, STENCIL, rows + 1), complex))
        self._problem, self._sampled = problem, np.zeros((len(problem.tips), slots, rows + 1), complex)
        g[:, 0, 0], k[:, 0, 0] = np.split(problem.start, [g_slots])

    def values(self, row: int) -> np.ndarray:
        return np.concatenate([self.run.g[:, min(row, self.run.g.shape[1] - 1)], self.run.k[:, row]])

    def set_values(self, row: int, values: np.ndarray) -> None:
        self.run.g[:, min(row, self.run.g.shape[1] - 1)], self.run.k[:, row] = np.split(values, [len(self.run.g)])

    def slopes(self, row: int) -> np.ndarray:
        found, lags, tips = np.zeros_like(self._sampled[0]), (0, row + 1), (0, self._problem.leads)
        memory.add_memory_integrals(self.scheme, self.run, self._sampled, row, lags, tips, memory.ALL_ROWS, found)
        return found

    def currents(self, row: int) -> np.ndarray:
        slope_of = partial(memory.diagonal_slope, self.scheme, self.run, self._sampled, row)
        return self._problem.readout.currents(self.values(row)[:, 0], slope_of)

    def advance(self, row: int) -> np.ndarray:
        """Solve the row, and return its slopes."""
        slopes = np.zeros_like(self._sampled[0])
        stepper.predict(self.scheme, self.run, row, slopes)
        for _ in range(_CORRECTIONS):
            slopes = self.slopes(row)
            stepper.correct(self.scheme, self.run, row, slopes)
        return slopes


def started_scheme(problem: Problem) -> Started:
    rows = problem.opening.steps // REFINEMENT
    fine, coarse = (
        _FirstOrder(problem, problem.opening, problem.opening.steps),
        _FirstOrder(problem, problem.grid, rows),
    )
    opening = Opening(*(np.zeros_like(values) for values in coarse.scheme.opening))
    current_defects = [np.zeros(0)]
    for row in range(1, rows + 1):
        for fine_row in range(REFINEMENT * (row - 1) + 1, REFINEMENT * row + 1):
            slopes = np.ascontiguousarray(fine.advance(fine_row)[:, ::REFINEMENT])
        values, place = fine.values(fine_row)[:, ::REFINEMENT], (slice(None), row, slice(rows + 1))
        stepper.correct(coarse.scheme, coarse.run, row, slopes)
        opening.value_defect[place] = values - coarse.values(row)
        coarse.set_values(row, values)
        opening.guess[place] = coarse.slopes(row)
        opening.slope_defect[place] = slopes - opening.guess[place]
        current_defects.append(fine.currents(fine_row) - coarse.currents(row))
    current_defects[0] = np.zeros_like(current_defects[1])
    return Started(coarse.scheme._replace(opening=opening), np.array(current_defects))
