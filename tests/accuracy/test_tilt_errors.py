"""The measured errors of sampling in complex time are stored, shown, warned of, and added to the bounds."""

import dataclasses

import numpy as np
import pytest
from series import kondo_job
from stationary import BIASED, steady_job

import inchworm_hpc as iw
from inchworm_hpc.accuracy.tolerance import pending_budget
from inchworm_hpc.accuracy.verdict import GivenUp, budget_of, judge
from inchworm_hpc.results.budget import total
from inchworm_hpc.views.text import reports

JOB = steady_job(BIASED, max_order=1)


@pytest.fixture(scope="module")
def exact():
    result = iw.solve(JOB)
    iw.green_functions(result)
    return result


def with_errors(result, tilt=None, window=0.0, **changes):
    """With no `tilt` it lacks that record, as the files of release 2 do."""
    records = {name: values for name, values in result.diagnostics.items() if name != "tilt_error"}
    records |= {} if tilt is None else {"tilt_error": np.full((len(result.curves), 1), tilt)}
    green = dataclasses.replace(result.green, window_error=window, interaction=None)
    return dataclasses.replace(result, diagnostics=records, green=green, **changes)


def codes(result):
    return {caution.code for caution in result.all_cautions()} & {"tilt-inexact", "window-loses"}


def test_large_errors_are_shown_and_stay_with_the_result(exact, tmp_path):
    with_errors(exact, 2e-3, 0.02).save(tmp_path / "r.h5")
    loaded = iw.load_result(tmp_path / "r.h5")
    assert (loaded.steady.tilt_error, loaded.green.window_error) == (2e-3, 0.02)
    assert codes(loaded) == codes(loaded.green.spectrum()) == {"tilt-inexact", "window-loses"}
    assert "2.0e-03" in reports.of_result(loaded) and "2.0e-02" in reports.of_green(loaded.green)


def test_errors_that_are_small_or_below_the_noise_get_no_warning(exact):
    noisy = exact.curves + 0.01 * np.array([1, -1, 1, -1])[:, None, None, None]
    assert codes(with_errors(exact, 9e-4, 0.009)) == codes(with_errors(exact, 2e-3, curves=noisy)) == set()


@pytest.mark.parametrize("names", ["on", "no"])
def test_old_and_new_parts_merge(exact, tmp_path, names):
    with_errors(exact).save(tmp_path / "o")
    with_errors(exact, 4e-3, 0.02, streams=exact.streams + 1).save(tmp_path / "n")
    merged = iw.merge([tmp_path / name for name in names], tmp_path / "both.h5")
    assert (merged.steady.tilt_error, merged.green.window_error) == (2e-3, 0.02)


def test_an_old_result_takes_more_runs(exact, tmp_path):
    with_errors(exact).save(tmp_path / "r.h5")
    assert iw.solve(JOB.with_settings({"solver.runs": 5}), tmp_path / "r.h5", resume=True).steady.tilt_error == 0


def test_they_add_to_every_bound(exact):
    def variants(result):
        orders = {f"order {n}": dataclasses.replace(result, job=steady_job(BIASED, max_order=n)) for n in range(4, 8)}
        return orders | {"job": orders["order 7"], "half step": result, "double memory": result}

    assert judge(variants(with_errors(exact)), 0.01, {}).converged
    results = variants(with_errors(exact, 0.02, 0.03))
    report = judge(results, 0.01, {})
    assert [total(errors).bound for errors in report.errors_by_quantity().values()] == pytest.approx([0.02, 0.05, 0.05])
    assert report.relative_errors["current_left"].bound > 0.02
    assert not report.converged and all(kind in " ".join(report.advice) for kind in ("tilt error", "window error"))
    assert report.to_xarray().bound.sel(quantity="spectra", kind="window") == 0.03
    budget = budget_of(JOB, pending_budget(0.01, None, None), results, GivenUp())
    assert not budget.met and "complex time" in budget.obstacles[0]


def test_a_high_order_on_propagators_of_a_low_one_still_warns_of_the_cold(exact):
    cold = dataclasses.replace(exact, job=kondo_job(8, 50), green=dataclasses.replace(exact.green, max_order=9))
    assert any(caution.code == "order-far-off" and "order 1" in caution for caution in cold.green.cautions)
