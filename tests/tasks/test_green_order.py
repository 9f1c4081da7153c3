"""Green's functions of another order than their propagators."""

import numpy as np
import pytest
from stationary import BIASED, steady_job
from support import ROOT, STATIC, job_of

import inchworm_hpc as iw

JOBS = {"transient": job_of(STATIC, dt=0.1, samples=16, runs=4), "steady": steady_job(BIASED, samples=1)}


def solved(kind, order, output=None, seed=1):
    return iw.solve(JOBS[kind].with_settings({"solver.max_order": order, "solver.seed": seed}), output)


@pytest.mark.slow
@pytest.mark.parametrize("kind", JOBS)
def test_a_higher_order_on_noiseless_propagators_has_error_bars_and_comes_closer(kind):
    first = solved(kind, 1)
    own, higher = (iw.green_functions(first, samples=256, max_order=order) for order in (None, 3))
    best = iw.green_functions(solved(kind, 3), samples=256)
    lags = min(len(own.lags), len(best.lags))
    aim = best.mean("retarded")[0, :lags]
    before, after = (np.abs(green.mean("retarded")[0, :lags] - aim) for green in (own, higher))
    assert (own.max_order, higher.max_order, higher.job.solver.max_order) == (1, 3, 1)
    assert not own.error("retarded").any() and higher.error("retarded")[0, 1:lags].all()
    assert after.max() < 0.6 * before.max()


@pytest.mark.slow
def test_the_order_is_stored_shown_and_not_merged_with_another(cli):
    for seed in (1, 2):
        solved("transient", 1, f"{seed}.h5", seed)
        status, out, _ = cli("green", f"{seed}.h5", "--samples", 16, "--max-order", seed)
        assert status == 0 and ("order 2 on propagators of order 1" in out) == (seed == 2)
    green = iw.load_result("2.h5").green
    assert [each.to_pandas().attrs["max_order"] for each in (green, green.spectrum())] == [2, 2]
    assert "order 2 on" in repr(green) and "order 2 on" in cli("export", "2.h5", "--spectrum")[2]
    status, _, err = cli("merge", "1.h5", "2.h5", "-o", "both.h5")
    assert status and "order 1 in 1.h5 and order 2 in 2.h5" in err
    iw.green_functions("1.h5", samples=16, max_order=2, overwrite=True)
    assert iw.merge(["1.h5", "2.h5"], "both.h5").green.max_order == 2


@pytest.mark.parametrize("order", [0, 2.5, "3", 11])
def test_an_order_that_the_method_lacks_is_refused(order):
    with pytest.raises(iw.InputError, match="max_order: must be"):
        iw.green_functions(solved("transient", 1), max_order=order)


def test_old_files_give_the_order_of_their_job():
    result = iw.load_result(ROOT / "tests" / "data" / "format1_differential.h5")
    assert (result.green.max_order, result.green.window_error) == (result.job.solver.max_order, 0)
