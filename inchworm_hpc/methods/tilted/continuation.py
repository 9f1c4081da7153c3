"""Continuing the lines, G and K from real lags into complex time. Times are in steps, and frequencies per step.

Counted from the right zero of energy, each of them has a spectrum that ends a little below 0: within some T in
equilibrium, and within some V under a bias. For K that holds as a function of t_bra − t_ket. The tail below the *cut*
would grow with the depth, and is taken away. Any analytic function that is right on the real axis gives the right
integral, so only the weight of that tail is an error.
"""

import numpy as np
import scipy

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.methods.steady.balance import highest_level
from inchworm_hpc.methods.tilted.branches import Branches, branches_of
from inchworm_hpc.sampling.planes import Plane, plane_for, tabulate, taylor_errors, taylor_factors
from inchworm_hpc.sampling.tables import FINE
from inchworm_hpc.sampling.tilted.walker import TiltedTables

#: The cells of a line in each step. Unlike G and K, a line may change much within one.
_LINE_CELLS = 4
#: The functions end smoothly within the memory: around this share of it, and over the second.
_END, _END_WIDTH = 0.84, 0.055
#: The width of the cut, as a share of its frequency; and the least cut, times the memory.
_CUT_WIDTH, _LEAST_CUT = 1 / 8, 30.0
#: What a cut may change of a function, relative to its size; and the most that is blamed on the time step.
_NEGLIGIBLE, _MOST_FALSE_WEIGHT = 5e-5, 5e-4
#: The depth of the tables, times the cut. What lies just above the cut then grows by exp(this).
_GROWTH = 8.0
#: No tilt pays with a cut beyond this. Nothing is then cut at all.
_HIGHEST_CUT = 1.0


def _spectra(values: np.ndarray, adjoints: np.ndarray, length: int) -> np.ndarray:
    """The weights a(ω) of f(x) = Σ a exp(−iωx), from values[function, x] and its adjoints, which are f(−x)."""
    lags = values.shape[1]
    ending = scipy.special.ndtr((_END - np.arange(lags) / lags) / _END_WIDTH)
    both_sides = np.zeros((len(values), length), complex)
    both_sides[:, :lags], both_sides[:, :-lags:-1] = values * ending, (adjoints * ending)[:, 1:]
    return scipy.fft.ifft(both_sides, overwrite_x=True)


def _log_kept(omega: np.ndarray, cut: float) -> np.ndarray:
    return scipy.special.log_ndtr((omega / cut + 1) / _CUT_WIDTH)


def _cut_losses(spectra: np.ndarray, omega: np.ndarray, cut: float) -> np.ndarray:
    """[function, lag]: what this cut changes of each function on the real axis, over the first half of the memory."""
    lost = spectra * -np.expm1(_log_kept(omega, cut))
    return np.abs(scipy.fft.fft(lost)[:, : len(omega) // 4])


def _least_cut(spectra: np.ndarray, omega: np.ndarray, at_least: float) -> float:
    """The first cut from `at_least` on that changes next to nothing, or inf.

    The time step leaves a little false weight at all frequencies. What even the highest cut removes is taken for that.
    """
    false_weight = min(_cut_losses(spectra, omega, _HIGHEST_CUT).max(), _MOST_FALSE_WEIGHT)
    cut = at_least
    while cut < _HIGHEST_CUT and _cut_losses(spectra, omega, cut).max() > _NEGLIGIBLE + 2 * false_weight:
        cut *= 1.15
    return cut if cut < _HIGHEST_CUT else np.inf


def _line_values(problem: Problem, branches: Branches) -> np.ndarray:
    """[table, fine lag], counted from μ."""
    line, sign, brings = branches.lines.T
    lags = np.arange(FINE * problem.memory_steps + 1) / FINE
    values = problem.sampled_lines.tables.functions[line, : len(lags)] * sign[:, None]
    return values * np.exp(1j * branches.mu * problem.dt * np.outer(brings, lags)) if branches.mu else values


def _line_spectra(problem: Problem, branches: Branches, plane: Plane) -> np.ndarray:
    """[table, frequency]. On the plane's own grid, the tail of a Lorentzian would fold over to negative frequencies."""
    values = _line_values(problem, branches)
    spectra = _spectra(values, values.conj(), 2 * plane.columns * FINE // plane.per_step)
    return spectra[:, np.r_[: plane.columns, -plane.columns : 0]]


def _table_error(values: np.ndarray, spectra: np.ndarray, factors: list[np.ndarray], weights: np.ndarray) -> float:
    """The most that the tables change of ∫ exp(iωx) f(x) weights(x) dx at any ω, over the most that this is.

    The ending and the cut change f on the real axis. To that is added the error of the worst octave's polynomials.
    """

    def largest(functions: np.ndarray, cell: int = 1) -> float:
        own = weights[::cell]
        return cell * float(np.abs(scipy.fft.fft(functions[:, : len(own)] * own, 2 * len(own))).max())

    on_axis = scipy.fft.fft(spectra * factors[0][0, 0])[:, : values.shape[1]]
    of_polynomials = max(largest(errors, 2**octave) for octave, errors in enumerate(taylor_errors(spectra, factors)))
    return (largest(on_axis - values) + of_polynomials) / (largest(values) or 1)


def cut_of_lines(problem: Problem) -> float:
    plane = plane_for(problem.memory_steps, 0, _LINE_CELLS)
    spectra = _line_spectra(problem, branches_of(problem), plane)
    return _least_cut(spectra, plane.frequencies, _LEAST_CUT / problem.memory_steps)


def highest_frequency(problem: Problem) -> float:
    """Up to where a line and a level together can give a spectrum sharp features, as far as the step resolves them."""
    plane = plane_for(problem.memory_steps, 0, _LINE_CELLS)
    weights = scipy.fft.fftshift(np.abs(_line_spectra(problem, branches_of(problem), plane)).sum(0))
    of_lines = np.interp(0.99 * weights.sum(), np.cumsum(weights), scipy.fft.fftshift(plane.frequencies))
    return min(float(of_lines) + highest_level(problem) * problem.dt, _HIGHEST_CUT)


class Continuation:
    """Makes the walkers' tables from G and K, which are given as values[slot, lag]."""

    def __init__(self, problem: Problem, cut: float) -> None:
        self.problem, self.branches, self.cut = problem, branches_of(problem), cut
        self.depth = _GROWTH / cut  #: of all gaps together
        self.plane = plane_for(problem.memory_steps, self.depth)
        self._factors = taylor_factors(self.plane, _log_kept(self.plane.frequencies, cut))
        self._line_plane = plane = plane_for(problem.memory_steps, self.depth, _LINE_CELLS)
        self._lines = np.zeros((len(self.branches.lines), plane.size), np.complex64)
        factors = taylor_factors(plane, _log_kept(plane.frequencies, cut))
        tabulate(_line_spectra(problem, self.branches, plane), factors, self._lines)

    def turning(self, zero: float) -> np.ndarray:
        """[slot, lag]: the factor after which G, K or Σ counts its energies from μN + this zero."""
        problem = self.problem
        particles = problem.impurity.occupations.sum(1)[problem.layout.elements[1]]
        energies = zero + self.branches.mu * problem.dt * particles
        return np.exp(1j * np.outer(energies, np.arange(problem.memory_steps + 1)))

    def _on_both_sides(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tabulated functions at positive and at negative lags, as [slot of the branches, |lag|]."""
        layout = self.branches.layout
        source, sign = layout.taken_from(self.problem.layout)
        values = values[source] * sign[:, None]
        adjoints, is_k = layout.adjoint(values), (np.arange(layout.size) >= layout.g_size)[:, None]
        return np.where(is_k, adjoints, values), np.where(is_k, values, adjoints)

    def spectra(self, values: np.ndarray) -> np.ndarray:
        """[slot of the branches, frequency], for values that have been turned."""
        return _spectra(*self._on_both_sides(values), 2 * self.plane.columns)

    def threshold(self, values: np.ndarray) -> float:
        """Where G begins and K ends, as the mean frequency of their overlap. The values have been turned."""
        blurring = np.exp(-0.5 * np.linspace(0, 6, values.shape[1]) ** 2)
        g, reversed_k = np.split(self.spectra(values * blurring), 2)
        k = np.roll(reversed_k[:, ::-1], 1, 1)
        weights = np.abs(self.branches.layout.copies[: len(g)] @ (g * k.conj())) ** 2
        return float(np.angle(weights @ np.exp(1j * self.plane.frequencies)))

    def cut_for(self, values: np.ndarray) -> float:
        """The least cut that suits these values too, which are counted from their threshold."""
        return _least_cut(self.spectra(values), self.plane.frequencies, self.cut)

    def error_of(self, values: np.ndarray) -> float:
        """The relative error of the tables of the lines, or of these values. A lag counts as a line across it does."""
        lines, plane = _line_values(self.problem, self.branches)[:, :: FINE // _LINE_CELLS], self._line_plane
        factors = taylor_factors(plane, _log_kept(plane.frequencies, self.cut))
        spanning = np.abs(lines).max(0)
        of_lines = _table_error(lines, _line_spectra(self.problem, self.branches, plane), factors, spanning)
        forwards, _ = self._on_both_sides(values)
        return max(of_lines, _table_error(forwards, self.spectra(values), self._factors, spanning[::_LINE_CELLS]))

    @property
    def table_shape(self) -> tuple[int, int]:
        return self.branches.layout.size, self.plane.size

    def tables(self, propagators: np.ndarray) -> TiltedTables:
        """The walkers' view of an array of `table_shape`, which `fill` writes."""
        lines = self._lines, self._line_plane, self.branches.table_of_line
        unit = self.problem.sampled_lines.tables.unit
        return TiltedTables(*lines, propagators, self.plane, self.branches.layout.transposes, unit)

    def fill(self, tables: TiltedTables, values: np.ndarray) -> None:
        tabulate(self.spectra(values), self._factors, tables.propagators)

    def tables_of(self, values: np.ndarray) -> TiltedTables:
        self.fill(tables := self.tables(np.zeros(self.table_shape, np.complex64)), values)
        return tables
