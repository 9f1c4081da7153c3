"""Leads: a band Γ(ω) = π Σ |V|² δ(ω − ε), a temperature, a chemical potential and drives."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from inchworm_hpc.errors import InputError
from inchworm_hpc.model.drive import Drive, sample_callable
from inchworm_hpc.model.schema import KeyProblem, Number, Positive, Real, Reals, Section, word

MAX_TABLE_ROWS = 200_000
Strength = Annotated[Real, Field(ge=0)]


class Lead(Section):
    """What all leads share. `voltage` shifts a lead's levels and `coupling` multiplies its V_k."""

    name: str = "bath"
    band: str
    beta: Annotated[Number, Field(ge=0)]
    mu: Real = 0.0
    voltage: Drive = 0.0
    coupling: Drive = 1.0

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not (name.strip() and not re.search("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", name) and len(name) <= 100):
            raise InputError("must be 1 to 100 characters on one line")
        return name

    def _support(self) -> tuple[float, float]:
        """The range of ω that holds the band, apart from tails that continue analytically."""
        raise NotImplementedError

    def _features(self) -> list[tuple[float, float]]:
        """The position and width of each sharp structure in Γ."""
        return []

    def _strength(self, omega: np.ndarray) -> np.ndarray:
        """Γ(ω) inside the support."""
        raise NotImplementedError


class FlatLead(Lead):
    """Γ = gamma / ((1 + e^{nu (ω − cutoff)}) (1 + e^{−nu (ω + cutoff)}))."""

    band: Literal["flat"] = "flat"
    gamma: Strength
    cutoff: Positive
    nu: Positive

    def _support(self) -> tuple[float, float]:
        edge = self.cutoff + 36 / self.nu
        return -edge, edge

    def _features(self) -> list[tuple[float, float]]:
        return [(-self.cutoff, 1 / self.nu), (self.cutoff, 1 / self.nu)]

    def _strength(self, omega: np.ndarray) -> np.ndarray:
        upper, lower = self.nu * (omega - self.cutoff), -self.nu * (omega + self.cutoff)
        return self.gamma * np.exp(-np.logaddexp(0, upper) - np.logaddexp(0, lower))


class LorentzianLead(Lead):
    """Γ = gamma width² / ((ω − center)² + width²)."""

    band: Literal["lorentzian"] = "lorentzian"
    gamma: Strength
    width: Positive
    center: Real = 0.0

    def _support(self) -> tuple[float, float]:
        return min(self.center, self.mu) - 2 * self.width, max(self.center, self.mu) + 2 * self.width

    def _features(self) -> list[tuple[float, float]]:
        return [(self.center, self.width)]

    def _strength(self, omega: np.ndarray) -> np.ndarray:
        return self.gamma / (((omega - self.center) / self.width) ** 2 + 1)


class SemicircleLead(Lead):
    """Γ = gamma √(1 − ((ω − center) / half_width)²)."""

    band: Literal["semicircle"] = "semicircle"
    gamma: Strength
    half_width: Positive
    center: Real = 0.0

    def _support(self) -> tuple[float, float]:
        return self.center - self.half_width, self.center + self.half_width

    def _features(self) -> list[tuple[float, float]]:
        return [(edge, 1e-6 * self.half_width) for edge in self._support()]

    def _strength(self, omega: np.ndarray) -> np.ndarray:
        return self.gamma * np.sqrt(np.maximum(1 - ((omega - self.center) / self.half_width) ** 2, 0))


class LevelsLead(Lead):
    """Discrete levels ε_k with amplitudes V_k."""

    band: Literal["levels"] = "levels"
    energies: Annotated[Reals, Field(min_length=1, max_length=MAX_TABLE_ROWS)]
    couplings: Reals

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.energies) != len(self.couplings):
            raise KeyProblem("couplings", f"has {len(self.couplings)} values for {len(self.energies)} energies")
        return self

    def _support(self) -> tuple[float, float]:
        return min(self.energies), max(self.energies)


class TableLead(Lead):
    """Γ = gamma[k] at omega[k], linear in between and zero outside."""

    band: Literal["table"] = "table"
    omega: Annotated[Reals, Field(min_length=2, max_length=MAX_TABLE_ROWS)]
    gamma: Reals

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.omega) != len(self.gamma):
            raise KeyProblem("gamma", f"has {len(self.gamma)} values for {len(self.omega)} frequencies")
        if min(self.gamma) < 0:
            raise KeyProblem("gamma", f"is negative at ω = {self.omega[int(np.argmin(self.gamma))]:g}")
        omega, gamma = zip(*sorted(zip(self.omega, self.gamma, strict=True)), strict=True)
        if not np.all(np.diff(omega) > 0):
            raise KeyProblem("omega", f"repeats the value {omega[int(np.argmin(np.diff(omega)))]:g}")
        self.__dict__.update(omega=omega, gamma=gamma)
        return self

    @classmethod
    def from_function(cls, gamma: Callable[[float], float], low: float, high: float, **keys: Any) -> Self:
        """Tabulate Γ(ω) on [low, high], adding rows until it is linear to 1e-6 of its peak."""
        if not low < high:
            raise InputError(f"the band must run upwards, not from {low} to {high}")
        omega = np.linspace(low, high, 2049)
        values = sample_callable(gamma, omega)
        rough = np.ones(omega.size - 1, bool)
        for _ in range(20):
            (cells,) = np.nonzero(rough)
            if not cells.size or omega.size + cells.size > MAX_TABLE_ROWS:
                break
            middle = (omega[cells] + omega[cells + 1]) / 2
            found = sample_callable(gamma, middle)
            rough[cells] = np.abs(found - (values[cells] + values[cells + 1]) / 2) > 1e-6 * values.max()
            omega, values = np.insert(omega, cells + 1, middle), np.insert(values, cells + 1, found)
            rough = np.insert(rough, cells + 1, rough[cells])
        return cls(omega=omega, gamma=values, **keys)

    def _support(self) -> tuple[float, float]:
        return self.omega[0], self.omega[-1]

    def _strength(self, omega: np.ndarray) -> np.ndarray:
        return np.interp(omega, self.omega, self.gamma)


BANDS: dict[str, type[Lead]] = {
    kind.model_fields["band"].default: kind
    for kind in (FlatLead, LorentzianLead, SemicircleLead, LevelsLead, TableLead)
}


def make_lead(keys: Any) -> Lead:
    """The lead that a [[leads]] section describes."""
    if isinstance(keys, Lead) and type(keys) is not Lead:
        return keys
    if not isinstance(keys, dict):
        raise InputError("must be a section with keys")
    named = next((key for key in keys if key.strip().lower() == "band"), None)
    if named is None:
        known = {name for kind in BANDS.values() for name in kind.model_fields} | {"file"}
        Lead(**{key: value for key, value in keys.items() if key.lower() not in known} or {"beta": 0})
        raise KeyProblem("band", "this key is required")
    try:
        band = word(keys[named], tuple(BANDS))
    except InputError as error:
        raise KeyProblem("band", str(error)) from None
    return BANDS[band](**{**keys, named: band})
