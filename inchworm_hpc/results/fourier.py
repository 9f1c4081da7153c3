"""The one-sided Fourier transform of a function that is known on even lags."""

import math
from collections.abc import Callable

import numpy as np
import scipy

from inchworm_hpc.physics.integration import gauss_panels

_POINTS, _FREQUENCIES_AT_ONCE = 4, 256


def transform(
    lags: np.ndarray, values: np.ndarray, omega: np.ndarray, taper: Callable[[np.ndarray], np.ndarray] = np.ones_like
) -> np.ndarray:
    """∫₀ᵀ dτ taper(τ/T) e^{iωτ} f(τ) as [..., ω], where f is the spline through values[..., lag]."""
    tau, weights = gauss_panels(lags[:-1], lags[1:], _POINTS)
    weighted = scipy.interpolate.CubicSpline(lags, values, axis=-1)(tau) * weights * taper(tau / lags[-1])
    # Each τ is the start of a block plus an offset, so that few exponentials are needed.
    width = _POINTS * min(math.isqrt(len(lags)) + 1, len(lags) - 1)
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -len(tau) % width)]
    blocks, starts = np.pad(weighted, padding).reshape(-1, width), lags[: -1 : width // _POINTS]
    found = []
    for part in np.split(omega, range(_FREQUENCIES_AT_ONCE, len(omega), _FREQUENCIES_AT_ONCE)):
        within = (blocks @ np.exp(1j * np.outer(tau[:width], part))).reshape(*values.shape[:-1], len(starts), -1)
        found.append((within * np.exp(1j * np.outer(starts, part))).sum(-2))
    return np.concatenate(found, -1)
