"""Single-precision copies of the propagators and bath functions, laid out for walkers.

Functions of one time are kept on a grid FINE times finer than the step and read at the nearest point.
Functions of two times are read by cubic interpolation in (row, lag). So that the stencil is always whole,
a row continues for GHOSTS lags past t₂ = 0, and the first rows continue to row 3.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.jit import helper, inlined, lean_kernel
from inchworm_hpc.sampling import simd
from inchworm_hpc.sampling.simd import Lanes

FINE = 32
GHOSTS = 6
#: Smaller values are stored as zero, since products of them would be slow subnormal numbers.
_NEGLIGIBLE = 1e-12


class Tables(NamedTuple):
    """What the walkers of one run read."""

    lines: np.ndarray  #: [lead and then their sum, 2, fine lag]: C> and C<*, divided by the largest |C|
    drives: np.ndarray  #: [lead, fine time]; no rows if no lead is driven
    curves: np.ndarray  #: [state, fine lag]: G, if H is constant; else no rows
    sheets: np.ndarray  #: [sheet, row, lag]
    sheet_of: np.ndarray  #: [kind, state]: the index into sheets, or into curves
    line_unit: float  #: Δt √(largest |C|), which each vertex carries instead


def table_shapes(twins: np.ndarray, invariant: bool, steps: int, memory: int) -> tuple[np.ndarray, tuple, tuple]:
    """`sheet_of`, and the shapes of `curves` and `sheets`. Twin states share a table."""
    sheet_of, sheets = twins.astype(np.int64), 0
    for kind in range(int(invariant), len(twins)):
        distinct, sheet_of[kind] = np.unique(twins[kind], return_inverse=True)
        sheet_of[kind] += sheets
        sheets += len(distinct)
    curves = (twins.shape[1] if invariant else 0, FINE * (memory + 1))
    return sheet_of, curves, (sheets, max(steps, 3) + 1, max(memory, 3) + 1 + GHOSTS)


def line_tables(lines: np.ndarray, dt: float) -> tuple[np.ndarray, float]:
    """`lines` and `line_unit` from the bath functions of each lead."""
    lines = np.concatenate([lines, lines.sum(0, keepdims=True)])
    largest = np.abs(lines).max() or 1.0
    scaled = np.where(np.abs(lines) > _NEGLIGIBLE * largest, lines / largest, 0)
    return scaled.astype(np.complex64), dt * float(np.sqrt(largest))


@helper
def _polynomial(values: np.ndarray, first: int, count: int, turn: complex, x: float) -> complex:
    """At x, the curve turn^x × polynomial through values[first : first + count]."""
    total, angle = 0j, np.arctan2(turn.imag, turn.real)
    for node in range(first, first + count):
        weight = 1.0
        for other in range(first, first + count):
            if other != node:
                weight *= (x - other) / (node - other)
        total += weight * values[node] * (np.exp(1j * angle * (x - node)) if angle else 1.0)
    return total


@lean_kernel
def publish_row(sheet: np.ndarray, values: np.ndarray, row: int, turn: complex) -> None:
    """Copy a row of a propagator into its sheet. `turn` is the bare propagator of the first step."""
    known = min(row + 1, len(values))
    for lag in range(known):
        sheet[row, lag] = values[lag] if abs(values[lag].real) + abs(values[lag].imag) > _NEGLIGIBLE else 0
    count = min(known, 4)
    for lag in range(known, known + GHOSTS):
        sheet[row, lag] = _polynomial(values, known - count, count, turn if count < 4 else 1 + 0j, lag)
    for later in range(row + 1, 4):
        for lag in range(known + GHOSTS - 1):
            sheet[later, lag] = _polynomial(sheet[:, lag], 0, row + 1, 1 + 0j, later)


@lean_kernel
def publish_curve(curve: np.ndarray, values: np.ndarray, row: int, turn: complex) -> None:
    """Interpolate G(lag) onto the fine grid, wherever the value at lag = row matters."""
    count = min(row + 1, 6)
    for point in range(FINE * max(row - 5, 0), FINE * row + 2):
        first = max(0, min(point // FINE - 2, row + 1 - count))
        value = _polynomial(values, first, count, turn if count < 4 else 1 + 0j, point / FINE)
        curve[point] = value if abs(value.real) + abs(value.imag) > _NEGLIGIBLE else 0


@inlined
def nearest(time: Lanes) -> Lanes:
    """The index on the fine grid of a time ≥ 0, given in steps."""
    return simd.integers(simd.fma(time, FINE, 0.5))


@inlined
def cubic_weights(x: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The Lagrange weights of nodes 0 to 3 at x, for lanes or for a number."""
    low, high = x * (x - 1), (x - 2) * (x - 3)
    return (1 - x) * high * (1 / 6), x * high * 0.5, low * (3 - x) * 0.5, low * (x - 2) * (1 / 6)


@inlined
def read_sheet(
    sheets: np.ndarray, sheet: int, now: int, front: int, age: Lanes, lag: Lanes, scratch: np.ndarray
) -> tuple[Lanes, Lanes]:
    """The propagator at row now − age, from the rows up to `front`."""
    first = simd.floor(0 - age) - 1  # relative to now, to keep single precision late in a run
    first = simd.if_less(first, max(front - 3, 0) - now, first, max(front - 3, 0) - now)
    first = simd.if_less(first, -now, -now, first)
    for n, weight in enumerate(cubic_weights(0 - age - first)):
        simd.store(scratch, n, weight)
    left = simd.if_less(lag, 1, 0, simd.floor(lag) - 1)
    width = sheets.shape[2]
    index = simd.integers(first) * width + simd.integers(left)
    p = simd.gather_patch(sheets, (sheet * sheets.shape[1] + now) * width, index, width, scratch)
    a, b, c, d = cubic_weights(lag - left)
    real = simd.fma(a, p[0], simd.fma(b, p[2], simd.fma(c, p[4], d * p[6])))
    return real, simd.fma(a, p[1], simd.fma(b, p[3], simd.fma(c, p[5], d * p[7])))
