"""Stopping, resuming, extending, merging, and files of earlier releases."""

import os
import shutil
import signal

import exact
import h5py
import numpy as np
import pytest
from support import DRIVEN, ROOT, STATIC, deviation, job_of

import inchworm_hpc as iw
from inchworm_hpc.methods.metropolis.finite_step import FiniteStep

JOBS = {
    "static": job_of(STATIC, max_order=3, runs=2),
    "driven": job_of(DRIVEN, max_order=3, runs=2),
    "cutoff": job_of(STATIC, max_order=3, runs=2, memory_cutoff=0.6),
    "order 1": job_of(DRIVEN, max_order=1, runs=2),
    "finite-step": job_of(STATIC, method="finite-step", max_order=2, runs=2, samples=50),
    "bare": job_of(DRIVEN, method="bare", runs=2),
}


def stop_at(row, job):
    def progress(_fraction, time):
        if round(time / job.solver.dt) == row:
            os.kill(os.getpid(), signal.SIGUSR1)

    return progress


def assert_same(a, b):
    assert a.complete and np.array_equal(a.curves, b.curves)
    assert all(np.array_equal(values, b.diagnostics[name]) for name, values in a.diagnostics.items())


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_resuming_gives_the_uninterrupted_numbers(job, tmp_path):
    for row in (0, 1, 2, 5, 6, 13, 20):
        partial = iw.solve(job, tmp_path / "r.h5", resume=True, progress=stop_at(row, job))
        assert not partial.complete and partial.steps_done[0] in (row, row + 1)
        if partial.steps_done[0] > row:  # with nothing to sample, a row is never cut short
            assert job.solver.max_order == 1
    assert_same(iw.solve(job, tmp_path / "r.h5", resume=True), iw.solve(job))


def test_a_finite_step_stopped_between_its_two_fronts(tmp_path, monkeypatch):
    job, front = JOBS["finite-step"], FiniteStep._front

    def interfere(self, row, diagonal, *rest):
        if row == 5 and diagonal:
            os.kill(os.getpid(), signal.SIGUSR1)
        return front(self, row, diagonal, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(FiniteStep, "_front", interfere)
        assert iw.solve(job, tmp_path / "r.h5").steps_done[0] == 4
    resumed, whole = iw.solve(job, tmp_path / "r.h5", resume=True), iw.solve(job)
    assert_same(resumed, whole)
    assert resumed.timings["samples"] == whole.timings["samples"]


@pytest.mark.parametrize(("handler", "complete"), [(signal.SIG_DFL, False), (signal.SIG_IGN, True)], ids=["", "nohup"])
def test_a_hang_up_saves_and_stops_unless_it_is_ignored(tmp_path, handler, complete):
    def hang_up(_fraction, _time):
        assert signal.getsignal(signal.SIGHUP) != signal.SIG_DFL
        os.kill(os.getpid(), signal.SIGHUP)

    previous = signal.signal(signal.SIGHUP, handler)
    try:
        iw.solve(JOBS["order 1"], tmp_path / "r.h5", progress=hang_up)
    finally:
        signal.signal(signal.SIGHUP, previous)
    assert iw.load_result(tmp_path / "r.h5").complete == complete


def test_a_partial_result_is_exported_and_plotted(cli):
    iw.solve(JOBS["static"], "r.h5", progress=stop_at(7, JOBS["static"]))
    status, out, err = cli("export", "r.h5")
    assert (status, out.count("\n")) == (0, 9) and "unfinished" in err
    assert cli("plot", "r.h5")[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_more_runs_are_those_of_a_larger_job(job, tmp_path):
    larger = job.with_settings({"solver.runs": 3})
    iw.solve(job, tmp_path / "r.h5")
    iw.solve(larger, tmp_path / "r.h5", resume=True, progress=stop_at(4, job))
    assert_same(iw.solve(larger, tmp_path / "r.h5", resume=True), iw.solve(larger))


@pytest.mark.slow
@pytest.mark.parametrize("system", [STATIC, DRIVEN], ids=["static", "driven"])
def test_a_later_t_max_keeps_the_old_times(system, tmp_path):
    short = iw.solve(job_of(system, t_max=0.6), tmp_path / "r.h5")
    long = iw.solve(job_of(system), tmp_path / "r.h5", resume=True)
    assert np.array_equal(long.curves[:, :13], short.curves)
    assert deviation(long, exact.full_diagonalisation(system, long.times)[0]) < 5e-4


@pytest.mark.parametrize(
    ("key", "value"), [("model.U", 1), ("leads.0.beta", 9), ("solver.seed", 2), ("solver.t_max", 1), ("solver.runs", 1)]
)
def test_resuming_refuses_a_changed_job_and_names_the_key(key, value, tmp_path):
    iw.solve(JOBS["static"], tmp_path / "r.h5")
    before = (tmp_path / "r.h5").read_bytes()
    with pytest.raises(iw.InputError, match=key):
        iw.solve(JOBS["static"].with_settings({key: value}), tmp_path / "r.h5", resume=True)
    assert (tmp_path / "r.h5").read_bytes() == before


def test_merging(cli):
    job = JOBS["static"]
    parts = [iw.solve(job.with_settings({"solver.seed": seed}), f"{seed}.h5") for seed in (1, 2)]
    assert cli("merge", "1.h5", "2.h5", "-o", "m.h5")[0] == 0
    assert np.array_equal(iw.load_result("m.h5").curves, np.concatenate([part.curves for part in parts]))
    assert len(iw.green_functions("m.h5", samples=16).values) == 4
    iw.solve(job.with_settings({"solver.seed": 3, "model.epsilon": 0}), "3.h5")
    for names, text in ((("m.h5", "2.h5"), "seed = 2"), (("1.h5", "3.h5"), "model.epsilon")):
        status, _, err = cli("merge", *names, "-o", "n.h5")
        assert status == 2 and text in err
    assert cli("merge", "1.h5", "2.h5", "-o", "m.h5")[0] == 2
    with pytest.raises(iw.InputError, match="merged"):
        iw.solve(job, "m.h5", resume=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["differential", "finite-step", "bare"])
def test_files_of_format_1_open_and_go_on(method, tmp_path):
    """These were written by version 0.1.0, for STATIC up to t = 0.6. Never regenerate them."""
    path = shutil.copy(ROOT / "tests" / "data" / f"format1_{method}.h5", tmp_path)
    old = iw.load_result(path)
    assert (old.green is not None) == ("average_sign" not in old.diagnostics) == (method == "differential")
    assert np.array_equal(old.runs("trace"), old.curves[:, :, 0, :4].sum(-1))
    result = iw.solve(old.job.with_settings({"solver.t_max": 0.8}), path, resume=True)
    assert np.array_equal(result.curves[:, : len(old.times)], old.curves)
    assert deviation(result, exact.full_diagonalisation(STATIC, result.times)[0]) < (5e-4 if old.green else 1e-2)


def test_a_later_format_is_refused(tmp_path):
    iw.solve(JOBS["order 1"], tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(iw.InputError, match="newer"):
        iw.load_result(tmp_path / "r.h5")
