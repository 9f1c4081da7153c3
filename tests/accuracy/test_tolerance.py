"""Solving to a tolerance: what is chosen, whether the verdict is true, and what stays with the result."""

import dataclasses
import os
import signal

import exact
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REFERENCE, STATIC, deviation, job_of

import inchworm_hpc as iw
from inchworm_hpc.accuracy import trials
from inchworm_hpc.accuracy.grid_search import first_grids, step_below
from inchworm_hpc.accuracy.variants import Comparison
from inchworm_hpc.checks.jumps import is_measurable
from inchworm_hpc.results.result import has_caution

OPEN = {"dt": None, "max_order": None, "samples": None, "t_max": 0.8}


def open_job(system=STATIC, leads=None, **solver):
    return job_of(system, leads, **OPEN | solver)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return tmp_path_factory.mktemp("tolerance") / "r.h5"


@pytest.fixture(scope="module")
def solved(stored):
    return iw.solve(open_job(), stored, tolerance=0.003)


@pytest.mark.slow
def test_the_bound_holds_the_true_error(solved):
    truth, _ = exact.full_diagonalisation(STATIC, solved.times)
    assert solved.budget.met and not solved.warnings()
    assert deviation(solved, truth) <= solved.budget.bound <= 0.003


@pytest.mark.slow
def test_a_met_tolerance_is_announced(solved, stored, caplog):
    iw.solve(open_job(), stored, tolerance=0.003, resume=True)
    assert "the tolerance of 0.003 is met" in caplog.text


@pytest.mark.slow
def test_the_result_is_that_of_the_chosen_keys(solved):
    assert set(solved.budget.chosen) == {"dt", "max_order", "samples"}
    assert np.array_equal(iw.solve(open_job(**solved.budget.chosen)).curves, solved.curves)


@pytest.mark.slow
def test_the_choices_are_the_same_in_another_unit(solved):
    lead = iw.LevelsLead(energies=[-900, 1200], couplings=[550, 450], beta=0.0015, mu=200)
    job = open_job({"U": 2500, "epsilon": -800, "initial": "down"}, [lead], t_max=0.0008)
    budget = iw.solve(job, tolerance=0.003).budget
    assert budget.chosen == pytest.approx(solved.budget.chosen | {"dt": solved.job.solver.dt / 1000})
    assert budget.bound == pytest.approx(solved.budget.bound, rel=0.01)


@pytest.mark.slow
def test_the_budget_survives_loading_saving_resuming_and_merging(solved, stored, tmp_path):
    assert iw.load_result(stored).budget == solved.budget
    assert iw.solve(open_job(), stored, tolerance=0.003, resume=True).timings == solved.timings
    solved.save(tmp_path / "a.h5")
    whole = open_job(**solved.budget.chosen)
    iw.solve(whole.with_settings({"solver.seed": 2}), tmp_path / "b.h5")
    iw.merge([tmp_path / "b.h5", tmp_path / "a.h5"], tmp_path / "both.h5")
    pooled = iw.load_result(tmp_path / "both.h5").budget
    assert pooled.met and pooled.errors["truncation"] == solved.budget.errors["truncation"]
    assert pooled.errors["statistical"].bound < solved.budget.errors["statistical"].bound

    more = iw.solve(whole.with_settings({"solver.runs": 9}), tmp_path / "a.h5", resume=True)
    assert more.budget == solved.budget
    later = iw.solve(more.job.with_settings({"solver.t_max": 1}), tmp_path / "a.h5", resume=True)
    assert later.budget is None and "no error is bounded beyond t = 0.8" in later.warnings()[0]


@pytest.mark.slow
def test_an_extension_keeps_the_keys_and_is_bounded_anew(solved, tmp_path):
    solved.save(tmp_path / "r.h5")
    with pytest.raises(iw.InputError, match=r"differs from the job in model\.U"):
        iw.solve(open_job(STATIC | {"U": 2}), tmp_path / "r.h5", tolerance=0.003, resume=True)
    longer = iw.solve(open_job(t_max=1), tmp_path / "r.h5", tolerance=0.003, resume=True)
    assert np.array_equal(longer.curves[:, : len(solved.times)], solved.curves) and longer.times[-1] == 1
    assert longer.budget.chosen == solved.budget.chosen and longer.budget.bound != solved.budget.bound


@pytest.mark.slow
def test_a_finished_run_with_green_functions_is_given_a_verdict(solved, tmp_path):
    iw.solve(open_job(**solved.budget.chosen), path := tmp_path / "r.h5")
    green = iw.green_functions(path, samples=8)
    result = iw.solve(open_job(), path, tolerance=0.01, resume=True)
    assert result.budget.met and np.array_equal(result.curves, solved.curves)
    assert np.array_equal(iw.load_result(path).green.values, green.values)


@pytest.mark.thorough
def test_stops_in_trials_and_in_the_run_change_no_bit(solved, tmp_path, monkeypatch):
    monkeypatch.setattr(trials, "_WORTH_A_WORD", 0)
    path, rows, places = tmp_path / "r.h5", [], set()

    def stop_now_and_then(_fraction, time):
        rows.append(time)
        if len(rows) % 19 == 0:
            os.kill(os.getpid(), signal.SIGUSR1)

    result = iw.solve(open_job(), path, tolerance=0.003, walltime=1e-3)
    while not result.complete:
        assert "unfinished" in iw.load_result(path).warnings()[-1] and has_caution(result, "tolerance-unjudged")
        places.add("run" if result.steps_done.any() else "trial")
        result = iw.solve(open_job(), path, tolerance=0.003, resume=True, progress=stop_now_and_then)
    assert places == {"trial", "run"}
    assert np.array_equal(result.curves, solved.curves) and iw.load_result(path).budget == solved.budget


@pytest.mark.slow
def test_a_given_order_is_kept_and_blamed():
    result = iw.solve(open_job(max_order=1), tolerance=0.001)
    truth, _ = exact.full_diagonalisation(STATIC, result.times)
    assert result.job.solver.max_order == 1 and 0.001 < deviation(result, truth) <= result.budget.bound
    assert not result.budget.met and "solver.max_order = 1 that the job gives" in result.warnings()[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "options", "words"),
    [
        ({"dt": 0.8}, {}, "does not resolve the job"),
        ({}, {"cpu_limit": 0.01}, "raise --cpu-limit"),
        ({}, {"tolerance": 1e-9, "cpu_limit": 3}, "raise --cpu-limit"),
        ({"method": "bare", "samples": 50}, {}, "bare method is too dear for trials"),
    ],
)
def test_what_is_out_of_reach_is_said_and_stays(solver, options, words, tmp_path):
    iw.solve(open_job(**solver), tmp_path / "r.h5", **{"tolerance": 0.05} | options)
    result = iw.load_result(tmp_path / "r.h5")
    assert result.complete and not result.budget.met
    assert any("NOT met" in warning and words in warning for warning in result.warnings())
    assert has_caution(result, "tolerance-missed") and type(result.budget.warnings()[0]) is str


@pytest.mark.thorough
def test_a_steady_state_gets_its_memory(cli):
    left_out = ("dt", "max_order", "target_error")
    lines = (REFERENCE / "steady" / "heom.toml").read_text().splitlines()
    with open("job.toml", "w") as file:
        file.write("\n".join(line for line in lines if not line.startswith(left_out)))
    status, out, _ = cli("run", "job.toml", "--tolerance", "0.01")
    assert status == 0 and "memory_cutoff = " in out and "the tolerance of 0.01 is met" in out
    result = iw.load_result("job.h5")
    names, values = (line.split(",") for line in (REFERENCE / "steady" / "heom.csv").read_text().splitlines()[-2:])
    assert deviation(result, dict(zip(names[1:], map(float, values[1:]), strict=True))) <= result.budget.bound


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"tolerance": np.inf}, "tolerance"),
        ({"tolerance": 0.1, "cpu_limit": -1}, "cpu_limit"),
        ({"cpu_limit": 10}, "is for a tolerance"),
        ({}, "solver.dt"),
    ],
)
def test_bad_input_is_refused_before_any_file(options, words, tmp_path):
    with pytest.raises(iw.InputError, match=words):
        iw.solve(open_job(), tmp_path / "r.h5", **options)
    assert not list(tmp_path.iterdir())


def truncation_of(changes):
    """The bound for a job at the highest order, if successive orders change one column by so much."""
    any_result, results = iw.solve(job_of(STATIC, t_max=0.1, max_order=1)), {}
    for order, value in enumerate(np.cumsum([0, *changes]), 1):
        job, curves = any_result.job.with_settings({"solver.max_order": order}), np.full_like(any_result.curves, value)
        results[f"order {order}"] = results["job"] = dataclasses.replace(any_result, job=job, curves=curves)
    return Comparison(results).errors(np.s_[:, :, :1])["truncation"].bound


def test_two_orders_that_agree_by_accident_prove_nothing():
    assert truncation_of([0.1, 0.05, 0]) >= 0.025
    assert truncation_of([0, 0.05, 0.001]) == np.inf
    assert truncation_of([0.001, 0.002, 0.02, 0]) == np.inf
    assert truncation_of([0.1, 0.02, 0.02]) == np.inf
    assert 0.002 <= truncation_of([0.1, 0.002, 0.002, 0.0001]) < 0.003


@given(st.integers(1, 999), st.integers(-6, 6), st.floats(1e-3, 1), st.integers(1, 9))
def test_a_step_divides_the_run_and_meets_a_jump(digits, power, share, tenths):
    t_max = digits * 10.0**power
    job = open_job(STATIC | {"epsilon": f"t > {tenths * t_max / 10!r}"}, t_max=t_max)
    dt = step_below(job, share * t_max)
    assert min(share, 0.05) * t_max / 3 < dt <= share * t_max * (1 + 1e-8)
    assert job.with_settings({"solver.dt": dt}).solver.steps % (10 // np.gcd(tenths, 10)) == 0


@pytest.mark.parametrize("unit", [1, 1.6, 3e-4])
@pytest.mark.parametrize(("t_max", "dt"), [(1.5, 0.05), (3, 0.05), (0.5, 0.025), (np.pi, np.pi / 40)])
def test_steps_are_round_in_units_of_gamma_where_they_can_be(t_max, dt, unit):
    job = iw.Job(
        model=iw.Model(U=8 * unit, epsilon=-4 * unit, initial="up"),
        leads=[iw.FlatLead(gamma=unit, cutoff=10 * unit, nu=3 / unit, beta=2 / unit)],
        solver=iw.Solver(t_max=t_max / unit),
    )
    assert first_grids(job)[-1].solver.dt == pytest.approx(dt / unit)


def dephasing(hamiltonian, coupling, t_max):
    lead = {"statistics": "bose", "energies": [0.05], "couplings": [0.08], "beta": 40, "channels": ["n(a) - n(b)"]}
    return iw.Job(
        model=iw.Model(modes=["a", "b"], hamiltonian=hamiltonian, initial="cdag(a) + cdag(b)"),
        leads=[iw.LevelsLead(coupling=coupling, **lead)],
        observables={"y": "1j*(cdag(a)*c(b) - cdag(b)*c(a))"},
        solver=iw.Solver(t_max=t_max, dt=0.05, max_order=2, samples=16),
    )


@pytest.mark.slow
def test_pulses_that_both_steps_round_alike_are_not_converged():
    """Both take them as 0.45 long."""
    report = iw.converge(dephasing("n(a)", "t % 1 < 0.427", 2), tolerance=0.5)
    assert not report.converged and report.errors["time step"].bound == np.inf


@pytest.mark.slow
def test_a_faint_kick_that_both_steps_miss_is_within_the_bound():
    height, width = 3, 3e-5
    report = iw.converge(dephasing(f"{height}*exp(-((t - 0.7140625)/{width})**2)*n(a)", 0.1, 1))
    missed = abs(abs(report.results["job"].mean("y")[-1]) - height * width * np.sqrt(np.pi))
    assert report.converged and 1e-4 < missed < report.errors["time step"].bound


@pytest.mark.parametrize(
    ("coupling", "verdict"),
    [
        ("t > 0.4", True),
        ("(t > 0.2) - 0.5*(t > 0.6)", True),
        ("t > 0.427", True),
        ("(t > 0.2)*(t < 0.427)", False),
        ("1 + 20*(t > 0.41)*(t < 0.412)", False),
        ("(t > 0.4)*cos(250*t)", False),
    ],
)
def test_halving_the_step_measures_only_lone_jumps(coupling, verdict):
    assert is_measurable(open_job(dt=0.05, max_order=1).with_settings({"leads.0.coupling": coupling})) == verdict


@pytest.mark.slow
def test_only_a_bath_that_forgets_gets_a_cutoff():
    forgetful = open_job(leads=[iw.LorentzianLead(gamma=0.2, width=4, beta=0.5)], t_max=50)
    assert first_grids(forgetful)[-1].solver.memory_cutoff < 10
    assert first_grids(open_job(t_max=50))[-1].solver.memory_cutoff is None
