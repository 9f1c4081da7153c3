"""Calling a collective function on ranks of this machine, from a script or notebook that no launcher has started.

The caller starts mpirun on `local_rank`, and never loads MPI itself. Each rank connects to it through a socket in a
private folder, which is removed as soon as all have done so. The caller's own script is not run again.
"""

import contextlib
import logging
import os
import pickle
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import IO, Any, TypeVar

import psutil

from inchworm_hpc.errors import InchwormError, InputError
from inchworm_hpc.parallel import launch, mpirun
from inchworm_hpc.parallel.local_rank import SAVING_SECONDS, Call
from inchworm_hpc.parallel.ram import RANK_BYTES, node_limits
from inchworm_hpc.parallel.stopping import Stopper, catching_signals

log = logging.getLogger("inchworm_hpc")
Value = TypeVar("Value")
_POLL_SECONDS, _STARTING_SECONDS, _LEAVING_SECONDS = 0.05, 120.0, 3.0
#: More ranks than this for each core are taken for a slip.
_MOST_RANKS_A_CORE = 8
#: The whole address of a socket has about 100 bytes.
_LONGEST_FOLDER = 70
_SEGMENT = re.compile(r"(?m)/dev/shm/(?:mpich_|sm_segment|vader_segment|osc_sm)\S*$")


class _Unfit(Exception):
    """This launcher cannot start the ranks. Another one may."""


def _refuse_unfit(ranks: int) -> None:
    if launch.is_rank():
        raise InputError(
            "ranks: a launcher such as mpirun or srun has started this process already. "
            "Pass comm=MPI.COMM_WORLD instead, or start it without the launcher"
        )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if ranks > _MOST_RANKS_A_CORE * cores:
        raise InputError(f"ranks: {ranks} are far too many for the {cores} core(s) that this process may use")
    limit = min(node_limits(), key=lambda limit: limit.size)
    if ranks * RANK_BYTES > limit.size:
        raise InputError(
            f"ranks: {ranks} need {ranks * RANK_BYTES / 1e9:.3g} GB of memory, "
            f"and {limit.name} allows {limit.size / 1e9:.3g} GB"
        )
    if ranks > cores:
        log.warning("%d ranks share %d core(s), so fewer would be as fast", ranks, cores)


@contextlib.contextmanager
def _listening(ranks: int) -> Iterator[socket.socket]:
    parent = tempfile.gettempdir() if len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_FOLDER else "/tmp"
    with tempfile.TemporaryDirectory(prefix="inchworm-", dir=parent) as folder, socket.socket(socket.AF_UNIX) as door:
        door.bind(os.path.join(folder, "socket"))
        door.listen(ranks)
        yield door


class _Ranks:
    """One launch. `printed` takes what the launcher and the ranks print."""

    def __init__(self, printed: IO[bytes]) -> None:
        self._printed = printed
        self._launcher: subprocess.Popen[bytes] | None = None
        self._connections: list[Connection] = []
        #: The seconds that the ranks get to leave by themselves.
        self._patience = 0.0
        self._segments: set[str] = set()

    def start(self, program: str, ranks: int) -> None:
        """Returns when all ranks have found each other."""
        with _listening(ranks) as door:
            try:
                self._launcher = subprocess.Popen(
                    [program, "-n", str(ranks), sys.executable, "-P", "-m", Call.__module__, door.getsockname()],
                    env=mpirun.local_environment(),
                    stdin=subprocess.DEVNULL,
                    stdout=self._printed,
                    stderr=self._printed,
                    start_new_session=True,  # Ctrl-C must not reach mpirun, which would kill the ranks unsaved
                )
            except OSError as error:
                raise _Unfit(error.strerror) from None
            ready, deadline = 0, time.monotonic() + _STARTING_SECONDS
            while ready < ranks:
                waiting = wait([door, *self._connections], _POLL_SECONDS)
                for source in waiting:
                    if isinstance(source, Connection):
                        self._expect_ready(source)
                        ready += 1
                    else:
                        accepted = door.accept()[0]
                        accepted.setblocking(True)  # whatever socket.setdefaulttimeout says
                        self._connections.append(Connection(accepted.detach()))
                if not waiting and self._launcher.poll() is not None:
                    raise _Unfit(self._last_words())
                if not waiting and time.monotonic() > deadline:
                    raise _Unfit(f"they did not answer within {_STARTING_SECONDS:g} s")
        self._segments |= _shared_segments(self._family())

    def _expect_ready(self, connection: Connection) -> None:
        try:
            while (message := connection.recv())[0] == "warning":
                log.debug("%s", message[1][0])  # mpi4py's, about a launcher that will be passed over
        except (EOFError, OSError):
            raise _Unfit(self._last_words()) from None
        if message[0] != "ready":
            raise _Unfit(message[1])

    def _tell_all(self, message: bytes) -> None:
        for connection in self._connections:
            with contextlib.suppress(OSError):  # reading from it tells that the rank has gone
                connection.send_bytes(message)

    def value_of(self, call: bytes, progress: Callable[..., None] | None, saves: bool) -> Any:
        self._tell_all(call)
        self._patience = SAVING_SECONDS if saves else _LEAVING_SECONDS
        busy, told = list(self._connections), False
        while True:
            if not told and (reason := Stopper().reason()):
                self._tell_all(pickle.dumps(reason))
                told = True
            for connection in [ready for ready in wait(busy, _POLL_SECONDS) if isinstance(ready, Connection)]:
                kind, content = self._receive(connection)
                if kind == "value":
                    return content
                if kind in ("error", "crash"):
                    raise content
                if kind == "done":
                    busy.remove(connection)
                elif kind == "progress" and progress:
                    progress(*content)
                else:
                    _show(kind, content)

    def _receive(self, connection: Connection) -> tuple[str, Any]:
        try:
            kind, content = connection.recv()
        except (EOFError, OSError):
            message = f"a rank was killed, perhaps for lack of memory: {self._last_words()}"
            kind, content = "crash", InchwormError(message)
        if kind == "crash":
            self._patience = 0  # the others wait for that rank
        return kind, content

    def _has_ended(self, seconds: float) -> bool:
        assert self._launcher
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._launcher.wait(seconds)
        return self._launcher.returncode is not None

    def _last_words(self) -> str:
        assert self._launcher
        status = f"ended with status {self._launcher.returncode}" if self._has_ended(_LEAVING_SECONDS) else "hangs"
        self._printed.seek(0)
        lines = [line for line in self._printed.read().decode(errors="replace").splitlines() if line.strip("-= ")]
        return "\n".join([f"the launcher {status}", *lines[-15:]])

    def close(self) -> None:
        """Hanging up asks the ranks to stop. Those that have not left in time, or at a further Ctrl-C, are killed."""
        family = self._family()
        for connection in self._connections:
            connection.close()
        if self._launcher is None:
            return
        try:
            self._has_ended(self._patience)
        finally:
            self._kill({*family, *self._family()})

    def _family(self) -> list[psutil.Process]:
        """The launcher's descendants. It may have put them into sessions of their own."""
        with contextlib.suppress(psutil.Error):
            if self._launcher and self._launcher.poll() is None:
                return psutil.Process(self._launcher.pid).children(recursive=True)
        return []

    def _kill(self, family: set[psutil.Process]) -> None:
        """The ranks go first, so that the launcher can clear away its own files."""
        assert self._launcher
        self._segments |= _shared_segments(family)
        for process in family:
            with contextlib.suppress(psutil.Error):
                if not process.children():
                    process.kill()
        self._launcher.send_signal(signal.SIGTERM)
        if not self._has_ended(_LEAVING_SECONDS):
            family.update(self._family())
            self._launcher.kill()
            self._launcher.wait()
        for process in family:
            with contextlib.suppress(psutil.Error):
                process.kill()
        for segment in self._segments:
            with contextlib.suppress(OSError):
                os.unlink(segment)


def _shared_segments(processes: Iterable[psutil.Process]) -> set[str]:
    """The files in which MPI keeps these processes' shared memory on Linux. A killed rank leaves them behind."""
    found: set[str] = set()
    for process in processes:
        with contextlib.suppress(OSError):
            if process.is_running():
                found.update(_SEGMENT.findall(Path(f"/proc/{process.pid}/maps").read_text(errors="replace")))
    return found


def _show(kind: str, content: Any) -> None:
    """A rank's message or warning goes where one of this process would."""
    if kind == "warning":
        warnings.warn_explicit(*content)
    elif kind == "log" and (logger := logging.getLogger(content["name"])).isEnabledFor(content["levelno"]):
        logger.handle(logging.makeLogRecord(content))


def on_local_ranks(
    ranks: int,
    function: Callable[..., Value],
    *arguments: Any,
    progress: Callable[..., None] | None = None,
    saves: bool = False,
    **keywords: Any,
) -> Value:
    """Rank 0's value of function(*arguments, comm=..., progress=..., **keywords), on two or more new ranks.

    Progress, messages, warnings and exceptions arrive here. A keyword `walltime` includes the start of the ranks.
    `saves` says that the function answers a stop by saving its work. Signals are then passed on to it, and it
    decides what they give. Otherwise they act here as they always do, and the ranks are stopped on the way out.
    """
    _refuse_unfit(ranks)
    call = Call(function, arguments, keywords, progress is not None, time.time(), mpirun.batch_variables())
    try:
        pickled = pickle.dumps(call, pickle.HIGHEST_PROTOCOL)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(f"ranks: the arguments cannot be sent to other processes: {error}") from None
    failures = []
    with catching_signals() if saves else contextlib.nullcontext():
        for program in mpirun.launchers():
            with tempfile.TemporaryFile() as printed, contextlib.closing(_Ranks(printed)) as launched:
                try:
                    launched.start(program, ranks)
                except _Unfit as reason:
                    failures.append(f"{program} could not start {ranks} ranks: {reason}")
                    continue
                return launched.value_of(pickled, progress, saves)
    raise InchwormError(
        "\n".join(failures)
        or f"ranks={ranks} needs MPI, and there is no mpirun beside {sys.executable} or on the PATH. "
        "Load the cluster's MPI module, or install one with: pip install mpich"
    )
