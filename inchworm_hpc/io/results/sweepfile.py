"""The HDF5 file of a sweep. docs/sweeps.md gives its layout.

Rewriting it for each point would take a time that grows as the square of their number. So while a sweep runs, each
new point is a small file in the folder S.h5.points. Readers look there too, and the launch ends by moving them in.
The columns of tabulated bands may be long, so they are taken out of the points, and each is kept once.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import json
import lzma
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from inchworm_hpc._version import __version__
from inchworm_hpc.cautions import Caution
from inchworm_hpc.errors import InchwormError, InputError
from inchworm_hpc.io.output import behind_link
from inchworm_hpc.io.results import resultfile
from inchworm_hpc.io.results.formats import RESULT, SWEEP, get, get_all, put, put_all, put_text
from inchworm_hpc.io.results.heaps import opened
from inchworm_hpc.job.leads import shared_column
from inchworm_hpc.job.scan import Scan, identity
from inchworm_hpc.results.budget import RELATIVE_TOLERANCE
from inchworm_hpc.results.result import Result
from inchworm_hpc.results.sweep import Point, Sweep

_POINT, _COLUMN, _SCRATCH = ".point", ".column", ".running"


@functools.lru_cache(maxsize=32)
def _name_for(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


@dataclasses.dataclass(frozen=True)
class PackedResult:
    """A result file without propagators, compressed by xz, which finds runs that are equal. A call unpacks it."""

    data: bytes
    columns: tuple[tuple[int, str, bytes], ...] = ()  #: the lead, the key and the doubles of each that its job lacks

    def __reduce__(self) -> tuple[Callable[..., "PackedResult"], tuple]:
        return _with_shared_columns, (self.data, self.columns)

    def __call__(self) -> Result:
        with h5py.File(io.BytesIO(lzma.decompress(self.data)), "r+" if self.columns else "r") as file:
            if self.columns:
                job = json.loads(get(file["job"]))
                for lead, key, doubles in self.columns:
                    job["leads"][lead][key] = np.frombuffer(doubles).tolist()
                del file["job"]
                put_text(file, "job", json.dumps(job))
            return resultfile.read_result(file)


def _with_shared_columns(data: bytes, columns: Iterable[tuple[int, str, bytes]]) -> PackedResult:
    return PackedResult(data, tuple((lead, key, shared_column(doubles)) for lead, key, doubles in columns))


def packed(result: Result) -> PackedResult:
    image, job, columns = io.BytesIO(), result.job, []
    without_rows = list(job.leads)
    for index, lead in enumerate(job.leads):
        keys = [key for key in ("omega", "gamma", "occupation") if lead.band == "table" and getattr(lead, key)]
        columns += [(index, key, np.array(getattr(lead, key)).tobytes()) for key in keys]
        without_rows[index] = lead.model_copy(update=dict.fromkeys(keys, ()))
    short_job = job.model_copy(update={"leads": tuple(without_rows)})
    with RESULT.create(image) as file:
        resultfile.write_summary(file, dataclasses.replace(result, job=short_job))
        file.create_group("preparation")
        file.create_group("state")
    return _with_shared_columns(lzma.compress(image.getvalue(), preset=1), columns)


def _columns_of(points: Iterable[Point | None]) -> dict[str, bytes]:
    """By their names."""
    results = (point.result for point in points if point and isinstance(point.result, PackedResult))
    return {_name_for(doubles): doubles for result in results for _, _, doubles in result.columns}


def _write_columns(file: h5py.File, columns: dict[str, bytes]) -> None:
    put_all(file.create_group("columns"), {name: np.frombuffer(doubles) for name, doubles in columns.items()})


def _read_columns(file: h5py.File) -> dict[str, bytes]:
    return {name: values.tobytes() for name, values in get_all(file.get("columns", {})).items()}


def _write_point(group: h5py.Group, point: Point) -> None:
    summary = {name: value for name, value in vars(point).items() if name not in ("curves", "result")}
    summary["warning_codes"] = [caution.code for caution in point.warnings]
    if isinstance(point.result, PackedResult):
        summary["table_columns"] = [(lead, key, _name_for(doubles)) for lead, key, doubles in point.result.columns]
        put(group, "curves", point.curves, "run, time, initial, name")
        put(group, "result", np.frombuffer(point.result.data, np.uint8))
    put_text(group, "summary", json.dumps(summary))


def _read_point(group: h5py.Group, columns: dict[str, bytes]) -> Point:
    summary = json.loads(get(group["summary"]))
    if codes := summary.pop("warning_codes", None):  # format 1 has none, and a Point then finds them by the sentences
        summary["warnings"] = [Caution(code, text) for code, text in zip(codes, summary["warnings"], strict=True)]
    if summary["failure"]:
        return Point(**summary)
    own = tuple((lead, key, columns[name]) for lead, key, name in summary.pop("table_columns", ()))
    return Point(**summary, curves=get(group["curves"]), result=PackedResult(get(group["result"]).tobytes(), own))


def is_sweep_file(path: Path) -> bool:
    try:
        with opened(path) as file:
            return str(file.attrs.get("format")) == SWEEP.name
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):
        return False


@dataclasses.dataclass(frozen=True)
class SweepFile:
    """The file and its folder. The `token` in both tells them from what another sweep left under the same name."""

    path: Path
    token: str = dataclasses.field(default_factory=lambda: secrets.token_hex(4))

    @property
    def folder(self) -> Path:
        return Path(f"{self.path}.points")

    def write(self, sweep: Sweep) -> None:
        """Replace the file atomically. The folder then keeps only the checkpoints of unfinished points."""
        with SWEEP.writing(self.path) as (file, _):
            file.attrs.update(package_version=__version__, complete=sweep.complete)
            put_text(
                file,
                "sweep",
                json.dumps(
                    {
                        "vary": sweep.scan.values,
                        "tolerance": sweep.tolerance,
                        "relative_tolerance": sweep.relative_tolerance,
                        "token": self.token,
                    }
                ),
            )
            _write_columns(file, _columns_of(sweep.points))
            points = file.create_group("points")
            for number, point in enumerate(sweep.points):
                if point:
                    _write_point(points.create_group(str(number)), point)
        with contextlib.suppress(OSError):
            for path in [path for kind in (_POINT, _COLUMN, _SCRATCH) for path in self.folder.glob(f"*-*{kind}*")]:
                if sweep.complete or not (path.name.startswith(self.token) and path.suffix == _SCRATCH):
                    path.unlink()
            self.folder.rmdir()

    def make_folder(self) -> None:
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InchwormError(f"cannot make the folder {self.folder}: {error.strerror}") from None

    def _file_for(self, text: str, kind: str) -> Path:
        return self.folder / f"{self.token}-{_name_for(text.encode())}{kind}"

    def add(self, point: Point) -> None:
        for name, doubles in _columns_of([point]).items():
            if not (path := self._file_for(name, _COLUMN)).exists():
                with SWEEP.writing(path) as (file, _):
                    _write_columns(file, {name: doubles})
        with SWEEP.writing(self._file_for(identity(point.settings), _POINT)) as (file, _):
            _write_point(file, point)

    def scratch(self, settings: dict[str, Any], fingerprint: str) -> Path:
        """For the checkpoint of a point that is in hand."""
        return self._file_for(identity(settings) + fingerprint, _SCRATCH)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    """The open file. A part of the wrong kind, such as an array in place of a group, is damage too."""
    try:
        with SWEEP.reading(path) as file:
            yield file
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error!s:.150}") from None


def _added_points(folder: Path) -> list[tuple[str, Point]]:
    """With the names of their files. One that is gone by now is in the main file, and a damaged one is solved again."""
    paths = list(folder.glob(f"*{_POINT}"))  # first, since a column is written before its points
    columns: dict[str, bytes] = {}
    for path in folder.glob(f"*{_COLUMN}"):
        with contextlib.suppress(InputError), _reading(path) as file:
            columns |= _read_columns(file)
    found = []
    for path in paths:
        with contextlib.suppress(InputError), _reading(path) as file:
            found.append((path.name, _read_point(file, columns)))
    return found


def read_sweep(path: Path) -> tuple[Sweep, SweepFile]:
    added = _added_points(SweepFile(path).folder)  # first, since the sweep may end at any moment
    with _reading(path) as file:
        header = json.loads(get(file["sweep"]))
        scan = Scan(header["vary"])
        columns, groups = _read_columns(file), file["points"]
        stored = {int(number): _read_point(groups[number], columns) for number in groups}
    new = {identity(point.settings): point for name, point in added if name.startswith(header["token"])}
    points = [stored.get(number) for number in range(len(scan))]
    for number, settings in enumerate(scan if new else ()):
        if (old := points[number]) is None or old.failure:
            points[number] = new.get(identity(settings), old)
    relative_tolerance = header.get("relative_tolerance", RELATIVE_TOLERANCE)
    return Sweep(scan, points, header["tolerance"], relative_tolerance), SweepFile(path, header["token"])


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Read a sweep, which may be unfinished or still running."""
    return read_sweep(behind_link(path))[0]
