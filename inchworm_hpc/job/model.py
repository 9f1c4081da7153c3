"""The section [model]: an impurity, in the keys of the Anderson model or as modes and a Hamiltonian."""

import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from inchworm_hpc.errors import InputError
from inchworm_hpc.expressions.operators import MODE_NAME, Operator
from inchworm_hpc.job.drives import Drive, accept
from inchworm_hpc.job.operators import Matrix, as_hamiltonian, as_matrix, each, is_matrix
from inchworm_hpc.job.schema import KeyProblem, Part, word

#: The states and modes of the Anderson model. State number k has n_up = k & 1 and n_down = k >> 1.
STATES = ("empty", "up", "down", "double")
SPINS = ("up", "down")
STEADY = "steady"
MAX_MODES = 8
MAX_INITIAL_STATES = 16

#: A state's name, an expression that acts on the vacuum, a mixture of these, or a vector or density matrix.
Initial = str | dict[str, float] | Matrix


def _pure_state(value: Any) -> str:
    if isinstance(value, Operator) or (isinstance(value, str) and "(" in value):
        return " ".join(str(value).split())
    try:
        return word(value, STATES)
    except InputError as error:
        raise InputError(f"{str(error).rstrip('?')}, or write an expression like 'cdag(a)'") from None


def _initial_state(value: Any) -> Initial:
    if is_matrix(value):
        return as_matrix(value)
    if not isinstance(value, dict):
        return _pure_state(value)
    if not all(isinstance(w, int | float) and not isinstance(w, bool) and 0 <= w <= 1 for w in value.values()):
        raise InputError("the weights of a mixed state must be numbers from 0 to 1")
    weights = {_pure_state(name): float(weight) for name, weight in value.items()}
    if abs(sum(weights.values()) - 1) > 1e-6:
        raise InputError(f"the weights of a mixed state must add up to 1, not {sum(weights.values()):.10g}")
    return {name: weights[name] for name in (*STATES, *weights) if weights.get(name)}


def _initial_states(value: Any) -> Initial | tuple[Initial, ...]:
    if isinstance(value, str) and value.strip().lower() == STEADY:
        return STEADY
    if is_matrix(value) or not isinstance(value, list | tuple):
        return _initial_state(value)
    if not 1 <= len(value) <= MAX_INITIAL_STATES:
        raise InputError(f"must list 1 to {MAX_INITIAL_STATES} states")
    return each(_initial_state, value)


def _modes(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not value:
        raise InputError('must be a list of names, such as ["a", "b"]')
    if len(value) > MAX_MODES:
        raise InputError(f"lists {len(value)} names, and the limit is {MAX_MODES}")
    names = tuple(map(str, value))
    for n, name in enumerate(names):
        if not MODE_NAME.fullmatch(name):
            raise InputError(f"a name has 1 to 40 letters, digits and _, unlike {name!r:.60}")
        if name.lower() in map(str.lower, names[:n]):
            raise InputError(f"{name!r} is given twice; letter case does not tell names apart")
    return names


def _interaction(value: Any) -> Drive:
    is_infinite = isinstance(value, float | str) and str(value).strip().lower().lstrip("+") in ("inf", "infinity")
    return math.inf if is_infinite else accept(value)


def _optional(convert: Any) -> AfterValidator:
    return AfterValidator(lambda value: None if value is None else convert(value))


class Model(Part):
    """Either `U`, `epsilon` and `field`, or `modes` and `hamiltonian`. `initial` is one state or a list of them."""

    U: Annotated[Any, _optional(_interaction)] = Field(default=None)
    epsilon: Annotated[Any, _optional(accept)] = Field(default=None)
    field: Drive = Field(default=0.0)
    modes: Annotated[Any, _optional(_modes)] = Field(default=None)
    hamiltonian: Annotated[Any, _optional(as_hamiltonian)] = Field(default=None)
    initial: Annotated[Any, _optional(_initial_states)] = Field(default=None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.modes is None and self.hamiltonian is None:
            for key in ("U", "epsilon"):
                if getattr(self, key) is None:
                    raise KeyProblem(key, "this key is required")
            return self
        for key, default in (("U", None), ("epsilon", None), ("field", 0)):
            if getattr(self, key) != default:
                raise KeyProblem(key, "cannot be given beside modes or a hamiltonian: write it into the hamiltonian")
        if self.hamiltonian is None:
            raise KeyProblem("hamiltonian", "this key is required beside modes")
        return self


def is_anderson(model: Model) -> bool:
    """Whether it is written with U and epsilon."""
    return model.hamiltonian is None


def starts_steady(model: Model) -> bool:
    return model.initial == STEADY


def mode_names(model: Model) -> tuple[str, ...]:
    """The names of the modes. There are none if the model is given by matrices alone."""
    return SPINS if is_anderson(model) else model.modes or ()


def initial_list(model: Model) -> tuple[Initial, ...]:
    return model.initial if isinstance(model.initial, tuple) else (model.initial or STEADY,)


def initial_labels(model: Model) -> list[str]:
    def label(position: int, state: Initial) -> str:
        if isinstance(state, dict):
            return "+".join(f"{w:g}*{name if name in STATES else f'[{name}]'}" for name, w in state.items())
        return state if isinstance(state, str) else f"state {position}"

    return [label(*item) for item in enumerate(initial_list(model))]


_ANDERSON_COLUMNS = {
    "empty": "(1 - n(up))*(1 - n(down))",
    "up": "n(up)*(1 - n(down))",
    "down": "(1 - n(up))*n(down)",
    "double": "n(up)*n(down)",
    "magnetization": "n(up) - n(down)",
}
_OF_ANDERSON = {"n": ("up", "down", "double", "double"), "n_up": ("up", "double"), "n_down": ("down", "double")}


def usual_observables(model: Model) -> dict[str, str]:
    """The operators of the columns that every job of this model has."""
    return _ANDERSON_COLUMNS if is_anderson(model) else {f"n_{mode}": f"n({mode})" for mode in mode_names(model)}


def occupation_terms(model: Model) -> dict[str, tuple[str, ...]]:
    """The columns that add up to each occupation. They are added within each run, since their noise is correlated."""
    if is_anderson(model):
        return _OF_ANDERSON
    return {"n": tuple(f"n_{mode}" for mode in mode_names(model))} if mode_names(model) else {}
