"""Green's functions with their error bars, and the spectral function."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from inchworm_hpc.analysis import statistics
from inchworm_hpc.analysis.fourier import transform
from inchworm_hpc.errors import InputError, position_of

log = logging.getLogger("inchworm_hpc")
COMPONENTS = ("lesser", "greater", "retarded")
#: A window on 0 ≤ x = τ/T ≤ 1, and T × the full width at half maximum that it gives a sharp level.
WINDOWS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "hann": (lambda x: np.cos(0.5 * np.pi * x) ** 2, 2 * np.pi),
    "none": (np.ones_like, 3.791),
}


#: A mode by its name or position, or two of them for an element off the diagonal.
Element = str | int | tuple[str | int, str | int]


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectrum:
    """A(ω) = −Im ∫₀ᵀ dτ w(τ/T) e^{iωτ} G^R(t, t − τ) / π."""

    omega: np.ndarray = field(repr=False)
    mean: np.ndarray = field(repr=False)
    error: np.ndarray = field(repr=False)
    time: float  #: t
    window: str  #: w
    length: float  #: T
    resolution: float  #: the full width at half maximum of a sharp level


@dataclass(frozen=True, eq=False, kw_only=True)
class GreenFunctions:
    """G<_ab(t, t′) = i⟨c†_b(t′) c_a(t)⟩, G>_ab = −i⟨c_a(t) c†_b(t′)⟩ and G^R = G> − G<, for t′ = t − lag ≤ t.

    `mode` is a mode, by default the first, or a pair (a, b). `spin` is another name for it.
    """

    times: np.ndarray = field(repr=False)
    lags: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)  #: [run, time, initial, pair, (lesser, greater), lag]; nan for t′ < 0
    modes: tuple[str, ...]
    pairs: np.ndarray = field(repr=False)  #: [pair, (a, b)]: the diagonal, then all else that need not vanish
    initial_states: list[str]
    samples: int
    interaction: np.ndarray | None = field(default=None, repr=False)  #: like `values`, with [c_a, H_int] for c_a
    result_time: float = field(default=0.0, repr=False)  #: what all runs of their result have reached

    def runs(
        self, component: str, spin: Element = 0, initial: int | str = 0, *, mode: Element | None = None
    ) -> np.ndarray:
        """[run, time, lag]: "lesser", "greater" or "retarded" in every run."""
        values = self.values[:, :, position_of(initial, self.initial_states, "initial state")]
        pair = _pair_of(spin if mode is None else mode, self.modes)
        stored = self.pairs.tolist()
        both = values[:, :, stored.index(pair)] if pair in stored else 0 * values[:, :, 0]
        which = position_of(component, COMPONENTS, "component")
        return both[:, :, which] if which < 2 else both[:, :, 1] - both[:, :, 0]

    def mean(
        self, component: str, spin: Element = 0, initial: int | str = 0, *, mode: Element | None = None
    ) -> np.ndarray:
        """[time, lag]."""
        return statistics.mean(self.runs(component, spin, initial, mode=mode))

    def error(
        self, component: str, spin: Element = 0, initial: int | str = 0, *, mode: Element | None = None
    ) -> np.ndarray:
        """[time, lag]: its real and imaginary parts are the standard errors of those of the mean."""
        return statistics.standard_error(self.runs(component, spin, initial, mode=mode))

    def spectrum(
        self,
        omega: ArrayLike | None = None,
        *,
        spin: str | int = 0,
        mode: str | int | None = None,
        initial: int | str = 0,
        time: float | None = None,
        window: str | None = None,
    ) -> Spectrum:
        """The spectral function at an observation time, by default the last, from all its lags."""
        if time is None:
            for message in outdated_warnings(self):
                log.warning(message)
        index = time_index(self, time)
        first, second = _pair_of(spin if mode is None else mode, self.modes)
        if first != second:
            raise InputError("a spectrum is that of one mode")
        retarded = self.runs("retarded", first, initial)[:, index]
        lags = self.lags[~np.isnan(retarded[0])]
        if len(lags) < 2:
            raise InputError("a spectrum needs an observation time after 0")
        window = window or ("none" if self.times[index] == np.inf else "hann")
        taper, width = list(WINDOWS.values())[position_of(window, list(WINDOWS), "window")]
        omega = np.linspace(-1, 1, 601) * 0.75 / lags[1] if omega is None else np.array(omega, float, ndmin=1)
        if not np.all(np.abs(omega) <= np.pi / lags[1]):
            raise InputError(f"the time step resolves frequencies up to {np.pi / lags[1]:.4g} only")
        runs = -transform(lags, retarded[:, : len(lags)], omega, taper).imag / np.pi
        return Spectrum(
            omega=omega,
            mean=statistics.mean(runs),
            error=statistics.standard_error(runs),
            time=float(self.times[index]),
            window=window,
            length=float(lags[-1]),
            resolution=float(width / lags[-1]),
        )


def _pair_of(element: Element, modes: tuple[str, ...]) -> list[int]:
    both = element if isinstance(element, tuple | list) else (element, element)
    if len(both) != 2:
        raise InputError("an element of a Green's function is one mode, or a pair of modes")
    return [position_of(mode, modes, "mode") for mode in both]


def outdated_warnings(green: GreenFunctions) -> list[str]:
    """For whoever asks for no particular time, and so expects the result's last: a message if that is not there."""
    if green.times[-1] >= green.result_time * (1 - 1e-9):
        return []
    return [
        f"the Green's functions and the spectrum end at t = {green.times[-1]:g}, but the result goes on to "
        f"t = {green.result_time:g}: renew them with `inchworm green --overwrite`"
    ]


def time_index(green: GreenFunctions, time: float | None) -> int:
    """The position of an observation time; the last for None."""
    if time is None or time == green.times[-1]:
        return len(green.times) - 1
    index = int(np.abs(green.times - time).argmin())
    if not abs(green.times[index] - time) <= 1e-9 * green.times[-1]:
        raise InputError(f"there are no Green's functions at t = {time:g}; the nearest are at {green.times[index]:g}")
    return index


def describe(spectrum: Spectrum) -> str:
    return (
        f"t = {spectrum.time:g}, window '{spectrum.window}' of length {spectrum.length:g}, "
        f"resolution {spectrum.resolution:.3g} (FWHM)"
    )
