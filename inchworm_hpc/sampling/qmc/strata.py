"""The pieces into which the integral over vertex times is cut, each with a smooth integrand.

The last vertex of a diagram is on the ket branch, at the latest time. Going back in real time from it, each further
vertex is on the ket or the bra branch. A stratum fixes the order, that pattern of branches and the parity of the
outer state. Its variables are the real-time gaps between the vertices. The age of a vertex is its distance back from
the last one, and the age of one of them names the (t_f, t_i) pair that a sample belongs to. The sample is added to
the cell around the nearest lag of the grid, and `node_values` turns those sums into values at the lags.

A plain stratum of Σ_K may be replaced by a tilted one and a remainder, which have its pattern: see fits.py. That has
to be done for a whole order, since only the sum over the patterns is the same with and without a tilt.
"""

import functools
from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.tape import Tape
from inchworm_hpc.sampling.programs import Programs, join

MAX_VERTICES = 14
FREE = -1
#: The kinds of strata.
PLAIN, TILTED, REMAINDER = range(3)
#: The lowest order that may be tilted. Below it, Sobol points do as well.
FIRST_TILTED = 3

STRATUM = np.dtype(
    [
        ("vertices", "i4"),
        ("bra", "i4"),  # the vertices before this one, in contour order, are on the bra branch
        ("dependent", "i4"),  # for a fixed total lag, the gap that takes up the rest; else FREE
        ("program", "i4"),
        ("kind", "i4"),
        ("position", "i4", MAX_VERTICES),  # contour position of each rank in real time, where the last has rank 0
        ("rank", "i4", MAX_VERTICES + 1),  # rank of each position + 1; position −1 is level with the last
    ]
)

#: What selects a tape: the order, the number of bra vertices, and the parity.
TapeKey = tuple[int, ...]
Tapes = Mapping[TapeKey, Tape]


class Strata(NamedTuple):
    table: np.ndarray  #: of STRATUM
    programs: Programs


class _Piece(NamedTuple):
    key: TapeKey
    position: list[int]
    dependent: int = FREE


def _patterns(order: int) -> Iterator[tuple[int, list[int]]]:
    """The number of bra vertices, and the contour positions from the latest vertex to the earliest."""
    for on_bra in product((False, True), repeat=2 * order - 1):
        ket, bra = iter(range(2 * order - 2, -1, -1)), iter(range(2 * order))
        yield sum(on_bra), [2 * order - 1, *(next(bra if flag else ket) for flag in on_bra)]


def _assemble(pieces: Iterator[_Piece], tapes: Tapes) -> Strata:
    """The pieces that have any diagram."""
    programs = {key: n for n, key in enumerate(key for key in sorted(tapes) if len(tapes[key].outputs))}
    rows: list[tuple] = []
    for key, position, dependent in pieces:
        if key in programs:
            padding = [0] * (MAX_VERTICES - len(position))
            rank = [0, *sorted(range(len(position)), key=position.__getitem__), *padding]
            rows.append((len(position), key[1], dependent, programs[key], PLAIN, position + padding, rank))
    return Strata(np.array(rows, STRATUM), join([tapes[key] for key in programs]))


def self_energy_keys(order: int) -> list[TapeKey]:
    return [(order, bra, parity) for bra in range(2 * order) for parity in (0, 1)]


def green_keys(order: int) -> list[TapeKey]:
    return [key for key in self_energy_keys(order) if key[1]]


def self_energy_strata(tapes: Tapes, time_invariant: bool) -> Strata:
    """The strata of Σ_G and Σ_K, for the orders that have tapes.

    If H is constant, Σ_G is needed at one lag in each row. Then there is a stratum for each gap that may
    be the long one, and smooth weights that add up to 1 share each configuration among them.

    A stratum whose latest vertex but one is on the bra branch has its mirror image in its tape.
    """

    def pieces() -> Iterator[_Piece]:
        for order in sorted({key[0] for key in tapes}):
            for (bra, position), parity in product(_patterns(order), (0, 1)):
                key = order, bra, parity
                if time_invariant and not bra:
                    yield from (_Piece(key, position, dependent=gap) for gap in range(2 * order - 1))
                elif not bra or position[1] < bra:
                    yield _Piece(key, position)

    return _assemble(pieces(), tapes)


def with_fits(strata: Strata) -> Strata:
    """These strata, and after them the tilted strata and the remainders that may replace some."""
    replaceable = strata.table[(strata.table["bra"] > 0) & (strata.table["vertices"] >= 2 * FIRST_TILTED)]
    tilted, remainders = replaceable.copy(), replaceable.copy()
    tilted["kind"], remainders["kind"] = TILTED, REMAINDER
    return strata._replace(table=np.concatenate([strata.table, tilted, remainders]))


def green_strata(tapes: Tapes) -> Strata:
    """The strata of the Green's functions, for the orders that have tapes. Each tape has the mirror image too."""
    pieces = (
        _Piece((order, bra, parity), position)
        for order in sorted({key[0] for key in tapes})
        for (bra, position), parity in product(_patterns(order), (0, 1))
        if position[1] < bra
    )
    return _assemble(pieces, tapes)


#: A node's value from the five cells around it, which is exact up to the fifth power.
_CENTRAL = np.array([9, -116, 2134, -116, 9]) / 1920
#: The first three nodes take the first six cells, for the same accuracy.
_END_NODES, _END_CELLS = 3, 6


@functools.cache
def _from_first_cells(edges: tuple[float, ...]) -> np.ndarray:
    """[node, cell]: the polynomial that has the given integrals between these edges, at each cell's node."""
    powers = np.arange(len(edges) - 1)
    integrals = np.diff(np.array(edges)[:, None] ** (powers + 1) / (powers + 1), axis=0)
    return np.linalg.solve(integrals.T, powers ** powers[:, None]).T


def _combined(weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A matrix product whose bits do not depend on how many runs there are."""
    return np.sum([cells[..., n, None] * column for n, column in enumerate(weights.T)], 0)


def node_values(cells: np.ndarray) -> np.ndarray:
    """Turn a smooth function's integrals over two or more cells into its values at the nodes, along the last axis.

    The nodes are 0, 1, ..., top. A node's cell reaches half a step to each side, but not beyond 0 and top.
    """
    top = cells.shape[-1] - 1
    edges = (0.0, *(n + 0.5 for n in range(min(top, _END_CELLS))), float(top))[: _END_CELLS + 1]
    weights = _from_first_cells(edges)
    if top < _END_CELLS:
        return _combined(weights, cells)
    values = np.zeros_like(cells)
    for n, weight in enumerate(_CENTRAL):
        values[..., 2:-2] += weight * cells[..., n : top - 3 + n]
    values[..., :_END_NODES] = _combined(weights[:_END_NODES], cells)
    values[..., : -_END_NODES - 1 : -1] = _combined(weights[:_END_NODES], cells[..., ::-1])
    return values
