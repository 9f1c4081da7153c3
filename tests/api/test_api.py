"""The public functions take what a script would give them, and name the argument that they refuse."""

import datetime
import io
import json
import logging
import math
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REFERENCE, ROOT, STATIC, job_of

import inchworm_hpc as iw
from inchworm_hpc.api import checks
from inchworm_hpc.api.progress import Reporter

JOB = job_of(STATIC, max_order=1, t_max=0.5)
log = logging.getLogger("inchworm_hpc")


@pytest.fixture(scope="module")
def result():
    return iw.solve(JOB)


def test_every_public_name_exists_and_is_described():
    assert all(getattr(iw, name).__doc__ for name in iw.__all__)


@pytest.mark.slow
def test_a_job_and_a_result_may_be_paths(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    text = (REFERENCE / "kondo_order1.toml").read_text()
    (tmp_path / "job.toml").write_text(text)
    found = iw.solve("~/job.toml", "~/r.h5", walltime="2h")
    assert found.complete and found.job == iw.load_job(tmp_path / "job.toml")
    assert iw.fit(tmp_path / "r.h5").values == iw.fit(found).values
    with pytest.raises(iw.InputError, match=r"missing\.toml"):
        iw.converge(tmp_path / "missing.toml")


@given(st.integers(0, 99), st.integers(0, 59), st.integers(1, 59))
def test_all_forms_of_a_wall_time_agree(hours, minutes, seconds):
    total = 3600 * hours + 60 * minutes + seconds
    forms = total, np.int64(total), f"{total}", f" {total}s", f"{hours}:{minutes:02}:{seconds:02}"
    for form in (*forms, datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)):
        assert checks.duration("walltime", form) == total
    assert (
        checks.duration("walltime", f"{seconds}h") == checks.duration("walltime", f"{60 * seconds}m") == 3600 * seconds
    )


def test_a_wall_time_in_words_stops_the_job():
    assert not iw.solve(JOB, walltime="0.001s").complete


WRONG = {
    "solve": {
        "job": [None, 3, {"model": {}}, "", JOB.model],
        "output": [2, True, "", "a\0b"],
        "ranks": [0, -1, 1.5, "2", True, math.nan, math.inf, 10**6, [2]],
        "comm": [2, "world"],
        "walltime": ["soon", "2 weeks", "", -1, math.nan, True, [60]],
        "progress": ["yes", 2.5, []],
        "tolerance": ["0.01", 0, True],
        "cpu_limit": ["long", -1],
        "groups": [0, "1"],
        "resume": ["no"],
        "overwrite": ["no"],
        "start": ["earlier.h5", JOB],
    },
    "sweep": {"job": [None], "vary": ["model.U", None], "output": [1], "walltime": ["soon"], "ranks": [0]},
    "load_sweep": {"path": [None]},
    "converge": {"job": [None], "tolerance": ["0.01", None, 0, math.nan], "green": ["no"], "ranks": [0]},
    "green_functions": {"path": [JOB, None], "times": [["a"], {}, [[0], [0, 1]], 1j], "samples": ["8", 0.5]},
    "load_job": {"path": [JOB, 0], "settings": ["solver.dt=1", {1: 2}]},
    "load_result": {"path": [None, 0]},
    "merge": {"paths": ["a.h5", Path("a.h5"), [1]], "output": [None]},
    "fit": {"result": [JOB], "column": [0], "window": [1, "ab", (1, 2, 3)], "omega": ["1", [1]], "fix": ["A"]},
    "write_triqs": {"green": [JOB]},
}


@pytest.mark.parametrize(("function", "name"), [(function, name) for function in WRONG for name in WRONG[function]])
def test_a_wrong_argument_is_named(function, name, result):
    right = {
        "solve": {"job": JOB},
        "sweep": {"job": JOB, "vary": {"model.U": [1]}},
        "converge": {"job": JOB},
        "green_functions": {"path": result},
        "load_job": {"path": REFERENCE / "levels.toml"},
        "merge": {"paths": ["a.h5"], "output": "b.h5"},
        "fit": {"result": result},
        "write_triqs": {"path": "g.h5"},
    }.get(function, {})
    for value in WRONG[function][name]:
        with pytest.raises(iw.InputError, match=f"^{name}: "):
            getattr(iw, function)(**right | {name: value})


def test_ranks_and_comm_exclude_each_other():
    with pytest.raises(iw.InputError, match=r"ranks: .* comm"):
        iw.solve(JOB, ranks=2, comm=SimpleNamespace(Get_rank=int))


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_is_a_bar_on_a_terminal_and_lines_elsewhere(capsys, monkeypatch):
    before = log.level, list(log.handlers), list(log.filters)
    for silent in (None, False):
        iw.solve(JOB, progress=silent)
        assert capsys.readouterr() == ("", "")
    iw.solve(JOB, progress=True)
    out, err = capsys.readouterr()
    assert not out and "100% done, t = 0.5" in err and "\r" not in err
    monkeypatch.setattr(sys, "stderr", Terminal())
    iw.solve(JOB, progress=True)
    assert "\r100% |" in sys.stderr.getvalue()
    assert (log.level, log.handlers, log.filters) == before


def test_one_reporter_serves_several_solves_and_makes_way_for_messages(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(log, "handlers", [logging.StreamHandler()])
    report = Reporter("auto")
    for place in (math.inf, math.nan):
        report(0.0, place)
        log.warning("a message")
        report(1.0, place)
    shown = [line.rsplit("\r", 1)[-1] for line in sys.stderr.getvalue().split("\n")]
    assert [line[:6] for line in shown] == ["a mess", "100% |", "a mess", "100% |", ""]
    assert "steady state" in shown[1] and "nan" not in shown[3]


def test_the_tutorial_is_stored_without_outputs():
    """They would go stale, and hold the paths of a machine. CI executes it in a stage of its own."""
    cells = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert code and not any(cell["outputs"] or cell["execution_count"] or cell["metadata"] for cell in code)
