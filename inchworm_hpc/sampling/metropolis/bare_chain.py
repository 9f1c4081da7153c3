"""The Markov chain of the bare expansion, with one determinant for each spin.

A configuration is a set of contour times, each labelled with a spin. The state at t = 0 then fixes every
operator, since a spin's d and d† alternate. The Jordan-Wigner signs cancel those of the crossings between
lines of different spin, so neither appears.
"""

import numpy as np

from inchworm_hpc.jit import helper, kernel
from inchworm_hpc.sampling.metropolis.factors import BareDot, bare_phase, line
from inchworm_hpc.sampling.metropolis.moves import Tally, count_step, make_interval, propose
from inchworm_hpc.sampling.streams import uniform
from inchworm_hpc.sampling.tables import Tables

_SPINS = 2


@helper
def _determinant(matrix: np.ndarray, size: int) -> complex:
    """The determinant by Gaussian elimination with pivoting, which overwrites the matrix."""
    value = 1 + 0j
    for column in range(size):
        pivot, largest = column, 0.0
        for row in range(column, size):
            magnitude = abs(matrix[row, column].real) + abs(matrix[row, column].imag)
            if magnitude > largest:
                pivot, largest = row, magnitude
        if largest == 0:
            return 0j
        if pivot != column:
            value = -value
            for n in range(column, size):
                matrix[pivot, n], matrix[column, n] = matrix[column, n], matrix[pivot, n]
        value *= matrix[column, column]
        inverse = 1 / matrix[column, column]
        for row in range(column + 1, size):
            factor = matrix[row, column] * inverse
            for n in range(column + 1, size):
                matrix[row, n] -= factor * matrix[column, n]
    return value


@helper
def bare_weight(
    tables: Tables,
    dot: BareDot,
    initial: int,
    time: float,
    vertices: np.ndarray,
    count: int,
    ends: np.ndarray,
    matrix: np.ndarray,
) -> tuple[complex, int]:
    """The sum over all pairings, short of lines.unit for each vertex, and the state at the contour's ends."""
    outer, value = initial, (1 + 0j) * (-1) ** (count // 2)
    for n in range(count):
        if vertices[n, 0] < 0:
            outer, value = outer ^ (1 << int(vertices[n, 1])), -value
    state, previous = outer, -time
    for n in range(count):
        value *= bare_phase(dot, state, previous, vertices[n, 0])
        state, previous = state ^ (1 << int(vertices[n, 1])), vertices[n, 0]
    value *= bare_phase(dot, state, previous, time)
    for spin in range(_SPINS):
        found, filled = 0, (outer >> spin) & 1
        for n in range(count):
            if vertices[n, 1] == spin:
                ends[(found + filled) % 2, found // 2] = vertices[n, 0]  # the d† in row 0, the d in row 1
                found += 1
        for a in range(found // 2):
            for b in range(found // 2):
                entry = line(tables, dot, ends[0, a], ends[1, b])
                matrix[a, b] = entry if (ends[0, a] < ends[1, b]) != filled else -entry
        value *= _determinant(matrix, found // 2)
    return value, outer


@kernel
def bare_chain(
    tables: Tables,
    dot: BareDot,
    initial: int,
    row: int,
    max_order: int,
    steps: int,
    key: np.uint64,
    tally: Tally,
    out: np.ndarray,
) -> None:
    """out[state] = the mean of Re(w/|w|) over steps that end in that state. Their sum is the average sign.

    A `max_order` of 0 sets no limit: the arrays then hold many times the orders that have any weight.
    """
    time, unit = float(row), tables.lines.unit
    room = 64 + int(8 * time * unit)
    orders = min(max_order, room) if max_order else room
    vertices, trial = np.empty((2 * orders, 2)), np.empty((2 * orders, 2))
    ends, matrix = np.empty((2, orders)), np.empty((orders, orders), np.complex128)
    interval, random = make_interval(-time, time, -time, unit, _SPINS), np.array([key, np.uint64(0)])
    count, size, sign, outer = 0, 1.0, 1.0, initial
    out[:] = 0
    for step in range(-(steps // 20 + int(200 * (1 + time * unit))), steps):  # warm-up while negative
        move, new_count, ratio = propose(interval, vertices, count, trial, random)
        accepted = False
        if ratio > 0:
            weight, state = bare_weight(tables, dot, initial, time, trial, new_count, ends, matrix)
            accepted = uniform(random) * size < ratio * abs(weight) * unit ** (new_count - count)
            if accepted:
                vertices, trial, count, outer = trial, vertices, new_count, state
                size, sign = abs(weight), weight.real / abs(weight)
        if step >= 0:
            out[outer] += sign / steps
            count_step(tally, count, move, accepted)
