"""The failures that users see as a message, without a traceback, and the log for all other messages."""

import difflib
import errno
import logging
from collections.abc import Iterable, Sequence
from typing import Any

log = logging.getLogger("inchworm_hpc")
#: Energies and times beyond this overflow the kernels in any sensible unit.
LARGEST = 1e30


class InchwormError(Exception):
    """The computation cannot go on. The command exits with status 1."""


class InputError(InchwormError, ValueError):
    """A job, file or argument is refused. The command exits with status 2."""


class Interrupted(InchwormError):
    """Stopped on request before the end. The command exits with status 75."""


class Abandoned(InchwormError):
    """Stopped on request, with nothing saved. The command exits with status 128 + `reason`, the signal's number."""

    def __init__(self, message: str, reason: int) -> None:
        super().__init__(message, reason)  # both are needed to send it to other ranks
        self.reason = reason

    def __str__(self) -> str:
        return self.args[0]


class Forgiving:
    """A file or stream that only notes its first failure, so that the work goes on. None stands for a closed one."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> Any:
            is_closed = self._file is None or getattr(self._file, "closed", False)
            try:
                if is_closed and name == "write":
                    raise OSError(errno.EBADF, "it is closed")
                return 0 if is_closed else getattr(self._file, name)(*arguments)
            except OSError as error:
                self.error = self.error or error
                return 0

        is_forgiven = name in ("write", "flush", "isatty", "read", "readinto", "seek", "tell", "truncate")
        return call if is_forgiven else getattr(self._file, name)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    names = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), names, n=1)
    return f"did you mean '{names[near[0]]}'?" if near else f"choose from {', '.join(names.values())}"


def position_of(choice: int | str, names: Sequence[str], what: str) -> int:
    """The index of a name, or an index itself, among the names."""
    if choice in names:
        return names.index(choice)
    if str(choice).isdecimal() and int(choice) < len(names):
        return int(choice)
    raise InputError(f"no {what} {choice!r}; {suggestion(str(choice), names)}")
