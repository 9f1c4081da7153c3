"""Where a run holds each row of its propagators. With a memory cutoff, a new row may take the place of an old one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.history import BLOCK
from inchworm_hpc.contour.quadrature import STENCIL
from inchworm_hpc.contour.structure import Structure

#: The place of a row that the walkers never read.
NOWHERE = -1


class Places(NamedTuple):
    """The first places hold their rows for good. The others form a ring."""

    of_rows: np.ndarray  #: [row]: in g and k
    lasting: int
    ring: int
    in_sheets: np.ndarray  #: [row]: in the walkers' tables, where the rows before it within the memory lie next to it
    twin: int = 0  #: for that, a ring is there twice, with the second copy so many places earlier

    def held(self, last: int) -> np.ndarray:
        """The rows up to `last` that are still there, even after the next one has been begun."""
        rows = np.arange(last + 1)
        return rows[(self.of_rows[rows] < self.lasting) | (rows > last + 1 - self.ring)]


def _row_count(structure: Structure) -> int:
    return structure.origin + structure.steps + 1


def _ring(structure: Structure) -> int:
    """A row needs the memory of the first row of its block: see history.py."""
    return structure.memory + 1 + BLOCK


def _each_its_own(structure: Structure) -> Places:
    rows = np.arange(_row_count(structure))
    return Places(rows, lasting=len(rows), ring=0, in_sheets=rows)


def run_places(structure: Structure) -> Places:
    ring = _ring(structure)
    if structure.solver.keep_history or ring >= _row_count(structure):
        return _each_its_own(structure)
    places = np.arange(_row_count(structure)) % ring
    return Places(places, lasting=0, ring=ring, in_sheets=ring + places, twin=ring)


def guide_places(structure: Structure, visits: Sequence[int]) -> Places:
    """For a run that walkers will visit at these rows only, once it is finished."""
    rows, ring = np.arange(_row_count(structure)), _ring(structure)
    is_needed = rows < STENCIL
    for visit in visits:
        is_needed[max(visit - structure.memory - STENCIL, 0) : visit + STENCIL] = True
    lasting = int(is_needed.sum())
    if lasting + ring >= len(rows):
        return _each_its_own(structure)
    in_sheets = np.where(is_needed, np.cumsum(is_needed) - 1, NOWHERE)
    return Places(np.where(is_needed, in_sheets, lasting + rows % ring), lasting, ring, in_sheets)
