"""From a job, which is what the user said, to the problem that a method solves, and to what that will take."""

from inchworm_hpc.contour.problem import Problem, Settings, Structure, discretise, find_structure
from inchworm_hpc.job.job import (
    Job,
    current_columns,
    follows_steady_state,
    heat_columns,
    impurity_of,
    involves_steady_state,
    remembered,
)
from inchworm_hpc.job.solver import capabilities_of, cutoff_steps, distinct_runs
from inchworm_hpc.methods.catalogue import MIN_MEMORY_STEPS
from inchworm_hpc.methods.method import Method
from inchworm_hpc.methods.wavefront import form_groups
from inchworm_hpc.parallel.ram import Need
from inchworm_hpc.parallel.team import Team


def _settings_of(job: Job) -> Settings:
    solver, method = job.solver, capabilities_of(job.solver)
    cutoff = cutoff_steps(solver)
    return Settings(
        dt=solver.dt,
        steps=solver.steps,
        memory_steps=max(cutoff, MIN_MEMORY_STEPS) if involves_steady_state(job) else min(solver.steps, cutoff),
        max_order=solver.max_order,
        samples=solver.samples,
        runs=solver.runs,
        seed=solver.seed,
        distinct_runs=distinct_runs(solver),
        inch_steps=solver.inch_steps,
        keep_history=solver.keep_history,
        follows_steady_state=follows_steady_state(job),
        currents=tuple(map(job.leads.index, current_columns(job).values())),
        heats=tuple(map(job.leads.index, heat_columns(job).values())),
        divides_by_trace=method.divides_by_trace,
    )


@remembered
def structure_of(job: Job) -> Structure:
    return find_structure(impurity_of(job), _settings_of(job))


def problem_of(job: Job) -> Problem:
    return discretise(structure_of(job))


def method_of(job: Job) -> type[Method]:
    return capabilities_of(job.solver).load()


def pairs_of(job: Job) -> int:
    """The (t_f, t_i) pairs that are sampled in one run."""
    return method_of(job).pairs(structure_of(job))


def ram_need(job: Job, runs: int) -> Need:
    """The RAM of a group of ranks that has this many of the job's runs."""
    return method_of(job).ram_need(structure_of(job), runs)


def require_room(job: Job, world: Team, groups: int | None = None) -> None:
    """Collective. Refuse at once a job that cannot fit in RAM."""
    form_groups(method_of(job), structure_of(job), world, groups)
