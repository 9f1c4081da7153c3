"""Derivatives along one key of a sweep, such as dI/dV.

Each is the slope of the parabola through a point and its two neighbours, on any grid. It is taken run by run. The
points share their random numbers, so much of their noise cancels, and the scatter of the runs shows what is left.
The slope of a polynomial through five points tells how much the grid's spacing costs.
"""

from dataclasses import dataclass, field

import numpy as np

from inchworm_hpc.results import statistics
from inchworm_hpc.views.text.display import short_repr

#: The grid is too coarse if it costs this share of the largest slope, beyond so many standard errors of that cost.
_COARSE, _NOISE_ERRORS = 0.05, 3
#: A column that changes by less than this over the whole sweep, in its unit, is constant.
_CONSTANT = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Derivative:
    """Its arrays have the axes of `Sweep.mean`, and `runs` has one more in front."""

    name: str
    runs: np.ndarray = field(repr=False)
    grid_error: np.ndarray = field(repr=False)  #: an estimate of what the spacing costs, which `error` leaves out
    cautions: tuple[str, ...] = field(default=(), repr=False)

    @property
    def mean(self) -> np.ndarray:
        return statistics.mean(self.runs)

    @property
    def error(self) -> np.ndarray:
        """The standard error of the mean."""
        return statistics.standard_error(self.runs)

    def warnings(self) -> list[str]:
        return list(self.cautions)

    def __repr__(self) -> str:
        values = self.mean[np.isfinite(self.mean)]
        extent = [f"from {values.min():.3g} to {values.max():.3g}"] if values.size else []
        return short_repr("Derivative", [self.name, f"shape {self.mean.shape}", *extent], self.cautions)


def _slopes(x: np.ndarray, y: np.ndarray, width: int) -> np.ndarray:
    """At each of the ascending x, that of the polynomial through `width` points around it. y is [x, ...]."""
    width, slopes = min(width, len(x)), np.empty_like(y)
    for n in range(len(x)):
        first = min(max(n - width // 2, 0), len(x) - width)
        offsets = x[first : first + width] - x[n]
        length = np.abs(offsets).max()
        weights = np.linalg.inv(np.vander(offsets / length, increasing=True))[1] / length
        slopes[n] = np.tensordot(weights, y[first : first + width] - y[n], 1)
    return slopes


def slopes_along(x: np.ndarray, runs: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of [run, key, ..., key, time] along a key, and their change with another number of points.

    A point that is missing is passed over. A time or a run that only some points of a stencil have gives nan.
    """
    lines = np.moveaxis(runs, (axis + 1, 0), (-3, -2))  # [other keys, x, run, time]
    slopes, changes = np.full(lines.shape, np.nan), np.full(lines.shape, np.nan)
    order = np.argsort(x)
    for place in np.ndindex(lines.shape[:-3]):
        present = order[~np.isnan(lines[place][order]).all((1, 2))]
        if len(present) >= 2:
            slopes[place][present] = own = _slopes(x[present], lines[place][present], 3)
        if len(present) >= 3:
            changes[place][present] = _slopes(x[present], lines[place][present], 5 if len(present) > 3 else 2) - own
    return np.moveaxis(slopes, (-3, -2), (axis + 1, 0)), np.moveaxis(changes, (-3, -2), (axis + 1, 0))


def _largest(values: np.ndarray) -> float:
    return float(np.fmax.reduce(values, axis=None, initial=0))


def coarseness(slopes: np.ndarray, changes: np.ndarray, span: float, unit: float) -> float:
    """The share of the largest slope that the spacing costs, if that deserves a warning. Else 0, or nan if unknown."""
    peak = _largest(np.abs(statistics.mean(slopes)))
    if peak * span <= _CONSTANT * unit:
        return 0.0
    if np.isnan(changes).all():
        return np.nan
    cost, noise = np.abs(statistics.mean(changes)), np.nan_to_num(statistics.standard_error(changes))
    return _largest(cost) / peak if _largest(cost - _NOISE_ERRORS * noise) > _COARSE * peak else 0.0
