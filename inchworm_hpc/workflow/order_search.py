"""Choosing the order and the samples for a tolerance.

Trials climb a ladder of orders, and get more samples until they tell what the run needs. The run then takes the
place of the highest trial, so the dearest solve is made only once. If its bounds miss after all, the climb goes on.
"""

import math
from dataclasses import dataclass, field

from inchworm_hpc.analysis.estimate import ErrorBudget
from inchworm_hpc.analysis.outlook import Demand, demands
from inchworm_hpc.analysis.result import Result, largest_error
from inchworm_hpc.analysis.steady import LINEAR_SCATTER, scatter_of
from inchworm_hpc.durations import duration
from inchworm_hpc.errors import InputError
from inchworm_hpc.model.job import MAX_ORDER, MAX_SAMPLES, Job
from inchworm_hpc.workflow.checkpoints import RanAway
from inchworm_hpc.workflow.costs import least_samples
from inchworm_hpc.workflow.grid_search import Grid, GridSearch, round_samples
from inchworm_hpc.workflow.trials import Trials, settings_in_words
from inchworm_hpc.workflow.variants import LEAST_ORDERS, LEAST_RUNS, orders_up_to, with_solver
from inchworm_hpc.workflow.verdict import Findings, budget_of

_FIRST_SAMPLES, _TRIAL_RUNS = 32, 8
#: If the other errors leave less than this share of a demand to the noise, a higher order is cheaper than the samples.
_LEAST_ROOM = 0.25
#: Where there is no higher order, this much is still worth a try.
_LAST_ROOM = 0.08
#: The noise aims at this share of its room, since it is itself uncertain.
_FILL = 0.8
#: A trial tells the samples of a run that has up to this many times its own.
_REACH = 12
#: The shares of the CPU limit for the first trial of an order, and for a run that will not meet the tolerance.
_FIRST_TRIAL, _CONSOLATION = 0.4, 0.1
#: A steady state's propagators aim at this scatter.
_SAFE_SCATTER = LINEAR_SCATTER / 1.4
_MOST_ROUNDS = 40


def _drawn(result: Result) -> float:
    """The samples that it has really had."""
    return max(result.job.solver.samples, least_samples(result.job))


def _scatter_factor(result: Result) -> float:
    """By which a steady state needs more samples for its error bars to hold, or 0 if they do."""
    scatter = scatter_of(result) if result.job.solver.is_steady else 0.0
    return (scatter / _SAFE_SCATTER) ** 2 if scatter > LINEAR_SCATTER else 0.0


def _room(demand: Demand) -> float:
    """The share that is left for the noise."""
    return 1 - demand.likely("truncation") - demand.grid


@dataclass
class _Rung:
    """What the trials up to one order have shown."""

    order: int
    results: dict[str, Result] = field(repr=False)
    found: list[Demand]

    @property
    def highest(self) -> Result:
        return self.results[f"order {self.order}"]

    def factor(self, least_room: float) -> float:
        """On the samples of the highest order, to meet all demands. A hopeless one asks for noise below its error."""
        rooms = (_room(d) if _room(d) >= least_room else max(min(1 - _room(d), 1e6) / 2, 0.5) for d in self.found)
        factors = ((d.noise_of_orders / (_FILL * room)) ** 2 for d, room in zip(self.found, rooms, strict=True))
        return max(*factors, _scatter_factor(self.highest))


class OrderSearch:
    """All methods are collective."""

    def __init__(self, findings: Findings, trials: Trials) -> None:
        request, tolerance, cpu_limit = findings.request, findings.tolerance, findings.cpu_limit
        self._request, self._tolerance, self._limit, self._trials = request, tolerance, cpu_limit, trials
        self._grids = GridSearch(request, trials)
        self._given_order = request.solver.max_order
        self._has_samples = "samples" not in request.solver.left_out or request.solver.target_error is not None
        #: The tolerance that the work aims at, which is looser if the real one is hopeless.
        self._aim = tolerance
        self._for_trials = (1 - _CONSOLATION) * cpu_limit
        self._samples: dict[int, int] = {}
        self._findings = findings
        self._grid: Grid

    def _job(self, order: int, samples: float | None = None, runs: int = _TRIAL_RUNS) -> Job:
        count = round_samples(min(samples or self._samples.get(order, _FIRST_SAMPLES), MAX_SAMPLES / 2))
        return with_solver(self._grid.job, max_order=order, samples=count if order > 1 else _FIRST_SAMPLES, runs=runs)

    def _trial(self, order: int) -> Result:
        """Too few samples can make a high order run away."""
        if (baseline := self._grid.variants.get("baseline")) and order <= (baseline.job.solver.max_order or 1):
            wanted = self._samples.get(order, 0) * _TRIAL_RUNS
            if wanted <= baseline.job.solver.samples * LEAST_RUNS:
                return baseline if order > 1 else self._trials.trial(self._job(1, runs=LEAST_RUNS))
        try:
            return self._trials.trial(self._job(order))
        except RanAway:
            job = self._job(order)
            self._samples[order] = round_samples(_REACH * max(job.solver.samples, least_samples(job)))
            if not self._trials.can_afford([self._job(order)], _FIRST_TRIAL * self._limit):
                raise
            return self._trials.trial(self._job(order))

    def _can_try(self, order: int) -> bool:
        """Make the first trial of an order, or note why there is none."""
        findings, job = self._findings, self._job(min(order, MAX_ORDER["differential"]))
        seconds = self._trials.costs.seconds(job)
        if order > MAX_ORDER["differential"]:
            findings.order_limit = f"order {order - 1} is the highest that the solver has"
        elif not (seconds <= _FIRST_TRIAL * self._limit and self._trials.can_afford([job], self._for_trials)):
            findings.needed = max(findings.needed, self._trials.spent + seconds / _FIRST_TRIAL)
        else:
            try:
                return bool(self._trial(order))
            except InputError:
                findings.order_limit = f"order {order} of this job does not fit in memory"
            except RanAway:
                findings.order_limit = f"the trials of order {order} ran away"
        return False

    def _rung(self, top: int, run: Result | None = None) -> _Rung:
        """A run takes the place of the trial of its order, unless it has more noise."""
        own = min(self._given_order or top, top)
        results = {f"order {order}": self._trial(order) for order in orders_up_to(top, own)}
        if run and run.job.solver.max_order == own:
            trial = results[f"order {own}"]
            is_quieter = _drawn(run) * run.job.solver.runs >= _drawn(trial) * trial.job.solver.runs
            results[f"order {own}"] = run if is_quieter else trial
        results |= self._grid.variants | {"job": results[f"order {own}"]}
        return _Rung(top, results, self._trials.on_root(lambda: demands(results, self._aim)))

    def _wants_higher_order(self, rung: _Rung) -> bool:
        """Whether the tail of the series clearly leaves too little room, and a shorter tail would help."""
        tails = rung.found
        if rung.results["job"] is not rung.highest:
            on_top = rung.results | {"job": rung.highest}
            tails = self._trials.on_root(lambda: demands(on_top, self._aim))
            if rung.found[0].likely("truncation") - tails[0].likely("truncation") > 1 - _LEAST_ROOM:
                return False  # the given order is itself too far from the highest
            if max(tail.likely("truncation") for tail in tails) < _LEAST_ROOM:
                return False
        for demand in rung.found:
            doubt = demand.noise_of_orders / 2 if demand.noise_of_orders > 1.5 else 0
            if demand.likely("truncation") - doubt > 1 - _LEAST_ROOM - min(demand.grid, 0.5):
                return True
        return False

    def _quieten(self, rung: _Rung, factor: float) -> None:
        """Give the lower orders half of the noise that the highest will have with this factor on its samples."""
        aim = largest_error(rung.highest) / math.sqrt(max(factor, 1e-6)) / 2
        for name, result in rung.results.items():
            order = result.job.solver.max_order or 1
            if name.startswith("order") and 1 < order < rung.order:
                own = max((largest_error(result) / aim) ** 2 if aim else 0, _scatter_factor(result))
                samples = own * _drawn(result) * result.job.solver.runs / _TRIAL_RUNS
                samples = min(samples, 4 * max(factor, 1) * _drawn(rung.highest))
                if own > 1.5 and self._trials.can_afford([self._job(order, samples)], self._for_trials):
                    self._samples[order] = max(round_samples(samples), self._samples.get(order, 0))

    def _planned(self, rung: _Rung, factor: float) -> Job:
        """The job with as little noise as the highest trial has with this factor on its samples."""
        request, highest = self._request.solver, rung.highest
        order = self._given_order or rung.order
        own = highest if order >= rung.order else rung.results[f"order {order}"]
        if own is not highest:
            factor *= (2 * largest_error(own) / (largest_error(highest) or math.inf)) ** 2
        samples = max(factor * own.job.solver.runs / request.runs, 1) * _drawn(own)
        job = with_solver(self._job(order, samples, request.runs), target_error=request.target_error)
        return with_solver(job, samples=request.samples) if self._has_samples else job

    def _run(self, job: Job) -> Result:
        trials = self._trials
        job = job if self._findings.kept else trials.with_target_samples(job)
        seconds = duration(trials.costs.seconds(job))
        trials.say(f"chose {settings_in_words(job.solver)}, which will take about {seconds} of CPU time")
        return trials.run(job)

    def _relax_if_hopeless(self) -> None:
        """If the noise alone is far beyond the limit, no fine grid is worth its cost."""
        if not self._can_try(LEAST_ORDERS):
            return
        trial = self._trial(LEAST_ORDERS)
        # The bounds hold about six standard errors.
        seconds = self._trials.costs.a_sample(trial.job) * _drawn(trial) * (6 * largest_error(trial) / self._aim) ** 2
        if seconds > 100 * self._limit:
            self._findings.needed = seconds
            self._aim *= math.sqrt(seconds / (_CONSOLATION * self._limit))

    def _first_order(self) -> int:
        """The highest one of the first ladder. Its trial has been made, or else it is 1."""
        wanted = max(self._given_order or 0, LEAST_ORDERS)
        return next((order for order in range(wanted, 1, -1) if self._can_try(order)), 1)

    def search(self, grids: list[Job]) -> tuple[Job, Findings]:
        """The job of the last run, and what is known of its errors."""
        self._grid = Grid(self._grids.first(grids), {})
        self._relax_if_hopeless()
        self._grid = self._grids.best(self._grid.job, self._aim)
        rung, run, lower = self._rung(self._first_order()), None, None
        may_climb = rung.order >= LEAST_ORDERS
        for _ in range(_MOST_ROUNDS if may_climb else 0):
            if max(demand.grid for demand in rung.found) > 0.55:
                grid, self._grid = self._grid, self._grids.improved(self._grid, rung.found)
                if self._grid.job is not grid.job:
                    run = run if run and run.job.solver.dt == self._grid.job.solver.dt else None
                    run = run if run and run.job.solver.memory_cutoff == self._grid.job.solver.memory_cutoff else None
                    rung, lower = self._rung(rung.order, run), None
                    continue
            if may_climb and self._wants_higher_order(rung) and (may_climb := self._can_try(rung.order + 1)):
                lower, rung = rung, self._rung(rung.order + 1, run)
                continue
            factor = rung.factor(_LAST_ROOM)
            is_hopeless = min(map(_room, rung.found)) < _LAST_ROOM and max(d.noise_of_orders for d in rung.found) < 1.5
            if is_hopeless and not factor > _REACH:
                break
            runs_on_top = not self._has_samples and (self._given_order or rung.order) == rung.order
            if factor <= (_REACH if runs_on_top else 1) or rung.highest is run:
                factor = max(factor, 2) if rung.highest is run else factor
                job = self._planned(rung, factor)
                if run and job.solver == run.job.solver:
                    factor = 2
                elif self._has_samples or self._trials.spent + self._trials.costs.seconds(job) <= self._limit:
                    self._quieten(rung, factor)
                    run = self._run(job)
                    rung = self._rung(rung.order, run)
                    if self._note(rung, run).met or self._samples_are_too_few(run):
                        return run.job, self._findings
                    self._trials.say(
                        f"the bounds add up to {budget_of(self._findings).bound:.1e}, so the search goes on"
                    )
                    continue
            if not self._sample_more(rung, factor, runs_on_top):
                break
            rung = self._rung(rung.order, run)
        return self._settle(rung, lower, run)

    def _samples_are_too_few(self, run: Result) -> bool:
        return self._has_samples and 2 * largest_error(run) > (1 - _LEAST_ROOM) * self._aim

    def _sample_more(self, rung: _Rung, factor: float, runs_on_top: bool) -> bool:
        """Plan the next trial of the highest order. False if the samples that it leads to are beyond the limit."""
        trials, highest = self._trials, rung.highest
        drawn = _drawn(highest) * highest.job.solver.runs / _TRIAL_RUNS
        step = min(max(factor / 6 if runs_on_top else factor, 2), 16)
        job = self._job(rung.order, step * drawn)
        needed = trials.spent + trials.costs.a_sample(job) * drawn * factor
        # Few samples are shared out badly, so a cheap trial overstates the need.
        is_cheap = trials.costs.seconds(job) <= _CONSOLATION * self._limit / 2 and needed <= 10 * self._limit
        if not ((needed <= self._limit or is_cheap) and trials.can_afford([job], self._for_trials)):
            self._findings.needed = max(self._findings.needed, needed, 1.5 * self._limit)
            return False
        self._samples[rung.order] = job.solver.samples
        self._quieten(rung, step)
        return True

    def _consolation(self, rung: _Rung) -> tuple[float, float]:
        """The worst demand's bound after a run of modest cost, and that run's factor on the samples."""
        seconds = min(_CONSOLATION * self._limit, self._limit - self._trials.spent)
        affordable = seconds / (self._trials.costs.a_sample(rung.highest.job) * _drawn(rung.highest) or math.inf)
        factor = max(min(affordable, rung.factor(_LEAST_ROOM)), 1)
        return max(1 - _room(d) + d.noise_of_orders / math.sqrt(factor) for d in rung.found), factor

    def _settle(self, rung: _Rung, lower: _Rung | None, run: Result | None) -> tuple[Job, Findings]:
        """The best run at a modest cost, when the tolerance seems out of reach."""
        best = lower if lower and self._consolation(lower)[0] < self._consolation(rung)[0] else rung
        if best is not rung and not self._given_order:
            self._findings.beyond = rung.results
        else:
            best = rung
        _, factor = self._consolation(best)
        if not (run and run.job.solver.max_order == (self._given_order or best.order) and factor < 4):
            self._quieten(best, factor)
            run = self._run(self._planned(best, factor))
        self._note(self._rung(best.order, run), run)
        return run.job, self._findings

    def _note(self, rung: _Rung, run: Result) -> ErrorBudget:
        self._findings.results = rung.results | {"job": run}
        self._findings.needed = max(self._findings.needed, self._grid.shortfall * 3)
        return self._trials.on_root(lambda: budget_of(self._findings))
