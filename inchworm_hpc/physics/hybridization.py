"""The hybridization, which is all that an impurity feels of a lead, and the lines that carry it in a diagram.

A lead's levels ε_k are shifted by its voltage v(t), and their amplitudes V_k are multiplied by its coupling λ(t).
Without these drives, the greater and lesser correlation functions are

    C>(t) = Σ_k V_k² (1 − f(ε_k)) exp(−iε_k t)        C<(t) = Σ_k V_k² f(ε_k) exp(−iε_k t)

For bosons, 1 + n and n take the places of 1 − f and f. In the usual notation, Δ> = −i C> and Δ< = i C<.
"""

import abc
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from inchworm_hpc.physics.bands import Band, Feature
from inchworm_hpc.physics.drives import Drive, is_constant, value_at
from inchworm_hpc.physics.integration import sum_of_waves

#: Up to this many steps, the plain sum over levels is quicker than one by FFT.
_DIRECT_STEPS = 64
#: The latest correlation functions are kept, if they have at most this many times.
_MOST_KEPT_TIMES = 50_000


class Distribution(abc.ABC):
    """How the levels of a bath are filled at t = 0."""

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


@dataclass(frozen=True, eq=False)
class Hybridization:
    """One lead, apart from how it was typed in and from the operators that it couples to."""

    name: str
    band: Band
    distribution: Distribution
    voltage: Drive = 0.0
    coupling: Drive = 1.0

    @property
    def is_fermionic(self) -> bool:
        return self.distribution.is_fermionic

    @property
    def is_constant(self) -> bool:
        """Whether it depends on the difference of its two times alone."""
        return is_constant(self.voltage) and is_constant(self.coupling)

    @property
    def initial_potential(self) -> float:
        """μ + v at t = 0."""
        return self.distribution.mu + value_at(self.voltage, 0.0)

    def waves(self, horizon: float, heat: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies of C> and C<, and their weights as [2, frequency]. They serve for 0 ≤ t ≤ horizon.

        For the `heat` current, each level is weighted with the energy ω − μ that it carries.
        """
        beta, mu = self.distribution.beta, self.distribution.mu
        omega, weights = self.band.levels(horizon, Feature(mu, 1 / beta if beta else np.inf))
        filled = self.distribution.occupation(omega)
        vacant = 1 - filled if self.is_fermionic else 1 + filled
        weights = weights * np.array([vacant, filled])
        return omega, weights * (omega - mu) if heat else weights

    def correlations(self, starts: np.ndarray, offsets: np.ndarray, heat: bool = False) -> np.ndarray:
        """C> and C< at the times starts[a] + offsets[b] ≥ 0, as [2, a, b]. C(−t) is the conjugate of C(t)."""
        if starts.size * offsets.size > _MOST_KEPT_TIMES:
            return self._summed(starts, offsets, heat)
        return _kept(self.band, self.distribution, tuple(starts.tolist()), tuple(offsets.tolist()), heat).copy()

    def _summed(self, starts: np.ndarray, offsets: np.ndarray, heat: bool) -> np.ndarray:
        omega, weights = self.waves(max(starts.max() + offsets.max(), 1e-30), heat)
        values = np.zeros((2, starts.size, offsets.size), complex)
        chunk = max(1, 2**19 // max(starts.size, offsets.size))
        for first in range(0, omega.size, chunk):
            part = slice(first, first + chunk)
            coarse = np.exp(-1j * np.outer(starts, omega[part]))
            fine = np.exp(-1j * np.outer(omega[part], offsets))
            values += coarse @ (fine * weights[:, part, None])
        return values

    def correlations_on_steps(self, dt: float, steps: int, offsets: np.ndarray, heat: bool = False) -> np.ndarray:
        """`correlations` for the starts 0, dt, ..., (steps − 1) dt and for offsets within a step, in near linear time.

        Within a step the functions are smooth, so their values at a few Chebyshev points give all the offsets. The
        tails of a band spoil that in the first steps, which are then summed directly.
        """
        low, high = self.band.support
        direct_steps = min(steps, _DIRECT_STEPS) if self.band.has_tails else 0
        points = 12 + int(2 * max(-low, high) * dt)
        if steps < 8 * direct_steps or points > len(offsets):
            return self.correlations(dt * np.arange(steps), offsets, heat)
        nodes = chebyshev.chebpts1(points)
        within_step = (nodes + 1) / 2 * dt
        if steps < _DIRECT_STEPS:
            at_nodes = self.correlations(dt * np.arange(steps), within_step, heat)
        else:
            omega, weights = self.waves(steps * dt, heat)
            shifted = weights[:, None] * np.exp(-1j * np.outer(within_step, omega))
            at_nodes = sum_of_waves(omega * dt, shifted, steps).swapaxes(1, 2)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, points - 1))
        values = at_nodes @ (chebyshev.chebvander(2 * offsets / dt - 1, points - 1) @ to_series).T
        if direct_steps:
            values[:, :direct_steps] = self.correlations(dt * np.arange(direct_steps), offsets, heat)
        return values

    def magnitude(self, dt: float, steps: int) -> np.ndarray:
        """The size of its lines at the lags 0, dt, ..., steps × dt: |C>| + |C<|, or for bosons |C> + C<*|."""
        omega, both_weights = self.waves(steps * dt)
        greater, lesser = (sum_of_waves(omega * dt, weights, steps + 1) for weights in both_weights)
        return np.abs(greater) + np.abs(lesser) if self.is_fermionic else np.abs(greater + lesser.conj())

    def scales(self) -> "Scales":
        low, high = self.band.support
        omega, weights = self.waves(100 / max(high - low, 1e-30))
        weight, in_core = weights.sum(0), omega.imag == 0
        distances = np.abs(omega[in_core])
        order = np.argsort(distances)
        weight_below = np.cumsum(weight[in_core].real[order])
        frequency = distances[order][np.searchsorted(weight_below, 0.7 * weight_below[-1])]
        return Scales(float(frequency), float(weight.sum().real))

    def width(self, omega: np.ndarray) -> np.ndarray:
        """−Im Δ(ω) = λ² Γ(ω − v), for constant drives."""
        own, (low, high) = omega - self.voltage, self.band.support
        inside = ((low < own) & (own < high)) | self.band.has_tails
        width = np.zeros_like(omega)
        width[inside] = self.coupling**2 * self.band.gamma(own[inside])
        return width

    def retarded(self, omega: np.ndarray) -> np.ndarray:
        """Δ(ω) = λ² Σ V_k² / (ω − v − ε_k + i0) of a continuous band of fermions, for constant drives."""
        return self.coupling**2 * self.band.level_shift(omega - self.voltage) - 1j * self.width(omega)


@functools.lru_cache(maxsize=32)
def _kept(
    band: Band, distribution: Distribution, starts: tuple[float, ...], offsets: tuple[float, ...], heat: bool
) -> np.ndarray:
    """The checks of a job, its trials and its variants all ask for the same correlation functions."""
    return Hybridization("", band, distribution)._summed(np.array(starts), np.array(offsets), heat)


class Scales(NamedTuple):
    frequency: float  #: the rate at which C(t) changes: the |ω| below which 70% of the band's support lies
    weight: float  #: |C>(0)| + |C<(0)|, which for fermions is Σ V²


class Line(NamedTuple):
    """The term A†(t) Δ(t, t′) B(t′) of the impurity's action, where A is `left` and B is `right`.

    A lead that couples through the channel O has the line (O, O, Δ). Lines between two different operators describe
    a matrix Δ_ab or a pairing. They come in pairs, (A, B, Δ) with (B, A, Δ), since the Hamiltonian is Hermitian.
    """

    left: np.ndarray
    right: np.ndarray
    hybridization: Hybridization
