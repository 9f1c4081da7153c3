"""Errands are independent tasks of unknown length, handed out to groups of ranks as they fall free.

Rank 0 hands them out, and works too. It reads its mail whenever its own task asks whether to stop, which a task
does several times a second. While many tasks are left, a group holds its next one already, and so never waits.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from inchworm_hpc.errors import Abandoned, InchwormError
from inchworm_hpc.parallel.stopping import WALLTIME, Stopper, abandoned
from inchworm_hpc.parallel.team import Clock, Team, wait_until

_TASK, _OUTCOME, _HALT = range(3)
#: Beyond this many groups, rank 0 only hands out and takes in.
_MOST_GROUPS_WITH_WORKING_ROOT = 64
#: A task of unknown size is taken to be faster on n ranks by n to this power.
_SPEEDUP_EXPONENT = 0.7


def best_group_count(ranks: int, tasks: int) -> int:
    """The number of groups that ends soonest, if all tasks are alike. With many tasks, each rank is a group."""

    def time_with(groups: int) -> float:
        return math.ceil(tasks / groups) / (ranks // groups) ** _SPEEDUP_EXPONENT

    return min(range(max(min(ranks, tasks), 1), 0, -1), key=time_with)


class _Mail:
    """Messages that hold up neither their sender nor their receiver."""

    def __init__(self, comm: Any) -> None:
        if comm is not None:
            from mpi4py.util import pkl5

            comm = pkl5.Intracomm(comm)  # it also sends objects beyond 2 GiB
        self._comm = comm
        self._sending: list[Any] = []
        self._receiving: dict[int, deque[Any]] = {tag: deque() for tag in (_TASK, _OUTCOME, _HALT)}

    def send(self, value: Any, rank: int, tag: int) -> None:
        self._sending.append(self._comm.isend(value, rank, tag))

    def is_sent(self) -> bool:
        self._sending = [request for request in self._sending if not request.test()[0]]
        return not self._sending

    def arrivals(self, tag: int) -> list[Any]:
        """The messages that have arrived whole, in their order."""
        self.is_sent()
        waiting, values = self._receiving[tag], []
        while message := self._comm.improbe(tag=tag) or self._comm.improbe(tag=tag):  # one probe may only move it along
            waiting.append(message.irecv())
        while waiting and (state := waiting[0].test())[0]:
            waiting.popleft()
            values.append(state[1])
        return values


class _Dispatcher:
    """Rank 0's part: it hands out the tasks, and takes in their outcomes. See `_Leader` for the `leaders`."""

    def __init__(self, tasks: Sequence[Any], take: Callable[[Any], None], mail: _Mail, leaders: list[int]) -> None:
        self._tasks, self._take, self._mail = deque(tasks), take, mail
        self._held = dict.fromkeys(leaders, 0)  # the tasks that each has yet to answer, until it is dismissed
        self.halted_by = 0
        self.error: InchwormError | None = None

    def _halt(self, reason: int) -> None:
        if reason and not self.halted_by:
            self.halted_by = reason
            for leader in self._held:
                self._mail.send(reason, leader, _HALT)

    def report(self, outcome: Any) -> None:
        if isinstance(outcome, Abandoned):
            self._halt(outcome.reason)
            return
        try:
            self._take(outcome)
        except InchwormError as error:  # such as a full disk, which is no fault of the task that rank 0 has in hand
            self.error = self.error or error
            self._halt(WALLTIME)

    def next_task(self) -> Any:
        return self._tasks.popleft() if self._tasks and not self.halted_by else None

    def read_mail(self, own_reason: int) -> bool:
        """Take in what has come, and hand out more. Returns whether all other groups are dismissed."""
        self._halt(own_reason)
        for leader, outcome in self._mail.arrivals(_OUTCOME) if self._held else ():
            self._held[leader] -= 1
            self.report(outcome)
        for leader in list(self._held):
            are_many_left = len(self._tasks) > 4 * (len(self._held) + 1)
            while self._held[leader] < 1 + are_many_left and (task := self.next_task()) is not None:
                self._mail.send(task, leader, _TASK)
                self._held[leader] += 1
            if not self._held[leader]:
                self._mail.send(None, leader, _TASK)
                if not self.halted_by:
                    self._mail.send(0, leader, _HALT)  # each leader gets exactly one
                del self._held[leader]
        return not self._held


class _Leader:
    """The part of the first rank of any other group, which gets its tasks by mail."""

    def __init__(self, mail: _Mail, rank: int) -> None:
        self._mail, self._rank, self._tasks = mail, rank, deque[Any]()
        self.halted_by, self._has_last_word = 0, False

    def report(self, outcome: Any) -> None:
        self._mail.send((self._rank, outcome), 0, _OUTCOME)

    def next_task(self) -> Any:
        def has_task() -> bool:
            self.read_mail(0)
            return bool(self._tasks)

        wait_until(has_task)
        return self._tasks.popleft()

    def read_mail(self, _own_reason: int) -> bool:
        """Returns whether rank 0 has halted or dismissed this group."""
        for reason in self._mail.arrivals(_HALT):
            self.halted_by, self._has_last_word = reason, True
        self._tasks.extend(self._mail.arrivals(_TASK))
        return self._has_last_word


class Errands(Stopper):
    """The Stopper that the tasks must use. A stop on any rank reaches all groups."""

    def __init__(self, comm: Any, walltime: float | None) -> None:
        self._comm = comm if comm is not None and comm.Get_size() > 1 else None
        # With an end, a task's set-up runs in the background, and this thread is free for the mail.
        super().__init__(math.inf if walltime is None and self._comm else walltime)
        self._thread = threading.current_thread()
        self._part: _Dispatcher | _Leader | None = None

    def reason(self) -> int:
        if not (self._part and threading.current_thread() is self._thread):
            return super().reason()
        self._part.read_mail(super().reason())
        return super().reason() or self._part.halted_by

    def run(
        self,
        world: Team,
        groups: int,
        tasks: Sequence[Any],
        work: Callable[[Any, Team], Any],
        take: Callable[[Any], None],
    ) -> int:
        """Collective. A group calls work(task, team), and rank 0 calls take(value). Returns the reason of any stop.

        Only rank 0's `tasks` count. `work` raises Abandoned on a stop, and no other InchwormError.
        """
        apart = int(groups > _MOST_GROUPS_WITH_WORKING_ROOT)  # the ranks that do no task: rank 0, or none
        groups = min(groups, world.size - apart)
        colours = [0] * apart + [apart + rank * groups // (world.size - apart) for rank in range(world.size - apart)]
        team, comm = world.split(colours[world.rank]), self._comm and self._comm.Dup()
        mail, leaders = _Mail(comm), [rank for rank in range(1, world.size) if colours[rank] != colours[rank - 1]]
        dispatcher = _Dispatcher(tasks, take, mail, leaders)
        part = dispatcher if world.rank == 0 else _Leader(mail, world.rank)
        self._part = part if team.rank == 0 else None
        is_working = world.rank >= apart
        while is_working and (task := team.on_root(part.next_task)) is not None:
            outcome = self._outcome_of(task, team, work)
            if team.rank == 0:
                part.report(outcome)
        if team.rank == 0:
            wait_until(lambda: part.read_mail(Stopper.reason(self)))
        self._part = None
        wait_until(mail.is_sent)
        reason, error = world.on_root(lambda: (dispatcher.halted_by, dispatcher.error))
        if comm:
            comm.Free()
        if error:
            raise error
        return reason

    def _outcome_of(self, task: Any, team: Team, work: Callable[[Any, Team], Any]) -> Any:
        team.clock = Clock()  # each task has its own timings
        try:
            reason = team.largest(self.reason())[0]
            outcome = abandoned(reason) if reason else work(task, team)
        except Abandoned as stop:
            outcome = stop
        team.close()
        return outcome
