"""Analytic fits to the lines, and to G and K as one row sees them, for sampling/qmc/fits.py. Times are in steps.

A line, or G as a function of its lag, is fitted by its own spectrum, less the frequencies that would grow too much in
complex time. K is fitted by a polynomial in the ages of its two ends. No result depends on how good a fit is.
"""

import functools

import numpy as np
import scipy

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.store import Allocator, Store
from inchworm_hpc.jit.simd import LANES
from inchworm_hpc.sampling.planes import Plane, plane_for, tabulate, taylor_factors
from inchworm_hpc.sampling.qmc.fits import CLOSING, STRETCH, Fits
from inchworm_hpc.sampling.qmc.leaves import POLYNOMIALS
from inchworm_hpc.sampling.qmc.strata import Strata, with_fits
from inchworm_hpc.sampling.tables import FINE

#: The cells of a line in each step. Unlike G, a line may change much within one.
_LINE_CELLS = 4
#: The depth, times the median frequency of the lines.
_DEPTH = 2.0
#: The most for the depth times their lowest negative frequency; and the share of their weight that may lie below that.
_SAFE_DEPTH, _TAIL = 0.4, 0.003
#: The frequency below which a fit is cut, times the depth. G spans one gap, and a line may span them all.
_G_CUT, _LINE_CUT = 3.0, 1.0
#: The frequency above which a fit is cut, times the size of a cell, so that its Taylor polynomials are accurate.
_HIGH_CUT = 1.2
#: The width of a cut, as a share of its frequency.
_CUT_WIDTH = 0.15
#: In depths: how long a function takes to fade out after its last known lag.
_ENDING = 10
#: The ages at which K is fitted; and what its size counts for at a typical height, which is so many depths.
_NODES, _RIDGE, _HEIGHT = 64, 1e-3, 3.0
#: A rough figure for the time of one sample.
_SAMPLE_SECONDS = 5e-8


def _spectra(values: np.ndarray, adjoints: np.ndarray, ending: int, length: int) -> np.ndarray:
    """The weights a(ω) of f(x) = Σ a exp(−iωx), from values[function, x] and their adjoints, which are f(−x)."""
    fading = np.exp(-(np.linspace(0, 3, ending + 1)[1:] ** 2))
    later, earlier = (np.hstack([each, each[:, -1:] * fading]) for each in (values, adjoints))
    both_sides = np.zeros((len(values), length), complex)
    both_sides[:, : later.shape[1]], both_sides[:, : -later.shape[1] : -1] = later, earlier[:, 1:]
    return scipy.fft.ifft(both_sides, overwrite_x=True)


def _factors(plane: Plane, cut: float) -> list[np.ndarray]:
    """What makes a table of the frequencies from −cut up."""
    omega, highest = plane.frequencies, _HIGH_CUT * plane.per_step
    margins = np.array([1 + omega / min(cut, highest), 1 - omega / highest])
    return taylor_factors(plane, scipy.special.log_ndtr(margins / _CUT_WIDTH).sum(0))


def _depth_for(lines: np.ndarray) -> float:
    """Deep enough to damp the lines, unless their negative frequencies, from heat or a bias, would grow too much.

    They are given on the fine grid.
    """
    count = lines.shape[1]
    lines = lines * np.exp(-(np.linspace(0, 2, count) ** 2))
    weights = np.abs(_spectra(lines, lines.conj(), 0, 2 * count)).sum(0)
    omega = 2 * np.pi * FINE * scipy.fft.fftfreq(2 * count)
    weights[np.abs(omega) > _HIGH_CUT * _LINE_CELLS] = 0

    def quantile(values: np.ndarray, share: float) -> float:
        order = np.argsort(values)
        return values[order][np.searchsorted(np.cumsum(weights[order]), share * weights.sum())]

    rates = quantile(np.abs(omega), 0.5) / _DEPTH, -quantile(omega, _TAIL) / _SAFE_DEPTH, FINE / count
    return float(1 / max(rates))


@functools.lru_cache(1)
def _projection(reach: int, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """Ages, and the matrix that takes a function at them to the coefficients of its fit by least squares."""
    stretch = STRETCH * depth
    shares = np.linspace(0, reach / (reach + stretch), _NODES)
    ages = np.rint(stretch * shares / (1 - shares)).astype(int)

    def polynomials(z: np.ndarray) -> np.ndarray:
        return np.polynomial.chebyshev.chebvander(2 * (1 + stretch / reach) * z / (z + stretch) - 1, POLYNOMIALS - 1)

    closing = (reach - ages) / np.hypot(reach - ages, CLOSING * depth)
    heights = closing * ages / np.hypot(1, ages / (_HEIGHT * depth))
    real, tilted = polynomials(ages), polynomials(ages - 1j * heights)
    departure = tilted - real
    normal = real.T @ real + _RIDGE * ((departure.conj().T @ departure).real + 1e-3 * np.eye(POLYNOMIALS))
    return ages, np.linalg.solve(normal, real.T)


def fit_seconds(problem: Problem) -> float:
    """A rough figure for the fits of one run's row."""
    layout = problem.layout
    return 1e-4 + 3e-5 * layout.size + 3e-7 * layout.g_size * problem.memory_steps


def may_pay(problem: Problem, strata: Strata, samples: float) -> bool:
    """Whether fits are worth the pilot's time, if a run takes so many samples.

    A row's samples have to take longer than its fits, and to fill a block of each stratum that the fits add.
    Driven leads have none, since their lines are not functions of the lag.
    """
    in_a_row, added = samples / problem.steps, len(with_fits(strata).table) - len(strata.table)
    has_enough = in_a_row > max(fit_seconds(problem) / _SAMPLE_SECONDS, LANES * added)
    return added > 0 and has_enough and not len(problem.sampled_lines.tables.drives)


class Fitter:
    """Makes the fits of a problem whose leads are not driven."""

    def __init__(self, problem: Problem) -> None:
        self._problem, memory, order = problem, problem.memory_steps, problem.max_order or 1
        self._depth = depth = _depth_for(problem.sampled_lines.tables.functions)
        lines = problem.sampled_lines.tables.functions[:, :: FINE // _LINE_CELLS]
        self._ending = int(_ENDING * depth)
        reach = lines.shape[1] // _LINE_CELLS + self._ending
        self._line_plane = plane = plane_for(reach, 2 * order * depth, _LINE_CELLS)
        self._lines = np.zeros((len(lines), plane.size), np.complex64)
        spectra = _spectra(lines, lines.conj(), _LINE_CELLS * self._ending, 2 * plane.columns)
        tabulate(spectra, _factors(plane, _LINE_CUT / depth), self._lines)
        self._g_plane = plane_for(memory + self._ending, depth)
        self._g_factors = _factors(self._g_plane, _G_CUT / depth)

    def allocate(self, runs: int, rows: int, zeros: Allocator) -> list[Fits]:
        """For each run, room for the fits of so many rows."""
        layout, lags = self._problem.layout, self._problem.memory_steps + 1
        g = zeros((runs, rows, layout.g_size, self._g_plane.size), np.complex64)
        k = zeros((runs, rows, layout.size - layout.g_size, POLYNOMIALS, POLYNOMIALS), np.complex64)
        phases = zeros((runs, rows, FINE * lags), np.complex64)
        of_lines = self._depth, self._lines, self._line_plane
        return [Fits(*of_lines, g[n], self._g_plane, k[n], phases[n]) for n in range(runs)]

    def fits_of_rows(self, store: Store, rows: np.ndarray) -> Fits:
        """Those of the first run in the store."""
        (fits,) = self.allocate(1, len(rows), np.zeros)
        for place, row in enumerate(rows.tolist()):
            self.fit(store, 0, row, fits, place)
        return fits

    @np.errstate(all="ignore")  # if the run has run away, the walkers report it
    def fit(self, store: Store, n: int, row: int, fits: Fits, place: int) -> None:
        """Fit G and K of run n as this row sees them, and write that to a place in `fits`."""
        layout, reach = self._problem.layout, min(row, self._problem.memory_steps)
        g, k = np.split(store.row(n, row, reach + 1), [layout.g_size])
        zero = np.angle(np.sum(k[:, :-1] * k[:, 1:].conj()))  # K's mean frequency
        phases = np.exp(-1j * zero * np.arange(reach + 1))
        fits.phases[place, : FINE * (reach + 1)] = np.outer(phases, np.exp(-1j * zero * np.arange(FINE) / FINE)).ravel()

        g = g * phases.conj()
        spectra = _spectra(g, layout.adjoint(g), self._ending, 2 * self._g_plane.columns)
        tabulate(spectra, self._g_factors, fits.g[place])

        ages, projection = _projection(reach, self._depth)
        ket, bra = ages[:, None], ages
        stored = store.k[n][:, store.places.of_rows[row - np.minimum(ket, bra)], np.abs(bra - ket)]
        transposes = layout.transposes[layout.g_size :]
        adjoints = stored[transposes["slot"] - layout.g_size].conj() * transposes["sign"][:, None, None]
        turned = projection * phases[ages]
        fits.k[place] = turned @ np.where(ket <= bra, stored, adjoints) @ turned.conj().T
