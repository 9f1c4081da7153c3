"""Where a walker is in time, and the vectors that it writes to, so that it allocates nothing."""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.tape import IMAGINARY, ONE
from inchworm_hpc.sampling.simd import LANES
from inchworm_hpc.sampling.strata import MAX_VERTICES
from inchworm_hpc.sampling.streams import sobol_directions


class Front(NamedTuple):
    row: int  #: the time of the tip
    known: int  #: the last row in the tables
    reach: int  #: the largest age
    carry: float = 0.0  #: the share of the row before that is carried over, and so left out: see carrying.py


class Workspace(NamedTuple):
    """Each row of an array has a number for each of the LANES samples of a block."""

    registers: np.ndarray  #: the tape's complex values, as real and imaginary rows
    ages: np.ndarray  #: distances back from the tip, in steps, by contour position + 1
    gaps: np.ndarray  #: each gap as drawn, then the room it had
    weights: np.ndarray  #: one row: 1 / the density of each sample
    scratch: np.ndarray
    directions: np.ndarray


def _vectors(count: int) -> np.ndarray:
    raw = np.zeros((count + 1) * LANES, np.float32)
    start = -raw.ctypes.data % (4 * LANES) // 4  # on a cache line
    return raw[start : start + count * LANES].reshape(count, LANES)


def make_workspace(registers: int) -> Workspace:
    values = _vectors(2 * registers)
    values[2 * ONE] = values[2 * IMAGINARY + 1] = 1
    return Workspace(
        registers=values,
        ages=_vectors(MAX_VERTICES + 1),
        gaps=_vectors(2 * MAX_VERTICES),
        weights=_vectors(1),
        scratch=_vectors(5),
        directions=sobol_directions(),
    )
