"""What the computing commands need beyond the public functions. `--set` and `--vary` arrive as they were typed."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from inchworm_hpc.accuracy.plan import forecast
from inchworm_hpc.accuracy.tolerance import check_tolerance, first_choice, pending_budget
from inchworm_hpc.accuracy.trials import settings_in_words
from inchworm_hpc.api import checks
from inchworm_hpc.api.calling import Caller, on_root
from inchworm_hpc.errors import InputError
from inchworm_hpc.io.jobs.jobfile import load_job, parse_setting
from inchworm_hpc.job.job import Job
from inchworm_hpc.parallel.team import open_team
from inchworm_hpc.results.result import Result
from inchworm_hpc.runner.checkpoints import Launch
from inchworm_hpc.tasks.solve import solve as solve_task
from inchworm_hpc.views.text import reports

if TYPE_CHECKING:
    from inchworm_hpc.results.sweep import Sweep


def read_job(path: Path, settings: Iterable[str], comm: Any = None) -> Job:
    return on_root(comm, lambda: load_job(path, dict(map(parse_setting, settings))))


def run(job: Job, comm: Any, progress: str, **options: Any) -> Result:
    """As the public `solve`, but it leaves the verdict on a tolerance to the command's summary."""
    return Caller(comm, None, progress).call_resumable(solve_task, job, **options)


def sweep(
    path: Path, settings: Iterable[str], vary: Iterable[str], comm: Any, progress: str, **options: Any
) -> "Sweep":
    """As the public `sweep`, but with settings for all points. Only rank 0 gets the points."""
    from inchworm_hpc.io.jobs.vary import parse_vary  # `run` does not wait for these
    from inchworm_hpc.tasks.sweep import sweep as sweep_task

    varied, fixed = parse_vary(vary), dict(map(parse_setting, settings))
    if both := varied.keys() & fixed.keys():
        raise InputError(f"{min(both)} is given to both --set and --vary")
    caller = Caller(comm, None, progress)
    return caller.call_resumable(sweep_task, path, varied, settings=fixed, for_all_ranks=False, **options)


def plan(
    job: Job, ranks: int, tolerance: float | None, cpu_limit: float | None, relative_tolerance: float | None
) -> Iterable[str]:
    """Yield the lines of a forecast as they become known. A job that would not fit is refused after them."""
    check_tolerance(job, tolerance, cpu_limit, checks.fraction("relative_tolerance", relative_tolerance))
    if tolerance is not None:
        pending = pending_budget(tolerance, cpu_limit, relative_tolerance)
        with open_team(None) as team:
            job, is_run = first_choice(job, pending, Launch(team))
        yield from reports.choice_lines(settings_in_words(job.solver), is_run, pending.cpu_limit)
    found = forecast(job, ranks)
    yield from reports.forecast_lines(found, job, ranks)
    if not found.fits:
        raise InputError("the job does not fit in this machine's RAM: see solver.memory_cutoff")
