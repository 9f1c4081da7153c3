"""Reasons to stop early: signals and the wall time. This module loads quickly, so that signals are caught early."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import TYPE_CHECKING, Any, TypeVar

from inchworm_hpc.errors import Abandoned, InchwormError
from inchworm_hpc.parallel.threads import hold_new_thread

if TYPE_CHECKING:
    from inchworm_hpc.parallel.team import Team

Value = TypeVar("Value")
#: A reason to stop is the number of a signal, or this.
WALLTIME = 1000
_REQUESTS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
#: These are caught only where they would kill the process, so that `nohup` and a program's own handlers work.
_THREATS = (signal.SIGHUP, signal.SIGUSR2, signal.SIGXCPU)
SIGNALS = _REQUESTS + _THREATS
_POLL_SECONDS, _THREAD_NAME = 0.05, "inchworm background"

#: The signals that have come. They belong to the process, so every Stopper sees them.
_received: list[int] = []


def request_stop(number: int, _frame: Any = None) -> None:
    """The handler of signals. Any thread may call it, to act as if this signal had come."""
    _received.append(number)


def _is_catching() -> bool:
    return signal.getsignal(signal.SIGUSR1) is request_stop


@contextlib.contextmanager
def catching_signals() -> Iterator[None]:
    """Within this, a signal only tells the Stoppers. It may be nested, and does nothing outside the main thread."""
    if _is_catching() or threading.current_thread() is not threading.main_thread():
        yield
        return
    deadly = [number for number in _THREATS if signal.getsignal(number) == signal.SIG_DFL]
    previous = {number: signal.signal(number, request_stop) for number in (*_REQUESTS, *deadly)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
        _received.clear()


def describe(reason: int) -> str:
    return "the wall time" if reason == WALLTIME else signal.Signals(reason).name


def abandoned(reason: int) -> Abandoned:
    return Abandoned(f"stopped by {describe(reason)}", reason)


class Stopper:
    """Tells whether this rank should stop, for a signal or because `walltime` seconds are nearly over."""

    def __init__(self, walltime: float | None = None) -> None:
        self._end = None if walltime is None else time.monotonic() + walltime
        #: Seconds kept back from the wall time for the last chunks and the checkpoint.
        self.margin = 0.0 if walltime is None else min(max(0.05 * walltime, 1.5), 60)

    def reason(self) -> int:
        """A signal's number, WALLTIME, or 0."""
        if _received:
            return _received[0]
        late = self._end is not None and time.monotonic() + self.margin >= self._end
        return WALLTIME if late else 0

    def __call__(self) -> bool:
        return bool(self.reason())

    def check(self) -> None:
        """Raise Abandoned if this rank should stop."""
        if reason := self.reason():
            raise abandoned(reason)

    def interruptibly(self, action: Callable[[], Value], team: "Team | None" = None) -> Value:
        """Carry out an action that cannot look for a stop by itself, such as compiling. It must not use MPI.

        It runs in a thread, which a stop leaves behind by raising Abandoned. With a team this is collective:
        each rank gives its own action, and all of them raise a stop or an InchwormError together.
        """
        future: Future[Value] = Future()

        def act() -> None:
            try:
                hold_new_thread()
                future.set_result(action())
            except BaseException as error:
                future.set_exception(error)

        if _is_catching() or self._end is not None:
            threading.Thread(target=act, name=_THREAD_NAME).start()
        else:  # no stop can come
            act()
        busy = 1
        while busy:
            own = len(wait([future], _POLL_SECONDS).not_done), self.reason()
            busy, reason = team.largest(*own) if team else own
            if reason:
                raise abandoned(reason)
        failure = future.exception()
        for refusal in team.gather(failure if isinstance(failure, InchwormError) else None) if team else ():
            if refusal:
                raise refusal
        return future.result()


def work_left_behind() -> bool:
    """Whether an abandoned action still runs. Python would wait for it at exit."""
    return any(thread.name == _THREAD_NAME for thread in threading.enumerate())
