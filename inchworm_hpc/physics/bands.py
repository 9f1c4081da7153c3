"""Bands: the density Γ(ω) = π Σ_k V_k² δ(ω − ε_k) with which a bath couples to the impurity.

All that the solver asks of a band is `levels`, a set of discrete levels that stands for it up to some time. A new band
is a subclass of `Band` that gives Γ(ω) and its range. It also needs a section in job/leads.py, by which users name it.
"""

import abc
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from inchworm_hpc.physics.integration import gauss_panels, polygon_transform

#: The largest (band width) × (time) that is accepted. The number of levels grows with it.
MAX_PHASE = 1e6
#: The phase ωt changes by at most this across one panel of 16 Gauss points.
_PHASE_PER_PANEL = 20.0


class Feature(NamedTuple):
    """A sharp structure in ω, such as a band edge or the Fermi edge. The panels shrink towards it."""

    position: float
    width: float


class Levels(NamedTuple):
    """∫ dω Γ(ω) F(ω) / π is the sum of weights × F(energies)."""

    energies: np.ndarray
    weights: np.ndarray  #: V²


def _doubling_distances(first: float, last: float) -> np.ndarray:
    """0, first, 2 first, 4 first and so on, until they have passed `last`."""
    return np.append(0, first * 2.0 ** np.arange(np.ceil(np.log2(max(last / first, 1))) + 1))


class Band(abc.ABC):
    """A continuous band is integrated by Gauss-Legendre panels, whose nodes are its levels."""

    height: float  #: the largest Γ(ω), or a close bound on it
    #: Discrete levels never forget, so they lead to no steady state.
    is_continuous = True
    #: Whether Γ goes on beyond the support.
    has_tails = False

    @property
    @abc.abstractmethod
    def support(self) -> tuple[float, float]:
        """The range of ω that holds the band, apart from any tails."""

    @abc.abstractmethod
    def gamma(self, omega: np.ndarray) -> np.ndarray:
        """Γ(ω), for ω within the support."""

    @property
    def features(self) -> list[Feature]:
        return []

    @property
    def kinks(self) -> np.ndarray:
        """The frequencies at which Γ has a kink or a jump, so that no panel may span them."""
        return np.zeros(0)

    def filled_ranges(self) -> list[np.ndarray]:
        """For each range of ω in which Γ is not 0, its two ends and the kinks between them."""
        return [np.array(self.support)] if self.height else []

    def level_shift(self, omega: np.ndarray) -> np.ndarray:
        """Re Δ(ω), the principal value of ∫ dε Γ(ε) / π(ω − ε). Γ is taken as linear between some thousand levels."""
        low, high = self.support
        energies = self.levels(8000 / (high - low), Feature(0.0, np.inf)).energies
        corners = np.unique([low, *energies, high])
        return polygon_transform(corners, self.gamma(corners), omega)

    def levels(self, horizon: float, thermal_edge: Feature) -> Levels:
        """Levels that give the band's correlation functions for 0 ≤ t ≤ horizon.

        The `thermal_edge` is where the occupation changes: at μ, over the temperature. It is infinitely wide if
        there is none.
        """
        low, high = self.support
        cuts = [np.linspace(low, high, int((high - low) * horizon / _PHASE_PER_PANEL) + 2), self.kinks]
        for position, width in (*self.features, thermal_edge):
            if width < np.inf:
                distances = _doubling_distances(max(width, 1e-12 * (high - low)), high - low)
                cuts += [position - distances, position + distances]
        edges = np.unique(np.clip(np.concatenate(cuts), low, high))
        rules = self._rules(edges[:-1], edges[1:], horizon, thermal_edge)
        omega, spacing = (np.concatenate(arrays) for arrays in zip(*rules, strict=True))
        return Levels(omega, spacing * self.gamma(omega) / np.pi)

    def _rules(self, left: np.ndarray, right: np.ndarray, horizon: float, thermal_edge: Feature) -> list[tuple]:
        """The nodes ω and their dω for the panels with these ends, in one or more parts."""
        return [gauss_panels(left, right, 16)]


@dataclass(frozen=True)
class FlatBand(Band):
    """The paper's band, Γ = height / ((1 + exp(ν(ω − cutoff))) (1 + exp(−ν(ω + cutoff))))."""

    height: float
    cutoff: float
    nu: float

    @property
    def support(self) -> tuple[float, float]:
        edge = self.cutoff + 36 / self.nu
        return -edge, edge

    @property
    def features(self) -> list[Feature]:
        return [Feature(-self.cutoff, 1 / self.nu), Feature(self.cutoff, 1 / self.nu)]

    def gamma(self, omega: np.ndarray) -> np.ndarray:
        upper, lower = self.nu * (omega - self.cutoff), -self.nu * (omega + self.cutoff)
        return self.height * np.exp(-np.logaddexp(0, upper) - np.logaddexp(0, lower))


@dataclass(frozen=True)
class LorentzianBand(Band):
    """Γ = height × width² / ((ω − center)² + width²).

    Its tails are integrated along rays into the lower half plane, where exp(−iωt) decays. The rays have to pass the
    poles of the Fermi function on the outside, so the support takes in the `fermi_level`.
    """

    height: float
    width: float
    center: float
    fermi_level: float
    has_tails = True

    @property
    def support(self) -> tuple[float, float]:
        low, high = sorted((self.center, self.fermi_level))
        return low - 2 * self.width, high + 2 * self.width

    @property
    def features(self) -> list[Feature]:
        return [Feature(self.center, self.width)]

    def gamma(self, omega: np.ndarray) -> np.ndarray:
        return self.height / (((omega - self.center) / self.width) ** 2 + 1)

    def level_shift(self, omega: np.ndarray) -> np.ndarray:
        return self.gamma(omega) * (omega - self.center) / self.width

    def _rules(self, left: np.ndarray, right: np.ndarray, horizon: float, thermal_edge: Feature) -> list[tuple]:
        low, high = self.support
        edges = _doubling_distances(min(self.width, 1 / horizon) / 16, 1e11 * self.width)
        radius, spacing = gauss_panels(edges[:-1], edges[1:], 16)
        down_right, down_left = np.exp(-0.25j * np.pi), np.exp(-0.75j * np.pi)
        upper_tail = high + radius * down_right, spacing * down_right
        lower_tail = low + radius * down_left, -spacing * down_left
        return [gauss_panels(left, right, 16), upper_tail, lower_tail]


@dataclass(frozen=True)
class SemicircleBand(Band):
    """Γ = height × √(1 − ((ω − center) / half_width)²)."""

    height: float
    half_width: float
    center: float

    @property
    def support(self) -> tuple[float, float]:
        return self.center - self.half_width, self.center + self.half_width

    @property
    def features(self) -> list[Feature]:
        return [Feature(edge, 1e-6 * self.half_width) for edge in self.support]

    def gamma(self, omega: np.ndarray) -> np.ndarray:
        return self.height * np.sqrt(np.maximum(1 - ((omega - self.center) / self.half_width) ** 2, 0))


@dataclass(frozen=True)
class OhmicBand(Band):
    """Γ = (π/2) alpha ω^s cutoff^(1−s) exp(−ω/cutoff), for ω > 0."""

    alpha: float
    cutoff: float
    s: float

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, (36 + 4 * self.s) * self.cutoff

    @property
    def height(self) -> float:  # type: ignore[override]
        return float(self.gamma(np.array(self.s * self.cutoff)))

    @property
    def features(self) -> list[Feature]:
        return [Feature(0.0, 0.0)]

    def gamma(self, omega: np.ndarray) -> np.ndarray:
        return np.pi / 2 * self.alpha * self.cutoff * (omega / self.cutoff) ** self.s * np.exp(-omega / self.cutoff)

    def _rules(self, left: np.ndarray, right: np.ndarray, horizon: float, thermal_edge: Feature) -> list[tuple]:
        """Γ times the Bose function goes as ω^(s−1), so the first panel is integrated over x = ω^s."""
        x, spacing = gauss_panels(np.zeros(1), np.ones(1), 16)
        omega = right[0] * x ** (1 / self.s)
        return [(omega, spacing * omega / (self.s * x)), gauss_panels(left[1:], right[1:], 16)]


@dataclass(frozen=True, eq=False)
class TabulatedBand(Band):
    """Γ = scale × values[k] at omega[k]. It is linear between these rows, and 0 outside them."""

    omega: np.ndarray
    values: np.ndarray
    scale: float

    @property
    def support(self) -> tuple[float, float]:
        return float(self.omega[0]), float(self.omega[-1])

    @property
    def height(self) -> float:  # type: ignore[override]
        return float(np.max(self.scale * self.values))

    @property
    def kinks(self) -> np.ndarray:
        return self.omega

    def gamma(self, omega: np.ndarray) -> np.ndarray:
        return self.scale * np.interp(omega, self.omega, self.values)

    def level_shift(self, omega: np.ndarray) -> np.ndarray:
        return polygon_transform(self.omega, self.scale * self.values, omega)

    def filled_ranges(self) -> list[np.ndarray]:
        is_filled = self.scale * self.values > 0
        ends = np.flatnonzero(np.diff(np.pad(is_filled[:-1] | is_filled[1:], 1)))
        ranges = [self.omega[first : last + 1] for first, last in ends.reshape(-1, 2)]
        return [rows for rows in ranges if rows[-1] > rows[0]]

    def _rules(self, left: np.ndarray, right: np.ndarray, horizon: float, thermal_edge: Feature) -> list[tuple]:
        """A fine table has many rows. Four points do for a row in which exp(−iωt) and the occupation barely change."""
        occupation_scale = np.maximum(np.abs(left - thermal_edge.position) / 3, thermal_edge.width)
        narrow = right - left < 0.4 * np.minimum(1 / horizon, occupation_scale)
        return [gauss_panels(left[narrow], right[narrow], 4), gauss_panels(left[~narrow], right[~narrow], 16)]


@dataclass(frozen=True, eq=False)
class DiscreteBand(Band):
    """A few levels ε_k with the amplitudes V_k. Γ is 0 between them."""

    energies: np.ndarray
    amplitudes: np.ndarray
    height = np.inf
    is_continuous = False

    @property
    def support(self) -> tuple[float, float]:
        return float(self.energies.min()), float(self.energies.max())

    def gamma(self, omega: np.ndarray) -> np.ndarray:
        return np.zeros_like(omega)

    def levels(self, horizon: float, thermal_edge: Feature) -> Levels:
        return Levels(self.energies, self.amplitudes**2)
