"""A drive as a polygon that follows every pulse and jump of it, however short."""

import functools
from dataclasses import dataclass

import numpy as np

from inchworm_hpc.errors import LARGEST
from inchworm_hpc.expressions import arithmetic
from inchworm_hpc.expressions.enclosure import enclose
from inchworm_hpc.physics.drives import Drive, Points, values_at

#: The polygon stays this close to the drive, as a share of the drive's range.
ACCURACY = 5e-4
#: The same as a share of its size, for a drive that hardly changes.
_ACCURACY_OF_A_CONSTANT = 1e-6
#: Corners closer than this share of t_max are the two sides of a jump.
JUMP_WIDTH = 1e-12
_FIRST_CELLS = 256
#: Cells are halved until they are as narrow as the rounding of t_max.
_HALVINGS = 44
#: Enough for the fastest sinusoid that 100,000 steps resolve.
_MOST_CELLS = 2**20
_CELLS_AT_ONCE = 2**14


@dataclass(frozen=True)
class Outline:
    """The corners. A value that the drive takes at one instant only, as "(t > 0)" does at 0, is left out."""

    times: np.ndarray
    values: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.values)

    @property
    def peak(self) -> float:
        return float(np.abs(self.values).max())


def _tolerance(lowest: float, highest: float) -> float:
    return max(ACCURACY * (highest - lowest), _ACCURACY_OF_A_CONSTANT * max(-lowest, highest))


def _distance_from_chord(text: str, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each cell, a bound on how far the expression strays from the straight line between its ends."""
    bounds = []
    for first in range(0, starts.size, _CELLS_AT_ONCE):
        part = slice(first, first + _CELLS_AT_ONCE)
        value, slope = enclose(text, starts[part], ends[part])
        with np.errstate(all="ignore"):
            bounds.append(np.fmin(value.width, slope.width * (ends[part] - starts[part]) / 4))
    return np.concatenate(bounds)


def _finite_values(text: str, times: np.ndarray) -> np.ndarray:
    return np.clip(np.nan_to_num(arithmetic.evaluate(text, times)), -LARGEST, LARGEST)


def _expression_outline(text: str, t_max: float) -> Outline:
    """Halve each cell until interval arithmetic proves that the expression is straight in it."""
    edges = np.linspace(0, t_max, _FIRST_CELLS + 1)
    starts, ends = edges[:-1], edges[1:]
    corners = []
    lowest, highest = np.inf, -np.inf
    for _ in range(_HALVINGS + 1):
        middles = (starts + ends) / 2
        found = _finite_values(text, middles)
        lowest, highest = min(lowest, found.min()), max(highest, found.max())
        straight = _distance_from_chord(text, starts, ends) <= _tolerance(lowest, highest)
        corners += [starts[straight], ends[straight]]
        starts, middles, ends = starts[~straight], middles[~straight], ends[~straight]
        if not 0 < 2 * starts.size <= _MOST_CELLS:
            break
        starts, ends = np.append(starts, middles), np.append(middles, ends)
    times = np.unique(np.concatenate(corners))
    values = _finite_values(text, times)
    if 2 * starts.size > _MOST_CELLS:
        return _with_full_swings(Outline(times, values), text, starts, ends)
    return Outline(times, values)


def _with_full_swings(known: Outline, text: str, starts: np.ndarray, ends: np.ndarray) -> Outline:
    """Where the expression is too fast to follow, assume the worst: that it reaches both of its bounds."""
    bounds = enclose(text, starts, ends).value
    lows, highs = np.fmax(bounds.low, -LARGEST), np.fmin(bounds.high, LARGEST)
    times = np.concatenate([known.times, (2 * starts + ends) / 3, (starts + 2 * ends) / 3])
    values = np.concatenate([known.values, lows, highs])
    order = np.argsort(times)
    return Outline(times[order], values[order])


def _curve_outline(curve: Points, t_max: float) -> Outline:
    knots = np.array(curve.times)
    times = np.concatenate([[0], knots[(knots > 0) & (knots < t_max)], [t_max]])
    if curve.join == "step":
        times = np.union1d(times[:-1], np.nextafter(times[1:], 0))
    elif curve.join == "spline":
        spline, lengths = curve.spline(), np.diff(times)
        seen = spline(np.concatenate([times, times[:-1] + lengths / 3, times[1:] - lengths / 3]))
        curvature = np.abs(spline(times, 2))
        distance_from_chord = np.maximum(curvature[:-1], curvature[1:]) * lengths**2 / 8
        pieces = 1 + np.floor(np.sqrt(distance_from_chord / (_tolerance(seen.min(), seen.max()) or 1.0)))
        position = np.append(0, np.cumsum(pieces))
        times = np.interp(np.arange(position[-1] + 1), position, times)
    return Outline(times, values_at(curve, times))


@functools.lru_cache(maxsize=8)
def outline(drive: Drive, t_max: float) -> Outline:
    """The drive over 0 ≤ t ≤ t_max."""
    if isinstance(drive, Points):
        return _curve_outline(drive, t_max)
    if isinstance(drive, str):
        return _expression_outline(drive, t_max)
    return Outline(np.array([0, t_max]), np.full(2, drive))
