"""A job: the model, the leads and the solver's settings, checked as a whole."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, SerializeAsAny, field_validator, model_validator

from inchworm_hpc.errors import InputError, suggestion
from inchworm_hpc.model import drive
from inchworm_hpc.model.bath import MAX_PHASE
from inchworm_hpc.model.difference import differing_keys, drive_change
from inchworm_hpc.model.dot import STATES
from inchworm_hpc.model.drive import Drive
from inchworm_hpc.model.leads import Lead, LevelsLead, make_lead
from inchworm_hpc.model.schema import Count, KeyProblem, Positive, Section, word

MAX_ORDER = {"differential": 6, "finite-step": 5, "bare": 1000}
MAX_STEPS = 100_000
MAX_LAGS = 40_000  # the walkers index a run's propagators with 32 bits
MAX_LEADS = 32
MAX_INITIAL_STATES = 16
MAX_RUNS = 10_000
MAX_SAMPLES = 10**10
MIN_MEMORY_STEPS = 12


def _initial_state(value: Any) -> str | dict[str, float]:
    if not isinstance(value, dict):
        return word(value, STATES)
    weights = {word(name, STATES): weight for name, weight in value.items()}
    if not all(isinstance(w, int | float) and not isinstance(w, bool) and 0 <= w <= 1 for w in weights.values()):
        raise InputError("the weights of a mixed state must be numbers from 0 to 1")
    if abs(sum(weights.values()) - 1) > 1e-6:
        raise InputError(f"the weights of a mixed state must add up to 1, not {sum(weights.values()):.10g}")
    return {name: float(weights[name]) for name in STATES if weights.get(name)}


def _initial_states(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return _initial_state(value)
    if not 1 <= len(value) <= MAX_INITIAL_STATES:
        raise InputError(f"must list 1 to {MAX_INITIAL_STATES} states")
    return tuple(_initial_state(item) for item in value)


def whole_steps(key: str, time: float, dt: float) -> int:
    """time / dt, which has to be a whole number."""
    if not time / dt < MAX_STEPS + 0.5:
        raise KeyProblem(key, f"takes {time / dt:,.10g} steps of dt = {dt:.12g}, and the limit is {MAX_STEPS:,}")
    steps = round(time / dt)
    if abs(time / dt - steps) > 1e-6 or (time > 0 and steps == 0):
        nearest = max(steps, 1) * dt
        raise KeyProblem(key, f"{time:.13g} is no multiple of dt = {dt:.13g}; the nearest is {nearest:.13g}")
    return steps


class Model(Section):
    """The dot. `initial` is a state's name, a mixture {name: weight}, or a list of these."""

    U: Drive
    epsilon: Drive
    field: Drive = 0.0
    initial: Annotated[Any, AfterValidator(_initial_states)]


class Solver(Section):
    """The method, the grid and the statistics."""

    method: Annotated[str, BeforeValidator(lambda value: word(value, tuple(MAX_ORDER)))] = "differential"
    t_max: Positive
    dt: Positive
    max_order: Annotated[Count, Field(ge=1)] | None = None
    samples: Annotated[Count, Field(ge=1, le=MAX_SAMPLES)] = 1024
    runs: Annotated[Count, Field(ge=1, le=MAX_RUNS)] = 8
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 1
    inch_steps: Annotated[Count, Field(ge=1, le=2 * MAX_STEPS)] = 1
    memory_cutoff: Positive | None = None
    target_error: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        whole_steps("t_max", self.t_max, self.dt)
        if self.max_order is None and self.method != "bare":
            raise KeyProblem("max_order", f"this key is required by the {self.method} method")
        if (self.max_order or 0) > MAX_ORDER[self.method]:
            raise KeyProblem("max_order", f"the limit for the {self.method} method is {MAX_ORDER[self.method]}")
        if self.memory_cutoff is not None:
            if self.method != "differential":
                raise KeyProblem("memory_cutoff", "works with the differential method only")
            if whole_steps("memory_cutoff", self.memory_cutoff, self.dt) < MIN_MEMORY_STEPS:
                raise KeyProblem("memory_cutoff", f"must span at least {MIN_MEMORY_STEPS} steps of dt = {self.dt:.12g}")
        lags = round(min(self.t_max, self.memory_cutoff or self.t_max) / self.dt)
        if self.method != "bare" and lags > MAX_LAGS:
            excess = f"takes {lags:,} steps of dt = {self.dt:.12g}, and the limit"
            if lags < self.steps:
                raise KeyProblem("memory_cutoff", f"{excess} is {MAX_LAGS:,}")
            raise KeyProblem("t_max", f"{excess} with full memory is {MAX_LAGS:,}")
        if self.target_error is not None and self.runs < 2:
            raise KeyProblem("target_error", "needs at least 2 runs, to measure the error")
        return self

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return round(self.t_max / self.dt)


class Checkpoint(Section):
    """How often an unfinished result is saved."""

    every_seconds: Positive = 300.0


class Job(Section):
    """Everything that determines a result. Arrays and callables are turned into stored samples."""

    model: Model
    leads: Sequence[SerializeAsAny[Annotated[Lead, BeforeValidator(make_lead)]]]
    solver: Solver
    checkpoint: Checkpoint = Checkpoint()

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
        self.__dict__.update(leads=leads, model=self._with_stored_drives(self.model, "model", _DOT_DRIVES))
        taken: set[str] = set()
        for index, lead in enumerate(leads):
            if taken & {lead.name, f"{lead.name}_err"}:
                raise KeyProblem(f"leads.{index}.name", f"{lead.name!r} gives the same column as an earlier lead")
            taken |= {lead.name, f"{lead.name}_err"}
            low, high = lead._support()
            phase = (high - low) * self.solver.t_max
            if not isinstance(lead, LevelsLead) and phase > MAX_PHASE:
                product = f"its band spans {high - low:.6g}, so span × duration is {np.ceil(phase):,.10g}"
                raise KeyProblem(f"leads.{index}", f"{product}, and the limit is {MAX_PHASE:,.0f}")
        return self

    def _with_stored_drives(self, section: Any, path: str, keys: tuple[str, ...]) -> Any:
        stored = {}
        for key in keys:
            try:
                stored[key] = drive.as_data(getattr(section, key), self.solver.dt, self.solver.steps)
            except InputError as error:
                raise KeyProblem(f"{path}.{key}", str(error)) from None
        return section.model_copy(update=stored)

    def with_settings(self, settings: Mapping[str, Any]) -> "Job":
        """A copy with some keys changed, as in {"solver.dt": 0.025, "leads.left.mu": 1.0}."""
        data = self.model_dump(mode="json")
        for key, value in settings.items():
            set_key(data, key, value)
        return Job(**data)


_DOT_DRIVES = ("U", "epsilon", "field")


def drives(job: Job) -> Iterator[tuple[str, Drive]]:
    """The key and value of everything that may depend on time."""
    for key in _DOT_DRIVES:
        yield f"model.{key}", getattr(job.model, key)
    for index, lead in enumerate(job.leads):
        yield f"leads.{index}.voltage", lead.voltage
        yield f"leads.{index}.coupling", lead.coupling


def initial_states(job: Job) -> tuple[list[str], np.ndarray]:
    """A label for each initial state, and their populations as [initial, state]."""
    initial = job.model.initial
    labels, populations = [], []
    for state in initial if isinstance(initial, tuple) else (initial,):
        weights = {state: 1.0} if isinstance(state, str) else state
        labels.append(state if isinstance(state, str) else "+".join(f"{w:g}*{name}" for name, w in state.items()))
        populations.append([weights.get(name, 0.0) / sum(weights.values()) for name in STATES])
    return labels, np.array(populations)


def find_key(section: Mapping[str, Any], name: str) -> str:
    """The spelling that the section uses for this key, or the key itself."""
    return next((key for key in section if key.strip().lower() == name.lower()), name)


def set_key(data: dict[str, Any], path: str, value: Any) -> None:
    """Set a dotted key in a job's raw data. A lead is named by its position, from 0, or by its name."""
    *parents, last = [part.strip() for part in path.replace("[", ".").replace("]", "").split(".")]
    node: Any = data
    for part in parents:
        if isinstance(node, list) and all(isinstance(lead, dict) for lead in node):
            leads = {str(index): lead for index, lead in enumerate(node)}
            leads |= {str(lead.get(find_key(lead, "name"), "bath")): lead for lead in node}
            if part not in leads:
                raise KeyProblem(path, f"no such lead; {suggestion(part, leads)}")
            node = leads[part]
        elif isinstance(node, dict):
            key = find_key(node, part)
            if last.lower() == "join" and key.lower() != "leads" and isinstance(node.get(key), list):
                node[key] = {"values": node[key]}
            node = node.setdefault(key, {})
    if isinstance(node, list):
        raise KeyProblem(path, "say which one, by its position from 0 or its name, before the last part")
    if not isinstance(node, dict):
        raise KeyProblem(path, "is not a key of a section")
    node[find_key(node, last)] = value


def first_difference(old: Job, new: Job, ignore: tuple[str, ...]) -> str | None:
    """The first key, other than those ignored, in which the jobs differ, with both values.

    If "solver.t_max" is ignored, the new job continues the old one. Its drives may then be written differently,
    but must be the same functions over the times that both jobs cover.
    """
    old_drives = dict(drives(old)) if "solver.t_max" in ignore else {}
    old_data, new_data = old.model_dump(mode="json"), new.model_dump(mode="json")
    if difference := next(differing_keys("", old_data, new_data, {*ignore, *old_drives}), None):
        return difference
    t_max = min(old.solver.t_max, new.solver.t_max)
    for key, new_drive in drives(new):
        if key in old_drives and (change := drive_change(old_drives[key], new_drive, old.solver.dt, t_max)):
            return f"{key} ({change})"
    return None
