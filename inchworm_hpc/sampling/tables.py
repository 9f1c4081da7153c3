"""Single-precision copies of the propagators and the hybridization lines, laid out for walkers.

A one-time table holds a function of the lag alone. It is kept on a grid FINE times finer than the step, and read at
the nearest point. A two-time table is read by cubic interpolation in (row, lag). So that its 4 × 4 patch of nodes is
always whole, a row continues for GHOSTS lags past t₂ = 0, and the first rows continue to row 3.
"""

import math
from typing import NamedTuple

import numpy as np

from inchworm_hpc.jit import helper, inlined, lean_kernel, simd
from inchworm_hpc.jit.simd import Lanes


class Front(NamedTuple):
    """The row that the walkers are sampling."""

    row: int  #: the time of the last vertex
    known: int  #: the last row in the tables
    reach: int  #: the most steps by which a vertex may lie before the last
    carry: float = 0.0  #: the share of the row before that is carried over, and so left out: see sampling/qmc/plan.py
    fade: float = 0.0  #: the steps before the reach over which a diagram fades out, by the age of its oldest vertex


FINE = 32
GHOSTS = 6
#: Smaller values are stored as zero, since products of them would be slow subnormal numbers.
_NEGLIGIBLE = 1e-12
#: [fine point, node]: the Lagrange weights of nodes 0 to 5.
_SIX_POINT_WEIGHTS = np.array(
    [
        [math.prod((x - other) / (node - other) for other in range(6) if other != node) for node in range(6)]
        for x in (np.arange(6 * FINE) / FINE).tolist()
    ]
)

#: A line is the sum of its parts, first..stop−1. Without driven leads, line n has the one part n.
PARTS = np.dtype([("first", "i4"), ("stop", "i4")])
#: Where a propagator's transposed element is stored: it is sign × that slot.
TRANSPOSE = np.dtype([("slot", "u4"), ("sign", "f4")])


class Lines(NamedTuple):
    """Between an old and a young time, a part is function(young − old) × drive(young) × drive(old)*."""

    functions: np.ndarray  #: [part, fine lag], at most 1 in size
    drives: np.ndarray  #: [drive, fine time], at most 1 in size; no rows if no lead is driven
    drive_of: np.ndarray  #: [part]
    parts: np.ndarray  #: [line], of PARTS
    unit: float  #: Δt √(the largest line), which each vertex carries instead


class Tables(NamedTuple):
    """What the walkers of one run read. The slots of the propagators run through `one_time` and then `two_time`."""

    lines: Lines
    one_time: np.ndarray  #: [slot, fine lag]: G if H is constant, and in a steady state K too
    two_time: np.ndarray  #: [slot, place, lag]
    transposes: np.ndarray  #: [slot], of TRANSPOSE
    places: np.ndarray = np.zeros(0, np.int64)  #: [row]: in `two_time`, with the rows of its memory just before it


def table_shapes(one_time: int, two_time: int, places: int, memory: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of so many one-time and two-time tables."""
    return (one_time, FINE * (memory + 1)), (two_time, max(places, 4), max(memory, 3) + 1 + GHOSTS)


def single_precision(values: np.ndarray) -> np.ndarray:
    """Convert values of at most about 1 for the walkers."""
    return np.where(np.abs(values) > _NEGLIGIBLE, values, 0).astype(np.complex64)


@helper
def _polynomial(values: np.ndarray, first: int, count: int, phase: complex, x: float) -> complex:
    """At x, the curve phase^x × polynomial through values[first : first + count]."""
    total, angle = 0j, np.arctan2(phase.imag, phase.real)
    for node in range(first, first + count):
        weight = 1.0
        for other in range(first, first + count):
            if other != node:
                weight *= (x - other) / (node - other)
        total += weight * values[node] * (np.exp(1j * angle * (x - node)) if angle else 1.0)
    return total


@helper
def _publish_row(table: np.ndarray, place: int, values: np.ndarray, row: int, phase: complex) -> None:
    """Copy a row of a propagator to its place in a two-time table. `phase` is the bare propagator of the first step."""
    known = min(row + 1, len(values))
    for lag in range(known):
        table[place, lag] = values[lag] if abs(values[lag].real) + abs(values[lag].imag) > _NEGLIGIBLE else 0
    count = min(known, 4)
    for lag in range(known, known + GHOSTS):
        table[place, lag] = _polynomial(values, known - count, count, phase if count < 4 else 1 + 0j, lag)
    for later in range(row + 1, 4):
        for lag in range(known + GHOSTS - 1):
            table[place - row + later, lag] = _polynomial(table[place - row :, lag], 0, row + 1, 1 + 0j, later)


@helper
def _publish_lag(table: np.ndarray, values: np.ndarray, row: int, phase: complex) -> None:
    """Interpolate G(lag) onto the fine grid, wherever the value at lag = row matters."""
    count = min(row + 1, 6)
    for point in range(FINE * max(row - 5, 0), FINE * row + 2):
        first = max(0, min(point // FINE - 2, row + 1 - count))
        if count < 6:
            value = _polynomial(values, first, count, phase if count < 4 else 1 + 0j, point / FINE)
        else:
            value = 0j
            for node in range(6):
                value += _SIX_POINT_WEIGHTS[point - FINE * first, node] * values[first + node]
        table[point] = value if abs(value.real) + abs(value.imag) > _NEGLIGIBLE else 0


@lean_kernel
def publish_two_time(
    two_time: np.ndarray, place: int, propagators: np.ndarray, source: int, row: int, phases: np.ndarray
) -> None:
    """Copy a row, which is held as propagators[slot, source, lag], to its place in the two-time tables."""
    for slot in range(len(two_time)):
        _publish_row(two_time[slot], place, propagators[slot, source], row, phases[slot])


@lean_kernel
def publish_one_time(one_time: np.ndarray, propagators: np.ndarray, row: int, phases: np.ndarray) -> None:
    """Bring the one-time tables up to date with propagators[slot, 0, lag], at the lag `row`."""
    for slot in range(len(one_time)):
        _publish_lag(one_time[slot], propagators[slot, 0], row, phases[slot])


def one_time_tables(values: np.ndarray) -> np.ndarray:
    """values[slot, lag] on the fine grid, each point from the polynomial through the six nearest lags."""
    windows = np.lib.stride_tricks.sliding_window_view(values, 6, axis=1)
    weights = _SIX_POINT_WEIGHTS.T
    first, last = windows[:, 0] @ weights[:, : 2 * FINE], windows[:, -1] @ weights[:, 3 * FINE :]
    inner = windows.reshape(-1, 6) @ weights[:, 2 * FINE : 3 * FINE]
    return single_precision(np.hstack([first, inner.reshape(len(values), -1), last]))


@inlined
def nearest(time: Lanes) -> Lanes:
    """The index on the fine grid of a time ≥ 0, given in steps."""
    return simd.integers(simd.fma(time, FINE, 0.5))


@inlined
def smooth_step(x: Lanes) -> Lanes:
    """Rises from 0 at x = 0 to 1 at x = 1, with no slope and no curvature at either end. For lanes or for numbers."""
    return x * x * x * (10 + x * (6 * x - 15))


@inlined
def cubic_weights(x: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The Lagrange weights of nodes 0 to 3 at x, for lanes or for a number."""
    low, high = x * (x - 1), (x - 2) * (x - 3)
    return (1 - x) * high * (1 / 6), x * high * 0.5, low * (3 - x) * 0.5, low * (x - 2) * (1 / 6)


@inlined
def _less_the_row_before(front: Front, first: Lanes, x: Lanes, old: Lanes, row_weights: np.ndarray) -> Lanes:
    """Turn the weights of four rows for K(t) into those of five for K(t) − carry × K(t − Δt). Gives their first row.

    A sample with a vertex in the first step did not exist a row ago. No stencil reaches before row 0.
    """
    carry = simd.if_less(front.row - 1, old, 0, front.carry)
    shift = simd.if_less(-front.row, first, 1, 0)
    before, lower = cubic_weights(x - 1 + shift), simd.floats(0)
    for n, weight in enumerate(cubic_weights(x)):
        simd.store(row_weights, n, simd.if_less(0, shift, lower, weight) - carry * before[n])
        lower = weight
    simd.store(row_weights, 4, shift * lower)
    return first - shift


@inlined
def locate_patch(
    two_time: np.ndarray, front: Front, young: Lanes, old: Lanes, row_weights: np.ndarray
) -> tuple[Lanes, Lanes]:
    """Find the patch of nodes around the propagator between two vertices, whose ages are `young` and `old`.

    The patch has four lags in each of four known rows, or of five with a carry. This stores the weights of its rows.
    It returns the offset of its first node, and the propagator's position among its lags. So that the offset is never
    negative, it counts from as many rows before the front as a row has lags.
    """
    latest = max(front.known - 3, 0) - front.row  # relative to the front, to keep single precision late in a run
    first = simd.floor(0 - young) - 1
    first = simd.if_less(first, latest, first, latest)
    first = simd.if_less(first, -front.row, -front.row, first)
    if front.carry:
        first = _less_the_row_before(front, first, 0 - young - first, old, row_weights)
    else:
        for n, weight in enumerate(cubic_weights(0 - young - first)):
            simd.store(row_weights, n, weight)
    lag = old - young
    left = simd.if_less(lag, 1, 0, simd.floor(lag) - 1)
    return simd.integers(first + two_time.shape[2]) * two_time.shape[2] + simd.integers(left), lag - left


@inlined
def read_patch(
    tables: Tables, table: int, front: Front, offset: Lanes, position: Lanes, row_weights: np.ndarray
) -> tuple[Lanes, Lanes]:
    """A two-time table's value at the place that `locate_patch` has found."""
    two_time, width = tables.two_time, tables.two_time.shape[2]
    start = (table * two_time.shape[1] + tables.places[front.row] - width) * width
    if front.carry:
        p = simd.gather_five_rows(two_time, start, offset, width, row_weights)
    else:
        p = simd.gather_four_rows(two_time, start, offset, width, row_weights)
    a, b, c, d = cubic_weights(position)
    real = simd.fma(a, p[0], simd.fma(b, p[2], simd.fma(c, p[4], d * p[6])))
    return real, simd.fma(a, p[1], simd.fma(b, p[3], simd.fma(c, p[5], d * p[7])))
