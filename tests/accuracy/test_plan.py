"""The forecast of `inchworm plan`. Its seconds depend on the machine, and its count of samples does not."""

import numpy as np
import pytest
from series import kondo_job
from support import STATIC, job_of

import inchworm_hpc as iw
from inchworm_hpc.accuracy.plan import costs_of, forecast, samples_drawn
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team

FEW_RUNS = {"dt": 0.1, "max_order": 2, "runs": 3}
JOBS = {
    "no noise": job_of(STATIC, **FEW_RUNS | {"t_max": 1, "max_order": 1}),
    "as many as asked for": job_of(STATIC, **FEW_RUNS | {"t_max": 1, "samples": 2048}),
    "more than asked for": job_of(STATIC, **FEW_RUNS | {"t_max": 12, "samples": 1}),
    "steady": job_of(
        STATIC, [iw.LorentzianLead(gamma=0.5, width=3, beta=2)], **FEW_RUNS | {"t_max": np.inf, "samples": 2}
    ),
    "bare": job_of(STATIC, method="bare", t_max=1, dt=0.1, samples=64),
}


@pytest.mark.thorough
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_the_forecast_has_the_samples_that_the_job_draws(job):
    assert forecast(job, ranks=1).samples == pytest.approx(iw.solve(job).timings["samples"], rel=0.15)


@pytest.mark.slow
def test_high_orders_with_tilted_gaps_are_within_reach():
    """With real gaps, order 8 would have to draw thousands of samples, and the model would charge days for it."""
    job = kondo_job(8, 50).with_settings({"solver.memory_cutoff": 100, "solver.samples": 64})
    costs = costs_of(job, Team(), Stopper())
    eighth, ninth = (job.with_settings({"solver.max_order": order}) for order in (8, 9))
    assert samples_drawn(eighth) == samples_drawn(ninth) == 64
    assert costs.tilted_growth == pytest.approx(5.3, rel=0.15) and costs.seconds(eighth) < costs.seconds(ninth) < 200
