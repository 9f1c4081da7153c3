"""The CPU seconds of a job by a model, and never by a timing, so that whatever follows from them is reproducible.

The constants are those of one core of the machine in docs/performance.md, and a figure is good to a factor of two.
"""

from dataclasses import dataclass

import numpy as np

from inchworm_hpc.errors import InputError
from inchworm_hpc.jit.simd import LANES
from inchworm_hpc.job.frozen import initial_steady_job
from inchworm_hpc.job.job import Job
from inchworm_hpc.job.solver import distinct_runs
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.runner.problem import method_of, pairs_of, problem_of, structure_of
from inchworm_hpc.runner.tapes import self_energy_tapes
from inchworm_hpc.sampling.qmc.pilot import pilot_blocks

#: The seconds of a solve's set-up, and those of a sample for each of its lines and each term of its tape.
_SET_UP, _A_LINE, _A_TERM = 0.1, 1.2e-8, 6e-11
#: The seconds for building one term of a tape.
_BUILDING_A_TERM = 4e-6
#: From order 2 to 3 the tapes grow by a factor within these, and at each further order by this much more.
_LEAST_GROWTH, _MOST_GROWTH, _GROWTH_OF_GROWTH = 3.5, 20.0, 1.2


def least_samples(job: Job) -> float:
    """The samples that a job draws however few it asks for, since each stratum gets a block in every row."""
    return _strata(job) * LANES * method_of(job).sampling_passes(structure_of(job)) / pairs_of(job)


def _strata(job: Job) -> int:
    return sum(2 ** (2 * order - 1) for order in range(2, (job.solver.max_order or 1) + 1))


def _stepping(job: Job) -> float:
    """Of one run."""
    return method_of(job).stepping_seconds(structure_of(job))


@dataclass(frozen=True)
class Costs:
    """For the differential method, and the variants of one model."""

    terms: float  #: in the mean tape of order 2
    growth: float  #: from there to order 3

    def _terms(self, order: int) -> float:
        return self.terms * float(np.prod(self.growth * _GROWTH_OF_GROWTH ** np.arange(order - 2)))

    def a_sample(self, job: Job) -> float:
        """The seconds that each unit of solver.samples takes in all runs."""
        order, structure = job.solver.max_order or 1, structure_of(job)
        pairs = pairs_of(job) + (pairs_of(initial_steady_job(job)) if structure.zero_row else 0)
        return (order > 1) * job.solver.runs * pairs * (_A_LINE * order + _A_TERM * self._terms(order))

    def seconds(self, job: Job) -> float:
        solver, structure, order = job.solver, structure_of(job), job.solver.max_order or 1
        stages = [job, initial_steady_job(job)] if structure.zero_row else [job]
        stepping = (distinct_runs(solver) + (order > 1)) * sum(map(_stepping, stages))
        if order == 1:
            return _SET_UP + stepping
        blocks = pilot_blocks(_strata(job), solver.samples * pairs_of(job))
        piloted = blocks * LANES * _strata(job) / (pairs_of(job) * solver.runs)
        sampling = (max(solver.samples, least_samples(job)) + piloted) * self.a_sample(job)
        tapes = _BUILDING_A_TERM * 4 * order * self._terms(order)
        return _SET_UP + stepping + sampling + tapes


def costs_of(job: Job, world: Team, stopper: Stopper) -> Costs:
    """Collective. From the sizes of the tapes of orders 2 and 3, which a search needs in any case."""
    try:
        problem = stopper.interruptibly(lambda: problem_of(job.with_settings({"solver.max_order": 3})), world)
        tapes = self_energy_tapes(problem, world, stopper)
    except InputError:  # so large a model that no high order will be affordable
        return Costs(terms=1e5, growth=_MOST_GROWTH)
    second, third = (float(np.mean([len(tape.terms) for key, tape in tapes.items() if key[0] == n])) for n in (2, 3))
    growth = float(np.clip(third / max(second, 1), _LEAST_GROWTH, _MOST_GROWTH)) if second else _LEAST_GROWTH
    return Costs(terms=third / growth, growth=growth)
