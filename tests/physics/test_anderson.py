"""The differential method against exact solutions, conservation laws and symmetries."""

import re

import exact
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import cumulative_simpson
from support import DRIVEN, REFERENCE, STATIC, deviation, job_of, reference_job

import inchworm_hpc as iw


@pytest.mark.thorough
@pytest.mark.parametrize("name", sorted(path.stem for path in REFERENCE.glob("*.toml")))
def test_reference_answers(name):
    text = (REFERENCE / f"{name}.csv").read_text()
    tolerance = float(re.search(r"tolerance: (\S+)", text)[1])
    known = np.genfromtxt([line for line in text.splitlines() if line[0] != "#"], delimiter=",", names=True)
    result = iw.solve(reference_job(name, dt=0.05, **{"samples": 512} if name == "kondo_order4" else {}))
    rows = np.rint(known["t"] / 0.05).astype(int)
    for column in known.dtype.names[1:]:
        error = result.error(column)[rows]
        assert np.all(np.abs(result.mean(column)[rows] - known[column]) <= tolerance + 3 * error)
        assert error.max() <= tolerance


@pytest.mark.slow
@pytest.mark.parametrize("system", [STATIC, DRIVEN], ids=["static", "driven"])
def test_orders_converge_to_full_diagonalisation(system):
    results = [iw.solve(job_of(system, max_order=order)) for order in range(1, 6)]
    truth, _ = exact.full_diagonalisation(system, results[0].times)
    off = [deviation(result, truth, sigmas=3) for result in results]
    assert off[0] > 3 * off[1] > 9 * off[2]
    assert deviation(results[-1], truth) < 2e-4  # the noise of the currents


@pytest.mark.thorough
def test_order_six():
    lead = {"name": "bath", "energies": [-1, 0.7], "couplings": [0.5, 0.6], "beta": 2}
    system = {"U": 3, "epsilon": -1, "initial": "up", "leads": [lead]}  # levels.toml, where order 4 is visibly off
    four, six = (iw.solve(job_of(system, max_order=n, t_max=1.5, dt=0.075, runs=2, samples=2048)) for n in (4, 6))
    truth, _ = exact.full_diagonalisation(system, six.times)
    populations = {name: truth[name] for name in exact.STATES}
    assert deviation(six, populations) < 5e-5 < deviation(four, populations)


@pytest.mark.slow
@pytest.mark.parametrize("initial", exact.STATES)
def test_free_fermions_in_a_cold_semicircle(initial):
    band = exact.discretised(lambda w: 0.5 * np.sqrt(1 - ((w - 0.5) / 4) ** 2), [-3.5, 0.3, 4.5], 30)
    system = {"U": 0, "epsilon": 0.4, "field": 0.3, "initial": initial}
    lead = {"name": "bath", "beta": np.inf, "mu": 0.3}
    result = iw.solve(job_of(system, [iw.SemicircleLead(gamma=0.5, half_width=4, center=0.5, **lead)]))
    truth, _ = exact.free_fermions(system | {"leads": [lead | band]}, result.times)
    assert deviation(result, truth, sigmas=3) < 5e-4  # the truncation at order 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heom_lorentzian", "free_driven", "levels_driven_biased"])
def test_the_time_step_converges_at_fourth_order(name):
    """At order 1, which has no noise. The Lorentzian's t log t at t = 0 costs a little of the rate."""
    curves = [iw.solve(reference_job(name, max_order=1, dt=0.05 / n)).curves[0, ::n, 0, :4] for n in (1, 2, 4, 16)]
    errors = [np.abs(curve - curves[-1]).max() for curve in curves[:-1]]
    assert errors[0] < 5e-5
    assert np.log2(errors[0] / errors[2]) / 2 > 3.5


@pytest.mark.slow
def test_the_sampled_orders_keep_the_high_order_in_time():
    jobs = {n: job_of(STATIC, dt=0.15 / n, max_order=2, samples=80000 // n**2) for n in (1, 2, 4)}
    coarse, medium, fine = (iw.solve(job).mean("down")[::n] for n, job in jobs.items())
    assert np.log2(np.abs(coarse - fine).max() / np.abs(medium - fine).max()) > 3  # noise is a third of the latter


@pytest.mark.thorough
@pytest.mark.parametrize(
    "job", [job_of(DRIVEN, dt=0.025, samples=4096, max_order=3), reference_job("heom_biased", max_order=2)]
)
def test_the_currents_add_up_to_the_change_of_charge(job):
    result = iw.solve(job)
    charge = result.mean("up") + result.mean("down") + 2 * result.mean("double")
    current = result.mean("current_left") + result.mean("current_right")
    assert np.abs(cumulative_simpson(current, dx=job.solver.dt, initial=0) - (charge - charge[0])).max() < 2e-5


def small(u, epsilon, field, initial, energy, mu):
    lead = {"energies": [energy, -0.3 * energy], "couplings": [0.5, 0.4], "beta": 2.0, "mu": mu}
    system = {"U": u, "epsilon": epsilon, "field": field, "initial": initial, "leads": [lead]}
    return iw.solve(job_of(system, t_max=1.0, dt=0.1, max_order=3, samples=256, runs=2))


numbers = st.floats(-2, 2)


@pytest.mark.slow
@settings(max_examples=8)
@given(numbers, numbers, numbers, numbers, numbers)
def test_spin_and_particle_hole_symmetry(u, epsilon, field, energy, mu):
    """The transformed jobs take other paths through the code, with other noise."""
    base = small(u, epsilon, field, "up", energy, mu)
    flipped = small(u, epsilon, -field, "down", energy, mu)
    holes = small(u, -epsilon - u, -field, "down", -energy, -mu)
    for name, spin_image, hole_image in zip(
        exact.STATES, ("empty", "down", "up", "double"), exact.STATES[::-1], strict=True
    ):
        assert np.abs(base.mean(name) - flipped.mean(spin_image)).max() < 2e-4
        assert np.abs(base.mean(name) - holes.mean(hole_image)).max() < 2e-4
    assert np.abs(base.mean("trace") - 1).max() < 2e-4


@pytest.mark.slow
def test_shortcuts_for_symmetry_and_constant_h_change_nothing():
    job = reference_job("heom_lorentzian", dt=0.025, max_order=3, samples=256)
    plain = job.with_settings({"model.epsilon": "-4 + 1e-6*t", "model.field": 1e-6, "leads.0.coupling": "1 + 1e-9*t"})
    a, b = iw.solve(job), iw.solve(plain)
    for name in exact.STATES:
        assert np.all(np.abs(a.mean(name) - b.mean(name)) < 5 * np.hypot(a.error(name), b.error(name)) + 1e-5)


def test_particle_hole_symmetry_leaves_no_current():
    system = STATIC | {
        "U": 2,
        "epsilon": -1,
        "leads": [STATIC["leads"][0] | {"energies": [-1, 1], "couplings": [0.5, 0.5], "mu": 0}],
    }
    result = iw.solve(job_of(system))
    assert deviation(result, exact.full_diagonalisation(system, result.times)[0]) < 1e-4
    assert not result.error("current_bath").any()


@pytest.mark.slow
def test_several_initial_states_from_one_sweep():
    result = iw.solve(job_of(STATIC | {"initial": ["double", {"empty": 0.25, "up": 0.75}]}))
    assert result.initial_states == ["double", "0.25*empty+0.75*up"]
    for label, initial in zip(result.initial_states, result.job.model.initial, strict=True):
        truth, _ = exact.full_diagonalisation(STATIC | {"initial": initial}, result.times)
        assert deviation(result, truth, initial=label) < 5e-4


@pytest.mark.slow
def test_the_unit_of_energy_does_not_matter():
    def scaled(s):
        lead = iw.LorentzianLead(gamma=0.5 * s, width=4 * s, beta=2 / s)
        return iw.solve(job_of({"U": 3 * s, "epsilon": -s, "initial": "up"}, [lead], t_max=1 / s, dt=0.05 / s))

    assert np.abs(scaled(1).mean("up") - scaled(1e-6).mean("up")).max() < 1e-4


def test_a_dot_without_coupling_stays_as_it_is():
    result = iw.solve(job_of(STATIC, [iw.FlatLead(gamma=0, cutoff=5, nu=2, beta=1)], max_order=2))
    assert np.all(result.mean("down") == 1)


def test_the_memory_cutoff_converges_and_is_exact_before_it():
    job = reference_job("heom_lorentzian", dt=0.05, t_max=6, max_order=1)
    whole = iw.solve(job).mean("up")
    cut = [iw.solve(job.with_settings({"solver.memory_cutoff": time})).mean("up") for time in (0.75, 1.5, 3)]
    off = [np.abs(curve - whole).max() for curve in cut]
    assert off[0] > 5 * off[1] > 25 * off[2]
    assert cut[1][:31] == pytest.approx(whole[:31], abs=1e-12)  # the bath's nodes depend on the range of lags


@pytest.mark.slow
@pytest.mark.parametrize("field", [0, "sin(3*t)"])
def test_the_memory_cutoff_with_sampling(field):
    job = reference_job("heom_lorentzian", dt=0.05, t_max=5, max_order=3, samples=256).with_settings(
        {"model.field": field}
    )
    a, b = iw.solve(job), iw.solve(job.with_settings({"solver.memory_cutoff": 2.5}))
    assert np.abs(a.mean("up") - b.mean("up")).max() < 2e-3


def weakened(system, delay):
    """The system with a fiftieth of its couplings, and with its drives as they are from this time on."""

    def later(section):
        return {key: (lambda t, f=f: f(t + delay)) if callable(f) else f for key, f in section.items()}

    leads = [later(lead) | {"couplings": np.divide(lead["couplings"], 50)} for lead in system["leads"]]
    return later(system) | {"leads": leads}


@pytest.mark.slow
@pytest.mark.parametrize("system", [STATIC, DRIVEN], ids=["static", "driven"])
def test_the_memory_cutoff_changes_order_two_by_the_right_amount(system):
    """What order 2 adds to a current is the crossing diagram. At weak coupling its propagators are those of the bare
    dot, so with a cutoff τ it is at time t what it is in a system that is coupled only from t − τ on. There it is the
    exact current less that of order 1. All this holds up to a relative (Vt)², which is below 1%.
    """
    end, cutoff = 2.5, 2.0  # away from the zeros of the diagram, where a relative error means nothing
    current = f"current_{system['leads'][0]['name']}"

    def last_current(system, **solver):
        return iw.solve(job_of(system, dt=0.025, runs=2, samples=1024, **solver)).mean(current)[-1]

    def exact_crossing(duration):
        late = weakened(system, delay=end - duration)
        truth, _ = exact.full_diagonalisation(late, [0, duration])
        return truth[current][-1] - last_current(late, t_max=duration, max_order=1)

    first, second = (last_current(weakened(system, 0), t_max=end, memory_cutoff=cutoff, max_order=n) for n in (1, 2))
    assert second - first == pytest.approx(exact_crossing(cutoff), rel=0.01, abs=0)
    assert second - first != pytest.approx(exact_crossing(end), rel=0.2, abs=0)
