"""The result that a solve starts from: its job with a memory for any steady state, and its warnings."""

import dataclasses
from pathlib import Path

from inchworm_hpc.analysis.result import Result
from inchworm_hpc.errors import Abandoned, InputError
from inchworm_hpc.model.job import Job, first_difference, is_about_steady_state
from inchworm_hpc.model.resolution import resolution_warnings
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.workflow.checkpoints import starting_point
from inchworm_hpc.workflow.compiling import compile_once, kernels_for
from inchworm_hpc.workflow.memory import with_memory
from inchworm_hpc.workflow.warm_start import warm_preparation


def _settled(job: Job, earlier: Result | None, warm: Result | None) -> tuple[Job, tuple[str, ...]]:
    """The job with the memory that a steady state needs, and its warnings.

    Those of an earlier result stay, unless they followed from its own job.
    """
    found: list[str] = []
    was_checked = earlier and (earlier.cautions or earlier.timings["samples"])  # a stop can cut the check short
    if is_about_steady_state(job) and not was_checked:
        job, found = with_memory(job, warm.job.solver.steps if warm else 0)
    own = resolution_warnings(job)
    found += own
    if earlier:
        outdated = own if earlier.job == job else resolution_warnings(earlier.job)
        found += [message for message in earlier.cautions if message not in outdated]
    return job, tuple(dict.fromkeys(found))


def first_result(job: Job, earlier: Result | None, world: Team, stopper: Stopper, warm: Result | None = None) -> Result:
    """The result that a launch starts from, with its warnings."""
    unsettled = job, earlier.cautions if earlier else ()
    try:
        if is_about_steady_state(job):  # choosing its memory takes kernels
            compile_once(kernels_for(job), world, stopper)
        job, cautions = stopper.interruptibly(
            lambda: _settled(job, earlier, warm) if world.rank == 0 else unsettled, world
        )
    except Abandoned:  # the next stage meets the same stop, so nothing is computed without its warnings
        job, cautions = unsettled
    start = world.on_root(lambda: starting_point(job, cautions, earlier))
    return dataclasses.replace(start, preparation=warm_preparation(warm, start.job)) if warm and not earlier else start


def refuse_other_kind(job: Job, earlier: Result, path: Path) -> None:
    """A merged result cannot be resumed, nor a transient as a steady state."""
    old, new = earlier.job.solver, job.solver
    if old.is_steady != new.is_steady:
        raise InputError(f"cannot resume {path}: solver.t_max is {old.t_max:g} there, and {new.t_max:g} in the job")
    if len(set(earlier.streams[:, 0])) > 1:
        raise InputError(f"cannot resume {path}: it is merged. Resume its parts, and merge them again")


def refuse_other_job(job: Job, earlier: Result, path: Path) -> None:
    """The job may differ from the one that it resumes only by a later t_max and more runs."""
    old, new = earlier.job.solver, job.solver
    if key := first_difference(earlier.job, job, ("solver.t_max", "solver.runs", "checkpoint")):
        raise InputError(f"cannot resume {path}: it differs from the job in {key}")
    for key, before, now in (("t_max", old.t_max, new.t_max), ("runs", old.runs, new.runs)):
        if now < before:
            raise InputError(f"cannot resume {path}: solver.{key} may grow, but not fall from {before:g} to {now:g}")
