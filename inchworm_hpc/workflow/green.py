"""Adding Green's functions to a stored result."""

import dataclasses
import os
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from inchworm_hpc.analysis.green import GreenFunctions
from inchworm_hpc.analysis.result import Result
from inchworm_hpc.contour.problem import discretise, memory_steps
from inchworm_hpc.contour.store import Store, propagator_bytes
from inchworm_hpc.errors import InputError
from inchworm_hpc.io.output import behind_link
from inchworm_hpc.io.resultfile import load_result, load_state, write_result
from inchworm_hpc.methods.green import sample_green
from inchworm_hpc.methods.method import distinct_runs, pair_count
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.model.job import MAX_SAMPLES, whole_steps
from inchworm_hpc.parallel.memory import require_memory
from inchworm_hpc.parallel.team import open_team
from inchworm_hpc.workflow.solve import compile_once, root_claim

Times = float | Sequence[float] | Literal["all"] | None
#: For each run. Unlike the populations, a Green's function does not average its noise over time.
_LEAST_SAMPLES = 2**23


def _rows(result: Result, times: Times) -> np.ndarray:
    if result.job.solver.method == "bare":
        raise InputError("the bare method stores no propagators, so it gives no Green's functions")
    last, dt = int(result.steps_done.min()), result.job.solver.dt
    if times is None or isinstance(times, str):
        return np.arange(0 if times else last, last + 1)
    wanted = np.array(times, float, ndmin=1)
    if not (wanted.size and np.all((wanted >= 0) & (wanted <= (last + 1e-6) * dt))):
        raise InputError(f"time: must lie between 0 and {last * dt:g}, which all runs have reached")
    return np.unique([whole_steps("time", time, dt) for time in wanted])


def green_functions(
    path: str | os.PathLike[str],
    times: Times = None,
    *,
    samples: int | None = None,
    comm: Any = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> GreenFunctions:
    """Compute Green's functions from the propagators of a result file, and store them in it.

    `times` is one or more observation times, "all" for the two-time grid, or None for the last time.
    `samples` counts for each (t, t′) and run; by default the total is that of the job, or 2²³ a run if that is more.
    """
    file = behind_link(path)
    if isinstance(times, str) and times != "all":
        raise InputError(f"time: must be a number or 'all', not {times!r}")
    if samples is not None and not 1 <= samples <= MAX_SAMPLES:
        raise InputError(f"samples: must be from 1 to {MAX_SAMPLES:.0e}")
    with open_team(comm) as world, root_claim(world, file, may_exist=True):
        result = world.on_root(lambda: load_result(file))
        job, rows, runs = result.job, _rows(result, times), distinct_runs(result.job)
        if result.green and not overwrite:
            raise InputError(f"{file} has Green's functions already: ask to --overwrite them")
        lags = np.minimum(rows, memory_steps(job)) + 1
        shared = runs * propagator_bytes(job)
        world.choose_node(shared)
        own = 64.0 * job.solver.runs * len(result.initial_states) * len(rows) * lags.max()
        require_memory(world, own + shared * (world.node.rank == 0))
        compile_once("differential", world)
        problem = discretise(job)
        store = Store(problem, world.node, runs)
        for run in range(runs):
            state = world.on_root(partial(load_state, file, run))
            if world.node.owned([run]):
                store.unpack(run, int(result.steps_done[run]), state)
        world.node.barrier()
        samples = samples or max(job.solver.samples * pair_count(job), _LEAST_SAMPLES) // int(lags.sum()) + 1
        report = progress if progress and world.rank == 0 else lambda _fraction, _time: None
        order = job.solver.max_order or 1
        values = sample_green(problem, store, world, result.streams[:runs].tolist(), rows, order, samples, report)
        green = GreenFunctions(
            times=result.times[rows],
            lags=result.times[: values.shape[-1]],
            values=values if runs == job.solver.runs else np.repeat(values, job.solver.runs, 0),
            initial_states=result.initial_states,
            samples=samples,
        )
        states = (load_state(file, run) for run in range(runs))
        world.on_root(lambda: write_result(file, dataclasses.replace(result, green=green), states))
        return green
