"""Arithmetic expressions in t. They are parsed and walked, never executed."""

import ast
import functools
import itertools
import math
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from inchworm_hpc.errors import InputError, suggestion

MAX_CHARACTERS = 2000
MAX_OPERATIONS = 300
#: Python's parser takes no more brackets within each other, and about no longer a sum.
MAX_BRACKETS, MAX_TERMS = 200, 2500
TOO_DEEP = (
    f"the expression has too long a chain of operations. The limit is {MAX_TERMS} terms in one sum of operators, and "
    "150 steps in any other chain, such as a product. Group its parts, as in (a + b) + (c + d)"
)

_CONSTANTS = {"pi": np.pi, "e": np.e}
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{
        name: (1, getattr(np, name))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "sign", "floor")
    },
    "atan": (1, np.arctan),
    "erf": (1, np.vectorize(math.erf, otypes=[float])),
    "step": (1, lambda x: np.heaviside(x, 1.0)),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
}
FUNCTION_NAMES = tuple(_FUNCTIONS)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


def plain_source(text: str, most_characters: int) -> str:
    """On one line, in small letters and without comments."""
    if len(text) > most_characters:
        raise InputError(f"the expression has {len(text)} characters, and the limit is {most_characters}")
    return " ".join(re.sub("#.*", "", text).lower().replace("^", "**").replace("−", "-").split())


def syntax_tree(source: str, most_operations: int, example: str) -> ast.expr:
    depth = max(itertools.accumulate((mark in "([{") - (mark in ")]}") for mark in source), default=0)
    if depth > MAX_BRACKETS:
        raise InputError(f"the expression has {depth} brackets within each other, and the limit is {MAX_BRACKETS}")
    too_many = InputError(f"the expression has more than the limit of {most_operations} operations")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):  # which is how the parser says that its stack is full
        signs = len(re.findall(r"\*\*|[-+*/%]", source))
        raise (too_many if signs > most_operations else InputError(TOO_DEEP)) from None
    except (SyntaxError, ValueError) as error:
        column = getattr(error, "offset", None) or 0
        part = source[max(column - 40, 0) :][:60]
        raise InputError(f"cannot read {part!r} as a number or an expression like '{example}'") from None
    operations = sum(isinstance(node, ast.BinOp | ast.UnaryOp | ast.Call | ast.Compare) for node in ast.walk(tree))
    if operations > most_operations:
        raise too_many
    return tree


@functools.lru_cache(maxsize=256)
def parse(text: str) -> ast.expr:
    return syntax_tree(plain_source(text, MAX_CHARACTERS), MAX_OPERATIONS, "2*sin(5*t)")


def require_function(name: str, further: tuple[str, ...] = ()) -> None:
    if name not in _FUNCTIONS:
        raise InputError(f"unknown function '{name}'; {suggestion(name, [*_FUNCTIONS, *further])}")


def _value(node: ast.expr, times: np.ndarray) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return np.float64(number) if abs(number) < 1e308 else np.float64(np.inf)
        case ast.Constant(value=complex()):
            raise InputError("the value must be real")
        case ast.Name(id="t"):
            return times
        case ast.Name(id=name):
            if name not in _CONSTANTS:
                raise InputError(f"unknown name '{name}'; {suggestion(name, ['t', *_CONSTANTS])}")
            return np.float64(_CONSTANTS[name])
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand, times))
        case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]) if (
            type(op) in _OPERATORS
        ):
            return 1.0 * _OPERATORS[type(op)](_value(left, times), _value(right, times))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            require_function(name)
            count, function = _FUNCTIONS[name]
            if len(arguments) != count:
                raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}")
            return function(*(_value(argument, times) for argument in arguments))
    raise InputError(f"{ast.unparse(node)[:60]!r} is not arithmetic in t")


def evaluate(text: str, times: np.ndarray) -> np.ndarray:
    """The expression at the given times. Overflow and poles give inf or nan."""
    with np.errstate(all="ignore"):
        return np.zeros(times.shape) + _value(parse(text), times)


def constant_value(node: ast.expr) -> float:
    """The value of a part of an expression that does not hold t."""
    return float(_value(node, np.zeros(())))


def holds_time(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Name) and part.id == "t" for part in ast.walk(node))


def depends_on_time(text: str) -> bool:
    return holds_time(parse(text))
