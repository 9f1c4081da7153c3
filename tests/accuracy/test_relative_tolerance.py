"""The relative tolerance for currents: how it is asked for, said and stored."""

import pytest
from support import REFERENCE, STATIC, job_of

import inchworm_hpc as iw

OPEN = job_of(STATIC, dt=None, max_order=None, samples=None, t_max=0.3)


@pytest.mark.thorough
def test_it_is_met_said_and_stored(tmp_path):
    path = tmp_path / "r.h5"
    usual = iw.solve(OPEN, path, tolerance=0.1).budget
    assert usual.met and usual.verdict().endswith("within the relative tolerance of 10%")
    wanted = usual.relative_errors["current_bath"].bound / 2
    strict = iw.solve(OPEN, path, tolerance=0.1, relative_tolerance=wanted, resume=True).budget
    assert strict.met and strict.relative_errors["current_bath"].bound <= strict.relative_tolerance == wanted
    assert iw.load_result(path).budget == strict


@pytest.mark.slow
def test_it_decides_the_verdict_of_converge(cli):
    settings = (f"--set=solver.{setting}" for setting in ("t_max=0.5", "dt=0.05", "max_order=2", "samples=16"))
    command = "converge", REFERENCE / "levels.toml", *settings
    verdict = cli(*command)[1].splitlines()[-1]
    assert verdict.startswith("converged") and verdict.endswith("within the relative tolerance of 10%")
    out = cli(*command, "--relative-tolerance", "1e-6")[1]
    assert "NOT converged" in out and "may be off by more than the relative tolerance of 0.0001%" in out


@pytest.mark.slow
def test_a_sweep_keeps_it_and_resumes_with_no_other(tmp_path):
    arguments = OPEN, {"model.U": [1]}, tmp_path / "s.h5"
    iw.sweep(*arguments, tolerance=0.1, relative_tolerance=0.05)
    stored = iw.load_sweep(tmp_path / "s.h5")
    assert stored.relative_tolerance == stored.solved[0].result().budget.relative_tolerance == 0.05
    with pytest.raises(iw.InputError, match=r"the relative tolerance is 0\.05 there"):
        iw.sweep(*arguments, tolerance=0.1, resume=True)


@pytest.mark.parametrize("value", [0, -0.1, 5, float("nan"), "1%"])
@pytest.mark.parametrize("function", [iw.solve, iw.converge])
def test_it_is_a_fraction(function, value):
    with pytest.raises(iw.InputError, match="relative_tolerance: must be a fraction"):
        function(OPEN, tolerance=0.1, relative_tolerance=value)


@pytest.mark.parametrize("command", [["run"], ["plan"], ["sweep", "--vary", "model.U=1,2"]])
def test_it_needs_a_tolerance(cli, command):
    status, _, err = cli(*command, REFERENCE / "levels.toml", "--relative-tolerance", "0.01")
    assert status == 2 and "needs a tolerance" in err
