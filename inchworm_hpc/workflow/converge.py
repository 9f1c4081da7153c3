"""Solving the variants of a job that show whether it is converged."""

import contextlib
import logging
import tempfile
from pathlib import Path
from typing import Any

from inchworm_hpc.analysis.convergence import Convergence, judge
from inchworm_hpc.analysis.recurrence import memory_with_all_returns
from inchworm_hpc.analysis.result import Result
from inchworm_hpc.contour.structure import structure_of
from inchworm_hpc.errors import InchwormError, InputError, Interrupted
from inchworm_hpc.methods.wavefront import form_groups
from inchworm_hpc.model.job import MAX_ORDER, Job, is_about_steady_state, require_grid_and_order
from inchworm_hpc.parallel.team import Team, open_team
from inchworm_hpc.workflow.compiling import compile_once, kernels_for
from inchworm_hpc.workflow.green import refuse_without_green, with_green
from inchworm_hpc.workflow.solve import sweep, with_chosen_memory, with_target_samples

log = logging.getLogger("inchworm_hpc")
#: Fewer runs give error bars too uncertain for a verdict.
_LEAST_RUNS = 4


def _changes(job: Job) -> dict[str, dict[str, Any]]:
    """The name of each variant, and its keys of [solver]."""
    solver, changes = job.solver, dict[str, dict[str, Any]]()
    if solver.max_order is not None:
        highest = min(max(solver.max_order + 1, 4), MAX_ORDER[solver.method])
        lowest = max(min(highest - 3, solver.max_order), 1)
        changes = {f"order {n}": {"max_order": n} for n in range(lowest, highest + 1)}
    if solver.method != "bare":  # it has four times the pairs, so half the samples cost twice as much
        samples = solver.samples if solver.is_steady else max(solver.samples // 2, 1)
        changes["half step"] = {"dt": solver.dt / 2, "samples": samples}
    if solver.memory_cutoff is not None and is_about_steady_state(job):
        changes["double memory"] = {"memory_cutoff": 2 * solver.memory_cutoff}
    elif solver.memory_cutoff is not None and solver.memory_cutoff < solver.t_max:
        doubled = min(2 * solver.memory_cutoff, solver.t_max)
        changes["double memory"] = {"memory_cutoff": doubled}
        if (longest := memory_with_all_returns(job)) > doubled + solver.dt / 2:
            changes["long memory"] = {"memory_cutoff": longest}
    return changes


def _variants(job: Job, world: Team) -> dict[str, Job]:
    """Each has a seed of its own, so that the errors of differences add in squares. Refuses what cannot be solved."""
    form_groups(structure_of(job), world)
    variants = {}
    for n, (name, change) in enumerate(world.on_root(lambda: _changes(job)).items(), 1):
        if name == f"order {job.solver.max_order}":
            variants[name] = job
            continue
        keys = change | {"seed": (job.solver.seed + n) % 2**63}
        try:
            variants[name] = job.with_settings({f"solver.{key}": value for key, value in keys.items()})
            form_groups(structure_of(variants[name]), world)
        except InputError as error:
            raise InputError(f"a verdict needs the variant '{name}', which is refused: {error}") from None
    return variants


def _sweep_with_green(job: Job, world: Team) -> Result:
    """The result with its Green's functions. Those of a finite time need the propagators, which go through a file."""
    with contextlib.ExitStack() as stack:
        path = None
        if not job.solver.is_steady:
            path = Path(world.on_root(lambda: stack.enter_context(tempfile.TemporaryDirectory())), "variant.h5")
        return with_green(sweep(job, world, path=path), path, world)


def _solve_all(job: Job, world: Team, green: bool) -> tuple[dict[str, Result], dict[str, str]]:
    """The results of the job and its variants, and the reason for each variant that failed."""

    def solve(name: str, variant: Job) -> Result:
        if world.rank == 0:
            log.info("solving: %s", name)
        return _sweep_with_green(variant, world) if green else sweep(variant, world)

    results, failures = {"job": solve("job", job)}, {}
    for name, variant in _variants(job, world).items():
        try:
            results[name] = results["job"] if variant is job else solve(name, variant)
        except (InputError, Interrupted):
            raise
        except InchwormError as error:  # all ranks learn together that populations ran away
            failures[name] = str(error)
    return results, failures


def converge(job: Job, tolerance: float = 0.01, *, comm: Any = None, green: bool = False) -> Convergence:
    """Solve the job, its neighbouring orders, half its step and a longer memory, and bound each error.

    With `green`, the Green's functions and the spectra at the last time have to meet the tolerance too.
    """
    require_grid_and_order(job)
    if green:
        refuse_without_green(job)
    if not tolerance > 0:
        raise InputError("tolerance: must be greater than 0")
    if job.solver.runs < _LEAST_RUNS:
        raise InputError(f"solver.runs: a verdict needs at least {_LEAST_RUNS}")
    with open_team(comm) as world:
        job = world.on_root(lambda: job)
        _variants(job, world)  # refuses at once what cannot be solved
        compile_once(kernels_for(job), world)
        job = with_chosen_memory(job, world)
        results, failures = _solve_all(with_target_samples(job, world), world, green)
        report = judge(results, tolerance, failures)
        if world.rank == 0:
            for message in report.warnings():
                log.warning(message)
        return report
