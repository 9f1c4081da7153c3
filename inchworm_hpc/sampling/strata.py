"""The pieces into which the integral over vertex times is cut, each with a smooth integrand.

The last vertex of a diagram, its tip, is on the ket branch at the latest time. Going back in real time
from it, each further vertex is on the ket or the bra branch. A stratum fixes the order, that pattern of
branches and the parity of the outer state. Its variables are the real-time gaps between the vertices.
One vertex is pinned to the grid: its lag behind the tip names the (t_f, t_i) pair that a sample belongs to.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.sums import Symmetry, green_sums, self_energy_sums
from inchworm_hpc.diagrams.tape import Product, compile_tape

MAX_VERTICES = 12
FREE = -1

STRATUM = np.dtype(
    [
        ("vertices", "i4"),
        ("bra", "i4"),  # the vertices before this one, in contour order, are on the bra branch
        ("pinned", "i4"),  # a rank in real time, where the tip has rank 0
        ("dependent", "i4"),  # for a fixed total lag, the gap that takes up the rest; else FREE
        ("leader", "i4"),  # the stratum whose points, maps and quota this one uses
        ("position", "i4", MAX_VERTICES),  # contour position of each rank
        ("rank", "i4", MAX_VERTICES + 1),  # rank of each position + 1; position −1 is level with the tip
        ("leaves", "i4", 2),  # ranges in the shared arrays
        ("steps", "i4", 2),
        ("outputs", "i4", 2),
    ]
)


class Strata(NamedTuple):
    """All strata of a problem, with their tapes joined end to end."""

    table: np.ndarray  #: of STRATUM
    leaves: np.ndarray  #: rows of diagrams.sums.Leaf
    steps: np.ndarray
    scales: np.ndarray
    outputs: np.ndarray  #: rows (slot, channel), where the channel is the flat index of the sum's key
    output_scales: np.ndarray
    slots: int


#: What selects a tape, the positions by rank, the pinned rank and the dependent gap.
_Piece = tuple[tuple[int, ...], list[int], int, int]


def _patterns(order: int) -> Iterator[tuple[int, list[int]]]:
    """The number of bra vertices, and the contour positions from the latest vertex to the earliest."""
    for on_bra in product((False, True), repeat=2 * order - 1):
        ket, bra = iter(range(2 * order - 2, -1, -1)), iter(range(2 * order))
        yield sum(on_bra), [2 * order - 1, *(next(bra if flag else ket) for flag in on_bra)]


def _assemble(
    pieces: list[_Piece], sums_of: Callable[..., dict[tuple[int, int, int], list[Product]]], shape: tuple
) -> Strata:
    leaves: list = []
    steps: list = []
    scales: list = []
    outputs: list = []
    ranges, slots = {}, 2
    for key in dict.fromkeys(piece[0] for piece in pieces):
        sums = sums_of(*key)
        tape = compile_tape(list(sums.values()))
        found = [
            (slot, np.ravel_multi_index(name, shape), scale)
            for name, (slot, scale) in zip(sums, tape.outputs, strict=True)
            if scale
        ]
        if found:
            before = len(leaves), len(steps), len(outputs)
            leaves, steps, outputs = leaves + tape.leaves, steps + tape.steps.tolist(), outputs + found
            scales += tape.scales.tolist()
            ranges[key] = list(zip(before, (len(leaves), len(steps), len(outputs)), strict=True))
            slots = max(slots, tape.slots)
    rows: list[tuple] = []
    for key, position, pinned, dependent in pieces:
        if key in ranges:
            padding = [0] * (MAX_VERTICES - len(position))
            rank = [0, *np.argsort(position).tolist(), *padding]
            rows.append((len(position), key[1], pinned, dependent, len(rows), position + padding, rank, *ranges[key]))
    return Strata(
        table=np.array(rows, STRATUM),
        leaves=np.array(leaves, np.int32).reshape(-1, 5),
        steps=np.array(steps, np.int32).reshape(-1, 4),
        scales=np.array(scales, np.float32),
        outputs=np.array([output[:2] for output in outputs], np.int32).reshape(-1, 2),
        output_scales=np.array([output[2] for output in outputs], np.float32),
        slots=slots,
    )


def self_energy_strata(max_order: int, leads: int, invariant: bool, symmetry: Symmetry) -> Strata:
    """Orders 2 and up of Σ_G and Σ_K. The channels are [kind, lead, state].

    If H is constant, Σ_G is needed at one lag in each row. Then there is a stratum for each gap that may
    be the long one, and smooth weights that add up to 1 share each configuration among them.

    Exchanging the branches of all vertices but the tip, and the parity, gives a stratum's mirror image.
    Their contributions to the trace cancel point by point, so the two use the same points.
    """
    pieces: list[_Piece] = [
        ((order, bra, parity), position, position.index(0), dependent)
        for order in range(2, max_order + 1)
        for bra, position in _patterns(order)
        for parity in (0, 1)
        for dependent in (range(2 * order - 1) if invariant and not bra else (FREE,))
    ]
    shape = (len(symmetry.twins), leads, len(symmetry.twins[0]))
    strata = _assemble(pieces, lambda order, bra, parity: self_energy_sums(order, bra, parity, leads, symmetry), shape)
    assert len(strata.table) == len(pieces)
    first: dict[tuple, int] = {}
    for index, ((_, bra, parity), position, _, dependent) in enumerate(pieces):
        if dependent == FREE:
            pattern = tuple((place < bra) == parity for place in position[1:])
            strata.table["leader"][index] = first.setdefault(pattern, index)
    return strata


def green_strata(max_order: int, symmetry: Symmetry) -> Strata:
    """Orders 2 and up of the Green's functions. The channels are [initial, spin, lesser or greater]."""
    pieces: list[_Piece] = [
        ((order, bra, parity, partner), position, position.index(partner), FREE)
        for order in range(2, max_order + 1)
        for bra, position in _patterns(order)
        for parity in (0, 1)
        for partner in range(1, 2 * order - 2)
    ]
    shape = (len(symmetry.twins) - 1, 2, 2)
    return _assemble(
        pieces, lambda order, bra, parity, partner: green_sums(order, bra, parity, partner, symmetry), shape
    )
