"""The commands, from job file to table and picture."""

import csv
import json

import h5py
import numpy as np
import pytest
from support import REFERENCE

import inchworm_hpc as iw

RUN = ("run", REFERENCE / "heom_biased.toml", "-o", "r.h5", "--set", "solver.max_order=2", "--set", "solver.dt=0.1")


def table(text):
    return list(csv.DictReader(text.splitlines()))


def test_run_export_plot_and_fit(cli, tmp_path):
    status, out, err = cli(*RUN)
    assert status == 0 and "largest standard error" in out and "100% done" in err
    result, rows = iw.load_result("r.h5"), table(cli("export", "r.h5")[1])
    assert list(rows[0]) == ["t", *(name + end for name in result.columns for end in ("", "_err"))]
    assert [float(row["current_left_err"]) for row in rows] == result.error("current_left").tolist()
    assert rows[3]["t"] == "0.3"
    assert cli("plot", "r.h5")[0] == 0 and (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    fitted = table(cli("fit", "r.h5", "--column", "empty", "--window", 0.5, 2)[1])
    assert float(fitted[2]["value"]) == iw.fit(result, "empty", window=(0.5, 2)).values["gamma"]


def test_the_result_describes_itself(cli):
    cli(*RUN)
    with h5py.File("r.h5") as file:
        assert (file.attrs["format_version"], file.attrs["package_version"]) == (1, iw.__version__)
        assert json.loads(file["job"][()])["solver"]["method"] == "differential"
        assert file["mean"][()] == pytest.approx(file["curves"][()].mean(0))
        assert file["trace_deviation"][()] == pytest.approx(file["mean"][..., :4].sum(-1) - 1, abs=1e-14)
        assert file["timings"].attrs["sampling"] > 0


def test_green_functions_and_spectra(cli, tmp_path):
    cli(*RUN)
    assert "inchworm green" in cli("export", "r.h5", "--spectrum")[2]
    assert cli("green", "r.h5", "--time", "all", "--samples", 16)[0] == 0
    rows = table(cli("export", "r.h5", "--green")[1])
    assert len(rows) == 21 * 22 // 2 and float(rows[0]["retarded_up_im"]) == -1
    assert len(table(cli("export", "r.h5", "--green", "--time", 1)[1])) == 11
    _, out, err = cli("export", "r.h5", "--spectrum", "--omega", -2, 2, 5)
    assert [float(row["omega"]) for row in table(out)] == [-2, -1, 0, 1, 2] and "resolution 3.14" in err
    for n, view in enumerate((["--green"], ["--green", "--time", 2], ["--spectrum"])):
        assert cli("plot", "r.h5", *view, "-o", f"{n}.svg")[0] == 0 and (tmp_path / f"{n}.svg").exists()


def test_a_name_stays_text(cli):
    name = '=a,"b" $\\oops{$ /é'
    assert cli(*RUN, "--set", f"leads.0.name={json.dumps(name)}")[0] == 0
    assert f"current_{name}" in table(cli("export", "r.h5")[1])[0]
    assert cli("plot", "r.h5")[0] == 0


def test_several_initial_states(cli):
    cli(*RUN, "--set", 'model.initial=["up", "double"]')
    assert [row["initial"] for row in table(cli("export", "r.h5")[1])] == ["up"] * 21 + ["double"] * 21
    assert table(cli("export", "r.h5", "--initial", "double")[1])[0]["double"] == "1.0"
    assert cli("plot", "r.h5")[0] == 0


def test_a_chain_method_says_that_it_has_no_currents(cli):
    assert "no currents" in cli(*RUN, "--set", "solver.method=bare")[1]
    assert "current" not in cli("export", "r.h5")[1]


def test_nothing_is_overwritten_unasked(cli, tmp_path):
    (tmp_path / "r.h5").write_text("precious")
    for extra in ([], ["--resume"]):
        assert cli(*RUN, *extra)[0] == 2
    assert (tmp_path / "r.h5").read_text() == "precious"
    assert cli(*RUN, "--overwrite")[0] == 0


@pytest.mark.parametrize(
    "words",
    [
        (*RUN, "-o", "missing/r.h5"),
        (*RUN, "-o", "."),
        (*RUN, "--set", "solver.dt"),
        (*RUN, "--walltime", "soon"),
        ("run", "missing.toml"),
        ("export", "missing.h5"),
        ("export", REFERENCE / "levels.csv"),
        ("example", "kondoo"),
        ("frobnicate",),
    ],
)
def test_bad_arguments(cli, words):
    status, out, err = cli(*words)
    assert (status, out, err.count("\n")) == (2, "", 1)


def test_examples_come_with_their_tables(cli, tmp_path):
    names = [line.split()[0] for line in cli("example")[1].splitlines()]
    assert names == ["bias", "kondo", "pump", "table"]
    for name in names:
        assert cli("example", name)[0] == 0
        assert iw.load_job(tmp_path / f"{name}.toml").solver.steps > 1
    assert cli("example", "kondo")[0] == 2


def test_converge(cli, tmp_path):
    status, out, _ = cli("converge", REFERENCE / "levels.toml", "--set", "solver.max_order=1", "--set", "solver.dt=0.1")
    assert status == 0 and "NOT converged" in out and "raise solver.max_order" in out
    assert (tmp_path / "levels_convergence.png").exists()


@pytest.mark.parametrize("method", ["differential", "finite-step", "bare"])
def test_plan(cli, method):
    status, out, _ = cli("plan", REFERENCE / "levels.toml", "--set", f"solver.method={method}", "--ranks", 4)
    assert status == 0 and "60 steps" in out and "4 rank(s)" in out


def test_a_bar_on_request(cli):
    assert "100% |" in cli(*RUN, "--progress", "bar")[2]
    assert np.isfinite(iw.load_result("r.h5").curves).all()
