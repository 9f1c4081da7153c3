"""Combinatorics: the tables, the finite step's counting, and the tapes."""

import math
from collections import Counter
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inchworm_hpc.diagrams.pairings import all_pairings, kept_pairings
from inchworm_hpc.diagrams.tape import compile_tape
from inchworm_hpc.diagrams.terms import step_terms


def test_the_known_counts():
    assert [len(kept_pairings(order)) for order in range(1, 6)] == [1, 1, 4, 27, 248]
    assert [len(step_terms(order)) for order in range(1, 6)] == [8, 8, 32, 288, 3104]


def dressed(skeleton, fresh, insertions):
    """The bare diagram in which the full propagator before each vertex, and the one up to t_↑, is written out."""
    place, lines, vertex = {}, [], 0
    for old in range(2 * len(skeleton) + 1):
        if old <= 2 * len(skeleton) - fresh:
            lines += [(a + vertex, b + vertex) for a, b in insertions[old]]
            vertex += 2 * len(insertions[old])
        place[old], vertex = vertex, vertex + 1
    return tuple(sorted(lines + [(place[a], place[b]) for a, b in skeleton]))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_finite_step_counts_every_bare_diagram_once(order):
    for fresh in range(2 * order + 1):
        found = Counter()
        for kept in range(math.ceil(fresh / 2), order + 1):
            full_propagators = 2 * kept - fresh + 1
            for skeleton in kept_pairings(kept, fresh) if kept else [()]:
                for sizes in product(range(order - kept + 1), repeat=full_propagators):
                    if sum(sizes) == order - kept:
                        found.update(dressed(skeleton, fresh, inner) for inner in product(*map(all_pairings, sizes)))
        assert found == Counter(all_pairings(order))


products = st.lists(st.tuples(st.integers(-3, 3), st.lists(st.integers(0, 4), max_size=5).map(tuple)), max_size=12)


@given(st.lists(products, min_size=1, max_size=3))
def test_a_tape_computes_its_sums(sums):
    values, tape = np.random.default_rng(0).normal(size=5), compile_tape(sums)
    slots = np.zeros(tape.slots)
    slots[1 : 2 + len(tape.leaves)] = [1, *values[tape.leaves]]
    for (target, a, b, c), scale in zip(tape.steps, tape.scales, strict=True):
        slots[target] = scale * slots[a] * slots[b] + slots[c]
    for terms, (slot, scale) in zip(sums, tape.outputs, strict=True):
        assert slots[slot] * scale == pytest.approx(sum(w * values[list(f)].prod() for w, f in terms), abs=1e-10)
