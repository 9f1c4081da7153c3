"""Drives: the energies, voltages and couplings that may depend on time."""

from typing import Any

import numpy as np
import scipy

from inchworm_hpc.errors import LARGEST, InputError
from inchworm_hpc.expressions import arithmetic

#: A number, an expression in t, or Points.
Drive = Any


class Points:
    """A drive that is given by points. With the join "step", each value holds until the next time."""

    times: Any
    values: Any
    join: str  #: "spline", "linear" or "step"

    def spline(self) -> Any:
        """The cubic spline through the points."""
        return scipy.interpolate.CubicSpline(self.times, self.values)

    def at(self, times: np.ndarray) -> np.ndarray:
        if self.join == "linear":
            return np.interp(times, self.times, self.values)
        if self.join == "step":
            latest = np.searchsorted(self.times, times, side="right") - 1
            return np.array(self.values)[np.maximum(latest, 0)]
        return self.spline()(times)


def values_at(drive: Drive, times: np.ndarray) -> np.ndarray:
    if isinstance(drive, Points):
        return drive.at(times)
    if not isinstance(drive, str):
        return np.full(times.shape, drive)
    values = arithmetic.evaluate(drive, times)
    bad = ~(np.abs(values) < LARGEST)
    if bad.any():
        raise InputError(f"{drive!r:.60} is not finite at t = {times[bad][0]:g}")
    return values


def value_at(drive: Drive, time: float) -> float:
    return float(values_at(drive, np.array([time]))[0])


def is_constant(drive: Drive) -> bool:
    return isinstance(drive, float)
