"""Functions of frequency. Those of a steady state come from ∫₀^∞ dτ e^{iωτ} X(τ) in each run, as [run, ..., ω]."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from inchworm_hpc.results import statistics

if TYPE_CHECKING:
    from inchworm_hpc.results.green import GreenFunctions

#: The distribution is left open where the spectrum is below this share of its peak, or within so many errors of 0.
_FAINT, _NOISE_ERRORS = 1e-3, 4


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class OverFrequency:
    """What spectra and other functions of ω share. Their modules are loaded at the first call."""

    omega: np.ndarray
    runs: np.ndarray  #: [run, ω]; for a ratio, values that scatter as the jackknife says
    symbol: str = "G"  #: A, G, Sigma or f
    mode: str = ""  #: or "a:b" off the diagonal
    green: "GreenFunctions | None" = None  #: what it was computed from

    @property
    def name(self) -> str:
        """That of its column in a table."""
        return f"{self.symbol}_{self.mode}"

    def warnings(self) -> list[str]:
        """Those of its Green's functions and of their result."""
        return self.green.all_warnings() if self.green else []

    def to_pandas(self) -> Any:
        """A DataFrame with the columns of `inchworm export`, and the job and the warnings in its `attrs`."""
        from inchworm_hpc.views.tables import tables

        return tables.function_frame(self)

    def to_xarray(self) -> Any:
        """The same as a Dataset over `omega`."""
        from inchworm_hpc.views.tables import tables

        return tables.function_dataset(self)

    def __repr__(self) -> str:
        from inchworm_hpc.views.text import summaries

        return summaries.function_repr(self)

    def _repr_html_(self) -> str:
        from inchworm_hpc.views.text import summaries

        return summaries.function_html(self)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Spectrum(OverFrequency):
    """A(ω) = −Im ∫₀ᵀ dτ w(τ/T) e^{iωτ} G^R(t, t − τ) / π."""

    mean: np.ndarray
    error: np.ndarray
    time: float  #: t
    window: str  #: w
    length: float  #: T
    resolution: float  #: the full width at half maximum of a sharp level
    symbol: str = "A"
    initial: str = ""  #: the label of the initial state
    cautions: tuple[str, ...] = ()  #: its own warnings

    def warnings(self) -> list[str]:
        return [*super().warnings(), *self.cautions]

    def plot(self, ax: Any = None, *, caption: bool = True, warnings: bool = True, **style: Any) -> Any:
        """Draw it with its error. Returns `ax`, or the axes of a new figure. `style` goes to matplotlib."""
        from inchworm_hpc.views.plots import green, sheet

        return green.plot_spectra([self], sheet.Options(ax, caption, warnings), **style)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FrequencyFunction(OverFrequency):
    """If it is complex, the real and imaginary parts of `error` are the standard errors of those of `mean`."""

    def plot(self, ax: Any = None, *, caption: bool = True, warnings: bool = True, **style: Any) -> Any:
        """Draw it with its error. Returns `ax`, or the first panel of a new figure. `style` goes to matplotlib."""
        from inchworm_hpc.views.plots import green, sheet

        return green.plot_functions([self], sheet.Options(ax, caption, warnings), **style)

    @property
    def mean(self) -> np.ndarray:
        return statistics.mean(self.runs)

    @property
    def error(self) -> np.ndarray:
        return statistics.standard_error(self.runs)


def self_energy_runs(green: np.ndarray, interaction: np.ndarray) -> np.ndarray:
    """Σ = F G⁻¹, from the retarded G and F = ⟨⟨[c, H_int]; c†⟩⟩. All are [run, mode, mode, ω]."""

    def ratio(g: np.ndarray, f: np.ndarray) -> np.ndarray:
        return np.linalg.solve(g.T, f.T).T  # the transposes have ω first, and obey Gᵀ Σᵀ = Fᵀ

    return statistics.jackknife(ratio, green, interaction)


def distribution_runs(lesser: np.ndarray, retarded: np.ndarray, peak: float) -> np.ndarray:
    """f = G<(ω) / (2πi A(ω)) of one mode, whose A has this peak. It is nan where there are no states to fill."""
    filled, spectrum = lesser.imag / np.pi, -retarded.imag / np.pi
    noise = np.nan_to_num(statistics.standard_error(spectrum))
    has_states = statistics.mean(spectrum) > np.maximum(_FAINT * peak, _NOISE_ERRORS * noise)
    return statistics.jackknife(np.divide, filled, np.where(has_states, spectrum, np.nan))
