"""Solving the variants of a job that show whether it is converged."""

import logging
from typing import Any

from inchworm_hpc.analysis.convergence import Convergence, judge
from inchworm_hpc.analysis.result import Result
from inchworm_hpc.errors import InputError
from inchworm_hpc.methods.wavefront import form_groups
from inchworm_hpc.model.job import MAX_ORDER, Job
from inchworm_hpc.parallel.team import open_team
from inchworm_hpc.workflow.solve import compile_once, sweep, with_target_samples

log = logging.getLogger("inchworm_hpc")
#: Fewer runs give error bars too uncertain for a verdict.
_LEAST_RUNS = 4


def _variants(job: Job) -> dict[str, Job]:
    """Each has a seed of its own, so that the errors of differences add in squares."""
    solver, changes = job.solver, dict[str, dict[str, Any]]()
    if solver.max_order is not None:
        top = min(max(solver.max_order + 1, 4), MAX_ORDER[solver.method])
        changes = {f"order {n}": {"max_order": n} for n in range(max(min(top - 3, solver.max_order), 1), top + 1)}
    if solver.method != "bare":  # it has four times the pairs, so half the samples cost twice as much
        changes["half step"] = {"dt": solver.dt / 2, "samples": max(solver.samples // 2, 1)}
    if solver.memory_cutoff is not None and solver.memory_cutoff < solver.t_max:
        changes["double memory"] = {"memory_cutoff": min(2 * solver.memory_cutoff, solver.t_max)}
    variants = {"job": job}
    for n, (name, change) in enumerate(changes.items(), 1):
        settings = {f"solver.{key}": value for key, value in (change | {"seed": (solver.seed + n) % 2**63}).items()}
        variants[name] = job if name == f"order {solver.max_order}" else job.with_settings(settings)
    return variants


def converge(job: Job, tolerance: float = 0.01, *, comm: Any = None) -> Convergence:
    """Solve the job, its neighbouring orders, half its step and twice its memory, and bound each error."""
    if not tolerance > 0:
        raise InputError("tolerance: must be greater than 0")
    if job.solver.runs < _LEAST_RUNS:
        raise InputError(f"solver.runs: a verdict needs at least {_LEAST_RUNS}")
    with open_team(comm) as world:
        job = world.on_root(lambda: job)
        for variant in _variants(job).values():
            form_groups(variant, world)  # refuses at once what cannot fit
        compile_once(job.solver.method, world)
        job = with_target_samples(job, world)
        results: dict[str, Result] = {}
        for name, variant in _variants(job).items():
            if variant is job and results:
                results[name] = results["job"]
                continue
            if world.rank == 0:
                log.info("solving: %s", name)
            results[name] = sweep(variant, world)
        return judge(results, tolerance)
