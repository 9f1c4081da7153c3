"""Opening an HDF5 file whose heaps may be damaged. They hold its texts, and have no checksum.

HDF5 walks through a heap from each object to the next, and never gets past one that has become all zeros.
"""

import contextlib
import io
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

_SIGNATURE = b"GCOL\x01\0\0\0"
#: The header of a heap, and that of each object in it, has a number at its start and a size at its end.
_HEADER = struct.Struct("<H6xQ")


def _is_endless(heap: bytes) -> bool:
    place = _HEADER.size
    while place + _HEADER.size <= len(heap):
        number, size = _HEADER.unpack_from(heap, place)
        if not (number or size):
            return True
        place += _HEADER.size + size + -size % 8 if number else size  # the number 0 marks the free space
    return False


class _CheckingFile(io.FileIO):
    """It looks at each heap that HDF5 is about to read."""

    def readinto(self, buffer: Any) -> int | None:
        place = self.tell()
        start = os.pread(self.fileno(), _HEADER.size, place)
        if start.startswith(_SIGNATURE) and len(start) == _HEADER.size:
            size = min(_HEADER.unpack(start)[1], os.fstat(self.fileno()).st_size)
            if _is_endless(os.pread(self.fileno(), size, place)):
                raise OSError("a stretch of its texts is all zeros")
        whole, done = memoryview(buffer), 0
        while done < len(whole) and (count := super().readinto(whole[done:])):  # one call gives at most 2 GB
            done += count
        return done


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    with _CheckingFile(path) as raw, h5py.File(raw, "r") as file:
        yield file
