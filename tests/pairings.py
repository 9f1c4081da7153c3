"""Pairings of vertices, numbered in contour order, and which of them a step keeps."""

import functools
from collections.abc import Iterator
from itertools import combinations

Line = tuple[int, int]
Pairing = tuple[Line, ...]


def _pair_up(vertices: tuple[int, ...]) -> Iterator[Pairing]:
    if not vertices:
        yield ()
    for n in range(1, len(vertices)):
        for rest in _pair_up(vertices[1:n] + vertices[n + 1 :]):
            yield ((vertices[0], vertices[n]), *rest)


def all_pairings(order: int) -> Iterator[Pairing]:
    """The (2n − 1)!! ways to join 2n vertices, each line as (earlier, later)."""
    return _pair_up(tuple(range(2 * order)))


def cross(a: Line, b: Line) -> bool:
    return a[0] < b[0] < a[1] < b[1] or b[0] < a[0] < b[1] < a[1]


def sign(pairing: Pairing) -> int:
    """−1 to the number of crossings."""
    return (-1) ** sum(cross(a, b) for a, b in combinations(pairing, 2))


def clusters(pairing: Pairing) -> list[set[Line]]:
    """The groups of lines that crossings tie together."""
    groups: list[set[Line]] = []
    for line in pairing:
        touched = [group for group in groups if any(cross(line, other) for other in group)]
        groups = [group for group in groups if group not in touched] + [{line}.union(*touched)]
    return groups


@functools.cache
def _reaches(order: int) -> list[tuple[Pairing, int]]:
    """Each pairing, with the last vertex of the cluster that ends first."""
    return [
        (pairing, min(max(later for _, later in group) for group in clusters(pairing)))
        for pairing in all_pairings(order)
    ]


def kept_pairings(order: int, fresh: int = 1) -> list[Pairing]:
    """Those in which every cluster has a vertex among the last `fresh`, which lie after t_↑.

    With one fresh vertex these are the connected pairings of the differential step. With 2n they are all.
    """
    return [pairing for pairing, reach in _reaches(order) if reach >= 2 * order - fresh]
