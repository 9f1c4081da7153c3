"""Formulas: values that are written in terms of parameters. Each name is replaced by its number, as text."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from inchworm_hpc.errors import InputError, suggestion
from inchworm_hpc.expressions import arithmetic
from inchworm_hpc.expressions.numerals import are_floats, join_complex, parse_number
from inchworm_hpc.expressions.operators import Operator

#: What an expression knows without parameters.
BUILT_IN = ("t", "pi", "e", "inf", "infinity", "nan")
#: The keys whose values are words, and never formulas.
_WORD_KEYS = ("name", "band", "statistics", "heat", "method", "keep_history", "modes")
_LADDER = r"\b(?:c|cdag|n)\s*\([^()]*\)"
#: A comment, a ladder operator, a quotation, or else as the group a name that is no function and no part of 1e-3.
_TOKEN = re.compile(rf"#.*|{_LADDER}|'[^'\n]*'|(?<![\w.])([^\W\d]\w*)\b(?!\s*\()", re.IGNORECASE)
_MOST_CHARACTERS, _MOST_OPERATIONS, _DEEPEST = 100_000, 5000, 6


def _replaced(text: str, replacement: Callable[[str], str]) -> str:
    return _TOKEN.sub(lambda found: replacement(found[1]) if found[1] else found[0], text)


def _is_readable(text: str) -> bool:
    """Whether it has the syntax of an expression. Anything else is left to the checks of its key."""
    source = re.sub(_LADDER, "1", _replaced(text, lambda _: "1"), flags=re.IGNORECASE)
    try:
        arithmetic.syntax_tree(arithmetic.plain_source(source, _MOST_CHARACTERS), _MOST_OPERATIONS, "")
    except InputError:
        return False
    return True


def parameter_called(name: str, parameters: Mapping[str, Any]) -> str | None:
    """The parameter that a name stands for. Letter case counts only for T and E, which are not t and e."""
    if name in parameters:
        return name
    if name.lower() in BUILT_IN:
        return None
    return next((known for known in parameters if known.lower() == name.lower()), None)


def names_in(text: str, parameters: Mapping[str, Any]) -> list[str]:
    """The names that have to be parameters."""
    if len(text) > _MOST_CHARACTERS or parse_number(join_complex(text).strip()) is not None:
        return []
    names = [name for name in _TOKEN.findall(text) if name in parameters or name.lower() not in ("", *BUILT_IN)]
    is_meant = any(parameter_called(name, parameters) for name in names)
    return names if is_meant or (names and _is_readable(text)) else []


def _unknown(name: str, parameters: Mapping[str, Any]) -> InputError:
    hint = suggestion(name, [*parameters, "t", "pi", "e"])
    remedy = "" if hint.endswith("?") else ", or give it a value in [parameters]"
    return InputError(f"unknown name {name!r:.60}; {hint}{remedy}")


def substituted(text: str, parameters: Mapping[str, float]) -> str | float:
    """The text with the parameters' values in it, or its value if that is a real number."""
    names = names_in(text, parameters)
    if not names:
        return text
    if unknown := [name for name in names if not parameter_called(name, parameters)]:
        raise _unknown(unknown[0], parameters)
    if alone := parameter_called(text.strip(), parameters):
        return parameters[alone]
    is_operator = re.search(_LADDER, text, re.IGNORECASE)

    def number(name: str) -> str:
        if (known := parameter_called(name, parameters)) is None:
            return name
        written = repr(parameters[known])
        return f"({written if is_operator else written.replace('inf', '1e999')})"

    written_out = _replaced(text, number)
    if is_operator or arithmetic.depends_on_time(written_out):
        return written_out
    if math.isnan(value := constant(written_out)):
        raise InputError(f"{text!r:.60} has no value, since it is {written_out!r:.80}")
    return value


def constant(text: str) -> float:
    """The value of an expression that does not hold t."""
    value = float(arithmetic.evaluate(text, np.zeros(1))[0])
    if arithmetic.depends_on_time(text):
        raise InputError("must be a number that does not depend on time")
    return value


def _rewritten(value: Any, rewrite: Callable[[str], Any], is_state: bool, depth: int = 0) -> Any:
    def inner(item: Any) -> Any:
        return _rewritten(item, rewrite, is_state, depth + 1)

    if are_floats(value):
        return list(value)
    if isinstance(value, str | Operator):
        return rewrite(str(value))
    if depth < _DEEPEST and isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if depth < _DEEPEST and isinstance(value, dict) and is_state:  # a mixture
        return {inner(state): inner(weight) for state, weight in value.items()}
    if depth < _DEEPEST and isinstance(value, dict):
        parts = ("times", "values", "operator", "drive", "real", "imag")
        return {key: inner(item) if str(key).strip().lower() in parts else item for key, item in value.items()}
    return value


def _with_each_text(key: str, value: Any, parameters: Mapping[str, Any], rewrite: Callable[[str], Any]) -> Any:
    """The value of a key, with each text in it rewritten that may be a formula."""
    if key in _WORD_KEYS:
        return value

    def unless_named_state(text: str) -> Any:
        return text if text.strip().isidentifier() and not parameter_called(text.strip(), parameters) else rewrite(text)

    return _rewritten(value, unless_named_state if key == "initial" else rewrite, is_state=key == "initial")


def names_used(key: str, value: Any, parameters: Mapping[str, Any]) -> list[str]:
    """The names that have to be parameters, in any part of a key's value."""
    names: list[str] = []
    _with_each_text(key, value, parameters, lambda text: names.extend(names_in(text, parameters)))
    return names


def evaluated(key: str, value: Any, parameters: Mapping[str, float]) -> Any:
    """A key's value, with the parameters put into every part of it."""
    return _with_each_text(key, value, parameters, lambda text: substituted(text, parameters))
