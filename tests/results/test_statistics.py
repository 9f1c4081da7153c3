"""Error bars, random streams and the target error."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2
from support import STATIC, job_of, reference_job

import inchworm_hpc as iw
from inchworm_hpc.checks.units import column_scales
from inchworm_hpc.results import statistics
from inchworm_hpc.sampling.streams import Purpose, stream_key


@pytest.mark.thorough
@pytest.mark.parametrize(("method", "samples"), [("differential", 128), ("finite-step", 200), ("bare", 2000)])
def test_the_scatter_between_seeds_matches_the_reported_error(method, samples):
    job, seeds = reference_job("kondo_order3", t_max=0.6, runs=4, method=method, samples=samples), 40
    results = [iw.solve(job.with_settings({"solver.seed": seed})) for seed in range(seeds)]
    for column in ("up", "empty"):
        scatter = np.var([result.mean(column)[-1] for result in results], ddof=1)
        reported = np.mean([result.error(column)[-1] ** 2 for result in results])
        low, high = chi2.ppf([2e-4, 1 - 2e-4], 30) / 30  # both variances are estimates: about 30 degrees of freedom
        assert low < scatter / reported < high


def test_seeds_share_no_stream():
    keys = {stream_key(seed, purpose, run) for seed in (1, 2) for purpose in Purpose for run in range(500)}
    assert len(keys) == 2 * len(Purpose) * 500
    ends = [iw.solve(job_of(STATIC, max_order=2, seed=seed)).runs("up")[:, -1] for seed in (1, 2)]
    assert len(set(np.concatenate(ends))) == 16


def test_one_run_has_an_unknown_error_and_order_one_has_none():
    assert np.isnan(iw.solve(job_of(STATIC, max_order=2, runs=1)).error("up")).all()
    assert not iw.solve(job_of(STATIC, max_order=1, runs=7)).error("up").any()


def test_missing_runs_are_left_out():
    runs = np.array([[1.0, np.nan, np.nan], [2, 5, np.nan], [6, 7, 4]])
    assert statistics.mean(runs) == pytest.approx([3, 6, 4])
    assert statistics.standard_error(runs) == pytest.approx(
        [np.std([1, 2, 6], ddof=1) / 3**0.5, 1, np.nan], nan_ok=True
    )


def test_warnings_name_what_left_its_range():
    result = iw.solve(job_of(STATIC, max_order=2))
    assert result.warnings() == []
    shifted = result.curves.copy()
    shifted[:, 1, 0, 0] -= 0.01
    trace = result.diagnostics["trace"] - 0.01
    found = dataclasses.replace(result, curves=shifted, diagnostics={"trace": trace}).warnings()
    assert [("trace" in text, "'empty'" in text) for text in found] == [(True, False), (False, True)]


def test_the_target_error_is_reached_without_waste():
    result = iw.solve(reference_job("kondo_order3", t_max=1.5, target_error=3e-4))
    assert 3e-5 < max(result.error(column).max() for column in result.columns) <= 3e-4
    assert result.job.solver.samples != 1024


def in_unit(unit, **solver):
    """One job, with all its energies multiplied by `unit`."""
    leads = [
        iw.FlatLead(name="band", gamma=0.2 * unit, cutoff=5 * unit, nu=5 / unit, beta=2 / unit),
        iw.LevelsLead(name="level", energies=[0.5 * unit], couplings=[0.3 * unit], beta=1 / unit),
    ]
    system = {"U": 3.5 * unit, "epsilon": -1.25 * unit, "initial": "up"}
    return job_of(system, leads, t_max=1 / unit, dt=0.05 / unit, max_order=2, **solver)


def test_the_target_error_takes_the_same_samples_in_any_unit():
    samples = [iw.solve(in_unit(unit, target_error=1e-5)).job.solver.samples for unit in (1, 1e-3, 2)]
    assert samples[0] > 256 and samples[1:] == pytest.approx([samples[0]] * 2, rel=0.01)


@given(st.floats(-6, 6))
def test_only_currents_have_the_unit_of_energy(exponent):
    unit = 10**exponent
    assert column_scales(in_unit(unit)) == pytest.approx([1] * 5 + [(0.4 + 0.6) * unit] * 2)


@pytest.mark.parametrize(
    ("leads", "rate"),
    [
        ([iw.LorentzianLead(name=name, gamma=0.01, width=5, beta=1) for name in "LR"], 0.04),
        ([iw.LorentzianLead(gamma=50, width=0.02, beta=1)], 2),
        ([iw.LevelsLead(name=name, energies=[1], couplings=[v], beta=1) for name, v in (("L", 0.3), ("R", 0.4))], 1),
        ([iw.SemicircleLead(gamma=0.01, half_width=9, beta=1, coupling="-6*t")], 2 * 0.01 * 3**2),
        ([iw.TableLead(omega=[-9, 0, 9], gamma=[0, -0.1, 0], scale=-3, beta=1)], 0.6),
        ([iw.SemicircleLead(gamma=0, half_width=9, beta=1)], 2),
        ([iw.LevelsLead(energies=[1], couplings=[1], beta=1, coupling=0)], 2),
    ],
)
def test_the_rate_is_that_of_the_golden_rule_or_of_rabi_oscillations(leads, rate):
    assert column_scales(job_of(STATIC, leads, t_max=0.5))[-1] == pytest.approx(rate)


def test_runaway_populations_end_the_job(tmp_path):
    with pytest.raises(iw.InchwormError, match="ran away"):
        iw.solve(job_of(STATIC, t_max=300, dt=3, max_order=1), tmp_path / "r.h5")
    assert not iw.load_result(tmp_path / "r.h5").complete
