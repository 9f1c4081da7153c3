"""Standard output and error that cannot end a computation, whatever becomes of their pipe, terminal or disk."""

import errno
import logging
import os
import sys
from typing import Any, TextIO


class Forgiving:
    """A text stream that notes its first failure instead of raising it. None stands for a closed stream."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def write(self, text: str) -> int:
        try:
            if self._stream is None:
                raise OSError(errno.EBADF, "it is closed")
            self._stream.write(text)
        except OSError as error:
            self.error = self.error or error
        return len(text)

    def flush(self) -> None:
        try:
            if self._stream is not None:
                self._stream.flush()
        except OSError as error:
            self.error = self.error or error


def occupy_closed_descriptors() -> None:
    """Otherwise the result file could become descriptor 2, and receive some library's messages."""
    descriptor = os.open(os.devnull, os.O_RDWR)
    while descriptor <= 2:
        descriptor = os.open(os.devnull, os.O_RDWR)
    os.close(descriptor)


def drop_unwritable_text() -> None:
    """Otherwise Python tries to write it again at exit, and changes the status to 120."""
    for stream in (sys.stdout, sys.stderr):
        try:
            if stream is not None:
                stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class MessageFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"inchworm: {'warning: ' if record.levelno >= logging.WARNING else ''}{record.getMessage()}"
