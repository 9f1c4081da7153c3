"""What may depend on time: drives, which are real functions, and operators that are drives times matrices."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from inchworm_hpc.errors import LARGEST, InputError
from inchworm_hpc.expressions import arithmetic

#: A number, an expression in t, or Points.
Drive = Any
_TIMES_AT_ONCE = 1 << 15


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


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def support(matrices: np.ndarray) -> np.ndarray:
    """True wherever any of the matrices has an element."""
    return np.count_nonzero(matrices, axis=0) > 0


@dataclass(frozen=True)
class TimeOperator:
    """The operator Σ drives[term](t) × matrices[term]."""

    keys: tuple[str, ...]  #: what messages call each term
    drives: tuple[Drive, ...]
    matrices: np.ndarray  #: [term, state, state]
    delay: float = 0.0  #: the drives begin at this time, and keep their first values before it

    @property
    def size(self) -> int:
        return self.matrices.shape[-1]

    @property
    def is_constant(self) -> bool:
        return all(is_constant(drive) for drive in self.drives)

    def coefficients(self, times: np.ndarray) -> np.ndarray:
        """[term, time]."""
        return np.array([values_at(drive, np.maximum(times - self.delay, 0)) for drive in self.drives])

    def combined(self, coefficients: np.ndarray) -> np.ndarray:
        """[n, state, state], from coefficients[term, n]."""
        return np.einsum("tn,tij->nij", coefficients, self.matrices)

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.combined(self.coefficients(times))

    def span(self, times: np.ndarray) -> np.ndarray:
        """A few matrices with the same real linear combinations as the operator's values at all these times."""
        if self.is_constant:
            return self.at(times[:1])
        triangle: Any = np.zeros((0, len(self.drives)))
        for first in range(0, len(times), _TIMES_AT_ONCE):
            values = self.coefficients(times[first : first + _TIMES_AT_ONCE])
            triangle = np.linalg.qr(np.vstack([triangle, values.T]), mode="r")
        return self.combined(triangle.T)

    @property
    def elements(self) -> np.ndarray:
        """[state, state]: true wherever a term has an element."""
        return support(self.matrices)

    def within(self, states: np.ndarray) -> "TimeOperator":
        return replace(self, matrices=self.matrices[:, states[:, None], states])

    def relative_to(self, state: int) -> "TimeOperator":
        """Each driven term less the multiple of the identity that makes it 0 in this state."""
        is_driven = [not is_constant(drive) for drive in self.drives]
        common = self.matrices[:, state, state].real * is_driven
        return replace(self, matrices=self.matrices - common[:, None, None] * np.eye(self.size))

    def shifted(self, energy: float) -> "TimeOperator":
        matrices = np.concatenate([self.matrices, [np.eye(self.size)]])
        return TimeOperator((*self.keys, "shift"), (*self.drives, float(energy)), matrices, self.delay)
