"""Solving a job to a tolerance: what is asked for, what a file already holds of it, and the search."""

import dataclasses
import logging
import math
import numbers
from pathlib import Path

from inchworm_hpc.accuracy.costs import costs_of
from inchworm_hpc.accuracy.grid_search import first_grids
from inchworm_hpc.accuracy.order_search import OrderSearch
from inchworm_hpc.accuracy.trials import Setting, Trials, settings_in_words
from inchworm_hpc.accuracy.variants import LEAST_ORDERS, LEAST_RUNS, with_solver
from inchworm_hpc.accuracy.verdict import Findings, budget_of
from inchworm_hpc.errors import Abandoned, InputError
from inchworm_hpc.io.results.resultfile import load_result
from inchworm_hpc.job.job import Job, require_grid_and_order
from inchworm_hpc.results.budget import ErrorBudget
from inchworm_hpc.results.result import Result
from inchworm_hpc.runner.compiling import compile_once, kernels_for
from inchworm_hpc.runner.start import refuse_other_job, refuse_other_kind
from inchworm_hpc.wording import duration

log = logging.getLogger("inchworm_hpc")
#: The seconds of the cost model that the trials and the run may take, unless the user says otherwise.
CPU_LIMIT = 900.0
#: Those that `inchworm plan` spends on trials.
_REHEARSAL_SECONDS = 30.0


def _is_positive(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value) > 0


def check_tolerance(job: Job, tolerance: float | None, cpu_limit: float | None = None) -> None:
    """Refuse a job that cannot be solved to this tolerance, or without one."""
    if tolerance is None:
        if cpu_limit is not None:
            raise InputError("a CPU limit is for a tolerance: give one, or a wall time instead")
        require_grid_and_order(job)
    elif not (_is_positive(tolerance) and math.isfinite(tolerance)):
        raise InputError(f"tolerance: must be a finite number greater than 0 (got {tolerance!r:.40})")
    elif not (cpu_limit is None or _is_positive(cpu_limit)):
        raise InputError(f"cpu_limit: must be a time greater than 0 (got {cpu_limit!r:.40})")
    elif job.solver.runs < LEAST_RUNS:
        raise InputError(f"solver.runs: a verdict needs at least {LEAST_RUNS}")


def _resumed(findings: Findings, path: Path) -> tuple[Findings, Result]:
    """The file's result. A run that is extended, or that was made without a tolerance, keeps its keys."""
    request, earlier = findings.request, load_result(path)
    old, new, budget = earlier.job.solver, request.solver, earlier.budget
    refuse_other_kind(request, earlier, path)
    keys = {key: getattr(old, key) for key in new.left_out}
    if new.target_error is not None and new.target_error == old.target_error:
        keys["samples"] = old.samples
    try:
        as_stored = with_solver(request, **keys)
    except InputError as error:
        raise InputError(f"cannot resume {path}: {error}") from None
    refuse_other_job(as_stored, earlier, path)
    has_grown = (old.t_max, old.runs) != (new.t_max, new.runs)
    if budget is None or (has_grown if budget.errors else budget.chosen):
        kept = {key: value for key, value in keys.items() if value}
        findings = dataclasses.replace(findings, request=as_stored, kept=kept)
    return findings, earlier


def _is_answer(earlier: Result, findings: Findings) -> bool:
    """Whether a search would only end where the earlier one did."""
    budget = earlier.budget
    if findings.kept or not (budget and budget.errors and earlier.complete):
        return False
    old, new = earlier.job.solver, findings.request.solver
    is_same = (old.t_max, old.runs, budget.tolerance) == (new.t_max, new.runs, findings.tolerance)
    return is_same and (budget.met or findings.cpu_limit <= budget.cpu_limit)


def _as_requested(job: Job, request: Job) -> Job:
    """The request on the grid of this job, with the keys that it gives and otherwise plain ones."""
    solver = request.solver
    order = solver.max_order or (None if solver.method == "bare" else LEAST_ORDERS)
    return with_solver(request, dt=job.solver.dt, memory_cutoff=job.solver.memory_cutoff, max_order=order)


def _search(findings: Findings, grids: list[Job], trials: Trials, setting: Setting) -> Result:
    request = findings.request
    compile_once(kernels_for(request), setting.world, setting.stopper)
    if request.solver.method == "differential":
        trials.costs = costs_of(grids[0], setting.world, setting.stopper)
        limit = duration(findings.cpu_limit)
        trials.say(f"making trials for a tolerance of {findings.tolerance:g}, with a limit of {limit} of CPU time")
        job = OrderSearch(findings, grids, trials).search()
    else:
        job = _as_requested(grids[-1], request)
        job = job if findings.kept else trials.with_target_samples(job)
        trials.say(f"chose {settings_in_words(job.solver)}, without trials")
        findings.results = {"job": trials.run(job)}
    return trials.conclude(job, trials.on_root(lambda: budget_of(findings)))


class _Enough(Exception):
    """Its argument is the job that would be solved next."""


class _Rehearsal(Trials):
    """It ends at the first run, or at the first trial that is not cheap."""

    def trial(self, job: Job) -> Result:
        if not self.can_afford([job], seconds=_REHEARSAL_SECONDS):
            raise _Enough(job, False)
        return super().trial(job)

    def run(self, job: Job) -> Result:
        raise _Enough(job, True)


def _begin(
    findings: Findings, earlier: Result | None, setting: Setting, kind: type[Trials] = Trials
) -> tuple[list[Job], Trials]:
    grids = setting.world.on_root(lambda: first_grids(findings.request))
    pending = ErrorBudget(tolerance=findings.tolerance, cpu_limit=findings.cpu_limit, chosen=findings.kept)
    return grids, kind(_as_requested(grids[0], findings.request), pending, earlier, setting)


def first_choice(job: Job, tolerance: float, cpu_limit: float | None, setting: Setting) -> tuple[Job, bool]:
    """The job that a search would run first, and True; or its first trial that is not cheap, and False."""
    findings = Findings(job, tolerance, cpu_limit or CPU_LIMIT)
    try:
        _search(findings, *_begin(findings, None, setting, _Rehearsal), setting)
    except _Enough as enough:
        return enough.args
    raise AssertionError("every search has a run")


def solve_within(
    job: Job, tolerance: float, cpu_limit: float | None, resume: bool, setting: Setting
) -> tuple[Result, int]:
    """Collective. The result with its budget; or an unfinished one, and why it was stopped."""
    world, path = setting.world, setting.path
    asked, earlier = Findings(job, float(tolerance), float(cpu_limit or CPU_LIMIT)), None
    findings = asked
    if resume and path and world.on_root(path.exists):
        findings, earlier = world.on_root(lambda: _resumed(asked, path))
        if _is_answer(earlier, findings):
            return earlier, 0
        if world.rank == 0:
            log.info("resuming %s", path)
    grids, trials = _begin(findings, earlier, setting)
    try:
        return _search(findings, grids, trials, setting), 0
    except Abandoned as stop:
        trials.save()
        return trials.unfinished(), stop.reason
