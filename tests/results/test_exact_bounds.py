"""A plain run warns when it breaks an exact bound, or lies where its order is far off, and else stays quiet."""

import dataclasses

import numpy as np
import pytest
from series import PEAK_ERRORS, kondo_job
from stationary import band, steady_job
from support import ROOT

import inchworm_hpc as iw
from inchworm_hpc.checks.regime import cold_warnings, regime_of, regime_warnings
from inchworm_hpc.results.second_law import second_law_warnings

QUANTUM = 1 / (2 * np.pi)
LEADS = [band("left", mu=10.25, heat=True), band("right", mu=9.75, heat=True)]


def fault(name, **settings):
    solver = {"solver.dt": 0.02, "solver.max_order": 4}
    return iw.load_job(ROOT / "tests" / "faults" / f"plateau_{name}.toml", solver | settings)


@pytest.fixture(scope="module")
def warm():
    return iw.solve(steady_job({"model": {"U": 1.0, "epsilon": 0.0}, "leads": LEADS}, max_order=1))


def codes_with(result, settings=None, noise=0.0, **columns):
    curves = result.curves.copy()
    for name, value in columns.items():
        curves[:, 0, 0, result.columns.index(name)] = value + noise * np.array([1, -1, 1, -1])
    changed = dataclasses.replace(result, curves=curves, job=result.job.with_settings(settings or {}))
    return [caution.code for caution in second_law_warnings(changed)]


@pytest.mark.parametrize(
    ("quanta", "settings", "noise", "is_possible"),
    [
        (1.99, {}, 0, True),
        (2.1, {}, 0, False),
        (2.1, {}, 0.01, True),
        (-0.1, {}, 0, False),
        (2.1, {"leads.left.voltage": 0.1}, 0, True),
        (1.4, {"leads.left.channels": ["c(up) + c(down)"], "model.field": 0.1}, 0, False),
        (5, {"leads.left.beta": 2}, 0, True),
    ],
)
def test_a_current_lies_between_zero_and_a_quantum_for_each_channel(warm, quanta, settings, noise, is_possible):
    current = quanta * QUANTUM * 0.5
    columns = {"current_left": current, "current_right": -current, "heat_left": 0, "heat_right": 0}
    assert codes_with(warm, settings, noise, **columns) == ([] if is_possible else ["current-impossible"])


@pytest.mark.parametrize("cold_beta", [3, np.inf])
def test_heat_does_not_flow_from_cold_to_hot(warm, cold_beta):
    assert codes_with(warm, {"leads.left.beta": cold_beta}, heat_left=0.01, heat_right=-0.01) == ["entropy-falls"]
    assert codes_with(warm, {"leads.left.beta": cold_beta}, heat_left=-0.01, heat_right=0.01) == []


@pytest.mark.slow
def test_a_positive_imaginary_self_energy_is_reported():
    leads = [band("bath", gamma=1.0, beta=1.0)]
    green = iw.green_functions(
        iw.solve(steady_job({"model": {"U": 3.0, "epsilon": -1.5}, "leads": leads})), samples=256
    )
    assert green.self_energy([0.0]).mean.imag < 0 and green.warnings() == []
    leads = [iw.LorentzianLead(gamma=1, width=5, beta=30)]
    cold = steady_job({"model": {"U": 4.0, "epsilon": -2.0}, "leads": leads}, memory_cutoff=40)
    green = iw.green_functions(iw.solve(cold), samples=256)
    assert green.self_energy([0.0]).mean.imag > 0.05
    assert "self-energy-acausal" in [caution.code for caution in green.all_cautions()]


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("conductance", {}, "Γ/T = 49.8"),
        ("conductance", {"solver.t_max": 20, "model.initial": "up"}, "cold against"),
        ("conductance", {"leads.right.gamma": 0.001, "leads.right.mu": -3}, "cold against"),
        ("conductance", {"solver.t_max": 2, "model.initial": "up"}, None),
        ("conductance", {"leads.right.mu": -3}, None),
        ("conductance", {"leads.right.mu": 0.005}, None),
        ("conductance", {"model.epsilon": 5}, None),
        ("conductance", {"leads.left.temperature": 1, "leads.right.temperature": 1}, None),
        ("ohmic", {}, "Huang-Rhys"),
        ("ohmic", {"leads.0.alpha": 0.1}, None),
        ("ohmic", {"solver.t_max": 1}, None),
        ("ohmic", {"model.hamiltonian": [[0.5, 0], [0, -0.5]]}, None),
    ],
)
def test_an_order_that_is_far_off_is_announced(name, settings, words):
    assert [words in caution for caution in regime_warnings(fault(name, **settings))] == ([True] if words else [])


def test_a_cold_equilibrium_has_good_populations_and_a_poor_spectrum():
    job = kondo_job(8, 50).with_settings({"solver.max_order": 4})
    assert not regime_warnings(job) and cold_warnings(job, "the spectra")


@pytest.mark.parametrize(("model", "percents"), PEAK_ERRORS.items())
def test_a_kondo_peak_that_is_far_off_is_announced(model, percents):
    for order, percent in enumerate(percents[:7], 1):  # a job has no higher order
        warnings = cold_warnings(kondo_job(*model).with_settings({"solver.max_order": order}), "the spectra")
        assert warnings or abs(percent) < 8
        assert not warnings or max(map(abs, percents[order - 1 :])) > 3


def test_the_regime_is_the_same_in_any_unit():
    def in_unit(unit):
        leads = [
            iw.LorentzianLead(name=f"{mu}", gamma=unit, width=5 * unit, beta=20 / unit, mu=mu * unit) for mu in (0, 1)
        ]
        model = {"U": 6 * unit, "epsilon": -2 * unit, "initial": "up"}
        return regime_of(iw.Job(model=model, leads=leads, solver={"t_max": 9 / unit, "dt": 0.1 / unit}))

    assert in_unit(1e-6) == pytest.approx(in_unit(1), rel=1e-6)


@pytest.mark.slow
def test_a_plain_cold_run_has_both_warnings():
    settings = {"solver.dt": 0.1, "solver.memory_cutoff": 30, "solver.max_order": 2, "solver.samples": 4}
    result = iw.solve(fault("conductance", **settings))
    assert {"current-impossible", "order-far-off"} <= {caution.code for caution in result.all_cautions()}
