"""Owning an output file: one job at a time, and replaced whole or not at all."""

import contextlib
import errno
import fcntl
import json
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import psutil

from inchworm_hpc.errors import InchwormError, InputError


def behind_link(path: str | os.PathLike[str]) -> Path:
    """The file that a symbolic link names, so that saving replaces that file and not the link."""
    return Path(os.path.realpath(path) if os.path.islink(path) else path)


def _holder() -> dict[str, str | int]:
    return {"host": socket.gethostname(), "pid": os.getpid(), "slurm_job": os.environ.get("SLURM_JOB_ID", "")}


def _has_ended(note: bytes) -> bool:
    """Whether the job that wrote this note is known to be gone."""
    try:
        holder, me = json.loads(note), _holder()
        if holder["host"] == me["host"]:
            return not psutil.pid_exists(holder["pid"])
        return bool(me["slurm_job"]) and holder["slurm_job"] == me["slurm_job"]  # requeued on another node
    except (ValueError, KeyError, TypeError):
        return False


def _acquire(lock: Path) -> int | None:
    """The open lock file, or None if another job has it. Without file locks, its existence is the lock."""
    while True:
        try:
            descriptor, created = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), True
        except FileExistsError:
            try:
                descriptor, created = os.open(lock, os.O_RDWR | os.O_NOFOLLOW), False
            except FileNotFoundError:
                continue
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            free = True
        except OSError as error:
            busy = error.errno in (errno.EAGAIN, errno.EACCES)
            free = not busy and (created or _has_ended(os.pread(descriptor, 1000, 0)))
        if free and os.fstat(descriptor).st_nlink:
            return descriptor
        os.close(descriptor)
        if not free:
            return None


@contextlib.contextmanager
def claimed(path: Path, may_exist: bool) -> Iterator[None]:
    """Hold the right to write `path`. Fails at once if it is taken, unwritable or would be lost."""
    lock = Path(f"{path}.lock")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        descriptor = _acquire(lock)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    if descriptor is None:
        raise InputError(f"another job is writing {path}. If none is running, delete {lock}")
    try:
        try:
            os.ftruncate(descriptor, 0)
            os.write(descriptor, json.dumps(_holder()).encode())
            os.fsync(descriptor)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        if path.exists() and not may_exist:
            raise InputError(f"{path} exists: choose another name, or ask to --overwrite it (or to --resume a run)")
        yield
    finally:
        lock.unlink(missing_ok=True)
        os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is whole and on the disk."""
    draft = path.with_name(path.name + ".part")
    try:
        with open(draft, "w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        kept = "; its last complete version is kept" if os.path.isfile(path) else ""
        raise InchwormError(f"cannot write {path}: {error.strerror or error}{kept}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    with contextlib.suppress(OSError):  # not every file system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
