"""The HDF5 file that is both result and checkpoint. docs/results.md gives its layout."""

import dataclasses
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import h5py

from inchworm_hpc._version import VERSION_OF_RELEASE_2
from inchworm_hpc.cautions import Caution, as_caution
from inchworm_hpc.checks.bose_tables import table_faults_of_release_2
from inchworm_hpc.errors import Forgiving, InputError
from inchworm_hpc.io.results.formats import (
    RESULT,
    Arrays,
    checksum,
    format_version,
    get,
    get_all,
    is_of_release_1,
    put,
    put_all,
    put_text,
    verified,
)
from inchworm_hpc.io.results.release_1 import LATER_FIELDS, result_of_release_1, state_of_release_1
from inchworm_hpc.job.job import Job
from inchworm_hpc.job.model import STEADY, initial_labels, mode_names
from inchworm_hpc.results import statistics
from inchworm_hpc.results.budget import ErrorBudget, Estimate
from inchworm_hpc.results.green import GreenFunctions
from inchworm_hpc.results.result import Result, acceptance_rates, traces

_DIAGNOSTIC_AXES = {
    "trace": "run, time, initial",
    "average_sign": "run, time",
    "order_histogram": "run, time, order",
    "move_counts": "run, time, (insert, remove, shift), (proposed, accepted)",
}


@dataclass(frozen=True)
class Checkpoint:
    """A result, and all that it takes to go on from it."""

    result: Result
    states: Iterable[Arrays]  #: each run's propagators, which are held one at a time
    preparation: Arrays = field(default_factory=dict)  #: what the method computes before its first row
    trial: "Checkpoint | None" = None  #: the trial for a target error, until it has chosen the samples
    initial_steady: "Checkpoint | None" = None  #: the steady state that the job starts from
    trials: tuple[Result, ...] = ()  #: the finished trials for a tolerance, until it has its verdict


def write_summary(file: h5py.Group, result: Result) -> None:
    file.attrs.update(package_version=result.version, crc32=checksum(result.version), complete=result.complete)
    put_text(file, "job", result.job.model_dump_json(indent=1))
    put_text(file, "columns", result.columns)
    put_text(file, "initial_states", result.initial_states)
    put_text(file, "cautions", [caution.text for caution in result.cautions])
    put_text(file, "caution_codes", [caution.code for caution in result.cautions])
    if result.budget:
        put_text(file, "budget", json.dumps(dataclasses.asdict(result.budget), indent=1))
    file.create_group("timings").attrs.update(result.timings)
    put(file, "times", result.times, "time")
    put(file, "curves", result.curves, "run, time, initial, column")
    put(file, "mean", statistics.mean(result.curves), "time, initial, column")
    put(file, "error", statistics.standard_error(result.curves), "time, initial, column")
    put(file, "trace_deviation", statistics.mean(traces(result)) - 1, "time, initial")
    put(file, "trace_error", statistics.standard_error(traces(result)), "time, initial")
    put(file, "steps_done", result.steps_done, "run")
    put(file, "streams", result.streams, "run, (seed, number)")
    diagnostics = file.create_group("diagnostics")
    for name, values in result.diagnostics.items():
        put(diagnostics, name, values, _DIAGNOSTIC_AXES.get(name, "run, time, ..."))
    if "move_counts" in result.diagnostics:
        put(file, "acceptance_rates", acceptance_rates(result), "(insert, remove, shift)")
    if result.green:
        green = file.create_group("green")
        green.attrs.update({name: getattr(result.green, name) for name in ("samples", "max_order", "window_error")})
        put(green, "times", result.green.times, "time")
        put(green, "lags", result.green.lags, "lag")
        put(green, "values", result.green.values, "run, time, initial, pair, (lesser, greater), lag")
        if result.green.interaction is not None:
            put(green, "interaction", result.green.interaction, "run, time, initial, pair, (lesser, greater), lag")
        put(green, "pairs", result.green.pairs, "pair, (mode a, mode b)")


def _write_group(group: h5py.Group, checkpoint: Checkpoint, disk: Forgiving) -> None:
    write_summary(group, checkpoint.result)
    put_all(group.create_group("preparation"), checkpoint.preparation)
    states = group.create_group("state")
    for run, state in enumerate(checkpoint.states):
        if disk.error:
            return
        put_all(states.create_group(str(run)), state)
    for name, part in (("trial", checkpoint.trial), ("origin", checkpoint.initial_steady)):
        if part:
            _write_group(group.create_group(name), part, disk)
    for number, trial in enumerate(checkpoint.trials):
        write_summary(own := group.create_group(f"trials/{number}"), trial)
        own.create_group("preparation")


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file atomically."""
    with RESULT.writing(path) as (file, disk):
        _write_group(file, checkpoint, disk)


def _read_budget(text: bytes) -> ErrorBudget:
    data = json.loads(text)
    for name in ("errors", "relative_errors"):
        data[name] = {key: error and Estimate(**error) for key, error in data[name].items()}
    return ErrorBudget(**data | {"obstacles": tuple(data["obstacles"])})


def _read_cautions(group: h5py.Group, job: Job) -> tuple[Caution, ...]:
    texts = [text.decode() for text in get(group["cautions"])]
    if format_version(group) == 2:  # it has the sentences alone
        return (*map(as_caution, texts), *table_faults_of_release_2(job))
    return tuple(map(Caution, (code.decode() for code in get(group["caution_codes"])), texts))


def _read_green(group: h5py.Group, job: Job) -> GreenFunctions:
    return GreenFunctions(
        **{name: get(group[name]) for name in ("times", "lags", "values")},
        modes=mode_names(job.model),
        pairs=LATER_FIELDS["GreenFunctions"]["pairs"] if is_of_release_1(group) else get(group["pairs"]),
        initial_states=[STEADY] if job.solver.is_steady else initial_labels(job.model),
        interaction=get(group["interaction"]) if "interaction" in group else None,
        samples=int(group.attrs["samples"]),
        max_order=int(group.attrs.get("max_order", job.solver.max_order)),
        window_error=float(group.attrs.get("window_error", 0.0)),
    )


def read_result(group: h5py.Group) -> Result:
    """Read a result of any format, as this release would have made it."""
    job = Job(**json.loads(get(group["job"])))
    for labels in ("columns", "initial_states"):  # other programs rely on them, so their checksums are tested
        get(group[labels])
    version = str(verified(group.attrs["package_version"], group))
    result = Result(
        job=job,
        **{name: get(group[name]) for name in ("curves", "steps_done", "streams")},
        diagnostics=get_all(group["diagnostics"]),
        timings={name: float(value) for name, value in group["timings"].attrs.items()},
        green=_read_green(group["green"], job) if "green" in group else None,
        version=VERSION_OF_RELEASE_2 if format_version(group) == 2 else version,
        cautions=() if is_of_release_1(group) else _read_cautions(group, job),
        budget=_read_budget(get(group["budget"])) if "budget" in group else None,
        preparation=get_all(group["preparation"]) if job.solver.is_steady else {},
    )
    return result_of_release_1(result) if is_of_release_1(group) else result


@dataclass(frozen=True)
class Stored:
    """A checkpoint in a file, read piece by piece."""

    path: Path
    group: str = "/"

    def result(self) -> Result:
        with RESULT.reading(self.path) as file:
            return read_result(file[self.group])

    def state(self, run: int) -> Arrays:
        """One run's propagators, and what else it needs to go on. A run at t = 0 needs nothing."""
        with RESULT.reading(self.path) as file:
            if not len(file[self.group]["state"]):
                raise InputError(f"{self.path} was saved without its propagators, so it can only be read and merged")
            state = get_all(file[self.group]["state"][str(run)])
            return state_of_release_1(state) if is_of_release_1(file) and state else state

    def stored_runs(self) -> int:
        """The number of runs whose propagators it has."""
        with RESULT.reading(self.path) as file:
            return len(file[self.group]["state"])

    def trials(self) -> tuple[Result, ...]:
        with RESULT.reading(self.path) as file:
            groups = file[self.group].get("trials", {})
            return tuple(read_result(groups[str(number)]) for number in range(len(groups)))

    def preparation(self) -> Arrays:
        with RESULT.reading(self.path) as file:
            return {} if is_of_release_1(file) else get_all(file[self.group]["preparation"])

    def _part(self, name: str) -> "Stored | None":
        with RESULT.reading(self.path) as file:
            return Stored(self.path, f"{self.group}{name}/") if name in file[self.group] else None

    def trial(self) -> "Stored | None":
        return self._part("trial")

    def initial_steady(self) -> "Stored | None":
        return self._part("origin")

    def checkpoint(self) -> Checkpoint:
        """All of it. The states are read as they are used."""
        trial, steady = (part.checkpoint() if part else None for part in (self.trial(), self.initial_steady()))
        states = map(self.state, range(self.stored_runs()))
        return Checkpoint(self.result(), states, self.preparation(), trial, steady, self.trials())


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result or a checkpoint."""
    return dataclasses.replace(Stored(Path(path)).result(), propagators=Path(path).absolute())
