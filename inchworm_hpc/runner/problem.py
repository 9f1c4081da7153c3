"""From a job, which is what the user said, to the problem that a method solves, and to what that will take."""

import dataclasses
import functools
import json
import math

import numpy as np

from inchworm_hpc.contour.problem import Problem, Settings, Structure, discretise, find_structure
from inchworm_hpc.contour.step.scheme import START
from inchworm_hpc.contour.store import State
from inchworm_hpc.job.job import (
    Job,
    current_columns,
    follows_steady_state,
    heat_columns,
    impurity_of,
    initial_steady_job,
    involves_steady_state,
    remembered,
    with_solver,
)
from inchworm_hpc.job.solver import capabilities_of, cutoff_steps, distinct_runs
from inchworm_hpc.methods.catalogue import MIN_MEMORY_STEPS
from inchworm_hpc.methods.method import Method
from inchworm_hpc.methods.tilted.choice import gain_of_tilt, tilt_pays
from inchworm_hpc.methods.wavefront import form_groups
from inchworm_hpc.parallel.ram import Need
from inchworm_hpc.parallel.team import Team


def settings_of(job: Job) -> Settings:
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
        fades=bool(solver.memory_fade),
        follows_steady_state=follows_steady_state(job),
        currents=tuple(map(job.leads.index, current_columns(job).values())),
        heats=tuple(map(job.leads.index, heat_columns(job).values())),
        divides_by_trace=method.divides_by_trace,
    )


@remembered
def structure_of(job: Job) -> Structure:
    return find_structure(impurity_of(job), settings_of(job))


def problem_of(job: Job) -> Problem:
    return discretise(structure_of(job))


def method_of(job: Job) -> type[Method]:
    return capabilities_of(job.solver).load()


@functools.lru_cache(maxsize=4)
def _gain_of_tilt(job_as_json: str) -> float:
    """The trials and the variants of one job all ask for it."""
    return gain_of_tilt(structure_of(Job(**json.loads(job_as_json))))


def takes_tilted_gaps(job: Job) -> bool:
    """Whether it is a steady state whose gaps are tilted into complex time. Its memory has to be chosen."""

    def gain() -> float:
        plain = with_solver(job, max_order=1, samples=1, runs=1, seed=0, target_error=None)
        return _gain_of_tilt(plain.model_dump_json())

    return job.solver.is_steady and tilt_pays(job.solver.max_order or 1, gain)


def pairs_of(job: Job) -> int:
    """The (t_f, t_i) pairs that are sampled in one run."""
    return method_of(job).pairs(structure_of(job))


def ram_need(job: Job, runs: int) -> Need:
    """The RAM of a group of ranks that has this many of the job's runs."""
    return method_of(job).ram_need(structure_of(job), runs)


def require_room(job: Job, world: Team, groups: int | None = None) -> None:
    """Collective. Refuse at once a job that cannot fit in RAM."""
    form_groups(method_of(job), structure_of(job), world, groups)


_REFINEMENT, _LONGEST_MEMORY = 4, 128
#: The fine grid holds at most about this many values.
_MOST_VALUES = 2_000_000


def _records_of_first_order(job: Job, initial_steady: State) -> State:
    """Solve one run on this rank alone, heeding no stop, and return its records."""
    problem = dataclasses.replace(problem_of(job), initial_steady=initial_steady)
    method = method_of(job)(problem, Team(), [0], {})
    for stage in method.stages():
        for step in range(1, stage.steps + 1):
            stage.advance(step, [0], bool)
    return method.records


def _first_rows(job: Job, rows: int, memory: int, refinement: int) -> np.ndarray:
    """[row, initial, column]: how the columns change from t = 0, at order 1."""
    dt = job.solver.dt
    job = with_solver(job, dt=dt / refinement, t_max=rows * dt, memory_cutoff=memory * dt)
    job = with_solver(job, max_order=1, runs=1, target_error=None)
    steady = _records_of_first_order(initial_steady_job(job), {})
    curves = _records_of_first_order(job, steady)["curves"][0, ::refinement]
    return curves - curves[0]


def problem_after(job: Job, initial_steady: State) -> Problem:
    """The problem of a job that starts from the steady state with these records, with any corrections for a jump.

    The node at t = 0 is corrected so that every sum across a jump is right: see contour/evolution.py. Sums that end
    within a few steps of it still err as Δt². Those rows are solved at order 1 on the job's grid and on a finer one,
    and the difference is added to their columns. It is local in time, so a short memory serves.
    """
    problem = dataclasses.replace(problem_of(job), initial_steady=initial_steady)
    if not problem.has_jump:
        return problem
    affordable = max(math.isqrt(_MOST_VALUES // problem.layout.size) // _REFINEMENT, MIN_MEMORY_STEPS)
    rows, memory = min(START, problem.steps), min(problem.memory_steps, _LONGEST_MEMORY, affordable)
    defects = _first_rows(job, rows, memory, _REFINEMENT) - _first_rows(job, rows, memory, 1)
    return dataclasses.replace(problem, jump_defects=np.nan_to_num(defects))
