"""Sobol walkers on a team: the pilot, and the sums of one row."""

import hashlib
import itertools
from collections.abc import Sequence

import numpy as np

from inchworm_hpc.contour.store import State
from inchworm_hpc.jit.simd import LANES
from inchworm_hpc.methods.method import Stop
from inchworm_hpc.parallel.scheduler import by_item
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc import pilot
from inchworm_hpc.sampling.qmc.leaves import make_workspace
from inchworm_hpc.sampling.qmc.pilot import Lifetimes, Survey, Visits
from inchworm_hpc.sampling.qmc.plan import Plan, block_costs
from inchworm_hpc.sampling.qmc.strata import MAX_VERTICES, Strata
from inchworm_hpc.sampling.qmc.walker import LARGEST_SUM, as_complex, walk
from inchworm_hpc.sampling.tables import Front, Tables


def survey_rows(rows: np.ndarray) -> np.ndarray:
    """The few rows that a pilot visits, spaced geometrically."""
    return rows[np.unique(np.rint(np.geomspace(1, len(rows), 10)).astype(int)) - 1]


class Pilot:
    """The maps and moments of the strata, for `samples` a run over `rows`. Each is trained alone."""

    def __init__(self, team: Team, strata: Strata, key: np.uint64, rows: np.ndarray, samples: float) -> None:
        self._team, self.strata, self._key, self.rows, self._samples = team, strata, key, rows, samples
        count = len(strata.table)
        self._maps, self._moments = np.zeros((count, MAX_VERTICES, 2)), np.zeros((count, len(survey_rows(rows)), 2, 2))
        self._untrained = np.arange(count)
        #: What the plan needs of the tables and the survey, which `train` sees.
        self._costs = np.zeros(0)
        self.visits: Visits | None = None
        task = hashlib.sha256()
        for part in (strata.table, *strata.programs, key, rows, samples, self._moments.shape):
            task.update(np.asarray(part).tobytes())
        self._fingerprint = np.frombuffer(task.digest(), np.uint8)

    @property
    def finished(self) -> bool:
        return self.visits is not None and not self._untrained.size

    def train(self, tables: Tables, survey: Survey, stop: Stop) -> None:
        """Collective. Train at least one more stratum, and the rest unless stopped."""
        strata, team, waiting = self.strata, self._team, self._untrained.tolist()
        self.visits, self._costs = survey.visits, block_costs(strata, len(tables.one_time) > 0)
        blocks = pilot.pilot_blocks(len(strata.table), self._samples)
        space = make_workspace(strata.programs.registers)
        maps, moments = np.zeros_like(self._maps), np.zeros_like(self._moments)
        trained, looks = np.zeros(len(waiting), np.int64), itertools.count()

        def work(chunk: range) -> None:
            for n in waiting[chunk.start : chunk.stop]:
                pilot.train(strata, n, tables, survey, self._key, blocks, space, maps[n], moments[n])
            trained[chunk.start : chunk.stop] = 1

        block_seconds = 1e-6 + 1e-9 * self._costs.max(initial=0)
        with team.clock("pilot"):
            seconds = 3e-4 + block_seconds * blocks
            team.distribute(len(waiting), seconds, work, lambda: next(looks) > 0 and stop())
            for array in (maps, moments, trained):
                team.add_up(array)
        new, self._untrained = self._untrained[trained > 0], self._untrained[trained == 0]
        self._maps[new], self._moments[new] = maps[new], moments[new]

    def plan(self, samples: float | None = None) -> Plan:
        assert self.visits is not None and self.finished
        samples = self._samples if samples is None else samples
        return Plan(self.strata, self.visits, self._maps, self._moments, self.rows, samples, self._costs)

    def pack(self) -> State:
        state: State = {"fingerprint": self._fingerprint}
        if self.visits is not None:
            state |= {"maps": self._maps, "moments": self._moments, "untrained": self._untrained, "costs": self._costs}
            _, memory, sums, lifetimes = self.visits
            state |= {"memory": np.array(memory), "sums": np.array(sums), "lifetimes": np.array(lifetimes or (), float)}
        return state

    def unpack(self, state: State) -> bool:
        """Take up what `pack` gave. Returns False, and takes nothing, if its strata, key, rows or samples differ."""
        if not np.array_equal(state.get("fingerprint", ()), self._fingerprint):
            return False
        if "maps" in state:
            self._maps, self._moments = state["maps"].copy(), state["moments"].copy()
            self._untrained, self._costs = state["untrained"], state["costs"]
            lifetimes = Lifetimes(*state["lifetimes"].tolist()) if state["lifetimes"].size else None
            self.visits = Visits(survey_rows(self.rows), int(state["memory"]), int(state["sums"]), lifetimes)
        return True


class Sampler:
    """Draws the samples that a finished pilot has planned."""

    def __init__(self, team: Team, trained: Pilot, samples: float | None = None) -> None:
        assert trained.visits is not None
        self._team, self.strata, self._space = team, trained.strata, make_workspace(trained.strata.programs.registers)
        self._sum_count = trained.visits.sums
        with team.clock("pilot"):
            self.plan = trained.plan(samples)

    def samples(self, row: int) -> int:
        """The time configurations of one run in this row."""
        return LANES * int(self.plan.quota(row).ends[-1])

    def sample(
        self,
        front: Front,
        tables: Sequence[Tables],
        keys: Sequence[np.uint64],
        stop: Stop,
        first_lag: int = 0,
        shares: range = range(1),
        carries: Sequence[float] = (),
    ) -> np.ndarray | None:
        """The sums of these runs, as [run, sum, lag − first_lag] on every rank, or None if stopped.

        A row that is sampled again and again takes its planned samples once for each of the `shares`.
        `carries` may give each run's front a carry of its own.
        All of a run's sums are nan if one of them, or one sample, has left the range of the integers.
        """
        quota = self.plan.quota(front.row, shares)
        blocks, block_at = int(quota.ends[-1]), self.plan.levelling(front.row, shares)
        fronts = [front._replace(carry=carry) for carry in carries] or [front] * len(tables)
        # One buffer for the reduction: after its sums, each run has a count of faults.
        buffer = np.zeros((len(tables), self._sum_count + 1, front.reach + 1 - first_lag, 2), np.int64)
        sums, faults = buffer[:, :-1], buffer[:, -1, 0, 0]

        def work(chunk: range) -> None:
            with self._team.clock("sampling"):
                for n, first, last in by_item(range(block_at(chunk.start), block_at(chunk.stop)), blocks):
                    faults[n] += not walk(
                        self.strata, quota, tables[n], fronts[n], keys[n], first, last, self._space, sums[n], first_lag
                    )

        if not self._team.distribute(
            len(tables) * blocks, self.plan.seconds(front.row) * len(shares) / blocks, work, stop
        ):
            return None
        self._team.add_up(buffer)
        values = as_complex(sums)
        values[(faults > 0) | (np.abs(values.view(float)).max((1, 2)) >= LARGEST_SUM)] = np.nan
        return values
