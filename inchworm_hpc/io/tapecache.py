"""Tapes on disk, beside the compiled kernels. A damaged or unwritable entry only costs the time to build it."""

import contextlib
import functools
import hashlib
import os
import shutil
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from inchworm_hpc import diagrams, jit
from inchworm_hpc.diagrams.tape import Tape

#: Beyond this, the models that were used longest ago are forgotten.
_MOST_BYTES, _MOST_MODELS = 2e9, 200


@functools.cache
def _builder_digest() -> bytes:
    sources = sorted(Path(diagrams.__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


class TapeCache:
    """The tapes that follow from these arrays alone."""

    def __init__(self, arrays: Iterable[np.ndarray]) -> None:
        digest = hashlib.sha256(_builder_digest())
        for array in arrays:
            digest.update(f"{array.shape} {array.dtype}".encode() + np.ascontiguousarray(array).tobytes())
        root = jit.cache_folder()
        self._folder = Path(root, "tapes", digest.hexdigest()[:32]) if root else None

    def get(self, key: tuple[int, ...], build: Callable[[], Tape]) -> Tape:
        if self._folder is None:
            return build()
        path = self._folder / f"{'-'.join(map(str, key))}.npz"
        with contextlib.suppress(Exception), np.load(path) as stored:  # a zip file checks its own contents
            return Tape._make(stored[name][()] for name in Tape._fields)._replace(registers=int(stored["registers"]))
        tape = build()
        draft = path.with_suffix(f".{uuid.uuid4().hex}.npz")
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            np.savez(draft, **tape._asdict())
            os.replace(draft, path)
        with contextlib.suppress(OSError):
            draft.unlink()
        return tape

    def make_room(self) -> None:
        """Call it on one rank."""
        if self._folder is None:
            return
        with contextlib.suppress(OSError):
            if self._folder.exists():
                os.utime(self._folder)
                return
            models = sorted(self._folder.parent.iterdir(), key=os.path.getmtime, reverse=True)
            sizes = np.cumsum([sum(map(os.path.getsize, model.iterdir())) for model in models])
            for model in models[min(int(np.searchsorted(sizes, _MOST_BYTES)), _MOST_MODELS) :]:
                shutil.rmtree(model, ignore_errors=True)
