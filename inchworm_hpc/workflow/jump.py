"""Full accuracy in the first rows after a jump from a steady state.

The node at t = 0 is corrected so that every sum across the jump is right: see contour/evolution.py. Sums that end
within a few steps of it still err as Δt². Those rows are solved at order 1 on the job's grid and on a finer one, and
the difference is added to their columns. It is local in time, so a short memory serves.
"""

import dataclasses
import math

import numpy as np

from inchworm_hpc.contour.problem import Problem, discretise
from inchworm_hpc.contour.scheme import START
from inchworm_hpc.methods.differential import Differential
from inchworm_hpc.methods.steady import Steady
from inchworm_hpc.model.job import MIN_MEMORY_STEPS, Job
from inchworm_hpc.model.origin import origin_job
from inchworm_hpc.parallel.team import Team

_REFINEMENT, _LONGEST_MEMORY = 4, 128
#: The fine grid holds at most about this many values.
_MOST_VALUES = 2_000_000


def _first_rows(job: Job, rows: int, memory: int, refinement: int) -> np.ndarray:
    """[row, initial, column]: how the columns change from t = 0, at order 1."""
    dt = job.solver.dt
    grid = {"dt": dt / refinement, "t_max": rows * dt, "memory_cutoff": memory * dt, "max_order": 1, "runs": 1}
    job = job.with_settings({f"solver.{key}": value for key, value in (grid | {"target_error": None}).items()})
    steady = Steady(discretise(origin_job(job)), Team(), [0], {})
    steady.advance(1, [0], bool)
    after = Differential(discretise(job), Team(), [0], {}, steady.records)
    for step in range(1, job.solver.steps + 1):
        after.advance(step, [0], bool)
    curves = after.records["curves"][0, ::refinement]
    return curves - curves[0]


def discretise_with_jump(job: Job) -> Problem:
    """The job's problem, with [row, initial, column] to add to its first rows if it jumps."""
    problem = discretise(job)
    if not problem.has_jump:
        return problem
    affordable = max(math.isqrt(_MOST_VALUES // problem.layout.size) // _REFINEMENT, MIN_MEMORY_STEPS)
    rows, memory = min(START, problem.steps), min(problem.memory, _LONGEST_MEMORY, affordable)
    defects = _first_rows(job, rows, memory, _REFINEMENT) - _first_rows(job, rows, memory, 1)
    return dataclasses.replace(problem, jump_defects=np.nan_to_num(defects))
