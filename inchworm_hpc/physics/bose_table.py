"""A table of Γ(ω) for bosons, whose rows cannot show all of its weight.

The Bose function grows as T/ω. So if Γ goes as ω^s, the thermal weight below a frequency ω is Γ(ω) T / πs, which
for a small s hardly falls with ω. A straight line from the first row to 0 has only the share s of it. So the table is
continued as the power law that its first rows show.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from inchworm_hpc.physics.bands import Feature, TabulatedBand

#: A table with fewer rows of Γ > 0 is a polygon that was meant as such, and no sample of a curve.
_FEWEST_ROWS = 5
#: The law is fitted to so many rows, each at least this factor in ω above the last, so that rounding does little harm.
_FITTED_ROWS, _SPREAD = 7, 1.24
#: A law holds if its exponent scatters by less than this share, and is above the least. At s = 0 the weight diverges.
_LARGEST_SCATTER, _LEAST_EXPONENT = 0.2, 1e-3
#: Shares of the median frequency of Γ. A table that starts below the first is meant to reach 0. One that starts above
#: the second, and with no power law, has an edge there.
_NEAR_ZERO, _BAND_EDGE = 0.01, 0.2
#: Where no law holds, the weight that may be missing is estimated with no smaller an exponent than this.
_WORST_EXPONENT = 0.05


class PowerLaw(NamedTuple):
    """ln Γ = exponent × ln ω + offset, as ω → 0."""

    exponent: float
    offset: float
    scatter: float  #: how much the exponent changes if the fit starts a row or two later
    doubt: float  #: by how much it may be off below the table

    @property
    def holds(self) -> bool:
        return self.exponent > _LEAST_EXPONENT and self.scatter < _LARGEST_SCATTER * self.exponent

    @property
    def lowest_exponent(self) -> float:
        return max(self.exponent - self.doubt, self.exponent / 2 if self.holds else _WORST_EXPONENT)


def _fit(omega: np.ndarray, gamma: np.ndarray) -> tuple[float, float]:
    """The exponent s and the offset a of the curve ln Γ = s ln ω + a + bω + cω² + ... through these rows."""
    x = omega / omega[-1]
    terms = np.column_stack([np.log(x), np.vander(x, len(x) - 1, increasing=True)])
    exponent, offset = np.linalg.lstsq(terms, np.log(gamma))[0][:2]
    return float(exponent), float(offset - exponent * np.log(omega[-1]))


def _power_law(omega: np.ndarray, gamma: np.ndarray) -> PowerLaw | None:
    """The law of the first rows, with the number of terms for which it scatters least."""
    rows = [0]
    while len(rows) < _FITTED_ROWS and omega[-1] >= _SPREAD * omega[rows[-1]]:
        rows.append(int(np.searchsorted(omega, _SPREAD * omega[rows[-1]])))
    laws = []
    for count in range(2, len(rows) - 1):
        fits = [_fit(omega[chosen], gamma[chosen]) for chosen in (rows[first : first + count] for first in range(3))]
        (exponent, offset), scatter = fits[0], float(np.ptp([exponent for exponent, _ in fits]))
        # The weight lies within 1/s e-folds of ω below the table, and over those the exponent may go on drifting.
        drift = scatter / np.log(omega[rows[2]] / omega[0])
        laws.append(PowerLaw(exponent, offset, scatter, doubt=scatter + drift / max(exponent, _WORST_EXPONENT)))
    return min(laws, key=lambda law: law.scatter, default=None)


def _distance_from_chord(omega: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row but the outer two, how far it lies from the line between its neighbours."""
    share = (omega[1:-1] - omega[:-2]) / (omega[2:] - omega[:-2])
    return np.abs(values[1:-1] - (1 - share) * values[:-2] - share * values[2:])


@dataclass(frozen=True, eq=False)
class BoseTable(TabulatedBand):
    """A table that is taken as it stands, with an integration that follows the Bose function."""

    @property
    def _lowest_edge(self) -> float:
        return min(self.omega[self.omega > 0].min(initial=np.inf), 1e-12 * np.abs(self.omega).max())

    @property
    def kinks(self) -> np.ndarray:
        """Its rows; and no panel may span more than a doubling of ω, however hot the bath is."""
        doublings = np.log2(np.abs(self.omega).max()) - np.log2(self._lowest_edge)
        return np.append(self.omega, np.ldexp(self._lowest_edge, np.arange(int(doublings) + 1)))

    @functools.cached_property
    def open_end(self) -> tuple[np.ndarray, np.ndarray] | None:
        """ω and Γ of its first rows of Γ > 0, up to a jump or a zero. None if it says that Γ is 0 below them."""
        gamma = self.scale * self.values
        first = int(np.argmax(gamma > 0))
        if first and self.omega[first - 1] > 1e-3 * self.omega[first]:
            return None
        omega, gamma = self.omega[first:], gamma[first:]
        goes_on = (gamma > 0) & (np.diff(omega, prepend=0) > 0)
        count = int(np.argmin(np.append(goes_on, False)))
        return (omega[:count], gamma[:count]) if count >= _FEWEST_ROWS else None

    @functools.cached_property
    def law(self) -> PowerLaw | None:
        return _power_law(*self.open_end) if self.open_end else None

    def starts_below(self, share: float) -> bool:
        """Whether it starts at 0, or within about a step of 0, or below this share of the median frequency of Γ."""
        weight_below = np.cumsum(np.diff(self.omega) * np.abs(self.values[1:] + self.values[:-1]))
        median = self.omega[np.searchsorted(weight_below, weight_below[-1] / 2)]
        step = self.omega[1] - self.omega[0]
        return bool(self.omega[0] <= max(1.5 * step, share * median))

    def _weight_near_zero(self, exponent: float, temperature: float) -> float:
        """About ∫ Γ (1 + 2n) dω / π up to the second row of Γ > 0, if Γ went as this power."""
        assert self.open_end
        omega, gamma = (column[1] for column in self.open_end)
        return gamma / np.pi * (omega / (exponent + 1) + 2 * temperature / exponent)

    def doubtful_weight(self, temperature: float) -> float:
        """How much of Σ V² (1 + 2n) near ω = 0 its rows leave open."""
        if not (self.law and (self.law.holds or self.starts_below(_BAND_EDGE))):
            return 0.0
        possible = self._weight_near_zero(self.law.lowest_exponent, temperature)
        has_row_at_zero = self.values[0] == 0
        return abs(possible - has_row_at_zero * self._weight_near_zero(1, temperature))


@dataclass(frozen=True, eq=False)
class ContinuedTable(BoseTable):
    """Γ = ω^s exp(g), where g is linear between the rows. This holds from 0 up to where Γ is straighter than g."""

    @functools.cached_property
    def _smooth_part(self) -> tuple[np.ndarray, np.ndarray]:
        """ω and g."""
        assert self.open_end and self.law
        omega, gamma = self.open_end
        g = np.log(gamma) - self.law.exponent * np.log(omega)
        is_straighter = gamma[1:-1] * _distance_from_chord(omega, g) < _distance_from_chord(omega, gamma)
        count = 2 + int(np.argmin(np.append(is_straighter, False)))
        return np.append(0, omega[:count]), np.append(self.law.offset, g[:count])

    def gamma(self, omega: np.ndarray) -> np.ndarray:
        assert self.law
        rows, g = self._smooth_part
        gamma, is_low = super().gamma(omega), (omega > 0) & (omega < rows[-1])
        gamma[is_low] = np.exp(self.law.exponent * np.log(omega[is_low]) + np.interp(omega[is_low], rows, g))
        return gamma

    def _rules(self, left: np.ndarray, right: np.ndarray, horizon: float, thermal_edge: Feature) -> list[tuple]:
        """In the first panel Γ n is ω^(s−1) times a straight line. Gauss's rule for that weight needs one node."""
        assert self.law
        s = self.law.exponent
        node = s / (s + 1)
        first_panel = right[:1] * node, right[:1] * node ** (1 - s) / s
        return [first_panel, *super()._rules(left[1:], right[1:], horizon, thermal_edge)]

    def doubtful_weight(self, temperature: float) -> float:
        assert self.law
        possible = self._weight_near_zero(self.law.lowest_exponent, temperature)
        return possible - self._weight_near_zero(self.law.exponent, temperature)


def bose_table(omega: np.ndarray, values: np.ndarray, scale: float) -> BoseTable:
    """The band of these rows. It is continued to 0 if it starts near there, and its first rows show a power law."""
    table = BoseTable(omega, values, scale)
    if not (table.open_end and table.law and table.law.holds and table.starts_below(_NEAR_ZERO)):
        return table
    kept = omega >= table.open_end[0][0]
    return ContinuedTable(np.append(0, omega[kept]), np.append(0, values[kept]), scale)
