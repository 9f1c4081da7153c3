"""Operators in Python. They only write the expression that a job file would hold."""

import cmath
import itertools
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from inchworm_hpc.errors import InputError

MODE_NAME = re.compile(r"[A-Za-z0-9_]{1,40}")


@dataclass(frozen=True)
class Operator:
    """Made by `c`, `cdag` and `n`, and combined by + − * / ** with each other, numbers and expressions in t."""

    _text: str
    _is_sum: bool = False

    __array_ufunc__ = None  # so that numpy's numbers leave the product to this class

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return f"Operator({self._text!r})"

    def _as_factor(self) -> str:
        return f"({self._text})" if self._is_sum else self._text

    def dag(self) -> "Operator":
        """The adjoint."""
        return Operator(f"dag({self})")

    def __add__(self, other: Any) -> "Operator":
        return Operator(f"{self} + {_operand(other)}", True)

    def __radd__(self, other: Any) -> "Operator":
        return self if isinstance(other, int) and other == 0 else _operand(other) + self  # sum() begins with 0

    def __sub__(self, other: Any) -> "Operator":
        return Operator(f"{self} - {_operand(other)._as_factor()}", True)

    def __rsub__(self, other: Any) -> "Operator":
        return _operand(other) - self

    def __neg__(self) -> "Operator":
        return Operator(f"-{self._as_factor()}")

    def __pos__(self) -> "Operator":
        return self

    def __mul__(self, other: Any) -> "Operator":
        return Operator(f"{self._as_factor()}*{_operand(other)._as_factor()}")

    def __rmul__(self, other: Any) -> "Operator":
        return _operand(other) * self

    __matmul__ = __mul__

    def __truediv__(self, other: Any) -> "Operator":
        return Operator(f"{self._as_factor()}/({_operand(other)})")

    def __pow__(self, power: int) -> "Operator":
        return Operator(f"({self})**({_operand(power)})")


def _operand(value: Any) -> Operator:
    if isinstance(value, Operator):
        return value
    if isinstance(value, str):
        return Operator(f"({value})")
    if not isinstance(value, numbers.Complex) or cmath.isnan(value):
        raise InputError(
            f"an operator combines with numbers, operators and expressions in t, not with {value!r:.60}. For a matrix "
            "or a callable, give the hamiltonian as a list: [H0, (H1, drive)]"
        )
    number = complex(value)
    return Operator(f"({number.real!r} + {number.imag!r}j)" if number.imag else repr(number.real))


def _ladder(name: str, mode: str) -> Operator:
    if not MODE_NAME.fullmatch(str(mode)):
        raise InputError(f"a mode's name has letters, digits and _ only, unlike {mode!r:.60}")
    return Operator(f"{name}({mode})")


def c(mode: str) -> Operator:
    """The annihilator of a mode."""
    return _ladder("c", mode)


def cdag(mode: str) -> Operator:
    """The creator of a mode."""
    return _ladder("cdag", mode)


def n(mode: str) -> Operator:
    """The occupation of a mode."""
    return _ladder("n", mode)


def kanamori(orbitals: Sequence[str], U: float | str, J: float | str, U_prime: float | str | None = None) -> Operator:
    """The Kanamori interaction of the modes <orbital>_up and <orbital>_down, with spin flips and pair hopping.

    Two electrons cost U in one orbital, U′ in two with opposite spins, and U′ − J with the same.
    U′ is U − 2J by default.
    """
    if isinstance(orbitals, str) or not len(orbitals):
        raise InputError("orbitals must be a list of names, such as ['a', 'b']")
    apart = _operand(U) - 2 * _operand(J) if U_prime is None else _operand(U_prime)
    spins = [(f"{orbital}_up", f"{orbital}_down") for orbital in orbitals]
    terms = [U * n(up) * n(down) for up, down in spins]
    for (a_up, a_down), (b_up, b_down) in itertools.combinations(spins, 2):
        spin_flip = cdag(a_up) * c(a_down) * cdag(b_down) * c(b_up)
        pair_hopping = cdag(a_up) * cdag(a_down) * c(b_down) * c(b_up)
        terms += [
            apart * (n(a_up) * n(b_down) + n(a_down) * n(b_up)),
            (apart - J) * (n(a_up) * n(b_up) + n(a_down) * n(b_down)),
            J * (pair_hopping + pair_hopping.dag() - spin_flip - spin_flip.dag()),
        ]
    return sum(terms[1:], terms[0])
