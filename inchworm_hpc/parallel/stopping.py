"""Reasons to stop early: signals and the wall time."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

WALLTIME = 1000
_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class Stopper:
    """Calling it tells whether this rank should stop. Only rank 0 is given a wall time."""

    def __init__(self, walltime: float | None = None) -> None:
        self._signal = 0
        self._end = None if walltime is None else time.monotonic() + walltime
        #: Seconds kept back from the wall time for the last chunks and the checkpoint.
        self.margin = 0.0 if walltime is None else min(max(0.05 * walltime, 1.5), 60)

    def reason(self) -> int:
        """A signal's number, WALLTIME, or 0."""
        late = self._end is not None and time.monotonic() + self.margin >= self._end
        return self._signal or (WALLTIME if late else 0)

    def __call__(self) -> bool:
        return bool(self.reason())

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        def note(number: int, _frame: Any) -> None:
            self._signal = number

        in_main = threading.current_thread() is threading.main_thread()
        previous = {number: signal.signal(number, note) for number in _SIGNALS if in_main}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)


def describe(reason: int) -> str:
    return "the wall time" if reason == WALLTIME else signal.Signals(reason).name
