"""The failures that users see as a message, without a traceback, and the log for all other messages."""

import difflib
import logging
from collections.abc import Iterable, Sequence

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
