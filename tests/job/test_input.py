"""Job files, expressions and tables, as people write and save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REFERENCE, ROOT, STATIC, job_of, reference_job

import inchworm_hpc as iw
from inchworm_hpc.checks.resolution import resolution_warnings
from inchworm_hpc.expressions.arithmetic import evaluate

JOB = (REFERENCE / "kondo_order3.toml").read_text()
JOB_FORMS = {
    "byte-order mark": JOB.encode("utf-8-sig"),
    "utf-16": JOB.encode("utf-16"),
    "utf-16 without a mark": JOB.encode("utf-16-be"),
    "windows": JOB.replace("\n", "\r\n").encode(),
    "old mac": JOB.replace("\n", "\r").encode(),
    "capitals": JOB.upper().replace("BATH", "bath").encode(),
    "small letters": JOB.lower().encode(),
    "no-break spaces": JOB.replace(" = ", "\xa0=\xa0").encode(),
    "integers": JOB.replace(".0\n", "\n").encode(),
    "floats for counts": JOB.replace("1024", "1.024e3").encode(),
    "a latin-1 comment": f"# Schrödinger\n{JOB}".encode("latin-1"),
    "one lead as a table": JOB.replace("[[leads]]", "[leads]").encode(),
}


@pytest.mark.parametrize("content", JOB_FORMS.values(), ids=JOB_FORMS)
def test_forms_of_a_job_file(content, tmp_path):
    (tmp_path / "job.toml").write_bytes(content)
    assert iw.load_job(tmp_path / "job.toml") == reference_job("kondo_order3")


@pytest.mark.parametrize("word", ["inf", "Inf", "INF", '"inf"', "Infinity"])
def test_zero_temperature(word, tmp_path):
    (tmp_path / "job.toml").write_text(JOB.replace("50.0", word))
    assert iw.load_job(tmp_path / "job.toml").with_settings({}).leads[0].beta == np.inf


@pytest.mark.parametrize(
    ("old", "new", "key", "text"),
    [
        ("epsilon", "epsilom", "epsilom", "did you mean 'epsilon'"),
        ("[solver]", "[solvr]", "solvr", "did you mean 'solver'"),
        ("band", "bnad", "bnad", "did you mean 'band'"),
        ('"flat"', '"flatt"', "band", "did you mean 'flat'"),
        ('"up"', '"sideways"', "initial", "choose from"),
        ('"up"', "{ up = 0.5, down = 0.6 }", "initial", "add up to 1"),
        ("nu = 10.0", "", "nu", "required"),
        ("beta = 50.0", "beta = -1", "beta", "greater than or equal to 0"),
        ("beta = 50.0", "beta = nan", "beta", "not nan"),
        ("beta = 50.0", 'beta = "nan"', "beta", "greater"),
        ("gamma = 1.0", "gamma = -1", "gamma", "greater than or equal to 0"),
        ("gamma = 1.0", "gamma = true", "gamma", "real number"),
        ("cutoff = 10.0", 'cutoff = "1+2j"', "cutoff", "number"),
        ("cutoff = 10.0", "cutoff = 1e9", "leads.0", "limit"),
        ("-4.0", "nan", "epsilon", "finite"),
        ("-4.0", '"1/(t - 5)"', "epsilon", "not finite at t = 5"),
        ("-4.0", '"sqrt(1 - t)"', "epsilon", "not finite"),
        ("-4.0", '"2j*t"', "epsilon", "real"),
        ("-4.0", '"9**9**9**9"', "epsilon", "finite"),
        ("-4.0", '"sinn(t)"', "epsilon", "did you mean 'sin'"),
        ("-4.0", "\"__import__('os').getcwd()\"", "epsilon", "not arithmetic"),
        ("-4.0", '"' + "t+" * 400 + '1"', "epsilon", "limit"),
        ("-4.0", '"' + "(" * 5000 + '"', "epsilon", "limit"),
        ("t_max = 10.0", "t_max = 10.02", "t_max", "no multiple"),
        ("t_max = 10.0", "t_max = 1e12", "t_max", "limit"),
        ("t_max = 10.0", "t_max = 10.000001", "t_max", "10.000001 is no multiple of dt = 0.05"),
        ("t_max = 10.0", "t_max = 5000.05", "t_max", "100,001 steps"),
        ("t_max = 10.0", "t_max = 2000.05", "t_max", "40,001 steps"),
        ("t_max = 10.0", "t_max = 4000\nmemory_cutoff = 2000.05", "memory_cutoff", "40,001 steps"),
        ("dt = 0.05", "dt = inf", "dt", "must be finite, and below 1e+30 in size (got inf)"),
        ("gamma = 1.0", "gamma = 1e40", "gamma", "below 1e+30 in size (got 1e+40)"),
        ("cutoff = 10.0", "cutoff = 49996.5", "leads.0", "1,000,002"),
        ('"up"', "{ up = 0.5, down = 0.500002 }", "initial", "1.000002"),
        ("dt = 0.05", "dt = 1e-7", "t_max", "100,000,000 steps of dt = 1e-07"),
        ("-4.0", '{ times = [0, 10], values = [0, 1], join = "liner" }', "epsilon.join", "did you mean 'linear'"),
        ("-4.0", "{ times = [0, 9.9999999], values = [0, 1] }", "epsilon", "9.9999999"),
        ("-4.0", "[1]", "epsilon", "at least two"),
        ("dt = 0.05", "dt = 0", "dt", "greater than 0"),
        ("max_order = 3", "max_order = 9", "max_order", "limit"),
        ("runs = 8", "runs = 2.5", "runs", "integer"),
        ("runs = 8", "runs = 8\nRUNS = 4", "runs", "twice"),
        ("runs = 8", "runs = 8\nmemory_cutoff = 0.1", "memory_cutoff", "at least"),
        ("runs = 8", "runs 8", "runs", "line 19"),
        ("seed = 1", "seed = " + "[" * 5000, "job.toml", "nested"),
        ("seed = 1", "#" * 5_000_000, "job.toml", "limit"),
        (
            "dt = 0.05\nmax_order = 3\nsamples = 1024\nruns = 8",
            "dt = 0.0005\nmax_order = 3\nruns = 9000",
            "GB of",
            "memory",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_a_refusal_names_the_key_once(cli, tmp_path, old, new, key, text):
    (tmp_path / "job.toml").write_text(JOB.replace(old, new))
    status, out, err = cli("run", "job.toml")
    assert (status, out, err.count("\n"), err.count(key)) == (2, "", 1, 1)
    assert text in err
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


def test_settings_reach_leads_by_position_and_name():
    job = iw.load_job(
        REFERENCE / "heom_biased.toml", {"leads.0.MU": 2, "Leads.right.mu": -3, "checkpoint.every_seconds": 5}
    )
    assert ([lead.mu for lead in job.leads], job.checkpoint.every_seconds) == ([2, -3], 5)
    for key, value, text in (
        ("leads.rihgt.mu", 1, "'right'"),
        ("leads.1.name", "left", "same column"),
        ("model.U.x", 1, "not a key"),
    ):
        with pytest.raises(iw.InputError, match=text):
            job.with_settings({key: value})


def test_python_values_are_checked_too():
    for build in (
        lambda: iw.LorentzianLead(gamma=1, width=1 + 2j, beta=1),
        lambda: job_of(STATIC | {"field": lambda t: 1j}),
        lambda: job_of(STATIC | {"field": {"times": [0, 1], "values": [0, 1]}}),
    ):
        with pytest.raises(iw.InputError):
            build()


def test_expressions():
    t = np.linspace(0, 2, 9)
    assert evaluate("2*SIN(5*T)^2 - min(t, 1) + (t > 1)*pi", t) == pytest.approx(
        2 * np.sin(5 * t) ** 2 - np.minimum(t, 1) + (t > 1) * np.pi
    )


@given(st.text("t1.e+-*/^(),<%j sin[]'_", max_size=14))
def test_any_text_is_a_value_or_a_refusal(text):
    try:
        assert evaluate(text, np.zeros(2)).dtype == float
    except iw.InputError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("settings", "text"),
    [({"leads.0.cutoff": 60}, "band"), ({"model.U": 40}, "U"), ({"model.field": "sin(30*t)"}, "model.field")],
)
def test_an_unresolved_scale_gets_a_warning(settings, text):
    assert text in resolution_warnings(reference_job("kondo_order3").with_settings(settings))[0]


@pytest.mark.parametrize(
    "path",
    [*ROOT.glob("jobs/**/*.toml"), *ROOT.glob("inchworm_hpc/examples/*.toml"), *REFERENCE.glob("*.toml")],
    ids=lambda p: p.stem,
)
def test_the_shipped_jobs_are_valid_and_resolved(path):
    assert resolution_warnings(iw.load_job(path)) == []


@pytest.mark.parametrize(
    ("key", "part"),
    [
        ("model.hamiltonian", "n(a)"),
        ("model.hamiltonian", "g*n(a)"),
        ("model.initial", "cdag(a)"),
        ("observables.x", "n(a)"),
        ("leads.0.channels", "c(a)"),
        ("leads.0.mu", "g"),
        ("leads.0.voltage", "t"),
        ("parameters.g", "1"),
    ],
)
def test_too_long_an_expression_names_its_limit(key, part):
    job = iw.Job(
        parameters={"g": 1},
        model={"modes": ["a"], "hamiltonian": "g*n(a)", "initial": "empty"},
        leads=[iw.LorentzianLead(gamma=1, width=1, beta=1)],
        solver={"t_max": 1, "dt": 0.1, "max_order": 1},
    )
    job.with_settings({key: "(" * 150 + part + ")" * 150})
    for text in ("+".join([part] * 3100), "(" * 300 + part + ")" * 300, part + "*1" * 2400, "-" * 1900 + part):
        with pytest.raises(iw.InputError, match=rf"{key}.*limit (is|of) \d+"):
            job.with_settings({key: text})
