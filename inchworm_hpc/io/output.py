"""Owning an output file: one job at a time, and replaced whole or not at all."""

import contextlib
import errno
import fcntl
import json
import os
import socket
import stat
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import psutil

from inchworm_hpc.errors import InchwormError, InputError

#: A job writes its note into the lock file within this time of creating it.
_NOTE_SECONDS = 1.0


def behind_link(path: str | os.PathLike[str]) -> Path:
    """The file that a symbolic link names, so that saving replaces that file and not the link."""
    return Path(os.path.realpath(path) if os.path.islink(path) else path)


def _holder() -> dict[str, Any]:
    restarts = os.environ.get("SLURM_RESTART_COUNT", "")
    return {
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "slurm_job": os.environ.get("SLURM_JOB_ID", ""),
        "slurm_restarts": int(restarts) if restarts.isdigit() else 0,
    }


def _read_note(descriptor: int) -> bytes:
    if not os.fstat(descriptor).st_size:
        time.sleep(_NOTE_SECONDS)
    return os.pread(descriptor, 1000, 0)


def _has_ended(note: bytes, locked: bool) -> bool:
    """Whether the job that wrote this note is known to be gone. `locked` says that we hold the file's flock.

    That proves it only for a job on this host, since some file systems keep each node's locks to itself.
    """
    try:
        holder, me = json.loads(note), _holder()
        if holder["host"] == me["host"]:
            return locked or not psutil.pid_exists(holder["pid"])
        same_job = bool(me["slurm_job"]) and holder.get("slurm_job") == me["slurm_job"]
        return same_job and holder.get("slurm_restarts", -1) < me["slurm_restarts"]  # requeued on another node
    except (ValueError, KeyError, TypeError):
        return locked


def _whereabouts(lock: Path) -> str:
    try:
        holder = json.loads(lock.read_bytes())
        return f" (process {holder['pid']} on {holder['host']})"
    except (OSError, ValueError, KeyError, TypeError):
        return ""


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
            locked, busy = True, False
        except OSError as error:
            locked, busy = False, error.errno in (errno.EAGAIN, errno.EACCES)
        free = not busy and (created or _has_ended(_read_note(descriptor), locked))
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
        raise InputError(f"another job is writing {path}{_whereabouts(lock)}. If none is running, delete {lock}")
    try:
        try:
            os.ftruncate(descriptor, 0)
            os.write(descriptor, json.dumps(_holder()).encode())
            os.fsync(descriptor)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        if path.exists() and not may_exist:
            choices = "--overwrite it or to --resume a run (in Python, overwrite=True or resume=True)"
            raise InputError(f"{path} exists: choose another name, or ask to {choices}")
        yield
    finally:
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):  # else it was deleted, and this is another's
                lock.unlink()
        os.close(descriptor)


def _take_permissions(path: Path, descriptor: int) -> None:
    """Give an open file the mode and the group of any file at `path`, as far as the file system allows."""
    with contextlib.suppress(OSError):
        old = path.stat()
        with contextlib.suppress(OSError):
            os.fchown(descriptor, -1, old.st_gid)
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place and the permissions of `path` once it is whole and on the disk."""
    draft = path.with_name(path.name + ".part")
    try:
        draft.unlink(missing_ok=True)  # one that a killed job has left may be read-only
        with open(draft, "w+b") as file:
            _take_permissions(path, file.fileno())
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
