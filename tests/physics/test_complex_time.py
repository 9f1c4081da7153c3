"""Steady states whose gaps are tilted into complex time, against exact answers and against real gaps."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from impurities import HOP
from scipy.special import expit
from stationary import BIASED, COLD, COLD_RING, COLD_VIBRATING, band, cold_job, excess, gaps, steady_job, with_model
from support import ROOT

import inchworm_hpc as iw
from inchworm_hpc.methods.tilted import continuation, green, windows
from inchworm_hpc.methods.tilted.bands import bands_between
from inchworm_hpc.results.result import has_caution
from inchworm_hpc.runner.problem import takes_tilted_gaps
from inchworm_hpc.tasks import green as green_task

pytestmark = pytest.mark.slow
OMEGA = np.linspace(-7, 7, 57)


def is_tilted(result):
    return result.diagnostics["is_tilted"].all()


def without_tilt(result):
    """The same propagators, whose Green's functions are then free to take real gaps."""
    return replace(result, diagnostics=result.diagnostics | {"is_tilted": 0 * result.diagnostics["is_tilted"]})


def lag_means(runs):
    return SimpleNamespace(mean=runs.mean(0), error=runs.std(0, ddof=1) / np.sqrt(len(runs)))


def deviations(a, b):
    """Between two complex functions, in units of their joint error."""
    return np.abs(a.mean - b.mean) / np.hypot(np.abs(a.error), np.abs(b.error))


def test_a_free_level_under_a_bias_is_exact_at_order_9():
    """The chemical potentials lie far from 0, from which energies must not be counted."""
    potentials, width, beta = (3.2, 2.8), 5.0, 8.0
    leads = [
        iw.LorentzianLead(name=name, gamma=0.2, width=width, center=3, beta=beta, mu=mu)
        for name, mu in zip(("left", "right"), potentials, strict=True)
    ]
    solver = {"t_max": np.inf, "dt": 0.05, "max_order": 9, "memory_cutoff": 25, "samples": 4, "runs": 4}
    job = iw.Job(model={"modes": ["a"], "hamiltonian": "3.3*n(a)"}, leads=leads, solver=solver)
    result = iw.solve(job)

    def exact(omega):
        return 1 / (omega - 3.3 - 0.4 * width / (omega - 3 + 1j * width))

    omega = np.linspace(-100, 100, 40001)
    spectrum, gamma = -exact(omega).imag / np.pi, 0.2 / (1 + ((omega - 3) / width) ** 2)
    left, right = (expit(beta * (mu - omega)) for mu in potentials)
    known = {"n_a": spectrum @ (left + right) / 2 * 0.005, "current_left": (spectrum * gamma) @ (left - right) * 0.005}
    for name, value in known.items():
        assert abs(result.mean(name)[0] - value) < 4 * result.error(name)[0] + 3e-4 * (1 if name == "n_a" else 0.4)
    # Order 5 of G is still 3% off at its peak, so there it is held against real gaps of that order.
    with gaps(tilted=True):
        found = iw.green_functions(result, samples=8192, max_order=5).retarded(3 + OMEGA)
    with gaps(tilted=False):
        real = iw.green_functions(result, samples=1024, max_order=5).retarded(3 + OMEGA)
    is_beside_peak = np.abs(OMEGA - 0.3) > 1
    assert np.all((np.abs(found.mean - exact(3 + OMEGA)) < 5 * np.abs(found.error) + 0.02)[is_beside_peak])
    assert np.mean(deviations(found, real) ** 2) < 3 and deviations(found, real)[~is_beside_peak].max() < 5
    assert np.median(np.abs(found.error)) < 0.03 * np.abs(found.mean).max()


@gaps(tilted=True)
def test_the_kondo_peak_has_the_weight_that_imaginary_time_gives():
    """Source: segment Monte Carlo of all orders gives 0.0349(3). Order 4 is 4% above it, and order 6 is 1% above."""
    lead = iw.FlatLead(gamma=1, cutoff=10, nu=10, beta=16)
    solver = {"t_max": np.inf, "dt": 0.05, "max_order": 6, "memory_cutoff": 40, "samples": 8, "runs": 4}
    result = iw.solve(iw.Job(model={"U": 8, "epsilon": -4}, leads=[lead], solver=solver))
    omega, taus = np.linspace(-3, 3, 601), np.linspace(0, 16, 41)
    weights = np.sin(np.pi * taus / 16) ** 8
    kernel = weights @ (np.exp(-np.outer(taus, omega)) * expit(16 * omega)) / weights.sum()
    found = iw.green_functions(result, samples=512).spectrum(omega).mean @ kernel * 0.01
    assert found == pytest.approx(1.01 * 0.0349, rel=0.015)


#: Its spin is conserved, so K has fewer elements than G, and fewer symmetries.
HALF_COUPLED = with_model(COLD, initial="up", field=0) | {"leads": [band("bath", beta=8, channels=["c(down)"])]}


@pytest.mark.thorough
@pytest.mark.parametrize("system", [COLD_RING, COLD_VIBRATING, HALF_COUPLED], ids=["ring", "vibrating", "sector"])
def test_tilted_gaps_give_what_real_ones_do(system, monkeypatch):
    """Green's functions are made to tilt from order 3 on, where real gaps have little noise."""
    for module in (green, green_task):
        monkeypatch.setattr(module, "FIRST_TILTED_ORDER", 3)
    monkeypatch.setattr(green, "_GROWTH_OF_NOISE", np.inf)
    job = cold_job(system, samples=2, runs=6)
    with gaps(tilted=False):
        real = iw.solve(job)
        expected = iw.green_functions(real, samples=128)
    with gaps(tilted=True):
        tilted = iw.solve(job)
        found = iw.green_functions(tilted, samples=128)
    assert is_tilted(tilted) and not is_tilted(real) and 0 < tilted.steady.tilt_error < 1e-3
    assert excess(tilted, real) < 2e-5 and found.window_error > 0
    for element in found.elements:
        mode = tuple(element.split(":")) if ":" in element else element
        for function in ("retarded", "self_energy") if found.interaction is not None else ("retarded",):
            z = deviations(*(getattr(each, function)(OMEGA, mode=mode) for each in (found, expected)))
            assert np.mean(z**2) < 3
        lessers = (lag_means(each.runs("lesser", mode=mode)[:, 0, 1:100]) for each in (found, expected))
        assert np.mean(deviations(*lessers) ** 2) < 3


@pytest.mark.thorough
@gaps(tilted=True)
def test_the_means_do_not_move_with_the_depth(monkeypatch):
    job = cold_job(COLD, samples=8, runs=6)
    deep = iw.solve(job)
    monkeypatch.setattr(continuation, "_GROWTH", 1.0)
    shallow = iw.solve(job)
    assert excess(deep, shallow) < 0 and not np.array_equal(deep.curves, shallow.curves)


def test_nothing_depends_on_the_unit_of_energy():
    def in_unit(unit):
        lead = band("bath", gamma=0.25 * unit, cutoff=4 * unit, nu=1 / unit, beta=8 / unit, mu=0.3 * unit)
        system = {"model": {"U": 3 * unit, "epsilon": -1.2 * unit}, "leads": [lead]}
        result = iw.solve(cold_job(system, dt=0.1 / unit, memory_cutoff=24 / unit, runs=1))
        spectrum = iw.green_functions(result, samples=64).spectrum(unit * OMEGA).mean * unit
        return [result.mean("double")[0], result.steady.tilt_error, *spectrum]

    assert in_unit(1024.0) == pytest.approx(in_unit(1.0), abs=1e-5)


def test_only_cold_jobs_are_tilted_unless_their_order_needs_it():
    hot = {"model": COLD["model"], "leads": [band("bath", beta=0.3)]}
    assert [takes_tilted_gaps(cold_job(COLD, max_order=order)) for order in (1, 2, 3, 8)] == [False, False, True, True]
    assert [takes_tilted_gaps(cold_job(hot, max_order=order)) for order in (3, 7, 8)] == [False, False, True]


def test_a_hot_job_that_no_tilt_suits_is_right_at_order_8():
    system = {"model": {"modes": ["a"], "hamiltonian": "n(a)"}, "leads": [band("bath", beta=0.3, gamma=0.1)]}
    high, low = (iw.solve(cold_job(system, max_order=order, memory_cutoff=8, samples=2)) for order in (8, 4))
    assert is_tilted(high) and excess(high, low) < 1e-5


@pytest.mark.thorough
def test_a_narrow_level_far_from_the_fermi_level_keeps_real_gaps_for_its_spectrum():
    """A window would take a third of its peak."""
    model = {"modes": ["a", "b"], "hamiltonian": f"0.2*n(a) + 2*n(b) + 0.4*{HOP}"}
    system = {"model": model, "leads": [band("bath", gamma=0.5, beta=20, channels=["c(a)"])]}
    with gaps(tilted=True):
        result = iw.solve(cold_job(system, max_order=4, memory_cutoff=60, samples=2))
        found = iw.green_functions(result, samples=1024)
    with gaps(tilted=False):
        expected = iw.green_functions(without_tilt(result), samples=256)
    omega = np.linspace(1.9, 2.3, 21)
    z = deviations(found.spectrum(omega, mode="b"), expected.spectrum(omega, mode="b"))
    assert found.window_error == 0 and z.max() < 4


@gaps(tilted=True)
def test_a_memory_that_suits_order_1_but_not_the_sampled_orders_is_within_the_error_of_the_tilt():
    lead = band("bath", gamma=1, cutoff=5, nu=2, beta=30)
    system = {"model": {"U": np.inf, "epsilon": -1.5}, "leads": [lead]}
    short, long = (iw.solve(cold_job(system, memory_cutoff=memory, memory_fade=True)) for memory in (48, 80))
    assert 5e-4 < abs(short.mean("empty")[0] - long.mean("empty")[0]) < short.steady.tilt_error
    assert [has_caution(result, "tilt-inexact") for result in (short, long)] == [True, False]


def test_a_loss_counts_where_it_stands_out_of_its_noise():
    random, lags = np.random.default_rng(1), np.arange(1000)
    values = np.zeros((8, 1, 2, 1000), complex)
    values[:, 0, 1] = -1j * np.exp(-lags / 50)
    noise = 1e-4 * random.normal(size=values.shape)
    sideband = 0.05 * values * np.exp(-0.5j * lags)
    assert windows.window_error(values, noise) < 2.5e-5
    assert 0.025 < windows.window_error(values, noise + sideband) < 0.055


def test_the_lowest_band_keeps_the_peak_when_all_others_are_left_out():
    """A term as broad as the lowest band's filter, which loses much of its height with its negative lags."""
    lags = np.arange(2000)
    term = ((lags / 40) ** 4 * np.exp(-lags / 40))[None] + 0j
    lowest, *_ = bands_between(cut=0.02, highest=0.7, lags=len(lags))
    assert lowest.joined_with_nodes(0 * term, term).sum() == pytest.approx(term.sum(), rel=0.01)


def test_green_functions_far_ahead_of_their_propagators_say_so():
    for order, of_green, warns in ((1, 2, True), (3, 4, False)):
        result = iw.solve(steady_job(BIASED, max_order=order, samples=1, runs=2))
        codes = [caution.code for caution in iw.green_functions(result, max_order=of_green, samples=1).cautions]
        assert ("green-order-ahead" in codes) == warns


@pytest.mark.thorough
def test_noise_does_not_make_a_long_lived_level_run_away():
    """Source: NRG at a tenth of the temperature gives 0.485. States of three particles are outside the band."""
    job = iw.load_job(ROOT / "tests" / "faults" / "unstable_two_orbitals.toml")
    result = iw.solve(
        job.with_settings({"solver.samples": 16, "solver.memory_cutoff": 288, "solver.memory_fade": True})
    )
    assert is_tilted(result) and result.mean("n1")[0] == pytest.approx(0.485, abs=0.003)
