"""Combinatorics: the tables, the finite step's counting, and the tapes."""

import math
from collections import Counter
from itertools import product

import pytest
from pairings import all_pairings, kept_pairings


def test_the_known_counts():
    assert [len(kept_pairings(order)) for order in range(1, 6)] == [1, 1, 4, 27, 248]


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
