"""Calling the walker by itself, for the benchmarks that time it."""

import numpy as np

import inchworm_hpc as iw
from inchworm_hpc.methods.differential import Differential
from inchworm_hpc.methods.walkers.fitting import Fitter
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.runner.problem import problem_of
from inchworm_hpc.runner.tapes import self_energy_tapes
from inchworm_hpc.sampling.qmc.fits import NO_FITS
from inchworm_hpc.sampling.qmc.leaves import workspace_for
from inchworm_hpc.sampling.qmc.strata import PLAIN, Strata
from inchworm_hpc.sampling.qmc.walker import Quota
from inchworm_hpc.sampling.tables import Front


def prepared_method(job: iw.Job) -> Differential:
    """One run at t = 0, with its pilot trained."""
    problem, team = problem_of(job), Team()
    method = Differential(problem, team, [0], self_energy_tapes(problem, team, Stopper()))
    method.prepare()
    return method


def walk_arguments(method: Differential, strata: Strata, quota: Quota, row: int, blocks: range | None = None) -> tuple:
    """What `walk` takes for these blocks, by default all, of a row that the method has reached."""
    problem, blocks = method.problem, blocks or range(quota.ends[-1])
    sums = np.zeros((len(problem.measured_lines) * problem.layout.size, row + 1, 2), np.int64)
    tables, front, space = method.store.tables[0], Front(row, row, row), workspace_for(strata.programs)
    fits = (
        NO_FITS
        if np.all(strata.table["kind"] == PLAIN)
        else Fitter(problem).fits_of_rows(method.store, np.array([row]))
    )
    return strata, quota, tables, fits, front, np.uint64(1), blocks.start, blocks.stop, space, sums, 0
