"""The blocks of states within which the propagators stay.

Give a state one charge for each channel, which that channel's operator raises by 1 and H leaves alone. The two
ends of a line undo each other's charge, so no diagram changes the charges.
Where two paths lead to one state, their charges differ by a cycle, and states whose charges differ by cycles form a
block. Each channel then takes a block into one block, as Seth, Krivenko, Ferrero and Parcollet ask (arXiv:1507.00175),
and crossing lines cannot leave it either.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Lattice:
    """The sums of whole multiples of some integer vectors, kept in echelon form by Euclid's algorithm."""

    def __init__(self, vectors: Iterable[np.ndarray]) -> None:
        self._basis: dict[int, np.ndarray] = {}  # by the position of the first entry that is not 0
        for vector in vectors:
            while vector.any():
                pivot = int(np.flatnonzero(vector)[0])
                kept = self._basis.get(pivot, np.zeros_like(vector))
                while vector[pivot]:
                    kept, vector = vector, kept - kept[pivot] // vector[pivot] * vector
                self._basis[pivot] = kept * np.sign(kept[pivot])

    def remainder(self, vector: np.ndarray) -> tuple[int, ...]:
        """A label that vectors share if they differ by a point of the lattice. It is 0 for those points."""
        for pivot, step in sorted(self._basis.items()):
            vector = vector - vector[pivot] // step[pivot] * step
        return tuple(vector.tolist())


class Partition(NamedTuple):
    """A number for each state."""

    sector: np.ndarray  #: the same for states that any path joins
    block: np.ndarray


def partition(mixing: np.ndarray, channels: np.ndarray) -> Partition:
    """mixing[i, j] is true where H or ρ(0) has an element, and channels[n, i, j] where that operator has one."""
    joins = np.concatenate([[mixing], channels])
    changes = np.eye(len(joins), dtype=np.int64)[:, 1:]
    sector, charges = np.full(len(mixing), -1), np.zeros((len(mixing), len(channels)), np.int64)
    for root in range(len(mixing)):
        waiting = [root] if sector[root] < 0 else []
        sector[waiting] = root
        while waiting:
            state = waiting.pop()
            for sign, neighbours in ((1, joins[:, :, state]), (-1, joins[:, state])):
                join, found = np.nonzero(neighbours & (sector < 0))
                found, first = np.unique(found, return_index=True)
                sector[found], charges[found] = root, charges[state] + sign * changes[join[first]]
                waiting += found.tolist()

    join, after, before = np.nonzero(joins)
    cycles = charges[after] - charges[before] - changes[join]
    lattices = {root: Lattice(np.unique(cycles[sector[after] == root], axis=0)) for root in set(sector.tolist())}
    numbers: dict[tuple, int] = {}
    names = [(root, lattices[root].remainder(charge)) for root, charge in zip(sector.tolist(), charges, strict=True)]
    return Partition(sector, np.array([numbers.setdefault(name, len(numbers)) for name in names]))


def coupled_modes(occupations: np.ndarray, mixing: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """The pairs (a, b) for which no conservation law makes ⟨c†_b c_a⟩ vanish, with those of a = b first.

    `occupations` is [state, mode].
    """

    def changes(elements: np.ndarray) -> np.ndarray:
        after, before = np.nonzero(elements)
        return np.unique(occupations[after] - occupations[before], axis=0)

    # A line adds what one element of its operator does, and takes away what another does.
    by_lines = [change - change[:1] for change in map(changes, channels)]
    lattice, units = Lattice(np.concatenate([changes(mixing), *by_lines])), np.eye(occupations.shape[1], dtype=int)
    pairs = [(a, b) for a, b in np.ndindex(units.shape) if not any(lattice.remainder(units[a] - units[b]))]
    return np.array(sorted(pairs, key=lambda pair: pair[0] != pair[1]), np.int64).reshape(-1, 2)
