"""The `inchworm` command: exit statuses and messages."""

import gc
import io
import logging
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from inchworm_hpc.cli import computing, reading
from inchworm_hpc.cli.arguments import build_parser
from inchworm_hpc.errors import InchwormError, InputError, Interrupted
from inchworm_hpc.parallel import launch

_PARALLEL = {"run": computing.run, "green": computing.green, "converge": computing.converge}
_SERIAL = {
    "plan": computing.plan,
    "export": reading.export,
    "plot": reading.plot,
    "fit": reading.fit,
    "merge": reading.merge,
    "example": reading.example,
}
#: EX_TEMPFAIL: stopped on request, and ready for --resume.
UNFINISHED = 75


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"inchworm: {'warning: ' if record.levelno >= logging.WARNING else ''}{record.getMessage()}"


def _dispatch(argv: Sequence[str] | None) -> None:
    arguments = build_parser().parse_args(argv)
    if arguments.command in _PARALLEL:
        _PARALLEL[arguments.command](arguments, launch.world())
    elif launch.speaks():
        _SERIAL[arguments.command](arguments)
    sys.stdout.flush()


def main(argv: Sequence[str] | None = None) -> int:
    log, handler = logging.getLogger("inchworm_hpc"), logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        _dispatch(argv)
        return 0
    except InchwormError as error:
        status = UNFINISHED if isinstance(error, Interrupted) else 2 if isinstance(error, InputError) else 1
        if launch.speaks():
            print(f"inchworm: {'error: ' * (status != UNFINISHED)}{error}", file=sys.stderr, flush=True)
        launch.leave_together()
        return status
    except BrokenPipeError:  # as in `inchworm export R.h5 | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)


def command() -> NoReturn:
    """The console script."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # batch systems often set an ASCII locale
    gc.freeze()  # numba's many objects would otherwise be searched for garbage again and again, and at exit
    status = main()
    gc.freeze()
    sys.exit(status)
