"""Series that come to rest far from their sum, or creep towards it, are never certified."""

import math

import numpy as np
import pytest
from series import PEAK_ERRORS, SOLVED_PEAK_ERRORS, kondo_job, truncation_bound
from support import ROOT

import inchworm_hpc as iw
from inchworm_hpc.accuracy.demands import demands_on
from inchworm_hpc.accuracy.variants import Comparison, order_changes
from inchworm_hpc.checks.regime import regime_of

CONDUCTANCE, OHMIC = (ROOT / "tests" / "faults" / f"plateau_{name}.toml" for name in ("conductance", "ohmic"))


@pytest.mark.parametrize(("model", "percents"), [*PEAK_ERRORS.items(), *SOLVED_PEAK_ERRORS.items()])
def test_the_kondo_peak_is_within_its_bound_at_every_order(model, percents):
    job, errors = kondo_job(*model), np.array(percents) / 100
    for highest in range(4, len(errors) + 1):
        for order in range(1, highest + 1):
            assert truncation_bound(job, errors[:highest], order) >= abs(errors[order - 1])


def test_the_kondo_peak_has_a_bound_once_it_has_returned():
    errors = np.array(SOLVED_PEAK_ERRORS[8, 50]) / 100
    bounds = [truncation_bound(kondo_job(8, 50), errors[:order], order) for order in (7, 8, 9)]
    assert np.all(np.array(bounds) < [0.06, 0.05, 0.035])


def test_a_cold_population_is_within_its_bound_while_it_rests_and_returns():
    """The double occupancy at U = 8 and β = 50. Segment Monte Carlo gives 0.08084(4)."""
    values = np.array([0.06166, 0.07564, 0.07985, 0.08108, 0.08129, 0.08120, 0.08103, 0.08088, 0.08064])
    for order in range(4, 10):
        bound = truncation_bound(kondo_job(8, 50), values[:order], order, is_current=False)
        assert abs(values[order - 1] - 0.08084) + 4e-5 < bound < 0.004


def test_a_cold_series_that_runs_off_after_its_turn_has_no_bound():
    assert truncation_bound(kondo_job(8, 50), [-0.64, -0.17, 0.03, 0.09, 0.08, -0.1, -0.6], 7) == np.inf


def test_a_cold_steady_state_is_judged_by_all_its_orders():
    cold, warm = (kondo_job(8, beta).with_settings({"solver.max_order": 8}) for beta in (50, 1))
    assert list(order_changes(cold)) == [f"order {n}" for n in range(2, 10)]
    assert list(order_changes(warm)) == [f"order {n}" for n in range(6, 10)]


@pytest.mark.parametrize("angle", [0.3, 0.6, 1.0])
def test_an_oscillating_series_is_bounded_all_the_way_and_certified_in_the_end(angle):
    job = kondo_job(0, 50)
    argument = 0.8 * regime_of(job).slow_orders * np.exp(1j * angle)
    sums = np.cumsum([(argument**n).real / math.factorial(n) for n in range(1, 40)]) / 100
    bounds = np.array([truncation_bound(job, sums[:order], order) for order in range(4, 19)])
    assert np.all(bounds >= np.abs(sums[3:18] - sums[-1])) and bounds[-2:].min() < 1e-4


def test_the_same_changes_are_trusted_when_warm_and_not_when_cold():
    values = [1.03, 1.19, 1.27, 1.29]
    assert truncation_bound(kondo_job(0, 0.5), values, 4) < 0.05
    assert truncation_bound(kondo_job(0, 50), values, 4) == truncation_bound(kondo_job(0, np.inf), values, 4) == np.inf


def conductance_job(temperature, **solver):
    settings = {f"leads.{name}.temperature": temperature for name in ("left", "right")}
    return iw.load_job(CONDUCTANCE, settings | {f"solver.{key}": value for key, value in solver.items()})


@pytest.mark.thorough
def test_a_cold_conductance_is_not_met_and_the_verdict_says_why():
    """The limit does not allow the orders that have a bound."""
    result = iw.solve(conductance_job(0.02, dt=0.1, memory_cutoff=30, samples=8), tolerance=0.01, cpu_limit=30)
    warnings = {caution.code: caution for caution in result.all_cautions()}
    assert np.pi * result.mean("current_left")[0] / 0.01 > 1.2
    assert not result.budget.met and result.budget.errors["truncation"].bound == np.inf
    assert "overshoots and rests" in warnings["tolerance-missed"]
    assert "can only carry 0 to 0.00318" in warnings["current-impossible"]


@pytest.mark.thorough
def test_a_cool_conductance_is_within_its_bound():
    """At Γ/T = 7 the orders 3 and 4 agree, and both are 10% too high."""
    job = conductance_job(1 / 7, dt=0.1, memory_cutoff=12, max_order=3, samples=4, runs=4)
    report = iw.converge(job, 0.05)
    omega = np.linspace(-4, 4, 801)
    delta = 5 / (omega + 5j)
    landauer = np.sum(np.abs(delta.imag / (omega - delta)) ** 2 * 7 / (4 * np.cosh(3.5 * omega) ** 2)) * 0.01
    error = 1 - landauer / (np.pi * report.results["job"].mean("current_left")[0] / 0.01)
    assert not report.converged and 0.08 < error < report.relative_errors["current_left"].bound < np.inf


@pytest.mark.slow
def test_a_series_that_creeps_is_within_its_bound():
    """The changes halve up to order 4, and a tail of that ratio would fall short.

    HEOM gives z(6) ≥ 0.372, and the limit of a large cutoff exp(−πt / 2 cutoff) = 0.39.
    """
    settings = {"solver.dt": 0.03, "solver.runs": 4, "solver.samples": 32}
    results = {f"order {n}": iw.solve(iw.load_job(OHMIC, settings | {"solver.max_order": n})) for n in (1, 2, 3, 4)}
    truncation = Comparison(results | {"job": results["order 4"]}).errors()["truncation"]
    assert 0.1 < 0.39 - results["order 4"].mean("z")[-1] < truncation.bound < np.inf


@pytest.mark.slow
def test_a_tight_cpu_limit_leaves_enough_to_bound_the_time_step():
    """The first trial of order 4 takes much of the share that the variants of the step may."""
    assert iw.solve(iw.load_job(OHMIC, {"solver.t_max": 1.5}), tolerance=0.1, cpu_limit=3.5).budget.met


def test_a_tiny_bias_excuses_no_conductance():
    """The current is below 1e-8 of the rate, and still has to meet the relative tolerance."""
    job = conductance_job(1 / 16, dt=0.1, memory_cutoff=8, max_order=1, runs=4)
    job = job.with_settings({"leads.left.mu": 1e-8, "leads.right.mu": -1e-8})
    results = {name: iw.solve(job) for name in ("job", "order 1")}
    assert [demand.current for demand in demands_on(results, 0.01, 0.01)] == [None, "current_left", "current_right"]


def test_a_warm_probe_bounds_a_level_far_from_a_lead_at_zero_temperature():
    leads = [
        iw.FlatLead(name=name, gamma=gamma, cutoff=5, nu=2, beta=beta)
        for name, gamma, beta in (("hot", 1e-4, 0.5), ("cold", 0.1, np.inf))
    ]
    job = iw.Job(model={"modes": ["a"], "hamiltonian": "2*n(a)"}, leads=leads, solver={"t_max": np.inf})
    assert regime_of(job).slow_orders < 2
