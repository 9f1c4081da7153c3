"""Sobol walkers on a team: the pilot, and the sums of one row."""

from collections.abc import Callable, Sequence

import numpy as np

from inchworm_hpc.parallel.scheduler import by_item
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling import pilot
from inchworm_hpc.sampling.simd import LANES
from inchworm_hpc.sampling.strata import MAX_VERTICES, Strata
from inchworm_hpc.sampling.tables import Tables
from inchworm_hpc.sampling.walker import Front, as_complex, make_workspace, walk


def survey_rows(rows: np.ndarray) -> np.ndarray:
    """The few rows that a pilot visits, spaced geometrically."""
    return rows[np.unique(np.rint(np.geomspace(1, len(rows), 10)).astype(int)) - 1]


class Sampler:
    """Building one is collective: it trains the maps on `tables`, for `samples` a run over `rows`."""

    def __init__(
        self,
        team: Team,
        strata: Strata,
        tables: Tables,
        survey: pilot.Survey,
        key: np.uint64,
        rows: np.ndarray,
        samples: float,
    ) -> None:
        self._team, self.strata, self._space = team, strata, make_workspace(strata)
        self._channels = survey.effect.shape[1]
        count, visits = len(strata.table), len(survey.rows)
        maps, moments = np.zeros((count, MAX_VERTICES, 2)), np.zeros((count, visits))
        leaders = np.unique(strata.table["leader"]).tolist()
        blocks = pilot.pilot_blocks(strata, visits, samples)

        def train(chunk: range) -> None:
            for n in leaders[chunk.start : chunk.stop]:
                pilot.train(strata, n, tables, survey, key, blocks, self._space, maps[n], moments[n])

        with team.clock("pilot"):
            team.distribute(len(leaders), 3e-4 + 5e-6 * blocks * visits, train)
            team.add_up(maps)
            team.add_up(moments)
            costs = pilot.block_costs(strata, len(tables.curves) > 0)
            self.plan = pilot.Plan(strata, survey, maps, moments, rows, samples, costs)

    def samples(self, row: int) -> int:
        """The time configurations of one run in this row."""
        return LANES * int(self.plan.quota(row).ends[-1])

    def sample(
        self, front: Front, tables: Sequence[Tables], keys: Sequence[np.uint64], stop: Callable[[], bool]
    ) -> np.ndarray | None:
        """The sums of these runs, as [run, channel, lag] on every rank, or None if stopped."""
        quota = self.plan.quota(front.row)
        blocks, block_at = int(quota.ends[-1]), self.plan.levelling(front.row)
        sums = np.zeros((len(tables), self._channels, front.reach + 1, 2), np.int64)

        def work(chunk: range) -> None:
            with self._team.clock("sampling"):
                for n, first, last in by_item(range(block_at(chunk.start), block_at(chunk.stop)), blocks):
                    walk(self.strata, quota, tables[n], front, keys[n], first, last, self._space, sums[n])

        if not self._team.distribute(len(tables) * blocks, self.plan.seconds(front.row) / blocks, work, stop):
            return None
        self._team.add_up(sums)
        return as_complex(sums)
