"""The bulk of a long row's memory integrals, if H is constant. G and Σ_G then depend on the lag alone.

∫ Σ_K(t₁, s) G(t₂ − s)† ds is a convolution, and is done by FFT.

∫ Σ_G(t₁ − s) K(s, t₂) ds reads all of K. But earlier rows have found Σ_G, so what the old s and t₂ give to a whole
block of new rows is a matrix product. Only at the first few s is t₁ − s longer than any lag before the block, and
those are added row by row. An `age` counts back from the last old row.

Blocks, panels and the lengths of FFTs follow from the row alone. So the bits do not depend on ranks, or on stops.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy

from inchworm_hpc.contour.step.memory_integrals import ALL_ROWS, SHORT, weigh_slots
from inchworm_hpc.contour.step.quadrature import STENCIL
from inchworm_hpc.contour.step.scheme import Propagators, Scheme, row_of
from inchworm_hpc.jit import lean_kernel
from inchworm_hpc.jit.packs import add_multiple, add_products

if TYPE_CHECKING:
    from inchworm_hpc.contour.problem import Structure

#: The rows of a block, and the t₂ of one matrix product.
BLOCK, PANEL = 32, 64
#: With fewer old rows than this, the plain sums are quicker.
LEAST_OLD_ROWS = 160


@lean_kernel
def copy_columns(run: Propagators, slot: int, last: int, first: int, out: np.ndarray) -> None:
    """K(s, t₂) as out[age of s, age of t₂ − first], and 0 for s < t₂."""
    for age in range(len(out)):
        skipped = max(age - first, 0)
        target, values = out[age, skipped:], row_of(run, slot, last - age)[first + skipped - age :]
        for n in range(skipped):
            out[age, n] = 0
        for n in range(len(target)):
            target[n] = values[n]


@lean_kernel
def copy_conjugate_rows(run: Propagators, slot: int, last: int, first: int, out: np.ndarray) -> None:
    """K(t₂, s)* as out[age of t₂ − first, age of s − first], and 0 for s ≥ t₂."""
    for column in range(len(out)):
        target, values = out[column, column + 1 :], row_of(run, slot, last - first - column)[1:]
        for n in range(column + 1):
            out[column, n] = 0
        for n in range(len(target)):
            target[n] = np.conj(values[n])


@lean_kernel
def copy_first_times(scheme: Scheme, run: Propagators, last: int, first: int, stop: int, out: np.ndarray) -> None:
    """K(s, t₂) as out[slot − those of G, s, age of t₂], for the ages from first to stop − 1."""
    for slot in range(len(out)):
        transpose = scheme.transposes[len(run.g) + slot]
        for age in range(first, stop):
            t2 = last - age
            for s in range(out.shape[1]):
                if s >= t2:
                    out[slot, s, age] = row_of(run, len(run.g) + slot, s)[s - t2]
                else:
                    out[slot, s, age] = transpose["sign"] * np.conj(row_of(run, transpose["slot"], t2)[t2 - s])


@lean_kernel
def add_first_times(
    terms: np.ndarray, sigma: np.ndarray, first_times: np.ndarray, row: int, ages: int, settled: int, out: np.ndarray
) -> None:
    """Add Σ_G(t₁ − s) K(s, t₂) to out[slot, lag], where t₁ − s is not settled, for so many of the oldest t₂."""
    g_slots, first_lag = len(out) - len(first_times), out.shape[1] - ages
    for term in terms:
        total, k = out[term["target"], first_lag:], first_times[term["right"] - g_slots]
        for back in range(settled, out.shape[1]):
            add_multiple(total, term["weight"] * sigma[term["left"], back], k[row - back], len(total))


@lean_kernel
def times_adjoint(terms: np.ndarray, spectra: np.ndarray, product: np.ndarray, out: np.ndarray) -> None:
    """Add Σ_K G† at each frequency to out[slot − those of G], from spectra[slot]. `product` is room to work in."""
    g_slots, length = len(spectra) - len(out), len(product)
    for term in terms:
        for n in range(length):
            product[n] = 0
        add_products(product, spectra[term["right"]], spectra[term["left"]], length, True)
        add_multiple(out[term["target"] - g_slots], term["weight"] + 0j, product, length)


def _block_start(row: int) -> int:
    return row - row % BLOCK


def _old_rows(structure: "Structure", row: int) -> int:
    """The number of rows before this row's block and within the memory, or 0 if the plain sums are quicker."""
    count = min(_block_start(row), structure.memory_steps)
    return count if structure.time_invariant and count >= LEAST_OLD_ROWS else 0


def has_old_rows(structure: "Structure", row: int) -> bool:
    return _old_rows(structure, row) > 0


def history_shapes(structure: "Structure") -> list[tuple[int, int, int]]:
    """The shapes of one run's sums over old rows, and of its K at the first s."""
    k_slots, ages = structure.layout.size - structure.layout.g_size, _old_rows(structure, structure.steps)
    return [(k_slots, BLOCK, ages), (k_slots, BLOCK + STENCIL, ages)]


class History:
    """The sums over old rows of several runs. `sampled` is a run's Σ from order 2 up, as [line, slot, lag]."""

    def __init__(
        self, structure: "Structure", scheme: Scheme, runs: Sequence[Propagators], zeros: Callable[..., np.ndarray]
    ) -> None:
        self._structure, self._scheme, self._runs, self._g_slots = structure, scheme, runs, structure.layout.g_size
        #: As [run, slot − those of G, row in the block, age of t₂], and as [run, slot − those of G, s, age of t₂].
        self._sums, self._first_times = (zeros((len(runs), *shape), complex) for shape in history_shapes(structure))
        self._summed_for = [0] * len(runs)
        self._terms_by_right = [self._grouped(terms) for terms in (scheme.products.g_k, scheme.products.g_k_adjoint)]

    def _grouped(self, terms: np.ndarray) -> dict[int, list[tuple[int, int, float]]]:
        """For each slot of K: the slot of Σ_G, the place in the sums and the weight of its terms."""
        groups: dict[int, list[tuple[int, int, float]]] = {}
        for left, right, target, weight in terms.tolist():
            groups.setdefault(right, []).append((left, target - self._g_slots, weight))
        return groups

    def recent_rows(self, row: int) -> int:
        """How many rows, this one included, are left to add_memory_integrals."""
        return row % BLOCK + 1 if has_old_rows(self._structure, row) else ALL_ROWS

    def lacks(self, n: int, row: int) -> bool:
        """Whether the old rows of run n have yet to be summed for this row."""
        return has_old_rows(self._structure, row) and self._summed_for[n] != _block_start(row)

    def note_summed(self, runs: Iterable[int], row: int) -> None:
        for n in runs:
            self._summed_for[n] = _block_start(row)

    def panels(self, row: int) -> int:
        return len(range(0, _old_rows(self._structure, row), PANEL))

    def _settled_lags(self, row: int) -> int:
        """The number of lags at which Σ_G and its weight were final when this row's block began."""
        start, memory = _block_start(row), self._structure.memory_steps
        return memory + 1 if start > memory else start - STENCIL

    def _weighted_sigma(self, n: int, row: int, sampled: np.ndarray, slots: int) -> np.ndarray:
        """[slot, back], which is right for so many slots until the scheme is next used."""
        weigh_slots(self._scheme, self._runs[n], sampled, row, slots, self._structure.leads)
        return self._scheme.scratch.sigma

    def _sigma_g_of_block(self, n: int, row: int, sampled: np.ndarray) -> np.ndarray:
        """[slot, row in the block, age of s], with its weights, and 0 where it is not settled."""
        ages, settled = _old_rows(self._structure, row), self._settled_lags(row)
        sigma = self._weighted_sigma(n, _block_start(row) - 1, sampled, self._g_slots)
        by_back = np.zeros((self._g_slots, BLOCK + ages), complex)
        by_back[:, :settled] = sigma[: self._g_slots, :settled]
        return np.lib.stride_tricks.sliding_window_view(by_back[:, 1:], ages, axis=1).copy()

    def sum_old_rows(self, n: int, row: int, sampled: np.ndarray, panels: range) -> None:
        """Σ_s Σ_G(t₁ − s) K(s, t₂) over the old s, for all t₁ in this row's block and the t₂ in these panels."""
        run, last, ages = self._runs[n], _block_start(row) - 1, _old_rows(self._structure, row)
        sigma, (plain_terms, adjoint_terms) = self._sigma_g_of_block(n, row, sampled), self._terms_by_right
        for first in range(PANEL * panels.start, PANEL * panels.stop, PANEL):
            stop = min(first + PANEL, ages)
            columns, rows = np.empty((stop, stop - first), complex), np.empty((stop - first, ages - first), complex)
            sums = np.zeros((self._sums.shape[1], BLOCK, stop - first), complex)
            for slot, terms in plain_terms.items():
                copy_columns(run, slot, last, first, columns)
                for left, target, weight in terms:
                    sums[target] += weight * (sigma[left, :, :stop] @ columns)
            for slot, terms in adjoint_terms.items():
                copy_conjugate_rows(run, slot, last, first, rows)
                for left, target, weight in terms:
                    sums[target] += weight * (sigma[left, :, first:] @ rows.T)
            self._sums[n, ..., first:stop] = sums
            if last < self._structure.memory_steps:
                copy_first_times(self._scheme, run, last, first, stop, self._first_times[n])

    def _add_sigma_g_times_old_k(self, n: int, row: int, sigma: np.ndarray, integrals: np.ndarray) -> None:
        recent, settled = self.recent_rows(row), self._settled_lags(row)
        ages = integrals.shape[1] - recent
        integrals[self._g_slots :, recent:] += self._sums[n, :, row % BLOCK, :ages]
        add_first_times(self._scheme.products.g_k, sigma, self._first_times[n], row, ages, settled, integrals)

    def _add_sigma_k_times_g_adjoint(self, n: int, sigma: np.ndarray, integrals: np.ndarray) -> None:
        """Add ∫ Σ_K G† by FFT, at the lags whose ranges are not short."""
        g_slots, (slots, lags) = self._g_slots, integrals.shape
        length = scipy.fft.next_fast_len(2 * lags - 1, real=True)
        padded, products = np.zeros((slots, length), complex), np.zeros((slots - g_slots, length), complex)
        padded[:g_slots, :lags], padded[g_slots:, :lags] = self._runs[n].g[:, 0, :lags], sigma[g_slots:, :lags]
        spectra = scipy.fft.fft(padded, overwrite_x=True)
        times_adjoint(self._scheme.products.k_g_adjoint, spectra, np.empty(length, complex), products)
        integrals[g_slots:, :-SHORT] += scipy.fft.ifft(products, overwrite_x=True)[:, : lags - SHORT]

    def complete(self, n: int, row: int, sampled: np.ndarray, integrals: np.ndarray) -> None:
        """Add to integrals[slot, lag] what add_memory_integrals has left out."""
        if has_old_rows(self._structure, row):
            sigma = self._weighted_sigma(n, row, sampled, len(integrals))
            self._add_sigma_g_times_old_k(n, row, sigma, integrals)
            self._add_sigma_k_times_g_adjoint(n, sigma, integrals)
