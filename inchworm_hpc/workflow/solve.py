"""Solving a job: the output file, resuming, the target error and the sweep."""

import contextlib
import logging
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from inchworm_hpc import jit
from inchworm_hpc.analysis.result import Result, largest_error
from inchworm_hpc.errors import InputError, Interrupted
from inchworm_hpc.io.output import behind_link, claimed
from inchworm_hpc.io.resultfile import load_result
from inchworm_hpc.methods.method import distinct_runs, pair_count
from inchworm_hpc.methods.wavefront import Progress, Wavefront, form_groups
from inchworm_hpc.model.job import MAX_SAMPLES, Job, Model, Solver, first_difference
from inchworm_hpc.model.leads import LevelsLead
from inchworm_hpc.model.resolution import resolution_warnings
from inchworm_hpc.parallel.stopping import Stopper, describe
from inchworm_hpc.parallel.team import Team, open_team
from inchworm_hpc.sampling.streams import Purpose, stream_key

log = logging.getLogger("inchworm_hpc")
_TRIAL_RUNS, _TRIAL_SAMPLES = 16, {"differential": 256, "finite-step": 2048, "bare": 32768}
#: Error bars from a few runs scatter themselves, so the samples aim this much below the target.
_TARGET_MARGIN = 1.4


@contextlib.contextmanager
def root_claim(world: Team, path: Path | None, may_exist: bool) -> Iterator[None]:
    """Rank 0 holds the output file, and all ranks learn if it cannot."""
    with contextlib.ExitStack() as stack:
        if path:
            world.on_root(lambda: stack.enter_context(claimed(path, may_exist)))
        yield


def _cautions(job: Job, earlier: Result | None = None) -> tuple[str, ...]:
    """The job's warnings, and those of an earlier result that did not follow from its own job."""
    found = resolution_warnings(job)
    if earlier:
        outdated = found if earlier.job == job else resolution_warnings(earlier.job)
        found = found + [message for message in earlier.cautions if message not in outdated]
    return tuple(dict.fromkeys(found))


def sweep(job: Job, world: Team, stopper: Stopper | None = None) -> Result:
    """Solve without a file, and free the memory."""
    team = world.split(0)
    result = Wavefront(job, team, cautions=world.on_root(lambda: _cautions(job))).sweep(None, stopper or Stopper())
    team.close()
    return result


def compile_once(method: str, world: Team) -> None:
    """With a cold cache, let rank 0 fill it alone: ranks that compile together can collide on a shared disk."""

    def compile_kernels() -> None:
        marker = jit.ready_marker(method)
        if marker is None:
            log.info("the kernel cache is not writable, so each rank compiles for itself; see NUMBA_CACHE_DIR")
        elif not marker.exists():
            log.info("compiling the kernels, once for this installation")
            lead = LevelsLead(energies=(0.0,), couplings=(1.0,), beta=1.0)
            solver = Solver(method=method, t_max=0.1, dt=0.1, max_order=2, samples=16, runs=1)
            sweep(Job(model=Model(U=0, epsilon=0, initial="up"), leads=(lead,), solver=solver), Team())
            with contextlib.suppress(OSError):
                marker.touch()

    world.on_root(compile_kernels)


def with_target_samples(job: Job, world: Team, stopper: Stopper | None = None) -> Job:
    """The job with the samples that a trial, on a stream of its own, suggests for its target error."""
    solver = job.solver
    if solver.target_error is None or distinct_runs(job) == 1:
        return job
    seed = int(stream_key(solver.seed, Purpose.TARGET)) >> 1
    settings = {"solver.samples": _TRIAL_SAMPLES[solver.method], "solver.runs": _TRIAL_RUNS, "solver.seed": seed}
    trial = sweep(job.with_settings(settings), world, stopper)
    if not trial.complete:
        raise Interrupted("stopped during the trial for solver.target_error, before there was anything to save")
    drawn, error = trial.timings["samples"] / pair_count(job), largest_error(trial)
    needed = drawn / solver.runs * (_TARGET_MARGIN * error / solver.target_error) ** 2
    if not needed <= MAX_SAMPLES:
        raise InputError(f"solver.target_error: needs about {needed:.1e} samples, and the limit is {MAX_SAMPLES:.0e}")
    samples = max(math.ceil(needed), _TRIAL_SAMPLES[solver.method])
    if world.rank == 0:
        log.info("a trial reached an error of %.1e, so the target takes %d samples", error, samples)
    return job.with_settings({"solver.samples": samples})


def _continued(job: Job, path: Path) -> tuple[Job, Result | None]:
    """The job to go on with, and the checkpoint, if there is one and it is of the same job."""
    if not path.exists():
        return job, None
    earlier = load_result(path)
    old, new = earlier.job.solver, job.solver
    if len(set(earlier.streams[:, 0])) > 1:
        raise InputError(f"cannot resume {path}: it is merged. Resume its parts, and merge them again")
    if new.target_error is not None and new.target_error == old.target_error:
        job = job.with_settings({"solver.samples": old.samples})
    if key := first_difference(earlier.job, job, ("solver.t_max", "solver.runs", "checkpoint")):
        raise InputError(f"cannot resume {path}: it differs from the job in {key}")
    for key, before, now in (("t_max", old.t_max, new.t_max), ("runs", old.runs, new.runs)):
        if now < before:
            raise InputError(f"cannot resume {path}: solver.{key} may grow, but not fall from {before:g} to {now:g}")
    log.info("resuming %s: %d runs have reached t = %g", path, old.runs, earlier.steps_done.min() * old.dt)
    return job, earlier


def solve(
    job: Job,
    output: str | os.PathLike[str] | None = None,
    *,
    comm: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    groups: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Solve a job, on one process or on all ranks of the mpi4py communicator `comm`, which all get the result.

    With an `output` file, checkpoints go there too, and SIGUSR1, SIGTERM or SIGINT stops the job with a result
    that is not `complete`, as does the end of `walltime`, in seconds. `resume` goes on from that file, or
    extends it. `groups` overrides the number of groups of ranks that share out the runs. Rank 0 calls
    progress(fraction of the work, time reached) after each step.
    """
    path = None if output is None else behind_link(output)
    if resume and (overwrite or path is None):
        raise InputError("resume needs an output file, and cannot be combined with overwrite")
    if groups is not None and groups < 1:
        raise InputError("groups must be 1 or more")
    with open_team(comm) as world, root_claim(world, path, resume or overwrite):
        stopper = Stopper(walltime if world.rank == 0 else None)
        with stopper.catching_signals() if path else contextlib.nullcontext():
            job, earlier = world.on_root(lambda: _continued(job, path) if resume and path else (job, None))
            if earlier and earlier.complete and earlier.job.solver == job.solver:
                if world.rank == 0:
                    for message in earlier.warnings():
                        log.warning(message)
                return earlier
            cautions = world.on_root(lambda: _cautions(job, earlier))
            if world.rank == 0:
                for message in cautions:
                    log.warning(message)
            form_groups(job, world, groups)  # refuses at once what cannot fit
            compile_once(job.solver.method, world)
            wavefront = Wavefront(job if earlier else with_target_samples(job, world, stopper), world, groups, cautions)
            if earlier and path:
                wavefront.restore(path, earlier)
            result = wavefront.sweep(path, stopper, progress)
        if world.rank == 0:
            if not result.complete:
                log.warning("stopped by %s at t = %g", describe(wavefront.stopped_by), result.times[-1])
            for message in result.warnings():
                if message not in cautions:
                    log.warning(message)
        return result
