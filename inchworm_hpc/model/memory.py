"""How long a lead remembers: the weight of its bath function beyond each lag."""

import math

import numpy as np
import scipy

from inchworm_hpc.model import bath
from inchworm_hpc.model.leads import Lead

#: With four bins for each lag, the series in `_sum_of_waves` is exact to 1e-10 after these terms.
_BINS_PER_LAG, _TERMS = 4, 12


def _sum_of_waves(phases: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Σ_n weights[n] exp(−i k phases[n]) for k < count, with real phases and weights.

    Each phase is that of the nearest bin of an FFT plus a remainder, whose exponential is expanded as a series.
    """
    size = scipy.fft.next_fast_len(_BINS_PER_LAG * count, real=True)
    positions = phases * size / (2 * np.pi)
    remainders = positions - np.round(positions)
    bins = (np.round(positions) % size).astype(int)
    exponent = -2j * np.pi * np.arange(count) / size
    total, factor = np.zeros(count, complex), np.ones(count, complex)
    for power in range(1, _TERMS + 1):
        total += factor * scipy.fft.rfft(np.bincount(bins, weights, size))[:count]
        weights = weights * remainders
        factor *= exponent / power
    return total


def _sum_of_decays(phases: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The same sum for the few complex phases of a Lorentzian's tails, with k split as block + offset."""
    offsets = np.arange(math.isqrt(count) + 1)
    blocks = offsets * offsets.size
    terms = (weights * np.exp(-1j * np.outer(blocks, phases))) @ np.exp(-1j * np.outer(phases, offsets))
    return terms.ravel()[:count]


def bath_magnitude(lead: Lead, dt: float, steps: int) -> np.ndarray:
    """|C>| + |C<| at the lags 0, dt, ..., steps × dt. It is far quicker for long times than `bath.correlations`."""
    omega, both_weights = bath.waves(lead, steps * dt)
    real = omega.imag == 0
    magnitude = np.zeros(steps + 1)
    for weights in both_weights:
        waves = _sum_of_waves(omega[real].real * dt, weights[real].real, steps + 1)
        decays = _sum_of_decays(omega[~real] * dt, weights[~real], steps + 1)
        magnitude += np.abs(waves + decays)
    return magnitude


def share_beyond(lead: Lead, dt: float, steps: int) -> np.ndarray:
    """For each lag on the grid, the share of ∫ |C| dτ over 0 ≤ τ ≤ t_max that lies beyond it."""
    magnitude = bath_magnitude(lead, dt, steps)
    in_step = (magnitude[:-1] + magnitude[1:]) / 2
    beyond = np.append(np.cumsum(in_step[::-1])[::-1], 0)
    return beyond / (beyond[0] or 1.0)
