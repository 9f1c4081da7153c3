"""A job: the model, the leads and the solver's settings, checked as a whole; and the jobs that follow from it."""

import collections
import functools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializeAsAny,
    field_validator,
    model_serializer,
    model_validator,
)

from inchworm_hpc.errors import InputError, suggestion
from inchworm_hpc.job.drives import Drive, stored_drive, stored_for_any_step
from inchworm_hpc.job.impurity import build_impurity
from inchworm_hpc.job.leads import BANDS, Lead, hybridization_of, make_lead
from inchworm_hpc.job.model import (
    STATES,
    Model,
    initial_list,
    is_anderson,
    mode_names,
    starts_steady,
    usual_observables,
)
from inchworm_hpc.job.operators import as_operator
from inchworm_hpc.job.parameters import as_plain_data, put_in_parameters, used_parameters
from inchworm_hpc.job.schema import KeyProblem, Section, printable, within_job
from inchworm_hpc.job.settings import apply_settings, restore_formulas
from inchworm_hpc.job.solver import Checkpoint, Solver, capabilities_of
from inchworm_hpc.physics.bands import MAX_PHASE
from inchworm_hpc.physics.drives import is_constant, value_at
from inchworm_hpc.physics.impurity import Impurity

MAX_LEADS = 32
MAX_OBSERVABLES = 100
#: The columns that tables and results have beside those of a job.
_RESERVED = ("t", "initial", "trace")
#: A mode may be called t, too.
_LADDER_OR_TIME = re.compile(r"(\b(?:c|cdag|n)\s*\([^()]*\))|\bt\b", re.I)


def _observables(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping) or len(value) > MAX_OBSERVABLES:
        raise InputError(f"must be a section with up to {MAX_OBSERVABLES} names, each with an operator")
    found = {}
    for name, operator in value.items():
        try:
            found[printable(name)] = as_operator(operator)
        except InputError as error:
            raise KeyProblem(f"{name!r:.60}".strip("'"), str(error)) from None
    return found


_SECTIONS: tuple[type[Section], ...] = (Model, Solver, Checkpoint, *BANDS.values())
_KEYS = {name.lower(): name for kind in _SECTIONS for name in kind._key_names()}


class Job(Section):
    """Everything that determines a result. Arrays and callables are turned into stored samples.

    The sections hold numbers. Whatever was written in terms of `parameters` is kept in `formulas` too, by its key.
    """

    model: Model
    leads: Sequence[SerializeAsAny[Annotated[Lead, BeforeValidator(make_lead)]]]
    solver: Solver
    checkpoint: Checkpoint = Checkpoint()
    observables: Annotated[Any, AfterValidator(_observables)] = Field(default_factory=dict)
    parameters: dict[str, Any] = Field(default_factory=dict)
    formulas: dict[str, Any] = Field(default_factory=dict, repr=False)

    if not TYPE_CHECKING:  # a type checker takes the arguments from the fields

        def __init__(self, /, **data: Any) -> None:
            restore_formulas(data)
            formulas = put_in_parameters(data, _KEYS)
            outside = within_job.set(True)
            try:
                super().__init__(**data)
            except KeyProblem as problem:
                written = formulas.get(problem.key)
                origin = f"; it is written as {written!r:.60}" if isinstance(written, str) else ""
                raise KeyProblem(problem.key, problem.reason + origin) from None
            finally:
                within_job.reset(outside)
            self.formulas.update(as_plain_data(formulas, self._stored_drive))

    @model_serializer(mode="wrap")
    def _without_empty_parameters(self, dump: Callable[["Job"], dict[str, Any]]) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if value or key not in ("parameters", "formulas")}

    @field_validator("leads", mode="before")
    @classmethod
    def _count_leads(cls, leads: Any) -> Any:
        leads = [leads] if isinstance(leads, dict | Lead) else leads
        if not isinstance(leads, list | tuple) or not 1 <= len(leads) <= MAX_LEADS:
            raise InputError(f"needs 1 to {MAX_LEADS} sections")
        return leads

    @model_validator(mode="after")
    def _check(self) -> Self:
        leads = tuple(
            self._with_stored_drives(lead, f"leads.{index}", ("voltage", "coupling"))
            for index, lead in enumerate(self.leads)
        )
        self.__dict__.update(leads=leads, model=self._stored_model())
        refuse_clashes(self)
        for name in set(self.parameters).intersection(mode_names(self.model)):
            raise KeyProblem(f"parameters.{name}", "this name is taken, as a mode: choose another")
        has_duration = self.solver.dt or self.solver.memory_cutoff or not self.solver.is_steady
        for index, lead in enumerate(leads if has_duration else ()):
            band = hybridization_of(lead).band
            low, high = band.support
            phase = (high - low) * self.solver.duration
            if band.is_continuous and phase > MAX_PHASE:
                product = f"its band spans {high - low:.6g}, so span × duration is {np.ceil(phase):,.10g}"
                raise KeyProblem(f"leads.{index}", f"{product}, and the limit is {MAX_PHASE:,.0f}")
        if not capabilities_of(self.solver).solves_any_model and (beyond := _beyond_the_paper(self)):
            method = f"the {self.solver.method} method solves only the paper's model"
            raise KeyProblem("solver.method", f"{method}, without {beyond}: use the differential method")
        _refuse_unsteady(self)
        impurity_of(self)  # refuses unsound operators
        return self

    def _stored_model(self) -> Model:
        model = self.model
        if is_anderson(model):
            return self._with_stored_drives(model, "model", ("U", "epsilon", "field"))
        if not isinstance(model.hamiltonian, tuple):
            return model
        terms = tuple(
            self._with_stored_drives(term, f"model.hamiltonian.{index}", ("drive",))
            for index, term in enumerate(model.hamiltonian)
        )
        return model.model_copy(update={"hamiltonian": terms})

    def _stored_drive(self, value: Drive) -> Drive:
        if "dt" in self.solver.left_out:
            return stored_for_any_step(value, self.solver.duration, self.solver.steps)
        return stored_drive(value, self.solver.dt, self.solver.steps)

    def _with_stored_drives(self, section: Any, path: str, keys: tuple[str, ...]) -> Any:
        stored = {}
        for key in keys:
            try:
                stored[key] = self._stored_drive(getattr(section, key))
            except InputError as error:
                raise KeyProblem(f"{path}.{key}", str(error)) from None
        return section.model_copy(update=stored)

    def with_settings(self, settings: Mapping[str, Any]) -> "Job":
        """A copy with some keys changed, as in {"solver.dt": 0.025, "leads.left.mu": 1.0, "parameters.V": 2}."""
        data = as_written(self)
        apply_settings(data, settings)
        job = Job(**data)
        refuse_idle_parameters(job, known=self.parameters)
        return job


def with_solver(job: Job, **keys: Any) -> Job:
    """The job with these keys of [solver]. A memory that is chosen for a steady state fades, unless the job says no."""
    solver = job.solver
    if solver.is_steady and keys.get("memory_cutoff") and solver.memory_cutoff is None and solver.memory_fade is None:
        keys = {"memory_fade": True} | keys
    return job.with_settings({f"solver.{key}": value for key, value in keys.items()})


def as_written(job: Job) -> dict[str, Any]:
    """The job's raw data, with its formulas in place, and with None for what it leaves to a tolerance."""
    data = as_data(job)
    data["solver"] |= dict.fromkeys(job.solver.left_out)
    restore_formulas(data)
    return data


def refuse_idle_parameters(job: Job, known: Iterable[str]) -> None:
    """A setting that adds a parameter which nothing uses is a slip of the pen, and would change nothing."""
    new = [name for name in job.parameters if name not in known]
    for name in new:
        if name not in used_parameters(job.parameters, job.formulas):
            hint = f"; {suggestion(name, known)}" if known else ""
            raise KeyProblem(f"parameters.{name}", f"the job has no such parameter{hint}")


_GIVE_A_TOLERANCE = "unless the solver may choose: give --tolerance 0.01, or in Python tolerance=0.01"


def require_grid_and_order(job: Job, remedy: str = _GIVE_A_TOLERANCE) -> None:
    """Refuse a job that cannot be solved until a tolerance has chosen its dt or its order."""
    needed = ("dt", "max_order") if capabilities_of(job.solver).inches else ("dt",)
    if missing := [key for key in needed if key in job.solver.left_out]:
        others = "".join(f", as is solver.{key}" for key in missing[1:])
        raise KeyProblem(f"solver.{missing[0]}", f"this key is required{others}, {remedy}")


def follows_steady_state(job: Job) -> bool:
    """Whether it is a transient that starts from a steady state."""
    return starts_steady(job.model) and not job.solver.is_steady


def involves_steady_state(job: Job) -> bool:
    """Whether it asks for a steady state, or starts from one."""
    return job.solver.is_steady or starts_steady(job.model)


def _refuse_unsteady(job: Job) -> None:
    if job.model.initial is None and not job.solver.is_steady:
        raise KeyProblem("model.initial", "this key is required")
    for index, lead in enumerate(job.leads if involves_steady_state(job) else ()):
        if not hybridization_of(lead).band.is_continuous:
            reason = "discrete levels never forget, so there is no steady state: give the lead a continuous band"
            raise KeyProblem(f"leads.{index}.band", reason)
    if not job.solver.is_steady:
        return
    observables = impurity_of(job).observables.values()
    for key, value in (
        *drives(job),
        *(pair for each in observables for pair in zip(each.keys, each.drives, strict=True)),
    ):
        if not is_constant(value):
            remedy = 'give a finite t_max, with initial = "steady" to start from the steady state'
            raise KeyProblem(key, f"depends on time, so there is no steady state: {remedy}")


def as_data(job: Job) -> dict[str, Any]:
    """The job in the types of JSON."""
    return json.loads(job.model_dump_json())


def _beyond_the_paper(job: Job) -> str | None:
    """The first thing in a job that the Metropolis methods cannot do."""
    names = [name for state in initial_list(job.model) for name in (state if isinstance(state, dict) else [state])]
    features = {
        "a hamiltonian": not is_anderson(job.model),
        "U = inf": np.inf == job.model.U,
        "initial states other than the four named ones": any(name not in STATES for name in names),
        "Bose leads": any(lead.statistics == "bose" for lead in job.leads),
        "channels": any(lead.channels for lead in job.leads),
        "heat": any(lead.heat for lead in job.leads),
        "observables": job.observables,
    }
    return next((feature for feature, present in features.items() if present), None)


def drives(job: Job) -> Iterator[tuple[str, Drive]]:
    """The key and value of everything that may depend on time."""
    hamiltonian = impurity_of(job).hamiltonian
    yield from zip(hamiltonian.keys, hamiltonian.drives, strict=True)
    for index, lead in enumerate(job.leads):
        yield f"leads.{index}.voltage", lead.voltage
        yield f"leads.{index}.coupling", lead.coupling


Value = TypeVar("Value")


def remembered(function: Callable[[Job], Value]) -> Callable[[Job], Value]:
    """The function, with its values for the last few jobs kept. Jobs cannot be hashed, so identity counts."""
    kept: collections.deque[tuple[Job, Value]] = collections.deque(maxlen=4)

    @functools.wraps(function)
    def recall(job: Job) -> Value:
        if known := [value for other, value in kept.copy() if other is job]:  # another thread may add to it
            return known[0]
        kept.append((job, value := function(job)))
        return value

    return recall


@remembered
def impurity_of(job: Job) -> Impurity:
    """The job's physics, as matrices and hybridizations."""
    return build_impurity(job.model, job.leads, job.observables, job.solver)


def current_columns(job: Job) -> dict[str, Lead]:
    """The name of each column that is a particle current, and its lead."""
    has_currents = capabilities_of(job.solver).gives_currents
    return {f"current_{lead.name}": lead for lead in job.leads if has_currents and lead.statistics == "fermi"}


def heat_columns(job: Job) -> dict[str, Lead]:
    return {f"heat_{lead.name}": lead for lead in job.leads if lead.heat}


def column_names(job: Job) -> tuple[str, ...]:
    """The impurity's observables, then the particle currents, and then the heat currents."""
    return (*usual_observables(job.model), *job.observables, *current_columns(job), *heat_columns(job))


def refuse_clashes(job: Job) -> None:
    """Refuse columns whose names clash, counting the second one that each has for its error."""

    def is_new(name: str, taken: set[str]) -> bool:
        own = {name, f"{name}_err"}
        clashes = taken & own
        taken |= own
        return not clashes

    lead_names: set[str] = set()
    for index, lead in enumerate(job.leads):
        if not is_new(lead.name, lead_names):
            raise KeyProblem(f"leads.{index}.name", f"{lead.name!r} gives the same column as an earlier lead")
    taken = set(_RESERVED)
    for name in (*usual_observables(job.model), *current_columns(job), *heat_columns(job)):
        if not is_new(name, taken):
            raise KeyProblem("model.modes", f"{name} would be both a column and the error of another")
    for name in job.observables:
        if not is_new(name, taken):
            raise KeyProblem(f"observables.{name}", "the result has such a column already: choose another name")


def _frozen_at(time: float, operator: Any) -> Any:
    number = repr(time) if time else "0"
    return _LADDER_OR_TIME.sub(lambda found: found[1] or number, operator) if isinstance(operator, str) else operator


def initial_steady_job(job: Job) -> Job:
    """The job of the steady state that this one starts from."""
    return held_at(0.0, job)


def held_at(time: float, job: Job) -> Job:
    """The same model with every drive held at its value for this time, and t_max = inf."""
    data, model = as_data(job), job.model
    data.pop("formulas", None)  # they would undo what follows
    own = data["model"]
    if is_anderson(model):
        own |= {key: value_at(getattr(model, key), time) for key in ("U", "epsilon", "field")}
    elif isinstance(model.hamiltonian, tuple):
        for term, stored in zip(model.hamiltonian, own["hamiltonian"], strict=True):
            stored |= {"operator": _frozen_at(time, stored["operator"]), "drive": value_at(term.drive, time)}
    else:
        own["hamiltonian"] = _frozen_at(time, own["hamiltonian"])
    for lead, stored in zip(job.leads, data["leads"], strict=True):
        stored |= {"voltage": value_at(lead.voltage, time), "coupling": value_at(lead.coupling, time)}
    data["observables"] = {name: _frozen_at(time, operator) for name, operator in data["observables"].items()}
    data["solver"] |= {"t_max": np.inf, "target_error": None, "keep_history": True}
    data["solver"]["memory_fade"] = False  # it has to stay the same under the lines of the transient
    return Job(**data)
