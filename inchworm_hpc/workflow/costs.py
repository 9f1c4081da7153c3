"""The CPU seconds of a job by a model, and never by a timing, so that whatever follows from them is reproducible.

The constants are those of one core of the machine in docs/performance.md, and a figure is good to a factor of two.
"""

from dataclasses import dataclass

import numpy as np

from inchworm_hpc.contour.problem import discretise
from inchworm_hpc.contour.structure import Structure, structure_of
from inchworm_hpc.errors import InputError
from inchworm_hpc.methods.differential import stepping_seconds
from inchworm_hpc.methods.fixed_point import ALL_SHARES
from inchworm_hpc.methods.method import distinct_runs
from inchworm_hpc.model.job import Job
from inchworm_hpc.model.origin import origin_job
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.pilot import pilot_blocks
from inchworm_hpc.sampling.simd import LANES
from inchworm_hpc.workflow.tapes import self_energy_tapes

#: The seconds of a solve's set-up, and those of a sample for each of its lines and each term of its tape.
_SET_UP, _A_LINE, _A_TERM = 0.1, 1.2e-8, 6e-11
#: The seconds for building one term of a tape, and for one value of a steady state through all its iterations.
_BUILDING_A_TERM, _A_STEADY_VALUE = 4e-6, 3e-5
#: From order 2 to 3 the tapes grow by a factor within these, and at each further order by this much more.
_LEAST_GROWTH, _MOST_GROWTH, _GROWTH_OF_GROWTH = 3.5, 20.0, 1.2


def least_samples(job: Job) -> float:
    """The samples that a job draws however few it asks for, since each stratum gets a block in every row."""
    structure = structure_of(job)
    rows = ALL_SHARES if job.solver.is_steady else structure.steps
    return _strata(job) * LANES * rows / structure.pairs


def _strata(job: Job) -> int:
    return sum(2 ** (2 * order - 1) for order in range(2, (job.solver.max_order or 1) + 1))


def _stepping(structure: Structure) -> float:
    """Of one run."""
    if structure.solver.is_steady:
        iterated = 1.0 if structure.solver.max_order != 1 else 0.2
        return iterated * structure.memory * (1e-4 + _A_STEADY_VALUE * structure.layout.size)
    return sum(stepping_seconds(structure, structure.origin + row + 1) for row in range(structure.steps))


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
        pairs = structure.pairs + (structure_of(origin_job(job)).pairs if structure.origin else 0)
        return (order > 1) * job.solver.runs * pairs * (_A_LINE * order + _A_TERM * self._terms(order))

    def seconds(self, job: Job) -> float:
        solver, structure, order = job.solver, structure_of(job), job.solver.max_order or 1
        stages = [structure, structure_of(origin_job(job))] if structure.origin else [structure]
        stepping = (distinct_runs(solver) + (order > 1)) * sum(map(_stepping, stages))
        if order == 1:
            return _SET_UP + stepping
        blocks = pilot_blocks(_strata(job), solver.samples * structure.pairs)
        piloted = blocks * LANES * _strata(job) / (structure.pairs * solver.runs)
        sampling = (max(solver.samples, least_samples(job)) + piloted) * self.a_sample(job)
        tapes = _BUILDING_A_TERM * 4 * order * self._terms(order)
        return _SET_UP + stepping + sampling + tapes


def costs_of(job: Job, world: Team, stopper: Stopper) -> Costs:
    """Collective. From the sizes of the tapes of orders 2 and 3, which a search needs in any case."""
    try:
        problem = stopper.interruptibly(lambda: discretise(job.with_settings({"solver.max_order": 3})), world)
        tapes = self_energy_tapes(problem, world, stopper)
    except InputError:  # so large a model that no high order will be affordable
        return Costs(terms=1e5, growth=_MOST_GROWTH)
    second, third = (float(np.mean([len(tape.terms) for key, tape in tapes.items() if key[0] == n])) for n in (2, 3))
    growth = float(np.clip(third / max(second, 1), _LEAST_GROWTH, _MOST_GROWTH)) if second else _LEAST_GROWTH
    return Costs(terms=third / growth, growth=growth)
