"""The Green's functions of a steady state, at all lags until they have decayed."""

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.startup import make_scheme
from inchworm_hpc.contour.step.scheme import Scheme
from inchworm_hpc.contour.store import bath_tables, in_layout
from inchworm_hpc.errors import InputError
from inchworm_hpc.job.solver import MAX_LAGS, distinct_runs
from inchworm_hpc.methods.catalogue import MIN_MEMORY_STEPS
from inchworm_hpc.methods.green.functions import Source, first_order, sample_green
from inchworm_hpc.methods.green.probes import probes_of
from inchworm_hpc.methods.steady.equilibration import beyond_memory
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.ram import Need, require_ram
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.results.green import GreenFunctions
from inchworm_hpc.results.result import Result
from inchworm_hpc.runner.memory_time import with_lags
from inchworm_hpc.runner.problem import method_of, problem_of, structure_of
from inchworm_hpc.runner.tapes import green_tapes
from inchworm_hpc.sampling.tables import FINE, one_time_tables

#: The lags end where the second half of them holds less than this share of ∫ |G| dτ, at order 1 of the diagrams.
_TAIL = 2e-3


def _continued(result: Result, run: int, problem: Problem, scheme: Scheme, lags: int) -> np.ndarray:
    """A run's G and K as [slot, lag]."""
    records = {name: values[run, 0] for name, values in result.diagnostics.items()}
    values, integrals = (in_layout(problem.layout, records, name) for name in ("propagators", "slopes"))
    sigma_g = in_layout(problem.layout, records, "sigma_g", slice(problem.layout.g_size))
    return beyond_memory(scheme, values, integrals, sigma_g, lags + 1)


def _decay_lags(result: Result, problem: Problem, scheme: Scheme) -> int:
    """Judged by the first run, whose tails are smooth however noisy it is."""
    lags, probes = result.job.solver.steps, probes_of(problem)
    while True:
        sizes = np.abs(first_order(problem, probes, _continued(result, 0, problem, scheme, lags))[0]).sum(1)
        diagonal = sizes[: len(problem.impurity.modes)]
        if lags == MAX_LAGS or np.all(diagonal[:, lags // 2 :].sum(1) <= _TAIL * diagonal.sum(1)):
            return lags
        lags = min(lags * 3 // 2, MAX_LAGS)


def steady_green(
    result: Result, samples: int | None, total: int, world: Team, stopper: Stopper, report: Progress
) -> GreenFunctions:
    """Collective. There are `samples` for each lag and run, or else `total` for each run."""
    if not result.complete:
        raise InputError("the steady state is unfinished: resume it first")
    job, runs = result.job, distinct_runs(result.job.solver)

    def continuation() -> tuple[Scheme, int]:
        # Beyond the memory, only U and the products of matrices are needed, and a short grid has those.
        short = problem_of(with_lags(job, MIN_MEMORY_STEPS))
        scheme = make_scheme(short, short.grid)
        return scheme, _decay_lags(result, short, scheme)

    scheme, lags = stopper.interruptibly(continuation, world)
    lags = world.on_root(lambda: lags)
    long_job = with_lags(job, lags)
    structure = structure_of(long_job)
    probes, table_shape = probes_of(structure, with_interaction=True), (structure.layout.size, FINE * (lags + 1))
    private = 16.0 * (lags + 1) * job.solver.runs * (8 * len(probes.pairs) + structure.layout.size)
    need = Need(
        shared=8.0 * runs * np.prod(table_shape),
        private=private + method_of(job).record_bytes(structure_of(job)),
        transit=0,
    )
    world.choose_node(need.shared)
    require_ram(world, need, world.node)

    problem = stopper.interruptibly(lambda: problem_of(long_job), world)
    tapes = green_tapes(problem, probes, world, stopper, need)
    values = world.node.zeros((runs, problem.layout.size, lags + 1), complex)
    curves = world.node.zeros((runs, *table_shape), np.complex64)
    for run in world.node.owned(range(runs)):
        values[run] = _continued(result, run, problem, scheme, lags)
        curves[run] = one_time_tables(values[run])
    world.node.barrier()
    source = Source(
        [bath_tables(problem)._replace(one_time=own) for own in curves], lambda run, _row, _lags: values[run]
    )
    samples = samples or total // (lags + 1) + 1
    streams = result.streams[:runs].tolist()
    found = sample_green(
        problem, probes, source, world, streams, np.array([lags]), result.times, tapes, samples, report, stopper
    )
    found, pairs = np.repeat(found, job.solver.runs // runs, 0), len(structure.mode_pairs)
    return GreenFunctions(
        times=result.times,
        lags=np.array([float(f"{n * job.solver.dt:.14g}") for n in range(lags + 1)]),
        values=found[:, :, :, :pairs],
        interaction=None if probes.interaction_size is None else found[:, :, :, pairs:] * probes.interaction_size,
        modes=structure.impurity.modes,
        pairs=structure.mode_pairs,
        initial_states=result.initial_states,
        samples=samples,
    )
