"""Integrals over frequency: Gauss-Legendre panels, principal values, and sums of many waves at many even times.

The time for such a sum grows with the number of waves plus that of the times, and not with their product.
"""

import functools
import math

import numpy as np
from numpy.polynomial.legendre import leggauss

#: With four bins for each time, `_by_fft` is exact to rounding if it spreads a wave over so many bins on each side.
_BINS_PER_TIME, _SPREAD = 4, 8
#: The transform of its window ends at this frequency, where the aliases of the times that it needs begin.
_STEEPNESS = 2 * np.pi * (1 - 1 / _BINS_PER_TIME)


def _by_fft(phases: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Each real phase is spread over the nearest bins of an FFT by a Kaiser-Bessel window, which is then divided out.

    Every job comes here, and loading scipy's transforms and sparse arrays would add a sixth to its launch.
    """
    size = min(odd << (_BINS_PER_TIME * count // odd).bit_length() for odd in (1, 3, 5))
    positions = phases * size / (2 * np.pi)
    remainders, bins = positions - np.floor(positions), (np.floor(positions) % size).astype(int)
    order = np.argsort(bins, kind="stable")
    starts = np.flatnonzero(np.diff(bins[order], prepend=-1))
    filled = bins[order[starts]]
    by_wave, remainders, by_bin = weights[:, order], remainders[order], np.zeros((len(weights), size), complex)
    for shift in range(1 - _SPREAD, _SPREAD + 1):
        root = np.sqrt(np.maximum(_SPREAD**2 - (shift - remainders) ** 2, 1e-30))
        window = np.sinh(_STEEPNESS * root) / root
        by_bin[:, (filled + shift) % size] += np.add.reduceat(by_wave * window, starts, axis=1)
    frequencies = 2 * np.pi * np.arange(count) / size
    transformed_window = np.pi * np.i0(_SPREAD * np.sqrt(_STEEPNESS**2 - frequencies**2))
    return np.fft.fft(by_bin)[:, :count] / transformed_window


def _directly(phases: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The plain sum, with k split as block + offset. It serves the few complex phases of a band's tails."""
    offsets = np.arange(math.isqrt(count) + 1)
    blocks = offsets * offsets.size
    by_block, by_offset = np.exp(-1j * np.outer(blocks, phases)), np.exp(-1j * np.outer(phases, offsets))
    return np.array([((own * by_block) @ by_offset).ravel()[:count] for own in weights])


def sum_of_waves(phases: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Σ_n weights[..., n] exp(−i k phases[n]) as [..., k], for k < count."""
    real, rows = phases.imag == 0, weights.reshape(-1, len(phases))
    sums = _by_fft(phases[real].real, rows[:, real], count) + _directly(phases[~real], rows[:, ~real], count)
    return sums.reshape(*weights.shape[:-1], count)


_gauss_rule = functools.cache(leggauss)


def gauss_panels(left: np.ndarray, right: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of a Gauss-Legendre rule on each of the intervals."""
    nodes, weights = _gauss_rule(points)
    half = (right - left)[:, None] / 2
    return (left[:, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def polygon_transform(corners: np.ndarray, values: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """The principal value of ∫ dε f(ε) / π(ω − ε), where f is linear between its corners and 0 outside them.

    By parts, a jump of f at ε gives its height times ln|ω − ε|, and a change of the slope gives (ω − ε) times as much.
    """
    span, widths, rises = corners[-1] - corners[0], np.diff(corners), np.diff(values)
    is_jump = widths < 1e-12 * span
    bends = np.diff(np.where(is_jump, 0, rises / np.where(is_jump, 1, widths)), prepend=0, append=0)
    jumps = np.append(is_jump * rises, -values[-1])
    jumps[0] += values[0]
    found = np.empty(len(omega))
    for n, frequency in enumerate(omega):
        distances = frequency - corners
        logarithms = np.log(np.maximum(np.abs(distances) / span, 1e-12))  # at a jump itself it is infinite
        found[n] = logarithms @ (jumps + bends * distances)
    return (found - rises[~is_jump].sum()) / np.pi
