"""The memory integrals D of one row, in ∂X/∂t₁ = −iH X + D:

    D_G(t₁, t₂) = ∫ Σ_G(t₁, s) G(s, t₂) ds                                 over t₂ ≤ s ≤ t₁
    D_K(t₁, t₂) = ∫ Σ_G(t₁, s) K(s, t₂) ds + ∫ Σ_K(t₁, s) G(t₂, s)† ds     over s ≤ t₁, and s ≤ t₂

Here `back` is t₁ − s, `lag` is t₁ − t₂, `top` is the largest of either, and `lines` is a range of measured lines.
Σ is taken one element at a time, and multiplied by the weights of quadrature.py. Σ_K comes from the bra branch, so
its lines and weights are conjugates.

The weights at a range's fixed end are the same for all lags, and are put into Σ. Those at the end s = t₂ are added for
each lag. The sums then take one earlier row at a time, so that each is fetched once. For a long row with a constant H,
history.py takes over most of them.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.step.quadrature import STENCIL, Weights
from inchworm_hpc.contour.step.scheme import FUNCTIONS, SAMPLED, Propagators, Scheme, new_lags, row_of, terms_of
from inchworm_hpc.jit import helper, inlined, lean_kernel
from inchworm_hpc.jit.packs import add_multiple, add_products, dot_with_conjugate

LOW, HIGH = 0, 1
#: A range of fewer steps than this has weights of its own.
SHORT = STENCIL - 1
#: As the number of recent rows: nothing is left to history.py.
ALL_ROWS = 1 << 30


class Span(NamedTuple):
    """The whole numbers from start to stop − 1."""

    start: int
    stop: int


@inlined
def _on_branch(value: complex, from_bra: bool) -> complex:
    return np.conj(value) if from_bra else value


@helper
def slow_factors(
    scheme: Scheme, run: Propagators, sampled: np.ndarray, slot: int, row: int, top: int, lines: range
) -> None:
    """Fill scratch.factors with one element of Σ, short of its known functions: see FUNCTIONS in scheme.py."""
    factors, from_bra = scheme.scratch.factors, slot >= len(run.g)
    for line in lines:
        for back in range(top + 1):
            factors[FUNCTIONS * line, back] = factors[FUNCTIONS * line + 1, back] = 0
            factors[FUNCTIONS * line + SAMPLED, back] = sampled[line, slot, back]
    for link in terms_of(scheme.links, slot):
        if lines.start <= link["line"] < lines.stop:
            factor, inner = factors[FUNCTIONS * link["line"] + link["function"]], row_of(run, link["source"], row)
            add_multiple(factor, link["weight"], inner, top + 1)
    for line in range(lines.start, lines.start if scheme.time_invariant else lines.stop):
        for function in range(SAMPLED):
            drive, factor = scheme.drives[line, function], factors[FUNCTIONS * line + function]
            for back in range(top + 1):
                factor[back] *= _on_branch(drive[row] * np.conj(drive[row - back]), from_bra)


@helper
def weigh_interior(scheme: Scheme, lines: range, top: int, from_bra: bool) -> None:
    """Fill scratch.interior: the factors, each times its function's weights for the inside of a range."""
    out, factors = scheme.scratch.interior, scheme.scratch.factors
    for back in range(top + 1):
        out[back] = 0
    for function in range(FUNCTIONS * lines.start, FUNCTIONS * lines.stop):
        add_products(out, scheme.weights.interior[function], factors[function], top + 1, from_bra)


@helper
def weigh_ends(
    weights: Weights, factors: np.ndarray, lines: range, low: int, high: int, from_bra: bool, out: np.ndarray
) -> None:
    """What the interior weights miss at the nodes low + n, as out[LOW, n], and high − n, as out[HIGH, n]."""
    for n in range(STENCIL):
        out[LOW, n] = out[HIGH, n] = 0
    for function in range(FUNCTIONS * lines.start, FUNCTIONS * lines.stop):
        for n in range(min(STENCIL, high - low + 1)):
            if high - low < SHORT:
                missing = weights.short[function, low, high - low, n] - weights.interior[function, low + n]
                out[LOW, n] += _on_branch(missing, from_bra) * factors[function, low + n]
            else:
                out[LOW, n] += _on_branch(weights.lower[function, low, n], from_bra) * factors[function, low + n]
                out[HIGH, n] += _on_branch(weights.upper[function, high, n], from_bra) * factors[function, high - n]


@helper
def weigh_whole(scheme: Scheme, lines: range, top: int) -> None:
    """Fill scratch.whole: scratch.interior, with the corrections at both ends of the range of all lags."""
    whole, ends = scheme.scratch.whole, scheme.scratch.ends[0]
    weigh_ends(scheme.weights, scheme.scratch.factors, lines, 0, top, False, ends)
    for back in range(top + 1):
        whole[back] = scheme.scratch.interior[back]
    for n in range(min(STENCIL, top + 1)):
        whole[n] += ends[LOW, n]
        whole[top - n] += ends[HIGH, n]


@helper
def _with_fixed_end(scheme: Scheme, lines: range, top: int, from_bra: bool, out: np.ndarray) -> None:
    """Fill `out` with scratch.interior, corrected at one end: s = t₁ for Σ_G, and the oldest s for Σ_K."""
    ends = scheme.scratch.ends[0]
    weigh_ends(scheme.weights, scheme.scratch.factors, lines, 0, top, from_bra, ends)
    for back in range(top + 1):
        out[back] = scheme.scratch.interior[back]
    for n in range(min(STENCIL, top + 1)):
        out[top - n if from_bra else n] += ends[HIGH if from_bra else LOW, n]


@helper
def _weigh(scheme: Scheme, run: Propagators, sampled: np.ndarray, slot: int, row: int, top: int, lines: range) -> None:
    """Fill scratch.sigma[slot] with one element of Σ and its weights, ready to be multiplied by K or G†."""
    from_bra, sigma = slot >= len(run.g), scheme.scratch.sigma[slot]
    slow_factors(scheme, run, sampled, slot, row, top, lines)
    weigh_interior(scheme, lines, top, from_bra)
    if from_bra:
        _with_fixed_end(scheme, lines, top, True, sigma)
    else:
        weigh_whole(scheme, lines, top)
        for back in range(top + 1):
            sigma[back] = scheme.scratch.whole[back]


@helper
def _weigh_moving_end(scheme: Scheme, lines: range, lags: Span, from_bra: bool) -> None:
    """Fill scratch.moving_end with the corrections at the end s = t₂, for lags whose ranges are not short."""
    count = lags.stop - lags.start
    for n in range(STENCIL if count > 0 else 0):
        missing, node = scheme.scratch.moving_end[n, lags.start :], lags.start + (n if from_bra else -n)
        for lag in range(count):
            missing[lag] = 0
        for function in range(FUNCTIONS * lines.start, FUNCTIONS * lines.stop):
            weights = scheme.end_weights[LOW if from_bra else HIGH, function, n, lags.start :]
            add_products(missing, weights, scheme.scratch.factors[function, node:], count, from_bra)


@helper
def _ends_of_sigma_g_times_g(
    scheme: Scheme, run: Propagators, slot: int, row: int, lines: range, lags: Span, out: np.ndarray
) -> None:
    """Add one element's part of ∫ Σ_G G: the short ranges whole, and the end s = t₂ of the others."""
    scratch, ends, long_lags = scheme.scratch, scheme.scratch.ends[0], Span(max(lags.start, SHORT), lags.stop)
    _weigh_moving_end(scheme, lines, long_lags, False)
    for term in terms_of(scheme.g_times_x, slot):
        if term["target"] >= len(run.g):
            continue
        for lag in range(lags.start, min(SHORT, lags.stop)):
            weigh_ends(scheme.weights, scratch.factors, lines, 0, lag, False, ends)
            for back in range(lag + 1):
                g = row_of(run, term["right"], row - back)[lag - back]
                out[term["target"], lag] += term["weight"] * (scratch.interior[back] + ends[LOW, back]) * g
        for lag in range(long_lags.start, long_lags.stop):
            missing = 0j
            for n in range(STENCIL):
                missing += scratch.moving_end[n, lag] * row_of(run, term["right"], row - lag + n)[n]
            out[term["target"], lag] += term["weight"] * missing


@helper
def _ends_of_sigma_k_times_g_adjoint(
    scheme: Scheme, run: Propagators, slot: int, row: int, top: int, lines: range, lags: Span, out: np.ndarray
) -> None:
    """Add one element's part of ∫ Σ_K G†: the short ranges whole, and the end s = t₂ of the others."""
    scratch, ends, first_short = scheme.scratch, scheme.scratch.ends[0], top - SHORT + 1
    long_lags = Span(lags.start, min(lags.stop, first_short))
    _weigh_moving_end(scheme, lines, long_lags, True)
    for term in terms_of(scheme.x_times_g, slot):
        transpose, total = scheme.transposes[term["right"]], out[term["target"]]
        weight = term["weight"] * transpose["sign"]
        for lag in range(max(lags.start, first_short), lags.stop):
            weigh_ends(scheme.weights, scratch.factors, lines, lag, top, True, ends)
            g = row_of(run, transpose["slot"], row - lag)
            for n in range(top - lag + 1):
                total[lag] += weight * (scratch.interior[lag + n] + ends[LOW, n]) * np.conj(g[n])
        if scheme.time_invariant:  # all t₂ have the same G, so this can run along the lags
            for n in range(min(STENCIL, top + 1)):
                factor, count = weight * np.conj(run.g[transpose["slot"], 0, n]), long_lags.stop - lags.start
                add_multiple(total[lags.start :], factor, scratch.moving_end[n, lags.start :], count)
            continue
        for lag in range(long_lags.start, long_lags.stop):
            g, missing = row_of(run, transpose["slot"], row - lag), 0j
            for n in range(STENCIL):
                missing += scratch.moving_end[n, lag] * np.conj(g[n])
            total[lag] += weight * missing


@inlined
def _down_the_columns(
    terms: np.ndarray, sigma: np.ndarray, run: Propagators, row: int, back: int, lags: Span, out: np.ndarray
) -> None:
    """Σ_G(t₁, s) X(s, t₂) at one s, for the t₂ ≤ s."""
    first = max(lags.start, back)
    for term in terms[: len(terms) if first < lags.stop else 0]:
        earlier, factor = row_of(run, term["right"], row - back), term["weight"] * sigma[term["left"], back]
        add_multiple(out[term["target"], first:], factor, earlier[first - back :], lags.stop - first)


@inlined
def _along_a_row(
    terms: np.ndarray, sigma: np.ndarray, run: Propagators, row: int, lag: int, backs: Span, out: np.ndarray
) -> None:
    """Σ_s Σ(t₁, s) X(t₂, s)† at one t₂, over some s ≤ t₂. The terms are those of a product with an adjoint."""
    for term in terms:
        left, right = sigma[term["left"], backs.start :], row_of(run, term["right"], row - lag)[backs.start - lag :]
        out[term["target"], lag] += term["weight"] * dot_with_conjugate(left, right, backs.stop - backs.start)


@helper
def _sigma_g_times_one_time_g(scheme: Scheme, run: Propagators, lag: int, out: np.ndarray) -> None:
    """Add ∫ Σ_G G at the one lag of G that is new in a row, if the problem is time-translation invariant."""
    for term in scheme.products.g_g:
        sigma, g, total = scheme.scratch.open_sigma_g[term["left"]], run.g[term["right"], 0], 0j
        for back in range(lag + 1):
            total += sigma[back] * g[lag - back]
        out[term["target"], lag] += term["weight"] * total


@inlined
def _sigma_g_times_g(scheme: Scheme, run: Propagators, row: int, back: int, lags: Span, out: np.ndarray) -> None:
    _down_the_columns(scheme.products.g_g, scheme.scratch.open_sigma_g, run, row, back, lags, out)


@inlined
def _sigma_g_times_k(
    scheme: Scheme, run: Propagators, row: int, top: int, back: int, lags: Span, out: np.ndarray
) -> None:
    """Add the terms of ∫ Σ_G K that read one earlier row. For s < t₂, K(s, t₂) is stored as K(t₂, s)†."""
    _down_the_columns(scheme.products.g_k, scheme.scratch.sigma, run, row, back, lags, out)
    if back >= lags.start:
        _along_a_row(scheme.products.g_k_adjoint, scheme.scratch.sigma, run, row, back, Span(back + 1, top + 1), out)


@inlined
def _sigma_k_times_g_adjoint(scheme: Scheme, run: Propagators, row: int, top: int, lag: int, out: np.ndarray) -> None:
    if top - lag >= SHORT:
        _along_a_row(scheme.products.k_g_adjoint, scheme.scratch.sigma, run, row, lag, Span(lag, top + 1), out)


@lean_kernel
def add_memory_integrals(
    scheme: Scheme,
    run: Propagators,
    sampled: np.ndarray,
    row: int,
    lag_range: tuple[int, int],
    line_range: tuple[int, int],
    recent: int,
    out: np.ndarray,
) -> None:
    """Add D to out[slot, lag], for these lags and from these lines. sampled[line, slot, lag] is Σ from order 2 up.

    Unless `recent` is ALL_ROWS, this leaves out what history.py adds: the sum over Σ_K G†, and that over Σ_G K
    where neither s nor t₂ is among so many latest rows.
    """
    top, lines, lags = (
        min(row, run.g.shape[2] - 1),
        range(line_range[0], line_range[1]),
        Span(lag_range[0], lag_range[1]),
    )
    g_lags = Span(max(new_lags(scheme, run, 0, row)[0], lags.start), lags.stop)
    for slot in range(len(out)):
        _weigh(scheme, run, sampled, slot, row, top, lines)
        if slot >= len(run.g):
            _ends_of_sigma_k_times_g_adjoint(scheme, run, slot, row, top, lines, lags, out)
        elif g_lags.start < g_lags.stop:
            _with_fixed_end(scheme, lines, top, False, scheme.scratch.open_sigma_g[slot])
            _ends_of_sigma_g_times_g(scheme, run, slot, row, lines, g_lags, out)
    long_g_lags = Span(max(g_lags.start, SHORT), g_lags.stop)
    if scheme.time_invariant and long_g_lags.start < long_g_lags.stop:
        _sigma_g_times_one_time_g(scheme, run, row, out)
    for back in range(min(recent, lags.stop)):  # the earlier row is that of s in some terms, and of t₂ in the others
        if not scheme.time_invariant:
            _sigma_g_times_g(scheme, run, row, back, long_g_lags, out)
        _sigma_g_times_k(scheme, run, row, top, back, lags, out)
        if back >= lags.start and recent == ALL_ROWS:
            _sigma_k_times_g_adjoint(scheme, run, row, top, back, out)


@lean_kernel
def weigh_slots(scheme: Scheme, run: Propagators, sampled: np.ndarray, row: int, slots: int, leads: int) -> None:
    """Fill scratch.sigma for so many of the first slots."""
    for slot in range(slots):
        _weigh(scheme, run, sampled, slot, row, min(row, run.g.shape[2] - 1), range(leads))


def diagonal_integral(scheme: Scheme, run: Propagators, sampled: np.ndarray, row: int, line: int) -> np.ndarray:
    """[slot]: D(t, t) from the diagrams of one measured line."""
    integral = np.zeros((len(run.integrals), 1), complex)
    add_memory_integrals(scheme, run, sampled, row, (0, 1), (line, line + 1), ALL_ROWS, integral)
    return integral[:, 0]
