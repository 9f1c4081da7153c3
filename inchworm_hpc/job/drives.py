"""Drives as users give them: numbers, expressions in t, lists of values, points and callables."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
import scipy
from pydantic import AfterValidator, BeforeValidator, model_validator

from inchworm_hpc.errors import LARGEST, InputError
from inchworm_hpc.expressions import arithmetic
from inchworm_hpc.job.schema import Reals, Section, word
from inchworm_hpc.physics.drives import Points, values_at

#: A callable is stored as this many samples for each time step.
SAMPLES_PER_STEP = 16
#: Where it is tried between two samples. No sinusoid is in phase at all of these irrational shares.
_PROBES = np.array([np.sqrt(5) - 2, np.pi / 6, np.sqrt(3) - 1])
#: A probe is ignored if it departs from its neighbours by less than this share of the callable's size.
_SMALLEST_SURPRISE = 1e-4
_MOST_PROVISIONAL_STEPS = 8192

Join = Annotated[str, BeforeValidator(lambda value: word(value, ("spline", "linear", "step")))]


class Curve(Section, Points):
    """The points of a drive, as a job stores them."""

    times: Reals
    values: Reals
    join: Join = "spline"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.times) != len(self.values) or len(self.times) < 2:
            raise InputError("needs as many times as values, and at least two")
        if np.any(np.diff(self.times) <= 0):
            raise InputError('its times must increase; for a jump, use join = "step"')
        return self


class EvenValues(Section):
    """The values of a curve whose times a job will spread evenly over 0 ≤ t ≤ t_max."""

    values: Reals
    join: Join = "spline"


def accept(value: Any) -> Any:
    """A drive, from what a user gives."""
    if isinstance(value, dict):
        only_values = {str(key).strip().lower() for key in value} in ({"values"}, {"values", "join"})
        return EvenValues(**value) if only_values else Curve(**value)
    if isinstance(value, Curve | EvenValues) or callable(value):
        return value
    if isinstance(value, str):
        start = arithmetic.evaluate(value, np.zeros(1))[0]
        if arithmetic.depends_on_time(value):
            return value
        value = start
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1:
        raise InputError(f"must be a real number, an expression in t or a list of values, not {value!r:.60}")
    if not np.all(np.abs(array) < LARGEST):
        raise InputError(f"must be finite, and below {LARGEST:g} in size")
    return tuple(array.astype(float).tolist()) if array.ndim else float(array)


#: A number, an expression in t, a Curve, values spread evenly over [0, t_max], or a callable.
Drive = Annotated[Any, AfterValidator(accept)]


def _takes_one_argument(function: Callable) -> bool:
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        return False
    except ValueError:  # some compiled functions do not say
        pass
    return True


def sample_callable(function: Callable[[float], Any], points: np.ndarray, may_be_complex: bool = False) -> np.ndarray:
    """A user's function of one number, such as a time or a frequency, at each point."""
    if not _takes_one_argument(function):
        raise InputError("the callable must take one argument, as lambda x: ... does")
    values = np.array([function(point) for point in points.tolist()])
    if values.dtype.kind not in "biufc" or values.shape != points.shape:
        raise InputError(f"the callable must return one {'number' if may_be_complex else 'real number'}")
    if np.iscomplexobj(values) and not may_be_complex:  # as those of QuTiP's coefficients always are
        if np.abs(values.imag).max() > 1e-14 * np.abs(values).max():
            raise InputError(
                "the callable must return one real number. For a complex f(t), write f X + f* X† as the two terms "
                "(X + X†, Re f) and (i (X − X†), Im f)"
            )
        values = values.real
    if not np.all(np.isfinite(values)):
        raise InputError(f"the callable is not finite at {points[~np.isfinite(values)][0]:.12g}")
    return values.astype(np.result_type(values, float))


def _sampled_curve(function: Callable[[float], Any], dt: float, steps: int) -> Curve:
    """Even samples of a callable, and those probes between them that show a pulse or a wave which they miss."""
    spacing = dt / SAMPLES_PER_STEP
    times = np.arange(SAMPLES_PER_STEP * steps + 1) * spacing
    values = sample_callable(function, times)

    probe_times = times[:-1, None] + spacing * _PROBES
    probes = sample_callable(function, probe_times.ravel()).reshape(probe_times.shape)
    distance_from_chord = np.abs(probes - np.interp(probe_times, times, values))
    # A curve, a kink or a jump that the samples show stays closer to the chord than their second difference.
    bend = np.pad(np.abs(np.diff(values, 2)), 1, mode="edge")
    expected = np.maximum(bend[:-1], bend[1:]) + _SMALLEST_SURPRISE * np.abs(values).max()
    surprising = distance_from_chord > expected[:, None]

    times, values = np.append(times, probe_times[surprising]), np.append(values, probes[surprising])
    order = np.argsort(times)
    return Curve(times=times[order], values=values[order])


def stored_drive(drive: Drive, dt: float, steps: int) -> float | str | Curve:
    """The drive in a form that can be stored, checked over the whole run."""
    t_max = dt * steps
    if callable(drive):
        drive = _sampled_curve(drive, dt, steps)
    if isinstance(drive, tuple):
        drive = EvenValues(values=drive)
    if isinstance(drive, EvenValues):
        if len(drive.values) < 2:
            raise InputError("a list is spread over time, so it needs at least two values")
        drive = Curve(times=np.linspace(0, t_max, len(drive.values)), values=drive.values, join=drive.join)
    if isinstance(drive, Curve) and (drive.times[0] > 0 or drive.times[-1] < t_max * (1 - 1e-9)):
        given = f"{drive.times[0]:.12g} ≤ t ≤ {drive.times[-1]:.12g}"
        raise InputError(f"is given for {given}, not for the whole run from 0 to {t_max:.12g}")
    values_at(drive, np.arange(4 * steps + 1) * (dt / 4))
    return drive


def stored_for_any_step(drive: Drive, t_max: float, steps: int) -> float | str | Curve:
    """The stored drive while dt is not chosen. A callable is sampled ever more finely, until its spline follows it."""
    while callable(drive) and steps < _MOST_PROVISIONAL_STEPS and not _is_followed(drive, t_max, steps):
        steps *= 2
    return stored_drive(drive, t_max / steps, steps)


def _is_followed(function: Callable[[float], Any], t_max: float, steps: int) -> bool:
    """Whether a spline through the samples meets the function between them, apart from a few jumps and kinks."""
    times, spacing = np.linspace(0, t_max, SAMPLES_PER_STEP * steps + 1, retstep=True)
    values, probe_times = sample_callable(function, times), times[:-1] + spacing * _PROBES[1]
    spline = scipy.interpolate.CubicSpline(times, values)
    missed = np.abs(spline(probe_times) - sample_callable(function, probe_times)) > 1e-6 * np.abs(values).max()
    return bool(missed.mean() < 0.02)
