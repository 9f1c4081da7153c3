"""The Markov chain of a finite inchworm step.

A configuration is a set of contour times. Its weight sums the kept pairings, spins and operators, so every
set with a vertex after t_↑ can be reached. The empty set has a weight of our choosing, and the number of
visits to it normalises the rest. A chain makes a fixed number of whole, independent excursions from
there, so its estimate has no bias, however short it is.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.rules import LINE
from inchworm_hpc.diagrams.tape import ONE
from inchworm_hpc.jit import helper, kernel
from inchworm_hpc.sampling.metropolis.factors import BareDot, bare_phase, full_propagator, line
from inchworm_hpc.sampling.metropolis.moves import Tally, count_step, make_interval, propose
from inchworm_hpc.sampling.programs import Programs
from inchworm_hpc.sampling.streams import uniform
from inchworm_hpc.sampling.tables import Tables

#: Warm-up tunes the empty set's weight in this many rounds, towards this share of the visits.
_ROUNDS, _EMPTY_SHARE = 3, 0.4
#: A round of this many steps counts as much as the first guess.
_CAUTION = 50


class Pair(NamedTuple):
    """The propagator to find, in contour steps."""

    kind: int  #: 0 for G, n for K of initial state n − 1
    start: float
    fresh: float  #: t_↑
    end: float
    known: int  #: the last row in the tables


@helper
def _propagator(tables: Tables, dot: BareDot, pair: Pair, state: int, start: float, end: float) -> complex:
    """Full before t_↑ and bare after it."""
    value, middle = 1 + 0j, min(max(pair.fresh, start), end)
    if start < middle:
        value = full_propagator(tables, dot, pair.kind, state, start, middle, pair.known)
    if middle < end:
        value *= bare_phase(dot, state, middle, end) * (dot.rho[pair.kind - 1, state] if middle < 0 <= end else 1.0)
    return value


@helper
def _run_tape(tapes: Programs, program: np.record, registers: np.ndarray) -> None:
    position = program["terms"][0]
    for n in range(program["steps"][0], program["steps"][1]):
        step, total = tapes.steps[n], 0j
        for m in range(np.uint64(position), np.uint64(position + step["terms"])):
            term = tapes.terms[m]
            total += term["scale"] * registers[term["left"]] * registers[term["right"]]
        registers[step["target"]] = total
        position += step["terms"]


@helper
def step_weight(
    tapes: Programs,
    tables: Tables,
    dot: BareDot,
    pair: Pair,
    vertices: np.ndarray,
    count: int,
    registers: np.ndarray,
    out: np.ndarray,
) -> float:
    """out[state] = the diagrams on these vertices. Returns Σ|out|, which is the chain's weight."""
    order, fresh, factor = count // 2, 0, tables.lines.unit**count
    for n in range(count):
        fresh += vertices[n, 0] > pair.fresh
        factor = -factor if vertices[n, 0] < 0 else factor
    if fresh == 0:
        return 0.0
    program = tapes.table[order * (order - 1) + fresh - 1]
    for n in range(program["spans"][0], program["spans"][1]):
        span = tapes.spans[n]
        earlier, later = vertices[span["earlier"], 0], vertices[span["later"], 0]
        for leaf in range(span["first"], span["stop"]):
            source = tapes.sources[leaf]
            if span["shape"] == LINE:
                value = line(tables, dot, earlier, later) if source else line(tables, dot, later, earlier)
            else:
                value = _propagator(tables, dot, pair, source, earlier, later)
            registers[span["register"] + leaf - span["first"]] = value
    _run_tape(tapes, program, registers)
    total = 0.0
    for n in range(program["outputs"][0], program["outputs"][1]):
        output = tapes.outputs[n]
        state, value = output["sum"], registers[output["register"]] * (factor * output["scale"])
        value *= _propagator(tables, dot, pair, state, pair.start, vertices[0, 0])
        out[state] = value * _propagator(tables, dot, pair, state, vertices[count - 1, 0], pair.end)
        total += np.sqrt(out[state].real ** 2 + out[state].imag ** 2)
    return total


@kernel
def step_chain(
    tapes: Programs,
    tables: Tables,
    dot: BareDot,
    pair: Pair,
    steps: int,
    key: np.uint64,
    tally: Tally,
    out: np.ndarray,
) -> float:
    """out[state] = the pair's propagator. Returns the same sum taken over the moduli of the diagrams."""
    capacity = 2 * int(np.sqrt(len(tapes.table)))  # there are n (n + 1) tapes up to order n
    vertices, trial = np.empty((capacity, 2)), np.empty((capacity, 2))
    values, new_values = np.zeros_like(out), np.zeros_like(out)
    registers = np.zeros(tapes.registers, np.complex128)
    registers[ONE] = 1
    interval = make_interval(pair.start, pair.end, pair.fresh, tables.lines.unit, 1)
    random = np.array([key, np.uint64(0)])
    empty = 10 * tables.lines.unit**2 * (pair.end - pair.fresh) * interval.scale * interval.spread
    for round_ in range(_ROUNDS + 1):
        measuring = round_ == _ROUNDS
        step, visits, count, size = 0, 0, 0, empty
        out[:] = 0
        while (visits < _EMPTY_SHARE * steps or count > 0) if measuring else step < 8 + steps // 40:
            step, visits = step + 1, visits + (count == 0)
            for state in range(len(out) if count else 0):
                out[state] += values[state] * (1 / size)
            move, new_count, ratio = propose(interval, vertices, count, trial, random)
            accepted, before = False, count
            if ratio > 0:
                weight = empty
                if new_count:
                    weight = step_weight(tapes, tables, dot, pair, trial, new_count, registers, new_values)
                accepted = uniform(random) * size < ratio * weight
                if accepted:
                    vertices, trial, values, new_values = trial, vertices, new_values, values
                    count, size = new_count, weight
            if measuring:
                count_step(tally, before, move, accepted)
        if not measuring:
            empty *= ((step - visits) / (1 - _EMPTY_SHARE) + _CAUTION) / (visits / _EMPTY_SHARE + _CAUTION)
    moduli = empty * (step - visits) / visits
    for state in range(len(out)):
        plain = _propagator(tables, dot, pair, state, pair.start, pair.end)
        out[state], moduli = plain + out[state] * (empty / visits), moduli + abs(plain)
    return moduli
