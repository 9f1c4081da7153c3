"""Independent tasks of unknown length, handed out to groups of ranks as they fall free.

Rank 0 hands them out, and works too. It reads its mail whenever its own task asks whether to stop, which a task
does several times a second. While many tasks are left, a group holds its next one already, and so never waits.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Sequence, Sized
from typing import Any

from inchworm_hpc.errors import Abandoned, InchwormError
from inchworm_hpc.parallel.stopping import WALLTIME, Stopper, abandoned
from inchworm_hpc.parallel.team import Clock, Team, _until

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


def _silence() -> int:
    return 0


class _Mail:
    """Messages that hold up neither their sender nor their receiver."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._sending: list[Any] = []
        self._receiving: dict[int, deque[Any]] = {tag: deque() for tag in (_TASK, _OUTCOME, _HALT)}

    def send(self, value: Any, rank: int, tag: int) -> None:
        self._sending.append(self._comm.isend(value, rank, tag))

    def is_sent(self) -> bool:
        self._sending = [request for request in self._sending if not request.Test()]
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
    """Rank 0's part. `leaders` are the first ranks of the other groups."""

    def __init__(self, tasks: Sequence[Any], take: Callable[[Any], None], mail: _Mail, leaders: list[int]) -> None:
        self._tasks, self._take, self._mail = deque(tasks), take, mail
        self._held = dict.fromkeys(leaders, 0)  # the tasks that each has yet to answer, until it is dismissed
        self.halted_by = 0
        self.error: InchwormError | None = None

    def halt(self, reason: int) -> None:
        if reason and not self.halted_by:
            self.halted_by = reason
            for leader in self._held:
                self._mail.send(reason, leader, _HALT)

    def accept(self, outcome: Any) -> None:
        if isinstance(outcome, Abandoned):
            self.halt(outcome.reason)
            return
        try:
            self._take(outcome)
        except InchwormError as error:  # such as a full disk, which is no fault of the task that rank 0 has in hand
            self.error = self.error or error
            self.halt(WALLTIME)

    def next_task(self) -> Any:
        return self._tasks.popleft() if self._tasks and not self.halted_by else None

    def serve(self) -> bool:
        """Take in what has come, and hand out more. Returns whether all other groups are dismissed."""
        for leader, outcome in self._mail.arrivals(_OUTCOME) if self._held else ():
            self._held[leader] -= 1
            self.accept(outcome)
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


class Errands(Stopper):
    """The Stopper that the tasks must use. A stop on any rank reaches all groups."""

    def __init__(self, comm: Any, walltime: float | None) -> None:
        self._comm = comm if comm is not None and comm.Get_size() > 1 else None
        # With an end, a task's set-up runs in the background, and this thread is free for the mail.
        super().__init__(math.inf if walltime is None and self._comm else walltime)
        self._thread = threading.current_thread()
        self._listen: Callable[[], int] = _silence

    def reason(self) -> int:
        heard = self._listen() if threading.current_thread() is self._thread else 0
        return super().reason() or heard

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
        apart = int(groups > _MOST_GROUPS_WITH_WORKING_ROOT)
        groups = min(groups, world.size - apart)
        colours = [0] * apart + [apart + rank * groups // (world.size - apart) for rank in range(world.size - apart)]
        team, comm = world.split(colours[world.rank]), self._comm and self._comm.Dup()
        mail, reason, error = _Mail(comm), 0, None

        def work_through(next_task: Callable[[], Any], report: Callable[[Any], None]) -> None:
            while (task := team.on_root(next_task)) is not None:
                outcome = self._outcome_of(task, team, work)
                if team.rank == 0:
                    report(outcome)

        if world.rank == 0:
            dispatcher = _Dispatcher(tasks, take, mail, [colours.index(n) for n in range(1, colours[-1] + 1)])
            self._dispatch(dispatcher, (lambda *_: None) if apart else work_through)
            reason, error = dispatcher.halted_by, dispatcher.error
        elif team.rank == 0:
            self._lead(mail, world.rank, work_through)
        else:
            work_through(lambda: None, lambda _outcome: None)  # only a group's first rank calls these
        self._listen = _silence
        _until(mail.is_sent)
        reason, error = world.on_root(lambda: (reason, error))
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

    def _dispatch(self, dispatcher: _Dispatcher, work_through: Callable[..., None]) -> None:
        def serve() -> bool:
            dispatcher.halt(Stopper.reason(self))
            return dispatcher.serve()

        def listen() -> int:
            serve()
            return dispatcher.halted_by

        self._listen = listen
        work_through(dispatcher.next_task, dispatcher.accept)
        _until(serve)

    def _lead(self, mail: _Mail, rank: int, work_through: Callable[..., None]) -> None:
        halts: list[int] = []
        tasks: deque[Any] = deque()

        def listen() -> int:
            halts.extend(mail.arrivals(_HALT))
            tasks.extend(mail.arrivals(_TASK))
            return max(halts, default=0)

        def wait_for(messages: Sized) -> None:
            def have_come() -> bool:
                listen()
                return len(messages) > 0

            _until(have_come)

        def next_task() -> Any:
            wait_for(tasks)
            return tasks.popleft()

        self._listen = listen
        work_through(next_task, lambda outcome: mail.send((rank, outcome), 0, _OUTCOME))
        wait_for(halts)
