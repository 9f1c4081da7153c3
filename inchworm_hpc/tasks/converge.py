"""Solving the variants of a job that show whether it is converged."""

from dataclasses import replace
from typing import Any

from inchworm_hpc.accuracy.trials import with_target_samples
from inchworm_hpc.accuracy.variants import LEAST_RUNS, grid_changes, order_changes
from inchworm_hpc.accuracy.verdict import judge
from inchworm_hpc.cautions import logged
from inchworm_hpc.errors import InchwormError, InputError, Interrupted
from inchworm_hpc.job.job import Job, require_grid_and_order, with_solver
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.team import Team, open_team
from inchworm_hpc.results.budget import RELATIVE_TOLERANCE
from inchworm_hpc.results.convergence import Convergence
from inchworm_hpc.results.green import refuse_without_dyson, uses_dyson
from inchworm_hpc.results.result import Result
from inchworm_hpc.runner.checkpoints import Launch
from inchworm_hpc.runner.compiling import compile_once, kernels_for
from inchworm_hpc.runner.problem import require_room
from inchworm_hpc.runner.start import solve_afresh, with_chosen_memory
from inchworm_hpc.tasks.green import green_of, refuse_without_green
from inchworm_hpc.tasks.saving import located


def _variants(job: Job, world: Team) -> dict[str, Job]:
    """The variants, each with its own seed so that the errors of differences add in squares. Refuses any too large."""
    require_room(job, world)
    variants = {}
    for n, (name, change) in enumerate(world.on_root(lambda: order_changes(job) | grid_changes(job)).items(), 1):
        is_own, seed = name == f"order {job.solver.max_order}", (job.solver.seed + n) % 2**63
        try:
            variants[name] = job if is_own else with_solver(job, seed=seed, **change)
            require_room(variants[name], world)
        except InputError as error:
            raise InputError(f"a verdict needs the variant '{name}', which is refused: {error}") from None
    return variants


def _solved(name: str, job: Job, world: Team, green: bool, progress: Progress | None) -> Result:
    """The result of the job or of a variant. Only that of the job keeps its propagators."""
    world.say(f"solving: {name}")
    result = located(solve_afresh(job, Launch(world, progress=progress, keep=green or name == "job")), None, world)
    if green:
        result = replace(result, green=green_of(result, world, progress))
    return result if name == "job" else replace(result, propagators=None)


def converge(
    job: Job,
    tolerance: float = 0.01,
    *,
    relative_tolerance: float | None = None,
    comm: Any = None,
    green: bool = False,
    estimator: str = "direct",
    progress: Progress | None = None,
) -> Convergence:
    """Collective. Solve the job and its variants, and bound each error. See `iw.converge` for the arguments."""
    chooser = "`inchworm run --tolerance`, or solve(job, tolerance=...)"
    require_grid_and_order(job, f"since converge judges the job as it is. To have them chosen, use {chooser}")
    if green:
        refuse_without_green(job)
    if uses_dyson(estimator):
        if not green:
            raise InputError("estimator: it is that of the spectra, so ask for them too, with --green or green=True")
        refuse_without_dyson(job)
    if job.solver.runs < LEAST_RUNS:
        raise InputError(f"solver.runs: a verdict needs at least {LEAST_RUNS}")
    with open_team(comm) as world:
        job = world.on_root(lambda: job)
        _variants(job, world)  # refuses at once what cannot be solved
        compile_once(kernels_for(job), world)
        job = with_chosen_memory(job, world)
        job = with_target_samples(job, world, lambda trial: solve_afresh(trial, Launch(world, keep=False)))
        results, failures = {"job": _solved("job", job, world, green, progress)}, {}
        for name, variant in _variants(job, world).items():
            try:
                results[name] = results["job"] if variant is job else _solved(name, variant, world, green, progress)
            except (InputError, Interrupted):
                raise
            except InchwormError as error:  # all ranks learn together that populations ran away
                failures[name] = str(error)
        report = judge(results, tolerance, failures, relative_tolerance or RELATIVE_TOLERANCE, estimator)
        logged(report.all_cautions() if world.rank == 0 else ())
        return report
