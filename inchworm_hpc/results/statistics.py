"""Means and error bars over independent runs, which are the first axis. nan marks a missing value."""

from collections.abc import Callable

import numpy as np


def _deviations(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values relative to one of the runs, so that equal runs give exactly no scatter."""
    present = ~np.isnan(runs)
    origin = np.take_along_axis(runs, present.argmax(0)[None], 0)[0]
    return origin, runs - origin


def mean(runs: np.ndarray) -> np.ndarray:
    origin, deviations = _deviations(runs)
    return origin + np.nansum(deviations, 0) / np.maximum((~np.isnan(runs)).sum(0), 1)


def standard_error(runs: np.ndarray) -> np.ndarray:
    """nan where there are fewer than two runs. For complex values, each part has its own error."""
    if np.iscomplexobj(runs):
        error = standard_error(runs.real).astype(complex)
        error.imag = standard_error(runs.imag)
        return error
    count = (~np.isnan(runs)).sum(0)
    squares = np.nansum((runs - mean(runs)) ** 2, 0)
    return np.where(count > 1, np.sqrt(squares / np.maximum(count * (count - 1), 1)), np.nan)


def jackknife(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Stand-ins for runs. Their mean is the function of the arrays' means, and their error that of the jackknife."""
    count, means = len(arrays[0]), [mean(runs) for runs in arrays]
    whole = function(*means)
    if count == 1:
        return whole[None]
    without = [own + (own - runs) / (count - 1) for own, runs in zip(means, arrays, strict=True)]
    shifts = np.array([function(*others) - whole for others in zip(*without, strict=True)])
    return whole + (count - 1) * (shifts.mean(0) - shifts)


def stack_runs(runs: list[np.ndarray]) -> np.ndarray:
    """Join runs of unequal length. What one lacks is nan, or 0 for counts."""
    missing = np.nan if runs[0].dtype.kind == "f" else 0
    joined = np.full((len(runs), max(map(len, runs)), *runs[0].shape[1:]), missing, runs[0].dtype)
    for row, run in zip(joined, runs, strict=True):
        row[: len(run)] = run
    return joined
