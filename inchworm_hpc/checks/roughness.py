"""What a grid misses of a drive, and what a spline adds to its points."""

from dataclasses import dataclass

import numpy as np
import scipy

from inchworm_hpc.job.drives import Curve
from inchworm_hpc.physics.outline import ACCURACY, JUMP_WIDTH, Outline

#: A step is rough if the drive strays by this share of its range from the smooth curve through the grid's values.
_LARGEST_STRAY = 4 * ACCURACY
#: A spline may pass its two nearest points by this share of their whole range, as at the crest of a sampled wave.
_LARGEST_OVERSHOOT = 0.02


@dataclass(frozen=True)
class Flaw:
    area: float  #: height × duration, summed over all places that have it
    time: float  #: where it is highest


def rough_steps(shape: Outline, grid: np.ndarray, on_grid: np.ndarray, largest_phase: float) -> Flaw:
    """The steps in which the drive leaves its values on the grid, or bends more than a sinusoid of that phase a step.

    A pulse counts as a whole step long, since a point of the solver that meets it gives it such a weight.
    """
    step = grid[1] - grid[0]
    span = max(np.ptp(shape.values), np.ptp(on_grid))

    smooth = scipy.interpolate.CubicSpline(grid, on_grid)
    middles = grid[:-1] + step / 2
    stray = np.abs(shape.at(middles) - smooth(middles))
    step_of_corner = np.minimum(shape.times // step, stray.size - 1).astype(int)
    np.maximum.at(stray, step_of_corner, np.abs(shape.values - smooth(shape.times)))

    bend = np.append(0, np.abs(np.diff(on_grid, 2)))
    largest_bend = (1 - np.cos(largest_phase)) * span
    rough = (stray > _LARGEST_STRAY * span) | (bend > largest_bend)
    heights = rough * np.maximum(stray, bend / 8)  # a parabola leaves its chord by an eighth of its bend
    return Flaw(area=float(heights.sum() * step), time=float(middles[heights.argmax()]))


def describe(shape: Outline, grid: np.ndarray, on_grid: np.ndarray, time: float) -> str:
    """What the drive does around a rough step, as the end of a sentence."""
    reach = 1.6 * (grid[1] - grid[0])
    smallest_height = _LARGEST_STRAY * max(np.ptp(shape.values), np.ptp(on_grid))
    instant = JUMP_WIDTH * grid[-1]

    is_jump = (np.diff(shape.times) < instant) & (np.abs(np.diff(shape.values)) > smallest_height)
    (jumps,) = np.nonzero(is_jump & (np.abs(shape.times[:-1] - time) < reach))
    if jumps.size:
        first = jumps[0]
        delays = shape.times[jumps] - shape.times[first]
        if delays[-1] > 100 * instant:
            return f"jumps at t = {shape.times[first]:.10g} and again {delays[delays > 100 * instant][0]:.3g} later"
        height = shape.values[jumps[-1] + 1] - shape.values[first]
        return f"jumps by {height:.3g} at t = {shape.times[first]:.10g}, where the step's error falls only slowly"

    for end in (0, -1):
        if abs(grid[end] - time) < reach and abs(on_grid[end] - shape.values[end]) > smallest_height:
            return f"has another value at t = {grid[end]:g} than just beside it (check > against >=)"
    return f"changes too quickly near t = {time:.6g}"


def overshoot(curve: Curve, shape: Outline) -> Flaw:
    """The intervals in which a spline swings beyond the values at both of their ends."""
    knots, values = np.array(curve.times), np.array(curve.values)
    interval = np.clip(np.searchsorted(knots, shape.times) - 1, 0, knots.size - 2)
    left, right = values[interval], values[interval + 1]
    beyond = np.maximum(shape.values - np.maximum(left, right), np.minimum(left, right) - shape.values)
    reached = values[interval[0] : interval[-1] + 2]
    beyond[beyond <= _LARGEST_OVERSHOOT * np.ptp(reached)] = 0
    heights = np.zeros(knots.size - 1)
    np.maximum.at(heights, interval, beyond)
    return Flaw(area=float(heights @ np.diff(knots)), time=float(shape.times[beyond.argmax()]))
