"""Filling the kernel cache before the work begins, with as few ranks as it takes."""

import contextlib
import socket

from inchworm_hpc import jit
from inchworm_hpc.diagrams.sums import self_energy_tape
from inchworm_hpc.job.job import Job, involves_steady_state
from inchworm_hpc.job.leads import SemicircleLead
from inchworm_hpc.job.model import Model
from inchworm_hpc.job.solver import Solver
from inchworm_hpc.methods.catalogue import MIN_MEMORY_STEPS, STEADY_METHODS, TRANSIENT_METHODS
from inchworm_hpc.methods.tilted.branches import branches_of
from inchworm_hpc.methods.tilted.pieces import tape_keys
from inchworm_hpc.methods.tilted.steady import TiltedSteady
from inchworm_hpc.methods.wavefront import Wavefront
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.runner.first_order import with_lags
from inchworm_hpc.runner.memory_time import with_memory
from inchworm_hpc.runner.problem import method_of, problem_of
from inchworm_hpc.sampling.qmc.strata import self_energy_keys

#: By the name of a set of kernels, the method that needs it.
KERNELS = TRANSIENT_METHODS | {f"steady-{name}": method for name, method in STEADY_METHODS.items()}


def kernels_for(job: Job) -> str:
    """The name of the set of kernels that a job needs."""
    return f"steady-{job.solver.method}" if involves_steady_state(job) else job.solver.method


def _solve(job: Job, tilted: bool = False) -> bool:
    """Returns False if it was stopped."""
    problem = problem_of(job)
    rules, keys = (branches_of(problem).rules, tape_keys(2)) if tilted else (problem.rules, self_energy_keys(2))
    tapes = {key: self_energy_tape(rules, *key) for key in keys if job.solver.max_order == 2}
    wavefront = Wavefront(TiltedSteady if tilted else method_of(job), problem, tapes, Team())
    wavefront.run(Stopper())
    return not wavefront.stopped_by


def _compile(kernels: str) -> None:
    """Solve the smallest jobs, which call all the kernels of a set."""
    model, lead = Model(U=0, epsilon=0, initial="up"), SemicircleLead(gamma=1, half_width=1, beta=1)
    method = KERNELS[kernels]
    for steps, order in method.load().compiling_jobs:
        solver = Solver(method=method.name, t_max=0.1 * steps, dt=0.1, max_order=order, samples=1, runs=1)
        job = Job(model=model, leads=(lead,), solver=solver)
        if solver.is_steady and order == 1:  # choosing a memory time has a kernel of its own
            with_memory(with_lags(job, MIN_MEMORY_STEPS))
        if not _solve(job) or (solver.is_steady and order == 2 and not _solve(job, tilted=True)):
            return
    if marker := jit.ready_marker(kernels):
        with contextlib.suppress(OSError):
            marker.touch()


def compile_once(kernels: str, world: Team, stopper: Stopper | None = None) -> None:
    """Collective. Each kernel is cached as it is finished, so a stop, which raises Abandoned, loses little.

    Ranks that compile together can collide on a shared disk, so one rank for each kind of processor does it, in
    turn. Nodes that still lack the kernels then have caches of their own, and one rank on each fills them.
    """
    stopper, marker = stopper or Stopper(), jit.ready_marker(kernels)

    def compile_on(chosen: bool) -> None:
        stopper.interruptibly(lambda: _compile(kernels) if chosen else None, world)

    def first_ranks_lacking(label: object) -> list[int]:
        """Of the ranks whose cache is cold, the first with each label."""
        labels = world.gather(label if marker and not marker.exists() else None)
        return [labels.index(found) for found in dict.fromkeys(labels) if found is not None]

    for rank in first_ranks_lacking(marker):
        world.say("compiling the kernels that this job needs, once for this installation and kind of processor")
        compile_on(world.rank == rank)
    if ranks := first_ranks_lacking((marker, socket.gethostname())):
        compile_on(world.rank in ranks)
    if world.largest(marker is None)[0]:
        world.say("the kernel cache is not writable, so each rank compiles for itself; see NUMBA_CACHE_DIR")
        compile_on(marker is None)
