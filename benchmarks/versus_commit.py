"""This checkout against an earlier commit: the nanoseconds a sample, and variance × CPU time.

The two take turns, each in a process of its own, so that a drift of the machine touches both alike. Each round has
another seed. Only the public interface is used. Ratios are this checkout over the commit, so below 1 is better.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import OCCUPATIONS, POPULATIONS, REFERENCE, ROOT, TWO_ORBITALS, late_error, table, unpack, warm_up

import inchworm_hpc as iw


class Case(NamedTuple):
    job: Path
    order: int
    settings: dict[str, object]
    columns: tuple[str, ...] = POPULATIONS  #: whose late error counts; none for the Green's function at the end


KONDO, BIASED = REFERENCE / "kondo_order4.toml", REFERENCE / "heom_biased.toml"
CASES = {
    **{f"kondo{order}": Case(KONDO, order, {}) for order in (2, 3, 4, 5)},
    "driven": Case(KONDO, 4, {"model.field": "2*sin(5*t)"}),
    "biased": Case(BIASED, 4, {}),
    "current": Case(BIASED, 4, {}, ("current_left",)),
    "green": Case(KONDO, 4, {}, ()),
    "two_orbitals": Case(TWO_ORBITALS, 3, {}, OCCUPATIONS),  # release 1 cannot solve it
}


def with_green(job: iw.Job) -> dict[str, float]:
    """The Green's function counts as sampling. Its variance is the mean over the lags of G^R."""
    with tempfile.TemporaryDirectory() as folder:
        timings, began = iw.solve(job, f"{folder}/r.h5").timings, time.process_time()
        green = iw.green_functions(f"{folder}/r.h5")
        seconds = time.process_time() - began
    more = {"cpu": seconds, "sampling": seconds, "samples": green.samples * len(green.lags) * job.solver.runs}
    variance = np.mean(np.abs(green.error("retarded")) ** 2)
    return timings | {name: timings[name] + value for name, value in more.items()} | {"variance": variance}


def measure(case: Case, solver: dict) -> dict[str, float]:
    solver = solver | {"max_order": case.order}
    job = iw.load_job(case.job, {f"solver.{key}": value for key, value in solver.items()} | case.settings)
    if not case.columns:
        return with_green(job)
    result = iw.solve(job)
    return result.timings | {"variance": late_error(result, case.columns) ** 2}


def serve() -> None:
    """Solve each job that standard input asks for, with whichever package is on the path."""
    warm_up()
    print(json.dumps(iw.__file__), flush=True)
    for line in sys.stdin:
        case, solver = json.loads(line)
        print(json.dumps(measure(CASES[case], solver)), flush=True)


class Version:
    """A process that has the package of one folder."""

    def __init__(self, folder: Path) -> None:
        environment = os.environ | {"PYTHONPATH": str(folder)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, text=True, **pipes)
        if not Path(loaded := self._answer()).is_relative_to(folder):
            raise SystemExit(f"{loaded} was loaded in place of the package in {folder}")

    def _answer(self) -> Any:
        return json.loads(self._process.stdout.readline() or sys.exit("a solver has failed"))

    def solve(self, case: str, solver: dict) -> dict[str, float]:
        print(json.dumps([case, solver]), file=self._process.stdin, flush=True)
        return self._answer()

    def close(self) -> None:
        self._process.communicate()


def figures(rounds: list[dict[str, float]]) -> np.ndarray:
    """Nanoseconds a sample, and the CPU seconds for an error of 1e-3 with and without the set-up.

    Interruptions only ever add time, so the fastest round counts. The variance is the mean of all.
    """
    nanoseconds = min(1e9 * each["sampling"] / each["samples"] for each in rounds)
    shortfall = np.mean([each["variance"] for each in rounds]) / 1e-3**2
    whole = min(each["cpu"] for each in rounds)
    without_set_up = min(each["sampling"] + each["stepping"] for each in rounds)
    return np.array([nanoseconds, shortfall * whole, shortfall * without_set_up])


def row(case: str, old: Version, new: Version) -> list:
    size = {"t_max": arguments.t_max, "dt": 0.05, "samples": arguments.samples, "runs": arguments.runs}
    found: dict[Version, list] = {old: [], new: []}
    for seed in range(1, arguments.rounds + 1):
        for version in (old, new) if seed % 2 else (new, old):
            found[version].append(version.solve(case, size | {"seed": seed}))
    before, after = figures(found[old]), figures(found[new])
    return [case, *np.column_stack([before, after, after / before]).ravel()]


def compare() -> None:
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        unpack(arguments.commit, Path(scratch))
        old, new = (stack.enter_context(contextlib.closing(Version(path))) for path in (Path(scratch), ROOT))
        header = ["job"]
        for figure in ("ns a sample", "CPU s for 1e-3", "without set-up and pilot"):
            header += [f"{figure}: {arguments.commit}", "here", "ratio"]
        table(header, (row(case, old, new) for case in arguments.cases))
    spread = 2 / np.sqrt(arguments.rounds * (arguments.runs - 1))
    print(f"A ratio of two variances is uncertain by up to {spread:.0%}.")


if sys.argv[1:] == ["--serve"]:
    serve()
else:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES)[:-1])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--samples", type=int, default=512)
    parser.add_argument("--t-max", type=float, default=4.0)
    arguments = parser.parse_args()
    compare()
