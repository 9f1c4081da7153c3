"""The `inchworm` command: exit statuses and messages. The slow imports wait until signals are being caught."""

import contextlib
import signal
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

from inchworm_hpc.api import process
from inchworm_hpc.cli.arguments import build_parser
from inchworm_hpc.errors import Abandoned, InchwormError, InputError, Interrupted

#: These run on all ranks, and look for signals themselves. The others run on one.
_PARALLEL = ("run", "sweep", "green", "converge")
#: EX_TEMPFAIL: stopped on request, and ready for --resume.
UNFINISHED = 75


def _dispatch(argv: Sequence[str] | None, release_signals: Callable[[], None]) -> None:
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit:  # --help or --version, whose output may yet fail to be written
        return
    name = arguments.command
    module = "computing" if name in (*_PARALLEL, "plan") else "reading"
    try:
        execute = getattr(process.load(f"inchworm_hpc.cli.{module}"), name)
    except Abandoned as stop:
        if name in ("run", "sweep"):
            raise Interrupted(f"{stop} before the job began: run it again") from None
        raise
    if name in _PARALLEL:
        execute(arguments, process.world())
    elif process.speaks():
        process.Stopper().check()
        release_signals()
        execute(arguments)


def _report(error: InchwormError) -> int:
    """Print the error, and return its exit status."""
    if isinstance(error, Abandoned):
        status, label = 128 + error.reason, ""
    elif isinstance(error, Interrupted):
        status, label = UNFINISHED, ""
    else:
        status, label = 2 if isinstance(error, InputError) else 1, "error: "
    if process.speaks():
        print(f"inchworm: {label}{error}", file=sys.stderr, flush=True)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command in this process, and return its exit status."""
    with (
        contextlib.ExitStack() as signals,
        process.showing_messages(always=True),
        contextlib.redirect_stdout(process.Forgiving(sys.stdout)) as output,
        contextlib.redirect_stderr(process.Forgiving(sys.stderr)),
    ):
        signals.enter_context(process.catching_signals())
        try:
            _dispatch(argv, signals.close)
        except InchwormError as error:
            status = _report(error)
            process.leave_together()
            return status
        except MemoryError:
            return _report(InchwormError("the RAM ran out: see `inchworm plan` and solver.memory_cutoff"))
        except KeyboardInterrupt:
            return 128 + signal.SIGINT
        output.flush()
        if output.error and not isinstance(output.error, BrokenPipeError):  # `| head` has all that it wants
            return _report(InchwormError(f"cannot write to standard output: {output.error.strerror}"))
        return 0


def command() -> NoReturn:
    """The console script."""
    process.prepare()
    process.leave(main())
