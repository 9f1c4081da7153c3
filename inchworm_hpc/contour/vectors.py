"""The innermost loops of the step, over the first `count` elements of complex vectors.

An element's bits do not depend on where a loop starts or ends, so ranks may share out a vector in any way.
"""

import numpy as np

from inchworm_hpc.contour import packs
from inchworm_hpc.contour.packs import WIDTH, Pack
from inchworm_hpc.jit import helper, inlined


@inlined
def _whole_packs(count: int) -> int:
    """How many of the elements fill whole packs."""
    return count // WIDTH * WIDTH if count > 0 else 0


@inlined
def _add_product(total: np.ndarray, start: int, count: int, left: Pack, sign: float, right: np.ndarray) -> None:
    """For one pack. The imaginary part of `left` is taken with this sign."""
    values = packs.load(right, start, count)
    found = packs.fma(packs.reals(left), values, packs.load(total, start, count))
    imaginary = packs.times(packs.imaginaries(left), packs.pairs(-sign, sign))
    packs.store(total, start, count, packs.fma(imaginary, packs.swapped(values), found))


@inlined
def add_multiple(total: np.ndarray, factor: complex, values: np.ndarray, count: int) -> None:
    factors, whole = packs.pairs(factor.real, factor.imag), _whole_packs(count)
    for start in range(0, whole, WIDTH):
        _add_product(total, start, WIDTH, factors, 1.0, values)
    if whole < count:
        _add_product(total, whole, count - whole, factors, 1.0, values)


@helper
def add_products(total: np.ndarray, left: np.ndarray, right: np.ndarray, count: int, conjugate_left: bool) -> None:
    sign, whole = -1.0 if conjugate_left else 1.0, _whole_packs(count)
    for start in range(0, whole, WIDTH):
        _add_product(total, start, WIDTH, packs.load(left, start, WIDTH), sign, right)
    if whole < count:
        _add_product(total, whole, count - whole, packs.load(left, whole, count - whole), sign, right)


@inlined
def dot_with_conjugate(left: np.ndarray, right: np.ndarray, count: int) -> complex:
    """Σ left × right*."""
    whole = _whole_packs(count)
    a, b = packs.load(left, whole, count - whole), packs.load(right, whole, count - whole)
    straight, crossed = packs.times(a, b), packs.times(packs.swapped(a), b)
    for start in range(0, whole, WIDTH):
        a, b = packs.load(left, start, WIDTH), packs.load(right, start, WIDTH)
        straight, crossed = packs.fma(a, b, straight), packs.fma(packs.swapped(a), b, crossed)
    like, unlike = packs.total(straight), packs.total(crossed)
    return complex(like.real + like.imag, unlike.real - unlike.imag)
