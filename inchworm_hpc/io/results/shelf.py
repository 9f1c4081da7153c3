"""Where a result that has no file keeps its propagators, for `Result.save` and the Green's functions.

They are far larger than the curves, and a loop may collect many results. So all shelves of a process share a fixed
amount of memory. Beyond it a shelf is a temporary file, which goes when its last result does.
"""

import contextlib
import itertools
import os
import pickle
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

from inchworm_hpc.errors import InputError
from inchworm_hpc.io.results.formats import Arrays
from inchworm_hpc.io.results.resultfile import Checkpoint
from inchworm_hpc.results.result import Result

#: The bytes that all shelves of a process may hold in memory.
MEMORY = 256e6
#: A shelf leaves at least this many bytes free in the folder for temporary files.
_FREE_DISK = 1e9

_shelves: "weakref.WeakSet[Shelf]" = weakref.WeakSet()


def _remove(path: str, owner: int) -> None:
    """A forked process has copies of the shelves, and must leave their files."""
    if os.getpid() == owner:
        with contextlib.suppress(OSError):
            os.unlink(path)


class Shelf:
    """All of a checkpoint but its result. A pickle of it holds the data, and so can go to another process."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        parts = itertools.chain([(checkpoint.preparation, checkpoint.initial_steady)], checkpoint.states)
        self._fill(pickle.dumps(part, pickle.HIGHEST_PROTOCOL) for part in parts)

    def _fill(self, parcels: Iterable[bytes]) -> None:
        self._parcels: list[bytes | slice] = []  # each is the data, or its place in the file
        self._path = ""
        #: The bytes that it holds in memory.
        self.size = 0
        #: Why it is empty, if it is.
        self.failure = ""
        room = MEMORY - sum(shelf.size for shelf in _shelves)
        try:
            for parcel in parcels:
                fits = self.size + len(parcel) <= room
                self._parcels.append(parcel if fits else self._spill(parcel))
                self.size += fits * len(parcel)
        except OSError as error:  # the curves are worth more than a failure
            self._parcels, self.size = [], 0
            self.failure = f"no temporary file could take them ({error.strerror or error})"
            _remove(self._path, os.getpid())
        _shelves.add(self)

    def _spill(self, parcel: bytes) -> slice:
        if shutil.disk_usage(tempfile.gettempdir()).free < len(parcel) + _FREE_DISK:
            raise OSError(f"{tempfile.gettempdir()} is nearly full")
        if not self._path:
            descriptor, self._path = tempfile.mkstemp(prefix="inchworm-propagators-")
            os.close(descriptor)
            weakref.finalize(self, _remove, self._path, os.getpid())
        with open(self._path, "ab") as file:
            start = file.tell()
            file.write(parcel)
        return slice(start, start + len(parcel))

    def _parcel(self, index: int) -> bytes:
        place = self._parcels[index]
        if isinstance(place, bytes):
            return place
        try:
            with open(self._path, "rb") as file:
                file.seek(place.start)
                return file.read(place.stop - place.start)
        except OSError as error:
            raise InputError(f"cannot read the propagators from {self._path}: {error.strerror}") from None

    def loss(self) -> str:
        """Why the propagators are gone, or nothing if they are there."""
        if not self.failure and self._path and not os.path.isfile(self._path):
            return f"their temporary file {self._path} was deleted"
        return self.failure

    def state(self, run: int) -> Arrays:
        return pickle.loads(self._parcel(1 + run))

    def checkpoint(self, result: Result) -> Checkpoint:
        """The states are read as they are used."""
        preparation, steady = pickle.loads(self._parcel(0))
        states: Iterator[Arrays] = map(self.state, range(len(self._parcels) - 1))
        return Checkpoint(result, states, preparation, initial_steady=steady)

    def __getstate__(self) -> dict[str, Any]:
        loss = self.loss()
        return {"parcels": [] if loss else [self._parcel(n) for n in range(len(self._parcels))], "failure": loss}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._fill(state["parcels"])
        self.failure = self.failure or state["failure"]
