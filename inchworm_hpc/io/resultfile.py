"""The HDF5 file that is both result and checkpoint. docs/results.md gives its layout."""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from inchworm_hpc.analysis import statistics
from inchworm_hpc.analysis.green import GreenFunctions
from inchworm_hpc.analysis.result import Result, acceptance_rates
from inchworm_hpc.errors import InputError
from inchworm_hpc.io.output import replacing
from inchworm_hpc.model.dot import STATES
from inchworm_hpc.model.job import Job, initial_states
from inchworm_hpc.model.resolution import resolution_warnings

FORMAT, FORMAT_VERSION = "inchworm-hpc result", 2
_DIAGNOSTIC_AXES = {
    "average_sign": "run, time",
    "order_histogram": "run, time, order",
    "move_counts": "run, time, (insert, remove, shift), (proposed, accepted)",
}


class _QuietFile:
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


def _put(group: h5py.Group, name: str, values: np.ndarray, axes: str = "") -> None:
    dataset = group.create_dataset(name, data=values, fletcher32=True)
    if axes:
        dataset.attrs["axes"] = axes


def _write_summary(file: h5py.File, result: Result) -> None:
    file.attrs.update(
        format=FORMAT, format_version=FORMAT_VERSION, package_version=result.version, complete=result.complete
    )
    file["job"] = result.job.model_dump_json(indent=1)
    file["columns"] = np.array(result.columns, h5py.string_dtype())
    file["initial_states"] = np.array(result.initial_states, h5py.string_dtype())
    file["cautions"] = np.array(result.cautions, h5py.string_dtype())
    file.create_group("timings").attrs.update(result.timings)
    traces = result.curves[..., : len(STATES)].sum(-1)
    _put(file, "times", result.times, "time")
    _put(file, "curves", result.curves, "run, time, initial, column")
    _put(file, "mean", statistics.mean(result.curves), "time, initial, column")
    _put(file, "error", statistics.standard_error(result.curves), "time, initial, column")
    _put(file, "trace_deviation", statistics.mean(traces) - 1, "time, initial")
    _put(file, "trace_error", statistics.standard_error(traces), "time, initial")
    _put(file, "steps_done", result.steps_done, "run")
    _put(file, "streams", result.streams, "run, (seed, number)")
    diagnostics = file.create_group("diagnostics")
    for name, values in result.diagnostics.items():
        _put(diagnostics, name, values, _DIAGNOSTIC_AXES[name])
    if result.diagnostics:
        _put(file, "acceptance_rates", acceptance_rates(result), "(insert, remove, shift)")
    if result.green:
        green = file.create_group("green")
        green.attrs["samples"] = result.green.samples
        _put(green, "times", result.green.times, "time")
        _put(green, "lags", result.green.lags, "lag")
        _put(green, "values", result.green.values, "run, time, initial, spin, (lesser, greater), lag")


def write_result(path: Path, result: Result, states: Iterable[dict[str, np.ndarray]]) -> None:
    """Replace the file atomically. `states` yields each run's propagators, which are held one at a time."""
    with replacing(path) as draft:
        quiet = _QuietFile(draft)
        with h5py.File(quiet, "w", libver=("v110", "v110")) as file:
            _write_summary(file, result)
            group = file.create_group("state")
            for run, state in enumerate(states):
                if quiet.error:
                    break
                member = group.create_group(str(run))
                for name, values in state.items():
                    _put(member, name, values)
        if quiet.error:
            raise quiet.error


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not os.path.isfile(path):
        raise InputError(f"cannot read {path}: no such file")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{path} is not a result of inchworm-hpc")
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version}, which needs a newer inchworm-hpc")
            yield file
    except (OSError, KeyError, RuntimeError, UnicodeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is truncated, damaged or no result file: {str(error).splitlines()[0]:.150}") from None


def _cautions(file: h5py.File, job: Job) -> tuple[str, ...]:
    """Format 1 stores none, so they are derived from the job."""
    if file.attrs["format_version"] == 1:
        return tuple(resolution_warnings(job))
    return tuple(file["cautions"].asstr()[()])


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result or a checkpoint."""
    with _opened(Path(path)) as file:
        job, green = Job(**json.loads(file["job"][()])), None
        if "green" in file:
            green = GreenFunctions(
                **{name: file["green"][name][()] for name in ("times", "lags", "values")},
                initial_states=initial_states(job)[0],
                samples=int(file["green"].attrs["samples"]),
            )
        return Result(
            job=job,
            **{name: file[name][()] for name in ("curves", "steps_done", "streams")},
            diagnostics={name: values[()] for name, values in file["diagnostics"].items()},
            timings={name: float(value) for name, value in file["timings"].attrs.items()},
            green=green,
            version=str(file.attrs["package_version"]),
            cautions=_cautions(file, job),
        )


def load_state(path: Path, run: int) -> dict[str, np.ndarray]:
    """One run's propagators, and what else it needs to go on."""
    with _opened(path) as file:
        return {name: values[()] for name, values in file["state"][str(run)].items()}
