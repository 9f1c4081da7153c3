"""Stopping, resuming, extending and merging steady states whose gaps are tilted."""

import numpy as np
import pytest
from stationary import COLD, cold_job, excess, gaps, with_model
from test_steady_runs import assert_same, calls_of, stop_in

import inchworm_hpc as iw
from inchworm_hpc.diagrams.expansion import TooManyTerms
from inchworm_hpc.methods.steady.steady import Steady
from inchworm_hpc.methods.tilted.start import Start
from inchworm_hpc.methods.tilted.steady import TiltedSteady
from inchworm_hpc.runner import tapes

pytestmark = pytest.mark.slow
JOB = cold_job(COLD, runs=2, samples=2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "r.h5"


@pytest.fixture(autouse=True)
def without_the_trial_of_both_gaps():
    with gaps(tilted=True):
        yield


@pytest.mark.thorough
def test_it_resumes_from_every_stage_and_takes_more_runs(path):
    whole = iw.solve(JOB)
    with calls_of(Start, "_climb") as climbs:
        for name in ("_climb", "_climb", "_try", "_try"):
            stop_in(Start, name, JOB, path)
        for step in (1, 3, 5):
            stop_in(TiltedSteady, "_average", JOB, path, lambda _self, now, *_, step=step: now == step)
        resumed = iw.solve(JOB, path, resume=True)
    assert len(climbs) == 2 and not resumed.preparation
    assert_same(resumed, whole)
    larger = JOB.with_settings({"solver.runs": 3})
    stop_in(TiltedSteady, "_average", larger, path, lambda _self, now, *_: now == 3)
    assert_same(iw.solve(larger, path, resume=True), iw.solve(larger))


def test_a_job_that_began_with_real_gaps_keeps_them_and_merges_with_a_tilted_one(path, tmp_path):
    with gaps(tilted=False):
        whole = iw.solve(JOB)
        stop_in(Steady, "_march", JOB, path, lambda _self, lag, *_: lag == 9)
    assert_same(iw.solve(JOB, path, resume=True), whole)
    iw.solve(JOB.with_settings({"solver.seed": 2}), other := tmp_path / "other.h5")
    merged = iw.merge([path, other], tmp_path / "merged.h5")
    assert merged.diagnostics["is_tilted"].ravel().tolist() == [0, 0, 1, 1]


def test_a_run_that_ran_away_never_passes_for_a_result(monkeypatch):
    average = TiltedSteady._average

    def spoilt(self, step, *rest):
        if step == 5:
            self._tables[0].propagators[:] = np.nan
        return average(self, step, *rest)

    monkeypatch.setattr(TiltedSteady, "_average", spoilt)
    with pytest.raises(iw.InchwormError, match="ran away"):
        iw.solve(JOB)


def test_a_transient_stays_in_the_tilted_steady_state_that_it_starts_from():
    transient = iw.solve(cold_job(with_model(COLD, initial="steady"), t_max=0.5, samples=4))
    assert excess(transient, iw.solve(cold_job(COLD, samples=4))) < 1e-4


def test_tapes_that_are_too_large_for_real_gaps_are_those_of_tilted_ones(monkeypatch):
    """Only real gaps need a tape with vertices on the bra branch."""

    def refusing(build):
        def tape(*arguments):
            order, bra, _parity = arguments[-3:]
            if order == 4 and bra:
                raise TooManyTerms
            return build(*arguments)

        return tape

    monkeypatch.setattr(tapes.TapeCache, "get", lambda _cache, _key, build: build())
    for name in ("self_energy_tape", "green_tape"):
        monkeypatch.setattr(tapes, name, refusing(getattr(tapes, name)))
    with gaps(tilted=False):
        result = iw.solve(cold_job(COLD, max_order=4, runs=1, samples=1))
        assert result.diagnostics["is_tilted"].all() and iw.green_functions(result, samples=8).window_error > 0
