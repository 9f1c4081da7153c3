"""Packs of WIDTH complex numbers for numba kernels, as plain LLVM vectors with real and imaginary parts in turn.

numba's own vectoriser separates the parts, and ends each loop one number at a time, which is slow for the many short
loops of the step. Nothing here checks bounds. The functions work inside kernels only.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import models, register_model

WIDTH = 8
Pack = Any
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _intrinsic

_PARTS, _I32 = range(2 * WIDTH), ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), len(_PARTS))


class _PackType(types.Type):
    pass


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _PackType) -> None:
        super().__init__(manager, kind, _VECTOR)


_PACK = _PackType("pack")


def _pick(builder: Any, vector: Any, picks: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, len(picks)), list(picks)))


def _repeated(builder: Any, *numbers: Any) -> Any:
    """A vector that has these numbers in turn."""
    vector = ir.Constant(ir.VectorType(numbers[0].type, len(numbers)), None)
    for n, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, _I32(n))
    return _pick(builder, vector, [part % len(numbers) for part in _PARTS])


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _address_and_mask(context: Any, builder: Any, array: Any, values: Any) -> tuple[Any, Any]:
    """For arguments (array, start, count, ...)."""
    if array.dtype != types.complex128 or array.layout != "C":
        raise TypeError("packs are taken from contiguous arrays of complex128")
    first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
    numbers = ir.Constant(ir.VectorType(_I32, len(_PARTS)), [part // 2 for part in _PARTS])
    mask = builder.icmp_signed("<", numbers, _repeated(builder, builder.trunc(values[2], _I32)))
    return builder.bitcast(first, _VECTOR.as_pointer()), mask


@intrinsic
def load(_context: Any, array: Any, _start: Any, _count: Any) -> Any:
    """array[start : start + count], filled up with zeros."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        address, mask = _address_and_mask(context, builder, array, values)
        return _call(builder, f"llvm.masked.load.v{len(_PARTS)}f64.p0", _VECTOR, address, _I32(8), mask, _VECTOR(None))

    return _PACK(array, types.int64, types.int64), generate


@intrinsic
def store(_context: Any, array: Any, _start: Any, _count: Any, _pack: Any) -> Any:
    """Set array[start : start + count]."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        address, mask = _address_and_mask(context, builder, array, values)
        _call(builder, f"llvm.masked.store.v{len(_PARTS)}f64.p0", ir.VoidType(), values[3], address, _I32(8), mask)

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
        return _call(builder, f"llvm.fmuladd.v{len(_PARTS)}f64", _VECTOR, *values)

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
