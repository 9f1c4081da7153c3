"""Quantities that may depend on time: numbers, expressions and sampled curves."""

from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
import scipy
from pydantic import AfterValidator, model_validator

from inchworm_hpc.errors import InputError
from inchworm_hpc.model import expression
from inchworm_hpc.model.schema import LARGEST, Reals, Section

#: A callable is stored as this many samples for each time step.
_SAMPLES_PER_STEP = 16


class Curve(Section):
    """A drive given by samples, joined by a cubic spline."""

    times: Reals
    values: Reals

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.times) != len(self.values) or len(self.times) < 2:
            raise InputError("needs as many times as values, and at least two")
        if np.any(np.diff(self.times) <= 0):
            raise InputError("its times must increase")
        return self


def _accept(value: Any) -> Any:
    if isinstance(value, dict):
        return Curve(**value)
    if isinstance(value, Curve) or callable(value):
        return value
    if isinstance(value, str):
        start = expression.evaluate(value, np.zeros(1))[0]
        if expression.depends_on_time(value):
            return value
        value = start
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1:
        raise InputError(f"must be a real number, an expression in t or a list of values, not {value!r:.60}")
    if not np.all(np.abs(array) < LARGEST):
        raise InputError("must be finite")
    return tuple(array.astype(float).tolist()) if array.ndim else float(array)


#: A number, an expression in t, a Curve, values spread evenly over [0, t_max], or a callable.
Drive = Annotated[Any, AfterValidator(_accept)]


def sample_callable(function: Callable[[float], Any], points: np.ndarray) -> np.ndarray:
    """A user's function of one number, at each point."""
    values = np.array([function(point) for point in points.tolist()])
    if values.dtype.kind not in "iufb" or values.shape != points.shape:
        raise InputError("the callable must return one real number")
    if not np.all(np.isfinite(values)):
        raise InputError(f"the callable is not finite at {points[~np.isfinite(values)][0]:g}")
    return values.astype(float)


def as_data(drive: Drive, dt: float, steps: int) -> float | str | Curve:
    """The drive in a form that can be stored, checked over the whole run."""
    if callable(drive):
        times = np.arange(_SAMPLES_PER_STEP * steps + 1) * (dt / _SAMPLES_PER_STEP)
        drive = Curve(times=times, values=sample_callable(drive, times))
    elif isinstance(drive, tuple):
        drive = Curve(times=np.linspace(0, dt * steps, len(drive)), values=drive)
    if isinstance(drive, Curve) and (drive.times[0] > 0 or drive.times[-1] < dt * steps * (1 - 1e-9)):
        raise InputError(f"is given for {drive.times[0]:g} ≤ t ≤ {drive.times[-1]:g}, not for the whole run")
    values_at(drive, np.arange(4 * steps + 1) * (dt / 4))
    return drive


def values_at(drive: float | str | Curve, times: np.ndarray) -> np.ndarray:
    if isinstance(drive, Curve):
        return scipy.interpolate.CubicSpline(drive.times, drive.values)(times)
    if not isinstance(drive, str):
        return np.full(times.shape, drive)
    values = expression.evaluate(drive, times)
    bad = ~(np.abs(values) < LARGEST)
    if bad.any():
        raise InputError(f"{drive!r:.60} is not finite at t = {times[bad][0]:g}")
    return values


def is_constant(drive: Drive) -> bool:
    return isinstance(drive, float)
