"""Solving a job for each point of a grid. The points are shared out among groups of ranks, and saved as they finish."""

import contextlib
import logging
import math
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from inchworm_hpc.accuracy.trials import Setting
from inchworm_hpc.errors import Abandoned, InchwormError, InputError
from inchworm_hpc.io.output import behind_link
from inchworm_hpc.io.results.sweepfile import SweepFile, packed, read_sweep
from inchworm_hpc.job import scan as scans
from inchworm_hpc.job.job import Job
from inchworm_hpc.job.solver import distinct_runs
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.errands import Errands, best_group_count
from inchworm_hpc.parallel.ram import fits_here
from inchworm_hpc.parallel.stopping import abandoned, describe
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.results.point import Point, fingerprint_of, point_of
from inchworm_hpc.results.result import Result
from inchworm_hpc.results.sweep import Sweep, describe_scan, tolerance_facts
from inchworm_hpc.runner.compiling import compile_once, kernels_for
from inchworm_hpc.runner.problem import method_of, problem_of, ram_need
from inchworm_hpc.runner.tapes import self_energy_tapes
from inchworm_hpc.tasks.saving import holding
from inchworm_hpc.tasks.solve import launched, solve_on
from inchworm_hpc.tasks.sweep_points import Accuracy, jobs_of, kept_points
from inchworm_hpc.wording import counted

log = logging.getLogger("inchworm_hpc")
#: After a point that was quicker than this, the next is not worth a checkpoint of its own. Its bits are the same.
_QUICK_SECONDS = 10.0
#: From this order on, all ranks build the tapes together, and not each group for itself.
_ORDER_OF_DEAR_TAPES = 4


class _Task(NamedTuple):
    number: int
    settings: dict[str, Any]
    job: Job
    scratch: Path | None


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Hundreds of points would drown the log, and each keeps its own warnings."""

    def is_of_the_sweep(record: logging.LogRecord) -> bool:
        return record.pathname == __file__

    log.addFilter(is_of_the_sweep)
    try:
        yield
    finally:
        log.removeFilter(is_of_the_sweep)


class _Ledger:
    """Rank 0's account of the points."""

    def __init__(self, start: Sweep, jobs: list[Job], file: SweepFile | None, progress: Progress | None) -> None:
        self._start, self._points, self._file, self._progress = start, list(start.points), file, progress
        self.tasks = [
            _Task(number, settings, job, file.scratch(settings, fingerprint_of(job)) if file else None)
            for number, (settings, job) in enumerate(zip(start.scan, jobs, strict=True))
            if start.points[number] is None
        ]
        self._done, self._failed, self._fraction = 0, 0, 0.0

    def report(self, share_of_point: float = 0.0) -> None:
        self._fraction = max(self._fraction, (self._done + 0.99 * share_of_point) / len(self.tasks))
        if self._progress:
            self._progress(self._fraction, math.nan)

    def take(self, outcome: tuple[_Task, Point]) -> None:
        task, point = outcome
        self._points[task.number] = point
        if self._file and task.scratch:
            self._file.add(point)
            with contextlib.suppress(OSError):
                task.scratch.unlink()
        self._done, self._failed = self._done + 1, self._failed + bool(point.failure)
        if point.failure and self._failed == 1 and self._done < len(self.tasks):
            log.info("the point %s failed, and the others go on: %s", scans.describe(point.settings), point.failure)
        self.report()

    def close(self, stopped_by: int) -> Sweep:
        """Write the sweep as a whole, and show its warnings."""
        found = Sweep(self._start.scan, self._points, self._start.tolerance)
        if self._file:
            self._file.write(found)
        stopped = [f"stopped by {describe(stopped_by)}"] if stopped_by and None in found.points else []
        for message in (*stopped, *found.warnings()):
            log.warning(message)
        for message in tolerance_facts(found):
            log.info(message)
        return found


class _Solver:
    """Solves points, one after another, on one group of ranks."""

    def __init__(self, accuracy: Accuracy, stopper: Errands, ledger: _Ledger | None) -> None:
        self._accuracy, self._stopper, self._ledger = accuracy, stopper, ledger
        self._last_seconds = math.inf

    def _scratch(self, task: _Task) -> Path | None:
        path = task.scratch
        is_worthwhile = path and (self._last_seconds > _QUICK_SECONDS or path.exists())
        return path if path and is_worthwhile and os.access(path.parent, os.W_OK) else None

    def _report(self, fraction: float, _time: float) -> None:
        if self._ledger and fraction and self._accuracy.tolerance is None:
            self._ledger.report(fraction)

    def _result(self, task: _Task, team: Team) -> Result:
        path, stopper = team.on_root(lambda: self._scratch(task)), self._stopper
        setting = Setting(team.split(0), stopper, path, progress=self._report, keep=False)
        with _quietly():
            result = solve_on(task.job, setting, bool(path), *self._accuracy)
        if not result.complete:
            raise abandoned(team.largest(stopper.reason())[0])
        return result

    def __call__(self, task: _Task, team: Team) -> tuple[_Task, Point] | None:
        """The group's first rank gets the point."""
        began = time.monotonic()
        try:
            result = self._result(task, team)
            point = point_of(task.settings, task.job, result, packed(result)) if team.rank == 0 else None
        except Abandoned:
            raise
        except Exception as error:
            if team.size > 1 and not isinstance(error, InchwormError):
                raise  # the group's other ranks know nothing of it, and would wait for ever
            failure = str(error) if isinstance(error, InchwormError) else repr(error)
            point = Point(settings=task.settings, failure=failure)
        self._last_seconds = time.monotonic() - began
        return (task, point) if point else None


def _group_count(jobs: list[Job], ranks: int, ranks_here: int) -> int:
    """The number of groups that ends soonest, and that fits in this node's RAM if each has the largest job."""
    groups = best_group_count(ranks, len(jobs))
    largest = max(jobs, key=lambda job: job.solver.steps * distinct_runs(job.solver))
    if groups > 1 and "dt" not in largest.solver.left_out:
        need = ram_need(largest, distinct_runs(largest.solver))
        while groups > 1 and not fits_here(need, ranks_here, math.ceil(groups * ranks_here / ranks)):
            groups //= 2
    return groups


def _fill_caches(world: Team, stopper: Errands, jobs: list[Job]) -> None:
    """Collective. Make the kernels and tapes that all groups would make at once. Only rank 0's `jobs` count."""
    for kernels in world.on_root(lambda: sorted(set(map(kernels_for, jobs)))):
        compile_once(kernels, world, stopper)
    job = world.on_root(lambda: max(jobs, key=lambda job: job.solver.max_order or 0))
    has_dear_tapes = method_of(job).has_walkers and (job.solver.max_order or 0) >= _ORDER_OF_DEAR_TAPES
    if world.size > 1 and has_dear_tapes and "dt" not in job.solver.left_out:
        with contextlib.suppress(InputError):  # it is the point that fails
            self_energy_tapes(stopper.interruptibly(lambda: problem_of(job), world), world, stopper)


def _opened(
    scan: scans.Scan, jobs: list[Job], accuracy: Accuracy, path: Path | None, resume: bool
) -> tuple[Sweep, SweepFile | None]:
    """The sweep with the points that an earlier launch has solved, and the file, which then holds it."""
    tolerance = accuracy.tolerance
    start, file = Sweep(scan, [None] * len(scan), tolerance), SweepFile(path) if path else None
    log.info("%s: %s", counted(len(scan), "point"), describe_scan(scan))
    if path and resume and path.exists():
        earlier, file = read_sweep(path)
        start = Sweep(scan, kept_points(earlier, path, scan, jobs, accuracy), tolerance)
        failed = {scans.identity(settings) for settings, _ in earlier.failures} & set(map(scans.identity, scan))
        again = f", and trying again {len(failed)} that failed" if failed else ""
        log.info("resuming %s: keeping %s%s", path, counted(len(start.solved), "point"), again)
    if file and not start.complete:
        file.write(start)
        file.make_folder()
    return start, file


def sweep(
    job: Job | str | os.PathLike[str],
    vary: Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    cpu_limit: float | None = None,
    comm: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    groups: int | None = None,
    progress: Progress | None = None,
    for_all_ranks: bool = True,
) -> Sweep:
    """Collective. Solve a job, with any `settings`, for each combination of the values of the keys in `vary`.

    The other arguments are those of `solve`, but the `groups` of ranks share out the points. Unless it is
    `for_all_ranks`, the others get a sweep without points.
    """
    accuracy = Accuracy(tolerance, cpu_limit)
    with launched(output, comm, resume, overwrite) as (world, path):
        scan, stopper = world.on_root(lambda: scans.scan_of(vary)), Errands(comm, world.on_root(lambda: walltime))
        found, ledger = Sweep(scan, [None] * len(scan), tolerance), None

        def begin() -> int:
            nonlocal ledger
            jobs = jobs_of(job, dict(settings or {}), scan, accuracy, stopper)
            start, file = _opened(scan, jobs, accuracy, path, resume)
            ledger = _Ledger(start, jobs, file, progress)
            return len(ledger.tasks)

        def end() -> Sweep | None:
            nonlocal found
            assert ledger
            found = ledger.close(reason)
            return found if for_all_ranks else None

        reason = _work(world, stopper, ledger, accuracy, groups) if world.on_root(begin) else 0
        return world.on_root(end) or found


def _work(world: Team, stopper: Errands, ledger: _Ledger | None, accuracy: Accuracy, groups: int | None) -> int:
    """Collective, and only rank 0 has the ledger. Solves its tasks, and returns the reason of any stop."""
    tasks, ranks_here = ledger.tasks if ledger else [], world.node.size
    jobs = [task.job for task in tasks]
    count = world.on_root(lambda: min(groups or _group_count(jobs, world.size, ranks_here), world.size, len(jobs)))
    try:
        _fill_caches(world, stopper, jobs)
    except Abandoned as stop:
        return stop.reason
    if ledger:
        ledger.report()
    take = ledger.take if ledger else lambda _outcome: None
    return stopper.run(world, count, tasks, _Solver(accuracy, stopper, ledger), take)


def save(found: Sweep, output: str | os.PathLike[str], overwrite: bool, comm: Any) -> None:
    """See `Sweep.save`."""
    path = behind_link(output)
    with holding(path, comm, overwrite) as world:
        world.on_root(lambda: SweepFile(path).write(found))
