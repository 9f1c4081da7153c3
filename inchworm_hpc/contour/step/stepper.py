"""One step in time: from the memory integrals D of a row to its propagators X, which are G and K.

∂X/∂t₁ = −iH X + D is stepped along each column t₂, and dρ/dt = −i[H, ρ] + D + D† along the diagonal. Both use an
Adams-Moulton formula in the interaction picture, so the bare propagator U carries on what earlier rows give:

    X(t₁, t₂) = U(t₁, t₁ − Δt) X(t₁ − Δt, t₂) + ∫ U(t₁, s) D(s, t₂) ds        over t₁ − Δt ≤ s ≤ t₁
"""

import numpy as np

from inchworm_hpc.contour.step.quadrature import STENCIL, step_weights
from inchworm_hpc.contour.step.scheme import AHEAD, START, Propagators, Scheme, new_lags, row_of
from inchworm_hpc.jit import helper, inlined, lean_kernel
from inchworm_hpc.jit.packs import add_multiple

_EXTRAPOLATION = np.array([3.0, -3.0, 1.0])
#: [length]: the weights of the latest nodes of a path. Short ones are integrated whole, and long ones by a last step.
RULES = np.array([*(step_weights(length + 1, 0, length) for length in range(STENCIL)), step_weights(STENCIL, 0, 1)])
#: What the trapezoid rule misses on a column's first step, from its first four nodes.
FIRST_STEP = step_weights(4, 0, 1) - RULES[1]


@inlined
def reach_of(length: int) -> int:
    """How far back along a path of this length the known value is taken."""
    return length if length <= START else 1


@inlined
def _along_column(scheme: Scheme, run: Propagators, term: np.record, row: int, lag: int) -> complex:
    """One term of X(row, lag) = U X(earlier) + ∫ U D."""
    bare, integrals, reach = scheme.bare[:, :, term["left"]], run.integrals[term["right"]], reach_of(lag)
    integral = 0j
    for back in range(min(lag, START) + 1):
        propagated = bare[row, AHEAD + back] * integrals[(row - back) % STENCIL, lag - back]
        integral += RULES[min(lag, STENCIL), back] * propagated
    if lag == 1 and row > START:  # the defect changes slowly along the diagonal, so an older column gives it
        for n in range(4):
            integral += FIRST_STEP[n] * bare[row - 2, AHEAD + 1 - n] * integrals[(row - 3 + n) % STENCIL, n]
    earlier = row_of(run, term["right"], row - reach)[lag - reach]
    return term["weight"] * (bare[row, AHEAD + reach] * earlier + scheme.dt * integral)


@inlined
def _along_long_columns(scheme: Scheme, run: Propagators, term: np.record, row: int, first: int, stop: int) -> None:
    """Add the same for these lags, which are STENCIL or more and so share one formula."""
    bare, values = scheme.bare[row, AHEAD:, term["left"]], row_of(run, term["target"], row)[first:]
    for back in range(STENCIL):
        integrals = run.integrals[term["right"], (row - back) % STENCIL, first - back :]
        add_multiple(values, term["weight"] * scheme.dt * RULES[STENCIL, back] * bare[back], integrals, stop - first)
    add_multiple(values, term["weight"] * bare[1], row_of(run, term["right"], row - 1)[first - 1 :], stop - first)


@inlined
def adjoint_of(scheme: Scheme, values: np.ndarray, slot: int) -> complex:
    transpose = scheme.transposes[slot]
    return transpose["sign"] * np.conj(values[transpose["slot"]])


@helper
def add_propagated(scheme: Scheme, g_slots: int, bare_step: np.ndarray, matrix: np.ndarray, total: np.ndarray) -> None:
    """total += U matrix U†, in the slots of K. A level's population does not change, not even by rounding."""
    half = scheme.scratch.matrices[0]
    for slot in range(g_slots, len(total)):
        half[slot] = 0
        total[slot] += matrix[slot] if scheme.is_level[slot] else 0
    for term in scheme.g_times_x.items:
        if term["target"] >= g_slots:
            half[term["target"]] += term["weight"] * bare_step[term["left"]] * matrix[term["right"]]
    for term in scheme.x_times_g.items:
        if term["target"] >= g_slots and not scheme.is_level[term["target"]]:
            total[term["target"]] += term["weight"] * half[term["left"]] * adjoint_of(scheme, bare_step, term["right"])


@helper
def _along_diagonal(scheme: Scheme, run: Propagators, row: int) -> None:
    """Add U ρ(earlier) U† + ∫ U (D + D†) U† to K(row, 0)."""
    g_slots, part, rho = len(run.g), scheme.scratch.matrices[1], scheme.scratch.matrices[2]
    for slot in range(g_slots, len(rho)):
        rho[slot] = 0
    for back in range(min(row, START) + 1):
        integrals, weight = run.integrals[:, (row - back) % STENCIL, 0], scheme.dt * RULES[min(row, STENCIL), back]
        for slot in range(g_slots, len(rho)):
            part[slot] = weight * (integrals[slot] + adjoint_of(scheme, integrals, slot))
            part[slot] += row_of(run, slot, row - back)[0] if back == reach_of(row) else 0
        add_propagated(scheme, g_slots, scheme.bare[row, AHEAD + back], part, rho)
    for slot in range(g_slots, len(rho)):
        row_of(run, slot, row)[0] += rho[slot]


@lean_kernel
def correct(scheme: Scheme, run: Propagators, row: int, integrals: np.ndarray) -> None:
    """Take integrals[slot, lag] as this row's D, and compute the row from it."""
    opening = scheme.opening
    for slot in range(len(integrals)):
        first, stop = new_lags(scheme, run, slot, row)
        values, kept = row_of(run, slot, row), run.integrals[slot, row % STENCIL]
        for lag in range(first, stop):
            kept[lag], values[lag] = integrals[slot, lag], 0
        for lag in range(first, stop if row <= START else 0):
            kept[lag] += opening.integral_defect[slot, row, lag]
            values[lag] = opening.value_defect[slot, row, lag]
        if slot < len(run.g):
            values[0] = scheme.is_identity[slot]
    for term in scheme.g_times_x.items:
        first, stop = new_lags(scheme, run, term["target"], row)
        values = row_of(run, term["target"], row)
        for lag in range(max(first, 1), min(stop, STENCIL)):
            values[lag] += _along_column(scheme, run, term, row, lag)
        if stop > max(first, STENCIL):
            _along_long_columns(scheme, run, term, row, max(first, STENCIL), stop)
    _along_diagonal(scheme, run, row)


@helper
def extrapolate(scheme: Scheme, run: Propagators, row: int, out: np.ndarray) -> None:
    """Guess this row's D as out[slot, lag]: along the diagonals, where it changes least, or else the columns."""
    for slot in range(len(out)):
        first, stop = new_lags(scheme, run, slot, row)
        for lag in range(first, stop):
            out[slot, lag] = scheme.opening.guess[slot, row, lag] if row <= START else 0j
        for back in range(1, 4 if row > START else 0):
            earlier = run.integrals[slot, (row - back) % STENCIL, first:]
            add_multiple(out[slot, first:], _EXTRAPOLATION[back - 1] + 0j, earlier, min(stop, row - 2) - first)
    if row <= START:
        return
    for term in scheme.g_times_x.items:
        first, stop = new_lags(scheme, run, term["target"], row)
        for lag in range(max(first, row - 2), stop):
            for back in range(1, 4):
                bare_step = term["weight"] * scheme.bare[row, AHEAD + back, term["left"]]
                earlier = run.integrals[term["right"], (row - back) % STENCIL, lag - back]
                out[term["target"], lag] += _EXTRAPOLATION[back - 1] * bare_step * earlier


@lean_kernel
def predict(scheme: Scheme, run: Propagators, row: int, integrals: np.ndarray) -> None:
    """Compute the row from a guess of its D, which is left in integrals[slot, lag]."""
    extrapolate(scheme, run, row, integrals)
    correct(scheme, run, row, integrals)
