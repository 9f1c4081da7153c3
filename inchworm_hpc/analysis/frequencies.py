"""Functions of frequency in a steady state. Their inputs are ∫₀^∞ dτ e^{iωτ} X(τ) in each run, as [run, ..., ω]."""

from dataclasses import dataclass, field

import numpy as np

from inchworm_hpc.analysis import statistics

#: The distribution is left open where the spectrum is below this share of its peak, or within so many errors of 0.
_FAINT, _NOISE_ERRORS = 1e-3, 4


@dataclass(frozen=True, eq=False, kw_only=True)
class FrequencyFunction:
    """If it is complex, the real and imaginary parts of `error` are the standard errors of those of `mean`."""

    omega: np.ndarray = field(repr=False)
    runs: np.ndarray = field(repr=False)  #: [run, ω]; for a ratio, values that scatter as the jackknife says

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
