"""Fits: their parameters and errors, held parameters, and the curves that determine no rate."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import reference_job

import inchworm_hpc as iw

TRUTH = {"A": 0.1, "B": -0.7, "gamma": 1.3, "C": 0.2, "phi": 3.1}


@pytest.fixture(scope="module")
def driven():
    return iw.solve(reference_job("free_driven", max_order=1, t_max=4, dt=0.05, runs=12))


def with_curve(result, runs):
    """The result with these runs, or this one run, in every column."""
    runs = np.atleast_2d(runs)
    curves = np.broadcast_to(runs[..., None, None], (*runs.shape, *result.curves.shape[2:]))
    return dataclasses.replace(result, curves=curves)


@settings(max_examples=10)
@given(st.floats(0.2, 1), st.floats(0.1, 5), st.floats(0.05, 1), st.floats(-3, 3))
def test_a_fit_recovers_its_parameters(driven, b, gamma, c, phi):
    curve = 0.1 + b * np.exp(-gamma * driven.times) + c * np.sin(5 * driven.times + phi)
    found = iw.fit(with_curve(driven, curve), window=(0.5, 4))
    assert found.omega == 5
    assert list(found.values.values()) == pytest.approx([0.1, b, gamma, c, phi], abs=1e-5)
    assert found.curve(driven.times) == pytest.approx(curve, abs=1e-5)


@pytest.mark.parametrize(
    ("field", "start", "omega"),
    [("2*(t > 0)", 0, 0), (lambda t: 2.0 * (t > 0), 0, 0), ("1 + (t > 1)", 1, 0), ("cos(3*t)*(t > 0)", 0, 3)],
)
def test_a_quench_is_no_oscillation(driven, field, start, omega):
    quench = dataclasses.replace(driven, job=driven.job.with_settings({"model.field": field}))
    found = iw.fit(with_curve(quench, np.exp(-1.5 * driven.times)), window=(start, 4))
    assert found.omega == omega and found.values["gamma"] == pytest.approx(1.5)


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
        (driven, {"fix": {"gama": 1}}, "did you mean 'gamma'"),
        (driven, {"fix": {"C": 1}, "omega": 0}, "no oscillation"),
        (driven, {"fix": {"A": np.nan}}, "finite real number"),
        (driven, {"fix": {"A": "0"}}, "finite real number"),
        (driven, {"fix": {"gamma": -1}}, "0 or more"),
    ):
        with pytest.raises(iw.InputError, match=text):
            iw.fit(result, **options)


def noisy(result, seed, size):
    """Eight runs of the curve with the parameters TRUTH, and white noise."""
    curve = iw.Fit(values=TRUTH, errors={}, omega=5, window=(0, 4), residual=0).curve(result.times)
    return with_curve(result, curve + np.random.default_rng(seed).normal(0, size, (8, len(curve))))


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sets(st.sampled_from(list(TRUTH))))
def test_any_parameters_can_be_held(driven, names):
    found = iw.fit(noisy(driven, 0, 1e-6), window=(0.5, 4), fix={name: TRUTH[name] for name in names})
    assert found.values == pytest.approx(TRUTH, abs=1e-5)
    assert {name for name, error in found.errors.items() if error == 0} == names


@pytest.mark.parametrize("name", TRUTH)
def test_the_rest_is_the_best_fit_for_a_wrong_held_value(driven, name):
    result, value = noisy(driven, 1, 1e-3), 0.9 * TRUTH[name]
    found = iw.fit(result, fix={name: value})
    assert found.values[name] == value

    def residual(values):
        curve = dataclasses.replace(found, values=values).curve(result.times)
        return np.sqrt(np.mean((curve - result.mean("magnetization")) ** 2))

    assert residual(found.values) == pytest.approx(found.residual)
    for other in TRUTH.keys() - {name}:
        for step in (-1e-4, 1e-4):
            assert residual(found.values | {other: found.values[other] + step}) > found.residual


def test_a_term_held_at_zero_is_left_out(driven):
    plateau = iw.fit(with_curve(driven, 0.3 + 0.2 * np.sin(5 * driven.times + 1)), fix={"B": 0})
    assert plateau.values == pytest.approx({"A": 0.3, "B": 0, "C": 0.2, "phi": 1})
    decay = iw.fit(with_curve(driven, np.exp(-driven.times)), fix={"C": 0})
    assert decay.values == pytest.approx({"A": 0, "B": 1, "gamma": 1, "C": 0}, abs=1e-6)
    assert plateau.curve(0) == pytest.approx(0.3 + 0.2 * np.sin(1))


def in_units(result, unit):
    """The same numbers on a grid whose times are divided by the unit of energy."""
    grid = {"solver.t_max": result.job.solver.t_max / unit, "solver.dt": result.job.solver.dt / unit}
    band = {"leads.0.cutoff": 10 * unit, "leads.0.nu": 1 / unit, "leads.0.beta": 1 / unit}
    return dataclasses.replace(result, job=result.job.with_settings(grid | band | {"model.field": 0}))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("runs", "reason"),
    [
        (lambda t: 0 * t + 0.3, "constant"),
        (lambda t: 0.3 + 1e-14 * np.exp(-t), "rounding"),
        (lambda t: 0.3 + 1e-7 * t, "lower limit"),
        (lambda t: np.exp(0.5 * t), "growing"),
        (lambda t: np.exp(-100 * t), "upper limit"),
        (lambda t: 0.3 + 1e-5 * np.cos(9 * t) / (1 + t), "no decay"),
        (lambda t: np.exp(-0.1 * t) + 0.02 * np.cos(9 * t), "straight line"),
        (lambda t: np.outer([3, -1, 2, -2, 1, 0], np.exp(-t)), "flat within the noise"),
        (lambda t: np.array([*[1 - 0.1 * t] * 7, 0.5 + 0.5 * np.exp(-t)]), "one run left out"),
        (lambda t: np.exp(-np.outer([0.3, 3], t)), "noise"),
    ],
)
def test_a_curve_without_a_rate_fails_in_any_unit(driven, runs, reason, unit):
    result = in_units(with_curve(driven, unit * runs(driven.times)), unit)
    with pytest.raises(iw.InchwormError, match=f"fit of magnetization over .* failed: .*{reason}.* window"):
        iw.fit(result)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_rate_is_found_in_any_unit(driven, unit):
    result = noisy(driven, 2, 0.01)
    scaled = in_units(with_curve(result, unit * result.runs("up")), unit)
    plain, found = iw.fit(result), iw.fit(scaled, omega=5 * unit)
    assert found.values["gamma"] / unit == pytest.approx(plain.values["gamma"], rel=1e-6)
    assert found.errors["gamma"] / unit == pytest.approx(plain.errors["gamma"], rel=1e-3)


@settings(max_examples=20)
@given(st.integers(0, 1000), st.booleans())
def test_noise_is_not_taken_for_a_decay(driven, seed, walks):
    noise = np.random.default_rng(seed).normal(0, 1e-4, (8, len(driven.times)))
    with pytest.raises(iw.InchwormError, match="failed"):
        iw.fit(with_curve(driven, 0.3 + (noise.cumsum(1) if walks else noise)), omega=0)


def test_terms_that_cannot_be_told_apart(driven):
    for options in ({"fix": {"gamma": 0}}, {"omega": np.pi / 0.05, "fix": {"gamma": 1}}):
        with pytest.raises(iw.InchwormError, match="told apart"):
            iw.fit(noisy(driven, 3, 1e-3), **options)


def test_an_amplitude_that_overflows(driven):
    times = 0.05 * np.arange(1001)
    late = with_curve(driven, np.exp(-20 * np.maximum(times - 45, 0)))
    with pytest.raises(iw.InchwormError, match=r"failed: B.* overflows"):
        iw.fit(late, window=(45, 50), omega=0)


@pytest.mark.slow
def test_a_flat_current_at_order_one():
    job = reference_job("heom_biased", max_order=1, t_max=30, dt=0.05, runs=2)
    result = iw.solve(job)
    for window in ((20, 30), (25, 30)):
        with pytest.raises(iw.InchwormError, match="failed"):
            iw.fit(result, "current_left", window=window)
    early, late = (iw.fit(result, "current_left", window=(start, 30)).values["gamma"] for start in (5, 15))
    assert late == pytest.approx(early, rel=0.02)  # a decay of 1e-9 of the current still has its rate
    plateau = iw.fit(result, "current_left", window=(20, 30), fix={"B": 0})
    assert plateau.values["A"] == pytest.approx(result.mean("current_left")[400:].mean())


def test_a_curve_that_overshoots_still_has_its_fit():
    result = iw.solve(reference_job("kondo_order1", t_max=5, dt=0.05))
    found = iw.fit(result, "empty")
    assert found.values["A"] == pytest.approx(result.mean("empty")[-1], abs=found.residual)
