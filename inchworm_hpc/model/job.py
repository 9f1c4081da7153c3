"""A job: the model, the leads and the solver's settings, checked as a whole."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializeAsAny,
    StrictBool,
    field_validator,
    model_serializer,
    model_validator,
)

from inchworm_hpc.errors import InputError, suggestion
from inchworm_hpc.model import drive
from inchworm_hpc.model.bath import MAX_PHASE
from inchworm_hpc.model.columns import refuse_clashes
from inchworm_hpc.model.difference import differing_keys, drive_change
from inchworm_hpc.model.dot import STATES, Model, initial_list, is_anderson, mode_names, starts_steady
from inchworm_hpc.model.drive import Drive, is_constant
from inchworm_hpc.model.impurity import impurity_of
from inchworm_hpc.model.leads import BANDS, Lead, LevelsLead, make_lead
from inchworm_hpc.model.operator_data import as_operator
from inchworm_hpc.model.parameters import as_plain_data, put_in_parameters, used_parameters
from inchworm_hpc.model.schema import (
    LARGEST,
    Count,
    KeyProblem,
    Number,
    Part,
    Positive,
    Section,
    printable,
    within_job,
    word,
)
from inchworm_hpc.model.settings import apply_settings, restore_formulas

MAX_ORDER = {"differential": 7, "finite-step": 5, "bare": 1000}
MAX_STEPS = 100_000
MAX_LAGS = 40_000  # the walkers index a run's propagators with 32 bits
MAX_LEADS = 32
MAX_OBSERVABLES = 100
MAX_RUNS = 10_000
MAX_SAMPLES = 10**10
MIN_MEMORY_STEPS = 12
#: The keys of [solver] that a tolerance may choose.
CHOOSABLE = ("dt", "max_order", "samples", "memory_cutoff")
#: Until dt is chosen, drives and operators are checked on this many steps.
_PROVISIONAL_STEPS = 256

if TYPE_CHECKING:
    Step = float  # None never reaches the solver: see `require_grid_and_order`
else:
    Step = Positive | None


def _not_chosen() -> Any:
    return None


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


def whole_steps(key: str, time: float, dt: float) -> int:
    """time / dt, which has to be a whole number."""
    if not time / dt < MAX_STEPS + 0.5:
        raise KeyProblem(key, f"takes {time / dt:,.10g} steps of dt = {dt:.12g}, and the limit is {MAX_STEPS:,}")
    steps = round(time / dt)
    if abs(time / dt - steps) > 1e-6 or (time > 0 and steps == 0):
        nearest = max(steps, 1) * dt
        raise KeyProblem(key, f"{time:.13g} is no multiple of dt = {dt:.13g}; the nearest is {nearest:.13g}")
    return steps


class Solver(Part):
    """The method, the grid and the statistics."""

    method: Annotated[str, BeforeValidator(lambda value: word(value, tuple(MAX_ORDER)))] = "differential"
    t_max: Annotated[Number, Field(gt=0)]
    dt: Step = Field(default_factory=_not_chosen)
    max_order: Annotated[Count, Field(ge=1)] | None = None
    samples: Annotated[Count, Field(ge=1, le=MAX_SAMPLES)] = 1024
    runs: Annotated[Count, Field(ge=1, le=MAX_RUNS)] = 8
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 1
    inch_steps: Annotated[Count, Field(ge=1, le=2 * MAX_STEPS)] = 1
    memory_cutoff: Positive | None = None
    target_error: Positive | None = None
    keep_history: StrictBool = True

    @model_validator(mode="before")
    @classmethod
    def _leave_out_none(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        return {key: value for key, value in keys.items() if value is not None or key not in CHOOSABLE}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.is_steady and self.method != "differential":
            raise KeyProblem("t_max", "a steady state needs the differential method")
        if (self.max_order or 0) > MAX_ORDER[self.method]:
            raise KeyProblem("max_order", f"the limit for the {self.method} method is {MAX_ORDER[self.method]}")
        if self.memory_cutoff is not None and self.method != "differential":
            raise KeyProblem("memory_cutoff", "works with the differential method only")
        if not self.keep_history and self.is_steady:
            raise KeyProblem("keep_history", "a steady state has no history to drop, so leave this key out")
        if not self.keep_history and self.memory_cutoff is None:
            raise KeyProblem("keep_history", "false needs a memory_cutoff, and with it the differential method")
        if self.target_error is not None and self.runs < 2:
            raise KeyProblem("target_error", "needs at least 2 runs, to measure the error")
        if self.dt is not None:
            self._check_grid()
        elif not (self.is_steady or self.t_max < LARGEST):
            raise KeyProblem("t_max", f"must be inf, or below {LARGEST:g}")
        return self

    def _check_grid(self) -> None:
        if not self.is_steady:
            whole_steps("t_max", self.t_max, self.dt)
        if self.memory_cutoff and whole_steps("memory_cutoff", self.memory_cutoff, self.dt) < MIN_MEMORY_STEPS:
            raise KeyProblem("memory_cutoff", f"must span at least {MIN_MEMORY_STEPS} steps of dt = {self.dt:.12g}")
        lags = round(min(self.duration, self.memory_cutoff or self.duration) / self.dt)
        if self.method != "bare" and lags > MAX_LAGS:
            excess = f"takes {lags:,} steps of dt = {self.dt:.12g}, and the limit"
            if lags < self.steps or self.is_steady:
                raise KeyProblem("memory_cutoff", f"{excess} is {MAX_LAGS:,}")
            raise KeyProblem("t_max", f"{excess} with full memory is {MAX_LAGS:,}")

    @property
    def left_out(self) -> tuple[str, ...]:
        """Those of dt, max_order, samples and memory_cutoff that were not given, and that a tolerance may choose."""
        return tuple(key for key in CHOOSABLE if key not in self.model_fields_set)

    @property
    def is_steady(self) -> bool:
        """Whether t_max is inf."""
        return self.t_max == math.inf

    @property
    def duration(self) -> float:
        """t_max; or for a steady state its memory, which is the shortest possible until one is chosen."""
        return (self.memory_cutoff or MIN_MEMORY_STEPS * (self.dt or 1.0)) if self.is_steady else self.t_max

    @property
    def steps(self) -> int:
        """The number of time steps in the duration, which is provisional while dt is left out."""
        return round(self.duration / self.dt) if self.dt else _PROVISIONAL_STEPS

    def time_of(self, row: int) -> float:
        """The time that a row of the wavefront stands for."""
        return math.inf if self.is_steady else row * self.dt


class Checkpoint(Section):
    """How often an unfinished result is saved."""

    every_seconds: Positive = Field(default=300.0)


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
            low, high = lead._support()
            phase = (high - low) * self.solver.duration
            if not isinstance(lead, LevelsLead) and phase > MAX_PHASE:
                product = f"its band spans {high - low:.6g}, so span × duration is {np.ceil(phase):,.10g}"
                raise KeyProblem(f"leads.{index}", f"{product}, and the limit is {MAX_PHASE:,.0f}")
        if self.solver.method != "differential" and (beyond := _beyond_the_paper(self)):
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
            return drive.as_data_for_any_step(value, self.solver.duration, self.solver.steps)
        return drive.as_data(value, self.solver.dt, self.solver.steps)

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
    needed = ("dt",) if job.solver.method == "bare" else ("dt", "max_order")
    if missing := [key for key in needed if key in job.solver.left_out]:
        others = "".join(f", as is solver.{key}" for key in missing[1:])
        raise KeyProblem(f"solver.{missing[0]}", f"this key is required{others}, {remedy}")


def is_about_steady_state(job: Job) -> bool:
    """Whether it asks for a steady state, or starts from one."""
    return job.solver.is_steady or starts_steady(job.model)


def _refuse_unsteady(job: Job) -> None:
    if job.model.initial is None and not job.solver.is_steady:
        raise KeyProblem("model.initial", "this key is required")
    for index, lead in enumerate(job.leads if is_about_steady_state(job) else ()):
        if isinstance(lead, LevelsLead):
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


def first_difference(old: Job, new: Job, ignore: tuple[str, ...]) -> str | None:
    """The first key, other than those ignored, in which the jobs differ, with both values. Formulas count by value.

    If "solver.t_max" is ignored, the new job continues the old one. Its drives may then be written differently,
    but must be the same functions over the times that both jobs cover.
    """
    old_drives = dict(drives(old)) if "solver.t_max" in ignore else {}
    old_drives = {key: drive for key, drive in old_drives.items() if not is_constant(drive)}
    old_data, new_data = as_data(old), as_data(new)
    if list(old.observables) != list(new.observables):  # their order is that of the columns
        return f"observables ({list(old.observables)!r:.40} against {list(new.observables)!r:.40})"
    if difference := next(
        differing_keys("", old_data, new_data, {*ignore, *old_drives, "parameters", "formulas"}), None
    ):
        return difference
    t_max = min(old.solver.duration, new.solver.duration)
    new_drives = dict(drives(new))
    for key, old_drive in old_drives.items():
        if key not in new_drives:
            return f"{key} (it is another kind of term)"
        if change := drive_change(old_drive, new_drives[key], old.solver.dt, t_max):
            return f"{key} ({change})"
    return None
