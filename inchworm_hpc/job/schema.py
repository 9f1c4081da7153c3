"""The base of every section of a job: frozen, strict, and with one-line errors."""

import contextlib
import contextvars
import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    WrapValidator,
)

from inchworm_hpc.errors import LARGEST, InputError, suggestion
from inchworm_hpc.expressions import formula
from inchworm_hpc.expressions.numerals import are_floats, parse_number

#: Whether a job is making its sections, and so has put in its parameters.
within_job = contextvars.ContextVar("within_job", default=False)
#: These are t and e, unless the job has such parameters.
_LOOK_BUILT_IN = dict.fromkeys(("T", "E"))


def _from_text(text: str) -> float:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    if isinstance(parse_number(text.strip()), complex):
        raise InputError(f"must be a real number, not {text!r:.60}")
    return formula.constant(text)


def as_real(value: Any) -> Any:
    """A number may be written as an expression, such as "pi/2"."""
    if isinstance(value, bool | complex | np.complexfloating):
        raise ValueError(f"must be a real number, not {value!r}")
    if isinstance(value, float) and np.isnan(value):
        raise ValueError("must be a number, not nan")
    if isinstance(value, str):
        return _from_text(value)
    return value.item() if isinstance(value, np.generic) else value


def _moderate(value: float) -> float:
    if not abs(value) < LARGEST:
        raise ValueError(f"must be finite, and below {LARGEST:g} in size (got {value!r})")
    return value


def _sequence(value: Any, check_each: Callable[[Any], Any]) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if are_floats(value) and np.abs(value).max() < LARGEST:
        return tuple(value)
    return check_each([value] if isinstance(value, int | float) else value)


Number = Annotated[float, BeforeValidator(as_real)]
Real = Annotated[Number, AfterValidator(_moderate)]
Positive = Annotated[Number, Field(gt=0), AfterValidator(_moderate)]
Count = Annotated[int, BeforeValidator(as_real)]
if TYPE_CHECKING:
    Reals = Any  # any sequence or array is accepted, and kept as a tuple
else:
    Reals = Annotated[tuple[Real, ...], WrapValidator(_sequence)]


class KeyProblem(InputError):
    """A refusal that belongs to one key, whose path grows as it passes up through the sections."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(key, reason)
        self.key, self.reason = key, reason

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}" if self.key else self.reason


@contextlib.contextmanager
def blaming(key: str) -> Iterator[None]:
    """Turn an error in a value into a refusal of this key. One that has a key already is left as it is."""
    try:
        yield
    except KeyProblem:
        raise
    except (ValueError, OverflowError) as error:
        raise KeyProblem(key, str(error)) from None


def _describe(error: ValidationError) -> KeyProblem:
    first = error.errors()[0]
    path = [str(part) for part in first["loc"]]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, KeyProblem):
        return KeyProblem(".".join(filter(None, [*path, cause.key])), cause.reason)
    if cause is not None:
        reason = str(cause)
    elif first["type"] == "missing":
        reason = "this key is required"
    elif first["type"] == "model_type":
        reason = "must be a section with keys"
    else:
        reason = first["msg"].replace("Input should", "must").replace("Tuple should", "must")
        reason = f"{reason.replace(' after validation', '').split(', unable')[0]} (got {first['input']!r:.60})"
    return KeyProblem(".".join(path), reason)


class Section(BaseModel):
    """Keys are matched in any letter case, and every refusal is an InputError."""

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="strings")

    def __init__(self, /, **data: Any) -> None:
        try:
            super().__init__(**self._translated(self._spelt_right(data)))
        except ValidationError as error:
            raise _describe(error) from None

    @classmethod
    def _key_names(cls) -> list[str]:
        return list(cls.model_fields)

    @classmethod
    def _translated(cls, values: dict[str, Any]) -> dict[str, Any]:
        """The keys that are fields, from all that may be given."""
        return values

    @classmethod
    def _spelt_right(cls, data: dict[str, Any]) -> dict[str, Any]:
        known = {name.lower(): name for name in cls._key_names()}
        values: dict[str, Any] = {}
        for key, value in data.items():
            name = known.get(key.strip().lower())
            if name is None:
                offered = [name for name in known.values() if name != "formulas"]
                raise KeyProblem(key, f"unknown key; {suggestion(key, offered)}")
            if name in values:
                raise KeyProblem(name, "is given twice")
            values[name] = value
        return values


class Part(Section):
    """A section that a script makes before its job. One that names parameters is checked by the job that has them."""

    _written: dict[str, Any] | None = PrivateAttr(default=None)

    if not TYPE_CHECKING:  # a type checker takes the arguments from the fields

        def __init__(self, /, **data: Any) -> None:
            values = self._spelt_right(data)
            if not within_job.get() and any(formula.names_used(*item, _LOOK_BUILT_IN) for item in values.items()):
                self.__setstate__(self.model_construct(**values).__getstate__())
                self._written = values
            else:
                super().__init__(**values)


def written_keys(section: Any) -> dict[str, Any] | None:
    """The keys of a section that waits for its parameters, and None for anything else."""
    if not (isinstance(section, Part) and section._written):
        return None
    band = {"band": section.__dict__["band"]} if "band" in section.__dict__ else {}
    return band | section._written


def word(value: Any, choices: tuple[str, ...]) -> str:
    """One of the choices, however it is capitalised."""
    text = str(value).strip().lower().replace("_", "-")
    if text not in choices:
        raise InputError(f"unknown value {value!r:.60}; {suggestion(text, choices)}")
    return text


def printable(name: Any) -> str:
    """A name that the user is free to choose."""
    is_text = isinstance(name, str) and not re.search("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", name)
    if not (is_text and name.strip() and len(name) <= 100):
        raise InputError("must be 1 to 100 characters on one line")
    return name
