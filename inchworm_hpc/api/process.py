"""The process of a command: its messages, signals and exit. This module loads quickly."""

import contextlib
import gc
import importlib
import io
import logging
import os
import signal
import sys
from collections.abc import Iterator
from typing import Any, NoReturn

from inchworm_hpc.errors import Forgiving, log
from inchworm_hpc.parallel.launch import finalise, is_rank, leave_together, speaks, world
from inchworm_hpc.parallel.stopping import SIGNALS, Stopper, catching_signals, work_left_behind
from inchworm_hpc.parallel.threads import ONE_THREAD

#: What the command takes from lower layers as it is.
__all__ = ["Forgiving", "Stopper", "catching_signals", "leave_together", "speaks", "world"]


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"inchworm: {'warning: ' if record.levelno >= logging.WARNING else ''}{record.getMessage()}"


@contextlib.contextmanager
def showing_messages(always: bool = False) -> Iterator[None]:
    """Show all messages, and not just the warnings. Unless `always`, a program's own level or handler is respected."""
    handler, level = logging.StreamHandler(Forgiving(sys.stderr)), log.level
    handler.setFormatter(_Formatter())
    if always or not log.hasHandlers():
        log.addHandler(handler)
    if always or (level == logging.NOTSET and not log.isEnabledFor(logging.INFO)):
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def prepare() -> None:
    """Set up a process that runs one command and then ends."""
    # With a standard stream closed, the result file could become descriptor 2, and receive some library's messages.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)
    os.environ.update(ONE_THREAD)  # numpy is not loaded yet
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # batch systems often set an ASCII locale
    gc.disable()  # until `load` is done, whose many objects would be searched for garbage again and again


def load(name: str) -> Any:
    """Import a slow module. A signal raises Abandoned, but not on a rank: leaving before MPI runs hangs the others."""
    if is_rank():
        module = importlib.import_module(name)
    else:
        module = Stopper().interruptibly(lambda: importlib.import_module(name))
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
    return module


def leave(status: int) -> NoReturn:
    """End the process with this status, whatever signal or failure to print comes now."""
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    gc.freeze()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:  # Python would try again at exit, and change the status to 120
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    if work_left_behind():
        finalise()
        os._exit(status)
    sys.exit(status)
