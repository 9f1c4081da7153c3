"""Least squares of A + B exp(−γt) + C sin(ω₀t + φ) for one curve, with any of the parameters held.

Only γ enters non-linearly, so it is scanned, and the rest follow from linear least squares.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy

#: The scan of γ runs from this many e-foldings over the whole window to that many in one time step.
_SLOWEST, _FASTEST = 1e-3, 2.0


def least_squares(columns: list[np.ndarray], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the columns, and what they leave of the values."""
    matrix = np.reshape(columns, (len(columns), len(values))).T
    coefficients = np.linalg.lstsq(matrix, values)[0]
    return coefficients, values - matrix @ coefficients


def _minimum(misfit: Callable[[float], float], grid: np.ndarray) -> float:
    """The best point of the grid, refined between its neighbours."""
    best = int(np.argmin([misfit(value) for value in grid]))
    lower, upper = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    options = {"xatol": 1e-10 * (upper - lower)}
    return float(scipy.optimize.minimize_scalar(misfit, bounds=(lower, upper), options=options).x)


@dataclass(frozen=True, kw_only=True)
class Solution:
    parameters: dict[str, float]  #: free and held
    amplitude: float  #: B exp(−γt) at the start of the window
    misfit: float  #: the mean square deviation


@dataclass(frozen=True, eq=False)
class DecayForm:
    """The form on the times of a window. With omega = 0 it has no C and φ."""

    times: np.ndarray
    omega: float
    held: Mapping[str, float]

    @property
    def rates(self) -> np.ndarray:
        """The scan of γ."""
        span, step = self.times[-1] - self.times[0], self.times[1] - self.times[0]
        return np.geomspace(_SLOWEST / span, _FASTEST / step, 80)

    def solve(self, values: np.ndarray) -> Solution:
        if "gamma" in self.held:
            return self.solve_at(self.held["gamma"], values)
        gamma = _minimum(lambda rate: self.solve_at(rate, values).misfit, self.rates)
        return self.solve_at(gamma, values)

    def solve_at(self, gamma: float, values: np.ndarray) -> Solution:
        """The best of the other parameters at this γ."""
        held, terms = dict(self.held), self.free_terms(gamma)
        columns = list(terms.values())
        rest = values - held.get("A", 0) - held.get("B", 0) * np.exp(-gamma * self.times)
        if "C" in held:
            if "phi" not in held:
                held["phi"] = self._best_phase(columns, rest)
            rest = rest - held["C"] * np.sin(self.omega * self.times + held["phi"])
        coefficients, residuals = least_squares(columns, rest)

        found = dict(zip(terms, coefficients.tolist(), strict=True))
        if "sine" in found:
            sine, cosine = found.pop("sine"), found.pop("cosine")
            found |= {"C": np.hypot(sine, cosine), "phi": np.arctan2(cosine, sine)}
        if "B" in held:
            amplitude = held["B"] * np.exp(-gamma * self.times[0])
        else:
            amplitude = found.pop("amplitude")
            with np.errstate(over="ignore", invalid="ignore"):
                found["B"] = amplitude * np.exp(gamma * self.times[0])
        parameters = found | held | {"gamma": gamma}
        return Solution(parameters=parameters, amplitude=amplitude, misfit=float(np.mean(residuals**2)))

    def free_terms(self, gamma: float) -> dict[str, np.ndarray]:
        """The functions of time whose coefficients are free, by the name of the coefficient."""
        terms = {}
        if "A" not in self.held:
            terms["A"] = np.ones_like(self.times)
        if "B" not in self.held:
            terms["amplitude"] = np.exp(-gamma * (self.times - self.times[0]))
        if self.omega and "C" not in self.held:
            angles = self.omega * self.times
            if "phi" in self.held:
                terms["C"] = np.sin(angles + self.held["phi"])
            else:
                terms["sine"], terms["cosine"] = np.sin(angles), np.cos(angles)
        return terms

    def _best_phase(self, columns: list[np.ndarray], values: np.ndarray) -> float:
        """With C held, φ is non-linear too. It is scanned on what the free columns cannot describe."""
        angles = self.omega * self.times
        rest, sine, cosine = (least_squares(columns, curve)[1] for curve in (values, np.sin(angles), np.cos(angles)))

        def misfit(phi: float) -> float:
            residuals = rest - self.held["C"] * (np.cos(phi) * sine + np.sin(phi) * cosine)
            return residuals @ residuals

        coarse = min(np.linspace(-np.pi, np.pi, 24, endpoint=False), key=misfit)
        return wrapped(_minimum(misfit, coarse + np.array([-1, 0, 1]) * np.pi / 12))


def wrapped(angle: float) -> float:
    """The same angle, between −π and π."""
    return float(np.angle(np.exp(1j * angle)))
