"""Adding Green's functions to a stored result."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from inchworm_hpc.analysis.green import GreenFunctions
from inchworm_hpc.analysis.result import Result
from inchworm_hpc.contour.problem import discretise
from inchworm_hpc.contour.store import State, Store, propagator_bytes
from inchworm_hpc.contour.structure import structure_of
from inchworm_hpc.errors import InputError
from inchworm_hpc.io.output import behind_link
from inchworm_hpc.io.resultfile import Stored, write_checkpoint
from inchworm_hpc.methods.green import sample_green
from inchworm_hpc.methods.method import curve_bytes, distinct_runs
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.model.dot import mode_names
from inchworm_hpc.model.job import MAX_SAMPLES, whole_steps
from inchworm_hpc.parallel.memory import Need, require_memory
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team, open_team
from inchworm_hpc.workflow.compiling import compile_once
from inchworm_hpc.workflow.solve import root_claim
from inchworm_hpc.workflow.tapes import green_tapes

Times = float | Sequence[float] | Literal["all"] | None
#: For each run. Unlike the populations, a Green's function does not average its noise over time.
_LEAST_SAMPLES = 2**23


def _rows(result: Result, times: Times) -> np.ndarray:
    if result.job.solver.method == "bare":
        raise InputError("the bare method stores no propagators, so it gives no Green's functions")
    if not mode_names(result.job.model):
        raise InputError("Green's functions are those of modes, and this model has none")
    last, dt = int(result.steps_done.min()), result.job.solver.dt
    if times is None or isinstance(times, str):
        return np.arange(0 if times else last, last + 1)
    wanted = np.array(times, float, ndmin=1)
    if not (wanted.size and np.all((wanted >= 0) & (wanted <= (last + 1e-6) * dt))):
        raise InputError(f"time: must lie between 0 and {last * dt:g}, which all runs have reached")
    return np.unique([whole_steps("time", time, dt) for time in wanted])


def _restore(store: Store, stored: Stored, result: Result, world: Team, stopper: Stopper) -> None:
    """Each run's propagators go only to the rank of each node that writes them."""

    def state_of(run: int) -> State:
        stopper.check()
        return stored.state(run)

    def take(run: int, state: State) -> None:
        store.unpack(run, int(result.steps_done[run]), state)

    begun = np.flatnonzero(result.steps_done[: distinct_runs(result.job.solver)]).tolist()
    world.deliver(world.node.owned(begun), state_of, take)
    world.node.barrier()


def _store(stored: Stored, green: GreenFunctions) -> None:
    checkpoint = stored.checkpoint()
    result = dataclasses.replace(checkpoint.result, green=green)
    write_checkpoint(stored.path, dataclasses.replace(checkpoint, result=result))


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
        stored, stopper = Stored(file), Stopper()
        result = world.on_root(stored.result)
        job, rows, runs = result.job, _rows(result, times), distinct_runs(result.job.solver)
        if result.green and not overwrite:
            raise InputError(f"{file} has Green's functions already: ask to --overwrite them")
        structure = structure_of(job)
        lags = np.minimum(rows, structure.memory) + 1
        value_bytes = (
            32.0 * len(structure.mode_pairs) * job.solver.runs * len(result.initial_states) * len(rows) * lags.max()
        )
        one_run = propagator_bytes(structure)
        need = Need(shared=runs * one_run, private=value_bytes + curve_bytes(structure), transit=one_run)
        world.choose_node(need.shared)
        require_memory(world, need, world.node)
        compile_once("differential", world, stopper)
        problem = stopper.interruptibly(lambda: discretise(job), world)
        tapes = green_tapes(problem, world, stopper)
        store = Store(problem, runs, world.node.zeros, world.node.owned(range(runs)))
        _restore(store, stored, result, world, stopper)
        samples = samples or max(job.solver.samples * structure.pairs, _LEAST_SAMPLES) // int(lags.sum()) + 1
        report = progress if progress and world.rank == 0 else lambda _fraction, _time: None
        streams = result.streams[:runs].tolist()
        values = sample_green(problem, store, world, streams, rows, tapes, samples, report, stopper)
        green = GreenFunctions(
            times=result.times[rows],
            lags=result.times[: values.shape[-1]],
            values=values if runs == job.solver.runs else np.repeat(values, job.solver.runs, 0),
            modes=structure.impurity.modes,
            pairs=structure.mode_pairs,
            initial_states=result.initial_states,
            samples=samples,
        )
        world.on_root(lambda: _store(stored, green))
        return green
