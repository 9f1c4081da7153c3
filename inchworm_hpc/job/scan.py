"""The grid of a sweep: the keys that it varies, and their values."""

import json
import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from inchworm_hpc.errors import InputError, suggestion
from inchworm_hpc.job.parameters import as_plain_data
from inchworm_hpc.job.schema import blaming, printable

MAX_POINTS, MAX_KEYS = 100_000, 8


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _identity(value: Any) -> str:
    """The same text for the same value, such as 1 and 1.0, or 0.3 and 3 × 0.1."""
    if is_number(value):
        return str(int(value)) if abs(value) < 2**63 and value == int(value) else f"{value:.14g}"
    return json.dumps(value, sort_keys=True)


def value_text(value: Any) -> str:
    return value if isinstance(value, str) else _identity(value)


def describe(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value_text(value):.60}" for key, value in settings.items())


def identity(settings: Mapping[str, Any]) -> str:
    """What tells a point from the others, whatever the order and the letter case of the keys."""
    return json.dumps(sorted((key.lower(), _identity(value)) for key, value in settings.items()))


@dataclass(frozen=True)
class Scan:
    """A grid of points, which are numbered with the last key changing fastest."""

    values: dict[str, list[Any]]  #: by key, as it was typed

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.values.values()))

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """The settings of each point."""
        for place in np.ndindex(self.shape):
            yield {key: values[n] for (key, values), n in zip(self.values.items(), place, strict=True)}

    def key_called(self, name: str) -> str:
        """A varied key, which may go by its end alone: V for parameters.V."""
        wanted = str(name).strip().lower()
        found = [key for key in self.values if key.lower() == wanted]
        found = found or [key for key in self.values if key.lower().endswith(f".{wanted}")]
        if len(found) > 1:
            raise InputError(f"{name!r} may be {' or '.join(found)}: say which")
        if not found:
            raise InputError(f"the sweep does not vary {name!r:.60}; {suggestion(wanted, self.values)}")
        return found[0]

    def position(self, key: str, value: Any) -> int:
        """The position of a value among those of a key. A number may be off by its rounding."""
        values = self.values[key]
        if _identity(value) in (known := list(map(_identity, values))):
            return known.index(_identity(value))
        if is_number(value) and self.is_numeric(key):
            distances = np.abs(self.coordinates(key) - value)
            if distances.min() <= 1e-6 * np.diff(np.sort(values)).min(initial=max(map(abs, values))):
                return int(distances.argmin())
            raise InputError(f"{key} is never {value:.12g}; the nearest is {value_text(values[distances.argmin()])}")
        raise InputError(f"{key} is never {value!r:.60}; {suggestion(str(value), map(value_text, values[:20]))}")

    def is_numeric(self, key: str) -> bool:
        """Whether its values can be placed along an axis."""
        return all(is_number(value) and math.isfinite(value) for value in self.values[key])

    def coordinates(self, key: str) -> np.ndarray:
        """Numbers, or else texts."""
        values = self.values[key]
        return np.array(values if all(map(is_number, values)) else [value_text(value) for value in values])


def _refuse_callable(_function: Any) -> Any:
    raise InputError("a callable cannot be stored as a value: write it as an expression, or vary a parameter in it")


def _plain_values(given: Any) -> list[Any]:
    if isinstance(given, str | bytes | Mapping | set | frozenset) or not np.iterable(given):
        raise InputError(f"needs a list of values, not {given!r:.60}")
    values = [as_plain_data(value, _refuse_callable) for _, value in zip(range(MAX_POINTS + 1), given, strict=False)]
    if not values:
        raise InputError("needs at least one value")
    seen = set()
    for value in values:
        try:
            text = _identity(value)
        except TypeError:
            raise InputError(f"{value!r:.60} is no value that a job can hold") from None
        if text in seen:
            raise InputError(f"has the value {value_text(value):.60} twice")
        seen.add(text)
    return values


def scan_of(vary: Any) -> Scan:
    """Check the values that a user gives for each key, and make their grid."""
    if not (isinstance(vary, Mapping) and 1 <= len(vary) <= MAX_KEYS):
        raise InputError(f'a sweep varies 1 to {MAX_KEYS} keys, each with its values, as in {{"model.U": [0, 2, 4]}}')
    values = {}
    for key, given in vary.items():
        with blaming(f"{key!s:.100}"):
            values[printable(key).strip()] = _plain_values(given)
    if (count := math.prod(map(len, values.values()))) > MAX_POINTS:
        raise InputError(f"the sweep has {count:,} points, and the limit is {MAX_POINTS:,}")
    return Scan(values)
