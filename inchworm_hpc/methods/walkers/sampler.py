"""Sobol walkers on a team: the pilot, and the sums of one row."""

import hashlib
import itertools
from collections.abc import Sequence

import numpy as np

from inchworm_hpc.contour.store import State
from inchworm_hpc.methods.method import Stop
from inchworm_hpc.parallel.scheduler import by_item
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc import pilot
from inchworm_hpc.sampling.qmc.fits import NO_FITS, Fits
from inchworm_hpc.sampling.qmc.leaves import workspace_for
from inchworm_hpc.sampling.qmc.pilot import WHOLE, Lifetimes, Survey, Visits
from inchworm_hpc.sampling.qmc.plan import Plan, block_costs
from inchworm_hpc.sampling.qmc.strata import MAX_VERTICES, PLAIN, Strata
from inchworm_hpc.sampling.qmc.walker import LARGEST_SUM, as_complex, walk
from inchworm_hpc.sampling.tables import Front, Tables

#: An order's fits are promising if they leave at most this share of its standard deviation.
_PROMISING = 0.7
#: The least gain in variance × time for which fits are used. A pilot's figures are rough.
_LEAST_GAIN = 1.5


def survey_rows(rows: np.ndarray) -> np.ndarray:
    """The few rows that a pilot visits, spaced geometrically."""
    return rows[np.unique(np.rint(np.geomspace(1, len(rows), 10)).astype(int)) - 1]


class Pilot:
    """The maps and moments of the strata, for `samples` a run over `rows`. Each is trained alone.

    If there are strata with fits, it also chooses the orders that use them. A row's fits take `fit_seconds` to make.
    """

    def __init__(
        self, team: Team, strata: Strata, key: np.uint64, rows: np.ndarray, samples: float, fit_seconds: float = 0.0
    ) -> None:
        self._team, self.strata, self._key, self.rows, self._samples = team, strata, key, rows, samples
        self._fit_seconds = fit_seconds
        self._is_plain, self._orders = strata.table["kind"] == PLAIN, strata.table["vertices"] // 2
        #: The strata that fits can replace, which are those of Σ_K.
        self._is_replaceable = self._is_plain & (strata.table["bra"] > 0)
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
        return self.visits is not None and not self._waiting()

    def _promising_orders(self) -> list[int]:
        """Those with fits, up to the first whose fits disappoint. A higher order has more factors to fit."""
        assert self.visits is not None
        deviations, orders = np.sqrt(self._moments[:, :, WHOLE].sum(-1)) @ self.visits.spans, []
        for order in np.unique(self._orders[~self._is_plain]).tolist():
            own = deviations * (self._orders == order)
            if not own @ ~self._is_plain < _PROMISING * (own @ self._is_replaceable):
                break
            orders.append(order)
        return orders

    def _waiting(self) -> list[int]:
        """The strata to train next: the plain ones, and then those with fits, one order at a time."""
        for stage in (self._is_plain, *(self._orders == order for order in self._promising_orders())):
            if waiting := self._untrained[stage[self._untrained]].tolist():
                return waiting
        return []

    def train(self, tables: Tables, survey: Survey, stop: Stop, fits: Fits = NO_FITS) -> None:
        """Collective. Train at least one more stratum, and the rest unless stopped. `fits` are those of the visits."""
        self.visits, self._costs = survey.visits, block_costs(self.strata, len(tables.one_time) > 0)
        while waiting := self._waiting():
            self._train(waiting, tables, fits, survey, stop)
            if self._team.largest(stop())[0]:
                return

    def _train(self, waiting: list[int], tables: Tables, fits: Fits, survey: Survey, stop: Stop) -> None:
        strata, team, space = self.strata, self._team, workspace_for(self.strata.programs)
        plain = int(self._is_plain.sum())
        blocks = {n: pilot.pilot_blocks(plain, self._samples, strata.table["kind"][n]) for n in waiting}
        maps, moments = np.zeros_like(self._maps), np.zeros_like(self._moments)
        trained, looks = np.zeros(len(waiting), np.int64), itertools.count()

        def work(chunk: range) -> None:
            for n in waiting[chunk.start : chunk.stop]:
                pilot.train(strata, n, tables, fits, survey, self._key, blocks[n], space, maps[n], moments[n])
            trained[chunk.start : chunk.stop] = 1

        block_seconds = 1e-6 + 1e-9 * self._costs[waiting].max()
        with team.clock("pilot"):
            seconds = 3e-4 + block_seconds * max(blocks.values())
            team.distribute(len(waiting), seconds, work, lambda: next(looks) > 0 and stop())
            for array in (maps, moments, trained):
                team.add_up(array)
        new = np.array(waiting)[trained > 0]
        self._untrained = np.setdiff1d(self._untrained, new)
        self._maps[new], self._moments[new] = maps[new], moments[new]

    def plan(self, samples: float | None = None) -> Plan:
        """The plain plan, unless one with fits from some order on is clearly better, and no worse for the currents."""
        samples = self._samples if samples is None else samples
        plain, orders = self._plan_with([], samples), self._promising_orders()
        best, largest_gain = plain, _LEAST_GAIN
        for first in range(len(orders)):
            plan = self._plan_with(orders[first:], samples)
            time_ratio = (plan.mean_seconds + self._fit_seconds) / plain.mean_seconds
            gain, gain_of_currents = plain.variances / (plan.variances * time_ratio)
            if gain > largest_gain and gain_of_currents > 1:
                best, largest_gain = plan, gain
        return best

    def _plan_with(self, fitted_orders: list[int], samples: float) -> Plan:
        assert self.visits is not None and self.finished
        used = np.where(np.isin(self._orders, fitted_orders), ~self._is_replaceable, self._is_plain)
        strata = self.strata._replace(table=self.strata.table[used])
        return Plan(strata, self.visits, self._maps[used], self._moments[used], self.rows, samples, self._costs[used])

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
        self._team, self._space, self._sum_count = team, workspace_for(trained.strata.programs), trained.visits.sums
        with team.clock("pilot"):
            self.plan = trained.plan(samples)
        self.strata = self.plan.strata
        self.needs_fits = bool(np.any(self.strata.table["kind"] != PLAIN))

    def samples(self, row: int) -> int:
        """The samples of one run in this row."""
        return self.plan.samples(row)

    def sample(
        self,
        front: Front,
        tables: Sequence[Tables],
        keys: Sequence[np.uint64],
        stop: Stop,
        first_lag: int = 0,
        shares: range = range(1),
        carries: Sequence[float] = (),
        fits: Sequence[Fits] = (),
    ) -> np.ndarray | None:
        """The sums of these runs, as [run, sum, lag − first_lag] on every rank, or None if stopped.

        A row that is sampled again and again takes its planned samples once for each of the `shares`.
        `carries` may give each run's front a carry of its own. Each run has `fits` of this row if the plan needs them.
        All of a run's sums are nan if one of them, or one sample, has left the range of the integers.
        """
        quota = self.plan.quota(front.row, shares)
        blocks, block_at = int(quota.ends[-1]), self.plan.levelling(front.row, shares)
        fronts = [front._replace(carry=carry) for carry in carries] or [front] * len(tables)
        fits = fits or [NO_FITS] * len(tables)
        # One buffer for the reduction: after its sums, each run has a count of faults.
        buffer = np.zeros((len(tables), self._sum_count + 1, front.reach + 1 - first_lag, 2), np.int64)
        sums, faults = buffer[:, :-1], buffer[:, -1, 0, 0]

        def work(chunk: range) -> None:
            with self._team.clock("sampling"):
                for n, first, last in by_item(range(block_at(chunk.start), block_at(chunk.stop)), blocks):
                    of_run = tables[n], fits[n], fronts[n], keys[n]
                    faults[n] += not walk(self.strata, quota, *of_run, first, last, self._space, sums[n], first_lag)

        if not self._team.distribute(
            len(tables) * blocks, self.plan.seconds(front.row) * len(shares) / blocks, work, stop
        ):
            return None
        self._team.add_up(buffer)
        values = as_complex(sums)
        values[(faults > 0) | (np.abs(values.view(float)).max((1, 2)) >= LARGEST_SUM)] = np.nan
        return values
