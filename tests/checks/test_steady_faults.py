"""Steady states that would be wrong in silence, or refused or warned of without cause."""

import re

import numpy as np
import pytest
from impurities import HOP

import inchworm_hpc as iw
from inchworm_hpc.accuracy import trials
from inchworm_hpc.checks.resolution import memory_warnings, resolution_warnings
from inchworm_hpc.job.job import impurity_of
from inchworm_hpc.physics.bound_states import refuse_bound_states
from inchworm_hpc.runner.memory_time import with_memory


def flat(name="left", **keys):
    return iw.FlatLead(**{"name": name, "gamma": 0.5, "cutoff": 5, "nu": 2, "beta": 2} | keys)


def job(model, *leads, **solver):
    return iw.Job(model=model, leads=leads, solver={"t_max": np.inf, "dt": 0.1, "max_order": 1, "runs": 1} | solver)


def level(energy, **keys):
    return {"modes": ["a"], "hamiltonian": f"{energy}*n(a)"} | keys


def pair(hamiltonian, **keys):
    return {"modes": ["a", "b"], "hamiltonian": hamiltonian} | keys


def says(text, messages):
    return any(text in message for message in messages)


# The memory of a steady start


def switched_bias(**solver):
    leads = [flat(name, gamma=0.01, beta=20, voltage=f"{v}*(t > 0)") for name, v in (("left", 0.25), ("right", -0.25))]
    return job({"U": 8, "epsilon": -4, "initial": "steady"}, *leads, **solver)


@pytest.mark.slow
def test_a_bias_that_is_switched_on_lengthens_the_memory_even_beyond_t_max():
    chosen, warnings = with_memory(switched_bias(t_max=10))
    assert chosen.solver.memory_cutoff > 50 and not warnings
    assert says("currents that the drives lead to", with_memory(switched_bias(t_max=10, memory_cutoff=16))[1])
    assert says("raise solver.memory_cutoff to 54.2", memory_warnings(switched_bias(t_max=60, memory_cutoff=16)))


def late_pulse(t_max):
    narrow = iw.LorentzianLead(gamma=0.5, width=0.1, beta=2, coupling="(t > 2)*(t < 11)")
    return job(level(0.3, initial="steady"), flat(gamma=0.1), narrow, t_max=t_max)


def test_a_lead_that_is_coupled_only_for_a_while_lengthens_the_memory():
    chosen, warnings = with_memory(late_pulse(t_max=20))
    assert chosen.solver.memory_cutoff == 20 and not warnings and not memory_warnings(chosen)


@pytest.mark.slow
def test_an_extension_that_outgrows_the_memory_gets_a_warning(tmp_path):
    assert not says("memory", iw.solve(late_pulse(t_max=1), tmp_path / "start.h5").warnings())
    assert says("of the bath function", iw.solve(late_pulse(t_max=12), tmp_path / "start.h5", resume=True).warnings())


# Bound levels


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("energy", [1.9, -2.6])
def test_a_bound_level_is_refused_with_its_exact_weight(energy, unit):
    """Beyond a semicircle, Δ = g (ω − √(ω² − D²)), with g = gamma / D."""
    lead, g = iw.SemicircleLead(gamma=0.2 * unit, half_width=2 * unit, beta=1 / unit), 0.1
    pole = np.roots([1 - 2 * g, -2 * (1 - g) * abs(energy), energy**2 + 4 * g**2]).min()
    with pytest.raises(iw.InputError, match="bound outside the bands") as refusal:
        iw.solve(job(level(energy * unit), lead, dt=0.1 / unit))
    weight = float(re.search(r"([\d.]+)%", str(refusal.value))[1]) / 100
    assert weight == pytest.approx(1 / (1 - g + g * pole / np.sqrt(pole**2 - 4)), abs=1e-3)


def test_only_a_level_that_nothing_relaxes_is_bound():
    gapped = iw.TableLead(omega=[-3, -2, -1, 1, 2, 3], gamma=[0, 0.2, 0, 0, 0.2, 0], beta=1)
    box = iw.TableLead(omega=[-2, 2], gamma=[0.2, 0.2], beta=1)
    semicircle = iw.SemicircleLead(gamma=0.2, half_width=2, beta=1)
    with pytest.raises(iw.InputError, match="bound outside the bands"):
        iw.solve(job(level(0.3, initial="steady"), gapped, t_max=1))
    for sound in (
        job(level(2), gapped),
        job(level(0.3), gapped, flat()),
        job(level(0.3), box),
        job(level(1.7), semicircle),
        job(level(2.6), semicircle.model_copy(update={"voltage": 2.0})),
        job({"U": 8, "epsilon": -4}, semicircle),
        job(pair("9*n(b)", initial="empty"), semicircle.model_copy(update={"channels": ("c(a)",)})),
    ):
        assert refuse_bound_states(impurity_of(sound)) is None


# Sectors


def test_copies_among_the_other_sectors_do_not_matter():
    bosons = iw.OhmicLead(alpha=0.01, cutoff=2, beta=1, channels=["n(a) - n(b)"])
    result = iw.solve(job(pair(f"0.5*(n(a) - n(b)) + 0.5*{HOP}", initial="cdag(a)"), bosons, memory_cutoff=20))
    thermal = (1 - np.tanh(np.sqrt(0.5)) * np.sqrt(0.5)) / 2
    assert result.mean("n_a")[0] == pytest.approx(thermal, abs=5e-3)
    with pytest.raises(iw.InputError, match="no unique steady state"):
        job(pair(f"0.5*{HOP}", initial="1 + cdag(a)*cdag(b)"), bosons)


def test_a_mode_that_leaves_the_sector_need_not_be_thermal():
    model = {"U": 1, "epsilon": -0.5, "initial": "down"}
    green = iw.green_functions(iw.solve(job(model, flat(gamma=0.2, channels=["c(up)"]), memory_cutoff=8)))
    assert not says("fluctuation-dissipation", green.warnings())
    assert green.sum_rules(mode="down").violation is None and green.sum_rules(mode="up").violation[0] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("splitting", "unit", "warns"), [(4e-8, 1, True), (1e-6, 1e5, True), (1e-4, 1e-5, False)])
def test_a_nearly_dark_state_gets_a_warning(splitting, unit, warns):
    model = pair(f"{unit}*({0.3 + splitting}*n(a) + {0.3 - splitting}*n(b))")
    band = {"gamma": 0.1 * unit, "mu": 0.5 * unit, "cutoff": 5 * unit, "nu": 2 / unit, "beta": 2 / unit}
    dark = job(model, flat(channels=["c(a) + c(b)"], **band), dt=0.1 / unit, memory_cutoff=4 / unit)
    assert says("relaxes too slowly", with_memory(dark)[1]) == warns


@pytest.mark.parametrize(("epsilon", "gamma", "beta"), [(-1, 1e-10, 2), (-4, 1e-4, 5), (-4, 0.5, 100)])
def test_weak_coupling_and_a_kondo_spin_relax_fast_enough(epsilon, gamma, beta):
    slow = job({"U": 8, "epsilon": epsilon}, flat(gamma=gamma, beta=beta), memory_cutoff=20)
    assert not says("relaxes too slowly", with_memory(slow)[1])


# A quench at t = 0


@pytest.mark.parametrize(
    ("drive", "warns"),
    [
        ("-1 + step(t)", True),
        ("-1 + 1e-4*(t >= 0) + sin(t)", True),
        (lambda t: -1.0 + 2 * (t >= 0), True),
        ("-1 + (t > 0)", False),
        ("sin(t)", False),
        ("t*sqrt(t)", False),
        ("step(t - 5)", False),
    ],
)
def test_a_jump_that_the_steady_state_has_already_made_gets_a_warning(drive, warns):
    for initial in ("steady", "up"):
        quench = job({"U": 2, "epsilon": drive, "initial": initial}, flat(), t_max=1)
        assert says("is no quench", resolution_warnings(quench)) == (warns and initial == "steady")


# The samples for a target error


def test_a_steady_state_takes_fewer_samples_than_its_trial_only_if_it_is_quiet(monkeypatch):
    easy = job({"U": 2, "epsilon": -1}, flat(gamma=0.1), max_order=2, memory_cutoff=1.2, runs=2, samples=32)
    trial, easy = iw.solve(easy), easy.with_settings({"solver.target_error": 0.01})
    assert trials.samples_for_target(easy, trial) == 16
    monkeypatch.setattr(trials, "scatter_of", lambda _: 0.02)
    assert trials.samples_for_target(easy, trial) == 4 * 32  # which halves that scatter
