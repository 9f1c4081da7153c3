"""What the file of a sweep keeps only once, and the damage that it notices."""

import pickle
import shutil

import h5py
import numpy as np
import pytest

import inchworm_hpc as iw
from inchworm_hpc.io.bands import table
from inchworm_hpc.io.results.sweepfile import SweepFile
from inchworm_hpc.results.sweep import Sweep

JOB = """
model = { U = 2, epsilon = -1, initial = "up" }
leads = [{ band = "table", file = "band.dat", columns = [1, 2], occupation = 3 }]
solver = { t_max = 0.4, dt = 0.1, max_order = 1, runs = 2 }
"""
ROWS = 1500
VARY = {"leads.0.scale": [0.5, 1, 2]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    random = np.random.default_rng(0).random((3, ROWS))  # which no compression shortens
    np.savetxt(folder / "band.dat", np.column_stack([np.sort(random[0]), *random[1:]]))
    (folder / "job.toml").write_text(JOB)
    iw.sweep(folder / "job.toml", VARY, folder / "S.h5")
    return folder


def test_a_table_is_read_and_stored_once(folder, tmp_path, monkeypatch):
    reads, read = [], table.read_text_table
    monkeypatch.setattr(table, "read_text_table", lambda path, columns: reads.append(columns) or read(path, columns))
    path = shutil.copy(folder / "S.h5", tmp_path / "S.h5")
    iw.sweep(folder / "job.toml", {"leads.0.scale": [0.5, 1, 2, 3, 4]}, path, resume=True)
    assert reads == [(1, 2), (1, 3)]
    assert path.stat().st_size - (folder / "S.h5").stat().st_size < 2 * 8 * ROWS  # under a column for each point
    results = pickle.loads(pickle.dumps(iw.load_sweep(path))).results
    assert results[3].job == iw.load_job(folder / "job.toml", {"leads.0.scale": 3})
    assert results[0].job.leads[0].gamma is results[4].job.leads[0].gamma


def test_the_points_of_a_running_sweep_share_their_table(folder, tmp_path):
    whole, file = iw.load_sweep(folder / "S.h5"), SweepFile(tmp_path / "S.h5")
    file.write(Sweep(whole.scan, [None] * 3))
    file.make_folder()
    for point in whole.points:
        file.add(point)
    assert [result.job for result in iw.load_sweep(file.path).results] == [result.job for result in whole.results]
    first, _, _ = file.folder.glob("*.column")
    first.write_bytes(b"damaged")
    assert not iw.load_sweep(file.path).solved
    file.write(whole)
    assert not file.folder.exists()


@pytest.mark.slow
def test_a_flipped_byte_is_refused_or_harmless(folder, tmp_path):
    data, path, refusals = (folder / "S.h5").read_bytes(), tmp_path / "S.h5", 0
    expected = iw.load_sweep(folder / "S.h5").runs("up")
    headers = [place + 9 for place in range(len(data)) if data.startswith(b"OHDR", place)]
    for place in [*headers, *range(0, len(data), 997)]:
        path.write_bytes(data[:place] + bytes([data[place] ^ 0xFF]) + data[place + 1 :])
        try:
            assert np.array_equal(iw.load_sweep(path).runs("up"), expected)
        except iw.InputError:
            refusals += 1
    assert refusals >= len(headers) > 10


@pytest.mark.parametrize(
    "part", ["sweep", "points", "points/1", "points/1/curves", "columns", "half", "header", "zeros"]
)
def test_every_command_refuses_a_damaged_sweep(cli, folder, tmp_path, part):
    data, path = (folder / "S.h5").read_bytes(), tmp_path / "S.h5"
    path.write_bytes(data[: len(data) // 2] if part == "half" else data)
    if part == "header":
        with h5py.File(path) as file:
            place = h5py.h5o.get_info(file["points/1"].id).addr
        path.write_bytes(data[:place] + bytes(4) + data[place + 4 :])
    elif part == "zeros":  # on which HDF5 itself never returns
        place = data.index(b"inchworm-hpc sweep")
        path.write_bytes(data[:place] + bytes(128) + data[place + 128 :])
    elif part != "half":
        with h5py.File(path, "r+") as file:
            del file[part]
            if part.startswith("points"):
                file[part] = [1.5]
    damaged = path.read_bytes()
    resuming = "sweep", folder / "job.toml", "--vary", "leads.0.scale=0.5,1,2", "--resume", "-o"
    for words in (["export"], ["plot"], resuming):
        status, _, message = cli(*words, path)
        assert status == 2 and "damaged" in message
    for words in (["fit"], ["green"], ["merge", "-o", "m.h5"]):
        assert cli(*words, path)[0] == 2
    assert path.read_bytes() == damaged
