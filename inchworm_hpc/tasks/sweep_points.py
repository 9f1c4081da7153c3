"""The jobs of a sweep's points: making and checking them, and matching them with the points of an earlier launch."""

import dataclasses
import os
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from inchworm_hpc.accuracy.tolerance import CPU_LIMIT, check_tolerance
from inchworm_hpc.errors import InputError
from inchworm_hpc.io.jobs.jobfile import load_job
from inchworm_hpc.job.difference import first_difference
from inchworm_hpc.job.job import Job, as_written, involves_steady_state
from inchworm_hpc.job.parameters import used_parameters
from inchworm_hpc.job.scan import Scan, describe, identity
from inchworm_hpc.job.schema import KeyProblem
from inchworm_hpc.job.settings import find_key, same_key
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.results.point import Point, fingerprint_of
from inchworm_hpc.results.sweep import Sweep

#: A stop waits this long for the checks to end, since only then is there a sweep to save.
_PATIENCE_SECONDS = 2.0


class Accuracy(NamedTuple):
    """What each point is solved to, if its job leaves that open."""

    tolerance: float | None = None
    cpu_limit: float | None = None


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


def jobs_of(
    source: Job | str | os.PathLike[str], fixed: dict[str, Any], scan: Scan, accuracy: Accuracy, stopper: Stopper
) -> list[Job]:
    """The job of each point. A file is read for each, so that a key means just what it does for --set."""
    make = source.with_settings if isinstance(source, Job) else partial(load_job, source)
    jobs: list[Job] = []
    began = time.monotonic()
    for settings in scan:
        if time.monotonic() - began > _PATIENCE_SECONDS:
            stopper.check()
        try:
            jobs.append(make({key: value for key, value in fixed.items() if key not in settings} | settings))
            check_tolerance(jobs[-1], *accuracy)
        except KeyProblem as error:
            raise InputError(f"{error} (at {describe(settings)})") from None
        if len(jobs) == 1:
            _refuse_idle_keys(jobs[0], scan)
    return jobs


def _difference(point: Point, job: Job, tolerance: float | None) -> str | None:
    """The key in which a solved point is not this job. What the solver chose does not count."""
    if point.fingerprint == fingerprint_of(job) or not point.result:
        return None
    chosen = set(job.solver.left_out)
    if tolerance is None:
        chosen &= {"memory_cutoff"} if involves_steady_state(job) else set()
        chosen |= {"samples"} if job.solver.target_error else set()
    return first_difference(point.result().job, job, ("checkpoint", *(f"solver.{key}" for key in chosen)))


def kept_points(earlier: Sweep, path: Path, scan: Scan, jobs: list[Job], accuracy: Accuracy) -> list[Point | None]:
    """The solved points of an earlier launch, in their places on this grid, which may have further values.

    One that missed its tolerance is solved again if it may now take longer.
    """
    tolerance, cpu_limit = accuracy.tolerance, accuracy.cpu_limit or CPU_LIMIT
    if earlier.solved and earlier.tolerance != tolerance:
        raise InputError(f"cannot resume {path}: the tolerance is {earlier.tolerance} there, and {tolerance} now")
    if earlier.solved and set(map(str.lower, earlier.scan.values)) != set(map(str.lower, scan.values)):
        raise InputError(f"cannot resume {path}: it varies {' and '.join(earlier.scan.values)}")
    waiting = {identity(point.settings): point for point in earlier.solved}
    points: list[Point | None] = []
    for settings, job in zip(scan, jobs, strict=True):
        point = waiting.pop(identity(settings), None)
        if point and (key := _difference(point, job, tolerance)):
            raise InputError(f"cannot resume {path}: it differs from the job in {key}")
        is_final = point and (point.missed_within or cpu_limit) >= cpu_limit
        points.append(dataclasses.replace(point, settings=settings) if point and is_final else None)
    for point in waiting.values():
        raise InputError(
            f"cannot resume {path}: its point {describe(point.settings)} would be lost. Values can only be added"
        )
    return points
