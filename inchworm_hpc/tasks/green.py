"""Adding Green's functions to a result, or to its file.

A transient gives G(t, t − τ) from its stored propagators. Those of a steady state are first continued beyond its
memory time, to the lag τ at which G has decayed.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from inchworm_hpc.cautions import logged
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.startup import make_scheme
from inchworm_hpc.contour.step.scheme import Scheme
from inchworm_hpc.contour.store import State, Store, bath_tables, in_layout, propagator_bytes
from inchworm_hpc.errors import InputError
from inchworm_hpc.io.output import behind_link
from inchworm_hpc.io.results.resultfile import Stored, load_result, write_checkpoint
from inchworm_hpc.job.job import Job, follows_steady_state, with_solver
from inchworm_hpc.job.model import mode_names
from inchworm_hpc.job.solver import MAX_LAGS, MAX_SAMPLES, capabilities_of, distinct_runs, whole_steps
from inchworm_hpc.methods.catalogue import MIN_MEMORY_STEPS
from inchworm_hpc.methods.green import Probes, Source, first_order, probes_of, sample_green, without_kink_correction
from inchworm_hpc.methods.steady.equilibration import beyond_memory
from inchworm_hpc.methods.tilted.green import FIRST_TILTED_ORDER, TiltedGreen
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.ram import Need, require_ram
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.results.green import GreenFunctions
from inchworm_hpc.results.result import Result, attach_green
from inchworm_hpc.results.steady import has_tilted_gaps
from inchworm_hpc.runner.compiling import compile_once, kernels_for
from inchworm_hpc.runner.first_order import with_lags
from inchworm_hpc.runner.problem import method_of, pairs_of, problem_of, structure_of, takes_tilted_gaps
from inchworm_hpc.runner.tapes import green_tapes, steady_tapes
from inchworm_hpc.sampling.qmc.strata import Tapes
from inchworm_hpc.sampling.tables import FINE, one_time_tables
from inchworm_hpc.tasks.saving import Lost, holding, propagators_of

Times = float | Sequence[float] | Literal["all"] | None
#: The samples of one run. Unlike the populations, a Green's function does not average its noise over time.
_LEAST_SAMPLES = 2**23
#: The lags end where the second half of them holds less than this share of ∫ |G| dτ, at order 1 of the diagrams.
_TAIL = 2e-3


def refuse_without_green(job: Job) -> None:
    if not capabilities_of(job.solver).inches:
        raise InputError(f"the {job.solver.method} method stores no propagators, so it gives no Green's functions")
    if not mode_names(job.model):
        raise InputError("Green's functions are those of modes, and this model has none")


def _refuse_unfit(result: Result, times: Times) -> None:
    refuse_without_green(result.job)
    if result.is_steady and not (times is None or isinstance(times, str) or np.all(np.isinf(times))):
        raise InputError("time: a steady state is the same at all times, so leave it out")
    if follows_steady_state(result.job) and not result.steps_done.min():
        raise InputError("the job has not left its steady state yet: resume it first")


def _with_order(job: Job, max_order: int | None) -> Job:
    """The job with the order of its Green's functions, which is its own unless another is given."""
    if max_order is None:
        return job
    if not 1 <= max_order <= (highest := capabilities_of(job.solver).highest_order):
        raise InputError(f"max_order: must be from 1 to {highest}, which is the limit for this job")
    return with_solver(job, max_order=max_order)


def _steps_of(times: Times, result: Result) -> np.ndarray:
    """The steps at which a transient has these times. Refuses those for which it has no propagators."""
    solver, last = result.job.solver, int(result.steps_done.min())
    if times is None or isinstance(times, str):
        steps = np.arange(0 if times else last, last + 1)
    else:
        wanted = np.array(times, float, ndmin=1)
        if not (wanted.size and np.all((wanted >= 0) & (wanted <= (last + 1e-6) * solver.dt))):
            raise InputError(f"time: must lie between 0 and {last * solver.dt:g}, which all runs have reached")
        steps = np.unique([whole_steps("time", time, solver.dt) for time in wanted])
    if not solver.keep_history and last < result.steps_done.max():
        raise InputError("with solver.keep_history = false, all runs must have reached the same time: resume the job")
    if not solver.keep_history and steps.min() < last:
        raise InputError(
            f"time: with solver.keep_history = false, only the propagators of the last time, {last * solver.dt:g}, "
            "are kept. For an earlier one, solve the job up to that time, or keep its history"
        )
    return steps


def _reader_of(result: Result, world: Team, stopper: Stopper) -> Callable[[int], State]:
    """Collective. What gives rank 0 the propagators of a run. Refuses a result for which it cannot find them."""
    found: list[Any] = []  # on rank 0 alone

    def state_of(run: int) -> State:
        stopper.check()
        return found[0].state(run % distinct_runs(result.job.solver))

    try:
        if result.steps_done.any():
            world.on_root(lambda: found.append(propagators_of(result)))
    except Lost as loss:
        raise InputError(f"Green's functions need the result's propagators, but {loss}") from None
    return state_of


def _unreported(_fraction: float, _time: float) -> None:
    """Progress that nobody is told of."""


class _Sampling:
    """The sampling of a result's Green's functions, with so many samples for each (t, t′) and run. It is collective."""

    def __init__(self, result: Result, job: Job, samples: int | None, team: Team, progress: Progress | None) -> None:
        """The `job` is that of the result, with the order of the Green's functions."""
        self.result, self.team, self.stopper, self._samples = result, team, Stopper(), samples
        self._report = progress if progress and team.rank == 0 else _unreported
        #: The runs that differ, by the noise of their propagators or by that of the Green's functions.
        self.job, self.runs = job, max(distinct_runs(result.job.solver), distinct_runs(job.solver))
        self._streams = result.streams[: self.runs].tolist()

    def set_up(self, job: Job, probes: Probes, need: Need) -> Problem:
        """Make the problem and the tapes of a job whose grid has all the lags, if they fit in RAM beside `need`."""
        records = method_of(self.result.job).record_bytes(structure_of(self.result.job))
        self._need = need = need._replace(private=need.private + records)
        self.team.choose_node(need.shared)
        require_ram(self.team, need, self.team.node)
        self._problem, self._probes = self.stopper.interruptibly(lambda: problem_of(job), self.team), probes
        build = partial(green_tapes, self._problem, probes, self.team, self.stopper, need)
        if self.result.is_steady:
            self._tapes, self.is_tilted = steady_tapes(build, self.team.on_root(self._prefers_tilt))
        else:
            self._tapes, self.is_tilted = build(), False
        return self._problem

    def _prefers_tilt(self) -> bool:
        """What has made the steady state itself take tilted gaps holds at its order, and at any higher one."""
        order, of_result = self.job.solver.max_order or 1, self.result.job.solver.max_order or 1
        follows_result = order >= of_result and has_tilted_gaps(self.result)
        return order >= FIRST_TILTED_ORDER and (follows_result or takes_tilted_gaps(self.job))

    def _samples_for(self, lags: int, least_total: int) -> int:
        return self._samples or max(self.job.solver.samples * pairs_of(self.result.job), least_total) // lags + 1

    def _with_real_gaps(
        self, source: Source, rows: np.ndarray, times: np.ndarray, tapes: Tapes, samples: int, report: Progress
    ) -> np.ndarray:
        sampled = self._problem, self._probes, source, self.team, self._streams, rows, times, tapes, samples
        return sample_green(*sampled, report, self.stopper)

    def green(self, source: Source, rows: np.ndarray, times: np.ndarray) -> GreenFunctions:
        """The functions at these rows of the propagators, which stand for these times."""
        samples = self._samples_for(int(np.sum(np.minimum(rows, self._problem.memory_steps) + 1)), _LEAST_SAMPLES)
        values = self._with_real_gaps(source, rows, times, self._tapes, samples, self._report)
        return self._functions(values, times, samples)

    def tilted_green(self, source: Source, propagators: np.ndarray) -> GreenFunctions:
        """The functions of a steady state. The orders with real gaps have half the samples, and the others half."""
        problem, probes, team, times = self._problem, self._probes, self.team, self.result.times
        samples = self._samples_for(propagators.shape[-1], 2 * _LEAST_SAMPLES)
        half, rows = (samples + 1) // 2, np.array([problem.memory_steps])

        def with_real_gaps(orders: range) -> np.ndarray:
            built = green_tapes(replace(problem, max_order=orders[-1]), probes, team, self.stopper, self._need)
            tapes = {key: tape for key, tape in built.items() if key[0] in orders}
            whole, first = (self._with_real_gaps(source, rows, times, own, half, _unreported) for own in (tapes, {}))
            return (whole - first)[:, 0, 0]

        tilted = TiltedGreen(problem, probes, propagators, team, self._streams, self._tapes, half, self.stopper)
        values, error = tilted.sample(with_real_gaps, self._report)
        return self._functions(values[:, None, None], times, samples, error)

    def _functions(
        self, values: np.ndarray, times: np.ndarray, samples: int, window_error: float = 0.0
    ) -> GreenFunctions:
        problem, solver = self._problem, self.job.solver
        pairs, size = len(problem.mode_pairs), self._probes.interaction_size
        values = values if self.runs == solver.runs else np.repeat(values, solver.runs, 0)
        return GreenFunctions(
            times=times,
            lags=np.array([float(f"{n * solver.dt:.14g}") for n in range(values.shape[-1])]),
            values=values[:, :, :, :pairs],
            interaction=None if size is None else values[:, :, :, pairs:] * size,
            modes=problem.impurity.modes,
            pairs=problem.mode_pairs,
            initial_states=self.result.initial_states,
            samples=samples,
            max_order=problem.max_order,
            window_error=window_error,
        )


def _transient_green(sampling: _Sampling, times: Times) -> GreenFunctions:
    result, team, job = sampling.result, sampling.team, sampling.job
    steps, structure, runs = _steps_of(times, result), structure_of(job), sampling.runs
    state_of = _reader_of(result, team, sampling.stopper)
    compile_once("differential", team, sampling.stopper)
    # The row of t = 0 after a steady state is no result, and the one before it has the same state.
    rows = structure.zero_row + steps - (bool(structure.zero_row) & (steps == 0))
    lags, one_run = min(rows.max(), structure.memory_steps) + 1, propagator_bytes(structure)
    value_bytes = 32.0 * len(structure.mode_pairs) * job.solver.runs * len(result.initial_states) * len(rows) * lags
    need = Need(shared=runs * one_run, private=value_bytes, transit=one_run)
    problem = sampling.set_up(job, probes_of(structure), need)

    # Each run's propagators go only to the rank of each node that writes them.
    store = Store(problem, runs, team.node.zeros, team.node.owned(range(runs)))
    begun = team.node.owned(np.flatnonzero(result.steps_done[:runs]).tolist())
    team.deliver(begun, state_of, lambda run, state: store.unpack(run, int(result.steps_done[run]), state))
    team.node.barrier()

    green = sampling.green(Source(store.tables, store.row), rows, result.times[steps])
    if capabilities_of(job.solver).divides_by_trace:
        green.values[:] /= result.diagnostics["trace"][:, steps, :, None, None, None]
    if problem.has_jump:
        without_kink_correction(green.values, steps)
    return green


def _continued(result: Result, run: int, problem: Problem, scheme: Scheme, lags: int) -> np.ndarray:
    """The propagators G and K of a run of a steady state as [slot, lag], continued beyond its memory time."""
    records = {name: values[run, 0] for name, values in result.diagnostics.items()}
    values, integrals = (in_layout(problem.layout, records, name) for name in ("propagators", "slopes"))
    sigma_g = in_layout(problem.layout, records, "sigma_g", slice(problem.layout.g_size))
    return beyond_memory(scheme, values, integrals, sigma_g, lags + 1)


def _decay_lags(result: Result) -> tuple[Scheme, int]:
    """The scheme that continues a steady state, and the lags within which G decays in its first run."""
    # Beyond the memory, only U and the products of matrices are needed, and a short grid has those.
    problem = problem_of(with_lags(result.job, MIN_MEMORY_STEPS))
    scheme, probes, lags = make_scheme(problem, problem.grid), probes_of(problem), result.job.solver.steps
    while True:
        sizes = np.abs(first_order(problem, probes, _continued(result, 0, problem, scheme, lags))[0]).sum(1)
        diagonal = sizes[: len(problem.impurity.modes)]
        if lags == MAX_LAGS or np.all(diagonal[:, lags // 2 :].sum(1) <= _TAIL * diagonal.sum(1)):
            return scheme, lags
        lags = min(lags * 3 // 2, MAX_LAGS)


def _steady_green(sampling: _Sampling) -> GreenFunctions:
    result, team, job = sampling.result, sampling.team, sampling.job
    if not result.complete:
        raise InputError("the steady state is unfinished: resume it first")
    compile_once(kernels_for(job), team, sampling.stopper)
    scheme, own_lags = sampling.stopper.interruptibly(lambda: _decay_lags(result), team)
    lags, runs = team.on_root(lambda: own_lags), sampling.runs
    long_job = with_lags(job, lags)
    probes, slots = probes_of(structure_of(long_job), with_interaction=True), structure_of(long_job).layout.size
    value_bytes = 16.0 * (lags + 1) * job.solver.runs * (8 * len(probes.pairs) + slots)
    need = Need(shared=8.0 * runs * slots * FINE * (lags + 1), private=value_bytes, transit=0)
    problem = sampling.set_up(long_job, probes, need)

    propagators = team.node.zeros((runs, slots, lags + 1), complex)
    fine_tables = team.node.zeros((runs, slots, FINE * (lags + 1)), np.complex64)
    for run in team.node.owned(range(runs)):
        propagators[run] = _continued(result, run, problem, scheme, lags)
        fine_tables[run] = one_time_tables(propagators[run])
    team.node.barrier()
    tables = [bath_tables(problem)._replace(one_time=own) for own in fine_tables]
    source = Source(tables, lambda run, _row, _lags: propagators[run])
    if sampling.is_tilted:
        return sampling.tilted_green(source, propagators)
    return sampling.green(source, np.array([lags]), result.times)


def green_of(
    result: Result,
    world: Team,
    progress: Progress | None,
    times: Times = None,
    samples: int | None = None,
    max_order: int | None = None,
) -> GreenFunctions:
    """Collective. Sample the result's Green's functions, and leave the result as it is."""
    sampling = _Sampling(result, _with_order(result.job, max_order), samples, world.split(0), progress)
    green = _steady_green(sampling) if result.is_steady else _transient_green(sampling, times)
    sampling.team.close()  # which frees the shared arrays
    return green


def green_functions(
    path: str | os.PathLike[str] | Result,
    times: Times = None,
    *,
    samples: int | None = None,
    max_order: int | None = None,
    comm: Any = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> GreenFunctions:
    """Collective. Add Green's functions to a Result, or to a result file. See `iw.green_functions` for the rest."""
    if isinstance(times, str) and times != "all":
        raise InputError(f"time: must be a number or 'all', not {times!r}")
    if samples is not None and not 1 <= samples <= MAX_SAMPLES:
        raise InputError(f"samples: must be from 1 to {MAX_SAMPLES:.0e}")
    file = None if isinstance(path, Result) else behind_link(path)
    with holding(file, comm, may_exist=True) as world:
        result = path if isinstance(path, Result) else world.on_root(lambda: load_result(behind_link(path)))
        _refuse_unfit(result, times)
        if file and result.green and not overwrite:
            raise InputError(f"{file} has Green's functions already: ask to --overwrite them")
        green = attach_green(result, green_of(result, world, progress, times, samples, max_order))
        if file:
            world.on_root(lambda: write_checkpoint(file, replace(Stored(file).checkpoint(), result=result)))
        logged(green.all_cautions() if world.rank == 0 else ())
        return green
