"""Opening the pickles of releases 1 and 2, which name each class by a module that is gone.

Every import of the package loads this file, so it imports the rest only once such a pickle is opened.
"""

import functools
import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: By a former package or module, the present modules that have those of its classes that are not public.
_HOMES = {
    "analysis": ("results.budget", "results.sweep", "results.fit", "io.results.pickles"),
    "model": ("job.solver", "job.drives", "job.operators", "job.scan", "physics.steady_state"),
    "io.resultfile": ("io.results.resultfile",),
    "io.shelf": ("io.results.shelf",),
    "io.sweepfile": ("io.results.sweepfile",),
}


class Derived(str):
    """An entry of a caption in release 2, which had its formula as an attribute."""


def _homes_of(module: str) -> list[str]:
    homes = (homes for former, homes in _HOMES.items() if f"{module}.".startswith(f"inchworm_hpc.{former}."))
    return [f"inchworm_hpc.{home}" for home in next(homes, ())]


def _section_state(kind: Any, state: dict[str, Any]) -> dict[str, Any]:
    """A section of a job gets the defaults of the keys that came later."""
    fresh = kind.model_construct(state["__pydantic_fields_set__"], **state["__dict__"]).__getstate__()
    return fresh | {name: state[name] for name in ["__pydantic_private__"] if state[name]}


def _dataclass_state(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    from inchworm_hpc._version import VERSION_OF_RELEASE_2
    from inchworm_hpc.io.results import release_1
    from inchworm_hpc.results.green import GreenFunctions
    from inchworm_hpc.results.result import Result
    from inchworm_hpc.results.sweep import Point

    if kind is Result and "cautions" not in state:
        return vars(release_1.result_of_release_1(Result(**state)))
    if kind is Result:
        return vars(Result(**state)) | {"version": VERSION_OF_RELEASE_2}
    if kind is Point:
        return vars(Point(**state))
    if kind is GreenFunctions and state.get("result"):
        state = state | {"max_order": state["result"].job.solver.max_order}
    cached = [name for name, value in vars(kind).items() if isinstance(value, functools.cached_property)]
    return release_1.LATER_FIELDS.get(kind.__name__, {}) | {name: state[name] for name in state if name not in cached}


@functools.cache
def _stand_in(kind: Any) -> type:
    """A subclass whose objects become those of `kind`, as they take up and migrate their pickled state."""

    def take_up(self: Any, state: dict[str, Any]) -> None:
        object.__setattr__(self, "__class__", kind)
        if hasattr(self, "__dataclass_fields__"):
            vars(self).update(_dataclass_state(kind, state))
        else:
            self.__setstate__(_section_state(kind, state))

    has_fields = hasattr(kind, "__dataclass_fields__") or hasattr(kind, "model_fields")
    return type(kind.__name__, (kind,), {"__setstate__": take_up, "__module__": __name__}) if has_fields else kind


def _former_class(module: str, name: str) -> type:
    for home in ["inchworm_hpc", *_homes_of(module)] if name.lstrip("_")[:1].isupper() else ():
        if found := getattr(importlib.import_module(home), name, None):
            return _stand_in(found)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class FormerModules:
    """An entry for sys.meta_path. As the last one, it is asked only for what Python has not found on the disk."""

    def find_spec(self: Any, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if _homes_of(name) else None

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_former_class, module.__name__)
