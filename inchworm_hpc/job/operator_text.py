"""Operator expressions: those of the drives, with c, cdag, n, dag and complex numbers. They are never executed.

A value is a sum of real functions of t, each times a complex number or matrix. The functions stay text, so
that whatever checks a drive can check them: exp(2j*t) becomes cos(2*t) × 1 + sin(2*t) × i.
"""

import ast
import functools
import re
from typing import Any

import numpy as np

from inchworm_hpc.errors import InputError, suggestion
from inchworm_hpc.expressions import arithmetic
from inchworm_hpc.physics.impurity import fock_annihilators

MAX_CHARACTERS, MAX_OPERATIONS, MAX_FUNCTIONS_OF_TIME, _MAX_POWER = 100_000, 5000, 100, 16
#: The function that a constant part has, and that of the part which is multiplied by `inf`.
CONSTANT, INFINITE = "1", "inf"
_LADDERS = ("c", "cdag", "n")
_MODE = re.compile(r"\b(c|cdag|n)\s*\(\s*['\"]?(\w+)['\"]?\s*\)")
_ANALYTIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs")

#: A number or a matrix for each function of t.
Value = dict[str, Any]


def _is_operator(value: Value) -> bool:
    return any(np.ndim(factor) for factor in value.values())


def _require_short(function: str) -> None:
    """Nested powers and exponentials multiply the length of the text at each level."""
    if len(function) > arithmetic.MAX_CHARACTERS:
        raise InputError(
            f"a function of t has more than the limit of {arithmetic.MAX_CHARACTERS} characters when it is written out"
        )


def _add_term(total: Value, function: str, factor: Any) -> None:
    _require_short(function)
    if function in total:
        known = total[function]
        if np.ndim(known) != np.ndim(factor):  # a number stands for that many identities
            number, matrix = sorted((known, factor), key=np.ndim)
            known, factor = number * np.eye(len(matrix)), matrix
        factor = known + factor
    total[function] = factor
    if len(total) > MAX_FUNCTIONS_OF_TIME:
        raise InputError(f"has more than the limit of {MAX_FUNCTIONS_OF_TIME} different functions of t")


def _product(left: Value, right: Value) -> Value:
    total: Value = {}
    for first, a in left.items():
        for second, b in right.items():
            functions = sorted(function for function in (first, second) if function != CONSTANT)
            if INFINITE in functions and len(functions) > 1:
                raise InputError("inf can only be multiplied by constants")
            function = "*".join(f"({part})" for part in functions) if len(functions) > 1 else "".join(functions)
            _add_term(total, function or CONSTANT, a @ b if np.ndim(a) and np.ndim(b) else a * b)
    return total


def _adjoint(value: Value) -> Value:
    return {function: np.conj(factor).T for function, factor in value.items()}


def _parts(number: Value) -> tuple[str, str]:
    """The real and the imaginary part, as text."""
    if INFINITE in number:
        raise InputError("inf can only be multiplied by constants")
    for function, factor in number.items():
        _require_short(function)
        if not np.isfinite(factor):
            raise InputError("must be finite")

    def text(part: Any) -> str:
        terms = [f"{float(part(factor))!r}*({function})" for function, factor in number.items() if part(factor)]
        return " + ".join(terms) or "0"

    return text(np.real), text(np.imag)


def _exponential(number: Value) -> Value:
    if number.keys() == {CONSTANT}:
        return {CONSTANT: np.exp(number[CONSTANT])}
    real, imaginary = _parts(number)
    size = "" if real == "0" else f"exp({real})*"
    return {f"{size}cos({imaginary})": 1 + 0j, f"{size}sin({imaginary})": 1j}


def _inverse(number: Value) -> Value:
    if _is_operator(number):
        raise InputError("cannot divide by an operator")
    if number.keys() == {CONSTANT}:
        return {CONSTANT: 1 / np.complex128(number[CONSTANT])}
    real, imaginary = _parts(number)
    if imaginary == "0":
        return {f"1/({real})": 1 + 0j}
    return _product(_adjoint(number), {f"1/(({real})**2 + ({imaginary})**2)": 1 + 0j})


def _power(base: Value, exponent: Value) -> Value:
    if not _is_operator(base) and not _is_operator(exponent) and base.keys() == {CONSTANT}:
        if exponent.keys() == {CONSTANT}:
            return {CONSTANT: np.complex128(base[CONSTANT]) ** exponent[CONSTANT]}
        return _exponential(_product({CONSTANT: np.log(np.complex128(base[CONSTANT]))}, exponent))
    if _is_operator(exponent) or exponent.keys() != {CONSTANT} or exponent[CONSTANT] not in range(_MAX_POWER + 1):
        raise InputError(
            f"an operator or a complex function of t can be raised to a whole power from 0 to {_MAX_POWER}"
        )
    return functools.reduce(_product, [base] * int(exponent[CONSTANT].real), {CONSTANT: 1 + 0j})


def _function(name: str, argument: Value) -> Value:
    if name == "dag":
        return _adjoint(argument)
    if _is_operator(argument):
        raise InputError(f"{name} takes a number, not an operator")
    if name == "exp":
        return _exponential(argument)
    if name in _ANALYTIC and argument.keys() == {CONSTANT}:
        return {CONSTANT: complex(getattr(np, name)(argument[CONSTANT]))}
    raise InputError(f"{name} needs a real argument here; write a complex function of t with exp")


def _real_numbers(tree: ast.expr) -> set[ast.AST]:
    """The parts that hold no operator, no imaginary number and no inf."""
    found: set[ast.AST] = set()
    for node in reversed(list(ast.walk(tree))):  # each after its own parts
        is_special = isinstance(node, ast.Name) and node.id in (*_LADDERS, "dag", INFINITE)
        is_imaginary = isinstance(node, ast.Constant) and isinstance(node.value, complex)
        if not (is_special or is_imaginary) and found.issuperset(ast.iter_child_nodes(node)):
            found.add(node)
    return found


class _Reader:
    def __init__(self, modes: tuple[str, ...], tree: ast.expr) -> None:
        self._lowering = dict(zip((mode.lower() for mode in modes), fock_annihilators(len(modes)), strict=True))
        self._real_numbers = _real_numbers(tree)

    def _sum(self, node: ast.expr) -> Value:
        """Add up the terms in a loop, since a long sum is too deep a tree for recursion."""
        terms, total = [], dict[str, Any]()
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            terms.append((1 if isinstance(node.op, ast.Add) else -1, node.right))
            node = node.left
        for sign, term in [(1, node), *terms[::-1]]:
            for function, factor in self.value(term).items():
                _add_term(total, function, sign * factor)
        return total

    def value(self, node: ast.expr) -> Value:
        if node in self._real_numbers:
            arithmetic.constant_value(node)  # refuses what is no arithmetic
            if arithmetic.holds_time(node):
                return {ast.unparse(node): 1 + 0j}
            return {CONSTANT: complex(arithmetic.constant_value(node))}
        match node:
            case ast.Constant(value=complex() as number):
                return {CONSTANT: number}
            case ast.Name(id="inf"):
                return {INFINITE: 1 + 0j}
            case ast.Call(func=ast.Name(id=name), args=[ast.Constant(value=str() as mode)]) if name in _LADDERS:
                lowering = self._lowering[mode]
                return {CONSTANT: {"c": lowering, "cdag": lowering.T, "n": lowering.T @ lowering}[name] + 0j}
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name not in _LADDERS:
                if name != "dag":
                    arithmetic.require_function(name, (*_LADDERS, "dag"))
                return _function(name, self.value(argument))
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as op, operand=operand):
                return _product({CONSTANT: 1 if isinstance(op, ast.UAdd) else -1}, self.value(operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node)
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return _product(self.value(left), self.value(right))
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return _product(self.value(left), _inverse(self.value(right)))
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return _power(self.value(left), self.value(right))
        raise InputError(f"{ast.unparse(node)[:60]!r} is no arithmetic of numbers and operators like cdag(a)*c(b)")


@functools.lru_cache(maxsize=64)
def read_operator(text: str, modes: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The matrix in the Fock space of these modes that goes with each function of t. Do not change them."""

    def quoted(found: re.Match[str]) -> str:
        if not modes:
            raise InputError("c, cdag and n need the key model.modes")
        if found[2] not in (mode.lower() for mode in modes):
            raise InputError(f"unknown mode {found[2]!r:.60}; {suggestion(found[2], modes)}")
        return f"{found[1]}('{found[2]}')"

    source = arithmetic.plain_source(text, MAX_CHARACTERS)
    tree = arithmetic.syntax_tree(_MODE.sub(quoted, source), MAX_OPERATIONS, "0.5*n(a) + cdag(a)*c(b)")
    try:
        with np.errstate(all="ignore"):
            value = _product(_Reader(modes, tree).value(tree), {CONSTANT: np.eye(1 << len(modes), dtype=complex)})
    except RecursionError:
        raise InputError(arithmetic.TOO_DEEP) from None
    except KeyError as error:
        raise InputError(f"unknown mode {error.args[0]!r:.60}") from None
    return value
