"""Fits of A + B exp(−γt) + C sin(ω₀t + φ), with jackknife errors over the independent runs.

Only γ enters non-linearly, so it is scanned, and the rest follow from linear least squares. That gives a γ for any
curve, so a fit fails unless the curve determines it. Each test of that is a ratio of like quantities, and none depends
on the unit of time or of the column.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from inchworm_hpc.cautions import Caution
from inchworm_hpc.errors import InchwormError, InputError, position_of, suggestion
from inchworm_hpc.job.job import Job, drives
from inchworm_hpc.physics.drives import is_constant, values_at
from inchworm_hpc.results import OverOneAxis, statistics
from inchworm_hpc.results.result import Result

#: The scan of γ runs from this many e-foldings over the whole window to that many in one time step.
_SLOWEST, _FASTEST = 1e-3, 2.0


def _least_squares(columns: list[np.ndarray], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the columns, and what they leave of the values."""
    matrix = np.reshape(columns, (len(columns), len(values))).T
    coefficients = np.linalg.lstsq(matrix, values)[0]
    return coefficients, values - matrix @ coefficients


def _minimum(misfit: Callable[[float], float], grid: np.ndarray) -> float:
    """The best point of the grid, refined between its neighbours."""
    best = int(np.argmin([misfit(value) for value in grid]))
    lower, upper = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    options = {"xatol": 1e-10 * (upper - lower)}
    return float(scipy.optimize.minimize_scalar(misfit, bounds=(lower, upper), options=options).x)


@dataclass(frozen=True, kw_only=True)
class Solution:
    parameters: dict[str, float]  #: free and held
    amplitude: float  #: B exp(−γt) at the start of the window
    misfit: float  #: the mean square deviation


@dataclass(frozen=True, eq=False)
class DecayForm:
    """The form on the times of a window. With omega = 0 it has no C and φ."""

    times: np.ndarray
    omega: float
    held: Mapping[str, float]

    @property
    def rates(self) -> np.ndarray:
        """The scan of γ."""
        span, step = self.times[-1] - self.times[0], self.times[1] - self.times[0]
        return np.geomspace(_SLOWEST / span, _FASTEST / step, 80)

    def solve(self, values: np.ndarray) -> Solution:
        if "gamma" in self.held:
            return self.solve_at(self.held["gamma"], values)
        gamma = _minimum(lambda rate: self.solve_at(rate, values).misfit, self.rates)
        return self.solve_at(gamma, values)

    def solve_at(self, gamma: float, values: np.ndarray) -> Solution:
        """The best of the other parameters at this γ."""
        held, terms = dict(self.held), self.free_terms(gamma)
        columns = list(terms.values())
        rest = values - held.get("A", 0) - held.get("B", 0) * np.exp(-gamma * self.times)
        if "C" in held:
            if "phi" not in held:
                held["phi"] = self._best_phase(columns, rest)
            rest = rest - held["C"] * np.sin(self.omega * self.times + held["phi"])
        coefficients, residuals = _least_squares(columns, rest)

        found = dict(zip(terms, coefficients.tolist(), strict=True))
        if "sine" in found:
            sine, cosine = found.pop("sine"), found.pop("cosine")
            found |= {"C": np.hypot(sine, cosine), "phi": np.arctan2(cosine, sine)}
        if "B" in held:
            amplitude = held["B"] * np.exp(-gamma * self.times[0])
        else:
            amplitude = found.pop("amplitude")
            with np.errstate(over="ignore", invalid="ignore"):
                found["B"] = amplitude * np.exp(gamma * self.times[0])
        parameters = found | held | {"gamma": gamma}
        return Solution(parameters=parameters, amplitude=amplitude, misfit=float(np.mean(residuals**2)))

    def free_terms(self, gamma: float) -> dict[str, np.ndarray]:
        """The functions of time whose coefficients are free, by the name of the coefficient."""
        terms = {}
        if "A" not in self.held:
            terms["A"] = np.ones_like(self.times)
        if "B" not in self.held:
            terms["amplitude"] = np.exp(-gamma * (self.times - self.times[0]))
        if self.omega and "C" not in self.held:
            angles = self.omega * self.times
            if "phi" in self.held:
                terms["C"] = np.sin(angles + self.held["phi"])
            else:
                terms["sine"], terms["cosine"] = np.sin(angles), np.cos(angles)
        return terms

    def _best_phase(self, columns: list[np.ndarray], values: np.ndarray) -> float:
        """With C held, φ is non-linear too. It is scanned on what the free columns cannot describe."""
        angles = self.omega * self.times
        rest, sine, cosine = (_least_squares(columns, curve)[1] for curve in (values, np.sin(angles), np.cos(angles)))

        def misfit(phi: float) -> float:
            residuals = rest - self.held["C"] * (np.cos(phi) * sine + np.sin(phi) * cosine)
            return residuals @ residuals

        coarse = min(np.linspace(-np.pi, np.pi, 24, endpoint=False), key=misfit)
        return _wrapped(_minimum(misfit, coarse + np.array([-1, 0, 1]) * np.pi / 12))


def _wrapped(angle: float) -> float:
    """The same angle, between −π and π."""
    return float(np.angle(np.exp(1j * angle)))


class FittedCurve(NamedTuple):
    result: Result
    column: str
    initial: int


@dataclass(frozen=True, kw_only=True)
class Fit(OverOneAxis):
    """`values` and `errors` have the keys A, B and gamma, and with a drive also C and phi.

    A parameter that was held has the error 0. With B held at 0 there is no gamma to fit, and with C at 0 no phi.
    """

    values: dict[str, float]
    errors: dict[str, float]
    omega: float  #: ω₀, which is held fixed; 0 for the undriven form
    window: tuple[float, float]
    residual: float  #: the root mean square deviation of the mean curve from the fit
    _data: ClassVar[FittedCurve]  #: set for each by `fit`. It is no field, so that the fields stay plain numbers

    def curve(self, times: ArrayLike) -> np.ndarray:
        t, p = np.asarray(times), self.values
        decay = p["B"] * np.exp(-p.get("gamma", 0) * t)
        oscillation = p.get("C", 0) * np.sin(self.omega * t + p.get("phi", 0))
        return p["A"] + decay + oscillation

    def all_cautions(self) -> list[Caution]:
        return self._data.result.all_cautions()

    def plot(self, ax: Any = None, *, caption: bool = True, warnings: bool = True, **style: Any) -> Any:
        """Draw the column and the fit. Returns `ax`, or the axes of a new figure."""
        from inchworm_hpc.views.plots import result, sheet

        return result.plot_fit(self, sheet.Sheet(ax, caption, warnings), **style)


def form_of(fit: Fit) -> str:
    return "A + B exp(−γt)" + f" + C sin({fit.omega:g} t + φ)" * bool(fit.omega)


#: A decay below this fraction of the column's largest value is rounding error.
_ROUNDING = 1e-11
#: The decaying term must drop by this many times the rms of what the form misses.
_SMALLEST_DROP = 5
#: How often noise alone may pass for a decay at a given γ.
_FALSE_ALARMS = 0.01
#: Beyond this relative error of γ the fit is too far from linear for a jackknife.
_LARGEST_RATE_ERROR = 0.5

_IF_FLAT = "Start the window earlier, or fix B = 0 to fit the plateau alone"
_IF_UNLIKE = f"{_IF_FLAT}; if the curve overshoots at first, start later; if it oscillates, give omega"
_IF_SLOW = "Fix A if it is known, or take a longer window in which the curve levels off"
_IF_NOISY = "Start the window earlier, take more samples or runs, or fix A if it is known"


class _Undetermined(Exception):
    """Its arguments are why the curve does not determine the parameters, and what to try."""


#: A drive is constant if it changes by less than this share of itself, as a spline does a step after a jump.
_STEADY_DRIVE = 1e-8


def drive_frequency(job: Job, start: float) -> float:
    """ω₀ if the drives are sinusoids of one frequency, and 0 if there is none that still changes after `start`.

    The first step does not count, nor the one after `start`, since a quench may take place in them.
    """
    solver, found = job.solver, 0.0
    times, spacing = np.linspace(min(solver.dt, solver.t_max / 2), solver.t_max, 4 * solver.steps + 1, retstep=True)
    is_later = times >= min(start + solver.dt, times[-3])
    for key, drive in drives(job):
        if is_constant(drive):
            continue
        values = values_at(drive, times)
        if np.ptp(values[is_later]) <= _STEADY_DRIVE * np.abs(values).max():
            continue
        # A sinusoid obeys f(t + h) − 2 f(t) + f(t − h) = (2 cos ωh − 2) (f(t) − mean).
        curvature = np.diff(values, 2)
        (_, slope), residuals = _least_squares([np.ones_like(curvature), values[1:-1]], curvature)
        misfit = np.mean(residuals**2)
        omega = np.arccos(np.clip(1 + slope / 2, -1, 1)) / spacing
        if misfit > 1e-6 * np.mean(curvature**2) or not omega or (found and abs(omega / found - 1) > 1e-5):
            raise InputError(f"{key} is no sinusoid of the job's one frequency: give omega, or 0 for no oscillation")
        found = float(f"{omega:.7g}")
    return found


def _checked(fix: Mapping[str, float], names: list[str]) -> dict[str, float]:
    for name, value in fix.items():
        if name in ("C", "phi") and name not in names:
            raise InputError(f"cannot fix {name}: without a drive or an omega, the form has no oscillation")
        if name not in names:
            raise InputError(f"cannot fix {name!r}; {suggestion(str(name), names)}")
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(value):
            raise InputError(f"{name} must be fixed at a finite real number, not {value!r}")
    if fix.get("gamma", 0) < 0:
        raise InputError("gamma must be fixed at a rate of 0 or more")
    return {name: float(value) for name, value in fix.items()}


def _inside(result: Result, window: tuple[float, float] | None) -> np.ndarray:
    """Which of the result's times lie in the window."""
    times, slack = result.times, 1e-6 * result.job.solver.dt
    start, end = window or (0, times[-1])
    if not 0 <= start < end <= times[-1] + slack:
        raise InputError(f"the window must run upwards within 0 ≤ t ≤ {times[-1]:g}")
    return (times >= start - slack) & (times <= end + slack)


def _parameter_error(name: str, best: Solution, replicas: list[Solution]) -> float:
    """The jackknife error, from the replicas, which are the fits with each run left out in turn; nan with one run."""
    if not replicas:
        return np.nan
    shifts = [replica.parameters[name] - best.parameters[name] for replica in replicas]
    shifts = [_wrapped(shift) for shift in shifts] if name == "phi" else shifts
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.sqrt((len(shifts) - 1) * np.var(np.subtract(shifts, shifts[0]))))


def _check_curve_has_a_rate(form: DecayForm, runs: np.ndarray, best: Solution, scale: float) -> None:
    """The mean curve must decay, at a rate inside the scan."""
    curve, gamma, rates = runs.mean(0), best.parameters["gamma"], form.rates
    if np.ptp(curve) <= _ROUNDING * scale or abs(best.amplitude) <= _ROUNDING * scale:
        raise _Undetermined("nothing decays there beyond rounding error", _IF_FLAT)
    if gamma < rates[1]:
        raise _Undetermined(
            "gamma ends at the lower limit of its scan: the curve is flat, straight or growing", _IF_SLOW
        )
    if gamma > rates[-2]:
        raise _Undetermined(
            "gamma ends at the upper limit of its scan: the curve is flat, or decays within a time step",
            f"{_IF_FLAT}; so fast a decay needs a smaller dt",
        )


def _check_decay_stands_out(form: DecayForm, runs: np.ndarray, best: Solution) -> None:
    """The decay and its bend must be larger than what the fit leaves over, such as the ringing of a band edge."""
    curve, gamma = runs.mean(0), best.parameters["gamma"]
    # Mean squares. Noise, which is unknown with one run, averages out over the times, but what the form misses stays.
    noise = float(np.nan_to_num(np.mean(statistics.standard_error(runs) ** 2)))
    missed = max(best.misfit - noise, 0)
    freedom = max(len(curve) - len(form.free_terms(gamma)) - 1, 1)
    by_chance = best.misfit / freedom * scipy.stats.f.isf(_FALSE_ALARMS, 1, freedom)

    e_foldings = gamma * (form.times[-1] - form.times[0])
    drop = abs(best.amplitude * np.expm1(-e_foldings))
    gain_over_fastest = form.solve_at(form.rates[-1], curve).misfit - best.misfit
    gain_over_slowest = form.solve_at(form.rates[0], curve).misfit - best.misfit
    if drop < _SMALLEST_DROP * np.sqrt(missed) or gain_over_fastest < by_chance:
        raise _Undetermined("no decay stands out from the curve's scatter about the fit", _IF_UNLIKE)
    levels_off = e_foldings > 3  # otherwise γ rests on a slight bend
    if gain_over_slowest < (by_chance if levels_off else max(missed, by_chance)):
        raise _Undetermined("a straight line describes the curve about as well as any gamma", _IF_SLOW)


def _check_runs_agree(form: DecayForm, runs: np.ndarray, best: Solution, replicas: list[Solution]) -> None:
    """A run's noise is correlated in time and can look like a decay. Only the other runs show that it is none."""
    gamma, rates = best.parameters["gamma"], form.rates
    if "B" not in form.held:
        error = statistics.standard_error(np.array([form.solve_at(gamma, run).amplitude for run in runs]))
        if abs(best.amplitude) < scipy.stats.t.isf(_FALSE_ALARMS / 2, len(runs) - 1) * error:
            raise _Undetermined(f"the curve is flat within the noise of its {len(runs)} runs", _IF_NOISY)
    if not all(rates[1] <= replica.parameters["gamma"] <= rates[-2] for replica in replicas):
        raise _Undetermined("with one run left out, gamma ends at a limit of its scan", _IF_NOISY)
    relative_error = _parameter_error("gamma", best, replicas) / gamma
    if relative_error > _LARGEST_RATE_ERROR:
        raise _Undetermined(f"the noise leaves gamma open, with an error of {relative_error:.0%}", _IF_NOISY)


def _solve(form: DecayForm, runs: np.ndarray, scale: float) -> tuple[Solution, list[Solution]]:
    """The fit of the mean, and the fits with each run left out. `scale` is the column's largest value."""
    best = form.solve(runs.mean(0))
    if "gamma" not in form.held:
        _check_curve_has_a_rate(form, runs, best, scale)
        _check_decay_stands_out(form, runs, best)
    columns = list(form.free_terms(best.parameters["gamma"]).values())
    if columns and np.linalg.matrix_rank(columns, tol=1e-8) < len(columns):  # each column is of order 1
        raise _Undetermined("its terms cannot be told apart on these times", "Change gamma or omega, or fix more")

    replicas = []
    if len(runs) > 1:
        replicas = [form.solve(np.delete(runs, n, 0).mean(0)) for n in range(len(runs))]
        if "gamma" not in form.held:
            _check_runs_agree(form, runs, best, replicas)
    if not np.isfinite(best.parameters["B"]) or (replicas and not np.isfinite(_parameter_error("B", best, replicas))):
        raise _Undetermined("B, the decaying term taken back to t = 0, overflows", _IF_FLAT)
    return best, replicas


def fit(
    result: Result,
    column: str,
    window: tuple[float, float] | None,
    omega: float | None,
    initial: int | str,
    fix: Mapping[str, float] | None,
) -> Fit:
    """Fit A + B exp(−gamma t) + C sin(omega t + phi) to a column. The public `fit` explains the arguments."""
    if result.is_steady:
        raise InputError("a steady state has no curve to fit: that needs a finite solver.t_max")
    omega = drive_frequency(result.job, window[0] if window else 0.0) if omega is None else omega
    if not 0 <= omega < np.inf:
        raise InputError("omega must be a frequency of 0 or more")
    names = ["A", "B", "gamma", "C", "phi"] if omega else ["A", "B", "gamma"]
    held = _checked(fix or {}, names)
    for amplitude, shape in (("B", "gamma"), ("C", "phi")):
        if held.get(amplitude) == 0 and shape not in held:
            names.remove(shape)
            held[shape] = 0.0
    free = [name for name in names if name not in held]

    inside = _inside(result, window)
    times = result.times[inside]
    if len(times) <= len(free) or not len(times):
        raise InputError(f"the window holds {len(times)} times, too few for {len(free)} parameters")
    runs = result.runs(column, initial)[:, inside]
    runs = runs[~np.isnan(runs).any(1)]
    failed = f"the fit of {column} over {times[0]:g} ≤ t ≤ {times[-1]:g} failed"
    if not len(runs) or not np.isfinite(runs).all():
        raise InchwormError(f"{failed}: the runs have values there that are not finite. End the window earlier")
    if "gamma" in free and not np.ptp(runs.mean(0)):
        raise InputError(f"{failed}: it is constant in this window, so it has no rate. {_IF_FLAT}")

    scale = float(np.nanmax(np.abs(result.mean(column, initial))))
    try:
        best, replicas = _solve(DecayForm(times, omega, held), runs, scale)
    except _Undetermined as failure:
        reason, advice = failure.args
        raise InchwormError(f"{failed}: {reason}. {advice}") from None
    found = Fit(
        values={name: float(best.parameters[name]) for name in names},
        errors={name: _parameter_error(name, best, replicas) if name in free else 0.0 for name in names},
        omega=omega,
        window=(float(times[0]), float(times[-1])),
        residual=best.misfit**0.5,
    )
    start = position_of(initial, result.initial_states, "initial state")
    object.__setattr__(found, "_data", FittedCurve(replace(result, green=None, propagators=None), column, start))
    return found
