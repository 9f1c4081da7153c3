"""Vectors of LANES samples for numba kernels.

numba's automatic vectoriser gives up on table look-ups, so the sample loop is written with these explicit
vectors. They are plain LLVM vectors, which compile for any processor. Nothing here checks bounds.
The functions work inside kernels only; `Lanes` stands for a vector in annotations.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 32
Lanes = Any
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _intrinsic

_I32, _I64, _F32 = ir.IntType(32), ir.IntType(64), ir.FloatType()


class Vector(types.Type):
    """numba's type for an LLVM vector of so many elements."""

    def __init__(self, element: Any, count: int = LANES) -> None:
        self.element, self.count = element, count
        super().__init__(name=f"vector({element}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.element).get_value_type(), kind.count))


_FLOATS, _INTEGERS = Vector(types.float32), Vector(types.int32)
_FLOAT_VECTOR, _INTEGER_VECTOR = ir.VectorType(_F32, LANES), ir.VectorType(_I32, LANES)


def shuffle(builder: Any, left: Any, right: Any, picks: Any) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_I32, len(picks)), list(picks)))


def _spread(builder: Any, scalar: Any, count: int = LANES) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, 1), None), scalar, _I32(0))
    return shuffle(builder, single, single, [0] * count)


def _operands(context: Any, builder: Any, signature: Any, values: Any, kind: Vector) -> list[Any]:
    """The arguments as vectors, with scalars repeated in every lane."""
    return [
        value if isinstance(given, Vector) else _spread(builder, context.cast(builder, value, given, kind.element))
        for given, value in zip(signature.args, values, strict=True)
    ]


def call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _define(function: Callable[..., Any], on_floats: str, on_integers: str) -> None:
    @type_callable(function)
    def typing(_context: Any) -> Any:
        return lambda left, right: next((kind for kind in (left, right) if isinstance(kind, Vector)), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        name = on_floats if kind == _FLOATS else on_integers
        return getattr(builder, name)(*_operands(context, builder, signature, values, kind))

    for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *pair)(lower)


for _operation in (
    (operator.add, "fadd", "add"),
    (operator.sub, "fsub", "sub"),
    (operator.mul, "fmul", "mul"),
    (operator.truediv, "fdiv", ""),
    (operator.xor, "", "xor"),
    (operator.rshift, "", "lshr"),
):
    _define(*_operation)


@type_callable(operator.neg)
def _type_negative(_context: Any) -> Any:
    return lambda value: value if value == _FLOATS else None


@lower_builtin(operator.neg, Vector)
def _negative(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    return builder.fneg(values[0])


def _elementwise(result: Vector, operands: Vector, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values, operands))

    return result(*arguments), generate


def _builtin(name: str, result: Any = _FLOAT_VECTOR) -> Callable[..., Any]:
    suffix = "f32" if result is _FLOAT_VECTOR else "i32"
    return lambda builder, *values: call(builder, f"llvm.{name}.v{LANES}{suffix}", result, *values)


@intrinsic
def floats(_context: Any, value: Any) -> Any:
    """A number in every lane, or integer lanes as floats."""
    if value == _INTEGERS:
        return _elementwise(_FLOATS, _INTEGERS, (value,), lambda builder, x: builder.sitofp(x, _FLOAT_VECTOR))
    return _elementwise(_FLOATS, _FLOATS, (value,), lambda _builder, x: x)


@intrinsic
def integers(_context: Any, value: Any) -> Any:
    """Rounded towards zero."""
    return _elementwise(_INTEGERS, _FLOATS, (value,), lambda builder, x: builder.fptosi(x, _INTEGER_VECTOR))


@intrinsic
def floor(_context: Any, value: Any) -> Any:
    return _elementwise(_FLOATS, _FLOATS, (value,), _builtin("floor"))


@intrinsic
def sqrt(_context: Any, value: Any) -> Any:
    return _elementwise(_FLOATS, _FLOATS, (value,), _builtin("sqrt"))


@intrinsic
def fma(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c."""
    return _elementwise(_FLOATS, _FLOATS, (a, b, c), _builtin("fmuladd"))


@intrinsic
def reverse_bits(_context: Any, value: Any) -> Any:
    return _elementwise(_INTEGERS, _INTEGERS, (value,), _builtin("bitreverse", _INTEGER_VECTOR))


@intrinsic
def if_less(_context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a < b, and `otherwise` elsewhere, also where a or b is nan."""

    def emit(builder: Any, left: Any, right: Any, first: Any, second: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), first, second)

    return _elementwise(_FLOATS, _FLOATS, (a, b, then, otherwise), emit)


@intrinsic
def inverse_octave(_context: Any, value: Any) -> Any:
    """1 / the largest power of 2 that does not exceed a positive number, from the bits of its exponent."""

    def emit(builder: Any, x: Any) -> Any:
        exponent = builder.and_(builder.bitcast(x, _INTEGER_VECTOR), _spread(builder, _I32(0xFF << 23)))
        return builder.bitcast(builder.sub(_spread(builder, _I32(0xFE << 23)), exponent), _FLOAT_VECTOR)

    return _elementwise(_FLOATS, _FLOATS, (value,), emit)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, pointee: Any) -> Any:
    return builder.bitcast(pointer(context, builder, kind, array, offset), pointee.as_pointer())


@intrinsic
def load(_context: Any, array: Any, _row: Any) -> Any:
    """Vector number `row` of a contiguous float32 or int32 array."""
    result = Vector(array.dtype)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        offset, vector = builder.mul(values[1], _I64(LANES)), context.get_value_type(result)
        return builder.load(_address(context, builder, array, values[0], offset, vector), align=4)

    return result(array, types.int64), generate


@intrinsic
def store(_context: Any, array: Any, _row: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        offset = builder.mul(values[1], _I64(LANES))
        builder.store(values[2], _address(context, builder, array, values[0], offset, values[2].type), align=4)

    return types.none(array, types.int64, vector), generate


def _lane_offsets(builder: Any, index: Any) -> Iterator[Any]:
    """Each lane of an index ≥ 0, read back from memory just before it is needed.

    Taking the lanes out of their register is twice as slow. The empty assembly keeps the compiler from doing so.
    """
    lanes = builder.bitcast(cgutils.alloca_once(builder, _INTEGER_VECTOR), _I32.as_pointer())
    builder.store(index, builder.bitcast(lanes, _INTEGER_VECTOR.as_pointer()), align=4)
    builder.asm(ir.FunctionType(ir.VoidType(), [lanes.type]), "", "r,~{memory}", [lanes], side_effect=True)
    for lane in range(LANES):
        yield builder.zext(builder.load(builder.gep(lanes, [_I32(lane)])), _I64)


def _at(builder: Any, start: Any, offset: Any, pointee: Any) -> Any:
    return builder.bitcast(builder.gep(start, [offset]), pointee.as_pointer())


def pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        picks = range(2 * parts[0].type.count)
        parts = [shuffle(builder, a, b, picks) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _transpose(builder: Any, records: list[Any]) -> list[Any]:
    """From a record of four floats for each lane, one vector of lanes for each of the four fields.

    No number leaves its group of four places. Processors are much slower to shuffle across those groups.
    """

    def within_groups(left: Any, right: Any, *picks: int) -> Any:
        return shuffle(builder, left, right, [group + pick for group in range(0, LANES, 4) for pick in picks])

    a, b, c, d = (_joined(builder, records[first::4]) for first in range(4))
    fields = []
    for n in (0, 2):
        ab, cd = (within_groups(*pair, n, LANES + n, n + 1, LANES + n + 1) for pair in ((a, b), (c, d)))
        fields += [within_groups(ab, cd, m, m + 1, LANES + m, LANES + m + 1) for m in (0, 2)]
    return fields


@intrinsic
def gather(_context: Any, array: Any, _start: Any, index: Any) -> Any:
    """The real and imaginary parts of array.flat[start + index], for a complex64 array and an index ≥ 0.

    Each lane loads its own pair. On Zen 5 that is a quarter faster than the gather instruction.
    """
    result = types.UniTuple(_FLOATS, 2)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        double = ir.DoubleType()
        packed = ir.Constant(ir.VectorType(double, LANES), None)
        start = pointer(context, builder, array, values[0], values[1])
        for lane, offset in enumerate(_lane_offsets(builder, values[2])):
            pair = builder.load(_at(builder, start, offset, double), align=4)
            packed = builder.insert_element(packed, pair, _I32(lane))
        both = builder.bitcast(packed, ir.VectorType(_F32, 2 * LANES))
        parts = [shuffle(builder, both, both, range(odd, 2 * LANES, 2)) for odd in (0, 1)]
        return context.make_tuple(builder, result, parts)

    return result(array, types.int64, index), generate


@intrinsic
def gather_four(_context: Any, array: Any, index: Any) -> Any:
    """array.flat[index + c] for c < 4, as (re, im, re, im, ...), for a complex64 array and an index ≥ 0."""
    result = types.UniTuple(_FLOATS, 8)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        offsets, record, fields = list(_lane_offsets(builder, values[1])), ir.VectorType(_F32, 4), []
        for first in (0, 2):
            start = pointer(context, builder, array, values[0], _I64(first))
            fields += _transpose(builder, [builder.load(_at(builder, start, at, record), align=4) for at in offsets])
        return context.make_tuple(builder, result, fields)

    return result(array, index), generate


def _patch_gatherer(height: int) -> Callable[..., Any]:
    @intrinsic
    def gather_rows(_context: Any, array: Any, _start: Any, index: Any, _stride: Any, weights: Any) -> Any:
        """Σ_r w_r array.flat[start + index + r × stride + c] over r < height, for c < 4, as (re, im, re, im, ...).

        The weights w_r are the first vectors of the float32 array `weights`.
        """
        result = types.UniTuple(_FLOATS, 8)

        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            record = ir.VectorType(_F32, 8)
            starts = [builder.add(values[1], builder.mul(values[3], _I64(row))) for row in range(height)]
            rows, sums = [pointer(context, builder, array, values[0], start) for start in starts], []
            for lane, offset in enumerate(_lane_offsets(builder, values[2])):
                total = ir.Constant(record, None)
                for row in range(height):
                    address = _address(context, builder, weights, values[4], _I64(row * LANES + lane), _F32)
                    weight = _spread(builder, builder.load(address), 8)
                    nodes = builder.load(_at(builder, rows[row], offset, record), align=4)
                    total = call(builder, "llvm.fmuladd.v8f32", record, weight, nodes, total)
                sums.append(total)
            halves = ([shuffle(builder, total, total, range(first, first + 4)) for total in sums] for first in (0, 4))
            return context.make_tuple(builder, result, [part for half in halves for part in _transpose(builder, half)])

        return result(array, types.int64, index, types.int64, weights), generate

    return gather_rows


gather_four_rows, gather_five_rows = _patch_gatherer(4), _patch_gatherer(5)


@intrinsic
def scatter_add(_context: Any, array: Any, _start: Any, index: Any, real: Any, imaginary: Any) -> Any:
    """Round, and add to the two int64 values at array.flat[start + index], lane by lane."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        wide = ir.VectorType(_I64, LANES)
        parts = [builder.fptosi(_builtin("rint")(builder, part), wide) for part in values[3:]]
        start = pointer(context, builder, array, values[0], values[1])
        for lane, offset in enumerate(_lane_offsets(builder, values[2])):
            address = _at(builder, start, offset, ir.VectorType(_I64, 2))
            pair = shuffle(builder, parts[0], parts[1], [lane, LANES + lane])
            builder.store(builder.add(builder.load(address, align=8), pair), address, align=8)

    return types.none(array, types.int64, index, real, imaginary), generate
