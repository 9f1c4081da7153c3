"""Fits and the verdict on convergence."""

import dataclasses

import exact
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import STATIC, deviation, job_of, reference_job

import inchworm_hpc as iw


@pytest.fixture(scope="module")
def driven():
    return iw.solve(reference_job("free_driven", max_order=1, t_max=4, dt=0.05, runs=12))


def with_curve(result, runs):
    return dataclasses.replace(result, curves=np.broadcast_to(runs[..., None, None], result.curves.shape))


@settings(max_examples=10)
@given(st.floats(0.2, 1), st.floats(0.1, 5), st.floats(0.05, 1), st.floats(-3, 3))
def test_a_fit_recovers_its_parameters(driven, b, gamma, c, phi):
    curve = 0.1 + b * np.exp(-gamma * driven.times) + c * np.sin(5 * driven.times + phi)
    found = iw.fit(with_curve(driven, curve), window=(0.5, 4))
    assert found.omega == 5
    assert list(found.values.values()) == pytest.approx([0.1, b, gamma, c, phi], abs=1e-5)
    assert found.curve(driven.times) == pytest.approx(curve, abs=1e-5)


def test_the_error_of_a_fit_is_the_scatter_of_the_runs(driven):
    rates = np.random.default_rng(0).normal(1.5, 0.02, 12)
    found = iw.fit(with_curve(driven, np.exp(-np.outer(rates, driven.times))), omega=0)
    assert list(found.values) == ["A", "B", "gamma"]
    assert found.errors["gamma"] == pytest.approx(rates.std(ddof=1) / np.sqrt(12), rel=0.02)


def test_a_fit_refuses_what_it_cannot_do(driven):
    chirped = dataclasses.replace(driven, job=driven.job.with_settings({"model.field": "sin(t*t)"}))
    for result, options, text in (
        (driven, {"window": (1, 9)}, "within"),
        (driven, {"window": (1, 1.1)}, "too few"),
        (driven, {"column": "magnetisation"}, "did you mean 'magnetization'"),
        (chirped, {}, "give omega"),
    ):
        with pytest.raises(iw.InputError, match=text):
            iw.fit(result, **options)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_cold_free_fermions_are_not_called_converged_at_low_order(order):
    system, lead = {"U": 0, "epsilon": 0, "initial": "up"}, {"name": "bath", "beta": np.inf}
    job = job_of(system, [iw.SemicircleLead(gamma=1, half_width=4, **lead)], t_max=2, dt=0.1, max_order=order)
    report = iw.converge(job, 0.005)
    band = exact.discretised(lambda w: np.sqrt(1 - w * w / 16), [-4, 0, 4], 30)
    truth, _ = exact.free_fermions(system | {"leads": [lead | band]}, report.results["job"].times)
    assert 0.005 < deviation(report.results["job"], truth) <= sum(error.bound for error in report.errors.values())
    assert not report.converged and "max_order" in report.advice[0]


def test_a_converged_job_is_called_so():
    report = iw.converge(job_of(STATIC), 0.002)
    truth, _ = exact.full_diagonalisation(STATIC, report.results["job"].times)
    assert report.converged and not report.advice
    assert deviation(report.results["job"], truth) <= sum(error.bound for error in report.errors.values())


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"dt": 0.25}, "solver.dt"),
        ({"memory_cutoff": 0.6}, "solver.memory_cutoff"),
        ({"samples": 16}, "solver.samples"),
    ],
)
def test_the_advice_names_the_cause(change, key):
    report = iw.converge(reference_job("heom_lorentzian", **{"dt": 0.05, "max_order": 3} | change), 0.004)
    assert not report.converged and any(key in advice for advice in report.advice)
