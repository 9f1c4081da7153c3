"""Bands of frequency, each sampled at a depth of its own, and joining them into one function of the real lag.

A sample at the lag x − iy counts with exp(iωx) exp(ωy) at the frequency ω. So deep gaps, which have the least noise,
serve only low frequencies. Each band reaches about four times as high as the one before, and the last has real gaps.

The bands are joined from the last down to the first. Each replaces all that lies below its top. A high band may have
been windowed to short lags, or left out. The next then restores the longer lags, up to its own top, and what is lost
is only sharp features at high frequencies. Times are in steps, and frequencies per step.
"""

import functools
import math

import numpy as np
import scipy

from inchworm_hpc.contour.step.quadrature import STENCIL, plain_moments, product_weights
from inchworm_hpc.sampling.planes import POWERS
from inchworm_hpc.sampling.qmc.strata import node_values

#: Roughly by how much a band's top exceeds that of the one before.
_RATIO = 4.0
#: The top of the lowest band, as a share of the cut. It alone keeps its long lags at any order.
_LOWEST_TOP = 1 / 3
#: The width of its upper edge, as a share of its top.
_EDGE_WIDTH = 0.25
#: Times the size of its cells: the highest top, and the frequency below 0 at which the band ends.
_TOP_OF_CELL, _BOTTOM_OF_CELL = 0.25, 1.25
#: The doubt inside a band, beside that above it.
_TRUST = 0.02


class Band:
    """The frequencies up to `top`, of functions that have so many lags. The band of real gaps has an infinite top."""

    def __init__(self, top: float, lags: int, length: int) -> None:
        """All bands' transforms have the same `length`."""
        self.top, self.lags, self._length = top, lags, length
        self.cell_size = _cell_size(top)
        self.omega = 2 * np.pi * scipy.fft.fftfreq(length)
        self._passed = np.ones(length)
        if top < np.inf:
            below_top, above_bottom = 1 - self.omega / top, 1 + self.omega * self.cell_size / _BOTTOM_OF_CELL
            self._passed = scipy.special.ndtr(np.array([below_top, 2 * above_bottom]) / _EDGE_WIDTH).prod(0)
        self._inside = np.flatnonzero((self._passed > 1e-7) & (np.abs(self.omega) * self.cell_size < np.pi))

    def cells_shape(self, depth: float, window: float) -> tuple[int, int, int]:
        """The rows, columns and powers that the samples of such a tilt can reach."""
        if self.top == np.inf:
            return 1, self.lags, 1
        rows, columns = (int(extent / self.cell_size + 0.51) + 1 for extent in (depth, min(window, self.lags - 1)))
        return rows, columns, POWERS

    def _spectrum(self, cells: np.ndarray) -> np.ndarray:
        """[sum, frequency inside]: ∫ exp(iωτ) X(τ) dτ, from the moments in cells[sum, row, column, power]."""
        columns, powers = self._length // self.cell_size, np.arange(POWERS)[:, None]
        omega, places = self.omega[self._inside] * self.cell_size, self._inside % columns
        taylor = ((1j * omega) ** powers / scipy.special.factorial(powers)).astype(np.complex64)
        total = np.zeros((len(cells), len(places)), complex)
        for row in np.flatnonzero(cells.any((0, 2, 3))):
            moments = scipy.fft.ifft(cells[:, row].swapaxes(1, 2), columns, norm="forward")[..., places]
            total += (moments * taylor).sum(1) * np.exp(omega * row)
        return total

    @functools.cached_property
    def _doubt(self) -> np.ndarray:
        """How far this band's part of a spectrum may be from the whole: little inside, and most just above the band.

        It has the phase that makes both it and its inverse the transforms of functions that vanish at negative lags.
        """
        size = np.hypot(_TRUST, 1 - self._passed) * (1 + (self.omega / (_RATIO * self.top)) ** 2) ** -1.5
        cepstrum = scipy.fft.fft(np.log(size), norm="forward")
        cepstrum[1 : self._length // 2] *= 2
        cepstrum[self._length // 2 + 1 :] = 0
        return np.exp(scipy.fft.ifft(cepstrum, norm="forward"))

    def _at_lags(self, spectrum: np.ndarray) -> np.ndarray:
        """[sum, lag]: the function of lags ≥ 0 that is nearest to this band's part of a spectrum, for that doubt.

        A band's part spreads to negative lags. Simply dropping those would change it inside the band too, and so move
        the Kondo peak wherever the next band is left out. This is the projection of Wiener and Hopf.
        """
        evenly_doubted = scipy.fft.fft(self._passed * spectrum / self._doubt, norm="forward")
        from_lag_zero = evenly_doubted[:, : 2 * self._length // 3]
        nearest = scipy.fft.ifft(from_lag_zero, self._length, norm="forward") * self._doubt
        return scipy.fft.fft(nearest, norm="forward")[:, : self.lags]

    def joined(self, earlier: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The function earlier[sum, lag] of the higher bands, with this band's frequencies taken from its cells."""
        if self.top == np.inf:
            return node_values(cells[:, 0, :, 0].astype(complex))
        difference = -scipy.fft.ifft(earlier * lag_weights(self.lags), self._length, norm="forward")
        difference[:, self._inside] += self._spectrum(cells)
        return earlier + self._at_lags(difference)

    def joined_with_nodes(self, earlier: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The same, for a function that is known at the real lags."""
        if self.top == np.inf:
            return values
        difference = scipy.fft.ifft((values - earlier) * lag_weights(self.lags), self._length, norm="forward")
        return earlier + self._at_lags(difference)


def _cell_size(top: float) -> int:
    return 2 ** int(math.log2(max(_TOP_OF_CELL / top, 1)))


@functools.cache
def lag_weights(lags: int) -> np.ndarray:
    """Those with which the solver integrates a sampled function from lag 0. With others, noise near 0 would leak."""
    weights = product_weights(np.broadcast_to(plain_moments(), (1, 2 * STENCIL, STENCIL)), STENCIL)
    return np.append((weights.interior[0] + weights.lower[0, 0]).real, np.ones(lags - STENCIL))


def bands_between(cut: float, highest: float, lags: int) -> list[Band]:
    """From the deepest band to that of real gaps, which serves beyond the highest frequency."""
    tops = []
    if cut < highest:
        lowest = _LOWEST_TOP * cut
        tops = np.geomspace(lowest, highest, round(math.log(highest / lowest, _RATIO) + 0.3) + 1).tolist()
    largest_cell = 2 * _cell_size(min(tops, default=np.inf))
    length = largest_cell * scipy.fft.next_fast_len(3 * lags // largest_cell + 1)
    return [Band(top, lags, length) for top in (*tops, np.inf)]
