"""The pairings that diagrams/open_lines.py leads to, against a plain list and against the bare expansion."""

import functools
import math
from collections import Counter
from itertools import product

import pytest
from pairings import all_pairings, kept_pairings

from inchworm_hpc.diagrams.open_lines import choices
from inchworm_hpc.diagrams.rules import NONE


@functools.cache
def walked_pairings(order, fresh=1):
    """Follow every path through the choices of the vertices, and note the lines that it closes."""
    paths = [(0, ())]
    for vertex, possible in enumerate(choices(order, fresh)):
        opened = [(possible.opening[pattern], lines) for pattern, lines in paths]
        closed = [
            (after, (*lines, (int(partner), vertex)))
            for pattern, lines in paths
            for after, partner in zip(possible.closing[pattern], possible.partner[pattern], strict=True)
        ]
        paths = [(pattern, lines) for pattern, lines in opened + closed if pattern != NONE]
    return sorted(tuple(sorted(lines)) for _, lines in paths)


def test_the_connected_diagrams_have_the_known_counts():
    assert [len(walked_pairings(order)) for order in range(1, 8)] == [1, 1, 4, 27, 248, 2830, 38232]


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_paths_are_the_pairings_that_a_step_keeps(order):
    for fresh in range(1, 2 * order + 1):
        assert walked_pairings(order, fresh) == sorted(kept_pairings(order, fresh))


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
            for skeleton in walked_pairings(kept, fresh) if kept else [()]:
                for sizes in product(range(order - kept + 1), repeat=full_propagators):
                    if sum(sizes) == order - kept:
                        found.update(dressed(skeleton, fresh, inner) for inner in product(*map(all_pairings, sizes)))
        assert found == Counter(all_pairings(order))
