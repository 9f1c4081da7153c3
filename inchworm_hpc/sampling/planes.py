"""Tables of functions f(x − iy) over the lower half plane of the lag, from their spectra. All times are in steps.

A function whose spectrum a(ω) ends below some frequency is damped there: f(x − iy) = Σ a(ω) exp(−iωx) exp(−ωy).
The plane is cut into square cells, and each holds the cubic Taylor polynomial around its middle. The deeper a cell
lies, the fewer frequencies are left, and so the larger it can be. An octave is four rows of cells of one size, and
each octave has cells twice as large as the one above. So all depths together take twice the room of the first octave.

Only x ≥ 0 is held. The other half follows from f(−x − iy) = f(x − iy)†.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from inchworm_hpc.jit import inlined, simd
from inchworm_hpc.jit.simd import Lanes
from inchworm_hpc.sampling.tables import single_precision

#: The terms of a Taylor polynomial, and the rows of an octave.
POWERS, _ROWS = 4, 4
#: With this added, the depths of an octave run from one power of 2 to the next, and y = 0 is the middle of a row.
_OFFSET = _ROWS + 0.5
#: The size of the mean of (x − iy)⁴ over a square of side 1.
_MEAN_FOURTH_POWER = 1 / 60


class Plane(NamedTuple):
    """How the cells of a table are laid out: row after row, from the real axis down."""

    per_step: int  #: the cells of the first octave in one step
    columns: int  #: the cells in each of its rows
    octaves: int

    @property
    def size(self) -> int:
        """The numbers in one function's table."""
        return 2 * _ROWS * self.columns * POWERS

    @property
    def frequencies(self) -> np.ndarray:
        """Those of the spectra that `tabulate` takes, in the order of an FFT."""
        return 2 * np.pi * self.per_step * scipy.fft.fftfreq(2 * self.columns)


def plane_for(reach: int, depth: float, per_step: int = 1) -> Plane:
    """A plane that holds all x up to `reach`, and all y up to `depth`."""
    octaves = int(math.log2((per_step * depth + _OFFSET + 1) / _ROWS)) + 1
    largest = 2 ** (octaves - 1)
    return Plane(per_step, largest * scipy.fft.next_fast_len(per_step * reach // largest + 2), octaves)


def taylor_factors(plane: Plane, log_kept: np.ndarray) -> list[np.ndarray]:
    """For each octave, what multiplies a spectrum to give its cells, as [row, power, frequency].

    The spectrum is first multiplied by exp(log_kept), which has to cut off the frequencies that would grow.
    """
    factors, powers = [], np.arange(POWERS)[:, None]
    for octave in range(plane.octaves):
        cell, resolved = 2**octave, _lowest_frequencies(plane.columns >> octave)
        omega = plane.frequencies[resolved] / plane.per_step
        depths = cell * (np.arange(_ROWS, 2 * _ROWS) + 0.5) - _OFFSET
        damping = np.exp(log_kept[resolved] - np.outer(depths, omega))
        derivatives = (-1j * cell * omega) ** powers / scipy.special.factorial(powers)
        factors.append(single_precision(damping[:, None] * derivatives))
    return factors


def _lowest_frequencies(count: int) -> np.ndarray:
    """The places in an FFT of so many frequencies on each side of 0."""
    return np.r_[:count, -count:0]


def tabulate(spectra: np.ndarray, factors: list[np.ndarray], tables: np.ndarray) -> None:
    """Fill tables[function] from spectra[function, frequency]."""
    for spectrum, table in zip(single_precision(spectra), tables, strict=True):
        first = 0
        for of_octave in factors:
            columns = of_octave.shape[-1] // 2
            values = scipy.fft.fft(of_octave * spectrum[_lowest_frequencies(columns)], overwrite_x=True)
            cells = table[first : first + _ROWS * columns * POWERS].reshape(_ROWS, columns, POWERS)
            cells[:] = values[..., :columns].swapaxes(1, 2)
            first += cells.size


def taylor_errors(spectra: np.ndarray, factors: list[np.ndarray]) -> list[np.ndarray]:
    """For the first row of each octave, the mean of the first term that is left out, as [function, cell]."""
    errors = []
    for of_octave in factors:
        columns = of_octave.shape[-1] // 2
        turns = 2 * np.pi * scipy.fft.fftfreq(2 * columns)  # ω times the size of a cell
        terms = spectra[:, _lowest_frequencies(columns)] * of_octave[0, 0] * turns**POWERS
        errors.append(scipy.fft.fft(terms) * (_MEAN_FOURTH_POWER / math.factorial(POWERS)))
    return errors


@inlined
def locate(plane: Plane, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Where the cell of x − iy begins, for x, y ≥ 0; and the point's real and imaginary part within that cell."""
    depth = simd.fma(y, plane.per_step, _OFFSET)
    per_cell = simd.inverse_octave(depth) * _ROWS
    across, down = x * per_cell * plane.per_step, depth * per_cell
    column, row = simd.floor(across + 0.5), simd.floor(down)
    row_start = simd.fma(row - 3 * _ROWS, per_cell, 2 * _ROWS) * plane.columns
    return simd.integers(row_start + column) * POWERS, across - column, row + 0.5 - down


@inlined
def read(tables: np.ndarray, place: Lanes, real: Lanes, imaginary: Lanes) -> tuple[Lanes, Lanes]:
    """The polynomial of the cell at tables.flat[place], by Horner's rule."""
    c = simd.gather_four(tables, place)
    a, b = c[6], c[7]
    a, b = simd.fma(a, real, simd.fma(-b, imaginary, c[4])), simd.fma(a, imaginary, simd.fma(b, real, c[5]))
    a, b = simd.fma(a, real, simd.fma(-b, imaginary, c[2])), simd.fma(a, imaginary, simd.fma(b, real, c[3]))
    return simd.fma(a, real, simd.fma(-b, imaginary, c[0])), simd.fma(a, imaginary, simd.fma(b, real, c[1]))
