"""Choosing the order and the samples for a tolerance.

Trials climb a ladder of orders, and get more samples until they tell what the run needs. The run then takes the
place of the highest trial, so the dearest solve is made only once. If its bounds miss after all, the climb goes on.
Errors are counted in shares of a demand: see demands.py.
"""

import math

from inchworm_hpc.accuracy.demands import Demand, first_bounded_order
from inchworm_hpc.accuracy.grid_search import Grid, GridSearch
from inchworm_hpc.accuracy.ladder import Ladder, Rung, drawn, scatter_factor
from inchworm_hpc.accuracy.trials import Trials, settings_in_words
from inchworm_hpc.accuracy.variants import LEAST_ORDERS
from inchworm_hpc.accuracy.verdict import GivenUp, budget_of
from inchworm_hpc.errors import InputError
from inchworm_hpc.job.job import Job, with_solver
from inchworm_hpc.job.solver import capabilities_of
from inchworm_hpc.results.budget import ErrorBudget
from inchworm_hpc.results.result import Result, has_caution
from inchworm_hpc.runner.checkpoints import RanAway
from inchworm_hpc.wording import duration

#: If the other errors leave less than this share to the noise, a higher order is cheaper than the samples.
#: Where there is no higher order, the second share is still worth a try.
_LEAST_ROOM, _LAST_ROOM = 0.25, 0.08
#: A grid is improved again if its errors take more than this share of a demand of the higher orders.
_GRID_SHARE = 0.55
#: The noise aims at this share of its room, since it is itself uncertain.
_FILL = 0.8
#: With no more noise than this share, the likely errors are taken as they are.
_QUIET = 1.5
#: A trial tells the samples of a run that has up to this many times its own, and the next trial has at most that.
_REACH, _LONGEST_STRIDE = 12, 16
#: The shares of the CPU limit for the first trial of an order, and for a run that will not meet the tolerance.
_FIRST_TRIAL, _CONSOLATION = 0.4, 0.1
#: Few samples are shared out badly, so a cheap trial may overstate a cost by this factor.
_OVERSTATEMENT = 10
#: The bounds hold about this many standard errors.
_ERRORS_IN_BOUNDS = 6
_MOST_ROUNDS = 40


def _factor(rung: Rung, least_room: float) -> float:
    """The factor on the highest order's samples that meets all demands. A hopeless one wants noise below its error."""
    factors = [scatter_factor(rung.highest)]
    for demand in rung.demands:
        room = demand.room if demand.room >= least_room else max((1 - demand.room) / 2, 0.5)
        factors.append((demand.noise_of_orders / (_FILL * room)) ** 2)
    return max(factors)


def _surely_above(demand: Demand, share: float) -> bool:
    """Whether the truncation error takes more than this share of a demand, whatever the noise."""
    doubt = demand.noise_of_orders / 2 if demand.noise_of_orders > _QUIET else 0
    return demand.likely("truncation") - doubt > share


class OrderSearch:
    """Finds the run that meets the tolerance, or else the best at a modest cost. All methods are collective."""

    def __init__(self, request: Job, grids: list[Job], trials: Trials) -> None:
        self._request, self._trials, self._limit, self._given_up = request, trials, trials.limit, GivenUp()
        self._given_order = request.solver.max_order
        self._has_samples = "samples" not in request.solver.left_out or request.solver.target_error is not None
        self._grids = GridSearch(request, trials)
        first, seconds = Grid(self._grids.first(grids), {}), (1 - _CONSOLATION) * self._limit
        self._ladder = Ladder(first, self._given_order, trials.pending.tolerance, seconds, trials)
        self._relax_if_hopeless()
        self._ladder.grid = self._grids.best(first.job, self._ladder.tolerance)
        if not self._grids.is_measured(self._ladder.grid):  # then no work can lead to a bound
            self._ladder.seconds = min(seconds, trials.spent + _CONSOLATION * self._limit)
        orders = range(max(self._given_order or 0, LEAST_ORDERS), 1, -1)
        self._rung = self._ladder.rung(next((order for order in orders if self._try(order)), 1))
        self._lower: Rung | None = None
        self._may_climb = True
        self._run: Result | None = None
        self._judged_by: dict[str, Result] = {}  # the trials behind the verdict on that run

    def search(self) -> tuple[Job, ErrorBudget]:
        """The job of the last run, and its budget."""
        has_hope = self._rung.order >= LEAST_ORDERS and self._grids.is_measured(self._ladder.grid)
        for _ in range(_MOST_ROUNDS if has_hope else 0):
            if self._improve_grid() or self._climb():
                continue
            if self._is_hopeless():
                break
            if not (job := self._next_run()):
                if not self._sample_more():
                    break
            elif (budget := self._solve(job, self._rung)).met:
                return job, budget
        return self._settle()

    def _relax_if_hopeless(self) -> None:
        """If the noise alone is far beyond the limit, aim at what a share of it can reach."""
        if not self._try(LEAST_ORDERS):
            self._given_up = GivenUp()  # it may yet fit on the final grid
            return
        ladder, trial = self._ladder, self._ladder.trial(LEAST_ORDERS)
        noise = _ERRORS_IN_BOUNDS * self._trials.noise_of(trial) / ladder.tolerance
        seconds = self._trials.costs.seconds_per_sample(trial.job) * drawn(trial) * min(noise, 1e100) ** 2
        if seconds > _OVERSTATEMENT**2 * self._limit:
            self._given_up.seconds = seconds
            ladder.tolerance *= math.sqrt(seconds / (_CONSOLATION * self._limit))
            ladder.seconds = self._trials.spent + _CONSOLATION * self._limit

    def _is_in_reach(self, order: float, samples: float) -> bool:
        """Whether there can be a run of this order with at least these samples. If not, it notes why."""
        given_up, trials = self._given_up, self._trials
        if order > (highest := capabilities_of(self._request.solver).highest_order):
            given_up.order_limit = f"order {highest} is the highest that the solver has"
            return False
        job = self._ladder.job(int(order))
        needed = max(trials.costs.seconds(job) / _FIRST_TRIAL, trials.costs.seconds_per_sample(job) * samples)
        if needed > self._limit or not trials.can_afford([job], self._ladder.seconds):
            given_up.seconds = max(given_up.seconds, trials.spent + needed)
            return False
        return True

    def _try(self, order: int, samples: float = 0.0) -> bool:
        """Make the first trial of an order whose run will take at least these samples, or note why there is none."""
        if not self._is_in_reach(order, samples):
            return False
        try:
            self._ladder.trial(order)
        except (InputError, RanAway) as error:
            fault = "its trials ran away" if isinstance(error, RanAway) else "it does not fit in RAM"
            self._given_up.order_limit = f"order {order} is of no use, since {fault}"
            return False
        return True

    def _improve_grid(self) -> bool:
        """Refine the grid if it takes too much of a demand: a small current may ask more than it did at order 2."""
        grid, rung = self._ladder.grid, self._rung
        if max(demand.grid for demand in rung.demands) <= _GRID_SHARE:
            return False
        self._ladder.grid = better = self._grids.improved(grid, rung.demands)
        if better.job is grid.job:
            return False
        old, new = grid.job.solver, better.job.solver
        if (old.dt, old.memory_cutoff) != (new.dt, new.memory_cutoff):
            self._run = self._lower = None
        self._rung = self._ladder.rung(rung.order, self._run)
        return True

    def _wants_higher_order(self) -> bool:
        """Whether the tail of the series leaves too little room, and a shorter tail would help."""
        rung = self._rung
        if any(demand.grid > 1 for demand in rung.demands):
            return any(_surely_above(demand, max(demand.grid, 1)) for demand in rung.demands)
        if rung.results["job"] is not rung.highest:
            tails = self._trials.demands(rung.results | {"job": rung.highest}, self._ladder.tolerance)
            distance = rung.demands[0].likely("truncation") - tails[0].likely("truncation")
            if distance > 1 - _LAST_ROOM or max(tail.likely("truncation") for tail in tails) < _LEAST_ROOM:
                return False
        return any(_surely_above(demand, 1 - _LEAST_ROOM - min(demand.grid, 0.5)) for demand in rung.demands)

    def _climb(self) -> bool:
        """Go up one order, if that is wanted and can be afforded."""
        if not (self._may_climb and self._wants_higher_order()):
            return False
        rung = self._rung
        # The next order will hardly need fewer samples for the same noise.
        samples = drawn(rung.highest) * max(demand.noise_of_orders for demand in rung.demands) ** 2
        samples /= _OVERSTATEMENT
        # In the cold the first order with a bound has a wide one, so the climb is in vain unless it gets past that.
        first = first_bounded_order(rung.highest.job, rung.demands)
        has_hope = rung.order >= first or self._is_in_reach(first + 1, samples)
        self._may_climb = has_hope and self._try(rung.order + 1, samples)
        if self._may_climb:
            self._lower, self._rung = rung, self._ladder.rung(rung.order + 1, self._run)
        return self._may_climb

    def _is_hopeless(self) -> bool:
        """Whether errors that no sample removes leave no room, or the job's own samples are too few."""
        rung, run = self._rung, self._run
        if run and self._has_samples and run.job.solver.max_order == (self._given_order or rung.order):
            noise = self._trials.noise_of(run) / self._ladder.tolerance
            if 4 * noise > rung.demands[0].room - _LAST_ROOM:
                return True
        if run and (self._ladder.tolerance > self._trials.pending.tolerance or has_caution(run, "slow-relaxation")):
            return True
        return any(_surely_above(demand, 1 - _LAST_ROOM - demand.grid) for demand in rung.demands)

    def _runs_on_top(self) -> bool:
        """Whether the run can take the place of the highest trial."""
        return not self._has_samples and (self._given_order or self._rung.order) == self._rung.order

    def _planned(self, rung: Rung, factor: float) -> Job:
        """The job with as little noise as the highest trial has with this factor on its samples."""
        request, order = self._request.solver, self._given_order or rung.order
        own = rung.results.get(f"order {order}", rung.highest)
        noise, aim = self._trials.noise_of(own), self._trials.noise_of(rung.highest)
        factor *= 1 if own is rung.highest else (2 * noise / (aim or math.inf)) ** 2
        job = self._ladder.job(order, max(factor, 1) * drawn(own, request.runs), request.runs)
        job = with_solver(job, samples=request.samples, target_error=request.target_error) if self._has_samples else job
        return self._trials.with_target_samples(job)

    def _next_run(self) -> Job | None:
        """The job that should meet the tolerance, if the trials tell that, and it is new and can be afforded."""
        rung, trials = self._rung, self._trials
        factor = max(_factor(rung, _LAST_ROOM), 2 if rung.highest is self._run else 0)
        if factor > (_REACH if self._runs_on_top() else 1):
            return None
        job = self._planned(rung, factor)
        is_new = not self._run or self._run.job.solver != job.solver
        if not is_new and self._judged_by.get(f"order {rung.order}") is rung.highest:
            return None  # it has been judged by these trials
        if is_new and not self._has_samples and trials.spent + trials.costs.seconds(job) > self._limit:
            return None
        self._ladder.quieten(rung, factor)
        return job

    def _sample_more(self) -> bool:
        """Make the next trial of the highest order. False if the samples that it leads to are beyond the limit."""
        rung, trials = self._rung, self._trials
        factor, samples = max(_factor(rung, _LAST_ROOM), 2), drawn(rung.highest)
        stride = min(max(factor / (_REACH / 2) if self._runs_on_top() else factor, 2), _LONGEST_STRIDE)
        job = self._ladder.job(rung.order, stride * samples)
        needed = trials.spent + trials.costs.seconds_per_sample(job) * samples * factor
        is_cheap = trials.costs.seconds(job) <= _CONSOLATION * self._limit / 2
        is_out_of_reach = needed > (_OVERSTATEMENT if is_cheap else 1) * self._limit
        if is_out_of_reach or not self._ladder.raise_samples(rung.order, stride * samples):
            self._given_up.seconds = max(self._given_up.seconds, needed)
            return False
        self._ladder.quieten(rung, stride)
        self._rung = self._ladder.rung(rung.order, self._run)
        return True

    def _solve(self, job: Job, rung: Rung) -> ErrorBudget:
        """Make this run, unless it is the last one, and judge it by the trials up to a rung."""
        trials, given_up = self._trials, self._given_up
        if not self._run or self._run.job.solver != job.solver:
            self._ladder.rung(rung.order, self._run)  # any trials that are still due
            if self._run:
                trials.launch.world.say("its bounds are too large")
            cost = f"about {duration(trials.costs.seconds(job))} of CPU time, after {duration(trials.spent)}"
            trials.launch.world.say(f"chose {settings_in_words(job.solver)}: {cost} for the trials")
            self._run = trials.run(job)
        self._rung = self._ladder.rung(rung.order, self._run)
        self._judged_by = results = self._rung.results | {"job": self._run}
        given_up.seconds = max(given_up.seconds, self._ladder.grid.shortfall)
        return trials.on_root(lambda: budget_of(self._request, trials.pending, results, given_up))

    def _consolation(self, rung: Rung) -> tuple[float, float]:
        """The worst demand's bound after a run of modest cost, and that run's factor on the samples."""
        seconds = min(_CONSOLATION * self._limit, self._limit - self._trials.spent)
        of_trial = self._trials.costs.seconds_per_sample(rung.highest.job) * drawn(rung.highest)
        factor = max(min(seconds / (of_trial or math.inf), _factor(rung, _LEAST_ROOM)), 1)
        return max(1 - demand.room + demand.noise_of_orders / math.sqrt(factor) for demand in rung.demands), factor

    def _settle(self) -> tuple[Job, ErrorBudget]:
        """The best run at a modest cost, when the tolerance seems out of reach."""
        rung, lower, run = self._rung, self._lower, self._run
        if lower and not self._given_order and self._consolation(lower)[0] < self._consolation(rung)[0]:
            self._given_up.higher_order, rung = rung.results, lower
        _, factor = self._consolation(rung)
        if run and run.job.solver.max_order == (self._given_order or rung.order):
            job = run.job
        else:
            self._ladder.quieten(rung, factor)
            job = self._planned(rung, factor)
        return job, self._solve(job, rung)
