"""Calling a collective function on ranks of this machine, from a script or notebook that no launcher has started.

The caller starts mpirun on `local_rank`, and never loads MPI itself. Each rank connects to it through a socket in a
private folder, which is removed as soon as all have done so. The caller's own script is not run again.
"""

import contextlib
import functools
import ipaddress
import logging
import os
import pickle
import re
import shutil
import signal
import site
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import IO, Any, TypeVar

import psutil

from inchworm_hpc.errors import InchwormError, InputError, log
from inchworm_hpc.parallel import launch
from inchworm_hpc.parallel.local_rank import SAVING_SECONDS, Call
from inchworm_hpc.parallel.ram import RANK_BYTES, node_limits
from inchworm_hpc.parallel.stopping import Stopper, catching_signals
from inchworm_hpc.parallel.threads import ONE_THREAD

Value = TypeVar("Value")
_POLL_SECONDS, _STARTING_SECONDS, _LEAVING_SECONDS = 0.05, 120.0, 3.0
#: More ranks than this for each core are taken for a slip.
_MOST_RANKS_A_CORE = 8
#: The whole address of a socket has about 100 bytes.
_LONGEST_FOLDER = 70
_SEGMENT = re.compile(r"(?m)/dev/shm/(?:mpich_|sm_segment|vader_segment|osc_sm)\S*$")
#: MPICH's launcher for one machine. It opens no port, while the usual ones of both MPIs listen on all interfaces.
_PORTLESS = "mpiexec.gforker"
#: A batch system signals every process of a job. These would kill gforker, and its ranks would wait for it for ever.
_IGNORING_SIGNALS = ("/bin/sh", "-c", 'trap "" USR1 USR2 HUP XCPU; exec "$@"', "sh")
#: Debian's names, which also reach the launcher that is not the system's default.
_DEBIAN_NAMES = ("mpiexec.openmpi", "mpiexec.mpich")
#: With these an mpirun would spread over the nodes of a batch job.
_OF_BATCH_SYSTEMS = ("SLURM_", "PBS_", "LSB_", "SGE_", "PE_HOSTFILE", "HYDRA_HOST_FILE")
#: With these it would take itself for a part of the launch, or of the lone MPI process, that set them.
_OF_EARLIER_LAUNCH = (
    *("PMI_", "PMIX_", "PALS_", "ALPS_", "MPI_LOCAL", "OMPI_COMM_", "OMPI_UNIVERSE_", "OMPI_APP_", "PRTE_LAUNCHED"),
    *("OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix", "HYDRA_BOOTSTRAP", "HYDRA_LAUNCHER", "I_MPI_HYDRA_BOOTSTRAP"),
)
#: Each MPI rejects the flags of the others, but ignores their variables.
_DEFAULTS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # Open MPI 4 and 5: allow more ranks than cores, and do not pin those of every notebook to the same cores.
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    # Shared memory is all that local ranks need.
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "UCX_TLS": "self,sm",
}


class _Unfit(Exception):
    """This launcher cannot start the ranks. Another one may."""


def launchers() -> list[str]:
    """Each mpirun that there is. Those of this Python come first, since mpi4py prefers their library too."""
    folders = [os.path.dirname(sys.executable), sysconfig.get_path("scripts")]
    folders += [os.path.join(site.getuserbase(), "bin")] if site.ENABLE_USER_SITE else []
    found: dict[str, str] = {}
    for folder in (*folders, *os.get_exec_path()):
        usual = shutil.which("mpiexec", path=folder) or shutil.which("mpirun", path=folder)
        of_debian = [shutil.which(name, path=folder) for name in _DEBIAN_NAMES]
        for program in filter(None, [shutil.which(_PORTLESS, path=folder), usual, *of_debian]):
            found.setdefault(os.path.realpath(program), program)
    return list(found.values())


def _import_path() -> str:
    """This process's, so that the ranks run the same code even after a change of `sys.path` or of the folder."""
    folders = [os.path.abspath(folder) for folder in sys.path if folder]
    home = os.path.abspath(Path(__file__).parents[2])
    return os.pathsep.join(folders if home in folders else [home, *folders])


def _local_environment() -> dict[str, str]:
    """The environment in which any launcher keeps its ranks, and their messages, on this machine."""
    hidden = (*_OF_BATCH_SYSTEMS, *_OF_EARLIER_LAUNCH, "MPIEXEC_USE_PORT")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(hidden) or "PMIX_MCA_" in name}
    loopback = "lo0" if "lo0" in dict(socket.if_nameindex()).values() else "lo"
    interfaces = {"HYDRA_IFACE": loopback, "FI_TCP_IFACE": loopback}
    return _DEFAULTS | kept | interfaces | ONE_THREAD | {"PYTHONPATH": _import_path()}


def _refuse_unfit(ranks: int) -> None:
    if launch.is_rank():
        raise InputError(
            "ranks: a launcher such as mpirun or srun has started this process already. "
            "Pass comm=MPI.COMM_WORLD instead, or start it without the launcher"
        )
    cores = launch.usable_cores()
    if ranks > _MOST_RANKS_A_CORE * cores:
        raise InputError(f"ranks: {ranks} are far too many for the {cores} core(s) that this process may use")
    limit = min(node_limits(), key=lambda limit: limit.size)
    if ranks * RANK_BYTES > limit.size:
        raise InputError(
            f"ranks: {ranks} need {ranks * RANK_BYTES / 1e9:.3g} GB of RAM, "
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
    """One launch, whose ranks connect to the `door`. `printed` takes what the launcher and the ranks print."""

    def __init__(self, program: str, ranks: int, door: socket.socket, printed: IO[bytes]) -> None:
        self._program, self._printed = program, printed
        self._connections: list[Connection] = []
        self._patience = 0.0  # the seconds that the ranks get to leave by themselves
        self._segments: set[str] = set()
        rank_command = sys.executable, "-P", "-m", Call.__module__, door.getsockname()
        try:
            self._launcher = subprocess.Popen(
                [*_IGNORING_SIGNALS, program, "-n", str(ranks), *rank_command],
                env=_local_environment(),
                stdin=subprocess.DEVNULL,
                stdout=printed,
                stderr=printed,
                start_new_session=True,  # Ctrl-C must not reach mpirun, which would kill the ranks unsaved
            )
        except OSError as error:
            raise _Unfit(error.strerror) from None

    def connect(self, ranks: int, door: socket.socket) -> None:
        """Wait until all ranks have found each other."""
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
        family = self._family()
        self._segments |= _shared_segments(family)
        if any(map(_listens_to_network, [self._launcher.pid, *(process.pid for process in family)])):
            _warn_once_of_ports(self._program)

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
        """Send the call, and pass on what the ranks say until rank 0 gives the value."""
        self._tell_all(call)
        self._patience = SAVING_SECONDS if saves else _LEAVING_SECONDS
        busy, told = list(self._connections), False
        while True:
            if not told and (reason := Stopper().reason()):
                self._tell_all(pickle.dumps(reason))
                told = True
            for connection in [ready for ready in wait(busy, _POLL_SECONDS) if isinstance(ready, Connection)]:
                try:
                    kind, content = connection.recv()
                except (EOFError, OSError):
                    last_words = self._last_words()
                    kind, content = "crash", InchwormError(f"a rank was killed, perhaps for lack of RAM: {last_words}")
                if kind == "value":
                    return content
                if kind == "crash":
                    self._patience = 0  # the others wait for that rank
                if kind in ("error", "crash"):
                    raise content
                if kind == "done":
                    busy.remove(connection)
                elif kind == "progress" and progress:
                    progress(*content)
                elif kind == "warning":
                    warnings.warn_explicit(*content)
                elif kind == "log" and (logger := logging.getLogger(content["name"])).isEnabledFor(content["levelno"]):
                    logger.handle(logging.makeLogRecord(content))

    def _has_ended(self, seconds: float) -> bool:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._launcher.wait(seconds)
        return self._launcher.returncode is not None

    def _last_words(self) -> str:
        status = f"ended with status {self._launcher.returncode}" if self._has_ended(_LEAVING_SECONDS) else "hangs"
        self._printed.seek(0)
        lines = [line for line in self._printed.read().decode(errors="replace").splitlines() if line.strip("-= ")]
        return "\n".join([f"the launcher {status}", *lines[-15:]])

    def close(self) -> None:
        """Hanging up asks the ranks to stop. Those that have not left in time, or at a further Ctrl-C, are killed."""
        family = self._family()
        for connection in self._connections:
            connection.close()
        try:
            self._has_ended(self._patience)
        finally:
            self._kill({*family, *self._family()})

    def _family(self) -> list[psutil.Process]:
        """The launcher's descendants. It may have put them into sessions of their own."""
        with contextlib.suppress(psutil.Error):
            if self._launcher.poll() is None:
                return psutil.Process(self._launcher.pid).children(recursive=True)
        return []

    def _kill(self, family: set[psutil.Process]) -> None:
        """The ranks go first, so that the launcher can clear away its own files."""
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


def _listens_to_network(pid: int) -> bool:
    """Whether a process has a port open on more than the loopback interface."""
    try:
        process = psutil.Process(pid)
        sockets = (getattr(process, "net_connections", None) or process.connections)("tcp")  # renamed in psutil 6
    except psutil.Error:
        return False
    addresses = [found.laddr.ip for found in sockets if found.status == psutil.CONN_LISTEN]
    return not all(ipaddress.ip_address(address).is_loopback for address in addresses)


@functools.cache
def _warn_once_of_ports(program: str) -> None:
    log.warning(
        f"while the ranks run, {program} keeps a port open that other machines can reach. On a network that you do "
        f"not trust, use a firewall, or MPICH with its {_PORTLESS}, which opens none: pip install mpich"
    )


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
    batch = {name: value for name, value in os.environ.items() if name.startswith(_OF_BATCH_SYSTEMS)}
    call = Call(function, arguments, keywords, progress is not None, time.time(), batch)
    try:
        pickled = pickle.dumps(call, pickle.HIGHEST_PROTOCOL)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(f"ranks: the arguments cannot be sent to other processes: {error}") from None
    failures = []
    with catching_signals() if saves else contextlib.nullcontext():
        for program in launchers():
            with tempfile.TemporaryFile() as printed, contextlib.ExitStack() as stack:
                try:
                    with _listening(ranks) as door:
                        launched = stack.enter_context(contextlib.closing(_Ranks(program, ranks, door, printed)))
                        launched.connect(ranks, door)
                except _Unfit as reason:
                    failures.append(f"{program} could not start {ranks} ranks: {reason}")
                    continue
                return launched.value_of(pickled, progress, saves)
    raise InchwormError(
        "\n".join(failures)
        or f"ranks={ranks} needs MPI, and there is no mpirun beside {sys.executable} or on the PATH. "
        "Load the cluster's MPI module, or install one with: pip install mpich"
    )
