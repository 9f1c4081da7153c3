"""The kernel of the tilted walkers' pilot, which measures how much their samples matter, and where in their gaps."""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.jit import inlined, lean_kernel, simd
from inchworm_hpc.jit.simd import LANES, Lanes
from inchworm_hpc.sampling.programs import Programs
from inchworm_hpc.sampling.qmc.leaves import Workspace, complex_product
from inchworm_hpc.sampling.tilted.walker import BINS, Strata, TiltedTables, evaluate_block, read_output


class Effects(NamedTuple):
    """A sample's effect is the length of the vector of all that it changes, at one frequency."""

    weights: np.ndarray  #: [what is changed, sum of the walkers]
    frequency: float
    changes: np.ndarray  #: room for the real and the imaginary part of each change, in all lanes


@inlined
def _wave(frequency: float, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """Roughly exp(iω(x − iy)), as the 64th power of a Taylor polynomial."""
    turns = x * (frequency / (2 * np.pi))
    a, b = y * (frequency / 64), (turns - simd.floor(turns + 0.5)) * (2 * np.pi / 64)
    real, imaginary = 1 + a + (a * a - b * b) * 0.5, b + a * b
    for _ in range(6):
        real, imaginary = complex_product(real, imaginary, real, imaginary)
    return real, imaginary


@inlined
def _effect(
    stratum: np.record, outputs: np.ndarray, weight: tuple[Lanes, Lanes], space: Workspace, effects: Effects
) -> Lanes:
    """The outputs of a Green's function at neighbouring vertices largely cancel, so they are added before squaring."""
    changes, square = effects.changes, simd.floats(0)
    for row in range(len(changes)):
        simd.store(changes, row, square)
    for output in outputs:
        number, real, imaginary, x, y = read_output(stratum, output, weight, space)
        wave_r, wave_i = _wave(effects.frequency, x, y)
        real, imaginary = complex_product(real, imaginary, wave_r, wave_i)
        for n in range(len(effects.weights)):
            share = effects.weights[n, number]
            if share != 0:
                simd.store(changes, 2 * n, simd.fma(real, share, simd.load(changes, 2 * n)))
                simd.store(changes, 2 * n + 1, simd.fma(imaginary, share, simd.load(changes, 2 * n + 1)))
    for row in range(len(changes)):
        square = simd.fma(simd.load(changes, row), simd.load(changes, row), square)
    return simd.if_less(square, 1e24, simd.sqrt(square), 1e12)


@lean_kernel
def measure(
    programs: Programs,
    strata: Strata,
    index: int,
    tables: TiltedTables,
    key: np.uint64,
    blocks: int,
    space: Workspace,
    effects: Effects,
    histogram: np.ndarray,
) -> tuple[float, float]:
    """The mean and the mean square of the effect w of a stratum's samples.

    Each also adds w √(w × its density) to histogram[gap, bin], in even bins of the point that the gap's map gave.
    """
    stratum, total, squares = strata.table[index], 0.0, 0.0
    first_output, stop_output = programs.table[stratum["program"]]["outputs"]
    for block in range(blocks):
        weight = evaluate_block(programs, strata, index, tables, key, block, space)
        effect = _effect(stratum, programs.outputs[first_output:stop_output], weight, space, effects)
        simd.store(space.weights, 0, effect)
        for lane in range(LANES):
            total, squares = total + space.weights[0, lane], squares + np.float64(space.weights[0, lane]) ** 2
        for gap in range(stratum["vertices"] - 1):
            simd.store(space.weights, 0, effect * simd.sqrt(effect / simd.load(space.gaps, 2 * gap + 1)))
            for lane in range(LANES):
                histogram[gap, min(int(space.gaps[2 * gap, lane] * BINS), BINS - 1)] += space.weights[0, lane]
    return total / (LANES * blocks), squares / (LANES * blocks)
