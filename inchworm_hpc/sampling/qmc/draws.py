"""A block of samples: the room in which a walker holds it, and drawing the times of its vertices, gap by gap."""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.tape import IMAGINARY, ONE
from inchworm_hpc.jit import inlined, simd
from inchworm_hpc.jit.simd import LANES, Lanes
from inchworm_hpc.sampling.qmc.strata import MAX_VERTICES
from inchworm_hpc.sampling.streams import sobol_block, sobol_directions
from inchworm_hpc.sampling.tables import Front


class Workspace(NamedTuple):
    """What a walker writes to, so that it allocates nothing.

    Each row of an array has a number for each of the LANES samples of a block.
    """

    registers: np.ndarray  #: the tape's complex values, as real and imaginary rows
    ages: np.ndarray  #: distances back from the last vertex, in steps, by contour position + 1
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


@inlined
def draw_gap(u: Lanes, room: Lanes, scale: float, tail: float) -> tuple[Lanes, Lanes]:
    """A gap in [0, room] with density ∝ (1 + gap/scale)^(−1−tail), for tail ½, 1 or 2, and 1/density."""
    edge = scale / (room + scale)
    beyond, within = edge, room * edge * (1 / scale)  # edge^tail, and 1 − that without cancellation
    if tail == 2:
        beyond, within = edge * edge, within * (1 + edge)
    elif tail != 1:
        beyond = simd.sqrt(edge)
        within = within / (1 + beyond)
    inverse = 1 / simd.fma(u, beyond, 1 - u)  # of 1 − u × within, which rounding could take to 0
    excess = u * within * inverse  # inverse − 1
    if tail == 2:
        excess = excess / (1 + simd.sqrt(inverse))
    elif tail != 1:
        excess = excess * (1 + inverse)
    gap = excess * scale
    return simd.if_less(gap, room, gap, room), within * inverse * (1 + excess) * (scale / tail)


@inlined
def draw_free(
    stratum: np.record, maps: np.ndarray, front: Front, key: np.uint64, block: int, space: Workspace, unit: float
) -> Lanes:
    """Draw each gap within the room that the earlier ones have left."""
    age, weight = simd.floats(0), simd.floats(1 / unit)
    for gap in range(stratum["vertices"] - 1):
        room = simd.if_less(age, front.reach, front.reach - age, 0)
        length, jacobian = draw_gap(sobol_block(space.directions, key, block, gap), room, maps[gap, 0], maps[gap, 1])
        simd.store(space.gaps, 2 * gap, length)
        simd.store(space.gaps, 2 * gap + 1, room)
        age, weight = age + length, weight * jacobian * unit
        simd.store(space.ages, stratum["position"][gap + 1] + 1, age)
    return weight


@inlined
def draw_fixed(
    stratum: np.record, maps: np.ndarray, front: Front, key: np.uint64, block: int, space: Workspace, unit: float
) -> Lanes:
    """Draw gaps that add up to the row's own lag."""
    gaps = stratum["vertices"] - 1
    room, weight, norm = simd.floats(front.row), simd.floats(1), simd.floats(0)
    for gap in range(gaps):
        if gap != stratum["dependent"]:
            u = sobol_block(space.directions, key, block, gap - (gap > stratum["dependent"]))
            length, jacobian = draw_gap(u, room, maps[gap, 0], maps[gap, 1])
            simd.store(space.gaps, 2 * gap, length)
            simd.store(space.gaps, 2 * gap + 1, room)
            room, weight, norm = room - length, weight * jacobian * unit, norm + length * length
    simd.store(space.gaps, 2 * stratum["dependent"], room)
    simd.store(space.gaps, 2 * stratum["dependent"] + 1, room)
    age = simd.floats(0)
    for gap in range(gaps - 1):
        age = age + simd.load(space.gaps, 2 * gap)
        simd.store(space.ages, gaps - gap, age)
    simd.store(space.ages, 1, simd.floats(front.row))
    return weight * room * room / (norm + room * room)
