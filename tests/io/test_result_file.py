"""What the result file keeps, and the damage that it notices."""

import dataclasses
import shutil

import h5py
import numpy as np
import pytest
from support import ROOT, STATIC, job_of

import inchworm_hpc as iw
from inchworm_hpc.cautions import Caution
from inchworm_hpc.checks.resolution import resolution_warnings
from inchworm_hpc.io.results.formats import RESULT
from inchworm_hpc.io.results.resultfile import Checkpoint, Stored, write_checkpoint
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.runner.checkpoints import Launch
from inchworm_hpc.runner.start import solve_afresh

DATA = ROOT / "tests" / "data"
COARSE = job_of(STATIC | {"U": 30}, max_order=1, t_max=0.4)


def test_warnings_stay_with_the_result(tmp_path):
    path, expected = tmp_path / "r.h5", tuple(resolution_warnings(COARSE))
    assert expected
    assert solve_afresh(COARSE, Launch(Team())).cautions == expected
    result = iw.solve(COARSE, path)
    assert result.cautions == iw.load_result(path).cautions == expected

    write_checkpoint(
        path, Checkpoint(dataclasses.replace(result, cautions=(*expected, "Δ is odd")), [Stored(path).state(0)])
    )
    longer = COARSE.with_settings({"solver.t_max": 0.5})
    iw.solve(longer, path, resume=True)
    iw.green_functions(path)
    assert iw.load_result(path).cautions == (*resolution_warnings(longer), "Δ is odd")


def test_each_launch_gives_each_warning_once(tmp_path, caplog):
    for _ in ("solves", "finds it finished"):
        caplog.clear()
        result = iw.solve(COARSE, tmp_path / "r.h5", resume=True)
        assert {caplog.messages.count(message) for message in result.warnings()} == {1}


@pytest.mark.parametrize("text", [b'"U": 30', b"does not resolve", iw.__version__.encode(), b"magnetization"])
def test_one_changed_byte_of_a_text_is_noticed(tmp_path, text):
    iw.solve(COARSE, path := tmp_path / "r.h5")
    data = path.read_bytes()
    assert text in data
    path.write_bytes(data.replace(text, text[:-1] + bytes([text[-1] ^ 1])))
    with pytest.raises(iw.InputError, match="checksum"):
        iw.load_result(path)


def test_an_array_that_has_become_zeros_is_noticed(tmp_path):
    """HDF5's checksum of zeros is zero."""
    iw.solve(COARSE, path := tmp_path / "r.h5")
    with h5py.File(path) as file:
        chunk = file["curves"].id.get_chunk_info(0)
    with open(path, "r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(chunk.size))
    with pytest.raises(iw.InputError, match="checksum"):
        iw.load_result(path)


def test_format_1_gets_the_warnings_of_its_job():
    old = iw.load_result(DATA / "format1_unfinished_cutoff.h5")
    assert old.cautions and old.cautions == tuple(resolution_warnings(old.job))


@pytest.mark.parametrize("name", ["spline", "cutoff"])
def test_unfinished_checkpoints_of_format_1_resume(name, tmp_path):
    """Release 1 stopped these jobs part-way, and wrote the .npy of their whole curves. Never regenerate them."""
    path = shutil.copy(DATA / f"format1_unfinished_{name}.h5", tmp_path)
    old, whole = iw.load_result(path), np.load(DATA / f"format1_unfinished_{name}.npy")
    assert not old.complete
    result = iw.solve(old.job, path, resume=True)
    assert result.complete and np.array_equal(result.curves[:, : len(old.times)], old.curves)
    # The samples may differ from that release's. Its two runs differ by up to 8e-5.
    assert np.abs(result.curves - whole).max() < 2e-4
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == RESULT.version


def test_a_reworded_warning_keeps_its_code(tmp_path):
    result, reworded = iw.solve(COARSE), Caution("slow-relaxation", "in quite other words")
    write_checkpoint(tmp_path / "r.h5", Checkpoint(dataclasses.replace(result, cautions=(reworded,)), []))
    loaded = iw.load_result(tmp_path / "r.h5")
    assert [(caution.code, caution.kind) for caution in loaded.cautions] == [("slow-relaxation", "memory")]
    assert "in quite other words" in loaded.warnings() and {type(text) for text in loaded.warnings()} == {str}


def test_a_replaced_file_keeps_its_mode(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = iw.solve(COARSE, "r.h5")
    writers = {
        "r.h5": lambda: iw.solve(COARSE.with_settings({"solver.t_max": 0.5}), "r.h5", resume=True),
        "saved.h5": lambda: iw.load_result("r.h5").save("saved.h5", overwrite=True),
        "sweep.h5": lambda: iw.sweep(result.job, {"model.U": [1]}, "sweep.h5", overwrite=True),
    }
    for (name, write), mode in zip(writers.items(), (0o600, 0o444, 0o664), strict=True):
        (path := tmp_path / name).touch()
        path.chmod(mode)
        before = path.stat().st_size
        write()
        assert path.stat().st_size > before and path.stat().st_mode & 0o7777 == mode
