"""What the Green's function of one mode has to obey in a steady state, and how well it does.

Its inputs are G< and G^R in each run, as [run, lag].
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from inchworm_hpc.physics.equilibrium import Equilibrium
from inchworm_hpc.results import statistics

#: Beyond their noise, these get a warning: |G^R| at its last lags; a negative A, over its peak; and `violation`.
_UNDECAYED, _NEGATIVE, _VIOLATION = 1e-3, 0.01, 0.01
_NOISE_ERRORS = 4


@dataclass(frozen=True, kw_only=True)
class SumRules:
    """Each is a value and its standard error. The last two are None out of equilibrium, where there is no Fermi f."""

    weight: tuple[float, float]  #: ∫ A dω, which is 1 unless an infinite energy removes states
    occupation: tuple[float, float]  #: n = −i G<(0)
    thermal_occupation: tuple[float, float] | None  #: ∫ f A dω, which should be n
    violation: tuple[float, float] | None  #: ∫ |G</2πi − f A| dω, and the same integral over its standard error


def densities(values: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """All frequencies that the step resolves, and Im ∫ dτ e^{iωτ} values / π there, by the trapezoidal rule."""
    size = scipy.fft.next_fast_len(4 * values.shape[-1])
    sums = size * scipy.fft.ifft(values, size) - values[:, :1] / 2
    return 2 * np.pi * scipy.fft.fftfreq(size, dt), dt * sums.imag / np.pi


def spectral_peak(retarded: np.ndarray, dt: float) -> float:
    """The largest value of the mean A(ω)."""
    return float(-densities(statistics.mean(retarded)[None], dt)[1].min())


def _with_error(runs: np.ndarray) -> tuple[float, float]:
    return float(statistics.mean(runs)), float(statistics.standard_error(runs))


def sum_rules(lesser: np.ndarray, retarded: np.ndarray, dt: float, equilibrium: Equilibrium | None) -> SumRules:
    omega, filled = densities(lesser, dt)
    spectrum, spacing = -densities(retarded, dt)[1], omega[1]
    thermal_occupation = violation = None
    if equilibrium:
        period = 2 * np.pi / dt  # of the sums, whose frequencies are taken around μ
        nearest = (omega - equilibrium.mu + period / 2) % period - period / 2 + equilibrium.mu
        thermal = equilibrium.fermi(nearest) * spectrum
        thermal_occupation = _with_error(spacing * thermal.sum(1))
        gap, noise = statistics.mean(filled - thermal), statistics.standard_error(filled - thermal)
        violation = float(spacing * np.abs(gap).sum()), float(spacing * noise.sum())
    return SumRules(
        weight=_with_error(spacing * spectrum.sum(1)),
        occupation=_with_error(lesser[:, 0].imag),
        thermal_occupation=thermal_occupation,
        violation=violation,
    )


def noise_of(runs: np.ndarray) -> float:
    """What noise may add to the mean anywhere along a curve."""
    return _NOISE_ERRORS * float(np.abs(np.nan_to_num(statistics.standard_error(runs))).max())


def spectral_flaws(
    lesser: np.ndarray, retarded: np.ndarray, dt: float, equilibrium: Equilibrium | None
) -> Iterator[str]:
    """The ends of sentences about this mode's spectrum."""
    last = retarded[:, -(retarded.shape[1] // 10 + 1) :]
    if (size := np.abs(statistics.mean(last)).max()) > _UNDECAYED + noise_of(last):
        yield (
            f"has a peak that is too sharp to resolve, since |G| is still {size:.2g} at the longest lag, "
            f"{dt * (retarded.shape[1] - 1):g}: it rings, unless you choose the window hann"
        )
        return  # ringing would set off the others
    remedy = "raise solver.max_order or solver.memory_cutoff, or lower solver.dt"
    spectrum = -densities(retarded, dt)[1]
    least, peak = statistics.mean(spectrum).min(), statistics.mean(spectrum).max()
    if -least > _NEGATIVE * peak + noise_of(spectrum):
        yield f"is negative by {-least / peak:.1%} of its peak, beyond its noise: {remedy}"
    violation, noise = sum_rules(lesser, retarded, dt, equilibrium).violation or (0.0, 0.0)
    if violation > _VIOLATION + 2 * np.nan_to_num(noise):
        yield f"misses the fluctuation-dissipation relation by a weight of {violation:.2g}, beyond its noise: {remedy}"
