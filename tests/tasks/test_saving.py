"""A result without a file: saving it, and its Green's functions."""

import dataclasses
import gc
import pickle
import tempfile

import h5py
import numpy as np
import pytest

import inchworm_hpc as iw
from inchworm_hpc.io.results import shelf

JOB = iw.Job(
    model=iw.Model(U=3, epsilon=-1, initial="up"),
    leads=[iw.LorentzianLead(gamma=0.5, width=3, beta=2)],
    solver=iw.Solver(t_max=0.8, dt=0.1, max_order=2, samples=16, runs=2),
)
LONGER = {"solver.t_max": 1.6}
CUT = {"solver.memory_cutoff": 1.2}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents(path):
    """Every array and text of a file."""
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item[()]} if isinstance(item, h5py.Dataset) else {}))
    return found


def assert_same_files(first, second):
    assert any(name.startswith("state/") or "propagators" in name for name in contents(first))
    np.testing.assert_equal(contents(first), contents(second))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"model.field": "sin(t)", "model.initial": ["up", "empty"]},
        LONGER | CUT | {"solver.keep_history": False},
        CUT | {"solver.t_max": np.inf, "solver.max_order": 1},
        CUT | {"model.initial": "steady", "model.U": "3 + (t > 0)", "solver.max_order": 1},
    ],
    ids=["constant", "driven", "no history", "steady", "from steady"],
)
def test_a_saved_result_is_the_file_that_solve_writes(settings):
    job = JOB.with_settings(settings)
    iw.solve(job, "direct.h5")
    iw.green_functions("direct.h5", samples=8)
    result = pickle.loads(pickle.dumps(iw.solve(job)))
    assert iw.green_functions(result, samples=8) is result.green
    result.save("saved.h5")
    assert_same_files("saved.h5", "direct.h5")
    iw.load_result("saved.h5").save("again.h5")
    assert_same_files("again.h5", "direct.h5")


@pytest.mark.slow
def test_a_saved_result_is_extended_and_merged():
    iw.solve(JOB).save("a.h5")
    iw.solve(JOB.with_settings({"solver.seed": 2})).save("b.h5")
    merged = iw.merge(["a.h5", "b.h5"], "m.h5")
    iw.green_functions(merged, samples=8)
    merged.save("copy.h5")
    iw.green_functions("m.h5", samples=8)
    assert_same_files("copy.h5", "m.h5")
    iw.solve(JOB, "direct.h5")
    for path in ("a.h5", "direct.h5"):
        assert iw.solve(JOB.with_settings(LONGER), path, resume=True).times[-1] == 1.6
    assert_same_files("a.h5", "direct.h5")


@pytest.mark.parametrize("settings", [{}, {"solver.target_error": 1e-3}])
def test_a_stopped_result_is_saved_and_resumed(settings, caplog):
    job = JOB.with_settings(settings)
    stopped = iw.solve(job, walltime=1e-9)
    assert not stopped.complete and "unfinished" in repr(stopped)
    assert caplog.text.count("unfinished") == caplog.text.count("stopped by the wall time") == 1
    stopped.save("r.h5")
    assert np.array_equal(iw.solve(job, "r.h5", resume=True).curves, iw.solve(job).curves)


def test_nothing_is_overwritten_unasked(tmp_path):
    result = iw.solve(JOB, "r.h5")
    before = (tmp_path / "r.h5").read_bytes()
    iw.green_functions(result, samples=8)
    with pytest.raises(iw.InputError, match="exists"):
        result.save("r.h5")
    with pytest.raises(iw.InputError, match="True or False"):
        result.save("r.h5", overwrite="no")
    assert (tmp_path / "r.h5").read_bytes() == before
    result.save("r.h5", overwrite=True)  # over the file that its propagators are read from
    assert np.array_equal(iw.green_functions("r.h5", samples=8, overwrite=True).values, result.green.values)
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]


def test_a_result_finds_its_file_from_another_folder(tmp_path, monkeypatch):
    result = iw.solve(JOB, "r.h5")
    (tmp_path / "other").mkdir()
    monkeypatch.chdir("other")
    result.save("r.h5")
    assert_same_files("r.h5", "../r.h5")


@pytest.mark.parametrize("cause", ["is gone", "holds another result"])
def test_without_its_file_a_result_keeps_its_curves_and_says_what_is_lost(cause, tmp_path, caplog):
    result = iw.solve(JOB, "r.h5")
    other = iw.solve(JOB.with_settings({"solver.seed": 2}))
    (tmp_path / "r.h5").unlink() if cause == "is gone" else other.save("r.h5", overwrite=True)
    with pytest.raises(iw.InputError, match=cause):
        iw.green_functions(result)
    result.save("curves.h5")
    assert cause in caplog.text and np.array_equal(iw.load_result("curves.h5").curves, result.curves)
    with pytest.raises(iw.InputError, match="saved without its propagators"):
        iw.solve(JOB.with_settings(LONGER), "curves.h5", resume=True)
    other.save("other.h5")
    assert len(iw.merge(["other.h5", "curves.h5"], "m.h5").curves) == 4


def test_beyond_their_memory_propagators_wait_in_a_file_that_goes_with_the_result(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(shelf, "MEMORY", 0)
    monkeypatch.setattr(shelf, "_FREE_DISK", 0)
    result = iw.solve(JOB)
    copy = pickle.loads(pickle.dumps(result))
    assert not result.propagators.size and len(list(scratch.iterdir())) == 2
    green = iw.green_functions(result, samples=8)
    del result
    gc.collect()
    assert len(list(scratch.iterdir())) == 1
    assert np.array_equal(iw.green_functions(copy, samples=8).values, green.values)


def test_a_full_disk_does_not_lose_the_curves(monkeypatch):
    monkeypatch.setattr(shelf, "MEMORY", 0)
    monkeypatch.setattr(shelf, "_FREE_DISK", np.inf)
    result = iw.solve(JOB)
    assert result.complete
    with pytest.raises(iw.InputError, match="nearly full"):
        iw.green_functions(result)


def test_a_steady_state_needs_no_propagators(caplog):
    result = iw.solve(JOB.with_settings(CUT | {"solver.t_max": np.inf, "solver.max_order": 1}), "direct.h5")
    dataclasses.replace(result, propagators=None).save("saved.h5")
    assert_same_files("saved.h5", "direct.h5")
    assert "no propagators" not in caplog.text
