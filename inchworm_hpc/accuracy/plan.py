"""What a job costs: a model of its CPU time, and the forecast of `inchworm plan`, which calibrates it by a timing.

A search for a tolerance takes the model as it is, so that its choices are the same on any machine. The constants are
those of one core of the machine in docs/performance.md, and a figure is good to a factor of two.
"""

import math
from dataclasses import dataclass

import numpy as np

from inchworm_hpc.errors import InputError
from inchworm_hpc.jit.simd import LANES
from inchworm_hpc.job.job import (
    Job,
    follows_steady_state,
    initial_steady_job,
    involves_steady_state,
    require_grid_and_order,
    with_solver,
)
from inchworm_hpc.job.solver import capabilities_of, distinct_runs
from inchworm_hpc.parallel.launch import usable_cores
from inchworm_hpc.parallel.ram import fits_here
from inchworm_hpc.parallel.scheduler import group_count
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team, open_team
from inchworm_hpc.runner.checkpoints import Launch
from inchworm_hpc.runner.compiling import compile_once, kernels_for
from inchworm_hpc.runner.problem import method_of, pairs_of, problem_of, ram_need, structure_of, takes_tilted_gaps
from inchworm_hpc.runner.start import solve_afresh, with_chosen_memory
from inchworm_hpc.runner.tapes import self_energy_tapes
from inchworm_hpc.sampling.qmc.pilot import pilot_blocks

#: The seconds of a solve's set-up, and those of a sample for each of its lines and each term of its tape.
_SET_UP, _A_LINE, _A_TERM = 0.1, 1.2e-8, 6e-11
#: The seconds for building one term of a tape.
_BUILDING_A_TERM = 4e-6
#: From order 2 to 3 the tapes grow by a factor within these, and at each further order by this much more.
_LEAST_GROWTH, _MOST_GROWTH, _GROWTH_OF_GROWTH = 3.5, 20.0, 1.2
#: Below this order the model is the same for tilted and real gaps, which saves the trial that chooses between them.
_FIRST_TILTED_ORDER = 5
#: The same seconds of a sample with tilted gaps. A line is dearer to look up, and few samples go to the highest order.
_A_TILTED_LINE, _A_TILTED_TERM = 2.8e-8, 7e-12
#: The seconds for building the tapes of tilted gaps and training on them: for each term, and for each order.
_PREPARING_A_TERM, _PREPARING_AN_ORDER = 5e-5, 0.4
#: A tilted order has samples in about so many bands of frequency.
_BANDS = 2
#: The seconds of a launch, which no further rank removes.
_LAUNCH_SECONDS = 2.0
#: The largest group that the scheduler has been projected for.
_RANKS_A_MASTER = 512


def _parts(job: Job) -> list[Job]:
    """The jobs that are solved in turn: any initial steady state, and the job itself."""
    return [initial_steady_job(job), job] if follows_steady_state(job) else [job]


def _is_tilted(job: Job) -> bool:
    return (job.solver.max_order or 1) >= _FIRST_TILTED_ORDER and takes_tilted_gaps(job)


def _strata(job: Job) -> int:
    """The integrals that the walkers sample apart, if there are walkers.

    Order n has 2²ⁿ⁻¹ with real gaps, and 4n in each band with tilted ones.
    """
    highest = (job.solver.max_order or 1) if method_of(job).has_walkers else 1
    if _is_tilted(job):
        return sum(4 * order * _BANDS for order in range(2, highest + 1))
    return sum(2 ** (2 * order - 1) for order in range(2, highest + 1))


def samples_drawn(job: Job) -> float:
    """For each pair in one run. It may be more than solver.samples, since each stratum gets a block in every pass."""
    least = _strata(job) * LANES * method_of(job).sampling_passes(structure_of(job)) / pairs_of(job)
    return max(job.solver.samples, least)


def _stepping_seconds(job: Job, has_guide: bool) -> float:
    """All but the sampling: in all runs, and in any solution at order 1 that guides the walkers."""
    return (distinct_runs(job.solver) + has_guide) * method_of(job).stepping_seconds(structure_of(job))


@dataclass(frozen=True)
class Costs:
    """The model's seconds for a job and its variants, which have the same tapes."""

    terms: float  #: in the mean tape of order 2
    growth: float  #: from there to order 3
    tilted_terms: float = 0.0  #: in the mean tape of order 4 for tilted gaps
    tilted_growth: float = 1.0  #: from each order to the next

    def _tilted_terms(self, order: int) -> float:
        return self.tilted_terms * self.tilted_growth ** (order - 4)

    def _terms(self, order: int) -> float:
        return self.terms * float(np.prod(self.growth * _GROWTH_OF_GROWTH ** np.arange(order - 2)))

    def seconds_per_sample(self, job: Job) -> float:
        """What each unit of solver.samples takes in all runs."""
        order, pairs = job.solver.max_order or 1, sum(map(pairs_of, _parts(job)))
        if _is_tilted(job):
            one_sample = _A_TILTED_LINE * order + _A_TILTED_TERM * self._tilted_terms(order)
        else:
            one_sample = _A_LINE * order + _A_TERM * self._terms(order)
        return (order > 1) * job.solver.runs * pairs * one_sample

    def seconds(self, job: Job) -> float:
        solver, order, strata = job.solver, job.solver.max_order or 1, _strata(job)
        stepping = sum(_stepping_seconds(part, has_guide=strata > 0) for part in _parts(job))
        if not strata:
            return _SET_UP + stepping
        if _is_tilted(job):
            preparing = _PREPARING_AN_ORDER * order + _PREPARING_A_TERM * self._tilted_terms(order)
            return _SET_UP + stepping + preparing + samples_drawn(job) * self.seconds_per_sample(job)
        pilot_samples = pilot_blocks(strata, solver.samples * pairs_of(job)) * LANES * strata
        sampling = (samples_drawn(job) + pilot_samples / (pairs_of(job) * solver.runs)) * self.seconds_per_sample(job)
        tapes = _BUILDING_A_TERM * 4 * order * self._terms(order)
        return _SET_UP + stepping + sampling + tapes


def _size_and_growth(job: Job, order: int, tilted: bool, world: Team, stopper: Stopper) -> tuple[float, float]:
    """Collective. The terms in the mean tape of an order, and their ratio to those of the order before."""
    try:
        problem = stopper.interruptibly(lambda: problem_of(with_solver(job, max_order=order)), world)
        tapes = self_energy_tapes(problem, world, stopper, tilted)
    except InputError:  # so large a model that no high order will be affordable
        return 1e5 * _MOST_GROWTH, _MOST_GROWTH
    sizes = [[len(tape.terms) for key, tape in tapes.items() if key[0] == n] for n in (order - 1, order)]
    before, terms = (float(np.mean(own)) for own in sizes)
    return terms, float(np.clip(terms / max(before, 1), _LEAST_GROWTH, _MOST_GROWTH)) if before else _LEAST_GROWTH


def costs_of(job: Job, world: Team, stopper: Stopper) -> Costs:
    """Collective. The job's model, from the sizes of its tapes of low orders, which are quick to build."""
    third, growth = _size_and_growth(job, 3, False, world, stopper)
    if not job.solver.is_steady:
        return Costs(third / growth, growth)
    fourth, tilted_growth = _size_and_growth(job, 4, True, world, stopper)
    return Costs(third / growth, growth, fourth, _GROWTH_OF_GROWTH * tilted_growth)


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


def _miniature(job: Job) -> Job:
    """A short job that tells this one's speed. A steady state keeps its memory, in which its cost is not linear."""
    solver = job.solver
    steps, samples = capabilities_of(_parts(job)[0].solver).miniature
    steps = min(steps, solver.steps)
    small = with_solver(job, samples=min(samples, solver.samples), runs=2, target_error=None)
    if solver.is_steady:
        return small
    if capabilities_of(solver).inches:
        return with_solver(small, t_max=steps * solver.dt)
    return with_solver(small, dt=solver.t_max / steps)  # the later a time, the dearer its samples


def _calibrated(job: Job) -> tuple[float, float, float]:
    """All samples, the seconds that ranks can share, and those that they cannot: a miniature's, scaled by the model."""
    all_samples, shared, serial = 0.0, 0.0, _LAUNCH_SECONDS
    before: dict[str, float] = {}
    for part, small in zip(_parts(job), _parts(_miniature(job)), strict=True):
        with open_team(None) as team:  # whose clock starts at 0
            solver, timings = part.solver, solve_afresh(small, Launch(team, keep=False)).timings
        # The seconds of a job include those of its initial steady state, and its samples do not.
        seconds = {name: max(total - before.get(name, 0), 0.1 * total) for name, total in timings.items()}
        samples = bool(timings["samples"]) * solver.runs * pairs_of(part) * samples_drawn(part)
        if samples_drawn(part) > solver.samples:  # whole blocks then decide the count, as they did in the miniature
            samples *= timings["samples"] / (small.solver.runs * pairs_of(small) * samples_drawn(small))
        has_guide = _strata(part) > 0 and method_of(part).has_dear_guide
        sampling = seconds["sampling"] * samples / max(timings["samples"], 1)
        stepping = seconds["stepping"] * _stepping_seconds(part, has_guide) / _stepping_seconds(small, has_guide)
        all_samples += samples
        shared += sampling + stepping + seconds["pilot"]
        serial += seconds["setup"] + solver.steps * method_of(part).meeting_seconds
        before = timings
    return all_samples, shared, serial


def forecast(job: Job, ranks: int) -> Forecast:
    """What the job will take on so many ranks of machines like this one."""
    require_grid_and_order(job)
    with open_team(None) as team:
        compile_once(kernels_for(job), team)
        job = with_chosen_memory(job, team)  # which loads the kernels of a steady state
        if not involves_steady_state(job):
            small = _miniature(job)
            solve_afresh(with_solver(small, t_max=small.solver.dt), Launch(team, keep=False))  # loads the kernels
    samples, work, serial = _calibrated(job)
    runs, solver = distinct_runs(job.solver), job.solver
    groups, local_ranks = group_count(ranks, runs), min(ranks, usable_cores())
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
