"""Green's functions with their error bars, and what follows from them at real frequencies."""

import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from inchworm_hpc.checks.resolution import green_warnings
from inchworm_hpc.errors import InputError, position_of
from inchworm_hpc.job.job import Job
from inchworm_hpc.physics.equilibrium import Equilibrium
from inchworm_hpc.results import statistics
from inchworm_hpc.results.causality import causality_warnings
from inchworm_hpc.results.fourier import transform
from inchworm_hpc.results.frequencies import FrequencyFunction, Spectrum, distribution_runs, self_energy_runs
from inchworm_hpc.results.sum_rules import SumRules, spectral_flaws, spectral_peak, sum_rules

if TYPE_CHECKING:
    from inchworm_hpc.results.result import Result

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
    equilibrium: Equilibrium | None = field(default=None, repr=False)  #: of a thermal steady state
    result: "Result | None" = field(default=None, repr=False)  #: theirs, with neither them nor its propagators

    @property
    def job(self) -> Job | None:
        return self.result.job if self.result else None

    def runs(
        self, component: str, spin: Element = 0, initial: int | str = 0, *, mode: Element | None = None
    ) -> np.ndarray:
        """[run, time, lag]: "lesser", "greater" or "retarded" in every run."""
        values = self.values[:, :, position_of(initial, self.initial_states, "initial state")]
        pair = pair_of(spin if mode is None else mode, self.modes)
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
        cautions = outdated_warnings(self) if time is None else []
        for message in cautions:
            log.warning(message)
        index, mode = time_index(self, time), _one_mode(spin if mode is None else mode, self.modes)
        retarded = self.runs("retarded", mode, initial)[:, index]
        lags = self.lags[~np.isnan(retarded[0])]
        if len(lags) < 2:
            raise InputError("a spectrum needs an observation time after 0")
        window = window or ("none" if self.times[index] == np.inf else "hann")
        taper, width = list(WINDOWS.values())[position_of(window, list(WINDOWS), "window")]
        omega = _frequencies(self, omega)
        runs = -transform(lags, retarded[:, : len(lags)], omega, taper).imag / np.pi
        return Spectrum(
            omega=omega,
            mean=statistics.mean(runs),
            error=statistics.standard_error(runs),
            time=float(self.times[index]),
            window=window,
            length=float(lags[-1]),
            resolution=float(width / lags[-1]),
            runs=runs,
            mode=self.modes[mode],
            initial=self.initial_states[position_of(initial, self.initial_states, "initial state")],
            green=self,
            cautions=tuple(cautions),
        )

    def retarded(self, omega: ArrayLike | None = None, *, mode: Element = 0) -> FrequencyFunction:
        """G^R(ω) = ∫ dτ e^{iωτ} G^R(τ) of a steady state."""
        omega = _frequencies(self, omega)
        return _function(self, "G", mode, omega, transform(self.lags, self._steady_runs("retarded", mode), omega))

    def self_energy(self, omega: ArrayLike | None = None, *, mode: Element = 0) -> FrequencyFunction:
        """The retarded Σ(ω) = F G⁻¹ of a steady state: that of the interaction, with its Hartree term."""
        a, b = pair_of(mode, self.modes)
        omega, (_, sigma) = frequency_matrices(self, omega, with_self_energy=True)
        return _function(self, "Sigma", mode, omega, sigma[:, a, b])

    def distribution(self, omega: ArrayLike | None = None, *, mode: str | int = 0) -> FrequencyFunction:
        """The filled share of the states at ω in a steady state, G</(2πi A). It is nan where A vanishes."""
        omega, mode = _frequencies(self, omega), _one_mode(mode, self.modes)
        lesser, retarded = self._lesser_and_retarded(mode)
        peak = spectral_peak(retarded, self.lags[1])
        runs = distribution_runs(transform(self.lags, lesser, omega), transform(self.lags, retarded, omega), peak)
        return _function(self, "f", mode, omega, runs)

    def sum_rules(self, *, mode: str | int = 0) -> SumRules:
        """How well a steady state's spectrum obeys them, and in equilibrium the fluctuation-dissipation relation."""
        mode = _one_mode(mode, self.modes)
        lesser, retarded = self._lesser_and_retarded(mode)
        return sum_rules(lesser, retarded, self.lags[1], self._equilibrium_of(mode))

    def warnings(self) -> list[str]:
        """Reasons to distrust them and their spectra, beyond those of their result."""
        return [*self.cautions, *self._warnings]

    def all_warnings(self) -> list[str]:
        """Those of their result, and their own."""
        return [*(self.result.warnings() if self.result else ()), *self.warnings()]

    def plot(
        self,
        component: str | None = None,
        ax: Any = None,
        *,
        mode: Element | None = None,
        initial: int | str = 0,
        time: float | None = None,
        caption: bool = True,
        warnings: bool = True,
        **style: Any,
    ) -> Any:
        """Draw them over the lag, by default at the last time; or as maps, if they are known at all times.

        Returns `ax`, or the first panel of a new figure. A single `ax` takes one component, by default the retarded.
        """
        from inchworm_hpc.views.plots import green, sheet

        component, ax = sheet.axes_last(component, ax)
        return green.plot_green(self, sheet.Options(ax, caption, warnings), component, mode, initial, time, **style)

    def to_pandas(self, *, initial: int | str | None = None, time: float | None = None) -> Any:
        """The table of `inchworm export --green` as a DataFrame, with the job and the warnings in its `attrs`."""
        from inchworm_hpc.views.tables import tables

        return tables.green_frame(self, initial, time)

    def to_xarray(self) -> Any:
        """A Dataset with `lesser_re`, `lesser_re_err` and so on, over `initial`, `mode`, `t` and `lag`."""
        from inchworm_hpc.views.tables import tables

        return tables.green_dataset(self)

    def __repr__(self) -> str:
        from inchworm_hpc.views.text import summaries

        return summaries.green_repr(self)

    def _repr_html_(self) -> str:
        from inchworm_hpc.views.text import summaries

        return summaries.green_html(self)

    @functools.cached_property
    def cautions(self) -> tuple[str, ...]:
        """The warnings that take the job to find."""
        return green_warnings(self.job) + causality_warnings(self, self.job) if self.job else ()

    @functools.cached_property
    def _warnings(self) -> list[str]:
        found = []
        for mode in self.modes if is_steady(self) else ():
            lesser, retarded = self._lesser_and_retarded(mode)
            flaws = spectral_flaws(lesser, retarded, self.lags[1], self._equilibrium_of(mode))
            found += [f"the spectrum of {mode!r} {flaw}" for flaw in flaws]
        return found

    def _equilibrium_of(self, mode: str | int) -> Equilibrium | None:
        name = self.modes[pair_of(mode, self.modes)[0]]
        return self.equilibrium.of_mode(name) if self.equilibrium else None

    def _lesser_and_retarded(self, mode: Element) -> tuple[np.ndarray, np.ndarray]:
        return self._steady_runs("lesser", mode), self._steady_runs("retarded", mode)

    def _steady_runs(self, component: str, mode: Element) -> np.ndarray:
        """[run, lag]."""
        _require_steady(self)
        return self.runs(component, mode=mode)[:, 0]


def is_steady(green: GreenFunctions) -> bool:
    return bool(green.times[-1] == np.inf)


def _require_steady(green: GreenFunctions) -> None:
    if not is_steady(green):
        raise InputError("this needs a steady state, with solver.t_max = inf. A finite time has only its spectrum")


def _frequencies(green: GreenFunctions, omega: ArrayLike | None) -> np.ndarray:
    """Those that are given, or an even grid. In a steady state it is fine enough for the sharpest peak."""
    if len(green.lags) < 2:
        raise InputError("a spectrum needs an observation time after 0")
    if omega is None:
        half = max(300, len(green.lags) // 4 if is_steady(green) else 0)
        return np.linspace(-1, 1, 2 * half + 1) * 0.75 / green.lags[1]
    omega = np.array(omega, float, ndmin=1)
    if omega.ndim > 1 or not omega.size:
        raise InputError("omega must be a frequency, or a list of them")
    if not np.all(np.abs(omega) <= np.pi / green.lags[1]):
        raise InputError(f"the time step resolves frequencies up to {np.pi / green.lags[1]:.4g} only")
    return omega


def frequency_matrices(
    green: GreenFunctions, omega: ArrayLike | None, with_self_energy: bool
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The frequencies; and a steady state's G^R, then Σ if it is asked for, each as [run, mode, mode, ω]."""
    _require_steady(green)
    frequencies = _frequencies(green, omega)

    def retarded_matrix(values: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(values), len(green.modes), len(green.modes), len(frequencies)), complex)
        for pair, (a, b) in enumerate(green.pairs):
            lesser, greater = values[:, 0, 0, pair].swapaxes(0, 1)
            matrix[:, a, b] = transform(green.lags, greater - lesser, frequencies)
        return matrix

    if not with_self_energy:
        return frequencies, [retarded_matrix(green.values)]
    if green.interaction is None:
        raise InputError(
            "this model has no self-energy from F/G. That needs finite energies, an H that conserves particles, and "
            "only Fermi channels that are sums of c(mode)"
        )
    g = retarded_matrix(green.values)
    return frequencies, [g, self_energy_runs(g, retarded_matrix(green.interaction))]


def blocks_of(green: GreenFunctions) -> list[list[int]]:
    """The sets of modes that mix."""
    partners = (sorted(green.pairs[green.pairs[:, 0] == mode, 1].tolist()) for mode in range(len(green.modes)))
    return [list(block) for block in dict.fromkeys(map(tuple, partners))]


def element_name(green: GreenFunctions, a: int, b: int) -> str:
    return green.modes[a] if a == b else f"{green.modes[a]}:{green.modes[b]}"


def self_energies(green: GreenFunctions, omega: ArrayLike | None) -> dict[str, FrequencyFunction]:
    """Each element that need not vanish, by its name."""
    omega, (_, sigma) = frequency_matrices(green, omega, with_self_energy=True)
    functions = (_function(green, "Sigma", (a, b), omega, sigma[:, a, b]) for a, b in green.pairs.tolist())
    return {function.mode: function for function in functions}


def _function(
    green: GreenFunctions, symbol: str, mode: Element, omega: np.ndarray, runs: np.ndarray
) -> FrequencyFunction:
    name = element_name(green, *pair_of(mode, green.modes))
    return FrequencyFunction(omega=omega, runs=runs, symbol=symbol, mode=name, green=green)


def _one_mode(element: Element, modes: tuple[str, ...]) -> int:
    first, second = pair_of(element, modes)
    if first != second:
        raise InputError("a spectrum is that of one mode")
    return first


def pair_of(element: Element, modes: tuple[str, ...]) -> list[int]:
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


def reader_warnings(green: GreenFunctions, time: float | None) -> list[str]:
    """All that a reader has to know, who asks for this time or for none."""
    return green.all_warnings() + (outdated_warnings(green) if time is None else [])


def time_index(green: GreenFunctions, time: float | None) -> int:
    """The position of an observation time; the last for None."""
    if time is None or time == green.times[-1]:
        return len(green.times) - 1
    if is_steady(green):
        raise InputError("time: a steady state is the same at all times, so leave it out")
    index = int(np.abs(green.times - time).argmin())
    if not abs(green.times[index] - time) <= 1e-9 * green.times[-1]:
        raise InputError(f"there are no Green's functions at t = {time:g}; the nearest are at {green.times[index]:g}")
    return index


def describe(spectrum: Spectrum) -> str:
    if spectrum.time == np.inf and spectrum.window == "none":
        return f"the steady state, from all lags up to {spectrum.length:g}, with no window"
    return (
        f"t = {spectrum.time:g}, window '{spectrum.window}' of length {spectrum.length:g}, "
        f"resolution {spectrum.resolution:.3g} (FWHM)"
    )
