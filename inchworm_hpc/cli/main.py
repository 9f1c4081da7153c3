"""The `inchworm` command: exit statuses and messages. The slow imports wait until signals are being caught."""

import contextlib
import functools
import gc
import importlib
import io
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

from inchworm_hpc.api.streams import Forgiving, MessageFormatter, drop_unwritable_text, occupy_closed_descriptors
from inchworm_hpc.cli.arguments import build_parser
from inchworm_hpc.errors import Abandoned, InchwormError, InputError, Interrupted
from inchworm_hpc.parallel import launch, stopping

#: These run on all ranks, and look for signals themselves. The others run on one.
_PARALLEL = ("run", "sweep", "green", "converge")
#: EX_TEMPFAIL: stopped on request, and ready for --resume.
UNFINISHED = 75
#: The module of each command. `sweeping` passes the files that hold no sweep on to `reading`.
_MODULES = {
    **dict.fromkeys(("run", "green", "converge", "plan"), "computing"),
    **dict.fromkeys(("sweep", "export", "plot"), "sweeping"),
    **dict.fromkeys(("fit", "merge", "example"), "reading"),
}


def _load(name: str) -> Callable[..., None]:
    function: Callable[..., None] = getattr(importlib.import_module(f"inchworm_hpc.cli.{_MODULES[name]}"), name)
    return function


def _dispatch(argv: Sequence[str] | None, release_signals: Callable[[], None], loaded: Callable[[], None]) -> None:
    arguments = build_parser().parse_args(argv)
    load = functools.partial(_load, arguments.command)
    try:
        # A rank that left before MPI has started would hang the others, so ranks act on a signal after loading.
        execute = load() if launch.is_rank() else stopping.Stopper().interruptibly(load)
    except Abandoned as stop:
        if arguments.command in ("run", "sweep"):
            raise Interrupted(f"{stop} before the job began: run it again") from None
        raise
    loaded()
    if arguments.command in _PARALLEL:
        execute(arguments, launch.world())
    elif launch.speaks():
        stopping.Stopper().check()
        release_signals()
        execute(arguments)


@contextlib.contextmanager
def _messages() -> Iterator[Forgiving]:
    """Print the log, and let no failure to print end the work. Gives standard output."""
    output, messages = Forgiving(sys.stdout), Forgiving(sys.stderr)
    log, handler = logging.getLogger("inchworm_hpc"), logging.StreamHandler(messages)
    handler.setFormatter(MessageFormatter())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(messages):
            yield output
    finally:
        log.removeHandler(handler)


def _report(error: InchwormError) -> int:
    """Print the error, and return its exit status."""
    if isinstance(error, Abandoned):
        status, label = 128 + error.reason, ""
    elif isinstance(error, Interrupted):
        status, label = UNFINISHED, ""
    else:
        status, label = 2 if isinstance(error, InputError) else 1, "error: "
    if launch.speaks():
        print(f"inchworm: {label}{error}", file=sys.stderr, flush=True)
    return status


def _run(argv: Sequence[str] | None, loaded: Callable[[], None]) -> int:
    with contextlib.ExitStack() as signals, _messages() as output:
        signals.enter_context(stopping.catching_signals())
        try:
            _dispatch(argv, signals.close, loaded)
        except InchwormError as error:
            status = _report(error)
            launch.leave_together()
            return status
        except MemoryError:
            return _report(InchwormError("the memory ran out: see `inchworm plan` and solver.memory_cutoff"))
        except KeyboardInterrupt:
            return 128 + signal.SIGINT
        output.flush()
        if output.error and not isinstance(output.error, BrokenPipeError):  # `| head` has all that it wants
            return _report(InchwormError(f"cannot write to standard output: {output.error.strerror}"))
        return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command in this process, and return its exit status."""
    return _run(argv, loaded=lambda: None)


def command() -> NoReturn:
    """The console script."""
    occupy_closed_descriptors()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # batch systems often set an ASCII locale
    gc.disable()  # the many objects of the imports would be searched for garbage again and again, and at exit

    def loaded() -> None:
        gc.freeze()
        gc.enable()

    status = _run(None, loaded)
    for number in stopping.SIGNALS:  # the outcome is settled
        signal.signal(number, signal.SIG_IGN)
    gc.freeze()
    drop_unwritable_text()
    if stopping.work_left_behind():
        launch.finalise()
        os._exit(status)
    sys.exit(status)
