"""A convergence report, and the results of its variants in a form that can be compared."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.checks.units import column_scales
from inchworm_hpc.job.job import Job
from inchworm_hpc.results import Outcome, statistics
from inchworm_hpc.results.budget import RELATIVE_TOLERANCE, Errors, Estimate
from inchworm_hpc.results.green import ESTIMATORS, GreenFunctions
from inchworm_hpc.results.result import Result


def _on_lags_of(job: GreenFunctions, green: GreenFunctions) -> GreenFunctions:
    """A variant's functions at the job's lags. Those of a steady state go on as 0 from where they have decayed."""
    stride, lags = round(job.lags[1] / green.lags[1]), len(job.lags)
    values = green.values[:, -1:, ..., ::stride][..., :lags]
    values = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, lags - values.shape[-1])])
    return replace(job, times=job.times[-1:], values=values, interaction=None)


def _greens(results: Mapping[str, Result]) -> dict[str, GreenFunctions]:
    return {name: result.green for name, result in results.items() if result.green}


def comparable_greens(results: Mapping[str, Result]) -> dict[str, np.ndarray]:
    """The real and imaginary parts of all G< and G>."""
    greens, found = _greens(results), {}
    for name, green in greens.items():
        by_lag = np.moveaxis(_on_lags_of(greens["job"], green).values[:, 0], -1, 1)
        found[name] = np.stack([by_lag.real, by_lag.imag], -1).reshape(*by_lag.shape[:3], -1)
    return found


def comparable_spectra(
    results: Mapping[str, Result], estimator: str = "direct"
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The job's usual frequencies; and each mode's spectrum there, over the peak that it has in the job."""
    greens, found = _greens(results), {}
    job = greens["job"]
    omega = job.spectrum().omega
    for name, green in greens.items():
        own = green if job.is_steady else _on_lags_of(job, green)  # a window has to be the same
        spectra = [
            [own.spectrum(omega, mode=mode, initial=initial, estimator=estimator).runs for mode in job.modes]
            for initial in range(len(job.initial_states))
        ]
        found[name] = np.transpose(spectra, (2, 3, 0, 1))
    peaks = np.abs(statistics.mean(found["job"])).max(0)
    return omega, {name: runs / np.where(peaks > 0, peaks, job.lags[-1]) for name, runs in found.items()}


def gap_between_estimators(green: GreenFunctions | None) -> float:
    """How far the two estimators of any spectrum differ beyond their noise, over its peak; 0 if there is only one.

    They are equal at infinite order, where the equation of motion (ω − h − Δ) G = 1 + F holds.
    """
    if green is None or green.interaction is None:
        return 0.0
    gaps = [0.0]
    for mode in green.modes:
        direct, dyson = (green.spectrum(mode=mode, estimator=estimator) for estimator in ESTIMATORS)
        difference = direct.runs - dyson.runs
        noise = statistics.NOISE_ERRORS * statistics.standard_error(difference).max()
        gaps.append((np.abs(statistics.mean(difference)).max() - noise) / direct.mean.max())
    return float(np.nanmax(gaps))


def comparable_runs(result: Result, job: Result) -> np.ndarray:
    """[run, time, initial, column]: a result's curves on the grid, and in the units, of the job."""
    stride = round(job.job.solver.dt / result.job.solver.dt)
    return result.curves[:, ::stride] / column_scales(job.job)


def kind_of(variant: str) -> str:
    """The kind of error that a variant measures."""
    if variant.startswith("order"):
        return "truncation"
    if variant.endswith("memory"):
        return "memory"
    return "time step" if variant == "half step" else "statistical"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Convergence(Outcome):
    """`errors` has the keys "statistical", "time step", "truncation", and where they apply "memory" and "tilt"."""

    converged: bool  #: whether the bounds add up to no more than the tolerance, and meet the relative one
    tolerance: float
    relative_tolerance: float = RELATIVE_TOLERANCE  #: for each current, as a fraction of it
    errors: dict[str, Estimate]  #: the largest over all times and columns, with currents in the job's rate
    relative_errors: dict[str, Estimate | None]  #: of each current; None if it cannot be told from zero
    advice: list[str]
    results: dict[str, Result]  #: "job", "order n", "half step", "double memory", "long memory"
    failures: dict[str, str]  #: why a variant is missing from the results
    green_errors: dict[str, Estimate] | None = None  #: on request, the same for G< and G> at the last time
    spectrum_errors: dict[str, Estimate] | None = None  #: and for each mode's spectrum, relative to its peak
    estimator: str = "direct"  #: of those spectra

    @property
    def job(self) -> Job:
        return self.results["job"].job

    def all_cautions(self) -> list[Caution]:
        """The warnings of the job, and those that only the curves of a variant give, which keep their codes.

        That another order is off is no news, and a job that has converged is not far off.
        """
        found = [
            each for each in self.results["job"].all_cautions() if each.code != "order-far-off" or not self.converged
        ]
        for name, result in self.results.items():
            of_its_job = result.cautions + (result.green.cautions if result.green else ())
            own = [] if result is self.results["job"] else result.all_cautions()
            own = [each for each in own if each not in of_its_job and each.kind != "truncation"]
            found += [Caution(each.code, f"in the variant '{name}', {each}") for each in own]
        failures = (f"the variant '{name}' failed: {reason}" for name, reason in self.failures.items())
        return found + [Caution("variant-failed", text) for text in failures]

    def errors_by_quantity(self) -> dict[str, Errors]:
        found = {"columns": self.errors, "Green's functions": self.green_errors, "spectra": self.spectrum_errors}
        return {quantity: errors for quantity, errors in found.items() if errors}

    def plot(self, ax: Any = None, *, caption: bool = True, warnings: bool = True) -> Any:
        """Draw the variants and their distances from the job. Returns `ax`, or the first panel of a new figure."""
        from inchworm_hpc.views.plots import convergence, sheet

        return convergence.draw_convergence(self, sheet.Sheet(ax, caption, warnings))

    def to_pandas(self) -> Any:
        """A DataFrame with `seen` and `bound` for each quantity and kind of error."""
        from inchworm_hpc.views.tables import tables

        return tables.report_frame(self)

    def to_xarray(self) -> Any:
        """A Dataset with `seen` and `bound` over `kind`, and with Green's functions also over `quantity`."""
        from inchworm_hpc.views.tables import tables

        return tables.report_dataset(self)
