"""Files, checkpoints and commands, for jobs beyond the Anderson model."""

import csv
import io
import os
import signal
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from impurities import FLOW, HOP, IMPURITIES, bosons, fermions, general_job, system

import inchworm_hpc as iw

SIGMA_X, SIGMA_Y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
OHMIC = {"name": "phonons", "band": "ohmic", "alpha": 0.05, "cutoff": 2, "s": 0.7, "beta": np.inf, "heat": True}
LEAD = fermions("bath", 0.3, 0.5)
KINDS = {
    "text": IMPURITIES["driven spin valve"],
    "bosons": IMPURITIES["vibration beside fermions"],
    "U = inf": {"model": {"U": np.inf, "epsilon": -1, "initial": "cdag(up) + cdag(down)"}, "leads": [LEAD]},
    "inf in the text": system("ab", f"{HOP} + inf*n(a)*n(b)", ["empty", {"cdag(a)": 0.5, "empty": 0.5}], LEAD),
    "inf in Python": system("ab", np.inf * iw.n("a") * iw.n("b"), iw.cdag("a"), LEAD | {"channels": [iw.c("a")]}),
    "a list": system(
        "ab", [np.diag([0, 1, 2, 4]), (HOP, np.cos), (FLOW, [0, 1, 0]), ("n(a)", "t")], [0, 1, 1j, 0], LEAD
    ),
    "no modes": {
        "model": {"hamiltonian": [SIGMA_X, (SIGMA_Y, np.sin)], "initial": [np.array([1, 1j]), np.eye(2) / 2]},
        "leads": [OHMIC | {"channels": [np.diag([1, -1])]}],
        "observables": {"y": SIGMA_Y},
    },
    "odd names": system(["t", "1", "Inf"], "t*n(t) + n(1)*n(inf)", "cdag(INF)", LEAD, **{"Real": "n(t)", "real": 2}),
}


@pytest.mark.parametrize("data", KINDS.values(), ids=KINDS)
def test_every_kind_of_job_survives_a_copy_and_a_file(data, cli):
    job = general_job(data, max_order=1, t_max=0.4)
    assert job.with_settings({"solver.seed": 2}).with_settings({"solver.seed": 1}) == job
    result, stored = iw.solve(job, "r.h5"), iw.load_result("r.h5")
    assert stored.job == job and stored.initial_states == result.initial_states
    assert np.array_equal(stored.curves, result.curves) and np.array_equal(stored.runs("trace"), result.runs("trace"))
    assert np.array_equal(iw.solve(stored.job).curves, result.curves)
    status, out, _ = cli("export", "r.h5", "--initial", 0)
    assert status == 0 and list(rows_of(out)[0])[1::2] == list(result.columns)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver"), [("driven spin valve", {}), ("pairing", {"memory_cutoff": 0.6}), ("bosons alone", {})]
)
def test_resuming_and_more_runs_give_the_uninterrupted_numbers(name, solver, tmp_path):
    job, path = general_job(IMPURITIES[name], runs=2, samples=64, **solver), tmp_path / "r.h5"
    for row in (2, 15):

        def stop(_fraction, time, row=row):
            if round(time / 0.05) == row:
                os.kill(os.getpid(), signal.SIGUSR1)

        assert not iw.solve(job, path, resume=True, progress=stop).complete
    larger = job.with_settings({"solver.runs": 3})
    resumed, whole = iw.solve(larger, path, resume=True), iw.solve(larger)
    assert resumed.complete and np.array_equal(resumed.curves, whole.curves)
    assert np.array_equal(resumed.runs("trace"), whole.runs("trace"))


LATE = "max(t - 0.6, 0)**3*20"
BOTH = {"cdag(a)": 0.5, "cdag(b)": 0.5}
EXTENDED = {
    "nothing changes": IMPURITIES["ring with a flux"],
    "a symmetry breaks": system("ab", f"n(a)*n(b) + {FLOW} + {LATE}*n(a)", BOTH, LEAD, hop=HOP, flow=FLOW),
    "blocks join": system("ab", f"n(a)*n(b) + {LATE}*{HOP}", "cdag(a)", LEAD, flow=FLOW),
    "lower states come within reach": system(
        "ab", f"n(a) - 2*n(b) + {LATE}*{HOP}", "cdag(a)", LEAD | {"channels": ["c(a)"]}
    ),
    "a bias sets in": system("a", "0*n(a)", {"empty": 0.5, "cdag(a)": 0.5}, fermions("bath", 0, 0.6, voltage=LATE)),
}


@pytest.mark.slow
@pytest.mark.parametrize("data", EXTENDED.values(), ids=EXTENDED)
@pytest.mark.parametrize("order", [1, 2])
def test_an_extended_job_is_the_longer_job(data, order, tmp_path):
    job = general_job(data, max_order=order, t_max=1.2)
    short = iw.solve(job.with_settings({"solver.t_max": 0.5}), tmp_path / "r.h5")
    extended, whole = iw.solve(job, tmp_path / "r.h5", resume=True), iw.solve(job)
    assert np.array_equal(extended.curves[:, :11], short.curves)
    for name in whole.columns:
        noise = np.hypot(extended.error(name), whole.error(name)).max()
        assert np.abs(extended.mean(name) - whole.mean(name)).max() < 4 * noise + 1e-6


@pytest.mark.parametrize(
    ("key", "value"),
    [("model.hamiltonian", HOP), ("leads.left.channels", ["c(a)"]), ("observables.hop", FLOW), ("leads.0.heat", False)],
)
def test_resuming_and_merging_refuse_other_operators(key, value, tmp_path):
    job = general_job(IMPURITIES["ring with a flux"], max_order=1, t_max=0.2)
    iw.solve(job, tmp_path / "1.h5")
    iw.solve(job.with_settings({key: value, "solver.seed": 2}), tmp_path / "2.h5")
    with pytest.raises(iw.InputError, match=key.split(".")[-1]):
        iw.solve(job.with_settings({key: value}), tmp_path / "1.h5", resume=True)
    with pytest.raises(iw.InputError, match=key.split(".")[-1]):
        iw.merge([tmp_path / "1.h5", tmp_path / "2.h5"], tmp_path / "m.h5")


def test_merging_pools_the_curves_and_the_green_functions(tmp_path):
    paths = [tmp_path / f"{seed}.h5" for seed in (1, 2)]
    for seed, path in enumerate(paths):
        iw.solve(general_job(IMPURITIES["ring with a flux"], seed=seed, runs=2, t_max=0.4), path)
        iw.green_functions(path, samples=99)
    iw.merge(paths, tmp_path / "m.h5")
    merged, parts = iw.load_result(tmp_path / "m.h5"), [iw.load_result(path) for path in paths]
    for name in (*merged.columns, "trace"):
        assert np.array_equal(merged.runs(name), np.concatenate([part.runs(name) for part in parts]))
    pooled, *own = (result.green.runs("lesser", ("b", "a")) for result in (merged, *parts))
    assert pooled.any() and np.array_equal(pooled, np.concatenate(own))


def test_the_memory_cutoff_is_exact_before_it_and_converges():
    warm = {"band": "lorentzian", "gamma": 0.3, "width": 3, "beta": 0.5, "mu": 1, "channels": ["c(a) + 0.5j*c(b)"]}
    data = system("ab", f"n(a) + {HOP}", "cdag(a)", warm, flow=FLOW)
    full, short, long = (
        iw.solve(general_job(data, max_order=1, t_max=4, memory_cutoff=cutoff)).curves for cutoff in (None, 1, 3)
    )
    assert np.abs(short - full)[:, :16].max() < 1e-6
    assert np.abs(long - full).max() < 3e-4 < np.abs(short - full).max() / 20


def test_a_target_error_holds_for_every_column():
    job = general_job(IMPURITIES["ring with a flux"], samples=16, runs=8)
    loose, tight = iw.solve(job), iw.solve(job.with_settings({"solver.target_error": 4e-6}))
    assert all(tight.error(name).max() < 8e-6 for name in tight.columns)
    assert max(loose.error(name).max() for name in loose.columns) > 8e-6


@pytest.mark.slow
def test_converge_sees_an_order_that_is_too_low():
    lead = fermions("bath", 0.3, 0.7, ["c(a)"], heat=True)
    job = general_job(
        system("ab", HOP, "cdag(a)", lead, bosons("mode", 1, 0.5, ["n(a)"]), flow=FLOW), dt=0.1, t_max=0.8
    )
    assert not iw.converge(job.with_settings({"solver.max_order": 1}), 0.005).converged
    assert iw.converge(job.with_settings({"solver.max_order": 3}), 0.005).converged


NAMES = ["=1+1", "$x^$", "_hidden", 'a,"b"', "<b>&"]
JOB = f"""
[model]
modes = ["a", "b"]
hamiltonian = '''
    n(a)*n(b)  # the repulsion
    + 0.3*{HOP}'''
initial = ["cdag(a)", "-cdag(b)"]

[[leads]]
band = "lorentzian"
gamma = 0.4
width = 3
beta = 1
heat = true

[observables]
{chr(10).join(f"'{name}' = '{HOP}'" for name in NAMES)}

[solver]
t_max = 2
dt = 0.1
max_order = 2
samples = 128
runs = 4
"""


@pytest.mark.slow
def test_the_commands_and_names_that_stay_text(ok):
    def printed(*words):
        return ok(*words)[0]

    def picture(*options):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            ok("plot", "job.h5", "--initial", 0, *options, "-o", "picture.svg")
        return [text.strip() for text in ElementTree.parse("picture.svg").getroot().itertext()]

    Path("job.toml").write_text(JOB)
    assert "memory" in printed("plan", "job.toml")
    assert "heat_bath" in printed("run", "job.toml")
    result, rows = iw.load_result("job.h5"), rows_of(printed("export", "job.h5"))
    assert list(rows[0])[2::2] == ["n_a", "n_b", "'=1+1", *NAMES[1:], "current_bath", "heat_bath"]
    assert rows[-1]["initial"] == "'-cdag(b)" and float(rows[-1]['a,"b"']) == result.mean('a,"b"', 1)[-1]
    assert {*NAMES, "n_a", "heat_bath"} <= set(picture())
    assert "gamma" in printed("fit", "job.h5", "--column", "n_b", "--initial", 0, "--window", 0.5, 2)
    ok("green", "job.h5", "--samples", 99)
    green, rows = iw.load_result("job.h5").green, rows_of(printed("export", "job.h5", "--green", "--initial", 0))
    assert float(rows[3]["lesser_a:b_re"]) == green.mean("lesser", ("a", "b"))[0, 3].real != 0
    assert list(rows_of(printed("export", "job.h5", "--spectrum", "--initial", 0))[0])[1::2] == ["A_a", "A_b"]
    assert {"mode a, from cdag(a)", "mode b, from cdag(a)"} <= set(picture("--spectrum"))
