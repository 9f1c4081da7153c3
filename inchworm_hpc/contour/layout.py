"""Where the elements of the block matrices G and K are stored, and how such matrices multiply.

A slot is the place of one distinct element: those that vanish are not stored, and equal ones share a slot. The slots
of G come first, and then those of each initial state's K. Self-energies, memory integrals and bare propagators have
the same form, and use the same slots.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from inchworm_hpc.contour.blocks import partition
from inchworm_hpc.contour.symmetry import equal_elements
from inchworm_hpc.diagrams.rules import NONE, stored_elements
from inchworm_hpc.diagrams.tape import records
from inchworm_hpc.physics.drives import support
from inchworm_hpc.physics.impurity import Impurity
from inchworm_hpc.sampling.tables import TRANSPOSE

#: One term of a product of matrices: target += weight × left × right. They are sorted by `left`.
PRODUCT = np.dtype([("left", "i8"), ("right", "i8"), ("target", "i8"), ("weight", "f8")])


@dataclass(frozen=True)
class Layout:
    """The slot and the sign of every element of G and of each K."""

    slots: np.ndarray  #: [kind, state, state], as in diagrams.rules.Rules
    signs: np.ndarray

    @functools.cached_property
    def elements(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kind, row and column that each slot holds."""
        return stored_elements(self.slots)

    @functools.cached_property
    def k_products(self) -> int:
        """The multiplications in one product G K."""
        kind, row, _ = self.elements
        return int((self.slots[0, row[kind > 0]] != NONE).sum())

    @functools.cached_property
    def size(self) -> int:
        return int(self.slots.max()) + 1

    @functools.cached_property
    def g_size(self) -> int:
        return int(self.slots[0].max()) + 1

    @property
    def copies(self) -> np.ndarray:
        """[slot]: how many elements share it."""
        return np.bincount(self.slots[self.slots != NONE])

    @functools.cached_property
    def transposes(self) -> np.ndarray:
        """[slot], of TRANSPOSE."""
        kind, row, column = self.elements
        return records(TRANSPOSE, slot=self.slots[kind, column, row], sign=self.signs[kind, column, row])

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """The adjoints of the matrices in values[slot, n]. They may end after the slots of G."""
        transposes = self.transposes[: len(values)]
        return values[transposes["slot"]].conj() * transposes["sign"][:, None]

    def matrices(self, values: np.ndarray) -> np.ndarray:
        """Spread values[..., slot] out into whole matrices, as [..., kind, state, state]."""
        return values[..., self.slots] * self.signs

    def in_slots_of_k(self, g: np.ndarray) -> np.ndarray:
        """The matrices that g[slot of G, n] holds, as [slot, n] with the slots of G left empty."""
        kinds, rows, columns = self.elements
        signs = self.signs[0, rows, columns] * (kinds > 0)
        return g[self.slots[0, rows, columns]] * signs[:, None]

    def trace_weights(self, operator: np.ndarray) -> np.ndarray:
        """[initial, slot], whose sum with the slots' values is Tr(operator K)."""
        weights = np.zeros((len(self.slots) - 1, self.size), complex)
        initial, row, column = np.nonzero(self.slots[1:] != NONE)
        element = initial + 1, row, column
        np.add.at(weights, (initial, self.slots[element]), self.signs[element] * operator[column, row])
        return weights

    def products(self, g_first: bool) -> np.ndarray:
        """The terms of G X, or else of X G, where X is G or any K. They are of PRODUCT."""
        kind, row, column = self.elements
        left_kind, right_kind = (np.zeros_like(kind), kind) if g_first else (kind, np.zeros_like(kind))
        present = self.slots != NONE
        target, middle = np.nonzero(present[left_kind, row] & present[right_kind, :, column])
        left, right = (left_kind[target], row[target], middle), (right_kind[target], middle, column[target])
        terms, index = np.unique([self.slots[left], self.slots[right], target], axis=1, return_inverse=True)
        weights = np.bincount(index.ravel(), self.signs[left] * self.signs[right])
        return records(PRODUCT, left=terms[0], right=terms[1], target=terms[2], weight=weights)[weights != 0]

    def taken_from(self, other: "Layout") -> tuple[np.ndarray, np.ndarray]:
        """For each slot, the slot and the sign of its element in another layout of the same model."""
        return other.slots[self.elements], other.signs[self.elements]


def find_layout(
    impurity: Impurity, hamiltonians: np.ndarray, channels: np.ndarray, leads: Sequence[np.ndarray]
) -> Layout:
    """`hamiltonians` span H(t), `channels` is as for `partition`, and `leads` is as for `equal_elements`."""
    slots, signs, used = [], [], 0
    for density in (None, *impurity.densities):
        fixed = [hamiltonians] if density is None else [hamiltonians, density[None]]
        sector, block = partition(support(np.concatenate(fixed)), channels)
        present = block[:, None] == block
        if density is not None:
            present &= np.isin(sector, sector[density.any(0)])
        labels, sign = equal_elements(impurity, fixed, leads, present)
        slot = np.full(present.shape, NONE)
        slot[present] = used + np.unique(labels[present], return_inverse=True)[1]
        slots.append(slot)
        signs.append(sign * present)
        used = int(slot.max()) + 1
    return Layout(np.array(slots), np.array(signs))
