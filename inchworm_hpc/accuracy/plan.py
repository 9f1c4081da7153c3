"""What a job will take, from a short calibration on this machine."""

import math
import os
from dataclasses import dataclass
from typing import NamedTuple

from inchworm_hpc.job.frozen import initial_steady_job
from inchworm_hpc.job.job import Job, involves_steady_state, require_grid_and_order
from inchworm_hpc.job.solver import distinct_runs
from inchworm_hpc.parallel.ram import fits_here
from inchworm_hpc.parallel.scheduler import group_count
from inchworm_hpc.parallel.team import open_team
from inchworm_hpc.runner.compiling import compile_once, kernels_for
from inchworm_hpc.runner.problem import method_of, pairs_of, ram_need, structure_of
from inchworm_hpc.runner.start import solve_afresh, with_chosen_memory

#: The steps and samples of the miniature that is timed.
_MINIATURE = {"differential": (100, 512), "finite-step": (24, 2048), "bare": (8, 16384)}
_STEADY_MINIATURE = (12, 64)
#: Seconds that no further rank removes: for a launch, and for the meetings and the ragged end of each row.
_LAUNCH_SECONDS, _ROW_SECONDS = 2.0, 4e-3
#: The largest group that the scheduler has been projected for.
_RANKS_A_MASTER = 512


@dataclass(frozen=True, kw_only=True)
class Forecast:
    memory: float | None  #: of the steady state, if the job has one
    steps: int
    pairs: int  #: in one run
    samples: float  #: in all runs
    cpu_seconds: float
    wall_seconds: float
    useful_ranks: int  #: the most that are expected to work at 80% efficiency
    shared_bytes: float  #: on each node, for each group of ranks on it
    rank_bytes: float
    fits: bool  #: whether it does on this machine, with as many of the ranks as it has cores for


class _Work(NamedTuple):
    samples: float
    seconds: float  #: that ranks can share
    serial_seconds: float


def _miniature(job: Job) -> Job:
    """A steady state keeps its memory, since its cost is not simply in proportion to that."""
    solver = job.solver
    steps, samples = _STEADY_MINIATURE if involves_steady_state(job) else _MINIATURE[solver.method]
    steps = min(steps, solver.steps)
    grid = {"dt": solver.t_max / steps} if solver.method == "bare" else {"t_max": steps * solver.dt}
    settings: dict[str, float | None] = {"samples": min(samples, solver.samples), "runs": 2, "target_error": None}
    settings |= {} if solver.is_steady else grid
    return job.with_settings({f"solver.{key}": value for key, value in settings.items()})


def _stepping_effort(job: Job) -> float:
    """Proportional to what one run spends outside the walkers."""
    return method_of(job).stepping_seconds(structure_of(job))


def _timings(job: Job) -> dict[str, float]:
    with open_team(None) as team:
        return solve_afresh(job, team).timings


def _scaled_up(timings: dict[str, float], small: Job, job: Job) -> _Work:
    runs, solver = distinct_runs(job.solver), job.solver
    samples = float(timings["samples"] > 0) * runs * solver.samples * pairs_of(job)
    # Small jobs draw more than they ask for, since every stratum gets a block in every row.
    samples = max(samples, timings["samples"] / 2 * runs * solver.steps / small.solver.steps * (solver.samples < 512))
    sampling = samples * timings["sampling"] / max(timings["samples"], 1)
    piloted = solver.method == "differential" and timings["samples"] > 0 and not solver.is_steady
    stepping = timings["stepping"] * (runs + piloted) * _stepping_effort(job)
    stepping /= (distinct_runs(small.solver) + piloted) * _stepping_effort(small)
    row_seconds = _ROW_SECONDS / 10 if solver.is_steady else _ROW_SECONDS  # a lag has a single meeting
    return _Work(samples, sampling + stepping + timings["pilot"], timings["setup"] + row_seconds * solver.steps)


def _work(job: Job) -> _Work:
    small = _miniature(job)
    timings = _timings(small)
    if not structure_of(job).zero_row:
        return _scaled_up(timings, small, job)
    # The miniature's seconds include those of its steady state, whose samples they leave out.
    before = _timings(initial_steady_job(small))
    after = {name: max(timings[name] - before[name], 0.1 * timings[name]) for name in timings}
    parts = (
        _scaled_up(before, initial_steady_job(small), initial_steady_job(job)),
        _scaled_up(after | {"samples": timings["samples"]}, small, job),
    )
    return _Work(*map(sum, zip(*parts, strict=True)))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def forecast(job: Job, ranks: int) -> Forecast:
    require_grid_and_order(job)
    with open_team(None) as team:
        compile_once(kernels_for(job), team)
        job = with_chosen_memory(job, team)  # which loads the kernels of a steady state
        if not involves_steady_state(job):
            small = _miniature(job)
            solve_afresh(small.with_settings({"solver.t_max": small.solver.dt}), team)  # loads the kernels
    runs, solver = distinct_runs(job.solver), job.solver
    samples, work, serial = _work(job)
    serial += _LAUNCH_SECONDS
    groups, local_ranks = group_count(ranks, runs), min(ranks, _cores())
    need = ram_need(job, math.ceil(runs / groups))
    return Forecast(
        memory=solver.memory_cutoff if involves_steady_state(job) else None,
        steps=solver.steps,
        pairs=pairs_of(job),
        samples=samples,
        cpu_seconds=work,
        wall_seconds=work / ranks + serial,
        useful_ranks=min(int(1.25 + 0.25 * work / serial), _RANKS_A_MASTER * runs),
        shared_bytes=need.node_bytes,
        rank_bytes=need.rank_bytes,
        fits=fits_here(need, local_ranks, math.ceil(groups * local_ranks / ranks)),
    )
