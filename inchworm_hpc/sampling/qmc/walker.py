"""The Sobol walker, which integrates diagrams over the times of their vertices, a block of LANES samples at once:

1. Draw the gaps between the vertices from Sobol points.
2. Look up the lines and propagators between the vertices: see leaves.py.
3. Run the tape, which multiplies them and adds up all diagrams.

A tilted stratum looks up analytic fits instead, and a remainder does both and subtracts: see fits.py.

Sums are kept as 64-bit integers, whose addition is exact, so the result is the same however the blocks are split
among ranks. Their range is ±2048, and what they hold is of order 1 in any unit of energy.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.jit import helper, inlined, lean_kernel, simd
from inchworm_hpc.jit.simd import LANES, Lanes
from inchworm_hpc.sampling.programs import Programs
from inchworm_hpc.sampling.qmc.fits import Fits, look_up_fits, phase_of, set_heights
from inchworm_hpc.sampling.qmc.leaves import Workspace, complex_product, load_complex, look_up, store_complex
from inchworm_hpc.sampling.qmc.strata import FREE, PLAIN, REMAINDER, TILTED, Strata
from inchworm_hpc.sampling.streams import mix, sobol_block
from inchworm_hpc.sampling.tables import Front, Tables, smooth_step

#: The integer that stands for 1 in a sum.
FIXED_POINT = 2.0**52
#: A sample or a sum beyond this is too near the end of the range to be trusted.
LARGEST_SUM = 256.0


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
    if front.fade:
        remaining = (front.reach - age) * (1 / front.fade)
        weight = weight * simd.if_less(remaining, 1, smooth_step(remaining), 1)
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


@inlined
def run_tape(programs: Programs, program: np.record, registers: np.ndarray) -> None:
    position = np.uint64(program["terms"][0])
    for n in range(np.uint64(program["steps"][0]), np.uint64(program["steps"][1])):
        step = programs.steps[n]
        real = imaginary = simd.floats(0)
        for _ in range(step["terms"]):
            term = programs.terms[position]
            left, right, scale = 2 * np.int64(term["left"]), 2 * np.int64(term["right"]), term["scale"]
            left_r, left_i = simd.load(registers, left) * scale, simd.load(registers, left + 1) * scale
            right_r, right_i = simd.load(registers, right), simd.load(registers, right + 1)
            real = simd.fma(left_r, right_r, simd.fma(-left_i, right_i, real))
            imaginary = simd.fma(left_r, right_i, simd.fma(left_i, right_r, imaginary))
            position += np.uint64(1)
        simd.store(registers, 2 * np.int64(step["target"]), real)
        simd.store(registers, 2 * np.int64(step["target"]) + 1, imaginary)


@helper
def _evaluate_fits(
    programs: Programs, stratum: np.record, fits: Fits, row: int, transposes: np.ndarray, front: Front, space: Workspace
) -> None:
    """Leave the sums of the fits in the workspace. They stand for K(t) − carry × K(t − Δt)."""
    program, share = programs.table[stratum["program"]], 1 - front.carry
    jacobian_r, jacobian_i = set_heights(stratum, fits.depth, front.reach, space)
    look_up_fits(programs, stratum, fits, row, transposes, front, space)
    run_tape(programs, program, space.registers)
    for n, output in enumerate(programs.outputs[program["outputs"][0] : program["outputs"][1]]):
        real, imaginary = load_complex(space.registers, output["register"])
        real, imaginary = complex_product(real, imaginary, jacobian_r, jacobian_i)
        phase_r, phase_i = phase_of(output, fits, row, space)
        real, imaginary = complex_product(real, imaginary, phase_r, phase_i)
        store_complex(space.sums, n, real * share, imaginary * share)


@inlined
def evaluate_block(
    strata: Strata,
    index: int,
    maps: np.ndarray,
    tables: Tables,
    fits: Fits,
    row_of_fits: int,
    front: Front,
    key: np.uint64,
    block: int,
    space: Workspace,
) -> None:
    """Leave a block's ages, weights and sums in the workspace."""
    stratum = strata.table[index]
    simd.store(space.ages, stratum["vertices"], simd.floats(0))
    if stratum["dependent"] == FREE:
        weight = draw_free(stratum, maps, front, key, block, space, tables.lines.unit)
    else:
        weight = draw_fixed(stratum, maps, front, key, block, space, tables.lines.unit)
    simd.store(space.weights, 0, weight)
    if stratum["kind"] != PLAIN:
        _evaluate_fits(strata.programs, stratum, fits, row_of_fits, tables.transposes, front, space)
    if stratum["kind"] == TILTED:
        return
    program = strata.programs.table[stratum["program"]]
    look_up(strata.programs, stratum, tables, front, space)
    run_tape(strata.programs, program, space.registers)
    for n, output in enumerate(strata.programs.outputs[program["outputs"][0] : program["outputs"][1]]):
        real, imaginary = load_complex(space.registers, output["register"])
        if stratum["kind"] == REMAINDER:
            fit_r, fit_i = load_complex(space.sums, n)
            real, imaginary = real - fit_r, imaginary - fit_i
        store_complex(space.sums, n, real, imaginary)


class Quota(NamedTuple):
    """The blocks of one row. They are numbered through the strata."""

    ends: np.ndarray  #: [stratum]: the number of blocks up to and including it
    used: np.ndarray  #: [stratum]: how far earlier rows have advanced its Sobol sequence
    maps: np.ndarray  #: [stratum, gap, (scale, tail)]


@lean_kernel
def walk(
    strata: Strata,
    quota: Quota,
    tables: Tables,
    fits: Fits,
    front: Front,
    key: np.uint64,
    first: int,
    stop: int,
    space: Workspace,
    sums: np.ndarray,
    first_lag: int,
) -> bool:
    """Add blocks first..stop−1 to sums[sum, lag − first_lag, (re, im)].

    Returns False if a sample was too large, or nan.
    When all are in, this is FIXED_POINT times G/i, or times Σ over the size of its last line. Unless its
    lag is fixed, each is integrated over the cell around each lag.
    """
    programs, faults = strata.programs, simd.floats(0)
    for index in range(len(strata.table)):
        begin, end = quota.ends[index - 1] if index else 0, quota.ends[index]
        if end <= first or begin >= stop or begin == end:
            continue
        stratum, maps = strata.table[index], quota.maps[index]
        first_output, stop_output = programs.table[stratum["program"]]["outputs"]
        stream, share = mix(key, index), FIXED_POINT / (LANES * (end - begin))
        for block in range(max(begin, first), min(end, stop)):
            in_sequence = quota.used[index] + block - begin
            evaluate_block(strata, index, maps, tables, fits, 0, front, stream, in_sequence, space)
            weight = simd.load(space.weights, 0) * share
            for n in range(first_output, stop_output):
                output = programs.outputs[n]
                places = simd.integers(simd.load(space.ages, output["vertex"] + 1) + (0.5 - first_lag)) * 2
                scale = weight * output["scale"]
                real, imaginary = load_complex(space.sums, n - first_output)
                real, imaginary = real * scale, imaginary * scale * output["flip"]
                square = simd.fma(real, real, imaginary * imaginary)
                faults = simd.if_less(square, (LARGEST_SUM * FIXED_POINT) ** 2, faults, 1)
                simd.scatter_add(sums, 2 * sums.shape[1] * output["sum"], places, real, imaginary)
    simd.store(space.scratch, 0, faults)
    count = 0.0
    for lane in range(LANES):  # numba's `any` would load scipy.linalg at each launch
        count += space.scratch[0, lane]
    return count == 0


def as_complex(sums: np.ndarray) -> np.ndarray:
    """Integer sums, with (re, im) as the last axis, as complex numbers."""
    return (sums / FIXED_POINT).view(complex)[..., 0]
