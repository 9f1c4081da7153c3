"""Full accuracy in the first rows, where the formulas of the step have too few points.

These rows are solved at order 1 on a finer grid. What the coarse formulas miss of that solution is added
to them in every run. The higher orders start as t⁴, so their share of the defect is of higher order.
"""

import numpy as np

from inchworm_hpc.contour import stepper
from inchworm_hpc.contour.problem import Problem, discretise
from inchworm_hpc.contour.quadrature import STENCIL
from inchworm_hpc.contour.stepper import START, Propagators, Scheme
from inchworm_hpc.model.job import Job

_REFINEMENT = 8
Started = tuple[Scheme, np.ndarray]


def _blank(problem: Problem, rows: int) -> tuple[Propagators, np.ndarray]:
    """A run at t = 0, and a vanishing sampled self-energy."""
    kinds, states = problem.twins.shape
    g = np.zeros((states, 1 if problem.invariant else rows + 1, rows + 1), complex)
    k = np.zeros((kinds - 1, states, rows + 1, rows + 1), complex)
    g[:, 0, 0], k[:, :, 0, 0] = 1, problem.rho
    run = Propagators(g, k, np.zeros((kinds, states, STENCIL, rows + 1), complex))
    return run, np.zeros((kinds, len(problem.lines), states, rows + 1), complex)


def _values(run: Propagators, row: int) -> np.ndarray:
    return np.concatenate([run.g[None, :, min(row, run.g.shape[1] - 1)], run.k[:, :, row]])


def started_scheme(job: Job, problem: Problem) -> Started:
    """The scheme with its first rows corrected, and what to add to their currents[row, initial, lead]."""
    rows, leads = min(START, problem.steps), (0, len(job.leads))
    fine_problem = discretise(job, problem.dt / _REFINEMENT, rows * _REFINEMENT)
    fine_scheme, scheme = stepper.make_scheme(fine_problem), stepper.make_scheme(problem)
    (fine, fine_zero), (run, zero) = _blank(fine_problem, fine_problem.steps), _blank(problem, rows)
    start, currents = np.zeros_like(scheme.start), np.zeros((STENCIL, len(problem.rho), len(job.leads)))
    for fine_row in range(1, fine_problem.steps + 1):
        exact = np.zeros_like(fine.slopes[:, :, 0])
        stepper.extrapolate(fine_scheme, fine, fine_row, exact)
        stepper.correct(fine_scheme, fine, fine_row, exact)
        for _ in range(4):
            stepper.memory_integrals(fine_scheme, fine, fine_zero, fine_row, (0, fine_row + 1), leads, exact)
            stepper.correct(fine_scheme, fine, fine_row, exact)
        row, remainder = divmod(fine_row, _REFINEMENT)
        if remainder:
            continue
        slopes = np.ascontiguousarray(exact[..., ::_REFINEMENT])
        values = _values(fine, fine_row)[..., ::_REFINEMENT]
        stepper.correct(scheme, run, row, slopes)
        start[2, :, :, row, : rows + 1] = values - _values(run, row)
        run.g[:, min(row, run.g.shape[1] - 1)], run.k[:, :, row] = values[0], values[1:]
        coarse = np.zeros_like(slopes)
        stepper.memory_integrals(scheme, run, zero, row, (0, row + 1), leads, coarse)
        start[0, :, :, row, : rows + 1], start[1, :, :, row, : rows + 1] = coarse, slopes - coarse
        currents[row] = stepper.currents(fine_scheme, fine, fine_zero, fine_row) - stepper.currents(
            scheme, run, zero, row
        )
    return scheme._replace(start=start), currents
