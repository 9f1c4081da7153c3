"""The section [parameters], and the keys of a job that depend on it."""

import graphlib
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from inchworm_hpc.errors import InputError
from inchworm_hpc.expressions import arithmetic, formula
from inchworm_hpc.expressions.operators import Operator
from inchworm_hpc.job.model import STATES, STEADY
from inchworm_hpc.job.operators import as_matrix, is_matrix
from inchworm_hpc.job.schema import KeyProblem, Section, as_real, blaming, written_keys
from inchworm_hpc.job.settings import find_key

MAX_PARAMETERS = 200
_RESERVED = {
    **dict.fromkeys(formula.BUILT_IN, "a constant"),
    **dict.fromkeys(arithmetic.FUNCTION_NAMES, "a function"),
    **dict.fromkeys(("c", "cdag", "n", "dag"), "an operator"),
    **dict.fromkeys((*STATES, STEADY), "a state"),
    "t": "the time",
}


def _check_name(name: Any, earlier: list[str]) -> None:
    if not (isinstance(name, str) and name.isidentifier() and len(name) <= 40):
        raise InputError("a name has 1 to 40 letters, digits and _, and does not begin with a digit")
    if meaning := _RESERVED.get(name if len(name) == 1 else name.lower()):
        raise InputError(f"this name is taken, as {meaning}: choose another")
    if name.lower() in map(str.lower, earlier):
        raise InputError("is given twice; letter case does not tell names apart")


def _needs(value: Any, given: Mapping[str, Any]) -> set[str]:
    """The parameters that a value is written in."""
    return {known for name in formula.names_used("", value, given) if (known := formula.parameter_called(name, given))}


def parameter_values(given: Any) -> dict[str, float]:
    """The number of each parameter. They may be written in terms of each other, in any order."""
    if not isinstance(given, Mapping) or len(given) > MAX_PARAMETERS:
        raise KeyProblem("parameters", f"must be a section with up to {MAX_PARAMETERS} names, each with a number")
    for position, name in enumerate(given):
        with blaming(f"parameters.{name!s:.60}"):
            _check_name(name, list(given)[:position])
    try:
        order = list(graphlib.TopologicalSorter({name: _needs(given[name], given) for name in given}).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        raise KeyProblem(f"parameters.{circle[0]}", f"is defined by itself: {' needs '.join(circle)}") from None
    values = dict(given)
    for name in order:
        with blaming(f"parameters.{name}"):
            value = as_real(formula.substituted(given[name], values) if isinstance(given[name], str) else given[name])
            if not isinstance(value, numbers.Real) or value != value:
                hint = ". To go through several values, use `inchworm sweep`" if np.iterable(value) else ""
                raise InputError(f"must be a number, or an expression in other parameters, not {value!r:.60}{hint}")
            values[name] = value if isinstance(value, int) and abs(value) < 2**63 else float(value)
    return values


def _own_copy(section: Any) -> Any:
    """The keys of a section that may hold formulas, in a dict that may be changed. Any other section stays."""
    return dict(section) if isinstance(section, dict) else written_keys(section) or section


def _sections(data: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The path and the keys of each section, which takes the place of the user's own in the data."""
    for name in ("model", "solver", "checkpoint", "observables"):
        if (key := find_key(data, name)) in data:
            data[key] = _own_copy(data[key])
            yield name, data[key]
    leads = data.get(key := find_key(data, "leads"))
    if isinstance(leads, list | tuple | dict | Section):
        data[key] = [_own_copy(lead) for lead in (leads if isinstance(leads, list | tuple) else [leads])]
        yield from ((f"leads.{index}", lead) for index, lead in enumerate(data[key]))


def put_in_parameters(data: dict[str, Any], known_keys: Mapping[str, str]) -> dict[str, Any]:
    """Replace each formula in a job's raw data by its value, and return the formulas by their keys.

    `known_keys` has the spelling of each key by its small letters. Others are left to be refused as unknown.
    """
    given = data.pop(find_key(data, "parameters"), {})
    data["parameters"] = values = parameter_values(given)
    formulas = {f"parameters.{name}": value for name, value in given.items() if _needs(value, given)}
    for path, section in _sections(data):
        for key, value in list(section.items()) if isinstance(section, dict) else ():
            name = key if path == "observables" else known_keys.get(str(key).strip().lower())
            kind = "" if path == "observables" else name
            if kind is not None and formula.names_used(kind, value, values):
                formulas[f"{path}.{name}"] = value
                with blaming(f"{path}.{name}"):
                    section[key] = formula.evaluated(kind, value, values)
    return formulas


def as_plain_data(value: Any, stored: Callable[[Any], Any]) -> Any:
    """A formula in the types of JSON. `stored` turns a callable into a curve."""
    if isinstance(value, list | tuple):
        return [as_plain_data(item, stored) for item in value]
    if isinstance(value, dict):
        return {str(key): as_plain_data(item, stored) for key, item in value.items()}
    if isinstance(value, Section):
        return as_plain_data(dict(value), stored)
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim < 2 and np.isrealobj(value)):
        return as_plain_data(value.tolist(), stored)
    if is_matrix(value):
        return as_plain_data(as_matrix(value), stored)
    if isinstance(value, Operator | complex):
        return str(value)
    return as_plain_data(stored(value), stored) if callable(value) else value


def used_parameters(parameters: Mapping[str, float], formulas: Mapping[str, Any]) -> set[str]:
    """The parameters on which some key of the job depends, directly or through other parameters."""
    used: set[str] = set()
    waiting = [key for key in formulas if not key.startswith("parameters.")]
    while waiting:
        key = waiting.pop()
        names = formula.names_used("initial" * (key == "model.initial"), formulas.get(key), parameters)
        new = {known for name in names if (known := formula.parameter_called(name, parameters))} - used
        used |= new
        waiting += [f"parameters.{name}" for name in new]
    return used
