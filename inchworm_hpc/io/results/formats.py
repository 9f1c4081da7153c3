"""What the HDF5 files of results and of sweeps share: their formats and versions, their checksums, and their errors."""

import contextlib
import json
import os
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from inchworm_hpc.errors import Forgiving, InputError
from inchworm_hpc.io.output import replacing
from inchworm_hpc.io.results.heaps import opened

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class FileFormat:
    """A change to what is stored raises the `version`, and the reader learns to migrate the one before."""

    noun: str
    version: int
    mistaken: str  #: what to say of such a file where one of another format is wanted

    @property
    def name(self) -> str:
        return f"inchworm-hpc {self.noun}"

    def create(self, target: Any) -> h5py.File:
        file = h5py.File(target, "w", libver=("v110", "v110"))
        file.attrs.update(format=self.name, format_version=self.version)
        return file

    @contextlib.contextmanager
    def writing(self, path: Path) -> Iterator[tuple[h5py.File, Forgiving]]:
        """A new file, which replaces `path` once it is whole. A writer may end early if the disk has an error."""
        with replacing(path) as draft:
            disk = Forgiving(draft)  # HDF5 does not recover from a failed write
            with self.create(disk) as file:
                yield file, disk
            if disk.error:
                raise disk.error

    @contextlib.contextmanager
    def reading(self, path: Path) -> Iterator[h5py.File]:
        """The open file. Whatever is wrong with it becomes an InputError."""
        if not os.path.isfile(path):
            raise InputError(f"cannot read {path}: no such file")
        try:
            with opened(path) as file:
                if (name := str(file.attrs.get("format"))) != self.name:
                    known = {other.name: other.mistaken for other in (RESULT, SWEEP)}
                    raise InputError(f"{path} is {known.get(name, f'not a {self.noun} of inchworm-hpc')}")
                if (version := format_version(file)) > self.version:
                    raise InputError(f"{path} has format version {version}, which needs a newer inchworm-hpc")
                yield file
        except (OSError, KeyError, RuntimeError, OverflowError, UnicodeError, json.JSONDecodeError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"{path} is truncated, damaged or no {self.noun} file: {reason:.150}") from None


RESULT = FileFormat("result", 3, "the result of one job, and not a sweep")
SWEEP = FileFormat("sweep", 2, "a sweep, not one result: use `inchworm export`, `inchworm plot` or iw.load_sweep")


def format_version(member: h5py.HLObject) -> int:
    return int(member.file.attrs["format_version"])


def is_of_release_1(member: h5py.HLObject) -> bool:
    """Whether it is in a result of format 1, which has only HDF5's checksums, and no cautions or preparation."""
    return format_version(member) == 1 and member.file.attrs["format"] == RESULT.name


def checksum(values: Any) -> int:
    """CRC-32 of an array's bytes, or of texts in UTF-8 with a zero byte between them.

    HDF5's own checksum leaves out texts, and passes a stretch of the disk that has become all zeros.
    """
    array = np.asarray(values)
    if array.dtype.kind in "OSU":
        return zlib.crc32(b"\0".join(text.encode() if isinstance(text, str) else text for text in array.flat))
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def put(group: h5py.Group, name: str, values: np.ndarray, axes: str = "") -> None:
    dataset = group.create_dataset(name, data=values, fletcher32=bool(values.ndim and values.size))
    dataset.attrs["crc32"] = checksum(values)
    if axes:
        dataset.attrs["axes"] = axes


def put_text(group: h5py.Group, name: str, text: str | Iterable[str]) -> None:
    values = np.array(text, h5py.string_dtype())
    group.create_dataset(name, data=values).attrs["crc32"] = checksum(values)


def put_all(group: h5py.Group, arrays: Arrays) -> None:
    for name, values in arrays.items():
        put(group, name, values)


def verified(values: Any, member: h5py.HLObject) -> Any:
    if not is_of_release_1(member) and member.attrs["crc32"] != checksum(values):
        raise OSError(f"{member.name} does not match its checksum")
    return values


def get(dataset: h5py.Dataset) -> Any:
    return verified(dataset[()], dataset)


def get_all(group: h5py.Group) -> Arrays:
    return {name: np.asarray(get(group[name])) for name in group}
