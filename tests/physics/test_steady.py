"""The physics of steady states, and of starting from one."""

import dataclasses
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from impurities import HOP
from scipy.special import expit
from stationary import BIASED, RING, VIBRATING, band, excess, gaps, steady_job, with_model
from support import REFERENCE, deviation

import inchworm_hpc as iw


def last(result, column):
    return result.mean(column)[-1]


@pytest.mark.slow
@pytest.mark.parametrize("system", [BIASED, RING, VIBRATING], ids=["biased", "coherent", "bosons"])
def test_the_steady_state_is_the_late_transient_at_order_1(system):
    steady = iw.solve(steady_job(system, max_order=1, dt=0.05))
    late = iw.solve(steady_job(with_model(system, initial="empty"), max_order=1, dt=0.05, t_max=50))
    assert excess(steady, late) < 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize("system", [BIASED, RING, VIBRATING], ids=["biased", "coherent", "bosons"])
def test_the_steady_state_is_the_late_transient_at_order_2(system):
    steady, first = (iw.solve(steady_job(system, max_order=order)) for order in (2, 1))
    late = iw.solve(steady_job(with_model(system, initial="empty"), t_max=25, samples=32))
    for name in steady.columns:
        runs = late.runs(name)[:, -20:].mean(1)
        assert abs(runs.mean() - last(steady, name)) < 3e-4
    assert excess(steady, first) > 3e-3


def landauer(levels, leads):
    """The columns of free fermions between Lorentzian leads."""
    angle = np.linspace(-np.pi / 2, np.pi / 2, 4001)[1:-1]
    omega, weight = 3 * np.tan(angle), 3 * (angle[1] - angle[0]) / np.cos(angle) ** 2 / np.pi
    shifts = [lead["gamma"] * lead["width"] / (omega + 1j * lead["width"]) for lead in leads]
    left, right = (-shift.imag for shift in shifts)
    f_left, f_right = (expit(-lead["beta"] * (omega - lead["mu"])) for lead in leads)
    squares = np.abs(omega - np.array(levels)[:, None] - sum(shifts)) ** -2
    up, down = squares @ (weight * (left * f_left + right * f_right))
    flow = 2 * weight * left * right * squares.sum(0) * (f_left - f_right)
    return {
        "double": up * down,
        "magnetization": up - down,
        "empty": (1 - up) * (1 - down),
        "current_left": flow.sum(),
        "heat_left": flow @ (omega - leads[0]["mu"]),
    }


@pytest.mark.slow
def test_the_orders_converge_to_landauers_formula():
    shape = {"band": "lorentzian", "width": 2.5}
    leads = [
        shape | {"name": "left", "gamma": 0.15, "beta": 0.5, "mu": 1.5, "heat": True},
        shape | {"name": "right", "gamma": 0.1, "beta": 1.0, "mu": -1.0},
    ]
    system, truth = {"model": {"U": 0, "epsilon": 0.6, "field": 0.3}, "leads": leads}, landauer([0.9, 0.3], leads)
    jobs = [steady_job(system, max_order=order, memory_cutoff=5, samples=16, runs=2) for order in (1, 2, 3)]
    off = [deviation(iw.solve(job), truth) for job in jobs]
    assert off[0] > 3 * off[1] > 9 * off[2] and off[2] < 3e-4


@pytest.mark.slow
@pytest.mark.parametrize(("name", "samples"), [("order2", 8), ("heom", 64)])
def test_reference_answers(name, samples):
    text = (REFERENCE / "steady" / f"{name}.csv").read_text()
    tolerance = float(re.search(r"tolerance: (\S+)", text)[1])
    known = np.genfromtxt([line for line in text.splitlines() if line[0] != "#"], delimiter=",", names=True)
    cheaper = {"solver.target_error": None, "solver.samples": samples, "solver.runs": 4}
    result = iw.solve(iw.load_job(REFERENCE / "steady" / f"{name}.toml").with_settings(cheaper))
    assert deviation(result, {column: known[column] for column in known.dtype.names[1:]}) < tolerance
    assert not result.warnings()


def random_system(seed, unit=1.0, equilibrium=False):
    """Two modes with complex hopping and three leads. The last has no heat column, so no balance is imposed."""
    random = np.random.default_rng(seed)
    level_a, level_b, u, real, imaginary = unit * random.uniform(-1, 1, 5)
    hop = f"({real} + {imaginary}*1j)*cdag(a)*c(b)"
    leads = []
    for name in ("one", "two", "three"):
        gamma, beta, mu, angle, phase = random.uniform([0.1, 0.5, -1, 0, 0], [0.3, 1.5, 1, np.pi, np.pi])
        beta, mu = (1.0, 0.3) if equilibrium else (beta, mu)
        energies = {"gamma": gamma * unit, "cutoff": 4 * unit, "nu": 1 / unit, "beta": beta / unit, "mu": mu * unit}
        channel = f"cos({angle})*c(a) + sin({angle})*exp({phase}j)*c(b)"
        leads.append(band(name, **energies, channels=[channel], heat=name != "three"))
    hamiltonian = f"{level_a}*n(a) + {level_b}*n(b) + {2 * u}*n(a)*n(b) + {hop} + dag({hop})"
    return {"model": {"modes": ["a", "b"], "hamiltonian": hamiltonian}, "leads": leads}


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_particles_and_energy_are_conserved_and_entropy_is_produced(seed):
    """The third lead's heat comes from a second job, which leaves out the first lead's."""
    job = steady_job(random_system(seed), max_order=1, memory_cutoff=6)
    result, other = iw.solve(job), iw.solve(job.with_settings({"leads.one.heat": False, "leads.three.heat": True}))
    currents = np.array([last(result, f"current_{lead.name}") for lead in job.leads])
    heat = np.array([last(result, "heat_one"), last(result, "heat_two"), last(other, "heat_three")])
    betas, potentials = np.array([(lead.beta, lead.mu) for lead in job.leads]).T
    assert abs(currents.sum()) < 1e-5 and abs(heat.sum() + potentials @ currents) < 1e-4
    assert -betas @ heat > 1e-3


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_nothing_flows_in_equilibrium(seed):
    result = iw.solve(steady_job(random_system(seed, equilibrium=True), max_order=1, dt=0.05, memory_cutoff=6))
    flows = [name for name in result.columns if name.startswith(("current", "heat"))]
    assert len(flows) == 5 and deviation(result, dict.fromkeys(flows, 0)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "unit", "lags"), [(1, 1000.0, None), (2, 1e-3, None), (3, 1e4, 12), (4, 1e-4, 12)])
def test_nothing_depends_on_the_unit_of_energy(seed, unit, lags):
    plain, scaled = (
        iw.solve(steady_job(random_system(seed, u), max_order=1, dt=0.1 / u, memory_cutoff=lags and lags * 0.1 / u))
        for u in (1.0, unit)
    )
    powers = np.array([name.startswith("current") + 2 * name.startswith("heat") for name in plain.columns])
    assert scaled.curves / unit**powers == pytest.approx(plain.curves, abs=1e-8)
    assert scaled.steady.memory * unit == pytest.approx(plain.steady.memory)
    wordings = [[re.sub(r"\d[-+.e\d]*", "", text) for text in result.warnings()] for result in (plain, scaled)]
    assert wordings[0] == wordings[1] and bool(wordings[0]) == bool(lags)


@pytest.mark.slow
@pytest.mark.parametrize("system", [BIASED, RING, VIBRATING], ids=["biased", "coherent", "bosons"])
def test_without_a_drive_a_steady_start_stays_put(system):
    """Up to the error of the time step, which differs between the two in the shortest lags."""
    drifts = []
    for dt in (0.1, 0.05):
        solver = {"max_order": 1, "dt": dt, "memory_cutoff": 3}
        result = iw.solve(steady_job(with_model(system, initial="steady"), t_max=4, **solver))
        drifts.append(np.abs(result.curves - result.curves[:, :1]).max())
    assert np.array_equal(result.curves[:, :1], iw.solve(steady_job(system, **solver)).curves)
    assert drifts[1] < min(1e-5, drifts[0] / 7)


def test_a_sampled_steady_start_stays_put():
    result = iw.solve(steady_job(with_model(BIASED, initial="steady"), t_max=2, samples=64))
    for name in result.columns:
        assert np.all(np.abs(result.mean(name) - result.mean(name)[0]) < 5 * result.error(name).max() + 1e-4)
        assert result.error(name).max() < 5e-4


@pytest.mark.slow
@pytest.mark.parametrize("drive", ["-1.2 - 1.5*(t > 0)", "-1.2 - 1.5*sin(2*t)**4"], ids=["jump", "smooth"])
def test_a_drive_from_the_steady_state_converges_in_the_time_step(drive):
    system = with_model(BIASED, initial="steady", epsilon=drive)
    jobs = {n: steady_job(system, max_order=1, t_max=1.5, memory_cutoff=3, dt=0.1 / n) for n in (1, 2, 4)}
    coarse, medium, fine = (iw.solve(job).curves[0, ::n] for n, job in jobs.items())
    errors = np.abs(coarse - medium).max(), np.abs(medium - fine).max()
    assert np.ptp(fine, axis=0).max() > 0.05
    assert errors[0] < 2e-4 and np.log2(errors[0] / errors[1]) > 2.8


@pytest.mark.thorough
def test_the_scatter_between_seeds_matches_the_errors_and_the_samples_leave_no_bias():
    job = steady_job(BIASED, memory_cutoff=2, samples=1)
    results = [iw.solve(job.with_settings({"solver.seed": seed})) for seed in range(10)]
    precise = iw.solve(job.with_settings({"solver.seed": 10, "solver.samples": 64}))
    ratios = []
    for name in precise.columns:
        means, errors = np.array([(last(result, name), result.error(name)[0]) for result in results]).T
        ratios.append(means.var(ddof=1) / np.mean(errors**2))
        assert precise.error(name)[0] < errors.mean() / 4
        assert abs(means.mean() - last(precise, name)) < 4 * np.hypot(means.std() / 3, precise.error(name)[0])
    assert 0.6 < np.sqrt(np.mean(ratios)) < 1.6


KONDO = {"model": {"U": 8, "epsilon": -4}, "leads": [band("bath", gamma=0.5, cutoff=6, nu=2, beta=20)]}


@pytest.mark.slow
@gaps(tilted=False)
def test_runs_that_are_too_noisy_to_be_averaged_get_a_warning():
    system = KONDO | {"leads": [band("bath", gamma=1, cutoff=6, nu=2, beta=50)]}
    job = steady_job(system, max_order=3, dt=0.125, memory_cutoff=30, samples=256)
    result = iw.solve(job)
    assert not any("More runs do not help" in text for text in result.warnings())
    propagators = result.diagnostics["propagators"].copy()
    propagators[::2] *= 1.1
    scattered = dataclasses.replace(result, diagnostics=result.diagnostics | {"propagators": propagators})
    assert any("More runs do not help" in text for text in scattered.warnings())
    try:  # with so few samples the runs either scatter or run away
        messages = iw.solve(job.with_settings({"solver.samples": 8})).warnings()
    except iw.InchwormError as error:
        messages = [str(error)]
    assert any("raise solver.samples" in text for text in messages)


@pytest.mark.thorough
def test_the_slow_spin_of_the_kondo_regime_keeps_no_trace_of_the_first_guess():
    def solved(field, start=None, **solver):
        job = steady_job(with_model(KONDO, field=field), memory_cutoff=15, samples=256, **solver)
        return iw.solve(job, start=start)

    cold, half = solved(0.002), solved(0.001, seed=2)
    warm = solved(0.002, start=solved(-0.1, max_order=1))
    size, error = last(cold, "magnetization"), cold.error("magnetization")[0]
    assert error < 0.01 * abs(size)
    assert abs(last(warm, "magnetization") - size) < 0.01 * abs(size)  # its guess is 30 times as large
    assert abs(2 * last(half, "magnetization") - size) < 4 * np.hypot(error, 2 * half.error("magnetization")[0])


DARK = {
    "model": {"modes": ["a", "b"], "hamiltonian": "0.3*(n(a) + n(b)) + 2*n(a)*n(b)"},
    "leads": [band("bath", gamma=0.5, mu=1.0, channels=["c(a) + 0.5j*c(b)"])],
    "observables": {"hop": HOP},
}
ONE_SPIN = {"model": BIASED["model"], "leads": [band("bath", gamma=0.5, channels=["c(up)"])]}
#: No lead changes its number of particles.
CLOSED = {
    "model": {"modes": ["a", "b"], "hamiltonian": f"n(a) + {HOP}"},
    "leads": [VIBRATING["leads"][2] | {"channels": ["n(a)"]}],
}
LEVELS = BIASED | {"leads": [{"band": "levels", "energies": [0.5], "couplings": [0.5], "beta": 1}]}


@pytest.mark.parametrize(
    ("system", "text"),
    [
        (LEVELS, "discrete levels"),
        (DARK, "no unique steady state"),
        (ONE_SPIN, "no unique steady state"),
        (CLOSED, "no unique steady state"),
        (BIASED | {"leads": [band("bath", coupling=0)]}, "no lead is coupled"),
    ],
    ids=["levels", "dark state", "spin", "particle number", "uncoupled"],
)
def test_a_model_without_one_steady_state_is_refused(system, text):
    with pytest.raises(iw.InputError, match=text):
        steady_job(system)
    with pytest.raises(iw.InputError, match=text):
        steady_job(with_model(system, initial="steady"), t_max=1)


@pytest.mark.parametrize("key", ["model.epsilon", "leads.0.voltage", "leads.1.coupling"])
def test_a_drive_is_refused(key):
    with pytest.raises(iw.InputError, match=f"{key}: depends on time"):
        steady_job(BIASED).with_settings({key: "1 + sin(t)"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "initials"),
    [(ONE_SPIN, ["empty", "down"]), (DARK, ["empty", "cdag(a) + 2j*cdag(b)"])],
    ids=["spin", "dark state"],
)
def test_an_initial_state_selects_its_sector_even_after_a_warm_start_in_another(system, initials):
    """One mode is left to exchange particles, so order 2 adds nothing to order 1."""
    first, second = (with_model(system, initial=initial) for initial in initials)
    steady = [iw.solve(steady_job(each, max_order=1)) for each in (first, second)]
    for each, result in zip((first, second), steady, strict=True):
        assert excess(result, iw.solve(steady_job(each, max_order=1, t_max=20))) < 1e-5
    assert excess(*steady) > 0.1
    assert excess(iw.solve(steady_job(second, runs=2), start=steady[0]), steady[1]) < 1e-5
    with pytest.raises(iw.InputError, match="no unique steady state"):
        steady_job(with_model(system, initial=dict.fromkeys(initials, 0.5)))


def test_the_chosen_memory_is_long_enough_and_a_short_one_gets_a_warning():
    chosen, long, short = (iw.solve(steady_job(BIASED, max_order=1, memory_cutoff=time)) for time in (None, 20, 1.2))
    assert excess(chosen, long) < 1e-4 and not chosen.warnings()
    assert excess(short, long) > 1e-3 and any("too short for the steady state" in text for text in short.warnings())
