"""Checkpoints of release 2, and pickles of releases 1 and 2. Those releases wrote them: never regenerate them."""

import lzma
import pickle
import shutil

import numpy as np
import pytest
from support import ROOT

import inchworm_hpc as iw

DATA = ROOT / "tests" / "data"


@pytest.fixture(params=[1, 2], ids="release {}".format)
def release(request):
    return request.param


def unpickled(release):
    """The objects by name, and what that release said of each result among them."""
    return pickle.loads(lzma.decompress((DATA / f"release{release}.pickle.xz").read_bytes()))


def test_the_first_two_releases_are_told_apart_by_their_format():
    names = "format1_differential.h5", "format2_unfinished_march.h5"
    assert [iw.load_result(DATA / name).version for name in names] == ["0.1.0", "0.2.0"]


def test_the_stored_sentences_of_release_2_get_their_codes():
    cautions = iw.load_result(DATA / "format2_unfinished_steady_start.h5").cautions
    assert [caution.code for caution in cautions][:2] == ["steady-memory-short", "currents-memory-short"]
    assert "unknown" not in [caution.code for caution in cautions]


@pytest.mark.parametrize("name", ["march", "average", "steady_start"])
def test_unfinished_checkpoints_of_format_2_resume(name, tmp_path):
    """The .npy has the curves that release 2 gave for the whole job. Another processor may round otherwise."""
    path = shutil.copy(DATA / f"format2_unfinished_{name}.h5", tmp_path)
    old = iw.load_result(path)
    result = iw.solve(old.job, path, resume=True)
    assert result.complete and not old.complete and set(old.cautions) <= set(result.cautions)
    assert result.curves == pytest.approx(np.load(DATA / f"format2_unfinished_{name}.npy"), abs=1e-5)


def test_pickled_results_open_whole(release, tmp_path):
    things, facts = unpickled(release)
    for name, said in facts.items():
        result = things[name]
        assert type(result) is iw.Result and type(result.job) is iw.Job and result.version == f"0.{release}.0"
        assert result.mean(result.columns[0]).tolist() == said["mean"]
        assert result.warnings() == said["warnings"] or release == 1  # which had fewer
        result.save(path := tmp_path / f"{name}.h5")
        loaded = iw.load_result(path)
        assert np.array_equal(loaded.curves, result.curves) and loaded.warnings() == result.warnings()
        assert loaded.job.model_dump() == result.job.model_dump() and loaded.version == result.version


def test_all_that_was_pickled_can_be_shown_and_pickled_again(release):
    things, _ = unpickled(release)
    again = pickle.loads(pickle.dumps(things))
    for name, thing in things.items():
        assert type(thing) is type(again[name]) is getattr(iw, type(thing).__name__)
        assert repr(thing) == repr(again[name])
    spectrum = things["driven"].green.spectrum(omega=things["spectrum"].omega)
    assert things["driven"].green.max_order == things["driven"].job.solver.max_order
    assert spectrum.mean == pytest.approx(things["spectrum"].mean)
    assert things["fit"].curve([0.0]) == pytest.approx(1, abs=0.2)


def test_a_pickled_job_gives_what_the_same_job_gives_when_it_is_typed_in(release):
    old = unpickled(release)[0]["plain"].job
    band = {"band": "semicircle", "gamma": 0.25, "half_width": 4.0, "beta": 1.0}
    new = iw.Job(
        model={"U": 3.0, "epsilon": -1.2, "initial": "up"},
        leads=[band | {"name": "left", "mu": 1.0}, band | {"name": "right", "mu": -0.5}],
        solver={"t_max": 4.0, "dt": 0.2, "max_order": 2, "samples": 4, "runs": 2},
    )
    assert np.array_equal(iw.solve(old).curves, iw.solve(new).curves)


@pytest.mark.slow
def test_pickles_of_release_2_keep_their_propagators_and_points(tmp_path):
    things, _ = unpickled(2)
    things["steady start"].save(path := tmp_path / "r.h5")
    assert iw.solve(things["steady start"].job.with_settings({"solver.t_max": 0.3}), path, resume=True).complete
    sweep = things["sweep"]
    assert np.array_equal(sweep.derivative("up", "U").mean, things["derivative"].mean)
    sweep.save(tmp_path / "s.h5")
    assert iw.load_sweep(tmp_path / "s.h5").to_pandas().equals(sweep.to_pandas())
