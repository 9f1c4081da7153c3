"""What precedes the first sampled row: a solve at order 1, and the pilot that is trained on it.

Both go on in small pieces, and can be saved between any two. The pieces are independent of the ranks that do
them, so a preparation that was stopped and restored ends with the same bits.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.store import State, Store
from inchworm_hpc.methods.method import Stop
from inchworm_hpc.methods.walkers.sampler import Pilot, survey_rows
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.pilot import Survey

_GUIDE = "order1_"


class Guide(Protocol):
    """The one run of order 1, which has no noise. It is a `Differential`."""

    problem: Problem
    store: Store

    def advance(self, step: int, active: Sequence[int], stop: Stop) -> bool: ...
    def survey(self, rows: np.ndarray) -> Survey: ...
    def pack(self, n: int, done: int) -> State: ...
    def unpack(self, n: int, done: int, state: State) -> None: ...


class Preparation:
    """Solves the guide, and trains the pilot on it. All but `pack` is collective over the team.

    `saved` is what `pack` gave in an earlier launch, on the first rank of each node. It is ignored unless it was
    made for the same pilot.
    """

    def __init__(self, team: Team, pilot: Pilot, make_guide: Callable[[Team], Guide], saved: State) -> None:
        self.pilot = pilot
        self._team = team.split(0)  # closing it frees the guide's arrays
        self._team.choose_node(0 if team.node.size > 1 else np.inf)
        small_part = team.node.on_root(lambda: {name: saved[name] for name in saved if not name.startswith(_GUIDE)})
        self._rows_done = int(small_part["rows_done"]) if pilot.unpack(small_part) else 0
        self._guide = None if pilot.finished else make_guide(self._team)
        if self._guide and self._rows_done and team.node.rank == 0:
            state = {name.removeprefix(_GUIDE): saved[name] for name in saved if name.startswith(_GUIDE)}
            self._guide.unpack(0, self._rows_done, state)
        self._team.node.barrier()

    def go_on(self, pause: Stop) -> bool:
        """Do at least one piece, and more until pause() on some rank. Returns whether the pilot is trained."""
        if guide := self._guide:
            while self._rows_done < guide.problem.steps:
                self._rows_done += 1
                guide.advance(self._rows_done, [0], bool)
                if self._team.largest(pause())[0]:
                    return False
            self.pilot.train(guide.store.tables[0], guide.survey(survey_rows(self.pilot.rows)), pause)
            if not self.pilot.finished:
                return False
        self._guide = None
        self._team.close()
        return True

    def pack(self) -> State:
        state = self.pilot.pack() | {"rows_done": np.array(self._rows_done)}
        if self._guide:
            state |= {_GUIDE + name: values for name, values in self._guide.pack(0, self._rows_done).items()}
        return state
