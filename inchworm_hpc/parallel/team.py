"""A team is a set of MPI ranks that act together. With no communicator it is one process, and MPI is never loaded.

A function is collective if all ranks of the team have to call it. The root is rank 0, and a node is the ranks that
share arrays.
"""

import contextlib
import functools
import logging
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from inchworm_hpc.errors import InchwormError, log
from inchworm_hpc.parallel.scheduler import Schedule, even_share
from inchworm_hpc.parallel.threads import one_thread

Value = TypeVar("Value")
#: The tags of messages.
_REQUEST, _CHUNK, _FROM_ROOT, _ANSWER = range(4)
#: A waiting rank yields its core for this long, and then sleeps, so that spare ranks cost little.
_EAGER_SECONDS, _NAP_SECONDS = 5e-3, 1e-4
ACTIVITIES = ("setup", "pilot", "sampling", "stepping", "communication", "waiting", "saving")


class Clock:
    """Adds up the seconds within each `with clock(activity)`. An inner activity does not count in the outer one."""

    def __init__(self) -> None:
        self._seconds = dict.fromkeys(ACTIVITIES, 0.0)
        self._began, self._began_cpu = time.perf_counter(), time.process_time()
        self._activity, self._since = "setup", self._began

    def _switch(self, activity: str) -> None:
        now = time.perf_counter()
        self._seconds[self._activity] += now - self._since
        self._activity, self._since = activity, now

    def totals(self) -> dict[str, float]:
        self._switch(self._activity)
        return self._seconds | {"wall": self._since - self._began, "cpu": time.process_time() - self._began_cpu}

    @contextlib.contextmanager
    def __call__(self, activity: str) -> Iterator[None]:
        outer = self._activity
        self._switch(activity)
        try:
            yield
        finally:
            self._switch(outer)


def wait_until(ready: Callable[[], Any]) -> None:
    """Poll until ready() is true. A blocking call of MPI would keep a core busy, and hold up signals."""
    start = time.perf_counter()
    while not ready():
        if time.perf_counter() - start < _EAGER_SECONDS:
            os.sched_yield()
        else:
            time.sleep(_NAP_SECONDS)


class Team:
    """All methods are collective unless they say otherwise."""

    def __init__(self, comm: Any = None, clock: Clock | None = None) -> None:
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.clock = clock or Clock()
        self._comm = comm
        self._windows: list[Any] = []
        self._children: list[Team] = []
        if self.size > 1:
            from mpi4py import MPI
            from mpi4py.util import pkl5

            self._mpi, self._objects = MPI, pkl5.Intracomm(comm)  # pkl5 also sends objects beyond 2 GiB

    def _child(self, comm: Any) -> "Team":
        self._children.append(Team(comm, self.clock))
        return self._children[-1]

    def split(self, colour: int) -> "Team":
        """The team of those ranks that give the same colour."""
        return self._child(self._comm.Split(colour, self.rank) if self.size > 1 else None)

    @functools.cached_property
    def node(self) -> "Team":
        """The ranks of this team that see the same shared arrays."""
        return self.choose_node(0)

    def choose_node(self, shared_bytes: float) -> "Team":
        """Share arrays within each machine, if its shared memory has room. Otherwise each rank has a copy."""
        self.node = self
        if self.size > 1:
            machine = self._child(self._comm.Split_type(self._mpi.COMM_TYPE_SHARED, self.rank))
            room = shutil.disk_usage("/dev/shm").free if os.path.isdir("/dev/shm") else np.inf
            self.node = machine if all(machine.gather(room > 1.1 * shared_bytes)) else self._child(None)
        return self.node

    def close(self) -> None:
        """Free the shared arrays, which must not be used again, and the communicators made from this one."""
        for window in self._windows:
            window.Unlock_all()
            window.Free()
        for child in self._children:
            child.close()
            if child._comm is not None:
                child._comm.Free()
        self._windows, self._children = [], []

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """An array that all ranks of this team, which must be a node, see. Call `barrier` after writing."""
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if self.size == 1 or size == 0:
            return np.zeros(shape, dtype)
        window: Any = self._mpi.Win.Allocate_shared(size if self.rank == 0 else 0, 1, comm=self._comm)
        window.Lock_all(self._mpi.MODE_NOCHECK)
        self._windows.append(window)
        array = np.ndarray(shape, dtype, buffer=window.Shared_query(0)[0])
        part = self.share(array.size)
        array.reshape(-1)[part.start : part.stop] = 0
        self.barrier()
        return array

    def barrier(self) -> None:
        """Wait for all ranks, and see what they have written into the shared arrays."""
        if self.size > 1:
            with self.clock("waiting"):
                self._sync_windows()
                wait_until(self._comm.Ibarrier().Test)
                self._sync_windows()

    def _sync_windows(self) -> None:
        for window in self._windows:
            window.Sync()

    def add_up(self, array: np.ndarray) -> None:
        """Sum over ranks in place, as 64-bit integers. That is exact for floats too, if all ranks but one have 0."""
        if self.size > 1:
            self.barrier()
            with self.clock("communication"):
                wait_until(self._comm.Iallreduce(self._mpi.IN_PLACE, array.reshape(-1).view(np.int64)).Test)

    def largest(self, *numbers: int) -> list[int]:
        """The maximum over ranks of each number."""
        array = np.array(numbers, np.int64)
        if self.size > 1:
            with self.clock("waiting"):
                wait_until(self._comm.Iallreduce(self._mpi.IN_PLACE, array, self._mpi.MAX).Test)
        return array.tolist()

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value, on every rank."""
        if self.size == 1:
            return [value]
        self.barrier()
        return self._objects.bcast(self._objects.gather(value))  # pkl5's allgather would send size² messages

    def on_root(self, action: Callable[[], Value]) -> Value:
        """Let rank 0 act, and give all ranks its value, or its InchwormError."""
        if self.size == 1:
            return action()
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = action()
            except InchwormError as error:
                outcome = error
        self.barrier()
        outcome = self._objects.bcast(outcome)
        if isinstance(outcome, InchwormError):
            raise outcome
        return outcome

    def _led_by_root(self, lead: Callable[[], Value], follow: Callable[[Any], None]) -> Value:
        """Like on_root(lead). Meanwhile each other rank calls follow(message) for every message that it is sent."""

        def lead_and_dismiss() -> Value:
            try:
                return lead()
            finally:
                for rank in range(1, self.size):
                    self._objects.send(None, rank, _FROM_ROOT)

        while self.rank:
            wait_until(lambda: self._comm.Iprobe(0, _FROM_ROOT))
            if (message := self._objects.recv(None, 0, _FROM_ROOT)) is None:
                break
            follow(message)
            del message  # it may be large, and the next would arrive beside it
        return self.on_root(lead_and_dismiss)

    def serve_root(self, answer: Callable[[Any], Any], action: Callable[[Callable[[int, Any], Any]], Value]) -> Value:
        """Like `on_root`, but the action gets ask(rank, item), which returns answer(item) from that rank."""

        def ask(rank: int, item: Any) -> Any:
            if rank == 0:
                return answer(item)
            self._objects.send(item, rank, _FROM_ROOT)
            return self._objects.recv(None, rank, _ANSWER)

        return self._led_by_root(lambda: action(ask), lambda item: self._objects.send(answer(item), 0, _ANSWER))

    def deliver(self, wanted: Iterable[int], load: Callable[[int], Value], take: Callable[[int, Value], None]) -> None:
        """Rank 0 loads one item at a time, and each rank that wants it calls take(item, value). No other gets it."""
        receivers: dict[int, list[int]] = {}
        for rank, items in enumerate(self.gather(list(wanted))):
            for item in items:
                receivers.setdefault(item, []).append(rank)

        def send(item: int, value: Value) -> None:
            for rank in receivers[item]:
                if rank == 0:
                    take(item, value)
                else:
                    self._objects.send((item, value), rank, _FROM_ROOT)

        def send_all() -> None:
            for item in sorted(receivers):
                send(item, load(item))

        self._led_by_root(send_all, lambda parcel: take(*parcel))

    def share(self, units: int) -> range:
        """This rank's equal part of the units. Not collective."""
        return even_share(units, self.rank, self.size)

    def owned(self, runs: Iterable[int]) -> list[int]:
        """The runs whose shared arrays this rank of a node writes. Not collective."""
        return [n for n in runs if n % self.size == self.rank]

    def owns_evenly(self, runs: Iterable[int]) -> bool:
        """Whether all ranks of a node own equally many of these runs. Not collective."""
        counts = np.bincount([n % self.size for n in runs], minlength=self.size)
        return bool(counts.min() == counts.max())

    def say(self, message: str, level: int = logging.INFO) -> None:
        """Log a message once for all ranks. Not collective."""
        if self.rank == 0:
            log.log(level, message)

    def distribute(
        self, units: int, unit_seconds: float, work: Callable[[range], None], stop: Callable[[], bool] = bool
    ) -> bool:
        """Call work(chunk) until some rank has done each unit. Returns False if stop() on any rank cut that short.

        Rank 0 is the master, which hands out the chunks. `unit_seconds` is a rough guess, equal on all ranks, that sets
        their size.
        """
        schedule = Schedule(units, unit_seconds, self.size)
        if schedule.static:
            work(schedule.opening(self.rank))
            return True
        if self.rank:
            self._worker(schedule.opening(self.rank), work, stop)
        was_stopped = self.rank == 0 and self._master(schedule, work, stop)
        return not self.largest(was_stopped)[0]

    def _master(self, schedule: Schedule, work: Callable[[range], None], stop: Callable[[], bool]) -> bool:
        """Answer the workers' requests, and work in between. Returns whether a stop left units undone."""
        busy_workers, was_stopped, message = self.size - 1, False, np.zeros(2, np.int64)
        status: Any = self._mpi.Status() if busy_workers else None

        def take(for_master: bool, told_to_stop: bool = False) -> range:
            nonlocal was_stopped
            chunk = schedule.take(for_master)
            was_stopped = was_stopped or bool(chunk and (told_to_stop or stop()))
            return range(0) if was_stopped else chunk

        def asked() -> bool:
            return self._comm.Iprobe(self._mpi.ANY_SOURCE, _REQUEST, status)

        while True:
            while busy_workers and (asked() or asked()):  # a first probe may only move the message along
                with self.clock("communication"):
                    self._comm.Recv(message[:1], status.source, _REQUEST)
                    chunk = take(for_master=False, told_to_stop=bool(message[0]))
                    message[:] = chunk.start, chunk.stop
                    self._comm.Send(message, status.source, _CHUNK)
                    busy_workers -= not chunk  # an empty chunk dismisses the worker
            if schedule.master_works and (chunk := take(for_master=True)):
                work(chunk)
            elif busy_workers:
                with self.clock("waiting"):
                    wait_until(asked)
            else:
                return was_stopped

    def _worker(self, chunk: range, work: Callable[[range], None], stop: Callable[[], bool]) -> None:
        """Ask for the next chunk before starting on this one, so that the answer is there in time."""
        message, stopping = np.zeros(2, np.int64), np.zeros(1, np.int64)
        while True:
            with self.clock("communication"):
                stopping[0] = stop()
                pending = [self._comm.Irecv(message, 0, _CHUNK), self._comm.Isend(stopping, 0, _REQUEST)]
            work(chunk)
            with self.clock("waiting"):
                for request in pending:
                    wait_until(request.Test)
            if not (chunk := range(*message.tolist())):
                return


def _abort(comm: Any, error: BaseException) -> None:
    interrupted = isinstance(error, KeyboardInterrupt)
    try:
        if not interrupted:
            sys.excepthook(type(error), error, error.__traceback__)
            print(f"inchworm: rank {comm.rank} failed, so the job ends: {error!r}", file=sys.stderr, flush=True)
            time.sleep(0.2)  # lets the launcher pass the message on
    finally:  # even if the message cannot be written
        comm.Abort(130 if interrupted else 1)


@contextlib.contextmanager
def open_team(comm: Any) -> Iterator[Team]:
    """A team on a private copy of the communicator, with one thread for each rank.

    All ranks raise an InchwormError together. Any other exception is one rank's alone, and so ends the MPI job.
    """
    world = Team(comm)
    try:
        with one_thread():
            yield world.split(0)
        world.close()
    except InchwormError:
        world.close()
        raise
    except BaseException as error:
        if world.size > 1:
            _abort(comm, error)
        raise
