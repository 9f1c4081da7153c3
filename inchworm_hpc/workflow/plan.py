"""What a job will take, from a short calibration on this machine."""

import math
import os
from dataclasses import dataclass

from inchworm_hpc.contour.structure import structure_of
from inchworm_hpc.methods.differential import stepping_seconds
from inchworm_hpc.methods.method import distinct_runs
from inchworm_hpc.methods.wavefront import memory_need
from inchworm_hpc.model.job import Job
from inchworm_hpc.parallel.memory import fits_here
from inchworm_hpc.parallel.scheduler import group_count
from inchworm_hpc.parallel.team import open_team
from inchworm_hpc.workflow.compiling import compile_once
from inchworm_hpc.workflow.solve import sweep

#: The steps and samples of the miniature that is timed.
_MINIATURE = {"differential": (100, 512), "finite-step": (24, 2048), "bare": (8, 16384)}
#: Seconds that no further rank removes: for a launch, and for the meetings and the ragged end of each row.
_LAUNCH_SECONDS, _ROW_SECONDS = 2.0, 4e-3
#: The largest group that the scheduler has been projected for.
_RANKS_A_MASTER = 512


@dataclass(frozen=True, kw_only=True)
class Forecast:
    steps: int
    pairs: int  #: in one run
    samples: float  #: in all runs
    cpu_seconds: float
    wall_seconds: float
    useful_ranks: int  #: the most that are expected to work at 80% efficiency
    shared_bytes: float  #: on each node, for each group of ranks on it
    rank_bytes: float
    fits: bool  #: whether it does on this machine, with as many of the ranks as it has cores for


def _miniature(job: Job) -> Job:
    solver = job.solver
    steps, samples = _MINIATURE[solver.method]
    steps = min(steps, solver.steps)
    grid = {"dt": solver.t_max / steps} if solver.method == "bare" else {"t_max": steps * solver.dt}
    settings = grid | {"samples": min(samples, solver.samples), "runs": 2, "target_error": None}
    return job.with_settings({f"solver.{key}": value for key, value in settings.items()})


def _stepping_effort(job: Job) -> float:
    """Proportional to what one run spends outside the walkers."""
    if job.solver.method != "differential":
        return structure_of(job).pairs
    return sum(stepping_seconds(structure_of(job), row + 1) for row in range(job.solver.steps))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def forecast(job: Job, ranks: int) -> Forecast:
    small, runs, solver = _miniature(job), distinct_runs(job.solver), job.solver
    with open_team(None) as team:
        compile_once(solver.method, team)
        sweep(small.with_settings({"solver.t_max": small.solver.dt}), team)  # loads the kernels
    with open_team(None) as team:
        timings = sweep(small, team).timings
    samples = float(timings["samples"] > 0) * runs * solver.samples * structure_of(job).pairs
    # Small jobs draw more than they ask for, since every stratum gets a block in every row.
    samples = max(samples, timings["samples"] / 2 * runs * solver.steps / small.solver.steps * (solver.samples < 512))
    sampling = samples * timings["sampling"] / max(timings["samples"], 1)
    piloted = solver.method == "differential" and timings["samples"] > 0
    stepping = timings["stepping"] * (runs + piloted) * _stepping_effort(job)
    stepping /= (distinct_runs(small.solver) + piloted) * _stepping_effort(small)
    work, serial = (
        sampling + stepping + timings["pilot"],
        _LAUNCH_SECONDS + timings["setup"] + _ROW_SECONDS * solver.steps,
    )
    groups, local_ranks = group_count(ranks, runs), min(ranks, _cores())
    need = memory_need(structure_of(job), math.ceil(runs / groups))
    return Forecast(
        steps=solver.steps,
        pairs=structure_of(job).pairs,
        samples=samples,
        cpu_seconds=work,
        wall_seconds=work / ranks + serial,
        useful_ranks=min(int(1.25 + 0.25 * work / serial), _RANKS_A_MASTER * runs),
        shared_bytes=need.node_bytes,
        rank_bytes=need.rank_bytes,
        fits=fits_here(need, local_ranks, math.ceil(groups * local_ranks / ranks)),
    )
