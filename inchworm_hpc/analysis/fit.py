"""Fits of A + B exp(−γt) + C sin(ω₀t + φ), with jackknife errors over the independent runs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from inchworm_hpc.analysis.result import Result
from inchworm_hpc.errors import InputError
from inchworm_hpc.model.drive import is_constant, values_at
from inchworm_hpc.model.job import Job, drives


@dataclass(frozen=True, kw_only=True)
class Fit:
    """`values` and `errors` have the keys A, B and gamma, and with a drive also C and phi."""

    values: dict[str, float]
    errors: dict[str, float]
    omega: float  #: ω₀, which is held fixed; 0 for the undriven form
    window: tuple[float, float]
    residual: float  #: the root mean square deviation of the mean curve from the fit

    def curve(self, times: ArrayLike) -> np.ndarray:
        t, p = np.asarray(times), self.values
        return p["A"] + p["B"] * np.exp(-p["gamma"] * t) + p.get("C", 0) * np.sin(self.omega * t + p.get("phi", 0))


def _least_squares(columns: list[np.ndarray], values: np.ndarray) -> tuple[np.ndarray, float]:
    matrix = np.stack([np.ones_like(values), *columns], 1)
    coefficients = np.linalg.lstsq(matrix, values)[0]
    return coefficients, float(np.mean((matrix @ coefficients - values) ** 2))


def _minimum(misfit: Callable[[float], float], grid: np.ndarray) -> float:
    best = int(np.argmin([misfit(value) for value in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(scipy.optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-10 * bounds[1]}).x)


def drive_frequency(job: Job) -> float:
    """ω₀ if the drives are sinusoids of one frequency, and 0 if there is none."""
    times, found = np.linspace(0, job.solver.t_max, 4 * job.solver.steps + 1), 0.0
    for key, drive in drives(job):
        if is_constant(drive) or not np.ptp(values := values_at(drive, times)):
            continue
        # A sinusoid obeys f(t + h) − 2 f(t) + f(t − h) = (2 cos ωh − 2) (f(t) − mean).
        curvature = np.diff(values, 2)
        (_, slope), misfit = _least_squares([values[1:-1]], curvature)
        omega = np.arccos(np.clip(1 + slope / 2, -1, 1)) / times[1]
        if misfit > 1e-6 * np.mean(curvature**2) or not omega or (found and abs(omega / found - 1) > 1e-5):
            raise InputError(f"{key} is no sinusoid of the job's one frequency: give omega, or 0 for no oscillation")
        found = float(f"{omega:.7g}")
    return found


def _fit_curve(times: np.ndarray, values: np.ndarray, omega: float) -> tuple[np.ndarray, float]:
    """Only γ enters non-linearly, so it is scanned, and the rest follow from linear least squares."""
    waves = [np.sin(omega * times), np.cos(omega * times)] if omega else []
    since = times - times[0]

    def solve(gamma: float) -> tuple[np.ndarray, float]:
        return _least_squares([np.exp(-gamma * since), *waves], values)

    gamma = _minimum(lambda rate: solve(rate)[1], np.geomspace(1e-3 / since[-1], 2 / since[1], 80))
    (a, b, *wave), misfit = solve(gamma)
    oscillation = [np.hypot(*wave), np.arctan2(wave[1], wave[0])] if omega else []
    with np.errstate(over="ignore"):
        return np.array([a, b * np.exp(gamma * times[0]), gamma, *oscillation]), misfit**0.5


def fit(
    result: Result,
    column: str = "magnetization",
    *,
    window: tuple[float, float] | None = None,
    omega: float | None = None,
    initial: int | str = 0,
) -> Fit:
    """Fit the mean of a column over a window of time, by default all of it, with equal weights.

    `omega` defaults to the frequency of the job's drive. With 0 the oscillating term is left out.
    """
    omega = drive_frequency(result.job) if omega is None else omega
    if not 0 <= omega < np.inf:
        raise InputError("omega must be a frequency of 0 or more")
    times, slack = result.times, 1e-6 * result.job.solver.dt
    start, end = window or (0, times[-1])
    if not 0 <= start < end <= times[-1] + slack:
        raise InputError(f"the window must run upwards within 0 ≤ t ≤ {times[-1]:g}")
    inside = (times >= start - slack) & (times <= end + slack)
    names = ["A", "B", "gamma", "C", "phi"][: 5 if omega else 3]
    if inside.sum() <= len(names):
        raise InputError(f"the window holds {inside.sum()} times, too few for {len(names)} parameters")
    runs = result.runs(column, initial)[:, inside]
    runs, times = runs[~np.isnan(runs).any(1)], times[inside]
    if not np.ptp(runs.mean(0)):
        raise InputError(f"{column} is constant in this window, so it has no rate")
    best, residual = _fit_curve(times, runs.mean(0), omega)
    errors = np.full(len(names), np.nan)
    if len(runs) > 1:
        shifts = np.array([_fit_curve(times, np.delete(runs, n, 0).mean(0), omega)[0] for n in range(len(runs))]) - best
        shifts[:, 4:] = np.angle(np.exp(1j * shifts[:, 4:]))
        errors = np.sqrt((len(runs) - 1) * (shifts - shifts[0]).var(0))
    return Fit(
        values=dict(zip(names, best.tolist(), strict=True)),
        errors=dict(zip(names, errors.tolist(), strict=True)),
        omega=omega,
        window=(float(times[0]), float(times[-1])),
        residual=residual,
    )
