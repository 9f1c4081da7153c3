"""Operators as a job stores them: text, a matrix, or for a Hamiltonian a list of these with drives."""

import numbers
import re
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from inchworm_hpc.errors import LARGEST, InputError
from inchworm_hpc.expressions.operators import Operator
from inchworm_hpc.job.drives import Drive
from inchworm_hpc.job.schema import KeyProblem, Section

MAX_STATES = 256
MAX_TERMS = 100
_MODE_OPERATOR = re.compile(r"\b(c|cdag|n)\s*\(", re.IGNORECASE)


class Matrix(Section):
    """A matrix, stored by rows. A state vector has one column."""

    real: tuple[tuple[float, ...], ...]
    imag: tuple[tuple[float, ...], ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for part in (self.real, self.real if self.imag is None else self.imag):
            if not part or len(part) != len(self.real) or {len(row) for row in part} not in ({1}, {len(part)}):
                raise InputError("must be a square matrix, or for a state a vector")
            if not np.all(np.abs(part) < LARGEST):
                raise InputError(f"must be finite, and below {LARGEST:g} in size")
        if self.imag is not None and np.shape(self.imag) != np.shape(self.real):
            raise InputError("its real and imaginary parts differ in shape")
        return self

    def as_array(self) -> np.ndarray:
        return np.array(self.real) + 1j * np.array(self.imag or 0)


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, numbers.Number) for item in value)


def is_matrix(value: Any) -> bool:
    """Whether it is an array of numpy, scipy or QuTiP, lists of numbers, or a stored matrix.

    A list of arrays is several things, such as states, and never the rows of one.
    """
    if isinstance(value, dict):
        return "real" in value
    if isinstance(value, list | tuple):
        return bool(value) and (_is_numbers(value) or all(map(_is_numbers, value)))
    return isinstance(value, np.ndarray | Matrix) or hasattr(value, "full") or hasattr(value, "toarray")


def as_matrix(value: Any) -> Matrix:
    if isinstance(value, Matrix | dict):
        return value if isinstance(value, Matrix) else Matrix(**value)
    if (rows := max(getattr(value, "shape", None) or [0])) > MAX_STATES:
        raise InputError(f"has {rows} states, and the limit is {MAX_STATES}")
    dense = value.full() if hasattr(value, "full") else value.toarray() if hasattr(value, "toarray") else value
    try:
        array = np.array(dense, complex)
    except (TypeError, ValueError):
        raise InputError("must be a matrix of numbers, with rows of one length") from None
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    if array.ndim > 2:
        raise InputError(f"must be a matrix, not an array of shape {array.shape}")
    return Matrix(real=array.real.tolist(), imag=array.imag.tolist() if array.imag.any() else None)


def _is_qobjevo(value: Any) -> bool:
    """Whether it is QuTiP's operator that depends on time."""
    return callable(value) and hasattr(value, "to_list")


def as_operator(value: Any) -> str | Matrix:
    if _is_qobjevo(value):
        raise InputError(
            "a QobjEvo can only be the hamiltonian, or an item of its list. Give a constant Qobj here, as op(0) is. "
            "A channel changes with its lead's `coupling`, and an observable may be an expression in t"
        )
    if is_matrix(value):
        return as_matrix(value)
    if isinstance(value, str | Operator) or type(value) in (int, float):
        return str(value)
    raise InputError(f"must be an expression like 'cdag(a)*c(b)', an operator or a matrix, not {value!r:.60}")


OperatorData = Annotated[Any, AfterValidator(as_operator)]


class Term(Section):
    """An operator times a drive."""

    operator: OperatorData
    drive: Drive = Field(default=1.0)


def _is_drive(value: Any) -> bool:
    """Whether it is a number or a function of time, with no operator in it."""
    if isinstance(value, str):
        return not _MODE_OPERATOR.search(value)
    return isinstance(value, numbers.Number) or (callable(value) and not is_matrix(value))


def _as_term(value: Any) -> Term:
    if isinstance(value, Term) or (isinstance(value, dict) and not is_matrix(value)):
        return value if isinstance(value, Term) else Term(**value)
    if isinstance(value, list | tuple) and len(value) == 2 and not is_matrix(value):
        return Term(operator=value[0], drive=value[1])
    if _is_drive(value):  # it could mean a term of its own, or a factor of the item before it
        raise InputError("holds no operator. A drive is paired with its operator inside the list: [[operator, drive]]")
    return Term(operator=value)


def each(convert: Any, items: Any) -> tuple:
    """The converted items, with the position of one that is refused."""
    converted = []
    for index, item in enumerate(items):
        try:
            converted.append(convert(item))
        except InputError as error:
            key, reason = (error.key, error.reason) if isinstance(error, KeyProblem) else ("", str(error))
            raise KeyProblem(f"{index}.{key}".rstrip("."), reason) from None
    return tuple(converted)


def _terms_of(qobjevo: Any) -> list[Any]:
    terms = qobjevo.to_list()
    if not all(is_matrix(term[0] if isinstance(term, list) else term) for term in terms):
        raise InputError(
            "this QobjEvo is made from a function that returns operators. Write it as constant operators with real "
            "coefficients: [H0, [H1, f]]"
        )
    return terms


def as_hamiltonian(value: Any) -> str | Matrix | tuple[Term, ...]:
    """A list holds operators, and pairs (operator, drive), as in QuTiP. A QobjEvo stands for its list."""
    items = [value] if _is_qobjevo(value) else value
    if is_matrix(items) or not isinstance(items, list | tuple):
        return as_operator(value)
    terms = [term for item in items for term in (_terms_of(item) if _is_qobjevo(item) else [item])]
    if not 1 <= len(terms) <= MAX_TERMS:
        raise InputError(f"must list 1 to {MAX_TERMS} terms")
    return each(_as_term, terms)
