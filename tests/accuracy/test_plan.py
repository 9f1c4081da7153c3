"""The forecast of `inchworm plan`. Its seconds depend on the machine, and its count of samples does not."""

import numpy as np
import pytest
from support import STATIC, job_of

import inchworm_hpc as iw
from inchworm_hpc.accuracy.plan import forecast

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


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_the_forecast_has_the_samples_that_the_job_draws(job):
    assert forecast(job, ranks=1).samples == pytest.approx(iw.solve(job).timings["samples"], rel=0.15)
