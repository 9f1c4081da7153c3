"""The walker whose gaps bend into complex time, as docs/complex_time.md derives. All times are in steps.

The vertices are numbered along the contour, and the first `bra` of them are on the bra branch. Gap n leads to vertex n
from the one before, and gap 0 from time 0. The gap at n = `bra` is the propagator K, and is not drawn. Each other
gap g stands for

    z = g ∓ i h(g)        h = αg / √(1 + (αg/d)²)        − on the ket, + on the bra

so it starts with the slope α, and levels out at the depth d. A vertex then has an age, which is the sum of the real
gaps back from time 0 on its branch, and a height, which is Im t. Every factor of a diagram is taken at a lag x − iy
with y ≥ 0, where it is damped.

A sample's own lag is complex too. It is added to the square cell around that lag, times each of the first powers of
its distance from the middle. From those moments any exp(iω lag) follows: see methods/tilted/bands.py.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.rules import LINE
from inchworm_hpc.jit import inlined, lean_kernel, simd
from inchworm_hpc.jit.simd import LANES, Lanes
from inchworm_hpc.sampling.planes import Plane, locate, read
from inchworm_hpc.sampling.programs import Programs
from inchworm_hpc.sampling.qmc.leaves import Workspace, complex_product, make_workspace, set_leaf, vectors
from inchworm_hpc.sampling.qmc.walker import FIXED_POINT, LARGEST_SUM, draw_gap, run_tape
from inchworm_hpc.sampling.streams import mix, sobol_block
from inchworm_hpc.sampling.tables import smooth_step

MOST_VERTICES, BINS = 20, 64
#: A deep cell spans many steps, so the sums are kept in this unit.
CELL_UNIT = 256.0
#: A sample with a larger weight has so many long gaps that its diagrams have underflowed in single precision.
_LARGEST_WEIGHT = 1e36

#: The arrays are by gap, in the order in which the gaps are drawn: see `gap_numbers`.
STRATUM = np.dtype(
    [
        ("vertices", "i4"),
        ("bra", "i4"),
        ("program", "i4"),
        ("stream", "i8"),  # which of a run's Sobol sequences it takes
        ("reach", "f4"),  # the greatest age
        ("fade", "f4"),  # the length before the reach over which it fades out, or 0
        ("window", "f4"),  # the lag at which its window has closed, or inf
        ("slope", "f4", MOST_VERTICES),  # α
        ("bend", "f4", MOST_VERTICES),  # α / d
    ]
)
#: Like diagrams.tape.OUTPUT. It is added to one sum if its vertex is on the ket branch, and to another on the bra.
OUTPUT = np.dtype([("sums", "i4", 2), ("register", "i4"), ("scale", "f4"), ("vertex", "i4")])


class Strata(NamedTuple):
    """A map cuts (0, 1) into BINS equally likely intervals. The point that it gives is then turned into a gap."""

    table: np.ndarray  #: of STRATUM
    maps: np.ndarray  #: [stratum, gap, bin], complex64: the start of the interval + i × its length


def gap_numbers(vertices: int, bra: int) -> np.ndarray:
    """The gaps in the order in which they are drawn, which is back in time along the ket, and then along the bra."""
    return np.r_[vertices - 1 : bra : -1, :bra]


class TiltedTables(NamedTuple):
    """What the walkers of one run read. A factor across the branches is a function of t_bra − t_ket."""

    lines: np.ndarray  #: [table, number]
    line_plane: Plane
    table_of_line: np.ndarray  #: [whether it is across the branches, line]
    propagators: np.ndarray  #: [slot, number]: G, and then K in as many slots
    plane: Plane
    transposes: np.ndarray  #: [slot], of TRANSPOSE
    unit: float  #: Δt √(the largest line), which each vertex carries


def tilted_workspace(registers: int) -> Workspace:
    """Its `ages` have two rows for each contour position + 1: the age, and then the height."""
    return make_workspace(registers)._replace(ages=vectors(2 * MOST_VERTICES + 2), gaps=vectors(2 * MOST_VERTICES))


@inlined
def _size(x: Lanes) -> Lanes:
    return simd.if_less(x, 0, -x, x)


@inlined
def _draw(strata: Strata, index: int, key: np.uint64, block: int, space: Workspace, unit: float) -> tuple[Lanes, Lanes]:
    """Place the vertices. Returns the weight: dz/dg of all gaps over their density, with the vertices' signs."""
    stratum = strata.table[index]
    last, bra, reach = stratum["vertices"] - 1, stratum["bra"], stratum["reach"]
    age = height = oldest = imaginary = simd.floats(0)
    real = simd.floats((1 - 2 * (bra % 2)) / unit)
    simd.store(space.ages, 2 * last + 2, age)
    simd.store(space.ages, 2 * last + 3, height)
    simd.store(space.ages, 0, age)
    simd.store(space.ages, 1, height)
    for n in range(last):
        on_bra = n >= last - bra
        vertex, upwards = (n - last + bra, -1.0) if on_bra else (last - 1 - n, 1.0)
        if on_bra and vertex == 0:
            age = height = simd.floats(0)
        room = simd.if_less(age, reach, reach - age, 0)
        u = sobol_block(space.directions, key, block, n) * BINS
        start, length = simd.gather(strata.maps, (index * MOST_VERTICES + n) * BINS, simd.integers(u))
        mapped = simd.fma(u - simd.floor(u), length, start)
        gap, jacobian = draw_gap(mapped, room, 1 / unit, 0.5)
        simd.store(space.gaps, 2 * n, mapped)
        simd.store(space.gaps, 2 * n + 1, length)
        bent = gap * stratum["bend"][n]
        levelling = 1 / simd.sqrt(simd.fma(bent, bent, 1))
        slope = levelling * (upwards * stratum["slope"][n])
        age, height, jacobian = age + gap, simd.fma(gap, slope, height), jacobian * length * (BINS * unit)
        real, imaginary = complex_product(real, imaginary, jacobian, -jacobian * slope * levelling * levelling)
        oldest = simd.if_less(oldest, age, age, oldest)
        simd.store(space.ages, 2 * vertex + 2, age)
        simd.store(space.ages, 2 * vertex + 3, height)
    if stratum["fade"]:
        remaining = (reach - oldest) * (1 / stratum["fade"])
        kept = simd.if_less(remaining, 1, smooth_step(remaining), 1)
        real, imaginary = real * kept, imaginary * kept
    size = _size(real) + _size(imaginary)
    return simd.if_less(size, _LARGEST_WEIGHT, real, 0), simd.if_less(size, _LARGEST_WEIGHT, imaginary, 0)


@inlined
def _look_up(programs: Programs, stratum: np.record, tables: TiltedTables, space: Workspace) -> None:
    """Fill the leaves' registers. At a negative real lag, a function is the adjoint of that at the positive one."""
    first, stop = programs.table[stratum["program"]]["spans"]
    for n in range(first, stop):
        span = programs.spans[n]
        earlier, later = 2 * np.int64(span["earlier"]) + 2, 2 * np.int64(span["later"]) + 2
        across = np.int64(span["earlier"] < stratum["bra"] <= span["later"])
        lag = (simd.load(space.ages, earlier) - simd.load(space.ages, later)) * (1 - 2 * across)
        depth = _size(simd.load(space.ages, earlier + 1) - simd.load(space.ages, later + 1))
        is_line = span["shape"] == LINE
        values, plane = (tables.lines, tables.line_plane) if is_line else (tables.propagators, tables.plane)
        cell, x, y = locate(plane, _size(lag), depth)
        flip = simd.if_less(lag, 0, -1, 1)
        for leaf in range(span["first"], span["stop"]):
            source = np.int64(programs.sources[leaf])
            if is_line:
                table, sign = simd.floats(tables.table_of_line[across, source]), simd.floats(1)
            else:
                slot = source + across * (len(values) // 2)
                table = simd.if_less(lag, 0, tables.transposes[slot]["slot"], slot)
                sign = simd.if_less(lag, 0, tables.transposes[slot]["sign"], 1)
            real, imaginary = read(values, simd.integers(table) * values.shape[1] + cell, x, y)
            set_leaf(space, span, leaf, real * sign, imaginary * sign * flip)


@inlined
def evaluate_block(
    programs: Programs, strata: Strata, index: int, tables: TiltedTables, key: np.uint64, block: int, space: Workspace
) -> tuple[Lanes, Lanes]:
    """Leave a block's ages and sums in the workspace, and return its weights."""
    stratum = strata.table[index]
    weight = _draw(strata, index, mix(key, stratum["stream"]), block, space, tables.unit)
    _look_up(programs, stratum, tables, space)
    run_tape(programs, programs.table[stratum["program"]], space.registers)
    return weight


@inlined
def window_at(x: Lanes, y: Lanes, end: float) -> tuple[Lanes, Lanes]:
    """(1 − (lag / end)⁴)¹⁶ at the lag x − iy. It is analytic, flat at 0, and negligible where it is cut off."""
    real, imaginary = x * (1 / end), y * (-1 / end)
    for _ in range(2):
        real, imaginary = complex_product(real, imaginary, real, imaginary)
    real, imaginary = simd.if_less(x, end, 1 - real, 0), simd.if_less(x, end, -imaginary, 0)
    for _ in range(4):
        real, imaginary = complex_product(real, imaginary, real, imaginary)
    return real, imaginary


@inlined
def read_output(
    stratum: np.record, output: np.record, weight: tuple[Lanes, Lanes], space: Workspace
) -> tuple[int, Lanes, Lanes, Lanes, Lanes]:
    """The number of its sum, its value, and its lag x − iy. If the lag is on the bra branch, both are conjugated."""
    on_bra = output["vertex"] < stratum["bra"]
    x, y = simd.load(space.ages, 2 * output["vertex"] + 2), _size(simd.load(space.ages, 2 * output["vertex"] + 3))
    real, imaginary = (
        simd.load(space.registers, 2 * output["register"]),
        simd.load(space.registers, 2 * output["register"] + 1),
    )
    real, imaginary = complex_product(real, imaginary, weight[0] * output["scale"], weight[1] * output["scale"])
    if on_bra:
        imaginary = -imaginary
    if stratum["window"] < np.inf:
        window_r, window_i = window_at(x, y, stratum["window"])
        real, imaginary = complex_product(real, imaginary, window_r, window_i)
    return output["sums"][np.int64(on_bra)], real, imaginary, x, y


class Allotment(NamedTuple):
    """The blocks to walk, which are numbered through the strata."""

    strata: Strata
    ends: np.ndarray  #: [stratum]: the number of blocks up to and including it
    used: np.ndarray  #: [stratum]: how far its Sobol sequence has been advanced


@lean_kernel
def walk(
    programs: Programs,
    allotment: Allotment,
    tables: TiltedTables,
    key: np.uint64,
    first: int,
    stop: int,
    space: Workspace,
    cells: np.ndarray,
    cell_size: int,
) -> bool:
    """Add blocks first..stop−1 to cells[sum, row, column, power, (re, im)]. False if a sample was too large, or nan."""
    faults, (_, rows, columns, powers, _) = simd.floats(0), cells.shape
    for index, stratum in enumerate(allotment.strata.table):
        begin, end = allotment.ends[index - 1] if index else 0, allotment.ends[index]
        first_output, stop_output = programs.table[stratum["program"]]["outputs"]
        share = FIXED_POINT / (CELL_UNIT * LANES * (end - begin))
        for block in range(max(begin, first), min(end, stop)):
            weight = evaluate_block(
                programs, allotment.strata, index, tables, key, allotment.used[index] + block - begin, space
            )
            for n in range(first_output, stop_output):
                number, real, imaginary, x, y = read_output(stratum, programs.outputs[n], weight, space)
                real, imaginary = real * share, imaginary * share
                faults = simd.if_less(
                    simd.fma(real, real, imaginary * imaginary), (LARGEST_SUM * FIXED_POINT) ** 2, faults, 1
                )
                x, y = x * (1 / cell_size), y * (1 / cell_size)
                column, row = simd.floor(x + 0.5), simd.floor(y + 0.5)
                column = simd.if_less(column, columns, column, columns - 1)  # beyond the window, where it is 0
                places = simd.integers(simd.fma(row, columns, column)) * (2 * powers)
                for power in range(powers):
                    simd.scatter_add(cells, 2 * (number * rows * columns * powers + power), places, real, imaginary)
                    real, imaginary = complex_product(real, imaginary, x - column, row - y)
    simd.store(space.scratch, 0, faults)
    count = 0.0
    for lane in range(LANES):
        count += space.scratch[0, lane]
    return count == 0
