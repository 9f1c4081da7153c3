"""Green's functions with their error bars, and what follows from them at real frequencies."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from inchworm_hpc.cautions import Caution, logged
from inchworm_hpc.checks.regime import cold_warnings
from inchworm_hpc.checks.resolution import green_warnings
from inchworm_hpc.errors import InputError, position_of
from inchworm_hpc.job.job import Job, impurity_of
from inchworm_hpc.physics.dyson import free_inverse, why_no_self_energy
from inchworm_hpc.physics.steady_state import Equilibrium
from inchworm_hpc.results import Outcome, statistics
from inchworm_hpc.results.frequencies import FrequencyFunction, Spectrum, transform
from inchworm_hpc.results.sum_rules import SteadyMode, SumRules, self_energy_flaws

if TYPE_CHECKING:
    from inchworm_hpc.results.result import Result

COMPONENTS = ("lesser", "greater", "retarded")
#: G^R(ω) as it was sampled; or 1 / (ω − h − Δ − Σ), from Dyson's equation with the sampled Σ = F G⁻¹.
ESTIMATORS = ("direct", "dyson")
#: A window on 0 ≤ x = τ/T ≤ 1, and T × the full width at half maximum that it gives a sharp level.
WINDOWS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "hann": (lambda x: np.cos(0.5 * np.pi * x) ** 2, 2 * np.pi),
    "none": (np.ones_like, 3.791),
}
#: The windows of tilted sampling get a warning if they may lose more than this share of a spectrum's peak.
_LARGE_WINDOW_ERROR = 0.01
#: From this order of the propagators on, Green's functions may be so many orders ahead of them without a warning.
_TRUSTED_ORDER, _ORDERS_AHEAD = 3, 2
#: A mode by its name or position, or two of them for an element off the diagonal.
Element = str | int | tuple[str | int, str | int]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class GreenFunctions(Outcome):
    """G<_ab(t, t′) = i⟨c†_b(t′) c_a(t)⟩, G>_ab = −i⟨c_a(t) c†_b(t′)⟩ and G^R = G> − G<, for t′ = t − lag ≤ t.

    `mode` is a mode, by default the first, or a pair (a, b). `spin` is another name for it.
    """

    times: np.ndarray
    lags: np.ndarray
    values: np.ndarray  #: [run, time, initial, pair, (lesser, greater), lag]; nan for t′ < 0
    modes: tuple[str, ...]
    pairs: np.ndarray  #: [pair, (a, b)]: the diagonal, then all else that need not vanish
    initial_states: list[str]
    samples: int
    max_order: int | None = None  #: of their diagrams. If it is not given, it is that of their result
    window_error: float = 0.0  #: what the windows in time may lose of a spectrum, as a share of its peak
    interaction: np.ndarray | None = None  #: like `values`, with [c_a, H_int] for c_a
    result_time: float = 0.0  #: what all runs of their result have reached
    equilibrium: Equilibrium | None = None  #: of a thermal steady state
    result: "Result | None" = None  #: theirs, with neither them nor its propagators

    def __post_init__(self) -> None:
        if self.max_order is None and self.job:
            object.__setattr__(self, "max_order", self.job.solver.max_order)

    @property
    def job(self) -> Job | None:
        return self.result.job if self.result else None

    @property
    def is_steady(self) -> bool:
        return bool(self.times[-1] == np.inf)

    @property
    def elements(self) -> dict[str, tuple[int, int]]:
        """The pairs of modes whose functions need not vanish, by their names."""
        return {element_name(self, (a, b)): (a, b) for a, b in self.pairs.tolist()}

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
        estimator: str = "direct",
    ) -> Spectrum:
        """The spectral function at an observation time, by default the last, from all its lags.

        A steady state also has the `estimator` "dyson": see `retarded`.
        """
        cautions = logged(outdated_warnings(self, time))
        index, mode = time_index(self, time), _one_mode(spin if mode is None else mode, self.modes)
        retarded = self.runs("retarded", mode, initial)[:, index]
        lags = self.lags[~np.isnan(retarded[0])]
        if len(lags) < 2:
            raise InputError("a spectrum needs an observation time after 0")
        window = window or ("none" if self.is_steady else "hann")
        taper, width = list(WINDOWS.values())[position_of(window, list(WINDOWS), "window")]
        omega = _frequencies(self, omega)
        if not uses_dyson(estimator):
            runs = -transform(lags, retarded[:, : len(lags)], omega, taper).imag / np.pi
        elif self.is_steady and window != "none":
            raise InputError("the estimator 'dyson' takes no window")
        else:
            runs = -dyson_matrix(self, omega)[:, mode, mode].imag / np.pi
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
            estimator=estimator,
            cautions=tuple(cautions),
        )

    def retarded(
        self, omega: ArrayLike | None = None, *, mode: Element = 0, estimator: str = "direct"
    ) -> FrequencyFunction:
        """G^R(ω) = ∫ dτ e^{iωτ} G^R(τ) of a steady state.

        With the `estimator` "dyson" it is 1 / (ω − h − Δ − Σ), which is exact without an interaction at any order.
        """
        _require_steady(self)
        omega, (a, b) = _frequencies(self, omega), pair_of(mode, self.modes)
        if uses_dyson(estimator):
            return replace(_function(self, "G", mode, omega, dyson_matrix(self, omega)[:, a, b]), estimator=estimator)
        return _function(self, "G", mode, omega, transform(self.lags, self.runs("retarded", mode)[:, 0], omega))

    def self_energy(self, omega: ArrayLike | None = None, *, mode: Element = 0) -> FrequencyFunction:
        """The retarded Σ(ω) of a steady state: that of the interaction and any Bose leads, with its Hartree term."""
        a, b = pair_of(mode, self.modes)
        omega, (_, sigma) = frequency_matrices(self, omega, with_self_energy=True)
        return _function(self, "Sigma", mode, omega, sigma[:, a, b])

    def distribution(self, omega: ArrayLike | None = None, *, mode: str | int = 0) -> FrequencyFunction:
        """The filled share of the states at ω in a steady state, G</(2πi A). It is nan where A vanishes."""
        omega = _frequencies(self, omega)
        return _function(self, "f", mode, omega, self._steady_mode(mode).distribution(self.lags, omega))

    def sum_rules(self, *, mode: str | int = 0) -> SumRules:
        """How well a steady state's spectrum obeys them, and in equilibrium the fluctuation-dissipation relation."""
        return self._steady_mode(mode).sum_rules()

    def all_cautions(self) -> list[Caution]:
        """The reasons to distrust them and their spectra, beyond those of their result."""
        waiting = [caution for caution in self.result.cautions if caution.awaits_green] if self.result else []
        return [*waiting, *self.cautions, *self._spectral_flaws, *_window_warnings(self)]

    def all_warnings(self, time: float | None = None) -> list[Caution]:
        """All that a reader has to know, who asks for this time or for none: their result's warnings, and their own."""
        of_result = self.result.all_cautions() if self.result else []
        return of_result + self.all_cautions() + outdated_warnings(self, time)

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
        return green.plot_green(self, sheet.Sheet(ax, caption, warnings), component, mode, initial, time, **style)

    def to_pandas(self, *, initial: int | str | None = None, time: float | None = None) -> Any:
        """The table of `inchworm export --green` as a DataFrame, with the job and the warnings in its `attrs`."""
        from inchworm_hpc.views.tables import tables

        return tables.green_frame(self, initial, time)

    def to_xarray(self) -> Any:
        """A Dataset with `lesser_re`, `lesser_re_err` and so on, over `initial`, `mode`, `t` and `lag`."""
        from inchworm_hpc.views.tables import tables

        return tables.green_dataset(self)

    @functools.cached_property
    def cautions(self) -> tuple[Caution, ...]:
        """The warnings that take the job to find. Causality is tested for the modes that mix with no other."""
        if self.job is None:
            return ()
        found, impurity = list(green_warnings(self.job)), impurity_of(self.job)
        for position, mode in enumerate(self._steady_modes()):
            if impurity.conserves_particles and [position] in blocks_of(self):
                found += mode.causality_flaws(impurity.width(position, mode.omega))
        # The higher of the two orders does not make up for what the lower leaves out.
        own, of_job = self.max_order or 1, self.job.solver.max_order or 1
        if own > of_job + (_ORDERS_AHEAD if of_job >= _TRUSTED_ORDER else 0):
            flaw = f"the Green's functions of order {own} are made of propagators of order {of_job}"
            remedy = f"raise solver.max_order to {min(max(own - _ORDERS_AHEAD, _TRUSTED_ORDER), own)} or more"
            found.append(Caution("green-order-ahead", f"{flaw}, whose own error may be the larger one: {remedy}"))
        return (*found, *cold_warnings(self.job, "the spectra", min(own, of_job)))

    @functools.cached_property
    def _spectral_flaws(self) -> list[Caution]:
        found = [flaw for mode in self._steady_modes() for flaw in mode.flaws()]
        rings = any(flaw.code == "spectrum-rings" for flaw in found)
        if self.is_steady and not rings and not lack_of_self_energy(self):
            found += self_energy_flaws(self.modes, *frequency_matrices(self, None, with_self_energy=True))
        return found

    def _steady_modes(self) -> Iterable[SteadyMode]:
        """A transient has none, since its spectra depend on their window."""
        return map(self._steady_mode, self.modes) if self.is_steady else ()

    def _steady_mode(self, mode: str | int) -> SteadyMode:
        _require_steady(self)
        name = self.modes[_one_mode(mode, self.modes)]
        lesser, retarded = (self.runs(component, mode)[:, 0] for component in ("lesser", "retarded"))
        equilibrium = self.equilibrium.of_mode(name) if self.equilibrium else None
        return SteadyMode(name, lesser, retarded, self.lags[1], equilibrium)


def _window_warnings(green: GreenFunctions) -> list[Caution]:
    if not green.window_error > _LARGE_WINDOW_ERROR:
        return []
    flaw = f"the windows in time may lose {green.window_error:.1%} of a spectrum's peak from its high orders"
    return [Caution("window-loses", f"{flaw}, which the error bars leave out: give the Green's functions more samples")]


def own_order(green: GreenFunctions | None) -> list[str]:
    """Their order in words, if it is not that of their job."""
    if not (green and green.job) or green.max_order == green.job.solver.max_order:
        return []
    return [f"order {green.max_order} on propagators of order {green.job.solver.max_order}"]


def _require_steady(green: GreenFunctions) -> None:
    if not green.is_steady:
        raise InputError("this needs a steady state, with solver.t_max = inf. A finite time has only its spectrum")


def _frequencies(green: GreenFunctions, omega: ArrayLike | None) -> np.ndarray:
    """Those that are given, or an even grid. In a steady state it is fine enough for the sharpest peak."""
    if len(green.lags) < 2:
        raise InputError("a spectrum needs an observation time after 0")
    if omega is None:
        half = max(300, len(green.lags) // 4 if green.is_steady else 0)
        return np.linspace(-1, 1, 2 * half + 1) * 0.75 / green.lags[1]
    omega = np.array(omega, float, ndmin=1)
    if omega.ndim > 1 or not omega.size:
        raise InputError("omega must be a frequency, or a list of them")
    if not np.all(np.abs(omega) <= np.pi / green.lags[1]):
        raise InputError(f"the time step resolves frequencies up to {np.pi / green.lags[1]:.4g} only")
    return omega


def _retarded_matrix(green: GreenFunctions, values: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """[run, mode, mode, ω]: the retarded part of a steady state's `values` or `interaction`."""
    matrix = np.zeros((len(values), len(green.modes), len(green.modes), len(omega)), complex)
    for pair, (a, b) in enumerate(green.pairs):
        lesser, greater = values[:, 0, 0, pair].swapaxes(0, 1)
        matrix[:, a, b] = transform(green.lags, greater - lesser, omega)
    return matrix


def frequency_matrices(
    green: GreenFunctions, omega: ArrayLike | None, with_self_energy: bool
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The frequencies; and a steady state's G^R, then Σ if it is asked for, each as [run, mode, mode, ω]."""
    _require_steady(green)
    frequencies = _frequencies(green, omega)
    if not with_self_energy:
        return frequencies, [_retarded_matrix(green, green.values, frequencies)]
    if lack := lack_of_self_energy(green):
        raise InputError(lack)
    g = _retarded_matrix(green, green.values, frequencies)
    # The transposes have ω first. With F = ⟨⟨[c, H_int]; c†⟩⟩ they obey Gᵀ Σᵀ = Fᵀ.
    if green.interaction is not None:
        f = _retarded_matrix(green, green.interaction, frequencies)
        return frequencies, [g, statistics.jackknife(lambda g, f: np.linalg.solve(g.T, f.T).T, g, f)]
    # Beside a Bose lead, F would hold the bosons' own operators, which are integrated out. Dyson's equation is left.
    assert green.job
    free = free_inverse(impurity_of(green.job), frequencies)
    return frequencies, [g, statistics.jackknife(lambda g: free - np.linalg.inv(g.T).T, g)]


def uses_dyson(estimator: str) -> bool:
    if not (isinstance(estimator, str) and estimator in ESTIMATORS):
        raise InputError(f"estimator: must be 'direct' or 'dyson', not {estimator!r:.40}")
    return estimator == "dyson"


def refuse_without_dyson(job: Job | None) -> None:
    """Refuse a job that has no estimator "dyson", with the cause."""
    if not (job and job.solver.is_steady):
        raise InputError("the estimator 'dyson' needs a steady state, with solver.t_max = inf")
    if reason := why_no_self_energy(impurity_of(job)):
        raise InputError(f"the estimator 'dyson' needs a self-energy, and this model has none, since {reason}")
    if not all(lead.is_fermionic for lead in impurity_of(job).leads):
        raise InputError("the estimator 'dyson' gains nothing beside a Bose lead, where Σ itself follows from G")


def dyson_matrix(green: GreenFunctions, omega: np.ndarray) -> np.ndarray:
    """[run, mode, mode, ω]: (ω − h − Δ − Σ)⁻¹ with Σ = F G⁻¹, which is G ((ω − h − Δ) G − F)⁻¹."""
    if green.interaction is None or green.job is None:
        refuse_without_dyson(green.job)
        raise InputError("the estimator 'dyson' needs F, which these Green's functions lack: compute them again")
    free = np.moveaxis(free_inverse(impurity_of(green.job), omega), -1, 0)

    def estimate(g: np.ndarray, f: np.ndarray) -> np.ndarray:
        return g @ np.linalg.inv(free @ g - f)

    g, f = (np.moveaxis(_retarded_matrix(green, each, omega), -1, 1) for each in (green.values, green.interaction))
    return np.moveaxis(statistics.jackknife(estimate, g, f), 1, -1)


def lack_of_self_energy(green: GreenFunctions) -> str | None:
    """A sentence that says why these functions of a steady state give no Σ, or None if they do."""
    if green.interaction is not None:
        return None
    reason = why_no_self_energy(impurity_of(green.job)) if green.job else "its job is not known"
    return reason and f"this model has no self-energy, since {reason}"


def blocks_of(green: GreenFunctions) -> list[list[int]]:
    """The sets of modes that mix."""
    partners = (sorted(green.pairs[green.pairs[:, 0] == mode, 1].tolist()) for mode in range(len(green.modes)))
    return [list(block) for block in dict.fromkeys(map(tuple, partners))]


def element_name(green: GreenFunctions, element: Element) -> str:
    a, b = pair_of(element, green.modes)
    return green.modes[a] if a == b else f"{green.modes[a]}:{green.modes[b]}"


def self_energies(green: GreenFunctions, omega: ArrayLike | None) -> list[FrequencyFunction]:
    """Each element that need not vanish."""
    omega, (_, sigma) = frequency_matrices(green, omega, with_self_energy=True)
    return [_function(green, "Sigma", (a, b), omega, sigma[:, a, b]) for a, b in green.elements.values()]


def _function(
    green: GreenFunctions, symbol: str, mode: Element, omega: np.ndarray, runs: np.ndarray
) -> FrequencyFunction:
    return FrequencyFunction(omega=omega, runs=runs, symbol=symbol, mode=element_name(green, mode), green=green)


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


def outdated_warnings(green: GreenFunctions, time: float | None = None) -> list[Caution]:
    """Whoever asks for no particular time expects the result's last, and is warned if that is not there."""
    if time is not None or green.times[-1] >= green.result_time * (1 - 1e-9):
        return []
    flaw = f"the Green's functions and the spectrum end at t = {green.times[-1]:g}, but the result goes on to"
    remedy = "renew them with `inchworm green --overwrite`"
    return [Caution("green-outdated", f"{flaw} t = {green.result_time:g}: {remedy}")]


def time_index(green: GreenFunctions, time: float | None) -> int:
    """The position of an observation time; the last for None."""
    if time is None or time == green.times[-1]:
        return len(green.times) - 1
    if green.is_steady:
        raise InputError("time: a steady state is the same at all times, so leave it out")
    index = int(np.abs(green.times - time).argmin())
    if not abs(green.times[index] - time) <= 1e-9 * green.times[-1]:
        raise InputError(f"there are no Green's functions at t = {time:g}; the nearest are at {green.times[index]:g}")
    return index
