"""The verdict on convergence: its bounds, its advice, and the jobs that could fool it."""

import dataclasses
import re

import exact
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, STATIC, deviation, job_of, reference_job

import inchworm_hpc as iw
from inchworm_hpc.accuracy.verdict import judge
from inchworm_hpc.checks.memory_time import memory_with_all_returns
from inchworm_hpc.tasks import converge as task


def fault(name, **solver):
    changes = {f"solver.{key}": value for key, value in solver.items()}
    return iw.load_job(ROOT / "tests" / "faults" / f"converge_{name}.toml", changes)


def advised(report, key):
    """The value that the advice gives for a key of [solver]."""
    return float(re.search(rf"solver\.{key} to ([^:]+):", "\n".join(report.advice))[1])


@pytest.fixture
def quick_converge(monkeypatch):
    """`converge` with every variant solved at order 1, which has no noise: for all but the truncation error."""
    solve_afresh = task.solve_afresh

    def at_order_one(job, *arguments, **options):
        return dataclasses.replace(
            solve_afresh(job.with_settings({"solver.max_order": 1}), *arguments, **options), job=job
        )

    monkeypatch.setattr(task, "solve_afresh", at_order_one)
    return iw.converge


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 3])
def test_cold_free_fermions_are_not_called_converged_at_low_order(order):
    system, lead = {"U": 0, "epsilon": 0, "initial": "up"}, {"name": "bath", "beta": np.inf}
    job = job_of(system, [iw.SemicircleLead(gamma=1, half_width=4, **lead)], t_max=2, dt=0.1, max_order=order)
    report = iw.converge(job, 0.005)
    band = exact.discretised(lambda w: np.sqrt(1 - w * w / 16), [-4, 0, 4], 30)
    truth, _ = exact.free_fermions(system | {"leads": [lead | band]}, report.results["job"].times)
    assert 0.005 < deviation(report.results["job"], truth) <= sum(error.bound for error in report.errors.values())
    assert not report.converged and "max_order" in report.advice[0]


@pytest.mark.slow
def test_a_converged_job_is_called_so():
    report = iw.converge(job_of(STATIC), 0.002)
    truth, _ = exact.full_diagonalisation(STATIC, report.results["job"].times)
    assert report.converged and not report.advice
    assert deviation(report.results["job"], truth) <= sum(error.bound for error in report.errors.values())


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_verdict_is_the_same_in_any_unit():
    in_micro = fault("units")
    in_milli = in_micro.with_settings(
        {"model.U": 3.5, "model.epsilon": -1.25, "solver.t_max": 1, "solver.dt": 0.05}
        | {"leads.0.gamma": 0.2, "leads.0.cutoff": 5, "leads.0.nu": 5, "leads.0.beta": 2}
    )
    micro, milli = iw.converge(in_micro), iw.converge(in_milli)
    assert micro.converged and milli.converged
    for kind, error in micro.errors.items():
        assert error.bound == pytest.approx(milli.errors[kind].bound, rel=1e-3)
    relative = [report.relative_errors["current_bath"].bound for report in (micro, milli)]
    assert relative[0] == pytest.approx(relative[1], rel=1e-3)


@pytest.mark.slow
def test_an_aliased_interaction_fails_with_a_step_that_works():
    job = fault("aliased", samples=256)
    report = iw.converge(job)
    assert report.results["job"].mean("double").max() > 0.01
    assert not report.converged and report.errors["time step"].bound == np.inf
    assert any("does not resolve" in message for message in report.warnings())
    finer = job.with_settings({"solver.dt": advised(report, "dt")})
    start = iw.solve(finer.with_settings({"solver.t_max": 0.05, "solver.max_order": 1}))
    assert start.mean("double").max() < 1e-4 and start.warnings() == []
    assert report.results["job"].mean("double")[1] > 1e-4


#: A frequency at which both the step of 0.05 and its half see nothing change.
ALIAS = 4 * np.pi / 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"model.field": f"3*sin({ALIAS}*t)"},
        {"model.epsilon": "-0.8 + 300*exp(-((t - 0.5113)/0.001)**2)"},
        {"leads.0.voltage": ALIAS},
        {"leads.0.coupling": f"cos({ALIAS}*t)"},
        {"leads.0.energies": [ALIAS - 0.9, ALIAS + 1.2]},
    ],
)
def test_what_both_steps_miss_fails_at_any_tolerance(quick_converge, change):
    job = job_of(STATIC, max_order=1).with_settings(change)
    report = quick_converge(job, 10)
    assert not report.converged
    assert job.with_settings({"solver.dt": advised(report, "dt")}).solver.dt < 0.025


def test_an_advised_step_is_accepted(quick_converge):
    job = job_of(STATIC, max_order=1, t_max=1, dt=1 / 7)
    assert job.with_settings({"solver.dt": advised(quick_converge(job, 1e-7), "dt")}).solver.steps == 14


@pytest.mark.slow
def test_the_error_of_a_cutoff_before_a_recurrence_is_covered():
    job = fault("recurrence")
    report = iw.converge(job)
    assert not report.converged
    assert report.errors["memory"].seen > 0.01 and report.errors["memory"].bound > 0.034
    assert (
        job.with_settings({"solver.memory_cutoff": advised(report, "memory_cutoff")}).solver.memory_cutoff > 2 * np.pi
    )


def comb(period):
    """A lead whose bath functions are a narrow peak at each multiple of the period."""
    energies = 2 * np.pi / period * np.arange(-2 * period, 2 * period + 1).round()
    return iw.LevelsLead(energies=energies, couplings=0.1 * np.exp(-(energies**2) / 32), beta=0.2)


@settings(max_examples=15)
@given(st.integers(6, 200), st.floats(1.0, 1.9))
def test_a_recurrence_is_found_at_any_time(period, periods):
    job = job_of(STATIC, [comb(period)], t_max=round(periods * period), dt=0.1, memory_cutoff=2)
    assert memory_with_all_returns(job) >= period


@pytest.mark.parametrize(
    ("lead", "memory"),
    [
        (iw.FlatLead(gamma=1, cutoff=5, nu=3, beta=1), 2),
        (iw.FlatLead(gamma=1, cutoff=5, nu=1, beta=np.inf), 2),
        (iw.LorentzianLead(gamma=1, width=3, beta=50), 2),
        (iw.FlatLead(gamma=1, cutoff=5, nu=1, beta=np.inf, coupling="(t < 1) + (t > 90)"), 100),
        (iw.LevelsLead(energies=[0.3], couplings=[0.001], beta=1), 100),
    ],
)
def test_only_a_bath_that_returns_takes_a_long_memory(lead, memory):
    job = job_of(STATIC, [lead], t_max=100, dt=0.1, memory_cutoff=2)
    assert memory_with_all_returns(job) == memory


@pytest.fixture(scope="module")
def cotunnelling():
    return iw.converge(fault("small_current"))


@pytest.mark.slow
def test_a_small_current_that_is_a_quarter_off_fails(cotunnelling):
    assert sum(error.bound for error in cotunnelling.errors.values()) < cotunnelling.tolerance
    assert not cotunnelling.converged and "max_order" in cotunnelling.advice[0]
    assert cotunnelling.relative_errors["current_L"].bound > (1.26e-4 - 9.3e-5) / 9.3e-5


@pytest.mark.slow
def test_a_short_memory_spoils_a_small_current(quick_converge):
    report = quick_converge(fault("small_current", memory_cutoff=1.2), 10)
    assert not report.converged and advised(report, "memory_cutoff") > 1.2


@pytest.mark.slow
def test_without_a_bias_the_same_late_current_is_only_the_tail_of_a_transient(cotunnelling):
    results = {
        name: dataclasses.replace(result, job=result.job.with_settings({"leads.L.mu": -0.5}))
        for name, result in cotunnelling.results.items()
    }
    results["order 1"] = results["job"]
    assert judge(results, 0.01, {}).converged


def with_noise_for_late_currents(result):
    curves = result.curves.copy()
    late = curves[:, len(result.times) // 2 :, :, 5:]
    late[:] = 1e-5 * np.random.default_rng(result.job.solver.seed).normal(size=late.shape)
    return curves


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "passes"),
    [
        ({}, False),
        ({"leads.L.mu": -0.5}, True),
        ({"leads.L.mu": -0.5, "leads.L.beta": 4}, True),
        ({"leads.L.coupling": "exp(-t*t/3)"}, True),
    ],
)
def test_a_current_lost_in_noise_fails_only_if_it_has_to_flow(cotunnelling, change, passes):
    results = {}
    for name, result in cotunnelling.results.items():
        noisy = with_noise_for_late_currents(result)
        results[name] = dataclasses.replace(result, curves=noisy, job=result.job.with_settings(change), cautions=())
    results["order 1"] = results["job"]
    report = judge(results, 0.05, {})
    assert (report.relative_errors["current_R"].bound < 0.1) == passes


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [1, 0])
def test_currents_that_die_out_or_never_flow_do_not_stand_in_the_way(quick_converge, coupling):
    leads = [
        iw.LorentzianLead(name="on", gamma=1, width=3, beta=0.3, coupling=coupling),
        iw.LorentzianLead(name="off", gamma=0, width=3, beta=1, mu=2),
    ]
    report = quick_converge(job_of(STATIC | {"initial": "empty"}, leads, t_max=8, dt=0.05, max_order=1))
    assert abs(report.results["job"].mean("current_on")[-1]) < 1e-4
    assert report.converged and report.relative_errors["current_off"] is None
    assert (report.relative_errors["current_on"] is None) == (coupling == 0)


def test_a_variant_that_runs_away_leaves_a_verdict(quick_converge, monkeypatch):
    solve_afresh = task.solve_afresh

    def unstable_at_order_four(job, *arguments, **options):
        unstable = job.with_settings({"solver.t_max": 300, "solver.dt": 3})
        return solve_afresh(unstable if job.solver.max_order == 4 else job, *arguments, **options)

    monkeypatch.setattr(task, "solve_afresh", unstable_at_order_four)
    report = quick_converge(job_of(STATIC, max_order=1))
    assert not report.converged and report.errors["truncation"].bound == np.inf
    assert "'order 4' failed: the populations ran away" in report.warnings()[0]
    assert report.all_cautions()[0].code == "variant-failed" and type(report.warnings()[0]) is str


def test_an_error_that_all_variants_share_shows_in_the_trace(quick_converge):
    results = quick_converge(job_of(STATIC, max_order=1)).results
    assert judge(results, 0.01, {}).converged
    swollen = {
        name: dataclasses.replace(result, diagnostics={"trace": 1.02 * result.diagnostics["trace"]})
        for name, result in results.items()
    }
    report = judge(swollen, 0.01, {})
    assert not report.converged and any("'half step', the trace" in message for message in report.warnings())
    assert {caution.code for caution in report.all_cautions()} == {"out-of-range"}


def test_a_lost_sign_fails_at_any_tolerance():
    report = iw.converge(reference_job("kondo_order3", method="bare", max_order=None, t_max=3, dt=1, samples=500), 1e9)
    assert not report.converged and "average sign" in report.advice[0]


def test_a_variant_beyond_the_limits_is_named():
    with pytest.raises(iw.InputError, match="'half step'"):
        iw.converge(job_of(STATIC, t_max=6000, dt=0.1, memory_cutoff=2, max_order=1))


def test_converge_shows_the_progress_of_each_solve():
    fractions = []
    job = job_of(STATIC, t_max=0.1, max_order=1, samples=1)
    report = iw.converge(job, progress=lambda done, _: fractions.append(done))
    assert fractions.count(0) == fractions.count(1) == len(report.results) - 1
