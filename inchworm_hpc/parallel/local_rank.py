"""The program of a rank that `parallel.local` has started. Its argument is the caller's socket.

The rank sends pairs of a `Kind` and its content. It receives the pickled `Call`, and then the numbers of signals.
A closed connection is a request to stop too, so no rank outlives its caller.
"""

import contextlib
import gc
import logging
import os
import pickle
import queue
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Client
from typing import Any, Literal, NamedTuple, NoReturn

from inchworm_hpc.errors import InchwormError, InputError, log
from inchworm_hpc.parallel import launch, stopping

Kind = Literal["ready", "unfit", "progress", "log", "warning", "value", "error", "crash", "done"]
#: How long a rank may go on without its caller, to save a checkpoint.
SAVING_SECONDS = 60.0


class Call(NamedTuple):
    """function(*arguments, comm=..., progress=..., **keywords)"""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    reports: bool  #: whether the caller wants the progress
    began: float  #: the caller's time.time(), from which a wall time counts
    variables: dict[str, str]  #: of a batch job, which were hidden from mpirun. They tell the limit on RAM


class _Caller(logging.Handler):
    """The connection to the process that wants the value. It passes on what is logged."""

    def __init__(self, address: str) -> None:
        super().__init__()
        self._address, self._sending = address, threading.Lock()
        self._calls = queue.SimpleQueue[bytes]()
        try:
            self._connection = Client(address, "AF_UNIX")
        except OSError:
            self._leave_early()
        threading.Thread(target=self._listen, daemon=True).start()

    def _leave_early(self) -> NoReturn:
        """The caller has gone before it gave the call, and may have left its socket behind."""
        with contextlib.suppress(OSError):
            os.unlink(self._address)
            os.rmdir(os.path.dirname(self._address))
        os._exit(1)

    def _listen(self) -> None:
        try:
            self._calls.put(self._connection.recv_bytes())
        except (EOFError, OSError):
            self._leave_early()
        with contextlib.suppress(EOFError, OSError):
            while True:
                stopping.request_stop(self._connection.recv())
        stopping.request_stop(signal.SIGHUP)
        time.sleep(SAVING_SECONDS)
        os._exit(1)

    def call(self) -> Call:
        try:
            return pickle.loads(self._calls.get())
        except AttributeError as error:
            raise InputError(f"ranks: other processes cannot use a class that the script defines: {error}") from None

    def send(self, kind: Kind, content: Any = None) -> None:
        with self._sending, contextlib.suppress(OSError):
            self._connection.send((kind, content))

    def emit(self, record: logging.LogRecord) -> None:
        self.send("log", vars(record) | {"msg": record.getMessage(), "args": None, "exc_info": None})

    def warn(self, message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: Any) -> None:
        self.send("warning", (str(message), category, filename, lineno))

    def crash(self, _kind: Any, error: BaseException, _traceback: Any) -> None:
        """An exception of this rank alone. It keeps its type if it can be rebuilt."""
        story = "".join(traceback.format_exception(error)).rstrip()
        try:
            error = pickle.loads(pickle.dumps(error))
        except Exception:
            error = InchwormError(f"a rank failed: {error!r}")
        error.add_note(f"On one of the ranks:\n{story}")
        self.send("crash", error)


def _serve(caller: _Caller) -> None:
    try:
        comm = launch.world()
        if comm is None:
            raise InchwormError("the launcher did not tell its processes their ranks")
    except InchwormError as error:
        caller.send("unfit", str(error))
        return
    caller.send("ready")
    call = caller.call()
    gc.freeze()  # numba's many objects would otherwise be searched for garbage again and again
    os.environ.update(call.variables)
    if call.keywords.get("walltime") is not None:
        call.keywords["walltime"] -= time.time() - call.began
    progress = (lambda *state: caller.send("progress", state)) if call.reports else None
    outcome: tuple[Kind, Any]
    try:
        outcome = "value", call.function(*call.arguments, comm=comm, progress=progress, **call.keywords)
    except InchwormError as error:
        outcome = "error", error
    if comm.rank == 0:
        caller.send(*outcome)
    else:
        caller.send("done")


def main(address: str) -> NoReturn:
    with stopping.catching_signals():
        caller = _Caller(address)
        log.addHandler(caller)
        log.setLevel(logging.DEBUG)  # the caller's logger decides what is shown
        sys.excepthook, warnings.showwarning = caller.crash, caller.warn  # type: ignore[assignment]
        try:
            _serve(caller)
        except BaseException as error:
            caller.crash(type(error), error, None)
            os._exit(1)
        launch.finalise()
        os._exit(0)  # a compilation that a stop has left behind is not waited for


if __name__ == "__main__":
    main(sys.argv[1])
