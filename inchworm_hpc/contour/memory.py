"""The memory integrals D of one row, in ∂X/∂t₁ = −iH X + D:

    D_G(t₁, t₂) = ∫ Σ_G(t₁, s) G(s, t₂) ds                                 over t₂ ≤ s ≤ t₁
    D_K(t₁, t₂) = ∫ Σ_G(t₁, s) K(s, t₂) ds + ∫ Σ_K(t₁, s) G(t₂, s)† ds     over s ≤ t₁, and s ≤ t₂

Here `back` is t₁ − s, `lag` is t₁ − t₂, and `top` is the largest of either. Σ is taken one element at a time, and
multiplied by the weights of quadrature.py. Σ_K comes from the bra branch, so its lines and weights are conjugates.
"""

import numpy as np

from inchworm_hpc.contour.quadrature import STENCIL, Weights
from inchworm_hpc.contour.scheme import FUNCTIONS, SAMPLED, Propagators, Scheme, new_lags, row_of, terms_of
from inchworm_hpc.jit import helper, inlined, lean_kernel, reordered

LOW, HIGH = 0, 1


@inlined
def _on_branch(value: complex, from_bra: bool) -> complex:
    return np.conj(value) if from_bra else value


@reordered
def _dot_with_conjugate(left: np.ndarray, right: np.ndarray, count: int) -> complex:
    real = imaginary = 0.0
    for n in range(count):
        real += left[n].real * right[n].real + left[n].imag * right[n].imag
        imaginary += left[n].imag * right[n].real - left[n].real * right[n].imag
    return complex(real, imaginary)


@helper
def slow_factors(
    scheme: Scheme, run: Propagators, sampled: np.ndarray, slot: int, row: int, top: int, tips: range
) -> None:
    """scratch.factors: one element of Σ, short of its known functions."""
    factors, from_bra = scheme.scratch.factors, slot >= len(run.g)
    for tip in tips:
        for back in range(top + 1):
            factors[FUNCTIONS * tip, back] = factors[FUNCTIONS * tip + 1, back] = 0
            factors[FUNCTIONS * tip + SAMPLED, back] = sampled[tip, slot, back]
    for link in terms_of(scheme.links, slot):
        if tips.start <= link["tip"] < tips.stop:
            factor, inner = factors[FUNCTIONS * link["tip"] + link["function"]], row_of(run, link["source"], row)
            weight = link["weight"]
            for back in range(top + 1):
                factor[back] += weight * inner[back]
    for tip in range(tips.start, tips.start if scheme.invariant else tips.stop):
        for line in range(SAMPLED):
            drive, factor = scheme.drives[tip, line], factors[FUNCTIONS * tip + line]
            for back in range(top + 1):
                factor[back] *= _on_branch(drive[row] * np.conj(drive[row - back]), from_bra)


@helper
def weigh_interior(scheme: Scheme, tips: range, top: int, from_bra: bool) -> None:
    """scratch.interior."""
    out, factors = scheme.scratch.interior, scheme.scratch.factors
    for back in range(top + 1):
        out[back] = 0
    for function in range(FUNCTIONS * tips.start, FUNCTIONS * tips.stop):
        for back in range(top + 1):
            out[back] += _on_branch(scheme.weights.interior[function, back], from_bra) * factors[function, back]


@helper
def weigh_ends(
    weights: Weights, factors: np.ndarray, tips: range, low: int, high: int, from_bra: bool, out: np.ndarray
) -> None:
    """What the interior weights miss at the nodes low + n, as out[LOW, n], and high − n, as out[HIGH, n]."""
    for n in range(STENCIL):
        out[LOW, n] = out[HIGH, n] = 0
    for function in range(FUNCTIONS * tips.start, FUNCTIONS * tips.stop):
        for n in range(min(STENCIL, high - low + 1)):
            if high - low < STENCIL - 1:
                missing = weights.short[function, low, high - low, n] - weights.interior[function, low + n]
                out[LOW, n] += _on_branch(missing, from_bra) * factors[function, low + n]
            else:
                out[LOW, n] += _on_branch(weights.lower[function, low, n], from_bra) * factors[function, low + n]
                out[HIGH, n] += _on_branch(weights.upper[function, high, n], from_bra) * factors[function, high - n]


@helper
def weigh_whole(scheme: Scheme, tips: range, top: int) -> None:
    """scratch.whole, from scratch.interior."""
    whole, ends = scheme.scratch.whole, scheme.scratch.ends[0]
    weigh_ends(scheme.weights, scheme.scratch.factors, tips, 0, top, False, ends)
    for back in range(top + 1):
        whole[back] = scheme.scratch.interior[back]
    for n in range(min(STENCIL, top + 1)):
        whole[n] += ends[LOW, n]
        whole[top - n] += ends[HIGH, n]


@helper
def _down_the_column(
    sigma: np.ndarray, run: Propagators, term: np.record, row: int, lags: range, total: np.ndarray
) -> None:
    """Σ_s sigma(t₁, s) X(s, t₂) over t₂ ≤ s ≤ t₁, where the column of X is stored."""
    for back in range(lags.stop):
        first = max(lags.start, back)
        target, source = total[first : lags.stop], row_of(run, term["right"], row - back)[first - back :]
        weight = term["weight"] * sigma[back]
        for n in range(lags.stop - first):
            target[n] += weight * source[n]


@helper
def _sigma_g_times_g(
    scheme: Scheme, run: Propagators, term: np.record, row: int, lags: range, total: np.ndarray
) -> None:
    _down_the_column(scheme.scratch.interior, run, term, row, lags, total)
    for lag in lags:
        ends, missing = scheme.scratch.ends[lag], 0j
        for n in range(min(STENCIL, lag + 1)):
            missing += ends[LOW, n] * row_of(run, term["right"], row - n)[lag - n]
            missing += ends[HIGH, n] * row_of(run, term["right"], row - lag + n)[n]
        total[lag] += term["weight"] * missing


@helper
def _sigma_g_times_k(
    scheme: Scheme, run: Propagators, term: np.record, row: int, top: int, lags: range, total: np.ndarray
) -> None:
    """For s < t₂, K(s, t₂) is stored as K(t₂, s)†."""
    sigma, transpose = scheme.scratch.whole, scheme.transposes[term["right"]]
    _down_the_column(sigma, run, term, row, lags, total)
    for lag in lags:
        k = row_of(run, transpose["slot"], row - lag)
        total[lag] += term["weight"] * transpose["sign"] * _dot_with_conjugate(sigma[lag + 1 :], k[1:], top - lag)


@helper
def _sigma_k_times_g_adjoint(
    scheme: Scheme, run: Propagators, term: np.record, row: int, top: int, lags: range, total: np.ndarray
) -> None:
    sigma, transpose = scheme.scratch.interior, scheme.transposes[term["right"]]
    for lag in lags:
        g, ends = row_of(run, transpose["slot"], row - lag), scheme.scratch.ends[lag]
        integral = _dot_with_conjugate(sigma[lag:], g, top - lag + 1)
        for n in range(min(STENCIL, top - lag + 1)):
            integral += ends[LOW, n] * np.conj(g[n]) + ends[HIGH, n] * np.conj(g[top - lag - n])
        total[lag] += term["weight"] * transpose["sign"] * integral


@lean_kernel
def add_memory_integrals(
    scheme: Scheme,
    run: Propagators,
    sampled: np.ndarray,
    row: int,
    lag_range: tuple[int, int],
    tip_range: tuple[int, int],
    out: np.ndarray,
) -> None:
    """Add D to out[slot, lag], for these lags and from these tips. sampled[tip, slot, lag] is Σ from order 2 up."""
    top, tips, g_slots = min(row, run.g.shape[2] - 1), range(tip_range[0], tip_range[1]), len(run.g)
    k_lags = range(lag_range[0], min(lag_range[1], top + 1))
    g_lags = range(max(new_lags(scheme, run, 0, row)[0], k_lags.start), k_lags.stop)
    for slot in range(g_slots):
        slow_factors(scheme, run, sampled, slot, row, top, tips)
        weigh_interior(scheme, tips, top, False)
        weigh_whole(scheme, tips, top)
        for lag in g_lags:
            weigh_ends(scheme.weights, scheme.scratch.factors, tips, 0, lag, False, scheme.scratch.ends[lag])
        for term in terms_of(scheme.g_times_x, slot):
            if term["target"] >= g_slots:
                _sigma_g_times_k(scheme, run, term, row, top, k_lags, out[term["target"]])
            elif g_lags.start < g_lags.stop:
                _sigma_g_times_g(scheme, run, term, row, g_lags, out[term["target"]])
    for slot in range(g_slots, len(out)):
        slow_factors(scheme, run, sampled, slot, row, top, tips)
        weigh_interior(scheme, tips, top, True)
        for lag in k_lags:
            weigh_ends(scheme.weights, scheme.scratch.factors, tips, lag, top, True, scheme.scratch.ends[lag])
        for term in terms_of(scheme.x_times_g, slot):
            _sigma_k_times_g_adjoint(scheme, run, term, row, top, k_lags, out[term["target"]])


def diagonal_slope(scheme: Scheme, run: Propagators, sampled: np.ndarray, row: int, tip: int) -> np.ndarray:
    """[slot]: D(t, t) from the diagrams of one tip."""
    slope = np.zeros((len(run.slopes), 1), complex)
    add_memory_integrals(scheme, run, sampled, row, (0, 1), (tip, tip + 1), slope)
    return slope[:, 0]
