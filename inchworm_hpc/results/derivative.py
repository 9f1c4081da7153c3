"""Derivatives along one key of a sweep, such as dI/dV.

Each is the slope of the parabola through a point and its two neighbours, on any grid. It is taken run by run. The
points share their random numbers, so much of their noise cancels, and the scatter of the runs shows what is left.
The slope of a polynomial through five points tells how much the grid's spacing costs.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.errors import InputError
from inchworm_hpc.job.scan import Scan
from inchworm_hpc.results import Outcome, statistics

if TYPE_CHECKING:
    from inchworm_hpc.results.sweep import Sweep, Time

#: The grid is too coarse if it costs this share of the largest slope, beyond so many standard errors of that cost.
_COARSE, _NOISE_ERRORS = 0.05, 3
#: A column that changes by less than this over the whole sweep, in its unit, is constant.
_CONSTANT = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Derivative(Outcome, statistics.Averaged):
    """Its arrays have the axes of `Sweep.mean`, and `runs` has one more in front."""

    name: str
    runs: np.ndarray
    grid_error: np.ndarray  #: an estimate of what the spacing costs, which `error` leaves out
    cautions: tuple[Caution, ...] = ()

    def all_cautions(self) -> list[Caution]:
        return list(self.cautions)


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


def derivative_key(scan: Scan, name: str | bool | None) -> str:
    """The key to differentiate by. True or None stands for the only one that there is."""
    usable = [key for key, values in scan.values.items() if scan.is_numeric(key) and len(values) > 1]
    keys = [scan.key_called(name)] if isinstance(name, str) else usable
    if len(keys) > 1:
        raise InputError(f"say by which key to differentiate: {' or '.join(keys)}")
    if not keys or keys[0] not in usable:
        raise InputError("a derivative needs a key with two or more values, which are finite numbers")
    return keys[0]


def derivative_name(column: str, key: str) -> str:
    return f"d({column})/d({key})"


def derivative_of(sweep: "Sweep", column: str, by: str | bool | None, initial: int | str, time: "Time") -> Derivative:
    """As `Sweep.derivative`, but its warnings are not logged."""
    key, column = derivative_key(sweep.scan, by), sweep.column_called(column)
    x, axis = sweep.scan.coordinates(key).astype(float), list(sweep.scan.values).index(key)
    runs = sweep.runs(column, initial, time=time)
    over_time = runs.reshape(len(runs), *sweep.shape, -1)
    slopes, changes = (values.reshape(runs.shape) for values in slopes_along(x, over_time, axis))
    unit = max(point.units.get(column, 0) for point in sweep.solved)
    name, grid_error, cautions = derivative_name(column, key), np.abs(statistics.mean(changes)), []
    if np.isnan(share := coarseness(slopes, changes, float(np.ptp(x)), unit)):
        text = f"derivatives by {key} rest on two values, so their error from the spacing is unknown"
        cautions.append(Caution("derivative-two-values", text))
    elif share:
        worst = x[np.unravel_index(np.nanargmax(grid_error), grid_error.shape)[axis]]
        flaw = f"the values of {key} are too far apart for {name}, which may be off by {share:.0%} of its largest value"
        remedy = f"add values, first near {worst:g}"
        cautions.append(Caution("derivative-coarse", f"{flaw}, beyond its error bars: {remedy}"))
    if sweep.tolerance and len({point.accuracy for point in sweep.solved}) > 1:
        text = (
            f"the tolerance chose different steps or orders for different points, so derivatives by {key} may jump by "
            "the tolerance over the spacing, beyond their error bars: give solver.dt and solver.max_order"
        )
        cautions.append(Caution("derivative-mixed-accuracy", text))
    return Derivative(name=name, runs=slopes, grid_error=grid_error, cautions=tuple(cautions))
