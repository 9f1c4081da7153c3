"""The sections [[leads]]: a band, a temperature, a chemical potential and drives, as users type them.

Each kind of lead checks its keys, and names its band of physics/bands.py. A new kind also goes into `BANDS`.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    StrictBool,
    ValidationInfo,
    field_validator,
    model_validator,
)

from inchworm_hpc.errors import LARGEST, InputError
from inchworm_hpc.expressions import arithmetic
from inchworm_hpc.expressions.numerals import are_floats, join_complex, parse_number
from inchworm_hpc.job import table_rows
from inchworm_hpc.job.drives import Drive
from inchworm_hpc.job.operators import as_operator, each, is_matrix
from inchworm_hpc.job.schema import (
    Count,
    KeyProblem,
    Number,
    Part,
    Positive,
    Real,
    Reals,
    Section,
    as_real,
    blaming,
    printable,
    word,
)
from inchworm_hpc.job.settings import find_key
from inchworm_hpc.job.table_rows import MAX_TABLE_ROWS, RowProblem, tabulate
from inchworm_hpc.physics import bands
from inchworm_hpc.physics.bose_table import bose_table
from inchworm_hpc.physics.hybridization import (
    BoseDistribution,
    Distribution,
    FermiDistribution,
    Hybridization,
    TabulatedDistribution,
)

MAX_CHANNELS = 16


def _channels(value: Any) -> tuple | None:
    if value is None:
        return None
    operators = value if isinstance(value, list | tuple) and not is_matrix(value) else [value]
    if not 1 <= len(operators) <= MAX_CHANNELS:
        raise InputError(f"must list 1 to {MAX_CHANNELS} operators")
    return each(as_operator, operators)


def _constant(value: Any) -> Any:
    if isinstance(value, str) and arithmetic.depends_on_time(value):
        raise InputError("cannot depend on time; `coupling` can")
    return value


def _reciprocal(value: float | None) -> float | None:
    return math.inf if value == 0 else value and 1 / value


# Defaults of these types and of Real are written Field(default=...). Before pydantic 2.11 a bare default is copied
# into the type itself, and every required key of that type then takes it.
Strength = Annotated[Real, Field(ge=0)]
Beta = Annotated[Number, Field(ge=0)]
Scale = Annotated[Real, BeforeValidator(_constant)]
Statistics = Annotated[str, BeforeValidator(lambda value: word(value, ("fermi", "bose")))]


class Lead(Part):
    """What all leads share. `voltage` shifts a lead's levels and `coupling` multiplies its V_k.

    Each of its `channels` O has its own copy of the band. They add Σ V_k (a†_k O + O† a_k) for fermions, and
    O Σ V_k (b_k + b†_k) for bosons.
    """

    name: Annotated[str, AfterValidator(printable)] = "bath"
    band: str
    beta: Beta | None = Field(default=None)  #: None only for a table with its own occupation
    mu: Real = Field(default=0.0)
    voltage: Drive = 0.0
    coupling: Drive = 1.0
    statistics: Statistics = Field(default="fermi")
    channels: Annotated[Any, AfterValidator(_channels)] = Field(default=None)
    heat: StrictBool = False
    _takes_bosons: ClassVar[bool] = False

    if TYPE_CHECKING:
        temperature: Any = None
    else:

        @property
        def temperature(self) -> float | None:
            """1 / beta. It may be given in place of `beta`."""
            return self._written.get("temperature") if self._written else _reciprocal(self.beta)

    @classmethod
    def _key_names(cls) -> list[str]:
        return [*cls.model_fields, "temperature"]

    @classmethod
    def _translated(cls, values: dict[str, Any]) -> dict[str, Any]:
        if (given := values.pop("temperature", None)) is None:
            return values
        for rival in ("beta", "occupation"):
            if values.get(rival) is not None:
                raise KeyProblem("temperature", f"`{rival}` is given as well, and a lead takes only one of them")
        with blaming("temperature"):
            temperature = as_real(given)
        if not (isinstance(temperature, int | float) and temperature >= 0):
            raise KeyProblem("temperature", f"must be a number greater than or equal to 0 (got {given!r:.60})")
        return values | {"beta": _reciprocal(temperature)}

    @model_validator(mode="after")
    def _check_statistics(self) -> Self:
        has_occupation = getattr(self, "occupation", None) is not None
        if has_occupation and self.statistics == "bose":
            raise KeyProblem("occupation", "only a Fermi lead can have its own")
        if has_occupation and self.beta is not None:
            raise KeyProblem("beta", "`occupation` takes the place of a temperature, so give only one of them")
        if not has_occupation and self.beta is None:
            raise KeyProblem("beta", "this key is required, or else `temperature`")
        if self.statistics == "fermi":
            return self
        if not self._takes_bosons:
            *others, last = (repr(name) for name, kind in BANDS.items() if kind._takes_bosons)
            raise KeyProblem("band", f"a Bose lead takes {', '.join(others)} or {last}, and not {self.band!r}")
        if self.channels is None:
            raise KeyProblem("channels", 'a Bose lead needs them, as in ["n(a) - n(b)"]')
        if not self.beta:
            raise KeyProblem("beta", "must be greater than 0 for bosons")
        for key in ("mu", "voltage"):
            if getattr(self, key) != 0:
                raise KeyProblem(key, "a Bose lead has none")
        return self

    def _band(self) -> bands.Band:
        raise NotImplementedError

    def _distribution(self) -> Distribution:
        assert self.beta is not None
        return FermiDistribution(self.beta, self.mu) if self.statistics == "fermi" else BoseDistribution(self.beta)


class FlatLead(Lead):
    """Γ = gamma / ((1 + e^{nu (ω − cutoff)}) (1 + e^{−nu (ω + cutoff)}))."""

    band: Literal["flat"] = "flat"
    gamma: Strength
    cutoff: Positive
    nu: Positive

    def _band(self) -> bands.Band:
        return bands.FlatBand(self.gamma, self.cutoff, self.nu)


class LorentzianLead(Lead):
    """Γ = gamma width² / ((ω − center)² + width²)."""

    band: Literal["lorentzian"] = "lorentzian"
    gamma: Strength
    width: Positive
    center: Real = Field(default=0.0)

    def _band(self) -> bands.Band:
        return bands.LorentzianBand(self.gamma, self.width, self.center, fermi_level=self.mu)


class SemicircleLead(Lead):
    """Γ = gamma √(1 − ((ω − center) / half_width)²)."""

    band: Literal["semicircle"] = "semicircle"
    gamma: Strength
    half_width: Positive
    center: Real = Field(default=0.0)

    def _band(self) -> bands.Band:
        return bands.SemicircleBand(self.gamma, self.half_width, self.center)


class OhmicLead(Lead):
    """Bosons with Γ = (π/2) alpha ω^s cutoff^(1−s) exp(−ω/cutoff), for ω > 0."""

    _takes_bosons: ClassVar[bool] = True
    band: Literal["ohmic"] = "ohmic"
    statistics: Statistics = Field(default="bose")
    alpha: Strength
    cutoff: Positive
    s: Annotated[Real, Field(ge=0.1, le=10)] = Field(default=1.0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.statistics != "bose":
            raise KeyProblem("statistics", "an ohmic band is one of bosons")
        return self

    def _band(self) -> bands.Band:
        return bands.OhmicBand(self.alpha, self.cutoff, self.s)


class LevelsLead(Lead):
    """Discrete levels ε_k with amplitudes V_k."""

    _takes_bosons: ClassVar[bool] = True
    band: Literal["levels"] = "levels"
    energies: Annotated[Reals, Field(min_length=1, max_length=MAX_TABLE_ROWS)]
    couplings: Reals

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.energies) != len(self.couplings):
            raise KeyProblem("couplings", f"has {len(self.couplings)} values for {len(self.energies)} energies")
        if self.statistics == "bose" and min(self.energies) <= 0:
            raise KeyProblem("energies", "must be greater than 0 for bosons")
        return self

    def _band(self) -> bands.Band:
        return bands.DiscreteBand(np.array(self.energies), np.array(self.couplings))


def _complex_array(values: Any) -> np.ndarray | None:
    """The values as an array, if they are all finite numbers and some are complex. A job file quotes those."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if not isinstance(values, list | tuple) or are_floats(values):
        return None
    numbers = [parse_number(join_complex(value).strip()) if isinstance(value, str) else value for value in values]
    if not all(isinstance(number, int | float | complex | np.number) for number in numbers):
        return None
    array = np.array(numbers)
    return array if np.iscomplexobj(array) and np.isfinite(array).all() else None


@functools.lru_cache(maxsize=64)
def shared_column(doubles: bytes, form: Callable[[bytes], Any] = bytes) -> Any:
    """Equal columns in one form are one object, so that the many points of a sweep hold their table in RAM once."""
    return form(doubles)


def _as_floats(doubles: bytes) -> tuple[float, ...]:
    return tuple(np.frombuffer(doubles).tolist())


class TableLead(Lead):
    """Γ = scale × gamma[k] at omega[k], linear in between and zero outside. Two values at one ω are a jump.

    Complex values are Δ(ω), and `gamma` keeps their −Im Δ. It is kept apart from `scale`, so that a copy of
    the lead means the same, and another `scale` replaces this one.

    `file`, with `columns`, `dataset` and `orbital`, takes the place of `omega` and `gamma`, as in a job file.

    A table of bosons is continued to ω = 0 as the power law that its first rows show.

    `occupation` is f(ω) on the same rows, in place of `beta`. Then `mu` only sets the zero of heat.
    """

    _takes_bosons: ClassVar[bool] = True
    band: Literal["table"] = "table"

    if TYPE_CHECKING:  # a type checker takes the arguments from the fields
        omega: Reals = None
        gamma: Reals = None
        file: Any = None
        columns: Any = None
        dataset: str | None = None
        orbital: int | None = None
    else:
        omega: Annotated[Reals, Field(min_length=2, max_length=MAX_TABLE_ROWS)]
        gamma: Reals

        def __init__(self, /, **keys: Any) -> None:
            if find_key(keys, "file") in keys:
                from inchworm_hpc.io.bands.table import put_in_rows  # files are a layer above

                put_in_rows(keys, Path(), parameters=None)
            super().__init__(**keys)

    scale: Scale = Field(default=1.0)
    occupation: Reals | None = Field(default=None)

    @field_validator("omega", "gamma", mode="before")
    @classmethod
    def _make_real(cls, values: Any, info: ValidationInfo) -> Any:
        if (array := _complex_array(values)) is None:
            return values
        try:
            return table_rows.real_frequencies(array) if info.field_name == "omega" else table_rows.real_column(array)
        except RowProblem as problem:
            raise InputError(problem.reason) from None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.omega) != len(self.gamma):
            raise KeyProblem("gamma", f"has {len(self.gamma)} values for {len(self.omega)} frequencies")
        omega = np.array(self.omega)
        column = table_rows.without_rounding(omega, np.array(self.gamma), self.scale)
        if (peak := np.abs(self.scale * column).max()) >= LARGEST:
            raise KeyProblem("scale", f"makes Γ as large as {peak}, and it must be below {LARGEST:g}")
        columns = {"gamma": column}
        if self.occupation is not None:
            columns["occupation"] = table_rows.occupation_without_rounding(omega, np.array(self.occupation))
        rows = table_rows.ascending_rows(omega, *columns.values())
        if self.statistics == "bose" and (np.any(column[omega <= 0]) or np.interp(0, omega[rows], column[rows], 0, 0)):
            raise KeyProblem("gamma", "must be 0 for ω ≤ 0, since the lead is one of bosons")
        for key, values in {"omega": omega, **columns}.items():
            self.__dict__[key] = shared_column(values[rows].tobytes(), _as_floats)
        return self

    @classmethod
    def from_function(
        cls, gamma: Callable[[float], complex], low: float, high: float, *, points: Sequence[float] = (), **keys: Any
    ) -> Self:
        """Tabulate Γ(ω), or a complex Δ(ω), on [low, high], adding rows until it is linear to 1e-6 of its peak.

        Any peak wider than 1e-5 of the range is found. For narrower ones, give their positions as `points`.
        """
        if not -LARGEST < low < high < LARGEST:
            raise InputError(f"the band must run upwards over a finite range, not from {low} to {high}")
        if keys.get("occupation") is not None:
            raise KeyProblem(
                "occupation", "needs rows of your own: use TableLead(omega=..., gamma=..., occupation=...)"
            )
        peaks = np.ravel(points)
        if peaks.dtype.kind not in "iuf" or not np.all((low <= peaks) & (peaks <= high)):
            raise KeyProblem("points", f"must be frequencies from {low} to {high}")
        empty = cls(omega=[low, high], gamma=[0, 0], **keys)  # this checks the keys before the long work
        centers = [0, *([] if isinstance(empty.mu, str) else [empty.mu]), *peaks]
        omega, values = tabulate(gamma, low, high, centers)
        if word(empty.statistics, ("fermi", "bose")) == "bose" and low < 0 < high and 0 not in omega:
            first = np.searchsorted(omega, 0)
            if values[first]:  # the chord would pass through ω = 0 with Γ > 0
                omega, values = np.insert(omega, first, 0), np.insert(values, first, gamma(0.0))
        return cls(omega=omega, gamma=values, **keys)

    def _band(self) -> bands.Band:
        band_of = bose_table if self.statistics == "bose" else bands.TabulatedBand
        return band_of(np.array(self.omega), np.array(self.gamma), self.scale)

    def _distribution(self) -> Distribution:
        if self.occupation is None:
            return super()._distribution()
        return TabulatedDistribution(np.array(self.omega), np.array(self.occupation), self.mu)


class TableFile(Section):
    """The keys of a lead in a job file that say where its table is, and how it is read."""

    file: Any
    columns: Any = None
    dataset: Any = None
    orbital: Annotated[Count, Field(ge=0)] | None = None
    scale: Scale = Field(default=1.0)

    @field_validator("file", "dataset")
    @classmethod
    def _is_path(cls, path: Any) -> str:
        if not isinstance(path, str | os.PathLike):
            raise InputError("must be a path in quotes")
        return os.fsdecode(path)

    @field_validator("columns")
    @classmethod
    def _are_two_columns(cls, columns: Any) -> Any:
        if columns is not None and not (
            isinstance(columns, list | tuple)
            and len(columns) == 2
            and columns[0] != columns[1]
            and all(isinstance(column, str) or (type(column) is int and column > 0) for column in columns)
        ):
            raise InputError("must be two different positions from 1, or names in the header")
        return columns


BANDS: dict[str, type[Lead]] = {
    kind.model_fields["band"].default: kind
    for kind in (FlatLead, LorentzianLead, SemicircleLead, OhmicLead, LevelsLead, TableLead)
}


def make_lead(keys: Any) -> Lead:
    """The lead that a [[leads]] section describes."""
    if isinstance(keys, Lead) and type(keys) is not Lead:
        return keys
    if not isinstance(keys, dict):
        raise InputError("must be a section with keys")
    named = next((key for key in keys if key.strip().lower() == "band"), None)
    if named is None:
        known = {name for kind in BANDS.values() for name in kind._key_names()} | set(TableFile.model_fields)
        Lead(**{key: value for key, value in keys.items() if key.lower() not in known} or {"beta": 0})
        raise KeyProblem("band", "this key is required")
    with blaming("band"):
        band = word(keys[named], tuple(BANDS))
    return BANDS[band](**{**keys, named: band})


def hybridization_of(lead: Lead) -> Hybridization:
    """The physics of a lead, which is all that the solver sees of it."""
    return Hybridization(lead.name, lead._band(), lead._distribution(), lead.voltage, lead.coupling)
