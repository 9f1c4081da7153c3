"""The deterministic part of a differential step, compiled.

Propagators are stored as [state, row, lag]: the row is the later time t₁ and the lag is t₁ − t₂, both in
steps. With D for the memory integrals, ∂X/∂t₁ = −iE X + D is stepped along each column t₂ by an
Adams-Moulton formula in the interaction picture, and the populations along the diagonal by dP/dt = 2 Re D.
Arrays whose first axis is `kind` hold G at 0, and then K for each initial state.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.quadrature import STENCIL, Weights, plain_moments, product_weights, step_weights
from inchworm_hpc.jit import helper, inlined, kernel, lean_kernel, reordered, view
from inchworm_hpc.model.dot import creation_operators, particle_numbers
from inchworm_hpc.sampling.tables import FINE

#: Rows up to this one have too few before them for the full formulas.
START = STENCIL - 1
_EXTRAPOLATION = np.array([3.0, -3.0, 1.0])
_PARTICLES = particle_numbers()
_ADAMS = step_weights(STENCIL, 0, 1)
_NEWTON_COTES = np.array([step_weights(length + 1, 0, length) for length in range(STENCIL)])
#: What the trapezoid rule misses on a column's first step, from its first four nodes.
_FIRST_STEP = step_weights(4, 0, 1) - _NEWTON_COTES[1]


class Scheme(NamedTuple):
    """The constants of the step. A lead has three channels: C>, C<* and the sampled orders."""

    dt: float
    invariant: bool
    twins: np.ndarray
    links: np.ndarray  #: [2, α, β]: Σ_σ |⟨α|d†_σ|β⟩|², and the same for d_σ
    rotation: np.ndarray  #: [state, row]: exp(−i ∫ E dt)
    drives: np.ndarray  #: [lead, row]
    weights: Weights
    start: np.ndarray  #: [3, kind, state, row, lag]: for the first rows, a guess of D and the defects of D and X


class Propagators(NamedTuple):
    """One run. If H is constant, `g` has the single row 0."""

    g: np.ndarray  #: [state, row, lag]
    k: np.ndarray  #: [initial, state, row, lag]
    slopes: np.ndarray  #: [kind, state, row mod STENCIL, lag]: D in the latest rows


def make_scheme(problem: Problem) -> Scheme:
    """The scheme, with no corrections to its first rows yet."""
    leads, _, cells, _ = problem.moments.shape
    sampled = np.broadcast_to(problem.dt * plain_moments(), (leads, 1, cells, STENCIL))
    moments = np.concatenate([problem.moments, sampled], axis=1).reshape(3 * leads, cells, STENCIL)
    raising = (creation_operators() ** 2).sum(0)
    return Scheme(
        dt=problem.dt,
        invariant=problem.invariant,
        twins=problem.twins,
        links=np.array([raising, raising.T]),
        rotation=np.exp(-1j * problem.phases[:, ::FINE]),
        drives=np.ascontiguousarray(problem.drives[:, ::FINE]),
        weights=product_weights(moments, problem.memory + 1),
        start=np.zeros((3, *problem.twins.shape, STENCIL, STENCIL), complex),
    )


@view
def _row(run: Propagators, kind: int, state: int, row: int) -> np.ndarray:
    if kind == 0:
        return run.g[state, min(row, run.g.shape[1] - 1)]
    return run.k[kind - 1, state, row]


@inlined
def _lags(scheme: Scheme, run: Propagators, kind: int, row: int) -> tuple[int, int]:
    """The range of lags that are new in this row."""
    stop = min(row + 1, run.g.shape[2])
    return (row if kind == 0 and scheme.invariant else 0), stop


@inlined
def _turn(scheme: Scheme, state: int, later: int, earlier: int) -> complex:
    return scheme.rotation[state, later] * np.conj(scheme.rotation[state, earlier])


@reordered
def _dot(left: np.ndarray, right: np.ndarray, count: int) -> complex:
    """Σ left × conj(right)."""
    real = imaginary = 0.0
    for n in range(count):
        real += left[n].real * right[n].real + left[n].imag * right[n].imag
        imaginary += left[n].imag * right[n].real - left[n].real * right[n].imag
    return complex(real, imaginary)


@helper
def _factors(
    scheme: Scheme, run: Propagators, sampled: np.ndarray, kind: int, state: int, row: int, out: np.ndarray
) -> None:
    """out[channel, lag]: the self-energy of G or of a K, short of each channel's known function.

    K's functions are the conjugates of G's, so for K this is the conjugate.
    """
    top = min(row, run.g.shape[2] - 1)
    for lead in range(len(scheme.drives)):
        for lowers in range(2):
            channel = 3 * lead + (lowers if kind == 0 else 1 - lowers)
            for lag in range(top + 1):
                out[channel, lag] = 0
            for inner in range(scheme.links.shape[2]):
                if scheme.links[lowers, state, inner]:
                    values = _row(run, kind, inner, row)
                    for lag in range(top + 1):
                        out[channel, lag] += scheme.links[lowers, state, inner] * values[lag]
            for lag in range(top + 1):
                drive = scheme.drives[lead, row] * np.conj(scheme.drives[lead, row - lag])
                value = out[channel, lag] * (np.conj(drive) if lowers else drive)
                out[channel, lag] = -value if kind == 0 else np.conj(value)
        for lag in range(top + 1):
            value = sampled[kind, lead, state, lag]
            out[3 * lead + 2, lag] = value if kind == 0 else np.conj(value)


@helper
def _edges(weights: Weights, factors: np.ndarray, leads: range, low: int, high: int, out: np.ndarray) -> None:
    """What the interior weights miss at the nodes low + n, as out[0, n], and high − n, as out[1, n]."""
    for n in range(STENCIL):
        out[0, n] = out[1, n] = 0
    for channel in range(3 * leads.start, 3 * leads.stop):
        for n in range(min(STENCIL, high - low + 1)):
            if high - low < STENCIL - 1:
                weight = weights.short[channel, low, high - low, n] - weights.interior[channel, low + n]
                out[0, n] += weight * factors[channel, low + n]
            else:
                out[0, n] += weights.lower[channel, low, n] * factors[channel, low + n]
                out[1, n] += weights.upper[channel, high, n] * factors[channel, high - n]


@helper
def _interior(weights: Weights, factors: np.ndarray, leads: range, top: int, out: np.ndarray) -> None:
    for lag in range(top + 1):
        out[lag] = 0
    for channel in range(3 * leads.start, 3 * leads.stop):
        for lag in range(top + 1):
            out[lag] += weights.interior[channel, lag] * factors[channel, lag]


@kernel
def memory_integrals(
    scheme: Scheme,
    run: Propagators,
    sampled: np.ndarray,
    row: int,
    lag_range: tuple[int, int],
    lead_range: tuple[int, int],
    out: np.ndarray,
) -> None:
    """out[kind, state, lag] = D in this row, counting diagrams whose last line goes to one of these leads.

    `sampled` is Σ from orders 2 and up, as [kind, lead, state, lag].
    """
    top = min(row, run.g.shape[2] - 1)
    leads, weights = range(lead_range[0], lead_range[1]), scheme.weights
    factors = np.empty((2, len(weights.interior), top + 1), np.complex128)
    sigma = np.empty((3, top + 1), np.complex128)
    edges = np.empty((2, STENCIL), np.complex128)
    for state in range(len(run.g)):
        _factors(scheme, run, sampled, 0, state, row, factors[0])
        _interior(weights, factors[0], leads, top, sigma[0])
        _edges(weights, factors[0], leads, 0, top, edges)
        for lag in range(top + 1):
            sigma[1, lag] = sigma[0, lag]
        for n in range(min(STENCIL, top + 1)):
            sigma[1, n] += edges[0, n]
            sigma[1, top - n] += edges[1, n]

        for kind in range(len(out)):
            first, stop = _lags(scheme, run, kind, row)
            first, stop = max(first, lag_range[0]), min(stop, lag_range[1])
            total, twin = out[kind, state], scheme.twins[kind, state]
            for lag in range(first, stop):
                total[lag] = 0 if twin == state else out[kind, twin, lag]
            if twin != state or first >= stop:
                continue
            for back in range(stop):  # Σ_G(t₁, s) X(s, t₂) for t₂ ≤ s ≤ t₁
                begin = max(first, back)
                target, source = total[begin:stop], _row(run, kind, state, row - back)[begin - back :]
                weight = sigma[min(kind, 1), back]
                for n in range(stop - begin):
                    target[n] += weight * source[n]
            if kind == 0:
                for lag in range(first, stop):
                    _edges(weights, factors[0], leads, 0, lag, edges)
                    for n in range(min(STENCIL, lag + 1)):
                        total[lag] += edges[0, n] * _row(run, 0, state, row - n)[lag - n]
                        total[lag] += edges[1, n] * _row(run, 0, state, row - lag + n)[n]
                continue
            _factors(scheme, run, sampled, kind, state, row, factors[1])
            _interior(weights, factors[1], leads, top, sigma[2])
            for lag in range(top + 1):
                sigma[2, lag] = np.conj(sigma[2, lag])
            for lag in range(first, stop):  # Σ_G(t₁, s) K(t₂, s)* and Σ_K(t₁, s) G(t₂, s)* for s ≤ t₂
                g = _row(run, 0, state, row - lag)
                total[lag] += _dot(sigma[1, lag + 1 :], _row(run, kind, state, row - lag)[1:], top - lag)
                total[lag] += _dot(sigma[2, lag:], g, top - lag + 1)
                _edges(weights, factors[1], leads, lag, top, edges)
                for n in range(min(STENCIL, top - lag + 1)):
                    total[lag] += np.conj(edges[0, n] * g[n] + edges[1, n] * g[top - lag - n])


def currents(scheme: Scheme, run: Propagators, sampled: np.ndarray, row: int) -> np.ndarray:
    """[initial, lead]: the particle current into the dot, Σ_α N_α 2 Re D_α(t, t) for each lead's lines."""
    slopes = np.zeros((len(scheme.drives), *scheme.twins.shape, 1), complex)
    for lead, out in enumerate(slopes):
        memory_integrals(scheme, run, sampled, row, (0, 1), (lead, lead + 1), out)
    # With particle-hole symmetry the current vanishes, and the sum would only repeat the noise of the trace.
    asymmetric = scheme.twins[1:, -1:] != 0
    return 2 * (slopes[:, 1:, :, 0].real * _PARTICLES * asymmetric).sum(-1).T + 0.0


@helper
def _integrate(scheme: Scheme, run: Propagators, kind: int, state: int, row: int, lag: int) -> complex:
    """X(row, lag) from the slopes of its column, or of the diagonal."""
    slopes = run.slopes[kind, state]
    if lag == 0 and kind == 0:
        return 1.0 + 0j
    length = lag if lag else row
    reach = length if length <= START else 1
    weights = _NEWTON_COTES[length] if length <= START else _ADAMS
    total = 0j
    if lag == 0:
        for back in range(min(length, START) + 1):
            total += 2 * weights[back] * slopes[(row - back) % STENCIL, 0].real
        return _row(run, kind, state, row - reach)[0] + scheme.dt * total
    for back in range(min(length, START) + 1):
        total += weights[back] * _turn(scheme, state, row, row - back) * slopes[(row - back) % STENCIL, lag - back]
    if lag == 1 and row > START:  # the defect changes slowly along the diagonal, so an older column gives it
        for n in range(4):
            total += _FIRST_STEP[n] * _turn(scheme, state, row - 2, row - 3 + n) * slopes[(row - 3 + n) % STENCIL, n]
    known = _row(run, kind, state, row - reach)[lag - reach]
    return _turn(scheme, state, row, row - reach) * known + scheme.dt * total


@lean_kernel
def correct(scheme: Scheme, run: Propagators, row: int, slopes: np.ndarray) -> None:
    """Take slopes[kind, state, lag] as this row's D, and compute the row from it."""
    for kind in range(len(slopes)):
        first, stop = _lags(scheme, run, kind, row)
        for state in range(len(run.g)):
            for lag in range(first, stop):
                defect = scheme.start[1, kind, state, row, lag] if row <= START else 0j
                run.slopes[kind, state, row % STENCIL, lag] = slopes[kind, state, lag] + defect
            values = _row(run, kind, state, row)
            for lag in range(first, stop):
                defect = scheme.start[2, kind, state, row, lag] if row <= START else 0j
                values[lag] = _integrate(scheme, run, kind, state, row, lag) + defect


@lean_kernel
def extrapolate(scheme: Scheme, run: Propagators, row: int, out: np.ndarray) -> None:
    """Guess this row's D as out[kind, state, lag]: along the diagonals, where it changes least."""
    for kind in range(len(out)):
        first, stop = _lags(scheme, run, kind, row)
        for state in range(len(run.g)):
            slopes = run.slopes[kind, state]
            for lag in range(first, stop):
                if row <= START:
                    out[kind, state, lag] = scheme.start[0, kind, state, row, lag]
                    continue
                total = 0j
                for back in range(1, 4):
                    if row - lag >= 3:
                        known = slopes[(row - back) % STENCIL, lag]
                    else:
                        known = _turn(scheme, state, row, row - back) * slopes[(row - back) % STENCIL, lag - back]
                    total += _EXTRAPOLATION[back - 1] * known
                out[kind, state, lag] = total
