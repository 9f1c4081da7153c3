"""Metropolis moves on a set of vertices: insert two, remove two, or shift one.

New vertices are proposed close in real time to a partner, on either branch, where lines are large.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.jit import helper, inlined
from inchworm_hpc.sampling.streams import uniform

MOVES = ("insert", "remove", "shift")
INSERT, REMOVE, SHIFT = range(3)
#: Orders from this one up share the histogram's last bin.
LAST_BIN = 63


class Interval(NamedTuple):
    """The stretch of contour that vertices live on, in steps."""

    start: float
    end: float
    fresh: float  #: t_↑. If it is after `start`, a diagram needs a vertex after it
    scale: float  #: the typical length of a line
    spread: float  #: log(1 + longest line / scale). Lengths are proposed ∝ 1/(scale + length), as a cold bath decays
    labels: int  #: two vertices are inserted or removed together if they have the same label


class Tally(NamedTuple):
    orders: np.ndarray  #: [order]: visits
    moves: np.ndarray  #: [move, (proposed, accepted)]


@inlined
def make_interval(start: float, end: float, fresh: float, line_unit: float, labels: int) -> Interval:
    longest = end - max(start, 0)
    scale = min(0.1 / line_unit, longest)
    return Interval(start, end, fresh, scale, np.log1p(longest / scale), labels)


@inlined
def _length(interval: Interval, random: np.ndarray) -> float:
    return interval.scale * (np.exp(interval.spread * uniform(random)) - 1)


@helper
def _near(interval: Interval, time: float, random: np.ndarray) -> float:
    """A time near this one in real time. The proposal is symmetric; nan stands for a miss."""
    distance = _length(interval, random)
    real = abs(time) + (distance if uniform(random) < 0.5 else -distance)
    if real < 0:
        return np.nan
    return -real if interval.start < 0 and uniform(random) < 0.5 else real


@inlined
def _near_density(interval: Interval, a: float, b: float) -> float:
    branches = 2 if interval.start < 0 else 1
    return 1 / (2 * branches * interval.spread * (interval.scale + abs(abs(a) - abs(b))))


@inlined
def _mixture(interval: Interval, count: int) -> tuple[float, float]:
    """The chances that a pair's first vertex is drawn after t_↑, and near the end. Else it is uniform."""
    if interval.fresh <= interval.start:
        return 0.0, 0.0
    return (1.0, 0.0) if count == 0 else (0.1, 0.7)


@helper
def _pair_density(interval: Interval, count: int, a: float, b: float) -> float:
    """The density with which an insertion into `count` vertices proposes the unordered pair a, b."""
    fresh, near = _mixture(interval, count)
    first = 0.0
    for time in (a, b):
        first += (1 - fresh - near) / (interval.end - interval.start)
        first += near * 2 * _near_density(interval, interval.end, time)
        if time > interval.fresh:
            first += fresh / (interval.end - interval.fresh)
    return first * _near_density(interval, a, b) / interval.labels


@helper
def _first_vertex(interval: Interval, count: int, random: np.ndarray) -> float:
    fresh, near = _mixture(interval, count)
    choice = uniform(random)
    if choice < fresh:
        return interval.fresh + (interval.end - interval.fresh) * uniform(random)
    if choice < fresh + near:
        real = interval.end - _length(interval, random)
        return np.nan if real < 0 else -real if interval.start < 0 and uniform(random) < 0.5 else real
    return interval.start + (interval.end - interval.start) * uniform(random)


@inlined
def _put(vertices: np.ndarray, count: int, time: float, label: float) -> None:
    while count and vertices[count - 1, 0] > time:
        vertices[count, 0], vertices[count, 1] = vertices[count - 1, 0], vertices[count - 1, 1]
        count -= 1
    vertices[count, 0], vertices[count, 1] = time, label


@helper
def _removal_weights(interval: Interval, vertices: np.ndarray, count: int, pick: float) -> tuple[float, int, int]:
    """Pairs are removed in proportion to their closeness. The total, and the pair at which it passes `pick`."""
    total = 0.0
    for b in range(count):
        for a in range(b):
            if vertices[a, 1] == vertices[b, 1]:
                total += _near_density(interval, vertices[a, 0], vertices[b, 0])
                if total >= pick:
                    return total, a, b
    return total, -1, -1


@helper
def propose(
    interval: Interval, vertices: np.ndarray, count: int, trial: np.ndarray, random: np.ndarray
) -> tuple[int, int, float]:
    """Write a changed copy of vertices[:count], rows (time, label) in contour order, to `trial`.

    Returns the move, the new count, and the ratio of the reverse to the forward proposal, or 0 for a miss.
    """
    choice = uniform(random)
    move = INSERT if choice < 0.4 else REMOVE if choice < 0.8 else SHIFT
    if (move == INSERT and count + 2 > len(trial)) or (move != INSERT and count == 0):
        return move, count, 0.0
    drop, also, ratio = -1, -1, 1.0
    if move == REMOVE:
        total = _removal_weights(interval, vertices, count, np.inf)[0]
        _, drop, also = _removal_weights(interval, vertices, count, total * uniform(random))
        a, b = vertices[drop, 0], vertices[also, 0]
        ratio = _pair_density(interval, count - 2, a, b) * total / _near_density(interval, a, b)
    elif move == SHIFT:
        drop = int(uniform(random) * count)
    kept = 0
    for n in range(count):
        if n != drop and n != also:
            trial[kept, 0], trial[kept, 1] = vertices[n, 0], vertices[n, 1]
            kept += 1
    if move == REMOVE:
        return move, kept, ratio
    a = vertices[drop, 0] if move == SHIFT else _first_vertex(interval, count, random)
    b = _near(interval, a, random)
    if not (interval.start < a < interval.end and interval.start < b < interval.end):
        return move, count, 0.0
    label = vertices[drop, 1] if move == SHIFT else np.floor(uniform(random) * interval.labels)
    _put(trial, kept, b, label)
    if move == SHIFT:
        return move, count, 1.0
    _put(trial, kept + 1, a, label)
    total = _removal_weights(interval, trial, count + 2, np.inf)[0]
    return move, count + 2, _near_density(interval, a, b) / (total * _pair_density(interval, count, a, b))


@inlined
def count_step(tally: Tally, count: int, move: int, accepted: bool) -> None:
    tally.orders[min(count // 2, LAST_BIN)] += 1
    tally.moves[move, 0] += 1
    tally.moves[move, 1] += accepted
