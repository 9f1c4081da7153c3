"""The commands, from job file to table and picture."""

import csv
import json
import re
from xml.etree import ElementTree

import h5py
import matplotlib
import numpy as np
import pytest
from support import REFERENCE, ROOT

import inchworm_hpc as iw
from inchworm_hpc.checks.resolution import resolution_warnings

RUN = ("run", REFERENCE / "heom_biased.toml", "-o", "r.h5", "--set", "solver.max_order=2", "--set", "solver.dt=0.1")


#: Its step is too long for its U.
COARSE = (*RUN, "--set", "solver.max_order=1", "--set", "model.U=20")


def table(text):
    return list(csv.DictReader(text.splitlines()))


@pytest.fixture
def picture_text(ok):
    """Runs a command that draws. Returns the words in its picture, and its output and messages."""

    def call(*words):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            out, err = ok(*words, "-o", "picture.svg")
        return " ".join(" ".join(ElementTree.parse("picture.svg").getroot().itertext()).split()), out, err

    return call


def test_run_export_plot_and_fit(ok, tmp_path):
    out, err = ok(*RUN)
    assert "largest standard error" in out and "100% done" in err and "depends on time" not in out
    result, rows = iw.load_result("r.h5"), table(ok("export", "r.h5")[0])
    assert list(rows[0]) == ["t", *(name + end for name in result.columns for end in ("", "_err"))]
    for name in result.columns:
        assert [float(row[name]) for row in rows] == result.mean(name).tolist()
        assert [float(row[f"{name}_err"]) for row in rows] == result.error(name).tolist()
    assert rows[3]["t"] == "0.3"
    ok("plot", "r.h5")
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    fitted = table(ok("fit", "r.h5", "--column", "empty", "--window", 0.5, 2)[0])
    assert float(fitted[2]["value"]) == iw.fit(result, "empty", window=(0.5, 2)).values["gamma"]


def test_a_fit_holds_parameters_or_fails_aloud(ok, cli):
    ok(*RUN)
    fit = ("fit", "r.h5", "--column", "empty")
    fitted = {row["parameter"]: float(row["value"]) for row in table(ok(*fit, "--fix", "A=1e-1", "--fix", "B=0.9")[0])}
    assert fitted == iw.fit(iw.load_result("r.h5"), "empty", fix={"A": 0.1, "B": 0.9}).values
    for held in (["A"], ["A=nan"], ["=1"], ["D=1"], ["A=0", "--fix", "A=1"]):
        assert cli(*fit, "--fix", *held)[:2] == (2, "")
    status, out, err = cli(*fit, "--fix", "A=0", "--fix", "B=-1")
    assert (status, out) == (1, "") and "failed" in err


def test_the_result_describes_itself(ok):
    ok(*RUN)
    with h5py.File("r.h5") as file:
        assert file.attrs["package_version"] == iw.__version__ and file.attrs["format_version"] > 2  # of release 2
        assert json.loads(file["job"][()])["solver"]["method"] == "differential"
        assert file["mean"][()] == pytest.approx(file["curves"][()].mean(0))
        assert file["trace_deviation"][()] == pytest.approx(file["diagnostics/trace"][()].mean(0) - 1, abs=1e-14)
        assert file["mean"][..., :4].sum(-1) == pytest.approx(1, abs=1e-14)
        assert file["timings"].attrs["sampling"] > 0


def test_the_summary_names_every_drive(ok):
    out, _ = ok(*COARSE, "--set", "model.U=[2,4,6]", "--set", "leads.right.voltage=sin(t)")
    named = [line.split()[0] for line in out.splitlines() if "depends on time" in line]
    assert named == ["model.U", "leads.1.voltage"]


@pytest.mark.slow
def test_green_functions_and_spectra(ok, cli, picture_text):
    ok(*RUN)
    status, _, err = cli("export", "r.h5", "--spectrum")
    assert status == 2 and "inchworm green" in err
    ok("green", "r.h5", "--time", "all", "--samples", 16)
    rows = table(ok("export", "r.h5", "--green")[0])
    assert len(rows) == 21 * 22 // 2 and float(rows[0]["retarded_up_im"]) == -1
    assert [row["t"] for row in table(ok("export", "r.h5", "--green", "--time", 1)[0])] == ["1.0"] * 11
    out, err = ok("export", "r.h5", "--spectrum", "--omega", -2, 2, 5)
    assert [float(row["omega"]) for row in table(out)] == [-2, -1, 0, 1, 2] and "resolution 3.14" in err
    out, err = ok("export", "r.h5", "--spectrum", "--omega", "-5e-3", "5e-3", 3, "--window", "none", "--time", 1)
    assert [float(row["omega"]) for row in table(out)] == [-5e-3, 0, 5e-3] and "t = 1, window 'none'" in err
    for view, words in ((["--green"], "G lesser"), (["--green", "--time", 1], "t = 1"), (["--spectrum"], "A(ω)")):
        assert words in picture_text("plot", "r.h5", *view)[0]


@pytest.mark.parametrize("command", ["export", "plot"])
@pytest.mark.parametrize(
    "options",
    [("--time", 0), ("--omega", -1, 1, 3), ("--window", "hann"), ("--green", "--omega", -1, 1, 3)],
)
def test_an_option_without_its_view_is_refused(cli, command, options):
    status, _, err = cli(command, "r.h5", *options)
    assert status == 2 and "needs" in err and "--spectrum" in err


@pytest.mark.slow
def test_a_spectrum_that_the_result_has_outrun_says_so(ok, picture_text, caplog):
    ok(*COARSE)
    ok("green", "r.h5")
    stale = "end at t = 2, but the result goes on to t = 3"
    assert "goes on" not in ok("export", "r.h5", "--spectrum")[1]
    ok(*COARSE, "--resume", "--set", "solver.t_max=3")
    for view in ("--spectrum", "--green"):
        assert ok("export", "r.h5", view)[1].count(stale) == 1
    assert stale in picture_text("plot", "r.h5", "--spectrum")[0]
    assert stale not in ok("export", "r.h5")[1] + ok("export", "r.h5", "--spectrum", "--time", 2)[1]
    caplog.clear()
    assert iw.load_result("r.h5").green.spectrum().time == 2 and stale in caplog.text


@pytest.mark.slow
def test_every_command_shows_the_warnings(ok, picture_text):
    warning = "a time step of 0.1 does not resolve the dot's energies"
    assert ok(*COARSE)[1].count(warning) == 1
    ok(*COARSE, "--set", "solver.seed=2", "-o", "s.h5")
    for words in (
        ("export", "r.h5"),
        ("fit", "r.h5", "--column", "empty"),
        ("green", "r.h5"),
        ("export", "r.h5", "--spectrum"),
        ("merge", "r.h5", "s.h5", "-o", "m.h5"),
        ("export", "m.h5"),
    ):
        out, err = ok(*words)
        assert err.count(warning) == 1 and warning not in out
    for view in ([], ["--spectrum"]):
        text, _, err = picture_text("plot", "r.h5", *view)
        assert warning in text and warning in err


def test_the_warnings_of_a_merge_stay_with_it(ok):
    ok(*COARSE)
    ok("green", "r.h5")
    ok(*COARSE, "--set", "solver.seed=2", "--set", "solver.samples=7", "-o", "s.h5")
    ok(*COARSE, "--set", "solver.seed=3", "-o", "t.h5")
    ok("merge", "r.h5", "s.h5", "-o", "m.h5")
    ok("merge", "m.h5", "t.h5", "-o", "n.h5")
    for name in ("m.h5", "n.h5"):
        warnings = "\n".join(iw.load_result(name).warnings())
        assert warnings.count("differ in solver.samples") == warnings.count("Green's functions were left out") == 1


def test_merge_and_plot_write_through_a_link(ok, tmp_path):
    ok(*COARSE)
    for name, words in (("m.h5", ("merge", "r.h5", "--overwrite")), ("p.png", ("plot", "r.h5"))):
        target = tmp_path / f"real_{name}"
        target.write_text("old")
        (tmp_path / name).symlink_to(target)
        ok(*words, "-o", name)
        assert (tmp_path / name).is_symlink() and target.read_bytes().startswith(b"\x89")


def test_a_name_stays_text(ok, picture_text):
    name = '=a,"b" $\\oops{$ %s /é'
    ok(*COARSE, "--set", f"leads.0.name={json.dumps(name)}", "--set", "leads.0.width=50")
    out, err = ok("export", "r.h5")
    assert f"current_{name}" in table(out)[0] and repr(name) in err
    text = picture_text("plot", "r.h5")[0]
    assert f"current_{name}" in text and repr(name) in text


@pytest.mark.slow
def test_several_initial_states(ok, picture_text):
    ok(*RUN, "--set", 'model.initial=["up", "double"]')
    assert [row["initial"] for row in table(ok("export", "r.h5")[0])] == ["up"] * 21 + ["double"] * 21
    assert table(ok("export", "r.h5", "--initial", "double")[0])[0]["double"] == "1.0"
    text = picture_text("plot", "r.h5")[0]
    assert "from up" in text and "from double" in text and "Warning" not in text


def test_a_chain_method_says_that_it_has_no_currents(ok):
    assert "no currents" in ok(*RUN, "--set", "solver.method=bare")[0]
    rows = table(ok("export", "r.h5")[0])
    assert len(rows) == 21 and list(rows[0])[-1] == "magnetization_err"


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
    assert names == sorted(path.stem for path in (ROOT / "inchworm_hpc" / "examples").glob("*.toml"))
    for name in names:
        assert cli("example", name)[0] == 0
        job = iw.load_job(tmp_path / f"{name}.toml")
        assert job.solver.steps > 1 and resolution_warnings(job) == []
    assert cli("example", "kondo")[0] == 2
    assert iw.load_job("kondo.toml") == iw.load_job(ROOT / "jobs" / "kondo_quench.toml")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "curves", "element", "absent"),
    [
        ("double_dot", ["n_b", "a_to_b", "current_right"], "G retarded, a:b", "population"),
        ("spin_valve", ["magnetization", "sigma_y"], "G lesser, down:up", "heat"),
        ("kanamori", ["n_b_down", "spin_product"], "G greater, mode b_down", "current"),
        ("holstein", ["heat_vibration"], "G lesser, spin down", "magnetization"),
    ],
)
def test_general_examples_are_drawn(ok, picture_text, name, curves, element, absent):
    ok("example", name)
    ok("run", f"{name}.toml", "--set", "solver.max_order=1", "--set", "solver.t_max=0.8")
    ok("green", f"{name}.h5")
    text = picture_text("plot", f"{name}.h5")[0]
    assert all(curve in text for curve in curves) and absent not in text and "Warning" not in text
    assert element in picture_text("plot", f"{name}.h5", "--green")[0]


def test_the_links_of_the_manual_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
        return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]

    pages = sorted((ROOT / "docs").glob("*.md"))
    for page in (ROOT / "README.md", *pages):
        for name, anchor in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)', page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {name}#{anchor}"
    assert all(f"(docs/{page.name})" in (ROOT / "README.md").read_text("utf-8") for page in pages)


@pytest.mark.slow
def test_converge(picture_text):
    settings = ("--set", "solver.max_order=1", "--set", "solver.dt=0.1", "--set", "model.U=9")
    text, out, err = picture_text("converge", REFERENCE / "levels.toml", *settings)
    assert "NOT converged" in out and "raise solver.max_order" in out and "relative error of current_bath" in out
    assert "not converged" in text and "does not resolve" in text and err.count("does not resolve") == 1


@pytest.mark.parametrize("method", ["differential", "finite-step", "bare"])
def test_plan(cli, method):
    status, out, _ = cli("plan", REFERENCE / "levels.toml", "--set", f"solver.method={method}", "--ranks", 4)
    assert status == 0 and "60 steps" in out and "4 rank(s)" in out


@pytest.mark.slow
def test_a_met_tolerance_is_said_once(ok):
    run = (*RUN, "--set", "solver.t_max=0.5", "--tolerance", 0.5)
    assert "is met" in ok(*run)[0]
    for words in ((*run, "--resume"), ("export", "r.h5")):
        assert "".join(ok(*words)).count("is met") == 1


def test_a_bar_on_request(ok):
    assert "100% |" in ok(*RUN, "--progress", "bar")[1]
    assert np.isfinite(iw.load_result("r.h5").curves).all()
