"""The base of every section of a job: frozen, strict, and with one-line errors."""

import re
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from inchworm_hpc.errors import InputError, suggestion

#: Energies and times beyond this overflow the kernels in any sensible unit.
LARGEST = 1e30


def _real(value: Any) -> Any:
    if isinstance(value, bool | complex | np.complexfloating):
        raise ValueError(f"must be a real number, not {value!r}")
    if isinstance(value, float) and np.isnan(value):
        raise ValueError("must be a number, not nan")
    return value.item() if isinstance(value, np.generic) else value


def _moderate(value: float) -> float:
    if not abs(value) < LARGEST:
        raise ValueError(f"must be finite, and below {LARGEST:g} in size (got {value!r})")
    return value


def _sequence(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [value] if isinstance(value, int | float) else value


Number = Annotated[float, BeforeValidator(_real)]
Real = Annotated[Number, AfterValidator(_moderate)]
Positive = Annotated[Number, Field(gt=0), AfterValidator(_moderate)]
Count = Annotated[int, BeforeValidator(_real)]
if TYPE_CHECKING:
    Reals = Any  # any sequence or array is accepted, and kept as a tuple
else:
    Reals = Annotated[tuple[Real, ...], BeforeValidator(_sequence)]


class KeyProblem(InputError):
    """A refusal that belongs to one key, whose path grows as it passes up through the sections."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(key, reason)
        self.key, self.reason = key, reason

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}" if self.key else self.reason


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
        known = {name.lower(): name for name in type(self).model_fields}
        values: dict[str, Any] = {}
        for key, value in data.items():
            name = known.get(key.strip().lower())
            if name is None:
                raise KeyProblem(key, f"unknown key; {suggestion(key, known.values())}")
            if name in values:
                raise KeyProblem(name, "is given twice")
            values[name] = value
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise _describe(error) from None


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
