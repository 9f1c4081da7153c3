"""An operator that may depend on time: a sum of real drives times constant matrices."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from inchworm_hpc.physics.drives import Drive, is_constant, values_at

_TIMES_AT_ONCE = 1 << 15


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def support(matrices: np.ndarray) -> np.ndarray:
    """True wherever any of the matrices has an element."""
    return np.count_nonzero(matrices, axis=0) > 0


@dataclass(frozen=True)
class TimeOperator:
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
