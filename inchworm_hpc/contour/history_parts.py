"""The compiled parts of history.py. An `age` counts back from the row `last`."""

import numpy as np

from inchworm_hpc.contour.scheme import Propagators, Scheme, row_of
from inchworm_hpc.contour.vectors import add_multiple, add_products
from inchworm_hpc.jit import lean_kernel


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
