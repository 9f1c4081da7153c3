"""Series over more orders than a test can solve, and the truncation bounds that the solver gives them."""

import dataclasses

import numpy as np

import inchworm_hpc as iw
from inchworm_hpc.accuracy.variants import EVERYWHERE, Comparison
from inchworm_hpc.checks.regime import regime_of
from inchworm_hpc.runner.checkpoints import starting_point

#: By (U, β): the errors of the Kondo peak's weight from order 1 up, in percent and good to about 1. That weight is a
#: mean of −G(τ) around β/2, in the symmetric model with the paper's band.
#: Source: the same series in imaginary time, against segment Monte Carlo of all orders, or the free G at U = 0.
PEAK_ERRORS = {
    (8, 50): [-64, -17, 2, 9, 10, 6, 4, 1, 0.5],
    (8, 16): [-62, -19, -1, 4, 3, 1, 0],
    (4, 50): [-30, 4, 14, 18, 17, 12, 6],
    (0, 50): [-4, 13, 20, 23, 21, 15, 8],
    (0, 10): [-21, -2, 6, 7, 4, 1, 0],
}


#: The same from this solver in real time, good to 0.2 or for the first to 0.7. `benchmarks/verdicts.py` solves them.
SOLVED_PEAK_ERRORS = {
    (8, 50): [-64.4, -17.5, 2.6, 8.8, 8.8, 6.1, 3.4, 1.1, -0.5],
    (8, 16): [-61.8, -19.1, -0.7, 4.1, 3.0, 1.3, 0.2, -0.1],
    (4, 50): [-30.5, 3.8, 14.6, 18.3, 16.9, 12.1, 7.3, 2.5],
}


def kondo_job(interaction, beta):
    return iw.Job(
        model={"U": interaction, "epsilon": -interaction / 2},
        leads=[iw.FlatLead(gamma=1, cutoff=10, nu=10, beta=beta)],
        solver={"t_max": np.inf, "dt": 0.05, "max_order": 1, "memory_cutoff": 1},
    )


def truncation_bound(job, values, order, is_current=True):
    """The bound of one order, for a lasting current or a population that has these values from order 1 up."""
    start, results, runs = starting_point(job), {}, {}
    for n, value in enumerate(values, 1):
        of_order = job.model_copy(update={"solver": job.solver.model_copy(update={"max_order": n})})
        results[f"order {n}"], runs[f"order {n}"] = (
            dataclasses.replace(start, job=of_order),
            np.full((2, 1, 1, 1), value),
        )
    results["job"], runs["job"] = results[f"order {order}"], runs[f"order {order}"]
    return Comparison(results, runs).truncation(EVERYWHERE, is_current * regime_of(job).slow_orders).bound
