"""The ladder: the trials of successive orders on one grid, and how many samples each of them gets."""

import math
from typing import NamedTuple

import numpy as np

from inchworm_hpc.accuracy.demands import Demand
from inchworm_hpc.accuracy.grid_search import FIRST_SAMPLES, Grid, round_samples
from inchworm_hpc.accuracy.plan import samples_drawn
from inchworm_hpc.accuracy.trials import Trials
from inchworm_hpc.accuracy.variants import LEAST_RUNS
from inchworm_hpc.job.job import Job, with_solver
from inchworm_hpc.job.solver import MAX_SAMPLES
from inchworm_hpc.results import statistics
from inchworm_hpc.results.convergence import comparable_runs
from inchworm_hpc.results.result import Result, largest_error
from inchworm_hpc.results.steady import LINEAR_SCATTER, scatter_of
from inchworm_hpc.runner.checkpoints import RanAway

_TRIAL_RUNS = 8
#: A trial that runs away is made once more, with this many times the samples.
_STEADYING = 12
#: A steady state's propagators aim at this scatter.
_SAFE_SCATTER = LINEAR_SCATTER / 1.4
#: The last change between orders is measured with this share of the highest order's noise in the other order.
#: An earlier change only sets a ratio, for which noise may be the second share of it.
_SHARE_OF_NOISE, _SHARE_OF_CHANGE = 0.75, 0.08


def drawn(result: Result, runs: int = _TRIAL_RUNS) -> float:
    """The samples with which so many runs would draw as many as this result really has."""
    return samples_drawn(result.job) * result.job.solver.runs / runs


def scatter_factor(result: Result) -> float:
    """The factor on its samples that a steady state needs for its error bars to hold, or 0 if they do."""
    scatter = scatter_of(result) if result.is_steady else 0.0
    return (scatter / _SAFE_SCATTER) ** 2 if scatter > LINEAR_SCATTER else 0.0


def _distance(first: Result, second: Result) -> float:
    means = [statistics.mean(comparable_runs(result, first)) for result in (first, second)]
    return float(np.abs(means[0] - means[1]).max())


class Rung(NamedTuple):
    """A rung of the ladder: what the trials up to one order have shown."""

    order: int
    results: dict[str, Result]  #: as a Comparison takes them
    demands: list[Demand]

    @property
    def highest(self) -> Result:
        return self.results[f"order {self.order}"]


class Ladder:
    """Makes the trial of each order, with the samples that it has been granted. All methods are collective."""

    def __init__(self, grid: Grid, given_order: int | None, tolerance: float, seconds: float, trials: Trials) -> None:
        self.grid, self._given_order, self._trials = grid, given_order, trials
        #: The tolerance that the work aims at, and the seconds up to which it may make trials.
        self.tolerance, self.seconds = tolerance, seconds
        self._samples: dict[int, int] = {}

    def job(self, order: int, samples: float | None = None, runs: int = _TRIAL_RUNS) -> Job:
        count = round_samples(min(samples or self._samples.get(order, FIRST_SAMPLES), MAX_SAMPLES / 2))
        return with_solver(self.grid.job, max_order=order, samples=count if order > 1 else FIRST_SAMPLES, runs=runs)

    def raise_samples(self, order: int, samples: float) -> bool:
        """Grant the next trial of this order so many samples, if that can be afforded."""
        job = self.job(order, max(samples, self._samples.get(order, 0)))
        if is_affordable := self._trials.can_afford([job], self.seconds):
            self._samples[order] = job.solver.samples
        return is_affordable

    def trial(self, order: int) -> Result:
        """The trial of an order. The grid's baseline serves as that of its own order, while it has enough samples."""
        if order == 1:
            return self._trials.trial(self.job(1, runs=LEAST_RUNS))
        baseline = self.grid.variants.get("baseline")
        if baseline and baseline.job.solver.max_order == order and self._samples.get(order, 0) <= drawn(baseline):
            return baseline
        job = self.job(order)
        try:
            return self._trials.trial(job)
        except RanAway:
            if not self.raise_samples(order, _STEADYING * samples_drawn(job)):
                raise
            return self._trials.trial(self.job(order))

    def rung(self, top: int, run: Result | None = None) -> Rung:
        """The trials up to an order. A run takes the place of the trial of its order, unless it has fewer samples."""
        own = min(self._given_order or top, top)
        results = {f"order {order}": self.trial(order) for order in range(1, top + 1)}
        name = f"order {run.job.solver.max_order}" if run else ""
        if run and name in results and drawn(run) >= drawn(results[name]):
            results[name] = run
        results |= self.grid.variants | {"job": results[f"order {own}"]}
        return Rung(top, results, self._trials.demands(results, self.tolerance))

    def quieten(self, rung: Rung, factor: float) -> None:
        """Give the lower orders the samples that go with this factor on those of the highest."""
        noise = self._trials.noise_of(rung.highest) / math.sqrt(max(factor, 1e-6))
        most = 4 * max(factor, 1) * drawn(rung.highest)
        for order, need in self._trials.on_root(lambda: self._needs(rung, noise)).items():
            if need > 1.5:
                self.raise_samples(order, min(need * drawn(rung.results[f"order {order}"]), most))

    def _needs(self, rung: Rung, noise: float) -> dict[int, float]:
        """Not collective. The factor on the samples of each lower order, if the highest has this noise."""
        needs = {}
        for order in range(2, rung.order):
            result, aim = rung.results[f"order {order}"], _SHARE_OF_NOISE * noise
            if order not in (rung.order - 1, self._given_order):
                aim = max(noise, _SHARE_OF_CHANGE * _distance(result, rung.results[f"order {order + 1}"]))
            needs[order] = max((largest_error(result) / aim) ** 2 if aim else 0.0, scatter_factor(result))
        return needs
