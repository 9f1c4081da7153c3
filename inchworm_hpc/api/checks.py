"""Arguments as a script gives them, made into what the tasks take. A refusal names the argument."""

import contextlib
import datetime
import numbers
import os
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from inchworm_hpc.errors import InputError
from inchworm_hpc.job.scan import is_number
from inchworm_hpc.wording import seconds_in

PathLike = str | os.PathLike[str]
Duration = float | str | datetime.timedelta


def refusal(name: str, wanted: str, value: Any) -> InputError:
    """The error for an argument whose value is not what is `wanted`."""
    is_plain = value is None or isinstance(value, str | bytes | list | tuple | numbers.Number | np.generic)
    given = reprlib.repr(value) if is_plain else f"a value of type {type(value).__name__}"
    return InputError(f"{name}: must be {wanted}, not {given}")


def path(name: str, value: Any, wanted: str = "the path of a file") -> str:
    text = os.fsdecode(value) if isinstance(value, str | os.PathLike) else ""
    if not text or "\0" in text:
        raise refusal(name, wanted, value)
    return os.path.expanduser(text)


def flag(name: str, value: Any) -> bool:
    """Refuses texts, since "no" would count as true, and overwrite a file."""
    if not (value is None or isinstance(value, numbers.Integral | np.bool_)):
        raise refusal(name, "True or False", value)
    return bool(value)


def count(name: str, value: Any) -> int | None:
    if value is None:
        return None
    if not (is_number(value) and 1 <= value < np.inf and value == int(value)):
        raise refusal(name, "a whole number from 1 up", value)
    return int(value)


def positive(name: str, value: Any) -> float:
    if not (is_number(value) and value > 0):
        raise refusal(name, "greater than 0" if is_number(value) else "a number greater than 0", value)
    return float(value)


def fraction(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if not (is_number(value) and 0 < value <= 1):
        raise refusal(name, "a fraction above 0 and at most 1, like 0.02 for 2%", value)
    return float(value)


def reals(name: str, value: Any, wanted: str) -> np.ndarray:
    """One real number, or any array of them."""
    with contextlib.suppress(ValueError):  # its rows differ in length
        if (values := np.asarray(value)).dtype.kind in "iuf":
            return values
    raise refusal(name, wanted, value)


def by_name(name: str, value: Any, example: str) -> Mapping[str, Any] | None:
    if not (value is None or (isinstance(value, Mapping) and all(isinstance(key, str) for key in value))):
        raise refusal(name, f"a dict like {example}", value)
    return value


def duration(name: str, value: Any) -> float | None:
    """The seconds in a number, a text or a timedelta."""
    if value is None:
        return None
    if isinstance(value, str):
        try:
            return seconds_in(value.strip())
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    length = value.total_seconds() if isinstance(value, datetime.timedelta) else value
    if not (is_number(length) and length >= 0):
        raise refusal(name, 'seconds from 0 up, or a duration like "30m", "2h" or "1:30:00"', length)
    return float(length)
