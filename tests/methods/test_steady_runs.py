"""Stopping, resuming and extending a steady state or a start from one, and starting from an earlier solution."""

import contextlib
import json
import os
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
from stationary import RING, band, excess, steady_job, with_model

import inchworm_hpc as iw
from inchworm_hpc.accuracy import trials
from inchworm_hpc.job.solver import capabilities_of
from inchworm_hpc.methods.differential import Differential
from inchworm_hpc.methods.steady.fixed_point import MOST_TRIALS
from inchworm_hpc.methods.steady.steady import Steady
from inchworm_hpc.methods.walkers.sampler import Sampler
from inchworm_hpc.parallel.stopping import work_left_behind
from inchworm_hpc.results.result import largest_error
from inchworm_hpc.runner import checkpoints, first_order
from inchworm_hpc.sampling.qmc import pilot

#: Narrow bands are the quickest to tabulate.
BAND = {"band": "semicircle", "gamma": 0.25, "half_width": 4.0, "beta": 1.0}
BIASED = {
    "model": {"U": 3.0, "epsilon": -1.2, "field": 0.3},
    "leads": [BAND | {"name": "left", "mu": 1.0}, BAND | {"name": "right", "mu": -0.5}],
}
SMOOTH = BIASED | {"leads": [band("bath", gamma=0.5)]}
LAGS = 20
SMALL = {"memory_cutoff": 0.1 * LAGS, "runs": 2, "samples": 2}
STEADY = steady_job(BIASED, **SMALL)
QUENCH = steady_job(with_model(BIASED, initial="steady", epsilon="-1.2 - (t > 0)"), t_max=0.8, **SMALL)
RING_LEADS = [
    own | {"channels": lead["channels"], "heat": True} for own, lead in zip(BIASED["leads"], RING["leads"], strict=True)
]
RING_JOB = steady_job(RING | {"leads": RING_LEADS}, max_order=3, **SMALL)


@contextlib.contextmanager
def calls_of(owner, name, stop_if=lambda *_: False, number=signal.SIGUSR1):
    """Lists the arguments of each call. A signal comes just before the first that `stop_if` picks."""
    original, calls, signals = getattr(owner, name), [], [number]

    def watched(*arguments, **keywords):
        calls.append(arguments)
        if signals and stop_if(*arguments):
            os.kill(os.getpid(), signals.pop())
        return original(*arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, watched)
        yield calls


def stop_in(owner, name, job, path, stop_if=lambda *_: True, **options):
    with calls_of(owner, name, stop_if):
        result = iw.solve(job, path, resume=True, **options)
    while work_left_behind():
        time.sleep(0.01)
    assert not result.complete and not iw.load_result(path).complete
    return result


def stop_in_stage(work, step, job, path):
    """Just before this step of the stage whose work this method of Steady does."""
    return stop_in(Steady, work, job, path, lambda _self, now, *_: now == step)


def assert_same(a, b):
    assert a.complete and a.job == b.job and np.array_equal(a.curves, b.curves)
    assert all(np.array_equal(values, b.diagnostics[name]) for name, values in a.diagnostics.items())
    assert a.warnings() == b.warnings()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "r.h5"


@pytest.mark.slow
@pytest.mark.parametrize("job", [STEADY, RING_JOB], ids=["biased", "ring"])
def test_a_steady_state_resumes_from_every_stage(job, path):
    stop_in(pilot, "train", job, path)
    stop_in(pilot, "train", job, path)
    steps = {"_march": (1, 2, 3, 7, LAGS), "_try": (1, 3, MOST_TRIALS), "_average": (1, 2, 8)}
    stops = [(work, step) for work in steps for step in steps[work]]
    with calls_of(Sampler, "sample") as drawn:
        progress = [stop_in_stage(*stop, job, path).diagnostics["progress"].min() for stop in stops]
        resumed = iw.solve(job, path, resume=True)
    with calls_of(Sampler, "sample") as needed:
        whole = iw.solve(job)
    assert progress == sorted(progress) and len(drawn) <= len(needed) + len(stops)
    assert_same(resumed, whole)
    assert resumed.timings["samples"] == whole.timings["samples"]
    assert_same(iw.load_result(path), whole)


@pytest.mark.slow
def test_saving_after_every_row_changes_nothing(path):
    job = STEADY.with_settings({"checkpoint.every_seconds": 1e-9, "solver.runs": 1})
    assert_same(iw.solve(job, path), iw.solve(job))


@pytest.mark.slow
def test_a_steady_start_resumes_before_and_after_t_0(path):
    stop_in(pilot, "train", QUENCH, path)
    for work, step in (("_march", 5), ("_try", 2), ("_average", 3)):
        stop_in_stage(work, step, QUENCH, path)
    stop_in(checkpoints, "problem_after", QUENCH, path)
    for step in (1, 2, 6):
        partial = stop_in(
            Differential, "advance", QUENCH, path, lambda self, now, *_, n=step: self.sampler and now == n
        )
        assert partial.steps_done.tolist() == [step - 1] * 2
    assert_same(iw.solve(QUENCH, path, resume=True), iw.solve(QUENCH))


def test_a_stop_between_the_steady_state_and_t_0_keeps_that_state(path):
    stop_in(checkpoints, "problem_after", QUENCH, path)
    with calls_of(Steady, "_march") as marched:
        assert iw.solve(QUENCH, path, resume=True).complete
    assert not marched


@pytest.mark.parametrize("cutoff", [None, 1.2])
def test_a_stop_while_the_memory_is_judged_loses_neither_it_nor_its_warning(cutoff, path):
    job = steady_job(SMOOTH, max_order=1, memory_cutoff=cutoff)
    whole = iw.solve(job)
    stop_in(first_order, "_trial", job, path)
    assert_same(iw.solve(job, path, resume=True), whole)
    assert any("too short" in message for message in whole.warnings()) == bool(cutoff)


def test_a_chosen_memory_is_kept_on_resuming(path):
    job = steady_job(SMOOTH, **SMALL | {"memory_cutoff": None})
    stop_in_stage("_march", 9, job, path)
    with calls_of(first_order, "_trial") as trials:
        resumed = iw.solve(job, path, resume=True)
    assert not trials
    assert_same(resumed, iw.solve(job))


@pytest.mark.slow
@pytest.mark.parametrize("job", [STEADY, QUENCH], ids=["steady", "quench"])
def test_more_runs_are_those_of_a_larger_job(job, path):
    larger = job.with_settings({"solver.runs": 3})
    iw.solve(job, path)
    stop_in_stage("_try", 2, larger, path)
    assert_same(iw.solve(larger, path, resume=True), iw.solve(larger))


@pytest.mark.slow
@pytest.mark.parametrize("job", [STEADY, QUENCH], ids=["steady", "quench"])
def test_more_runs_at_order_1(job, path):
    job, larger = (job.with_settings({"solver.max_order": 1, "solver.runs": runs}) for runs in (1, 3))
    iw.solve(job, path)
    assert_same(iw.solve(larger, path, resume=True), iw.solve(larger))


@pytest.mark.slow
def test_a_steady_start_goes_on_to_a_later_t_max(path):
    short, longer = iw.solve(QUENCH, path), QUENCH.with_settings({"solver.t_max": 1.2})
    with calls_of(Steady, "_march") as marched:
        extended = iw.solve(longer, path, resume=True)
    assert not marched and np.array_equal(extended.curves[:, : len(short.times)], short.curves)
    assert excess(extended, iw.solve(longer.with_settings({"solver.runs": 8}))) < 0


def test_a_steady_state_and_a_transient_do_not_resume_each_other(path):
    job = steady_job(with_model(BIASED, initial="up"), max_order=1)
    iw.solve(job.with_settings({"solver.t_max": 1}), path)
    with pytest.raises(iw.InputError, match="t_max"):
        iw.solve(job, path, resume=True)


def test_a_run_that_ran_away_never_passes_for_a_result(path, monkeypatch):
    """Its last samples are spoilt, as by a sum that overflows."""
    average = Steady._average

    def spoilt(self, step, *rest):
        if step == 8:
            self._tables[0].one_time[:] = np.nan
        return average(self, step, *rest)

    monkeypatch.setattr(Steady, "_average", spoilt)
    for _ in range(2):
        with pytest.raises(iw.InchwormError, match="ran away"):
            iw.solve(STEADY, path, resume=True)
        assert not iw.load_result(path).complete


@pytest.mark.slow
@pytest.mark.parametrize(("job", "error"), [(STEADY, 5e-6), (QUENCH, 1e-3)], ids=["steady", "quench"])
def test_a_target_error_is_met_and_its_trial_resumes(job, error, path, monkeypatch):
    monkeypatch.setattr(trials, "_TARGET_RUNS", 6)
    monkeypatch.setattr(trials, "capabilities_of", lambda solver: replace(capabilities_of(solver), trial_samples=4))
    job = job.with_settings({"solver.target_error": error, "solver.runs": 4})
    stop_in_stage("_average", 1, job, path)
    with calls_of(Steady, "_march") as marched:
        result = iw.solve(job, path, resume=True)
    assert len(marched) == LAGS  # of the job alone
    assert result.job.solver.samples > 16 and largest_error(result) < error


def test_sigterm_ends_the_command_with_status_75(cli, tmp_path):
    def lines(section):
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in section.items())

    leads = "".join(f"[[leads]]\n{lines(lead)}" for lead in BIASED["leads"])
    solver = f"[solver]\nt_max = inf\ndt = 0.1\nmax_order = 2\n{lines(SMALL)}"
    (tmp_path / "job.toml").write_text(f"[model]\n{lines(BIASED['model'])}{leads}{solver}")
    with calls_of(Steady, "_try", lambda _self, trial, *_: trial == 2, signal.SIGTERM):
        status, _, err = cli("run", "job.toml", "-o", "r.h5")
    assert status == 75 and "stopped by SIGTERM" in err
    assert cli("run", "job.toml", "-o", "r.h5", "--resume")[0] == 0
    assert_same(iw.load_result("r.h5"), iw.solve(STEADY))


@pytest.mark.thorough
@pytest.mark.parametrize("field", [0.35, 0], ids=["nearby", "more symmetric"])
def test_a_warm_start_gives_the_same_answer(field, path):
    """A pilot is taken over if it has the same diagrams."""
    job = steady_job(BIASED, runs=6, samples=64)
    iw.solve(job.with_settings({"model.field": field, "solver.seed": 2, "solver.runs": 1}), path)
    with calls_of(pilot, "train") as trained:
        warm = iw.solve(job, start=iw.load_result(path))
    assert bool(trained) == (field == 0)
    assert excess(warm, iw.solve(job.with_settings({"solver.seed": 3}))) < 0 and largest_error(warm) < 3e-5


@pytest.mark.slow
def test_a_warm_start_takes_over_the_memory_or_fits_another():
    earlier = iw.solve(steady_job(SMOOTH, max_order=1, memory_cutoff=7.0))
    assert iw.solve(steady_job(SMOOTH, max_order=1, memory_cutoff=None), start=earlier).steady.memory == 7
    for cutoff in (3.0, 8.0):
        job = steady_job(SMOOTH, memory_cutoff=cutoff, runs=1)
        assert iw.solve(job, start=earlier).curves == pytest.approx(iw.solve(job).curves, abs=1e-5)


@pytest.mark.slow
def test_a_warm_start_resumes_without_being_given_again(path):
    earlier = iw.solve(STEADY.with_settings({"model.U": 2.5}))
    stop_in(checkpoints, "problem_of", STEADY, path, start=earlier)
    stop_in_stage("_march", 5, STEADY, path)
    assert_same(iw.solve(STEADY, path, resume=True), iw.solve(STEADY, start=earlier))


@pytest.mark.slow
def test_a_start_that_does_not_fit_is_refused():
    job = steady_job(BIASED, max_order=1)
    steady, transient = iw.solve(job), iw.solve(QUENCH.with_settings({"solver.max_order": 1}))
    for other, start, text in (
        (job, transient, "finished steady state"),
        (QUENCH, steady, "t_max = inf"),
        (job.with_settings({"solver.dt": 0.05}), steady, "solver.dt"),
        (job.with_settings({"model.U": np.inf}), steady, "same states"),
    ):
        with pytest.raises(iw.InputError, match=text):
            iw.solve(other, start=start)
