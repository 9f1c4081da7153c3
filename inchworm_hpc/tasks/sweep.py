"""Solving a job for each point of a grid. The points are shared out among groups of ranks, and saved as they finish."""

import contextlib
import logging
import math
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from inchworm_hpc.accuracy.tolerance import CPU_LIMIT, check_tolerance
from inchworm_hpc.errors import Abandoned, InchwormError, InputError, log
from inchworm_hpc.io.jobs.jobfile import JobReader
from inchworm_hpc.io.output import behind_link
from inchworm_hpc.io.results.sweepfile import SweepFile, packed, read_sweep
from inchworm_hpc.job import scan as scans
from inchworm_hpc.job.difference import first_difference
from inchworm_hpc.job.job import Job, as_written, involves_steady_state
from inchworm_hpc.job.parameters import used_parameters
from inchworm_hpc.job.scan import Scan
from inchworm_hpc.job.schema import KeyProblem
from inchworm_hpc.job.settings import find_key, same_key
from inchworm_hpc.job.solver import distinct_runs
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.errands import Errands, best_group_count
from inchworm_hpc.parallel.ram import fits_here
from inchworm_hpc.parallel.stopping import Stopper, abandoned, describe
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.results.budget import RELATIVE_TOLERANCE
from inchworm_hpc.results.sweep import Point, Sweep, fingerprint_of, point_of
from inchworm_hpc.runner.checkpoints import Launch
from inchworm_hpc.runner.compiling import compile_once, kernels_for
from inchworm_hpc.runner.problem import method_of, problem_of, ram_need
from inchworm_hpc.runner.tapes import self_energy_tapes
from inchworm_hpc.tasks.saving import holding
from inchworm_hpc.tasks.solve import launched, solve_on
from inchworm_hpc.views.text.summaries import key_ranges, tolerance_facts
from inchworm_hpc.wording import counted

#: After a point that was quicker than this, the next is not worth a checkpoint of its own. Its bits are the same.
_QUICK_SECONDS = 10.0
#: From this order on, all ranks build the tapes together, and not each group for itself.
_ORDER_OF_DEAR_TAPES = 4
#: A stop waits this long for the checks to end, since only then is there a sweep to save.
_PATIENCE_SECONDS = 2.0


class _Task(NamedTuple):
    number: int
    settings: dict[str, Any]
    job: Job
    scratch: Path | None


def _refuse_idle_keys(job: Job, scan: Scan) -> None:
    """Refuse a key that nothing depends on, or that is varied twice: it would give the same numbers again."""
    data, keys = as_written(job), list(scan.values)
    used = used_parameters(job.parameters, job.formulas)
    for position, key in enumerate(keys):
        section, _, name = (part.strip() for part in key.partition("."))
        if section.lower() == "parameters" and find_key(job.parameters, name) not in used:
            raise KeyProblem(key, f'nothing in the job depends on it: use it in a value, as in mu = "{name}/2"')
        for earlier in keys[:position]:
            try:
                is_same = same_key(data, earlier, key)
            except KeyProblem:  # the sweep renames the lead
                is_same = False
            if is_same:
                raise KeyProblem(key, f"is varied twice, also as {earlier}")


def _difference(point: Point, job: Job, tolerance: float | None) -> str | None:
    """The key in which a solved point is not this job. What the solver chose does not count."""
    if point.fingerprint == fingerprint_of(job) or not point.result:
        return None
    chosen = set(job.solver.left_out)
    if tolerance is None:
        chosen &= {"memory_cutoff"} if involves_steady_state(job) else set()
        chosen |= {"samples"} if job.solver.target_error else set()
    chosen |= {"memory_fade"} if "memory_cutoff" in chosen and job.solver.memory_fade is None else set()
    return first_difference(point.result().job, job, ("checkpoint", *(f"solver.{key}" for key in chosen)))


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


class _Points:
    """The account of a sweep's points. Only rank 0 opens it, so on the other ranks it has no results and no tasks."""

    def __init__(
        self,
        scan: Scan,
        tolerance: float | None,
        cpu_limit: float | None,
        relative: float | None,
        progress: Progress | None,
    ) -> None:
        self._scan, self.tolerance, self.cpu_limit, self._progress = scan, tolerance, cpu_limit, progress
        self.asked_for = tolerance, cpu_limit, relative  #: as `solve_on` takes them
        self._relative = relative or RELATIVE_TOLERANCE
        self._points: list[Point | None] = [None] * len(scan)
        self._file: SweepFile | None = None
        self.tasks: list[_Task] = []
        self._done, self._failed, self._fraction = 0, 0, 0.0

    def as_sweep(self) -> Sweep:
        return Sweep(self._scan, list(self._points), self.tolerance, self._relative)

    def jobs_of(self, source: Job | str | os.PathLike[str], fixed: Mapping[str, Any], stopper: Stopper) -> list[Job]:
        """The job of each point. In a file, a key means just what it does for --set."""
        make = (source if isinstance(source, Job) else JobReader(source)).with_settings
        jobs, began = [], time.monotonic()
        for settings in self._scan:
            if time.monotonic() - began > _PATIENCE_SECONDS:
                stopper.check()
            try:
                jobs.append(make({key: value for key, value in fixed.items() if key not in settings} | settings))
                check_tolerance(jobs[-1], *self.asked_for)
            except KeyProblem as error:
                raise InputError(f"{error} (at {scans.describe(settings)})") from None
            if len(jobs) == 1:
                _refuse_idle_keys(jobs[0], self._scan)
        return jobs

    def open(self, jobs: list[Job], path: Path | None, resume: bool) -> int:
        """Make a task of each point that the file does not have yet, and return their number."""
        log.info("%s: %s", counted(len(jobs), "point"), " × ".join(key_ranges(self._scan)))
        self._file = SweepFile(path) if path else None
        if path and resume and path.exists():
            self._resume(jobs, path)
        for number, (settings, job) in enumerate(zip(self._scan, jobs, strict=True)):
            if self._points[number] is None:
                scratch = self._file.scratch(settings, fingerprint_of(job)) if self._file else None
                self.tasks.append(_Task(number, settings, job, scratch))
        if self._file and self.tasks:
            self._file.write(self.as_sweep())
            self._file.make_folder()
        return len(self.tasks)

    def _resume(self, jobs: list[Job], path: Path) -> None:
        """Put the file's solved points in their places on this grid, which may have further values."""
        earlier, self._file = read_sweep(path)
        refusal, cpu_limit = f"cannot resume {path}", self.cpu_limit or CPU_LIMIT
        if earlier.solved and earlier.tolerance != self.tolerance:
            raise InputError(f"{refusal}: the tolerance is {earlier.tolerance} there, and {self.tolerance} now")
        if earlier.solved and (relative := earlier.relative_tolerance) != self._relative:
            raise InputError(f"{refusal}: the relative tolerance is {relative} there, and {self._relative} now")
        if earlier.solved and set(map(str.lower, earlier.scan.values)) != set(map(str.lower, self._scan.values)):
            raise InputError(f"{refusal}: it varies {' and '.join(earlier.scan.values)}")
        waiting = {scans.identity(point.settings): point for point in earlier.solved}
        for number, (settings, job) in enumerate(zip(self._scan, jobs, strict=True)):
            point = waiting.pop(scans.identity(settings), None)
            if point and (key := _difference(point, job, self.tolerance)):
                raise InputError(f"{refusal}: it differs from the job in {key}")
            # A point that missed its tolerance is solved again if it may now take longer.
            if point and (point.missed_within or cpu_limit) >= cpu_limit:
                self._points[number] = replace(point, settings=settings)
        if waiting:
            lost = scans.describe(next(iter(waiting.values())).settings)
            raise InputError(f"{refusal}: its point {lost} would be lost. Values can only be added")
        failed = {scans.identity(settings) for settings, _ in earlier.failures} & set(map(scans.identity, self._scan))
        again = f", and trying again {len(failed)} that failed" if failed else ""
        log.info("resuming %s: keeping %s%s", path, counted(len(self.as_sweep().solved), "point"), again)

    def report(self, share_of_point: float = 0.0) -> None:
        if self._progress and self.tasks:
            self._fraction = max(self._fraction, (self._done + 0.99 * share_of_point) / len(self.tasks))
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

    def close(self, stopped_by: int) -> None:
        """Write the sweep as a whole, and show its warnings."""
        found = self.as_sweep()
        if self._file:
            self._file.write(found)
        stopped = [f"stopped by {describe(stopped_by)}"] if stopped_by and None in found.points else []
        for message in (*stopped, *found.warnings()):
            log.warning(message)
        for message in tolerance_facts(found):
            log.info(message)


class _Solver:
    """Solves points, one after another, on one group of ranks. The group's first rank gets each point."""

    def __init__(self, points: _Points, stopper: Errands) -> None:
        self._points, self._stopper, self._last_seconds = points, stopper, math.inf

    def _scratch(self, path: Path | None) -> Path | None:
        is_worthwhile = path and (self._last_seconds > _QUICK_SECONDS or path.exists())
        return path if path and is_worthwhile and os.access(path.parent, os.W_OK) else None

    def _report(self, fraction: float, _time: float) -> None:
        if fraction and self._points.tolerance is None:
            self._points.report(fraction)

    def __call__(self, task: _Task, team: Team) -> tuple[_Task, Point] | None:
        began = time.monotonic()
        try:
            path = team.on_root(lambda: self._scratch(task.scratch))
            launch = Launch(team.split(0), self._stopper, path, progress=self._report, keep=False)
            with _quietly():
                result = solve_on(task.job, launch, bool(path), *self._points.asked_for)
            if not result.complete:
                raise abandoned(team.largest(self._stopper.reason())[0])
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


def _solve_all(points: _Points, world: Team, stopper: Errands, groups: int | None) -> int:
    """Collective. Share out the tasks of rank 0, and return the reason of any stop."""
    jobs, ranks_here = [task.job for task in points.tasks], world.node.size
    count = world.on_root(lambda: min(groups or _group_count(jobs, world.size, ranks_here), world.size, len(jobs)))
    try:
        _fill_caches(world, stopper, jobs)
    except Abandoned as stop:
        return stop.reason
    points.report()
    return stopper.run(world, count, points.tasks, _Solver(points, stopper), points.take)


def sweep(
    job: Job | str | os.PathLike[str],
    vary: Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    cpu_limit: float | None = None,
    relative_tolerance: float | None = None,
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
    with launched(output, comm, resume, overwrite) as (world, path):
        scan, stopper = world.on_root(lambda: scans.scan_of(vary)), Errands(comm, world.on_root(lambda: walltime))
        points = _Points(scan, tolerance, cpu_limit, relative_tolerance, progress)
        tasks = world.on_root(lambda: points.open(points.jobs_of(job, settings or {}, stopper), path, resume))
        reason = _solve_all(points, world, stopper, groups) if tasks else 0
        world.on_root(lambda: points.close(reason))
        return world.on_root(points.as_sweep) if for_all_ranks else points.as_sweep()


def save(found: Sweep, output: str | os.PathLike[str], overwrite: bool, comm: Any) -> None:
    """See `Sweep.save`."""
    path = behind_link(output)
    with holding(path, comm, overwrite) as world:
        world.on_root(lambda: SweepFile(path).write(found))
