"""The diagrams of analytic fits to the lines, G and K, whose gaps may bend into complex time. Times are in steps.

Most of the noise of a high order is the oscillation of excited states and band edges, which complex time damps. The
propagators of a run are noisy, and cannot be continued there. But for any analytic fits,

    Σ_K = (Σ_K of the fits, with tilted gaps) + (Σ_K − Σ_K of the fits, at the same real times)

By Cauchy's theorem the tilt changes nothing. The second term is the remainder. A poor fit only makes it noisier.

A vertex has an age, and a height, which is Im t. Going back from the last vertex, ket times rise above the real axis
and bra times sink below it. So every line and every G is taken at a lag x − iy with y ≥ 0, where it is damped.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.rules import LINE, K
from inchworm_hpc.jit import inlined, simd
from inchworm_hpc.jit.simd import Lanes
from inchworm_hpc.sampling.planes import Plane, locate, read
from inchworm_hpc.sampling.programs import Programs
from inchworm_hpc.sampling.qmc.leaves import (
    POLYNOMIALS,
    Workspace,
    complex_product,
    load_complex,
    set_leaf,
    store_complex,
)
from inchworm_hpc.sampling.qmc.strata import TILTED
from inchworm_hpc.sampling.tables import Front, nearest

#: A real and an imaginary part.
Complex = tuple[Lanes, Lanes]
#: In units of the depth: the time before the reach within which the tilt closes, and the L of `_polynomials`.
CLOSING, STRETCH = 1.5, 20.0


class Fits(NamedTuple):
    """Those of G and K count their energies from a zero at which K changes slowly. They may be for several rows."""

    depth: float  #: d, the most that one gap adds to the height
    lines: np.ndarray  #: [line, number]: see sampling/planes.py
    line_plane: Plane
    g: np.ndarray  #: [row, slot, number]
    g_plane: Plane
    k: np.ndarray  #: [row, slot − those of G, m, n]: the coefficient of T_m(x of the ket age) T_n(x of the bra age)
    phases: np.ndarray  #: [row, fine lag]: exp(−i zero × lag), which gives Σ_K its own zero of energy again


_NO_TABLE, _NO_PLANE = np.zeros((0, 0), np.complex64), Plane(0, 0, 0)
NO_FITS = Fits(0.0, _NO_TABLE, _NO_PLANE, _NO_TABLE[None], _NO_PLANE, _NO_TABLE[None, None], _NO_TABLE)


@inlined
def _levelled(x: Lanes, level: float) -> tuple[Lanes, Lanes]:
    """x / √(1 + (x/level)²), which begins as x and levels out; and its derivative."""
    shrinking = 1 / simd.sqrt(simd.fma(x * (1 / level**2), x, 1))
    return x * shrinking, shrinking * shrinking * shrinking


@inlined
def _tilt_branch(youngest: int, oldest: int, upwards: int, depth: float, reach: int, space: Workspace) -> Complex:
    """Give heights to the vertices of one branch, of which the youngest keeps 0. Returns the Jacobian det(dz/dg).

    A gap g stands for z = g ∓ i c(s) h(g), where h levels out at the depth. The factor c is near 1, but goes to 0
    with the time s that is left between the branch's oldest vertex and the reach, where the path has to end.
    """
    time_left = reach - simd.load(space.ages, oldest + 1)
    closing, closing_slope = _levelled(time_left * (1 / (CLOSING * depth)), 1.0)
    closing, closing_slope = closing * upwards, closing_slope * (upwards / (CLOSING * depth))
    height = imaginary = sum_r = sum_i = simd.floats(0)
    real = simd.floats(1)
    for vertex in range(youngest - upwards, oldest - upwards, -upwards):
        gap = simd.load(space.ages, vertex + 1) - simd.load(space.ages, vertex + upwards + 1)
        rise, slope = _levelled(gap, depth)
        height, slope = simd.fma(closing, rise, height), closing * slope
        simd.store(space.heights, vertex + 1, height)
        real, imaginary = simd.fma(imaginary, slope, real), simd.fma(-real, slope, imaginary)  # times 1 ∓ i c h′
        share = rise / simd.fma(slope, slope, 1)
        sum_r, sum_i = sum_r + share, simd.fma(share, slope, sum_i)  # Σ h / (1 ∓ i c h′)
    # Every gap changes s, which adds a matrix of rank one to dz/dg.
    return complex_product(real, imaginary, 1 - closing_slope * sum_i, closing_slope * sum_r)


@inlined
def set_heights(stratum: np.record, depth: float, reach: int, space: Workspace) -> Complex:
    """Tilt the gaps along each branch, unless the stratum is a remainder. Returns the Jacobian.

    The first gap of each branch stays real. That of the bra is the lag, and that of the ket is the mirror image's.
    """
    last, bra = stratum["vertices"] - 1, stratum["bra"]
    for position in range(last + 2):
        simd.store(space.heights, position, simd.floats(0))
    if stratum["kind"] != TILTED:
        return simd.floats(1), simd.floats(0)
    ket_r, ket_i = _tilt_branch(max(last - 1, bra), bra, 1, depth, reach, space)
    bra_r, bra_i = _tilt_branch(0, bra - 1, -1, depth, reach, space)
    return complex_product(ket_r, ket_i, bra_r, bra_i)


@inlined
def _polynomials(fits: Fits, reach: int, vertex: int, first: int, space: Workspace) -> None:
    """Store the Chebyshev polynomials T_n(x) for a vertex, whose complex age is z = age − i height.

    x = 2 (1 + L/reach) z / (z + L) − 1 goes from −1 to 1 within the reach, and gives more room to young ages.
    """
    stretch = STRETCH * fits.depth
    shifted, height = simd.load(space.ages, vertex + 1) + stretch, simd.load(space.heights, vertex + 1)
    span = 2 * (1 + stretch / reach)
    ratio = span * stretch / simd.fma(shifted, shifted, height * height)
    x_r, x_i = simd.fma(-ratio, shifted, span - 1), -ratio * height
    before_r, before_i, real, imaginary = x_r, x_i, simd.floats(1), simd.floats(0)  # T_−1 is T_1
    for n in range(POLYNOMIALS):
        store_complex(space.polynomials, first + n, real, imaginary)
        next_r, next_i = complex_product(real, imaginary, x_r + x_r, x_i + x_i)
        before_r, before_i, real, imaginary = real, imaginary, next_r - before_r, next_i - before_i


@inlined
def _fitted_k(coefficients: np.ndarray, polynomials: np.ndarray) -> Complex:
    """Σ coefficients[m, n] T_m(ket) T_n(bra)."""
    total_r = total_i = simd.floats(0)
    for m in range(POLYNOMIALS):
        real = imaginary = simd.floats(0)
        for n in range(POLYNOMIALS):
            c, (bra_r, bra_i) = coefficients[m, n], load_complex(polynomials, POLYNOMIALS + n)
            real = simd.fma(bra_r, c.real, simd.fma(-bra_i, c.imag, real))
            imaginary = simd.fma(bra_i, c.real, simd.fma(bra_r, c.imag, imaginary))
        ket_r, ket_i = load_complex(polynomials, m)
        real, imaginary = complex_product(real, imaginary, ket_r, ket_i)
        total_r, total_i = total_r + real, total_i + imaginary
    return total_r, total_i


@inlined
def look_up_fits(
    programs: Programs, stratum: np.record, fits: Fits, row: int, transposes: np.ndarray, front: Front, space: Workspace
) -> None:
    """Fill the leaves' registers from the fits of this row, for the ages and heights in the workspace."""
    first, stop = programs.table[stratum["program"]]["spans"]
    for n in range(first, stop):
        span = programs.spans[n]
        earlier, later = span["earlier"], span["later"]
        leaves, on_bra = range(span["first"], span["stop"]), later < stratum["bra"]
        if span["shape"] == K:
            _polynomials(fits, front.reach, later, 0, space)
            _polynomials(fits, front.reach, earlier, POLYNOMIALS, space)
            for leaf in leaves:
                real, imaginary = _fitted_k(fits.k[row, programs.sources[leaf] - fits.g.shape[1]], space.polynomials)
                set_leaf(space, span, leaf, real, imaginary)
            continue
        lag = simd.load(space.ages, earlier + 1) - simd.load(space.ages, later + 1)
        lag = -lag if earlier < stratum["bra"] and not on_bra else lag
        depth = simd.load(space.heights, earlier + 1) - simd.load(space.heights, later + 1)
        plane = fits.line_plane if span["shape"] == LINE else fits.g_plane
        cell, x, y = locate(plane, simd.if_less(lag, 0, -lag, lag), simd.if_less(depth, 0, -depth, depth))
        for leaf in leaves:  # at a negative lag, a function is the adjoint of that at the positive one
            source = programs.sources[leaf]
            if span["shape"] == LINE:
                real, imaginary = read(fits.lines[source], cell, x, y)
                imaginary = simd.if_less(lag, 0, -imaginary, imaginary)
            elif on_bra:
                real, imaginary = read(fits.g[row, transposes[source]["slot"]], cell, x, y)
                real, imaginary = real * transposes[source]["sign"], imaginary * -transposes[source]["sign"]
            else:
                real, imaginary = read(fits.g[row, source], cell, x, y)
            set_leaf(space, span, leaf, real, imaginary)


@inlined
def phase_of(output: np.record, fits: Fits, row: int, space: Workspace) -> Complex:
    """The factor that an output of the fits lacks. That of a mirror image is yet to be conjugated with it."""
    lag = nearest(simd.load(space.ages, output["vertex"] + 1))
    real, imaginary = simd.gather(fits.phases, row * fits.phases.shape[1], lag)
    return real, imaginary * output["flip"]
