"""The Green's functions and spectra of a job's variants, in a form that the error budget can compare.

Each is [run, lag or ω, initial, element], at the last time and on the job's own lags.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from inchworm_hpc.analysis import statistics
from inchworm_hpc.analysis.green import GreenFunctions, is_steady
from inchworm_hpc.analysis.result import Result


def _on_lags_of(job: GreenFunctions, green: GreenFunctions) -> GreenFunctions:
    """A steady state's functions end where they have decayed, so they go on as 0."""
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


def comparable_spectra(results: Mapping[str, Result]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The job's usual frequencies; and each mode's spectrum there, over the peak that it has in the job."""
    greens, found = _greens(results), {}
    job = greens["job"]
    omega = job.spectrum().omega
    for name, green in greens.items():
        own = green if is_steady(job) else _on_lags_of(job, green)  # a window has to be the same
        spectra = [
            [own.spectrum(omega, mode=mode, initial=initial).runs for mode in job.modes]
            for initial in range(len(job.initial_states))
        ]
        found[name] = np.transpose(spectra, (2, 3, 0, 1))
    peaks = np.abs(statistics.mean(found["job"])).max(0)
    return omega, {name: runs / np.where(peaks > 0, peaks, job.lags[-1]) for name, runs in found.items()}
