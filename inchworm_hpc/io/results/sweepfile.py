"""The HDF5 file of a sweep. docs/sweeps.md gives its layout.

Rewriting it for each point would take a time that grows as the square of their number. So while a sweep runs, each
new point is a small file in the folder S.h5.points. Readers look there too, and the launch ends by moving them in.
"""

import contextlib
import dataclasses
import hashlib
import io
import json
import lzma
import os
import secrets
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from inchworm_hpc._version import __version__
from inchworm_hpc.cautions import Caution
from inchworm_hpc.errors import InchwormError, InputError
from inchworm_hpc.io.output import behind_link
from inchworm_hpc.io.results import resultfile
from inchworm_hpc.io.results.formats import RESULT, SWEEP, get, put, put_text
from inchworm_hpc.job.scan import Scan, identity
from inchworm_hpc.results.result import Result
from inchworm_hpc.results.sweep import Point, Sweep

_POINT, _SCRATCH = ".point", ".running"


@dataclasses.dataclass(frozen=True)
class PackedResult:
    """A result file without propagators, compressed by xz, which finds runs that are equal. A call unpacks it."""

    data: bytes

    def __call__(self) -> Result:
        with h5py.File(io.BytesIO(lzma.decompress(self.data)), "r") as file:
            return resultfile.read_result(file)


def packed(result: Result) -> PackedResult:
    image = io.BytesIO()
    with RESULT.create(image) as file:
        resultfile.write_summary(file, result)
        file.create_group("preparation")
        file.create_group("state")
    return PackedResult(lzma.compress(image.getvalue(), preset=1))


def _write_point(group: h5py.Group, point: Point) -> None:
    summary = {name: value for name, value in vars(point).items() if name not in ("curves", "result")}
    summary["warning_codes"] = [caution.code for caution in point.warnings]
    put_text(group, "summary", json.dumps(summary))
    if isinstance(point.result, PackedResult):
        put(group, "curves", point.curves, "run, time, initial, name")
        put(group, "result", np.frombuffer(point.result.data, np.uint8))


def _read_point(group: h5py.Group) -> Point:
    summary = json.loads(get(group["summary"]))
    if codes := summary.pop("warning_codes", None):  # format 1 has none, and a Point then finds them by the sentences
        summary["warnings"] = [Caution(code, text) for code, text in zip(codes, summary["warnings"], strict=True)]
    if summary["failure"]:
        return Point(**summary)
    return Point(**summary, curves=get(group["curves"]), result=PackedResult(get(group["result"]).tobytes()))


def is_sweep_file(path: Path) -> bool:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return str(file.attrs.get("format")) == SWEEP.name
    except (OSError, KeyError, RuntimeError, ValueError):
        return False


def _name_for(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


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
                json.dumps({"vary": sweep.scan.values, "tolerance": sweep.tolerance, "token": self.token}),
            )
            points = file.create_group("points")
            for number, point in enumerate(sweep.points):
                if point:
                    _write_point(points.create_group(str(number)), point)
        with contextlib.suppress(OSError):
            for path in [*self.folder.glob(f"*-*{_POINT}*"), *self.folder.glob(f"*-*{_SCRATCH}*")]:
                if sweep.complete or not (path.name.startswith(self.token) and path.suffix == _SCRATCH):
                    path.unlink()
            self.folder.rmdir()

    def make_folder(self) -> None:
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InchwormError(f"cannot make the folder {self.folder}: {error.strerror}") from None

    def add(self, point: Point) -> None:
        with SWEEP.writing(self.folder / f"{self.token}-{_name_for(identity(point.settings))}{_POINT}") as (file, _):
            _write_point(file, point)

    def scratch(self, settings: dict[str, Any], fingerprint: str) -> Path:
        """For the checkpoint of a point that is in hand."""
        return self.folder / f"{self.token}-{_name_for(identity(settings) + fingerprint)}{_SCRATCH}"


def _added_points(folder: Path) -> list[tuple[str, Point]]:
    """With the names of their files. One that is gone by now is in the main file, and a damaged one is solved again."""
    found = []
    for path in folder.glob(f"*{_POINT}"):
        with contextlib.suppress(InputError), SWEEP.reading(path) as file:
            found.append((path.name, _read_point(file)))
    return found


def read_sweep(path: Path) -> tuple[Sweep, SweepFile]:
    added = _added_points(SweepFile(path).folder)  # first, since the sweep may end at any moment
    with SWEEP.reading(path) as file:
        header = json.loads(get(file["sweep"]))
        scan = Scan(header["vary"])
        stored = {int(number): _read_point(group) for number, group in file["points"].items()}
    new = {identity(point.settings): point for name, point in added if name.startswith(header["token"])}
    points = [stored.get(number) for number in range(len(scan))]
    for number, settings in enumerate(scan if new else ()):
        if (old := points[number]) is None or old.failure:
            points[number] = new.get(identity(settings), old)
    return Sweep(scan, points, header["tolerance"]), SweepFile(path, header["token"])


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Read a sweep, which may be unfinished or still running."""
    return read_sweep(behind_link(path))[0]
