"""How the levels of a bath are filled at t = 0."""

import abc
from dataclasses import dataclass

import numpy as np


class Distribution(abc.ABC):
    is_fermionic = True
    beta: float | None  #: the inverse temperature, or None if it is not thermal
    mu: float  #: the chemical potential, from which heat is counted

    @abc.abstractmethod
    def occupation(self, omega: np.ndarray) -> np.ndarray:
        """The mean number of quanta in a level at ω."""


@dataclass(frozen=True)
class FermiDistribution(Distribution):
    """f = 1 / (exp(β(ω − μ)) + 1). It takes complex ω too."""

    beta: float
    mu: float

    def occupation(self, omega: np.ndarray) -> np.ndarray:
        energy = omega - self.mu
        if self.beta > 1e200:
            return np.heaviside(-energy.real, 0.5)
        return 0.5 - 0.5 * np.tanh(0.5 * self.beta * energy)


@dataclass(frozen=True)
class BoseDistribution(Distribution):
    """n = 1 / (exp(βω) − 1)."""

    beta: float
    mu: float = 0.0
    is_fermionic = False

    def occupation(self, omega: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return 1 / np.expm1(self.beta * np.where(omega > 0, omega, np.inf))


@dataclass(frozen=True, eq=False)
class TabulatedDistribution(Distribution):
    """Fermions with the occupation values[k] at omega[k], which is linear between these rows."""

    omega: np.ndarray
    values: np.ndarray
    mu: float
    beta = None

    def occupation(self, omega: np.ndarray) -> np.ndarray:
        return np.interp(omega, self.omega, self.values)
