"""The HDF5 file that is both result and checkpoint. docs/results.md gives its layout."""

import contextlib
import dataclasses
import json
import os
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from inchworm_hpc.cautions import as_caution
from inchworm_hpc.errors import InputError
from inchworm_hpc.io.output import replacing
from inchworm_hpc.io.results.old_faults import format_1_cautions
from inchworm_hpc.job.job import Job
from inchworm_hpc.job.model import STATES, STEADY, initial_labels, mode_names
from inchworm_hpc.results import statistics
from inchworm_hpc.results.budget import ErrorBudget, Estimate
from inchworm_hpc.results.green import GreenFunctions
from inchworm_hpc.results.result import Result, acceptance_rates, traces

FORMAT, FORMAT_VERSION = "inchworm-hpc result", 2
Arrays = dict[str, np.ndarray]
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


class QuietFile:
    """Hides a failed write from HDF5, which does not recover from one, until the file is closed."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> Any:
            try:
                return getattr(self._file, name)(*arguments)
            except OSError as error:
                self.error = self.error or error
                return 0

        return call


def _checksum(values: Any) -> int:
    """CRC-32 of an array's bytes, or of texts in UTF-8 with a zero byte between them.

    HDF5's own checksum leaves out texts, and passes a stretch of the disk that has become all zeros.
    """
    array = np.asarray(values)
    if array.dtype.kind in "OSU":
        return zlib.crc32(b"\0".join(text.encode() if isinstance(text, str) else text for text in array.flat))
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def put(group: h5py.Group, name: str, values: np.ndarray, axes: str = "") -> None:
    dataset = group.create_dataset(name, data=values, fletcher32=bool(values.ndim and values.size))
    dataset.attrs["crc32"] = _checksum(values)
    if axes:
        dataset.attrs["axes"] = axes


def put_text(group: h5py.Group, name: str, text: str | Iterable[str]) -> None:
    values = np.array(text, h5py.string_dtype())
    group.create_dataset(name, data=values).attrs["crc32"] = _checksum(values)


def _put_all(group: h5py.Group, arrays: Arrays) -> None:
    for name, values in arrays.items():
        put(group, name, values)


def write_summary(file: h5py.Group, result: Result) -> None:
    file.attrs.update(package_version=result.version, crc32=_checksum(result.version), complete=result.complete)
    put_text(file, "job", result.job.model_dump_json(indent=1))
    put_text(file, "columns", result.columns)
    put_text(file, "initial_states", result.initial_states)
    put_text(file, "cautions", [caution.text for caution in result.cautions])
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
        green.attrs["samples"] = result.green.samples
        put(green, "times", result.green.times, "time")
        put(green, "lags", result.green.lags, "lag")
        put(green, "values", result.green.values, "run, time, initial, pair, (lesser, greater), lag")
        if result.green.interaction is not None:
            put(green, "interaction", result.green.interaction, "run, time, initial, pair, (lesser, greater), lag")
        put(green, "pairs", result.green.pairs, "pair, (mode a, mode b)")


def _write_group(group: h5py.Group, checkpoint: Checkpoint, disk: QuietFile) -> None:
    write_summary(group, checkpoint.result)
    _put_all(group.create_group("preparation"), checkpoint.preparation)
    states = group.create_group("state")
    for run, state in enumerate(checkpoint.states):
        if disk.error:
            return
        _put_all(states.create_group(str(run)), state)
    for name, part in (("trial", checkpoint.trial), ("origin", checkpoint.initial_steady)):
        if part:
            _write_group(group.create_group(name), part, disk)
    for number, trial in enumerate(checkpoint.trials):
        write_summary(own := group.create_group(f"trials/{number}"), trial)
        own.create_group("preparation")


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file atomically."""
    with replacing(path) as draft:
        disk = QuietFile(draft)
        with h5py.File(disk, "w", libver=("v110", "v110")) as file:
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
            _write_group(file, checkpoint, disk)
        if disk.error:
            raise disk.error


def write_result(path: Path, result: Result, states: Iterable[Arrays]) -> None:
    """Write a result and its runs' propagators, with nothing else to go on from."""
    write_checkpoint(path, Checkpoint(result, states))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not os.path.isfile(path):
        raise InputError(f"cannot read {path}: no such file")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("format")) == "inchworm-hpc sweep":
                raise InputError(
                    f"{path} is a sweep, not one result: use `inchworm export`, `inchworm plot` or iw.load_sweep"
                )
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{path} is not a result of inchworm-hpc")
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version}, which needs a newer inchworm-hpc")
            yield file
    except (OSError, KeyError, RuntimeError, UnicodeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is truncated, damaged or no result file: {str(error).splitlines()[0]:.150}") from None


def _is_format_1(member: h5py.HLObject) -> bool:
    """It has HDF5's checksums only, and no cautions, preparation or trial."""
    return bool(member.file.attrs["format_version"] == 1)


def _verified(values: Any, member: h5py.HLObject) -> Any:
    if not _is_format_1(member) and member.attrs["crc32"] != _checksum(values):
        raise OSError(f"{member.name} does not match its checksum")
    return values


def get(dataset: h5py.Dataset) -> Any:
    return _verified(dataset[()], dataset)


def _get_all(group: h5py.Group) -> Arrays:
    return {name: np.asarray(get(group[name])) for name in group}


def _state_from_format_1(state: Arrays) -> Arrays:
    """It has the four diagonal elements of G and of each K, on axes of their own."""
    kinds, diagonal = 1 + len(state["k"]), np.eye(len(STATES), dtype=np.int8)
    slots = np.arange(kinds * len(STATES)).reshape(kinds, -1, 1)
    migrated = state | {"slots": np.where(diagonal, slots, -1), "signs": np.array([diagonal] * kinds)}
    migrated |= {name: np.concatenate(state[name]) for name in ("k", "slopes") if name in state}
    if "sigma_g" in state:
        migrated["sigma_g"] = state["sigma_g"].swapaxes(0, 1)
    return migrated


def _read_budget(text: bytes) -> ErrorBudget:
    data = json.loads(text)
    for name in ("errors", "relative_errors"):
        data[name] = {key: error and Estimate(**error) for key, error in data[name].items()}
    return ErrorBudget(**data | {"obstacles": tuple(data["obstacles"])})


def read_result(group: h5py.Group) -> Result:
    job, green = Job(**json.loads(get(group["job"]))), None
    for labels in ("columns", "initial_states"):  # other programs rely on them
        get(group[labels])
    if "green" in group:
        green = GreenFunctions(
            **{name: get(group["green"][name]) for name in ("times", "lags", "values")},
            modes=mode_names(job.model),
            pairs=np.array([[0, 0], [1, 1]]) if _is_format_1(group) else get(group["green"]["pairs"]),
            initial_states=[STEADY] if job.solver.is_steady else initial_labels(job.model),
            interaction=get(group["green"]["interaction"]) if "interaction" in group["green"] else None,
            samples=int(group["green"].attrs["samples"]),
        )
    if _is_format_1(group):
        cautions = format_1_cautions(job, int(get(group["steps_done"]).max()))
    else:
        cautions = [as_caution(text.decode()) for text in get(group["cautions"])]
    diagnostics = _get_all(group["diagnostics"])
    if _is_format_1(group) and job.solver.method == "differential":  # its columns are not divided by the trace
        diagnostics["trace"] = get(group["curves"])[..., : len(STATES)].sum(-1)
    return Result(
        job=job,
        **{name: get(group[name]) for name in ("curves", "steps_done", "streams")},
        diagnostics=diagnostics,
        timings={name: float(value) for name, value in group["timings"].attrs.items()},
        green=green,
        version=str(_verified(group.attrs["package_version"], group)),
        cautions=tuple(cautions),
        budget=_read_budget(get(group["budget"])) if "budget" in group else None,
        preparation=_get_all(group["preparation"]) if job.solver.is_steady else {},
    )


@dataclass(frozen=True)
class Stored:
    """A checkpoint in a file, read piece by piece."""

    path: Path
    group: str = "/"

    def result(self) -> Result:
        with _opened(self.path) as file:
            return read_result(file[self.group])

    def state(self, run: int) -> Arrays:
        """One run's propagators, and what else it needs to go on. A run at t = 0 needs nothing."""
        with _opened(self.path) as file:
            if not len(file[self.group]["state"]):
                raise InputError(f"{self.path} was saved without its propagators, so it can only be read and merged")
            state = _get_all(file[self.group]["state"][str(run)])
            return _state_from_format_1(state) if _is_format_1(file) and state else state

    def has_states(self) -> bool:
        with _opened(self.path) as file:
            return bool(len(file[self.group]["state"]))

    def trials(self) -> tuple[Result, ...]:
        with _opened(self.path) as file:
            groups = file[self.group].get("trials", {})
            return tuple(read_result(groups[str(number)]) for number in range(len(groups)))

    def preparation(self) -> Arrays:
        with _opened(self.path) as file:
            return {} if _is_format_1(file) else _get_all(file[self.group]["preparation"])

    def _part(self, name: str) -> "Stored | None":
        with _opened(self.path) as file:
            return Stored(self.path, f"{self.group}{name}/") if name in file[self.group] else None

    def trial(self) -> "Stored | None":
        return self._part("trial")

    def initial_steady(self) -> "Stored | None":
        return self._part("origin")

    def checkpoint(self) -> Checkpoint:
        """All of it. The states are read as they are used."""
        with _opened(self.path) as file:
            runs = len(file[self.group]["state"])
        trial, steady = (part.checkpoint() if part else None for part in (self.trial(), self.initial_steady()))
        states = map(self.state, range(runs))
        return Checkpoint(self.result(), states, self.preparation(), trial, steady, self.trials())


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result or a checkpoint."""
    return dataclasses.replace(Stored(Path(path)).result(), propagators=Path(path).absolute())


def load_state(path: Path, run: int) -> Arrays:
    return Stored(path).state(run)
