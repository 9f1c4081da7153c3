"""Steady states with sharp bands, long tails or slow levels, which need a fading memory and detailed balance."""

import functools
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares
from stationary import BIASED, band, excess, steady_job, with_model
from support import ROOT

import inchworm_hpc as iw
from inchworm_hpc.contour.fading import fade_of
from inchworm_hpc.contour.startup import started_scheme
from inchworm_hpc.methods.steady.equilibration import first_order_state
from inchworm_hpc.runner.problem import problem_of


def fault(name, **changes):
    return iw.load_job(ROOT / "tests" / "faults" / f"{name}.toml").with_settings(
        {key.replace("__", "."): value for key, value in changes.items()}
    )


def last(result, column):
    return result.mean(column)[-1]


def with_bias(job, bias):
    (lead,) = job.leads
    halves = [
        {"name": name, "gamma": lead.gamma / 2, "mu": mu} for name, mu in (("left", bias / 2), ("right", -bias / 2))
    ]
    leads = [lead.model_copy(update=keys) for keys in halves]
    return iw.Job(model=job.model, leads=leads, observables=job.observables, solver=job.solver)


@functools.cache
def gibbs_in_a_semicircle(interaction, epsilon, gamma=0.1, beta=10, levels=4):
    """⟨n↑⟩ and ⟨n↑ n↓⟩ by diagonalisation, with levels that fit the band of half width 1 at Matsubara frequencies."""
    matsubara = np.pi / beta * np.arange(1, 400, 2)

    def misfit(numbers):
        energies, couplings = numbers.reshape(2, -1, 1)
        of_pairs = (2 * couplings**2 * matsubara / (matsubara**2 + energies**2)).sum(0)
        return of_pairs - gamma * (np.hypot(matsubara, 1) - matsubara)

    bath, couplings = least_squares(misfit, [0.2, 0.7, 0.1, 0.1], gtol=1e-15).x.reshape(2, -1)
    one_particle = np.diag([epsilon, *bath, *-bath])
    one_particle[0, 1:] = one_particle[1:, 0] = np.tile(couplings, 2)
    energies, orbitals = np.linalg.eigh(one_particle)
    sectors = []
    for count in range(levels + 2):  # of one spin, as determinants of the orbitals
        states = [list(filled) for filled in itertools.combinations(range(levels + 1), count)]
        on_sites = np.array([[np.linalg.det(orbitals[np.ix_(a, b)]) for b in states] for a in states])
        hamiltonian = on_sites @ np.diag([energies[filled].sum() for filled in states]) @ on_sites.T
        sectors.append((hamiltonian, np.array([0 in filled for filled in states], float)))
    sums = np.zeros(3)
    for (h_up, n_up), (h_down, n_down) in itertools.product(sectors, repeat=2):
        up, double = np.kron(n_up, np.ones_like(n_down)), np.kron(n_up, n_down)
        free = np.kron(h_up, np.eye(len(h_down))) + np.kron(np.eye(len(h_up)), h_down)
        values, vectors = np.linalg.eigh(free + interaction * np.diag(double))
        sums += np.array([np.ones_like(up), up, double]) @ vectors**2 @ np.exp(-beta * values)
    return list(sums[1:] / sums[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("interaction", "epsilon", "bias"), [(2, -0.3, 0), (3, -0.4, 0), (2, -0.3, 0.01)], ids=["as given", "far", "biased"]
)
def test_a_level_outside_the_band_has_its_exact_population(interaction, epsilon, bias):
    job = fault("unstable_narrow_band", model__U=interaction, model__epsilon=epsilon, solver__samples=64)
    result = iw.solve(with_bias(job, bias))
    found = [last(result, "up") + last(result, "double"), last(result, "double")]
    assert found == pytest.approx(gibbs_in_a_semicircle(interaction, epsilon), abs=2e-4)
    assert abs(last(result, "current_left") + last(result, "current_right")) < 1e-10
    assert not result.warnings()


@pytest.mark.slow
def test_a_weak_subohmic_bath_gives_the_value_of_imaginary_time():
    result = iw.solve(fault("unstable_subohmic", solver__samples=128))
    assert last(result, "x") == pytest.approx(-0.4482, abs=3e-4) and not result.warnings()


@pytest.mark.slow
def test_hard_band_edges_take_a_modest_memory_and_only_blur_the_spectrum(caplog):
    result = iw.solve(fault("unstable_box", solver__runs=2))
    assert last(result, "double") == pytest.approx(0.057, abs=1e-3) and result.steady.memory < 500
    assert not result.warnings() and "blurred" not in caplog.text
    iw.green_functions(result, samples=1)
    assert sum("as at the edge of a band, are blurred" in text for text in result.warnings()) == 1
    assert "blurred" in caplog.text


@pytest.mark.slow
def test_states_of_three_particles_stay_empty_in_a_narrow_band():
    """Without them, the same job has always been stable. They can only be visited for a moment."""
    job = fault("unstable_two_orbitals", solver__max_order=2, solver__samples=16, solver__memory_cutoff=200)
    job = job.with_settings({"solver.memory_fade": True})
    total = "(n(a_up) + n(a_down) + n(b_up) + n(b_down))"
    three = f"{total}*({total} - 1)*({total} - 2)/6"
    result = iw.solve(
        iw.Job(model=job.model, leads=job.leads, solver=job.solver, observables=job.observables | {"three": three})
    )
    assert 0 < last(result, "three") < 3e-3 and result.error("n1_n2")[0] < 1e-3
    assert last(result, "n1") == pytest.approx(0.485, abs=5e-3)


@pytest.mark.parametrize(("unit", "mu"), [(1, 0), (1e-7, 0), (1e7, 0.7)])
def test_a_spin_in_a_blockade_is_thermal(unit, mu):
    lead = iw.FlatLead(gamma=1e-5 * unit, cutoff=4 * unit, nu=2 / unit, beta=10 / unit, voltage=mu * unit)
    model = {"U": 4 * unit, "epsilon": (mu - 2) * unit, "field": 0.1 * unit}
    result = iw.solve(iw.Job(model=model, leads=[lead], solver={"t_max": np.inf, "dt": 0.1 / unit, "max_order": 1}))
    assert last(result, "magnetization") == pytest.approx(-np.tanh(1), abs=1e-4) and not result.warnings()


def test_under_a_bias_it_needs_no_shorter_step_either():
    """Two leads that are 1e-9 apart are not in equilibrium, so detailed balance does not help."""
    result = iw.solve(with_bias(fault("blockade"), 1e-9))
    assert last(result, "magnetization") == pytest.approx(-np.tanh(1), abs=1e-3) and not result.warnings()


@pytest.mark.slow
def test_no_level_that_the_bias_can_climb_to_is_taken_for_empty():
    """Each electron that crosses lifts a ladder by two rungs. The middle ones are empty, but the top is a trap."""
    up, down = [0.03] * 3 + [1] * 4, [1] * 4 + [0.03] * 3
    states = np.eye(8)[[0, 1, 3, 2, 5, 4, 6, 7]]  # with even and odd numbers of particles in turn
    rungs = [np.outer(state, state) for state in states]
    steps = [np.outer(states[n + n % 2], states[n + 1 - n % 2]) for n in range(7)]
    leads = [
        iw.FlatLead(
            name=name,
            mu=mu,
            gamma=0.02,
            cutoff=4,
            nu=2,
            beta=10,
            channels=[c * sizes[n % 2][n] for n, c in enumerate(steps)],
        )
        for name, mu, sizes in (("left", 1.2, (up, down)), ("right", -1.2, (down, up)))
    ]
    model = {"modes": ["a", "b", "d"], "hamiltonian": sum(n * rung for n, rung in enumerate(rungs))}
    solver = {"t_max": np.inf, "dt": 0.08, "max_order": 1, "memory_cutoff": 48}
    job = iw.Job(model=model, leads=leads, observables={"middle": rungs[4]}, solver=solver)
    problem = problem_of(job)
    state = first_order_state(problem, started_scheme(problem).scheme)
    assert state.ceiling > 7 and problem.readout.records(0, state.values[:, 0])["curves"][0, -3] < 1e-6


def test_a_step_that_still_competes_with_slow_rates_gets_a_warning():
    leads = [iw.LorentzianLead(name=name, gamma=1e-7, width=2, beta=10, mu=mu) for name, mu in (("a", 0.05), ("b", 0))]
    job = iw.Job(model=fault("blockade").model, leads=leads, solver={"t_max": np.inf, "dt": 0.2, "max_order": 1})
    assert any("half of it changes" in text for text in iw.solve(job).warnings())


@pytest.mark.parametrize(("dt", "warns"), [(0.2, True), (0.1, False)])
def test_a_transient_warns_of_a_step_that_swamps_its_cotunnelling(dt, warns):
    def solved(dt):
        job = with_bias(fault("blockade", model__epsilon=-1.5, model__field=0, model__initial="up"), 0.5)
        return iw.solve(job.with_settings({"solver.t_max": 40, "solver.dt": dt, "solver.runs": 1}))

    result = solved(dt)
    assert any("cotunnelling" in text for text in result.warnings()) == warns
    assert (abs(last(result, "current_left") / last(solved(0.05), "current_left") - 1) > 0.1) == warns


@pytest.mark.parametrize("split", [1e-3, 1e-7, 1e-12])
def test_a_faint_coupling_is_not_taken_for_none(split):
    result = iw.solve(fault("nearly_dark", parameters__split=split))
    assert last(result, "n_a") == pytest.approx(0.3159, abs=3e-4)
    assert any("nearly dark" in text for text in result.warnings()) == (split < 1e-9)


def test_a_steady_state_says_when_it_depends_on_the_initial_one(caplog):
    with caplog.at_level("INFO", "inchworm_hpc"):
        assert last(iw.solve(fault("nearly_dark", parameters__split=0)), "n_a") < 0.2
    assert "depends on model.initial" in caplog.text


def in_a_gap(beta):
    lead = iw.TableLead(omega=[-3, -0.51, -0.5, 0.5, 0.51, 3], gamma=[0.2, 0.2, 0, 0, 0.2, 0.2], beta=beta)
    return iw.Job(model={"U": 0.5, "epsilon": -0.1}, leads=[lead], solver={"t_max": np.inf, "dt": 0.2, "max_order": 1})


@pytest.mark.slow
def test_an_interacting_level_in_a_gap_is_refused_unless_carriers_relax_it():
    with pytest.raises(iw.InputError, match="bound in a gap"):
        iw.solve(in_a_gap(beta=50))
    assert not iw.solve(in_a_gap(beta=2)).warnings()


def test_a_warm_level_that_only_detailed_balance_fills_gets_a_warning():
    lead = {"band": "semicircle", "gamma": 0.3, "half_width": 1, "beta": 1}
    result = iw.solve(
        steady_job({"model": {"U": 0.01, "epsilon": 3}, "leads": [lead]}, max_order=1, memory_cutoff=None)
    )
    assert any("far outside the band" in text for text in result.warnings())


@pytest.mark.slow
@pytest.mark.parametrize("beta", [0, 5])
def test_detailed_balance_changes_no_mean(beta):
    """A bias of 1e-9 turns it off. The potential is away from 0, and the two spins differ."""

    def solved(bias):
        leads = [band("left", mu=0.6 + bias, beta=beta), band("right", mu=0.6, beta=beta)]
        return iw.solve(steady_job({"model": BIASED["model"], "leads": leads}, memory_cutoff=16, samples=8, runs=6))

    assert excess(solved(0), solved(1e-9)) < 2e-5


def test_only_a_memory_that_the_solver_chooses_for_a_steady_state_fades(tmp_path):
    job = steady_job(BIASED, max_order=1, memory_cutoff=None)
    chosen = iw.solve(job, tmp_path / "chosen.h5")
    assert chosen.job.solver.memory_fade
    assert np.array_equal(iw.solve(chosen.job).curves, chosen.curves)
    assert np.array_equal(iw.solve(job, tmp_path / "chosen.h5", resume=True).curves, chosen.curves)
    assert not iw.solve(steady_job(BIASED, max_order=1)).job.solver.memory_fade
    assert not iw.solve(job.with_settings({"solver.memory_fade": False})).job.solver.memory_fade
    with pytest.raises(iw.InputError, match="memory_fade: works with t_max = inf only"):
        steady_job(with_model(BIASED, initial="steady"), t_max=1, memory_fade=True)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(40, 2000), st.floats(2, 12))
def test_a_line_that_falls_exponentially_loses_only_a_few_times_more_to_the_fade(memory, decays):
    sizes = np.exp(-decays * np.arange(20 * memory) / memory)
    kept = fade_of(sizes[: memory + 1]).at(np.arange(len(sizes)))
    assert kept[0] == 1 and np.all(np.diff(kept) <= 0) and not kept[memory:].any()
    assert ((1 - kept) * sizes).sum() < 8 * sizes[memory:].sum()
