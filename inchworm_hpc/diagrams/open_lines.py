"""All pairings of 2n vertices at once, as paths through the ways in which lines can be open.

Going along the contour, each vertex opens a line or closes one. A line that closes crosses every open line that
began after it, and so ties their clusters into one. A step keeps the pairings in which every cluster has a vertex
among the last `fresh`, which lie after t_↑. With one fresh vertex these are the connected pairings.
"""

import functools
from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.rules import NONE

#: The open lines, each named by its first vertex, in order and grouped into clusters.
Clusters = tuple[tuple[int, ...], ...]


class Choices(NamedTuple):
    """What one vertex can do. A pattern is a position in the list of the Clusters that occur before it."""

    opening: np.ndarray  #: [pattern]: the next pattern if it opens a line, or NONE
    closing: np.ndarray  #: [pattern, age]: the same if it closes a line, of which the newest has age 0
    partner: np.ndarray  #: [pattern, age]: where that line began


def _newest_first(clusters: Clusters) -> list[int]:
    return [line for cluster in clusters for line in cluster][::-1]


def _closed(clusters: Clusters, line: int, may_end: bool) -> Clusters | None:
    """What is left when this line closes, or None if that ends its cluster too early."""
    place = next(n for n, cluster in enumerate(clusters) if line in cluster)
    tied = tuple(other for cluster in clusters[place:] for other in cluster if other != line)
    if tied:
        return (*clusters[:place], tied)
    return clusters[:place] if may_end else None


@functools.cache
def choices(order: int, fresh: int = 1) -> list[Choices]:
    """The choices of each vertex that lead to a kept pairing."""
    last = 2 * order - 1

    @functools.cache
    def successors(vertex: int, clusters: Clusters) -> list[Clusters | None]:
        """The patterns after opening a line and after closing each, or None for a dead end."""
        lines = _newest_first(clusters)
        found: list[Clusters | None] = [(*clusters, (vertex,)) if len(lines) < last - vertex else None]
        found += [_closed(clusters, line, vertex > last - fresh) for line in lines]
        return [after if after is not None and can_finish(vertex + 1, after) else None for after in found]

    def can_finish(vertex: int, clusters: Clusters) -> bool:
        return vertex > last or any(after is not None for after in successors(vertex, clusters))

    patterns: dict[Clusters, int] = {(): 0}
    tables = []
    for vertex in range(last + 1):
        following: dict[Clusters, int] = {}
        moves, partner = np.full((len(patterns), 1 + order), NONE), np.full((len(patterns), order), NONE)
        for clusters, pattern in patterns.items():
            lines = _newest_first(clusters)
            partner[pattern, : len(lines)] = lines
            for move, after in enumerate(successors(vertex, clusters)):
                if after is not None:
                    moves[pattern, move] = following.setdefault(after, len(following))
        tables.append(Choices(opening=moves[:, 0], closing=moves[:, 1:], partner=partner))
        patterns = following
    return tables
