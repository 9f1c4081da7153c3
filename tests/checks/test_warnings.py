"""Jobs and results that would be wrong in silence without a warning."""

import dataclasses
import json
import re
import shutil
import threading

import h5py
import numpy as np
import pytest
from impurities import HOP, fermions, general_job, system
from support import ROOT, STATIC, job_of

import inchworm_hpc as iw
from inchworm_hpc.checks.resolution import advised_step, is_resolved, memory_warnings, resolution_warnings
from inchworm_hpc.io.results.release_1 import cautions_of_release_1
from inchworm_hpc.methods.differential import Differential
from inchworm_hpc.methods.wavefront import Wavefront, tape_bytes
from inchworm_hpc.parallel import ram
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.runner import tapes
from inchworm_hpc.runner.problem import problem_of, ram_need

DATA = ROOT / "tests" / "data"
ORDER_1 = {"max_order": 1, "runs": 1}


def test_only_the_step_decides_whether_a_job_is_resolved():
    forgetful = job_of(STATIC, memory_cutoff=0.6)
    assert is_resolved(forgetful) and resolution_warnings(forgetful)
    assert not is_resolved(job_of(STATIC | {"U": 100}))


def test_a_driven_multiple_of_the_identity_changes_nothing():
    def solved(offset):
        hamiltonian = f"-n(a) + 2*n(a)*n(b) + 0.5*cos(t)*{HOP} + {offset}"
        return iw.solve(general_job(system("ab", hamiltonian, "cdag(a)", fermions("bath", 0.3, 0.6)), samples=16))

    plain, shifted = solved("0"), solved("60*tanh(3*t) + 40*cos(t)")
    assert np.abs(shifted.curves - plain.curves).max() < 1e-6
    assert shifted.warnings() == plain.warnings()


def test_a_driven_identity_needs_no_finer_step_without_modes_either():
    z, lead = np.diag([1, -1]), iw.OhmicLead(alpha=0.02, cutoff=2, beta=1, channels=[np.diag([1, -1])])
    model = iw.Model(hamiltonian=[z, (np.eye(2), "50*sin(40*t)")], initial=[1, 1])
    assert is_resolved(general_job({"model": model, "leads": [lead], "observables": {"z": z}}))


def test_a_drift_of_all_levels_is_a_frequency():
    assert is_resolved(job_of(STATIC | {"U": 0, "epsilon": -10})) and is_resolved(
        job_of(STATIC | {"U": 0, "epsilon": 10})
    )
    (message,) = resolution_warnings(job_of(STATIC | {"U": 0, "epsilon": "-10 + 20*t"}, t_max=1))
    assert "the dot's energies" in message and "frequency of 20:" in message


# Green's functions


def with_idle_mode(energy, **solver):
    """No lead fills b."""
    lead = iw.LorentzianLead(gamma=0.5, width=3, beta=1, channels=["c(a)"])
    return general_job(system("ab", f"n(a)*n(b) + {energy}*n(b)", "empty", lead), **{"max_order": 1} | solver)


def of_the_step(messages):
    return [message for message in messages if "does not resolve" in message]


@pytest.mark.slow
@pytest.mark.parametrize(("energy", "count"), [(5, 0), (15, 1), (125, 1), (-125, 1)])
def test_green_functions_keep_the_warning_of_their_own_frequency(energy, count, tmp_path):
    path = tmp_path / "idle.h5"
    assert iw.solve(with_idle_mode(energy), path).warnings() == []
    messages = iw.green_functions(path).warnings()
    assert len(of_the_step(messages)) == count
    assert iw.load_result(path).warnings() == iw.load_result(path).green.warnings() == messages


def test_the_green_functions_of_a_steady_state_warn_of_their_frequency():
    result = iw.solve(with_idle_mode(125, t_max=np.inf, memory_cutoff=3, runs=1))
    assert not of_the_step(result.warnings())
    assert "frequency of 126" in of_the_step(iw.green_functions(result).warnings())[0]


@pytest.mark.slow
def test_green_functions_that_alias_at_both_steps_are_not_converged():
    job = with_idle_mode(4 * np.pi / 0.05, t_max=0.4, samples=4)
    report = iw.converge(job, tolerance=10, green=True)
    assert not report.converged and report.green_errors["time step"].bound == np.inf
    assert f"lower solver.dt to {advised_step(job, green=True):g}" in report.advice[0]
    assert len(of_the_step(report.warnings())) == 1


# The memory cutoff


def test_the_memory_of_a_bose_lead_is_that_of_its_line():
    """A hot ohmic line is ∝ 1 / (1 + (cutoff τ)²), although C> and C< each fall as 1/τ."""
    lead = iw.OhmicLead(alpha=1e-4, cutoff=2, beta=0.01, channels=["n(a)"])
    (message,) = memory_warnings(general_job(system("a", "n(a)", "empty", lead), t_max=200, dt=0.1, memory_cutoff=8))
    dropped = float(re.search(r"drops ([\d.]+)%", message)[1])
    assert dropped == pytest.approx(100 * (1 - np.arctan(16) / np.arctan(400)), rel=0.02)


def blockaded(cutoff, gamma=1e-3, unit=1):
    band = {"gamma": gamma * unit, "cutoff": 5 * unit, "nu": 1 / unit, "beta": 5 / unit}
    leads = [iw.FlatLead(name=name, mu=mu * unit, **band) for name, mu in (("L", 0.5), ("R", -0.5))]
    dot = {"U": 8 * unit, "epsilon": -4 * unit, "initial": {"up": 0.5, "down": 0.5}}
    return job_of(dot, leads, t_max=30 / unit, dt=0.1 / unit, memory_cutoff=cutoff and cutoff / unit, **ORDER_1)


def advised_cutoff(job):
    return float(re.search(r"memory_cutoff to ([\d.e+-]*\d)", memory_warnings(job)[0])[1])


@pytest.mark.slow
def test_the_advised_cutoff_keeps_a_cotunnelling_current():
    advised = advised_cutoff(blockaded(9.8))
    whole, short, enough = (iw.solve(blockaded(cutoff)).mean("current_L")[-1] for cutoff in (None, 9.8, advised))
    assert short < 0 < whole
    assert enough == pytest.approx(whole, rel=0.03)
    assert memory_warnings(blockaded(advised)) == []


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_advised_cutoff_is_free_of_the_unit(unit):
    assert advised_cutoff(blockaded(9.8, unit=unit)) * unit == pytest.approx(advised_cutoff(blockaded(9.8)))


def test_the_same_cutoff_is_enough_for_a_strong_coupling():
    assert memory_warnings(blockaded(9.8, gamma=0.5)) == []


# Far levels and side bands


def with_far_level(energy, **solver):
    lead = iw.LevelsLead(energies=[1, energy], couplings=[1, 0.5], beta=1)
    return job_of({"U": 2, "epsilon": -1, "initial": "empty"}, [lead], **{"t_max": 2, "dt": 0.1} | ORDER_1 | solver)


@pytest.mark.slow
@pytest.mark.parametrize("energy", [62.8, -62.8, 2010])
def test_a_far_level_is_warned_of_and_the_advised_step_is_enough(energy):
    job = with_far_level(energy)
    (message,) = resolution_warnings(job)
    assert "does not resolve the band" in message and f"{abs(energy):.3g}" in message
    advised = with_far_level(energy, dt=advised_step(job))
    assert is_resolved(advised)
    steps = (0.1, advised.solver.dt, advised.solver.dt / 3)
    coarse, enough, fine = (iw.solve(with_far_level(energy, dt=dt)).curves[0, -1, 0, :4] for dt in steps)
    assert np.abs(enough - fine).max() < 1e-3 < np.abs(coarse - fine).max()


def test_far_weight_is_found_for_the_bare_method_and_in_a_table():
    assert not is_resolved(with_far_level(402, method="bare", dt=0.5))
    assert is_resolved(with_far_level(40, method="bare", dt=0.5))
    omega = [-3, 0, 3, 999, 1000, 1001]
    for height, resolved in ((0.5, False), (0, True)):
        lead = iw.TableLead(omega=omega, gamma=[0, 1, 0, 0, height, 0], beta=1)
        assert is_resolved(job_of(STATIC, [lead], dt=0.1)) == resolved


def test_smooth_tails_are_no_side_bands():
    omega = np.sinh(np.linspace(-9, 9, 2001))
    table = iw.TableLead(omega=omega, gamma=9 / (omega**2 + 9), beta=1)
    for lead in (table, iw.LorentzianLead(gamma=1, width=3, beta=1)):
        assert is_resolved(job_of(STATIC, [lead], dt=0.1, t_max=50))
        assert is_resolved(job_of(STATIC, [lead], dt=0.5, t_max=1, method="bare"))


# A jump from a steady state


def from_steady(coupling=1, dt=0.05, **model):
    band = {"gamma": 0.5, "cutoff": 5, "nu": 1, "beta": 2}
    leads = [iw.FlatLead(name="L", mu=1, coupling=coupling, **band), iw.FlatLead(name="R", mu=-1, **band)]
    dot = {"U": 4, "epsilon": -1, "initial": "steady"} | model
    return job_of(dot, leads, t_max=1, dt=dt, memory_cutoff=3, **ORDER_1)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "jump", [{"coupling": "1 + (t > 0)"}, {"coupling": "1 - (t > 0)"}, {"U": "4 + 4*(t > 0)"}, {"epsilon": "2*(t > 0)"}]
)
def test_an_accurate_jump_from_a_steady_state_gets_no_warning(jump):
    assert resolution_warnings(from_steady(**jump)) == []
    coarse, fine = (iw.solve(from_steady(dt=dt, **jump)).curves[0, :, 0, :4] for dt in (0.05, 0.0125))
    assert np.abs(coarse - fine[::4]).max() < 1e-3


def test_a_large_jump_of_a_coupling_from_a_steady_state_is_named():
    job = from_steady("0.5 + 1.5*(t > 0)", dt=0.1)
    (message,) = resolution_warnings(job)
    assert "jumps by 1.5 as it leaves the steady state" in message
    assert is_resolved(job.with_settings({"solver.dt": advised_step(job)}))
    assert "jumps by 0.2 at t = 0.5" in resolution_warnings(from_steady("1 + 0.2*(t > 0.5)"))[0]


def test_the_step_has_to_resolve_the_steady_state_before_the_jump():
    assert "the dot's energies" in resolution_warnings(from_steady(U="100 - 96*(t > 0)"))[0]


# Files of format 1


def old_faults(path):
    return "\n".join(message for message in iw.load_result(path).warnings() if message.startswith("release 1"))


@pytest.mark.parametrize(("name", "fault"), [("overflow", "could overflow"), ("weak_probe", "the weak lead 'probe'")])
def test_what_release_1_got_wrong_opens_with_a_caution(name, fault, tmp_path):
    """Release 1 wrote these files. Never regenerate them."""
    path = shutil.copy(DATA / f"format1_{name}.h5", tmp_path)
    assert fault in old_faults(path)
    old = iw.load_result(path)
    with h5py.File(path) as file:
        assert np.array_equal(old.curves, file["curves"])
    iw.solve(old.job.with_settings({"solver.t_max": 0.5}), path, resume=True)
    assert fault in old_faults(path)


@pytest.mark.parametrize("name", ["bare", "differential", "finite-step", "unfinished_cutoff", "unfinished_spline"])
def test_what_release_1_got_right_gets_no_such_caution(name):
    assert old_faults(DATA / f"format1_{name}.h5") == ""


@pytest.mark.parametrize(
    ("solver", "is_doubtful"), [({}, True), ({"max_order": 1}, False), ({"memory_cutoff": 100}, False)]
)
def test_very_many_sampled_lags_of_release_1_get_a_caution(solver, is_doubtful, tmp_path):
    path = shutil.copy(DATA / "format1_overflow.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        job = json.loads(file["job"][()])
        job["solver"] |= {"t_max": 500} | solver
        file["job"][()], file["steps_done"][:] = json.dumps(job), 10_000
    assert ("10,000 lags" in "".join(iw.load_result(path).cautions)) == is_doubtful


@pytest.mark.parametrize(("gamma", "is_doubtful"), [(1e24, True), (1, False)])
def test_a_tiny_driven_coupling_of_release_1_gets_a_caution_only_beside_a_huge_band(gamma, is_doubtful):
    job = iw.load_result(DATA / "format1_overflow.h5").job
    job = job.with_settings({"leads.0.gamma": gamma, "leads.0.coupling": "1e-12*tanh(3*t)"})
    assert any("could overflow" in message for message in cautions_of_release_1(job, 8)) == is_doubtful


# Noise


@pytest.mark.parametrize(("runs", "scatter", "is_drowned"), [(2, 0.15, True), (400, 0.4, True), (8, 0.1, False)])
def test_a_result_that_drowns_in_noise_says_so(runs, scatter, is_drowned):
    result = iw.solve(job_of(STATIC, max_order=1, runs=runs))
    noisy = result.curves.copy()
    noisy[:, 10:, 0, result.columns.index("magnetization")] += scatter * (-1) ** np.arange(runs)[:, None]
    found = dataclasses.replace(result, curves=noisy).warnings()
    assert len(found) == is_drowned
    assert all("noise drowns 'magnetization' first at t = 0.5" in message for message in found)


# Tapes


def test_tapes_count_in_the_memory_guard(monkeypatch):
    job = job_of(STATIC, max_order=3)
    problem = problem_of(job)
    built = tapes.self_energy_tapes(problem, Team(), Stopper())
    need, half_the_tapes = ram_need(job, job.solver.runs), tape_bytes(built) / 2
    assert half_the_tapes >= sum(tape.terms.nbytes for tape in built.values()) > 0

    def allow(size):
        monkeypatch.setattr(ram, "node_limits", lambda: [ram.Limit("here", "the test", size)])

    allow(need.node_bytes + need.rank_bytes + half_the_tapes)
    Wavefront(Differential, problem, {}, Team())
    with pytest.raises(iw.InputError, match="The tapes take"):
        Wavefront(Differential, problem, built, Team())
    allow(ram.RANK_BYTES + half_the_tapes)
    with pytest.raises(iw.InputError, match="The tapes take"):
        tapes.self_energy_tapes(problem, Team(), Stopper())


def test_slow_tapes_are_announced(monkeypatch):
    messages, announced, from_cache = [], threading.Event(), tapes.TapeCache.get

    def slowly(*arguments):
        assert announced.wait(60)
        return from_cache(*arguments)

    monkeypatch.setattr(tapes, "_SILENT_SECONDS", 0)
    monkeypatch.setattr(tapes.TapeCache, "get", slowly)
    monkeypatch.setattr(tapes.log, "info", lambda message: (messages.append(message), announced.set()))
    tapes.self_energy_tapes(problem_of(job_of(STATIC, max_order=2)), Team(), Stopper())
    assert len(messages) == 1 and "building the tapes up to order 2" in messages[0]
