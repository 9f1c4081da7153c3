"""A walker's workspace, and filling it with the leaves of a tape: the lines and propagators between the vertices.

Of two vertices, the young one is the later in real time. The tables hold each function with its young time first.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.rules import LINE
from inchworm_hpc.diagrams.tape import IMAGINARY, ONE
from inchworm_hpc.jit import inlined, simd
from inchworm_hpc.jit.simd import LANES, Lanes
from inchworm_hpc.sampling.programs import Programs
from inchworm_hpc.sampling.qmc.strata import MAX_VERTICES
from inchworm_hpc.sampling.streams import sobol_directions
from inchworm_hpc.sampling.tables import FINE, Front, Lines, Tables, locate_patch, nearest, read_patch

#: The polynomials in each age of a fit to K: see fits.py.
POLYNOMIALS = 16


class Workspace(NamedTuple):
    """What a walker writes to, so that it allocates nothing.

    Each row of an array has a number for each of the LANES samples of a block.
    """

    registers: np.ndarray  #: the tape's complex values, as real and imaginary rows
    ages: np.ndarray  #: distances back from the last vertex, in steps, by contour position + 1
    gaps: np.ndarray  #: each gap as drawn, then the room it had
    weights: np.ndarray  #: one row: 1 / the density of each sample
    sums: np.ndarray  #: what the tape has given for each of its outputs, as real and imaginary rows
    heights: np.ndarray  #: Im t, like `ages`
    polynomials: np.ndarray  #: of the ket and then of the bra end of K, as real and imaginary rows
    scratch: np.ndarray
    directions: np.ndarray


def vectors(count: int) -> np.ndarray:
    raw = np.zeros((count + 1) * LANES, np.float32)
    start = -raw.ctypes.data % (4 * LANES) // 4  # on a cache line
    return raw[start : start + count * LANES].reshape(count, LANES)


def make_workspace(registers: int, outputs: int = 0) -> Workspace:
    values = vectors(2 * registers)
    values[2 * ONE] = values[2 * IMAGINARY + 1] = 1
    return Workspace(
        registers=values,
        ages=vectors(MAX_VERTICES + 1),
        gaps=vectors(2 * MAX_VERTICES),
        weights=vectors(1),
        sums=vectors(2 * outputs),
        heights=vectors(MAX_VERTICES + 1),
        polynomials=vectors(4 * POLYNOMIALS),
        scratch=vectors(5),
        directions=sobol_directions(),
    )


def workspace_for(programs: Programs) -> Workspace:
    return make_workspace(programs.registers, int(np.diff(programs.table["outputs"]).max(initial=0)))


@inlined
def complex_product(ar: Lanes, ai: Lanes, br: Lanes, bi: Lanes) -> tuple[Lanes, Lanes]:
    return ar * br - ai * bi, simd.fma(ar, bi, ai * br)


@inlined
def load_complex(rows: np.ndarray, n: int) -> tuple[Lanes, Lanes]:
    return simd.load(rows, 2 * n), simd.load(rows, 2 * n + 1)


@inlined
def store_complex(rows: np.ndarray, n: int, real: Lanes, imaginary: Lanes) -> None:
    simd.store(rows, 2 * n, real)
    simd.store(rows, 2 * n + 1, imaginary)


@inlined
def set_leaf(space: Workspace, span: np.record, leaf: int, real: Lanes, imaginary: Lanes) -> None:
    store_complex(space.registers, span["register"] + leaf - span["first"], real, imaginary)


@inlined
def _driven_line(lines: Lines, line: int, now: int, young: Lanes, old: Lanes) -> tuple[Lanes, Lanes]:
    real = imaginary = simd.floats(0)
    for part in range(lines.parts[line]["first"], lines.parts[line]["stop"]):
        drive = lines.drive_of[part] * lines.drives.shape[1]
        function_r, function_i = simd.gather(lines.functions, part * lines.functions.shape[1], nearest(old - young))
        young_r, young_i = simd.gather(lines.drives, drive, FINE * now - nearest(young))
        old_r, old_i = simd.gather(lines.drives, drive, FINE * now - nearest(old))
        drives_r, drives_i = complex_product(young_r, young_i, old_r, 0 - old_i)
        part_r, part_i = complex_product(function_r, function_i, drives_r, drives_i)
        real, imaginary = real + part_r, imaginary + part_i
    return real, imaginary


@inlined
def _lines(
    lines: Lines,
    span: np.record,
    sources: np.ndarray,
    now: int,
    young: Lanes,
    old: Lanes,
    from_bra: bool,
    space: Workspace,
) -> None:
    """A line whose old end is on the bra branch takes the conjugate."""
    lag, flip = nearest(old - young), -1.0 if from_bra else 1.0
    for leaf in range(span["first"], span["stop"]):
        if len(lines.drives):
            real, imaginary = _driven_line(lines, sources[leaf], now, young, old)
        else:
            real, imaginary = simd.gather(lines.functions, sources[leaf] * lines.functions.shape[1], lag)
        set_leaf(space, span, leaf, real, imaginary * flip)


@inlined
def _element(tables: Tables, slot: int, forward: bool) -> tuple[int, np.float32, np.float32]:
    """The slot to read, and the factors of its real and imaginary part. Against time, the adjoint is needed."""
    if forward:
        return slot, np.float32(1), np.float32(1)
    transpose = tables.transposes[slot]
    return transpose["slot"], transpose["sign"], -transpose["sign"]


@inlined
def _one_time(
    tables: Tables, span: np.record, sources: np.ndarray, young: Lanes, old: Lanes, forward: bool, space: Workspace
) -> None:
    lag = nearest(old - young)
    for leaf in range(span["first"], span["stop"]):
        slot, of_real, of_imaginary = _element(tables, sources[leaf], forward)
        real, imaginary = simd.gather(tables.one_time, slot * tables.one_time.shape[1], lag)
        set_leaf(space, span, leaf, real * of_real, imaginary * of_imaginary)


@inlined
def _two_time(
    tables: Tables,
    span: np.record,
    sources: np.ndarray,
    front: Front,
    young: Lanes,
    old: Lanes,
    forward: bool,
    space: Workspace,
) -> None:
    offset, position = locate_patch(tables.two_time, front, young, old, space.scratch)
    for leaf in range(span["first"], span["stop"]):
        slot, of_real, of_imaginary = _element(tables, sources[leaf], forward)
        table = slot - len(tables.one_time)
        real, imaginary = read_patch(tables, table, front, offset, position, space.scratch)
        set_leaf(space, span, leaf, real * of_real, imaginary * of_imaginary)


@inlined
def look_up(programs: Programs, stratum: np.record, tables: Tables, front: Front, space: Workspace) -> None:
    """Fill the leaves' registers, for the ages in the workspace."""
    first, stop = programs.table[stratum["program"]]["spans"]
    for n in range(first, stop):
        span = programs.spans[n]
        earlier, later = span["earlier"], span["later"]
        forward = stratum["rank"][later + 1] <= stratum["rank"][np.uint8(earlier + 1)]  # contour and real time agree
        young_vertex, old_vertex = (later, earlier) if forward else (earlier, later)
        young, old = simd.load(space.ages, young_vertex + 1), simd.load(space.ages, old_vertex + 1)
        if span["shape"] == LINE:
            _lines(tables.lines, span, programs.sources, front.row, young, old, old_vertex < stratum["bra"], space)
        elif programs.sources[span["first"]] < len(tables.one_time):
            _one_time(tables, span, programs.sources, young, old, forward, space)
        else:
            _two_time(tables, span, programs.sources, front, young, old, forward, space)
