"""The result that a solve starts from: its job with a memory for any steady state, and its warnings."""

import dataclasses
from pathlib import Path

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.checks.resolution import RESOLUTION_CODES, resolution_warnings
from inchworm_hpc.contour.store import State
from inchworm_hpc.errors import Abandoned, InputError
from inchworm_hpc.job.difference import first_difference
from inchworm_hpc.job.job import Job, involves_steady_state
from inchworm_hpc.parallel.stopping import abandoned
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.results.result import Result
from inchworm_hpc.runner.checkpoints import Launch, carry_on, starting_point
from inchworm_hpc.runner.compiling import compile_once, kernels_for
from inchworm_hpc.runner.memory_time import with_memory
from inchworm_hpc.runner.problem import structure_of


def warm_preparation(earlier: Result, job: Job) -> State:
    """The earlier pilot, which is used only if it fits, and the earlier K as the first guess."""
    records = earlier.diagnostics
    if records["slots"].shape[2:] != structure_of(job).layout.slots.shape or earlier.job.solver.dt != job.solver.dt:
        raise InputError("start must have the same states and the same solver.dt as the job")
    guess = {"guess": np.mean(records["propagators"][:, 0], 0), "slots": records["slots"][0, 0]}
    return earlier.preparation | guess | {"signs": records["signs"][0, 0]}


def _settled(job: Job, earlier: Result | None, warm: Result | None) -> tuple[Job, tuple[Caution, ...]]:
    """The job with the memory that a steady state needs, and its warnings.

    Those of an earlier result stay, unless they followed from its own job.
    """
    found: list[Caution] = []
    was_checked = earlier and (earlier.cautions or earlier.timings["samples"])  # a stop can cut the check short
    if involves_steady_state(job) and not was_checked:
        job, found = with_memory(job, warm.job.solver.steps if warm else 0)
    found += resolution_warnings(job)
    if earlier:
        found += [caution for caution in earlier.cautions if caution.code not in RESOLUTION_CODES]
    return job, tuple(dict.fromkeys(found))


def first_result(job: Job, earlier: Result | None, launch: Launch) -> Result:
    """The result that a launch starts from, with its warnings."""
    world, stopper, warm = launch.world, launch.stopper, launch.warm
    unsettled = job, earlier.cautions if earlier else ()
    try:
        if involves_steady_state(job):  # choosing its memory takes kernels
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


def with_chosen_memory(job: Job, world: Team) -> Job:
    """Collective. The job with a memory for its steady state, if it needs one and has none."""
    if not involves_steady_state(job) or job.solver.memory_cutoff is not None:
        return job
    return first_result(job, None, Launch(world)).job


def solve_afresh(job: Job, launch: Launch) -> Result:
    """Collective. Solve a job from its start, in a launch that has no file. A stop raises Abandoned."""
    result, reason = carry_on(first_result(job, None, launch), launch, stored=None, write=lambda _checkpoint: None)
    if reason:
        raise abandoned(reason)
    return result
