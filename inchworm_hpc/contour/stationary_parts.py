"""The compiled parts of the stationary equations. They are those of a late row, with all rows alike.

Arrays are [slot, lag], with room for G and K alike.
"""

import numpy as np

from inchworm_hpc.contour.memory import HIGH, LOW, slow_factors, weigh_ends, weigh_interior, weigh_whole
from inchworm_hpc.contour.quadrature import STENCIL
from inchworm_hpc.contour.scheme import AHEAD, START, Propagators, Scheme, terms_of
from inchworm_hpc.contour.stepper import FIRST_STEP, RULES, add_turned, adjoint_of, reach_of
from inchworm_hpc.jit import lean_kernel


@lean_kernel
def multiply(terms: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Add the matrix product for each point of the last axis to `out`."""
    for term in terms:
        a, b, total, weight = left[term["left"]], right[term["right"]], out[term["target"]], term["weight"]
        for n in range(len(total)):
            total[n] += weight * a[n] * b[n]


@lean_kernel
def weighted_sigma_g(
    scheme: Scheme, run: Propagators, sampled: np.ndarray, tip_range: tuple[int, int], out: np.ndarray
) -> None:
    """Σ_G, times the weights of the integral over the whole memory."""
    top, tips = run.g.shape[2] - 1, range(tip_range[0], tip_range[1])
    for slot in range(len(run.g)):
        slow_factors(scheme, run, sampled, slot, 0, top, tips)
        weigh_interior(scheme, tips, top, False)
        weigh_whole(scheme, tips, top)
        for lag in range(top + 1):
            out[slot, lag] = scheme.scratch.whole[lag]


@lean_kernel
def weighted_sigma_k(
    scheme: Scheme,
    run: Propagators,
    sampled: np.ndarray,
    tip_range: tuple[int, int],
    interior: np.ndarray,
    missing: np.ndarray,
) -> None:
    """Σ_K times the interior weights. What those miss of ∫ Σ_K G† is added to `missing`, for as many lags as it has."""
    top, tips, ends = run.g.shape[2] - 1, range(tip_range[0], tip_range[1]), scheme.scratch.ends[0]
    for slot in range(len(run.g), len(interior)):
        slow_factors(scheme, run, sampled, slot, 0, top, tips)
        weigh_interior(scheme, tips, top, True)
        for lag in range(top + 1):
            interior[slot, lag] = scheme.scratch.interior[lag]
        for lag in range(missing.shape[1]):
            weigh_ends(scheme.weights, scheme.scratch.factors, tips, lag, top, True, ends)
            for term in terms_of(scheme.x_times_g, slot):
                transpose, total = scheme.transposes[term["right"]], 0j
                g = run.g[transpose["slot"], 0]
                for n in range(min(STENCIL, top - lag + 1)):
                    total += ends[LOW, n] * np.conj(g[n]) + ends[HIGH, n] * np.conj(g[top - lag - n])
                missing[term["target"], lag] += term["weight"] * transpose["sign"] * total


@lean_kernel
def step_defects(scheme: Scheme, g_slots: int, values: np.ndarray, slopes: np.ndarray, out: np.ndarray) -> None:
    """What the step makes of K and its slopes, less K. A stationary K has no defect. `out` starts at 0."""
    turns, part, rho = scheme.turns[STENCIL], scheme.scratch.matrices[1], scheme.scratch.matrices[2]
    for term in scheme.g_times_x.items:
        if term["target"] < g_slots:
            continue
        turn, k, slope = turns[:, term["left"]], values[term["right"]], slopes[term["right"]]
        for lag in range(1, values.shape[1]):
            integral, reach = 0j, reach_of(lag)
            for back in range(min(lag, START) + 1):
                integral += RULES[min(lag, STENCIL), back] * turn[AHEAD + back] * slope[lag - back]
            for n in range(4 if lag == 1 else 0):
                integral += FIRST_STEP[n] * turn[AHEAD + 1 - n] * slope[n]
            out[term["target"], lag] += term["weight"] * (turn[AHEAD + reach] * k[lag - reach] + scheme.dt * integral)
    for slot in range(g_slots, len(values)):
        part[slot], rho[slot] = values[slot, 0], -values[slot, 0]
        for lag in range(1, values.shape[1]):
            out[slot, lag] -= values[slot, lag]
    add_turned(scheme, g_slots, turns[AHEAD + 1], part, rho)  # first, so that slow rates are not lost beside ρ
    for back in range(STENCIL):
        for slot in range(g_slots, len(values)):
            part[slot] = scheme.dt * RULES[STENCIL, back] * (slopes[slot, 0] + adjoint_of(scheme, slopes[:, 0], slot))
        add_turned(scheme, g_slots, turns[AHEAD + back], part, rho)
    for slot in range(g_slots, len(values)):
        out[slot, 0] = rho[slot]
