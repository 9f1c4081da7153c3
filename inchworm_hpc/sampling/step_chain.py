"""The Markov chain of a finite inchworm step.

A configuration is a set of contour times. Its weight sums the kept pairings, spins and operators, so every
set with a vertex after t_↑ can be reached. The empty set has a weight of our choosing, and the number of
visits to it normalises the rest. A chain makes a fixed number of whole, independent excursions from
there, so its estimate has no bias, however short it is.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.sums import LINE, finite_step_sums
from inchworm_hpc.diagrams.tape import FIRST_LEAF, ONE, compile_tape
from inchworm_hpc.jit import helper, kernel
from inchworm_hpc.sampling.factors import BareDot, bare_phase, full_propagator, line
from inchworm_hpc.sampling.moves import Tally, count_step, make_interval, propose
from inchworm_hpc.sampling.streams import uniform
from inchworm_hpc.sampling.tables import Tables

#: Warm-up tunes the empty set's weight in this many rounds, towards this share of the visits.
_ROUNDS, _EMPTY_SHARE = 3, 0.4
#: A round of this many steps counts as much as the first guess.
_CAUTION = 50


class StepTapes(NamedTuple):
    """A tape for each order and number of vertices after t_↑, joined end to end."""

    ranges: np.ndarray  #: [order, fresh, (leaves, steps), (first, stop)]
    leaves: np.ndarray
    steps: np.ndarray
    scales: np.ndarray
    outputs: np.ndarray  #: [order, fresh, state]: a slot
    output_scales: np.ndarray
    slots: int


class Pair(NamedTuple):
    """The propagator to find, in contour steps."""

    kind: int  #: 0 for G, n for K of initial state n − 1
    start: float
    fresh: float  #: t_↑
    end: float
    known: int  #: the last row in the tables


def step_tapes(max_order: int, states: int) -> StepTapes:
    shape = (max_order + 1, 2 * max_order + 1)
    ranges, outputs = np.zeros((*shape, 2, 2), np.int64), np.zeros((*shape, states, 2))
    keys = [(order, fresh) for order in range(1, max_order + 1) for fresh in range(1, 2 * order + 1)]
    tapes = [compile_tape(finite_step_sums(*key, states)) for key in keys]
    ends = np.zeros(2, np.int64)
    for key, tape in zip(keys, tapes, strict=True):
        begins, ends = ends, ends + np.array([len(tape.leaves), len(tape.steps)])
        ranges[key], outputs[key] = np.stack([begins, ends], 1), tape.outputs
    return StepTapes(
        ranges=ranges,
        leaves=np.array([leaf for tape in tapes for leaf in tape.leaves], np.int32),
        steps=np.concatenate([tape.steps for tape in tapes]),
        scales=np.concatenate([tape.scales for tape in tapes]),
        outputs=outputs[..., 0].astype(np.int64),
        output_scales=outputs[..., 1].copy(),
        slots=max(tape.slots for tape in tapes),
    )


@helper
def _propagator(tables: Tables, dot: BareDot, pair: Pair, state: int, start: float, end: float) -> complex:
    """Full before t_↑ and bare after it."""
    value, middle = 1 + 0j, min(max(pair.fresh, start), end)
    if start < middle:
        value = full_propagator(tables, pair.kind, state, start, middle, pair.known)
    if middle < end:
        value *= bare_phase(dot, state, middle, end) * (dot.rho[pair.kind - 1, state] if middle < 0 <= end else 1.0)
    return value


@helper
def step_weight(
    tapes: StepTapes,
    tables: Tables,
    dot: BareDot,
    pair: Pair,
    vertices: np.ndarray,
    count: int,
    slots: np.ndarray,
    out: np.ndarray,
) -> float:
    """out[state] = the diagrams on these vertices. Returns Σ|out|, which is the chain's weight."""
    order, fresh, factor = count // 2, 0, (-(tables.line_unit**2)) ** (count // 2)
    for n in range(count):
        fresh += vertices[n, 0] > pair.fresh
        factor = -factor if vertices[n, 0] < 0 else factor
    if fresh == 0:
        return 0.0
    first = tapes.ranges[order, fresh, 0, 0]
    for n in range(first, tapes.ranges[order, fresh, 0, 1]):
        earlier, later, detail = (vertices[tapes.leaves[n, 1], 0], vertices[tapes.leaves[n, 2], 0], tapes.leaves[n, 4])
        if tapes.leaves[n, 0] == LINE:
            value = line(tables, later, earlier) if detail else line(tables, earlier, later)
        else:
            value = _propagator(tables, dot, pair, detail, earlier, later)
        slots[FIRST_LEAF + n - first] = value
    for n in range(tapes.ranges[order, fresh, 1, 0], tapes.ranges[order, fresh, 1, 1]):
        target, a, b, c = tapes.steps[n, 0], tapes.steps[n, 1], tapes.steps[n, 2], tapes.steps[n, 3]
        slots[np.uint32(target)] = tapes.scales[n] * slots[np.uint32(a)] * slots[np.uint32(b)] + slots[np.uint32(c)]
    total = 0.0
    for state in range(len(out)):
        value = slots[tapes.outputs[order, fresh, state]] * (factor * tapes.output_scales[order, fresh, state])
        value *= _propagator(tables, dot, pair, state, pair.start, vertices[0, 0])
        out[state] = value * _propagator(tables, dot, pair, state, vertices[count - 1, 0], pair.end)
        total += np.sqrt(out[state].real ** 2 + out[state].imag ** 2)
    return total


@kernel
def step_chain(
    tapes: StepTapes,
    tables: Tables,
    dot: BareDot,
    pair: Pair,
    steps: int,
    key: np.uint64,
    tally: Tally,
    out: np.ndarray,
) -> float:
    """out[state] = the pair's propagator. Returns the same sum taken over the moduli of the diagrams."""
    capacity = tapes.ranges.shape[1] - 1
    vertices, trial = np.empty((capacity, 2)), np.empty((capacity, 2))
    values, new_values = np.zeros_like(out), np.zeros_like(out)
    slots = np.zeros(tapes.slots, np.complex128)
    slots[ONE] = 1
    interval = make_interval(pair.start, pair.end, pair.fresh, tables.line_unit, 1)
    random = np.array([key, np.uint64(0)])
    empty = 10 * tables.line_unit**2 * (pair.end - pair.fresh) * interval.scale * interval.spread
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
                weight = (
                    step_weight(tapes, tables, dot, pair, trial, new_count, slots, new_values) if new_count else empty
                )
                accepted = uniform(random) * size < ratio * weight
                if accepted:
                    vertices, trial, values, new_values, count, size = (
                        trial,
                        vertices,
                        new_values,
                        values,
                        new_count,
                        weight,
                    )
            if measuring:
                count_step(tally, before, move, accepted)
        if not measuring:
            empty *= ((step - visits) / (1 - _EMPTY_SHARE) + _CAUTION) / (visits / _EMPTY_SHARE + _CAUTION)
    moduli = empty * (step - visits) / visits
    for state in range(len(out)):
        plain = _propagator(tables, dot, pair, state, pair.start, pair.end)
        out[state], moduli = plain + out[state] * (empty / visits), moduli + abs(plain)
    return moduli
