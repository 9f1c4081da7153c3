"""The pieces into which the integral over vertex times is cut, each with a smooth integrand.

The last vertex of a diagram, its tip, is on the ket branch at the latest time. Going back in real time
from it, each further vertex is on the ket or the bra branch. A stratum fixes the order, that pattern of
branches and the parity of the outer state. Its variables are the real-time gaps between the vertices.
One vertex is pinned to the grid: its lag behind the tip names the (t_f, t_i) pair that a sample belongs to.
"""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.tape import Tape
from inchworm_hpc.sampling.programs import Programs, join

MAX_VERTICES = 12
FREE = -1

STRATUM = np.dtype(
    [
        ("vertices", "i4"),
        ("bra", "i4"),  # the vertices before this one, in contour order, are on the bra branch
        ("pinned", "i4"),  # a rank in real time, where the tip has rank 0
        ("dependent", "i4"),  # for a fixed total lag, the gap that takes up the rest; else FREE
        ("leader", "i4"),  # the stratum whose points, maps and quota this one uses
        ("program", "i4"),
        ("position", "i4", MAX_VERTICES),  # contour position of each rank
        ("rank", "i4", MAX_VERTICES + 1),  # rank of each position + 1; position −1 is level with the tip
    ]
)

#: What selects a tape: the order, the number of bra vertices, the parity, and for Green's functions the partner.
TapeKey = tuple[int, ...]
Tapes = Mapping[TapeKey, Tape]


class Strata(NamedTuple):
    table: np.ndarray  #: of STRATUM
    programs: Programs


class _Piece(NamedTuple):
    key: TapeKey
    position: list[int]
    pinned: int
    dependent: int = FREE
    family: tuple | None = None  #: pieces of one family use the same points


def _patterns(order: int) -> Iterator[tuple[int, list[int]]]:
    """The number of bra vertices, and the contour positions from the latest vertex to the earliest."""
    for on_bra in product((False, True), repeat=2 * order - 1):
        ket, bra = iter(range(2 * order - 2, -1, -1)), iter(range(2 * order))
        yield sum(on_bra), [2 * order - 1, *(next(bra if flag else ket) for flag in on_bra)]


def _assemble(pieces: Iterator[_Piece], tapes: Tapes) -> Strata:
    """The pieces that have any diagram."""
    programs = {key: n for n, key in enumerate(key for key in sorted(tapes) if len(tapes[key].outputs))}
    rows: list[tuple] = []
    leaders: dict[tuple, int] = {}
    for key, position, pinned, dependent, family in pieces:
        if key in programs:
            leader = len(rows) if family is None else leaders.setdefault(family, len(rows))
            padding = [0] * (MAX_VERTICES - len(position))
            rank = [0, *sorted(range(len(position)), key=position.__getitem__), *padding]
            rows.append((len(position), key[1], pinned, dependent, leader, programs[key], position + padding, rank))
    return Strata(np.array(rows, STRATUM), join([tapes[key] for key in programs]))


def self_energy_keys(order: int) -> list[TapeKey]:
    return [(order, bra, parity) for bra in range(2 * order) for parity in (0, 1)]


def green_keys(order: int) -> list[TapeKey]:
    return [(*key, partner) for key in self_energy_keys(order) for partner in range(1, 2 * order - 2)]


def self_energy_strata(tapes: Tapes, invariant: bool, bosons: bool) -> Strata:
    """The strata of Σ_G and Σ_K, for the orders that have tapes.

    If H is constant, Σ_G is needed at one lag in each row. Then there is a stratum for each gap that may
    be the long one, and smooth weights that add up to 1 share each configuration among them.

    Exchanging the branches of all vertices but the tip gives a stratum's mirror image, which has the other parity
    if the tip is a fermion and the same if it is a boson. Their contributions to the trace cancel point by point,
    so they use the same points.
    """

    def pieces() -> Iterator[_Piece]:
        for order in sorted({key[0] for key in tapes}):
            for (bra, position), parity in product(_patterns(order), (0, 1)):
                key, pinned = (order, bra, parity), position.index(0)
                if invariant and not bra:
                    yield from (_Piece(key, position, pinned, gap) for gap in range(2 * order - 1))
                    continue
                side = position[1] < bra if bosons else parity
                yield _Piece(key, position, pinned, family=tuple((place < bra) == side for place in position[1:]))

    return _assemble(pieces(), tapes)


def green_strata(tapes: Tapes) -> Strata:
    """The strata of the Green's functions, for the orders that have tapes."""
    pieces = (
        _Piece((order, bra, parity, partner), position, position.index(partner))
        for order in sorted({key[0] for key in tapes})
        for bra, position in _patterns(order)
        for parity in (0, 1)
        for partner in range(1, 2 * order - 2)
    )
    return _assemble(pieces, tapes)
