"""Adding Green's functions to a result, or to its file."""

import dataclasses
import logging
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from inchworm_hpc.contour.store import State, Store, propagator_bytes
from inchworm_hpc.errors import InputError
from inchworm_hpc.io.output import behind_link
from inchworm_hpc.io.results.resultfile import Stored, write_checkpoint
from inchworm_hpc.job.job import Job
from inchworm_hpc.job.model import mode_names
from inchworm_hpc.job.solver import MAX_SAMPLES, distinct_runs, whole_steps
from inchworm_hpc.methods.green.functions import Source, sample_green, without_kink_correction
from inchworm_hpc.methods.green.probes import probes_of
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.ram import Need, require_ram
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team, open_team
from inchworm_hpc.results.green import GreenFunctions
from inchworm_hpc.results.result import Result, attach_green
from inchworm_hpc.runner.compiling import compile_once, kernels_for
from inchworm_hpc.runner.problem import method_of, pairs_of, problem_of, structure_of
from inchworm_hpc.runner.tapes import green_tapes
from inchworm_hpc.tasks.saving import Lost, propagators_of
from inchworm_hpc.tasks.solve import root_claim
from inchworm_hpc.tasks.steady_green import steady_green

log = logging.getLogger("inchworm_hpc")
Times = float | Sequence[float] | Literal["all"] | None
#: Gives a run's propagators. Only rank 0 calls it.
_Reader = Callable[[int], State]
#: For each run. Unlike the populations, a Green's function does not average its noise over time.
_LEAST_SAMPLES = 2**23


def refuse_without_green(job: Job) -> None:
    if job.solver.method == "bare":
        raise InputError("the bare method stores no propagators, so it gives no Green's functions")
    if not mode_names(job.model):
        raise InputError("Green's functions are those of modes, and this model has none")


def _refuse_unfit(result: Result, times: Times) -> None:
    refuse_without_green(result.job)
    if result.job.solver.is_steady and not (times is None or isinstance(times, str) or np.all(np.isinf(times))):
        raise InputError("time: a steady state is the same at all times, so leave it out")
    if structure_of(result.job).zero_row and not result.steps_done.min():
        raise InputError("the job has not left its steady state yet: resume it first")


def _wanted_rows(result: Result, times: Times) -> np.ndarray:
    last, dt = int(result.steps_done.min()), result.job.solver.dt
    if times is None or isinstance(times, str):
        return np.arange(0 if times else last, last + 1)
    wanted = np.array(times, float, ndmin=1)
    if not (wanted.size and np.all((wanted >= 0) & (wanted <= (last + 1e-6) * dt))):
        raise InputError(f"time: must lie between 0 and {last * dt:g}, which all runs have reached")
    return np.unique([whole_steps("time", time, dt) for time in wanted])


def _rows(result: Result, times: Times) -> np.ndarray:
    rows, solver, last = _wanted_rows(result, times), result.job.solver, int(result.steps_done.max())
    if not solver.keep_history and result.steps_done.min() < last:
        raise InputError("with solver.keep_history = false, all runs must have reached the same time: resume the job")
    if not solver.keep_history and rows.min() < last:
        raise InputError(
            f"time: with solver.keep_history = false, only the propagators of the last time, {last * solver.dt:g}, "
            "are kept. For an earlier one, solve the job up to that time, or keep its history"
        )
    return rows


def _restore(store: Store, read: _Reader, result: Result, world: Team, stopper: Stopper) -> None:
    """Each run's propagators go only to the rank of each node that writes them."""

    def state_of(run: int) -> State:
        stopper.check()
        return read(run)

    def take(run: int, state: State) -> None:
        store.unpack(run, int(result.steps_done[run]), state)

    begun = np.flatnonzero(result.steps_done[: distinct_runs(result.job.solver)]).tolist()
    world.deliver(world.node.owned(begun), state_of, take)
    world.node.barrier()


def _store(stored: Stored, green: GreenFunctions) -> None:
    checkpoint = stored.checkpoint()
    result = dataclasses.replace(checkpoint.result, green=green)
    write_checkpoint(stored.path, dataclasses.replace(checkpoint, result=result))


def _transient_green(
    read: _Reader, result: Result, times: Times, samples: int | None, world: Team, stopper: Stopper, report: Progress
) -> GreenFunctions:
    job, steps, runs = result.job, _rows(result, times), distinct_runs(result.job.solver)
    structure = structure_of(job)
    # The row of t = 0 after a steady state is no result, and the one before it has the same state.
    rows = structure.zero_row + steps - (bool(structure.zero_row) & (steps == 0))
    lags = np.minimum(rows, structure.memory_steps) + 1
    value_bytes = (
        32.0 * len(structure.mode_pairs) * job.solver.runs * len(result.initial_states) * len(rows) * lags.max()
    )
    one_run = propagator_bytes(structure)
    need = Need(
        shared=runs * one_run, private=value_bytes + method_of(job).record_bytes(structure_of(job)), transit=one_run
    )
    world.choose_node(need.shared)
    require_ram(world, need, world.node)
    problem, probes = stopper.interruptibly(lambda: problem_of(job), world), probes_of(structure)
    tapes = green_tapes(problem, probes, world, stopper, need)
    store = Store(problem, runs, world.node.zeros, world.node.owned(range(runs)))
    _restore(store, read, result, world, stopper)
    samples = samples or _usual_samples(job) // int(lags.sum()) + 1
    source, streams = Source(store.tables, store.row), result.streams[:runs].tolist()
    values = sample_green(
        problem, probes, source, world, streams, rows, result.times[steps], tapes, samples, report, stopper
    )
    if job.solver.method == "differential":  # as for the columns
        values /= result.diagnostics["trace"][:runs, steps, :, None, None, None]
    if problem.has_jump:
        without_kink_correction(values, steps)
    return GreenFunctions(
        times=result.times[steps],
        lags=np.array([float(f"{n * job.solver.dt:.14g}") for n in range(values.shape[-1])]),
        values=values if runs == job.solver.runs else np.repeat(values, job.solver.runs, 0),
        modes=structure.impurity.modes,
        pairs=structure.mode_pairs,
        initial_states=result.initial_states,
        samples=samples,
    )


def _usual_samples(job: Job) -> int:
    """For one run."""
    return max(job.solver.samples * pairs_of(job), _LEAST_SAMPLES)


def _reader_of(result: Result, world: Team) -> _Reader:
    """Collective. Refuses a result whose propagators rank 0 cannot find."""
    found = []  # on rank 0 alone

    def look() -> None:
        try:
            found.append(propagators_of(result))
        except Lost as loss:
            raise InputError(f"Green's functions need the result's propagators, but {loss}") from None

    if result.steps_done.any():
        world.on_root(look)
    return lambda run: found[0].state(run)


def with_green(
    result: Result,
    path: Path | None,
    world: Team,
    times: Times = None,
    samples: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Collective. The result with its Green's functions. Its propagators are in `path`, or else where it says."""
    stopper, report = Stopper(), progress if progress and world.rank == 0 else lambda _fraction, _time: None
    team = world.split(0)  # closing it frees the shared arrays
    if result.job.solver.is_steady:
        compile_once(kernels_for(result.job), team, stopper)
        green = steady_green(result, samples, _usual_samples(result.job), team, stopper, report)
    else:
        _rows(result, times)  # refuses at once
        read = Stored(path).state if path else _reader_of(result, team)
        compile_once("differential", team, stopper)
        green = _transient_green(read, result, times, samples, team, stopper, report)
    team.close()
    return dataclasses.replace(result, green=green)


def green_functions(
    path: str | os.PathLike[str] | Result,
    times: Times = None,
    *,
    samples: int | None = None,
    comm: Any = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> GreenFunctions:
    """Compute Green's functions from the propagators of a result file, and store them in it.

    A Result may stand for the path. They then become its `green`, in place of any before, and no file is changed.

    `times` is one or more observation times, "all" for the two-time grid, or None for the last time.
    `samples` counts for each (t, t′) and run; by default the total is that of the job, or 2²³ a run if that is more.
    """
    if isinstance(times, str) and times != "all":
        raise InputError(f"time: must be a number or 'all', not {times!r}")
    if samples is not None and not 1 <= samples <= MAX_SAMPLES:
        raise InputError(f"samples: must be from 1 to {MAX_SAMPLES:.0e}")
    stored = None if isinstance(path, Result) else Stored(behind_link(path))
    with open_team(comm) as world, root_claim(world, stored.path if stored else None, may_exist=True):
        result = path if isinstance(path, Result) else world.on_root(Stored(behind_link(path)).result)
        _refuse_unfit(result, times)
        if stored and result.green and not overwrite:
            raise InputError(f"{stored.path} has Green's functions already: ask to --overwrite them")
        green = with_green(result, stored.path if stored else None, world, times, samples, progress).green
        assert green
        if stored:
            world.on_root(partial(_store, stored, green))
        else:
            green = attach_green(result, green)
        for message in green.warnings() if world.rank == 0 else ():
            log.warning(message)
        return green
