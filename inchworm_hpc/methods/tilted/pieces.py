"""The pieces of the integral over tilted gaps: one kind of diagram, at one order, in one band of frequency.

A piece has a stratum for each parity of the outer state, and for each number of vertices on the bra branch.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.fading import Fade
from inchworm_hpc.diagrams.tape import records
from inchworm_hpc.sampling.programs import join
from inchworm_hpc.sampling.qmc.strata import TapeKey, Tapes
from inchworm_hpc.sampling.tilted.walker import BINS, MOST_VERTICES, OUTPUT, STRATUM, Strata, gap_numbers

#: No gap starts more steeply than this.
_STEEPEST = 3.0
#: Gaps are alike if they have the same parity of their state, and are first, last or neither on their branch.
CLASSES = 6


class Kind(enum.IntEnum):
    SIGMA_G = 0
    SIGMA_K = 1
    GREEN = 2


class Tilt(NamedTuple):
    """In steps."""

    depth: float  #: of all gaps together
    rise: float  #: the length over which a gap bends down to its share of that
    odd_share: float  #: the depth of a gap in an odd state, over that in an even one
    window: float  #: the lag at which the piece ends, or inf


class Piece(NamedTuple):
    kind: Kind
    order: int
    band: int
    tilt: Tilt
    densities: np.ndarray  #: [stratum, gap, bin]: how likely each of the even bins of a map is to be
    squares: np.ndarray  #: [stratum]: the mean square of a sample's effect


def tape_keys(order: int) -> list[TapeKey]:
    """The tapes with no vertex on the bra branch serve all strata: see branches.py."""
    return [(order, 0, parity) for parity in (0, 1)]


def _distinct_outputs(
    outputs: np.ndarray, sums: int, are_green: bool, patterns: dict[tuple[float, ...], int]
) -> np.ndarray:
    """Of OUTPUT. A register that goes into several sums is added up only once, under the number of that pattern.

    With its other operator on the bra branch, a greater function becomes a lesser one, and the reverse.
    """
    places, place = np.unique(outputs[["register", "vertex"]], return_inverse=True)
    shares = np.zeros((len(places), sums))
    np.add.at(shares, (place, outputs["sum"]), outputs["scale"])
    scales = shares[np.arange(len(places)), np.argmax(shares != 0, 1)]
    on_ket = (shares / scales[:, None]).astype(np.float32) + 0.0
    on_bra = on_ket[:, np.arange(sums) ^ are_green]
    numbers = [
        [patterns.setdefault(tuple(own.tolist()), len(patterns)) for own in both]
        for both in zip(on_ket, on_bra, strict=True)
    ]
    return records(OUTPUT, register=places["register"], vertex=places["vertex"], scale=scales, sums=np.array(numbers))


def _maps(densities: np.ndarray) -> np.ndarray:
    """The maps of the walker that have these densities[..., bin]."""
    even, below = np.linspace(0, 1, BINS + 1), np.cumsum(densities.reshape(-1, BINS), 1)
    rows = np.arange(len(below))[:, None]  # they are laid end to end, to invert them all at once
    below = np.pad(below / below[:, -1:], ((0, 0), (1, 0))) + 2 * rows
    edges = np.interp(even + 2 * rows, below.ravel(), np.tile(even, len(rows))).astype(np.float32)
    return (edges[:, :-1] + 1j * np.diff(edges)).reshape(densities.shape)


class Diagrams:
    """The tapes of all orders, and the strata that they make."""

    def __init__(self, tapes: Tapes, sums: int, fade: Fade, are_green: bool = False) -> None:
        self._keys, self._fade = [key for key in sorted(tapes) if len(tapes[key].outputs)], fade
        self.orders = sorted({order for order, _, _ in self._keys})
        programs = join([tapes[key] for key in self._keys])
        patterns: dict[tuple[float, ...], int] = {}
        outputs = [_distinct_outputs(tapes[key].outputs, sums, are_green, patterns) for key in self._keys]
        ends = np.cumsum([0, *map(len, outputs)])
        programs.table["outputs"] = np.stack([ends[:-1], ends[1:]], 1)
        self.programs = programs._replace(outputs=np.concatenate(outputs))
        #: [sum of the tapes, sum of the walkers]: the first are these combinations of the second.
        self.combinations = np.transpose(list(patterns))

    def _names(self, kind: Kind, order: int) -> list[tuple[int, int]]:
        """The bra vertices and the parity of each stratum. Mirror images give the rest of a Green's function."""
        bras = {Kind.SIGMA_G: range(1), Kind.SIGMA_K: range(1, 2 * order), Kind.GREEN: range(order, 2 * order)}[kind]
        return [(bra, parity) for bra in bras for parity in (0, 1) if (order, 0, parity) in self._keys]

    def gap_classes(self, kind: Kind, order: int) -> np.ndarray:
        """[stratum, gap]: its parity, plus 0 for the first on a branch, 4 for the last, and 2 for the others."""
        classes = np.zeros((len(names := self._names(kind, order)), MOST_VERTICES), np.int64)
        for own, (bra, parity) in zip(classes, names, strict=True):
            gaps = gap_numbers(2 * order, bra)
            place = np.where(np.isin(gaps, [0, 2 * order - 1]), 0, 1 + (np.abs(gaps - bra) == 1))
            own[: len(gaps)] = 2 * place + (parity + gaps) % 2
        return classes

    def _table(self, piece: Piece) -> np.ndarray:
        """Of STRATUM."""
        kind, order, band, tilt = piece[:4]
        bras, parities = np.transpose(self._names(kind, order))
        shares = np.where(self.gap_classes(kind, order) % 2, tilt.odd_share, 1.0)
        shares[:, 2 * order - 1 :] = 0
        if kind == Kind.SIGMA_K:  # the first gap on the bra is its lag, and stays real
            shares[np.arange(len(bras)), 2 * order - 1 - bras] = 0
        depths = tilt.depth * shares / shares.sum(1, keepdims=True)
        slopes = np.minimum(depths / tilt.rise, _STEEPEST)
        return records(
            STRATUM,
            bra=bras,
            vertices=2 * order,
            program=np.array([self._keys.index((order, 0, parity)) for parity in parities]),
            stream=np.ravel_multi_index((kind, order, band, bras, parities), (len(Kind), *[MOST_VERTICES] * 3, 2)),
            reach=self._fade.end,
            fade=self._fade.length,
            window=tilt.window,
            slope=slopes,
            bend=slopes / np.where(depths, depths, 1),
        )

    def strata(self, pieces: Sequence[Piece]) -> Strata:
        """Those of all these pieces, in turn."""
        densities = np.concatenate([piece.densities for piece in pieces])
        return Strata(np.concatenate([self._table(piece) for piece in pieces]), _maps(densities))

    def block_costs(self, piece: Piece) -> np.ndarray:
        """Rough nanoseconds for a block of each stratum. A model, not a timing, so that plans are reproducible."""
        leaves, terms, outputs = (np.diff(self.programs.table[name])[:, 0] for name in ("sources", "terms", "outputs"))
        programs = [self._keys.index((piece.order, 0, parity)) for _, parity in self._names(piece.kind, piece.order)]
        return 80.0 * piece.order + (40.0 * leaves + 1.5 * terms + 120.0 * outputs)[programs]
