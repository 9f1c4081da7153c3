"""Full accuracy in the first rows after a jump from a steady state.

The node at t = 0 is corrected so that every sum across the jump is right: see contour/evolution.py. Sums that end
within a few steps of it still err as Δt². Those rows are solved at order 1 on the job's grid and on a finer one, and
the difference is added to their columns. It is local in time, so a short memory serves.
"""

import dataclasses
import math

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.step.scheme import START
from inchworm_hpc.contour.store import State
from inchworm_hpc.job.frozen import initial_steady_job
from inchworm_hpc.job.job import Job
from inchworm_hpc.methods.catalogue import MIN_MEMORY_STEPS
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.runner.problem import method_of, problem_of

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
    grid = {"dt": dt / refinement, "t_max": rows * dt, "memory_cutoff": memory * dt, "max_order": 1, "runs": 1}
    job = job.with_settings({f"solver.{key}": value for key, value in (grid | {"target_error": None}).items()})
    steady = _records_of_first_order(initial_steady_job(job), {})
    curves = _records_of_first_order(job, steady)["curves"][0, ::refinement]
    return curves - curves[0]


def problem_after(job: Job, initial_steady: State) -> Problem:
    """The problem of a job that starts from the steady state with these records, and any corrections for a jump."""
    problem = dataclasses.replace(problem_of(job), initial_steady=initial_steady)
    if not problem.has_jump:
        return problem
    affordable = max(math.isqrt(_MOST_VALUES // problem.layout.size) // _REFINEMENT, MIN_MEMORY_STEPS)
    rows, memory = min(START, problem.steps), min(problem.memory_steps, _LONGEST_MEMORY, affordable)
    defects = _first_rows(job, rows, memory, _REFINEMENT) - _first_rows(job, rows, memory, 1)
    return dataclasses.replace(problem, jump_defects=np.nan_to_num(defects))
