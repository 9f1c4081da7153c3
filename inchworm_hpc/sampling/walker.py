"""The Sobol walker: draws vertex times, looks up the factors and sums the diagrams, LANES samples at once.

Times are ages: distances back from the tip, in steps. Sums are kept as 64-bit integers, whose addition is
exact, so the result is the same however the blocks are split among ranks.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.sums import ALL_LEADS, LINE
from inchworm_hpc.diagrams.tape import FIRST_LEAF, ONE
from inchworm_hpc.jit import helper, inlined, lean_kernel
from inchworm_hpc.sampling import simd
from inchworm_hpc.sampling.simd import LANES, Lanes
from inchworm_hpc.sampling.strata import FREE, MAX_VERTICES, Strata
from inchworm_hpc.sampling.streams import mix, sobol_block, sobol_directions
from inchworm_hpc.sampling.tables import FINE, Tables, nearest, read_sheet

#: The integer that stands for 1 in a sum.
FIXED_POINT = 2.0**52


class Workspace(NamedTuple):
    """Arrays of vectors that a walker writes to, so that it allocates nothing."""

    slots: np.ndarray  #: the tape's complex values, as real and imaginary rows
    ages: np.ndarray  #: by contour position + 1
    gaps: np.ndarray  #: each gap as drawn, then the room it had
    scratch: np.ndarray
    directions: np.ndarray


class Front(NamedTuple):
    """Where in time the walkers are."""

    row: int  #: the time of the tip
    known: int  #: the last row in the tables
    reach: int  #: the largest age


def make_workspace(strata: Strata) -> Workspace:
    def vectors(count: int) -> np.ndarray:
        raw = np.zeros((count + 1) * LANES, np.float32)
        start = -raw.ctypes.data % (4 * LANES) // 4  # on a cache line
        return raw[start : start + count * LANES].reshape(count, LANES)

    slots = vectors(2 * strata.slots)
    slots[2 * ONE] = 1
    return Workspace(slots, vectors(MAX_VERTICES + 1), vectors(2 * MAX_VERTICES), vectors(4), sobol_directions())


@inlined
def _draw_gap(u: Lanes, room: Lanes, scale: float, tail: float) -> tuple[Lanes, Lanes]:
    """A gap in [0, room] with density ∝ (1 + gap/scale)^(−1−tail), for tail ½, 1 or 2, and 1/density."""
    edge = scale / (room + scale)
    mass = room * edge * (1 / scale)  # 1 − edge^tail, without cancellation
    if tail == 2:
        mass = mass * (1 + edge)
    elif tail != 1:
        mass = mass / (1 + simd.sqrt(edge))
    rest = 1 - u * mass
    inverse = 1 / rest
    excess = u * mass * inverse  # 1/rest − 1
    if tail == 2:
        excess = excess / (1 + simd.sqrt(inverse))
    elif tail != 1:
        excess = excess * (1 + inverse)
    gap = excess * scale
    return simd.if_less(gap, room, gap, room), mass * inverse * (1 + excess) * (scale / tail)


@inlined
def _draw_free(
    stratum: np.record, maps: np.ndarray, front: Front, key: np.uint64, block: int, space: Workspace, unit: float
) -> Lanes:
    """Draw all gaps, and stretch those before the pinned vertex so that it falls on the nearest node."""
    age, weight, limit = simd.floats(0), simd.floats(1 / unit), front.reach + 0.499
    for gap in range(stratum["vertices"] - 1):
        room = simd.if_less(age, limit, limit - age, 0)
        length, jacobian = _draw_gap(sobol_block(space.directions, key, block, gap), room, maps[gap, 0], maps[gap, 1])
        simd.store(space.gaps, 2 * gap, length)
        simd.store(space.gaps, 2 * gap + 1, room)
        age, weight = age + length, weight * jacobian * unit
        if gap + 1 == stratum["pinned"]:
            node = simd.floor(age + 0.5)
            node = simd.if_less(node, front.reach, node, front.reach)
            stretch = node / (age + 1e-20)
            for rank in range(1, gap + 1):
                earlier = stratum["position"][rank] + 1
                simd.store(space.ages, earlier, simd.load(space.ages, earlier) * stretch)
                weight = weight * stretch
            # The ages that go to a node span one step, but less at the two ends.
            weight = weight * simd.if_less(node, 0.5, 2, simd.if_less(node, front.reach, 1, 1 / 0.999))
            age, limit = node, float(front.reach)
        simd.store(space.ages, stratum["position"][gap + 1] + 1, age)
    return weight


@inlined
def _draw_fixed(
    stratum: np.record, maps: np.ndarray, front: Front, key: np.uint64, block: int, space: Workspace, unit: float
) -> Lanes:
    """Draw gaps that add up to the row's own lag."""
    gaps = stratum["vertices"] - 1
    room, weight, norm = simd.floats(front.row), simd.floats(1), simd.floats(0)
    for gap in range(gaps):
        if gap != stratum["dependent"]:
            u = sobol_block(space.directions, key, block, gap - (gap > stratum["dependent"]))
            length, jacobian = _draw_gap(u, room, maps[gap, 0], maps[gap, 1])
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
def _times(ar: Lanes, ai: Lanes, br: Lanes, bi: Lanes) -> tuple[Lanes, Lanes]:
    return ar * br - ai * bi, simd.fma(ar, bi, ai * br)


@inlined
def _driven_line(
    tables: Tables, row: int, source: int, function: int, young: Lanes, old: Lanes, flip: float, creates: bool
) -> tuple[Lanes, Lanes]:
    """Σ over leads of C × u(t of the d†) u(t of the d)*, where `creates` says that the younger end is the d†."""
    real = imaginary = simd.floats(0)
    lags, times = tables.lines.shape[2], tables.drives.shape[1]
    young_index, old_index = FINE * row - nearest(young), FINE * row - nearest(old)
    for lead in range(len(tables.drives)):
        if source in (ALL_LEADS, lead):
            cr, ci = simd.gather(tables.lines, (2 * lead + function) * lags, nearest(old - young))
            ar, ai = simd.gather(tables.drives, lead * times, young_index)
            br, bi = simd.gather(tables.drives, lead * times, old_index)
            ur, ui = _times(ar, ai, br, 0 - bi)
            vr, vi = _times(cr, ci * flip, ur, ui * (1.0 if creates else -1.0))
            real, imaginary = real + vr, imaginary + vi
    return real, imaginary


@inlined
def _look_up(strata: Strata, stratum: np.record, tables: Tables, front: Front, space: Workspace) -> None:
    for n in range(stratum["leaves"][0], stratum["leaves"][1]):
        earlier, later, source, detail = (
            strata.leaves[n, 1],
            strata.leaves[n, 2],
            strata.leaves[n, 3],
            strata.leaves[n, 4],
        )
        forward = stratum["rank"][later + 1] <= stratum["rank"][earlier + 1]  # contour and real time agree
        young = simd.load(space.ages, (later if forward else earlier) + 1)
        old = simd.load(space.ages, (earlier if forward else later) + 1)
        if strata.leaves[n, 0] == LINE:
            # The older end decides: on the ket a younger d† takes C> and a younger d takes C<*.
            # On the bra they take the conjugates of each other's function.
            on_bra = (earlier if forward else later) < stratum["bra"]
            creates = (detail == 1) == forward
            function, flip = int(creates == on_bra), -1.0 if on_bra else 1.0
            if len(tables.drives):
                real, imaginary = _driven_line(tables, front.row, source, function, young, old, flip, creates)
                flip = 1.0
            else:
                lead = len(tables.lines) - 1 if source == ALL_LEADS else source
                real, imaginary = simd.gather(
                    tables.lines, (2 * lead + function) * tables.lines.shape[2], nearest(old - young)
                )
        else:
            sheet, flip = tables.sheet_of[source, detail], 1.0 if forward else -1.0
            if source == 0 and len(tables.curves):
                real, imaginary = simd.gather(tables.curves, sheet * tables.curves.shape[1], nearest(old - young))
            else:
                real, imaginary = read_sheet(
                    tables.sheets, sheet, front.row, front.known, young, old - young, space.scratch
                )
        slot = 2 * (FIRST_LEAF + n - stratum["leaves"][0])
        simd.store(space.slots, slot, real)
        simd.store(space.slots, slot + 1, imaginary * flip)


@inlined
def _run_tape(strata: Strata, stratum: np.record, slots: np.ndarray) -> None:
    steps = strata.steps
    for n in range(np.uint32(stratum["steps"][0]), np.uint32(stratum["steps"][1])):
        target, a, b, c, scale = (2 * steps[n, 0], 2 * steps[n, 1], 2 * steps[n, 2], 2 * steps[n, 3], strata.scales[n])
        ar, ai = simd.load(slots, a) * scale, simd.load(slots, a + 1) * scale
        br, bi = simd.load(slots, b), simd.load(slots, b + 1)
        real = simd.fma(ar, br, simd.fma(0 - ai, bi, simd.load(slots, c)))
        imaginary = simd.fma(ar, bi, simd.fma(ai, br, simd.load(slots, c + 1)))
        simd.store(slots, target, real)
        simd.store(slots, target + 1, imaginary)


@helper
def evaluate_block(
    strata: Strata,
    index: int,
    maps: np.ndarray,
    tables: Tables,
    front: Front,
    key: np.uint64,
    block: int,
    space: Workspace,
) -> None:
    """Leave a block's ages and sums in the workspace, its weights in scratch[0] and its lags in scratch[1]."""
    stratum = strata.table[index]
    simd.store(space.ages, stratum["vertices"], simd.floats(0))
    if stratum["dependent"] == FREE:
        weight = _draw_free(stratum, maps, front, key, block, space, tables.line_unit)
    else:
        weight = _draw_fixed(stratum, maps, front, key, block, space, tables.line_unit)
    _look_up(strata, stratum, tables, front, space)
    _run_tape(strata, stratum, space.slots)
    simd.store(space.scratch, 0, weight)
    simd.store(space.scratch, 1, simd.load(space.ages, stratum["position"][stratum["pinned"]] + 1))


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
    front: Front,
    key: np.uint64,
    first: int,
    stop: int,
    space: Workspace,
    sums: np.ndarray,
) -> None:
    """Add blocks first..stop−1 to sums[channel, lag, (re, im)].

    When all are in, this is FIXED_POINT times Σ / largest |C|, or times G/i: numbers of order 1 in any unit.
    """
    for index in range(len(strata.table)):
        begin, end = quota.ends[index - 1] if index else 0, quota.ends[index]
        if end <= first or begin >= stop or begin == end:
            continue
        stratum, maps = strata.table[index], quota.maps[index]
        stream = mix(key, stratum["leader"])
        share = FIXED_POINT / (LANES * (end - begin))
        for block in range(max(begin, first), min(end, stop)):
            evaluate_block(strata, index, maps, tables, front, stream, quota.used[index] + block - begin, space)
            weight, places = (simd.load(space.scratch, 0) * share, simd.integers(simd.load(space.scratch, 1)) * 2)
            for n in range(stratum["outputs"][0], stratum["outputs"][1]):
                slot, factor = 2 * strata.outputs[n, 0], weight * strata.output_scales[n]
                real, imaginary = (simd.load(space.slots, slot) * factor, simd.load(space.slots, slot + 1) * factor)
                simd.scatter_add(sums, 2 * sums.shape[1] * strata.outputs[n, 1], places, real, imaginary)


def as_complex(sums: np.ndarray) -> np.ndarray:
    """Integer sums, with (re, im) as the last axis, as complex numbers."""
    return (sums / FIXED_POINT).view(complex)[..., 0]
