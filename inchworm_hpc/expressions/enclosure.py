"""Bounds on an expression and its slope over whole cells of time. Unlike samples, they cannot miss a pulse.

Each rule is the chain rule in interval arithmetic. The slope of a cell that may hold a jump is unbounded.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from inchworm_hpc.expressions import arithmetic


@dataclass(frozen=True)
class Interval:
    low: Any
    high: Any

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(self.low + other.low, self.high + other.high)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __sub__(self, other: "Interval") -> "Interval":
        return self + -other

    def __mul__(self, other: "Interval") -> "Interval":
        low, high = np.array(np.inf), np.array(-np.inf)
        for left in (self.low, self.high):
            for right in (other.low, other.high):
                product = np.where((left == 0) | (right == 0), 0.0, left * right)  # 0 × ∞ counts as 0
                low, high = np.minimum(low, product), np.maximum(high, product)
        return Interval(low, high)

    def __abs__(self) -> "Interval":
        return Interval(np.maximum(np.maximum(self.low, -self.high), 0.0), np.maximum(-self.low, self.high))

    @property
    def width(self) -> Any:
        return self.high - self.low

    def through(self, monotonic: Callable[[Any], Any]) -> "Interval":
        """The image under a function that only rises or only falls."""
        first, last = monotonic(self.low), monotonic(self.high)
        return Interval(np.minimum(first, last), np.maximum(first, last))

    def hull(self, other: "Interval") -> "Interval":
        return Interval(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def nonnegative(self) -> "Interval":
        """The part on which roots and logarithms are real."""
        return Interval(np.maximum(self.low, 0.0), np.maximum(self.high, 0.0))

    def reciprocal(self) -> "Interval":
        avoids_zero = (self.low > 0) | (self.high < 0)
        return choose(avoids_zero, self.through(np.reciprocal), EVERYTHING)

    def power(self, exponent: float) -> "Interval":
        if exponent < 0:
            return self.power(-exponent).reciprocal()
        if exponent % 2 == 0:
            base = abs(self)
        elif exponent % 2 == 1:
            base = self
        else:
            base = self.nonnegative()
        return base.through(lambda x: np.power(x, exponent))

    def reaches(self, point: float, period: float) -> Any:
        """Whether it holds point + n × period, for any whole n."""
        return np.floor((self.high - point) / period) >= np.ceil((self.low - point) / period)

    def cos(self) -> "Interval":
        ends = self.through(np.cos)
        low = np.where(self.reaches(np.pi, 2 * np.pi), -1.0, ends.low)
        high = np.where(self.reaches(0.0, 2 * np.pi), 1.0, ends.high)
        return Interval(low, high)

    def sin(self) -> "Interval":
        return (self - exactly(np.pi / 2)).cos()


def exactly(number: float) -> Interval:
    return Interval(np.float64(number), np.float64(number))


def choose(condition: Any, if_true: Interval, if_false: Interval) -> Interval:
    return Interval(np.where(condition, if_true.low, if_false.low), np.where(condition, if_true.high, if_false.high))


EVERYTHING = Interval(-np.inf, np.inf)
ZERO, ONE = exactly(0), exactly(1)


class Enclosure(NamedTuple):
    value: Interval
    slope: Interval


def _add(a: Enclosure, b: Enclosure) -> Enclosure:
    return Enclosure(a.value + b.value, a.slope + b.slope)


def _negate(a: Enclosure) -> Enclosure:
    return Enclosure(-a.value, -a.slope)


def _subtract(a: Enclosure, b: Enclosure) -> Enclosure:
    return _add(a, _negate(b))


def _multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    return Enclosure(a.value * b.value, a.slope * b.value + a.value * b.slope)


def _divide(a: Enclosure, b: Enclosure) -> Enclosure:
    inverse = b.value.reciprocal()
    quotient = a.value * inverse
    return Enclosure(quotient, (a.slope - quotient * b.slope) * inverse)


def _fixed_power(a: Enclosure, exponent: float) -> Enclosure:
    return Enclosure(a.value.power(exponent), exactly(exponent) * a.value.power(exponent - 1) * a.slope)


def _power(base: Enclosure, exponent: Enclosure) -> Enclosure:
    if np.ndim(exponent.value.low) == 0:
        return _fixed_power(base, float(exponent.value.low))
    size = _exp(_multiply(exponent, _log(_abs(base))))
    # A negative base is real only with a whole exponent, as in (−1)^floor(t).
    whole = exponent.value.width == 0
    keeps_sign = (base.value.low >= 0) | (whole & (exponent.value.low % 2 == 0))
    flips_sign = whole & (base.value.high < 0)
    sign = choose(keeps_sign, ONE, choose(flips_sign, -ONE, ONE.hull(-ONE)))
    return _multiply(_piecewise_constant(sign), size)


def _piecewise_constant(value: Interval) -> Enclosure:
    return Enclosure(value, choose(value.width == 0, ZERO, EVERYTHING))


def _staircase(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Enclosure], Enclosure]:
    return lambda a: _piecewise_constant(a.value.through(function))


_floor = _staircase(np.floor)
_is_positive = _staircase(lambda x: np.heaviside(x, 0.0))
_is_not_negative = _staircase(lambda x: np.heaviside(x, 1.0))


def _modulo(a: Enclosure, b: Enclosure) -> Enclosure:
    periods = _floor(_divide(a, b))
    remainder = _subtract(a, _multiply(b, periods))
    return Enclosure(choose(periods.value.width == 0, remainder.value, b.value.hull(ZERO)), remainder.slope)


def _maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    value = Interval(np.maximum(a.value.low, b.value.low), np.maximum(a.value.high, b.value.high))
    a_wins, b_wins = a.value.low > b.value.high, b.value.low > a.value.high
    return Enclosure(value, choose(a_wins, a.slope, choose(b_wins, b.slope, a.slope.hull(b.slope))))


def _abs(a: Enclosure) -> Enclosure:
    return Enclosure(abs(a.value), _maximum(a, _negate(a)).slope)


def _exp(a: Enclosure) -> Enclosure:
    value = a.value.through(np.exp)
    return Enclosure(value, value * a.slope)


def _log(a: Enclosure) -> Enclosure:
    return Enclosure(a.value.nonnegative().through(np.log), a.value.reciprocal() * a.slope)


def _tan(a: Enclosure) -> Enclosure:
    has_pole = a.value.reaches(np.pi / 2, np.pi)
    value = choose(has_pole, EVERYTHING, a.value.through(np.tan))
    return Enclosure(value, choose(has_pole, EVERYTHING, (ONE + value.power(2)) * a.slope))


def _odd_and_rising(function: Callable, derivative: Callable) -> Callable[[Enclosure], Enclosure]:
    """The rule for a function whose derivative depends on |x| alone, and only rises or only falls with it."""
    return lambda a: Enclosure(a.value.through(function), abs(a.value).through(derivative) * a.slope)


#: One for each function and operator of arithmetic.py.
RULES: dict[str | type, Callable[..., Enclosure]] = {
    "sin": lambda a: Enclosure(a.value.sin(), a.value.cos() * a.slope),
    "cos": lambda a: Enclosure(a.value.cos(), -a.value.sin() * a.slope),
    "tan": _tan,
    "sinh": _odd_and_rising(np.sinh, np.cosh),
    "cosh": lambda a: Enclosure(abs(a.value).through(np.cosh), a.value.through(np.sinh) * a.slope),
    "tanh": _odd_and_rising(np.tanh, lambda x: np.cosh(x) ** -2),
    "atan": _odd_and_rising(np.arctan, lambda x: 1 / (1 + x**2)),
    "exp": _exp,
    "log": _log,
    "sqrt": lambda a: _fixed_power(a, 0.5),
    "erf": _odd_and_rising(lambda x: scipy.special.erf(x), lambda x: 2 / np.sqrt(np.pi) * np.exp(-(x**2))),
    "abs": _abs,
    "sign": _staircase(np.sign),
    "floor": _floor,
    "step": _is_not_negative,
    "min": lambda a, b: _negate(_maximum(_negate(a), _negate(b))),
    "max": _maximum,
    ast.Add: _add,
    ast.Sub: _subtract,
    ast.Mult: _multiply,
    ast.Div: _divide,
    ast.Pow: _power,
    ast.Mod: _modulo,
    ast.USub: _negate,
    ast.UAdd: lambda a: a,
    ast.Lt: lambda a, b: _is_positive(_subtract(b, a)),
    ast.LtE: lambda a, b: _is_not_negative(_subtract(b, a)),
    ast.Gt: lambda a, b: _is_positive(_subtract(a, b)),
    ast.GtE: lambda a, b: _is_not_negative(_subtract(a, b)),
}


def _in_domain(operation: str | type, operands: list[Enclosure]) -> Interval:
    """1 where the operation gives a real number, and 0 where it gives nan."""
    if operation is ast.Mod:
        return _is_positive(_abs(operands[1])).value
    if operation not in ("sqrt", "log", ast.Pow):
        return ONE
    not_negative = _is_not_negative(operands[0]).value
    if operation is not ast.Pow:
        return not_negative
    exponent = operands[1].value
    whole = (exponent.width == 0) & (exponent.low % 1 == 0)
    return choose(whole, ONE, choose(exponent.reaches(0, 1), not_negative.hull(ONE), not_negative))


def _enclose(node: ast.expr, time: Enclosure) -> tuple[Enclosure, Interval]:
    """The bounds where the node is real, and whether it is. That matters since a comparison with nan gives 0."""
    if not arithmetic.holds_time(node):
        number = arithmetic.constant_value(node)
        return Enclosure(exactly(number), ZERO), ZERO if np.isnan(number) else ONE
    operation: str | type
    match node:
        case ast.UnaryOp(op=op, operand=operand):
            operation, children = type(op), [operand]
        case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]):
            operation, children = type(op), [left, right]
        case ast.Call(func=ast.Name(id=name), args=arguments):
            operation, children = name, arguments
        case _:
            return time, ONE
    operands, is_real = [], ONE
    for child in children:
        bounds, child_is_real = _enclose(child, time)
        operands.append(bounds)
        is_real *= child_is_real
    result = RULES[operation](*operands)
    if isinstance(node, ast.Compare):
        return _piecewise_constant(result.value * is_real), ONE
    return result, is_real * _in_domain(operation, operands)


def enclose(text: str, starts: np.ndarray, ends: np.ndarray) -> Enclosure:
    """Bounds on a valid expression in t over each cell starts[k] ≤ t ≤ ends[k]."""
    with np.errstate(all="ignore"):
        return _enclose(arithmetic.parse(text), Enclosure(Interval(starts, ends), ONE))[0]
