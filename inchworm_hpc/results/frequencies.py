"""Functions of frequency, and the one-sided Fourier transform ∫₀^∞ dτ e^{iωτ} X(τ) that gives them in each run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from inchworm_hpc.cautions import Caution
from inchworm_hpc.job.job import Job
from inchworm_hpc.physics.integration import gauss_panels
from inchworm_hpc.results import OverOneAxis, statistics

if TYPE_CHECKING:
    from inchworm_hpc.results.green import GreenFunctions

#: The Gauss points in each time step, and how many frequencies are held in RAM together.
_POINTS, _FREQUENCIES_AT_ONCE = 4, 256
#: From so many frequencies on, an even grid of them is summed by FFT.
_MANY_FREQUENCIES = 1000


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class OverFrequency(OverOneAxis):
    """What spectra and other functions of ω share."""

    omega: np.ndarray
    runs: np.ndarray  #: [run, ω]; for a ratio, values that scatter as the jackknife says
    symbol: str = "G"  #: A, G, Sigma or f
    mode: str = ""  #: or "a:b" off the diagonal
    green: "GreenFunctions | None" = None  #: what it was computed from
    estimator: str = "direct"  #: or "dyson"

    @property
    def name(self) -> str:
        """That of its column in a table."""
        return f"{self.symbol}_{self.mode}"

    @property
    def job(self) -> Job | None:
        return self.green.job if self.green else None

    def all_cautions(self) -> list[Caution]:
        """Those of its Green's functions and of their result."""
        return self.green.all_warnings(self.green.times[-1]) if self.green else []

    def plot(self, ax: Any = None, *, caption: bool = True, warnings: bool = True, **style: Any) -> Any:
        """Draw it with its error. Returns `ax`, or the first panel of a new figure. `style` goes to matplotlib."""
        from inchworm_hpc.views.plots import green, sheet

        return green.plot_functions([self], sheet.Sheet(ax, caption, warnings), **style)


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
    cautions: tuple[Caution, ...] = ()  #: its own warnings

    def all_cautions(self) -> list[Caution]:
        return [*super().all_cautions(), *self.cautions]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FrequencyFunction(OverFrequency, statistics.Averaged):
    """If it is complex, the real and imaginary parts of `error` are the standard errors of those of `mean`."""


def estimator_texts(estimator: str) -> list[str]:
    """The usual estimator goes without saying."""
    return ["by Dyson's equation"] if estimator == "dyson" else []


def describe(spectrum: Spectrum) -> str:
    if spectrum.time == np.inf and spectrum.window == "none":
        return f"the steady state, from all lags up to {spectrum.length:g}, with no window"
    return (
        f"t = {spectrum.time:g}, window '{spectrum.window}' of length {spectrum.length:g}, "
        f"resolution {spectrum.resolution:.3g} (FWHM)"
    )


def transform(
    lags: np.ndarray, values: np.ndarray, omega: np.ndarray, taper: Callable[[np.ndarray], np.ndarray] = np.ones_like
) -> np.ndarray:
    """∫₀ᵀ dτ taper(τ/T) e^{iωτ} f(τ) as [..., ω], where f is the spline through values[..., lag]."""
    tau, weights = gauss_panels(lags[:-1], lags[1:], _POINTS)
    weighted = scipy.interpolate.CubicSpline(lags, values, axis=-1)(tau) * weights * taper(tau / lags[-1])
    if len(omega) >= _MANY_FREQUENCIES and np.ptp(np.diff(omega)) < 1e-10 * (omega[1] - omega[0]):
        by_point = weighted.reshape(*values.shape[:-1], -1, _POINTS).swapaxes(-1, -2)
        phases = omega[[0, -1]] * lags[1]
        spacing = (phases[1] - phases[0]) / (len(omega) - 1)
        sums = scipy.signal.zoom_fft(by_point.conj(), [phases[0], phases[1] + spacing], len(omega), fs=2 * np.pi).conj()
        return (sums * np.exp(1j * np.outer(tau[:_POINTS], omega))).sum(-2)
    # Each τ is the start of a block plus an offset, so that few exponentials are needed.
    width = _POINTS * min(math.isqrt(len(lags)) + 1, len(lags) - 1)
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -len(tau) % width)]
    blocks, starts = np.pad(weighted, padding).reshape(-1, width), lags[: -1 : width // _POINTS]
    found = []
    for part in np.split(omega, range(_FREQUENCIES_AT_ONCE, len(omega), _FREQUENCIES_AT_ONCE)):
        within = (blocks @ np.exp(1j * np.outer(tau[:width], part))).reshape(*values.shape[:-1], len(starts), -1)
        found.append((within * np.exp(1j * np.outer(starts, part))).sum(-2))
    return np.concatenate(found, -1)
