"""The innermost loops of the step, over complex vectors: `add_multiple`, `add_products` and the dot products.

They work on packs of WIDTH numbers, which are plain LLVM vectors with real and imaginary parts in turn. numba's own
vectoriser separates the parts, and ends each loop one number at a time, which is slow for short loops. An element's
bits do not depend on where a loop starts or ends, so ranks may share out a vector in any way. Nothing here checks
bounds, and the functions work inside kernels only.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from inchworm_hpc.jit import helper, inlined
from inchworm_hpc.jit.simd import Vector, call, intrinsic, pointer, shuffle

WIDTH = 8
Pack = Any


_PARTS, _I32 = range(2 * WIDTH), ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), len(_PARTS))
_PACK = Vector(types.float64, len(_PARTS))


def _pick(builder: Any, vector: Any, picks: Any) -> Any:
    return shuffle(builder, vector, vector, picks)


def _repeated(builder: Any, *numbers: Any) -> Any:
    """A vector that has these numbers in turn."""
    vector = ir.Constant(ir.VectorType(numbers[0].type, len(numbers)), None)
    for n, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, _I32(n))
    return _pick(builder, vector, [part % len(numbers) for part in _PARTS])


def _address_and_mask(context: Any, builder: Any, array: Any, values: Any) -> tuple[Any, Any]:
    """For arguments (array, start, count, ...)."""
    if array.dtype != types.complex128 or array.layout != "C":
        raise TypeError("packs are taken from contiguous arrays of complex128")
    first = pointer(context, builder, array, values[0], values[1])
    numbers = ir.Constant(ir.VectorType(_I32, len(_PARTS)), [part // 2 for part in _PARTS])
    mask = builder.icmp_signed("<", numbers, _repeated(builder, builder.trunc(values[2], _I32)))
    return builder.bitcast(first, _VECTOR.as_pointer()), mask


@intrinsic
def load(_context: Any, array: Any, _start: Any, _count: Any) -> Any:
    """array[start : start + count], filled up with zeros."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        address, mask = _address_and_mask(context, builder, array, values)
        return call(builder, f"llvm.masked.load.v{len(_PARTS)}f64.p0", _VECTOR, address, _I32(8), mask, _VECTOR(None))

    return _PACK(array, types.int64, types.int64), generate


@intrinsic
def store(_context: Any, array: Any, _start: Any, _count: Any, _pack: Any) -> Any:
    """Set array[start : start + count]."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        address, mask = _address_and_mask(context, builder, array, values)
        call(builder, f"llvm.masked.store.v{len(_PARTS)}f64.p0", ir.VoidType(), values[3], address, _I32(8), mask)

    return types.none(array, types.int64, types.int64, _PACK), generate


@intrinsic
def pairs(_context: Any, _real: Any, _imaginary: Any) -> Any:
    """The same number throughout."""
    return _PACK(types.float64, types.float64), lambda _context, builder, _signature, values: _repeated(
        builder, *values
    )


@intrinsic
def fma(_context: Any, _a: Any, _b: Any, _c: Any) -> Any:
    """a × b + c, part by part."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return call(builder, f"llvm.fmuladd.v{len(_PARTS)}f64", _VECTOR, *values)

    return _PACK(_PACK, _PACK, _PACK), generate


@intrinsic
def times(_context: Any, _a: Any, _b: Any) -> Any:
    """a × b, part by part."""
    return _PACK(_PACK, _PACK), lambda _context, builder, _signature, values: builder.fmul(*values)


def _rearranged(picks: list[int]) -> Any:
    return _PACK(_PACK), lambda _context, builder, _signature, values: _pick(builder, values[0], picks)


@intrinsic
def swapped(_context: Any, _pack: Any) -> Any:
    """(imaginary, real) of each number."""
    return _rearranged([part ^ 1 for part in _PARTS])


@intrinsic
def reals(_context: Any, _pack: Any) -> Any:
    """(real, real)."""
    return _rearranged([part & ~1 for part in _PARTS])


@intrinsic
def imaginaries(_context: Any, _pack: Any) -> Any:
    """(imaginary, imaginary)."""
    return _rearranged([part | 1 for part in _PARTS])


@intrinsic
def total(_context: Any, _pack: Any) -> Any:
    """The sum of the numbers."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        vector, number = values[0], context.make_complex(builder, types.complex128)
        while (count := vector.type.count) > 2:
            low, high = _pick(builder, vector, range(count // 2)), _pick(builder, vector, range(count // 2, count))
            vector = builder.fadd(low, high)
        number.real, number.imag = (builder.extract_element(vector, _I32(part)) for part in range(2))
        return number._getvalue()

    return types.complex128(_PACK), generate


@inlined
def _whole_packs(count: int) -> int:
    """How many of the elements fill whole packs."""
    return count // WIDTH * WIDTH if count > 0 else 0


@inlined
def _add_product(total: np.ndarray, start: int, count: int, left: Pack, sign: float, right: np.ndarray) -> None:
    """For one pack. The imaginary part of `left` is taken with this sign."""
    values = load(right, start, count)
    found = fma(reals(left), values, load(total, start, count))
    imaginary = times(imaginaries(left), pairs(-sign, sign))
    store(total, start, count, fma(imaginary, swapped(values), found))


@inlined
def add_multiple(total: np.ndarray, factor: complex, values: np.ndarray, count: int) -> None:
    factors, whole = pairs(factor.real, factor.imag), _whole_packs(count)
    for start in range(0, whole, WIDTH):
        _add_product(total, start, WIDTH, factors, 1.0, values)
    if whole < count:
        _add_product(total, whole, count - whole, factors, 1.0, values)


@helper
def add_products(total: np.ndarray, left: np.ndarray, right: np.ndarray, count: int, conjugate_left: bool) -> None:
    sign, whole = -1.0 if conjugate_left else 1.0, _whole_packs(count)
    for start in range(0, whole, WIDTH):
        _add_product(total, start, WIDTH, load(left, start, WIDTH), sign, right)
    if whole < count:
        _add_product(total, whole, count - whole, load(left, whole, count - whole), sign, right)


@inlined
def _partial_dots(left: np.ndarray, right: np.ndarray, count: int) -> tuple[complex, complex]:
    """The sums of (re × re, im × im), and of (im × re, re × im)."""
    whole = _whole_packs(count)
    a, b = load(left, whole, count - whole), load(right, whole, count - whole)
    straight, crossed = times(a, b), times(swapped(a), b)
    for start in range(0, whole, WIDTH):
        a, b = load(left, start, WIDTH), load(right, start, WIDTH)
        straight, crossed = fma(a, b, straight), fma(swapped(a), b, crossed)
    return total(straight), total(crossed)


@inlined
def dot(left: np.ndarray, right: np.ndarray, count: int) -> complex:
    """Σ left × right."""
    like, unlike = _partial_dots(left, right, count)
    return complex(like.real - like.imag, unlike.real + unlike.imag)


@inlined
def dot_with_conjugate(left: np.ndarray, right: np.ndarray, count: int) -> complex:
    """Σ left × right*."""
    like, unlike = _partial_dots(left, right, count)
    return complex(like.real + like.imag, unlike.real - unlike.imag)
