"""What the Green's function of one mode has to obey in a steady state, and how well it does."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from inchworm_hpc.cautions import Caution
from inchworm_hpc.physics.steady_state import Equilibrium
from inchworm_hpc.results import statistics
from inchworm_hpc.results.frequencies import transform

#: Beyond their noise, these get a warning: |G^R| at its last lags; a negative A, over its peak; and `violation`.
_UNDECAYED, _NEGATIVE, _VIOLATION = 1e-3, 0.01, 0.01
#: So does a πΓA that is above 1 by this much.
_EXCESS_HEIGHT = 0.03
#: And a positive Im Σ that takes this share of its peak from the spectrum.
_ACAUSAL = 0.01
#: The distribution is left open where the spectrum is below this share of its peak.
_FAINT = 1e-3


@dataclass(frozen=True, kw_only=True)
class SumRules:
    """Each is a value and its standard error. The last two are None out of equilibrium, where there is no Fermi f."""

    weight: tuple[float, float]  #: ∫ A dω, which is 1 unless an infinite energy removes states
    occupation: tuple[float, float]  #: n = −i G<(0)
    thermal_occupation: tuple[float, float] | None  #: ∫ f A dω, which should be n
    violation: tuple[float, float] | None  #: ∫ |G</2πi − f A| dω, and the same integral over its standard error


def _densities(values: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """All frequencies that the step resolves, and Im ∫ dτ e^{iωτ} values / π there, by the trapezoidal rule."""
    size = scipy.fft.next_fast_len(4 * values.shape[-1])
    sums = size * scipy.fft.ifft(values, size) - values[:, :1] / 2
    return 2 * np.pi * scipy.fft.fftfreq(size, dt), dt * sums.imag / np.pi


def _with_error(runs: np.ndarray) -> tuple[float, float]:
    return float(statistics.mean(runs)), float(statistics.standard_error(runs))


def _noise_of(runs: np.ndarray) -> float:
    """What noise may add to the mean anywhere along a curve."""
    return statistics.NOISE_ERRORS * float(np.abs(np.nan_to_num(statistics.standard_error(runs))).max())


def self_energy_flaws(modes: tuple[str, ...], omega: np.ndarray, matrices: list[np.ndarray]) -> Iterator[Caution]:
    """Whether Im Σ is positive, from G^R and Σ as [run, mode, mode, ω].

    In πA = (Γ − Im Σ) |G|², the self-energy counts with |G|². Where that is small, Σ is a ratio of two errors.
    """
    for position, name in enumerate(modes):
        g, sigma = (matrix[:, position, position] for matrix in matrices)
        losses = sigma.imag * np.abs(statistics.mean(g)) ** 2
        worst = statistics.mean(losses).argmax()
        if statistics.mean(losses)[worst] > _ACAUSAL * -statistics.mean(g).imag.min() + _noise_of(losses):
            flaw = f"has Im Σ = {statistics.mean(sigma)[worst].imag:.2g} at ω = {omega[worst]:.3g}"
            remedy = "it has not converged, most likely in the order. See `inchworm converge --green`"
            yield Caution(
                "self-energy-acausal", f"the self-energy of {name!r} {flaw}, and no exact one is above 0: {remedy}"
            )


@dataclass(eq=False)
class SteadyMode:
    """The Green's functions of one mode in a steady state."""

    name: str
    lesser: np.ndarray  #: G< as [run, lag]
    retarded: np.ndarray  #: G^R as [run, lag]
    dt: float
    equilibrium: Equilibrium | None

    def __post_init__(self) -> None:
        self.omega, density = _densities(self.retarded, self.dt)
        self.spectrum = -density  #: A as [run, ω]

    def distribution(self, lags: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """f = G<(ω) / (2πi A(ω)) as [run, ω]. It is nan where there are no states to fill, within the noise."""
        filled = transform(lags, self.lesser, omega).imag / np.pi
        spectrum = -transform(lags, self.retarded, omega).imag / np.pi
        peak = statistics.mean(self.spectrum).max()
        noise = statistics.NOISE_ERRORS * np.nan_to_num(statistics.standard_error(spectrum))
        has_states = statistics.mean(spectrum) > np.maximum(_FAINT * peak, noise)
        return statistics.jackknife(np.divide, filled, np.where(has_states, spectrum, np.nan))

    def sum_rules(self) -> SumRules:
        spacing, thermal_occupation, violation = self.omega[1], None, None
        if equilibrium := self.equilibrium:
            period = 2 * np.pi / self.dt  # of the sums, whose frequencies are taken around μ
            nearest = (self.omega - equilibrium.mu + period / 2) % period - period / 2 + equilibrium.mu
            thermal = equilibrium.fermi(nearest) * self.spectrum
            thermal_occupation = _with_error(spacing * thermal.sum(1))
            gap = _densities(self.lesser, self.dt)[1] - thermal
            size, noise = np.abs(statistics.mean(gap)), statistics.standard_error(gap)
            violation = float(spacing * size.sum()), float(spacing * noise.sum())
        return SumRules(
            weight=_with_error(spacing * self.spectrum.sum(1)),
            occupation=_with_error(self.lesser[:, 0].imag),
            thermal_occupation=thermal_occupation,
            violation=violation,
        )

    def flaws(self) -> Iterator[Caution]:
        """Whether the spectrum rings, is negative, or misses the fluctuation-dissipation relation."""
        lags = self.retarded.shape[1]
        tail = self.retarded[:, -(lags // 10 + 1) :]
        if (size := np.abs(statistics.mean(tail)).max()) > _UNDECAYED + _noise_of(tail):
            flaw = f"has a peak that is too sharp to resolve, since |G| is still {size:.2g} at the longest lag"
            remedy = "it rings, unless you choose the window hann"
            yield self._caution("spectrum-rings", f"{flaw}, {self.dt * (lags - 1):g}: {remedy}")
            return  # ringing would set off the others
        remedy = "beyond its noise: raise solver.max_order or solver.memory_cutoff, or lower solver.dt"
        least, peak = statistics.mean(self.spectrum).min(), statistics.mean(self.spectrum).max()
        if -least > _NEGATIVE * peak + _noise_of(self.spectrum):
            yield self._caution("spectrum-negative", f"is negative by {-least / peak:.1%} of its peak, {remedy}")
        violation, noise = self.sum_rules().violation or (0.0, 0.0)
        if violation > _VIOLATION + 2 * np.nan_to_num(noise):
            flaw = f"misses the fluctuation-dissipation relation by a weight of {violation:.2g}"
            yield self._caution("spectrum-not-thermal", f"{flaw}, {remedy}")

    def causality_flaws(self, width: np.ndarray) -> Iterator[Caution]:
        """Whether the spectrum is too high for the width Γ = −Im Δ that the leads give it at `self.omega`.

        G = 1 / (ω − ε − Δ − Σ), and an interaction only adds to the width. So πΓ(ω) A(ω) ≤ 1, which a cold Kondo peak
        reaches. Too low an order can overshoot it, and still obey all sum rules.
        """
        heights = np.pi * width * self.spectrum
        if (height := statistics.mean(heights).max()) > 1 + _EXCESS_HEIGHT + _noise_of(heights):
            flaw = f"reaches πΓA = {height:.2f}, and no exact one passes 1: it has not converged in the order"
            yield self._caution("spectrum-too-high", f"{flaw}. See `inchworm converge --green`")

    def _caution(self, code: str, flaw: str) -> Caution:
        return Caution(code, f"the spectrum of {self.name!r} {flaw}")
