"""Whether this checkout gives the bits of an earlier commit in each kind of task, and how their CPU times compare.

A change that only rearranges the code has to pass this. Each has a process of its own, and they take turns at
each task. The first round, which compiles, is not timed. Only the public interface is used.
"""

import argparse
import hashlib
import logging
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from subprocess import PIPE

import numpy as np
from common import REFERENCE, ROOT, TWO_ORBITALS, reference_job, table, unpack

import inchworm_hpc as iw

BAND = {"band": "semicircle", "gamma": 0.4, "half_width": 4.0, "beta": 2.0, "heat": True}
LEADS = [BAND | {"name": "left", "mu": 1.0}, BAND | {"name": "right", "mu": -0.5}]
GRID = {"dt": 0.1, "max_order": 3, "samples": 16, "runs": 4}


def biased(model: dict | None = None, **solver: object) -> iw.Job:
    return iw.Job(model={"U": 3.0, "epsilon": -1.2, "initial": "up"} | (model or {}), leads=LEADS, solver=solver)


def numbers(result: iw.Result) -> list:
    return [result.curves, *result.diagnostics.values(), result.job.solver.samples, *result.warnings()]


def green() -> list:
    steady, transient = (iw.solve(biased(t_max=t_max, **GRID)) for t_max in (np.inf, 2.0))
    return [iw.green_functions(steady, samples=512).values, iw.green_functions(transient, "all", samples=512).values]


def sweep() -> list:
    found = iw.sweep(biased(t_max=1.0, **GRID), {"model.U": [0, 2, 4], "leads.left.mu": [0.5, 1]})
    return [found.mean("current_left"), found.error("double")]


def tolerance(t_max: float, tolerance: float) -> list:
    result = iw.solve(biased(t_max=t_max), tolerance=tolerance, cpu_limit=40)
    return [*numbers(result), result.budget.bound, result.budget.verdict()]


def converge() -> list:
    report = iw.converge(biased(t_max=1.0, memory_cutoff=1.2, **GRID))
    return [[error.bound for error in report.errors.values()], *report.advice]


TASKS = {
    "transient": lambda: numbers(iw.solve(reference_job(t_max=3, samples=512))),
    "long": lambda: numbers(iw.solve(reference_job(t_max=20, dt=0.1, max_order=2, samples=8, runs=2))),
    "driven": lambda: numbers(iw.solve(iw.load_job(REFERENCE / "levels_driven_biased.toml", {"solver.samples": 128}))),
    "orbitals": lambda: numbers(iw.solve(iw.load_job(TWO_ORBITALS, {"solver.t_max": 1, "solver.samples": 64}))),
    "bosons": lambda: numbers(iw.solve(reference_job("general_holstein_levels", t_max=1, samples=64))),
    "steady": lambda: numbers(iw.solve(biased(t_max=np.inf, **GRID))),
    "steady_start": lambda: numbers(iw.solve(biased({"initial": "steady", "U": "3 + (t > 0)"}, t_max=1.0, **GRID))),
    "green": green,
    "sweep": sweep,
    "tolerance": lambda: tolerance(2.0, 0.01),
    "steady_tolerance": lambda: tolerance(np.inf, 0.02),
    "target_error": lambda: numbers(iw.solve(biased(t_max=1.0, target_error=2e-5, **GRID))),
    "converge": converge,
    "finite_step": lambda: numbers(iw.solve(reference_job(method="finite-step", t_max=0.5, max_order=2, samples=256))),
    "bare": lambda: numbers(iw.solve(reference_job(method="bare", t_max=0.3, samples=4096))),
}


def serve() -> None:
    """For each task that is named on the input, print a digest of its numbers and warnings, and its CPU seconds."""
    logging.disable()
    for task in sys.stdin:
        began = time.process_time()
        parts = TASKS[task.strip()]()
        digest = hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in parts))
        print(digest.hexdigest(), time.process_time() - began, flush=True)


def server(folder: str | Path) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.Popen([sys.executable, __file__], env=environment, stdin=PIPE, stdout=PIPE, text=True)


def measure(process: subprocess.Popen, task: str) -> tuple[str, float]:
    print(task, file=process.stdin, flush=True)
    digest, seconds = process.stdout.readline().split()
    return digest, float(seconds)


def compare(commit: str, tasks: list[str], rounds: int) -> bool:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        unpack(commit, Path(scratch))
        with server(scratch) as old, server(ROOT) as new:
            for task in tasks:
                turns = [(measure(old, task), measure(new, task)) for _ in range(1 + rounds)]
                is_same = all(before[0] == after[0] for before, after in turns)
                before, after = np.array([(before[1], after[1]) for before, after in turns[1:]]).T
                rows.append([task, "same" if is_same else "DIFFERENT", *np.median([before, after, after / before], 1)])
    table(["task", "bits", f"CPU s: {commit}", "here", "median ratio"], rows)
    return all(row[1] == "same" for row in rows)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("commit", nargs="?", help="without one, this is the process of one checkout")
parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
parser.add_argument("--rounds", type=int, default=3)
arguments = parser.parse_args()
if arguments.commit:
    sys.exit(not compare(arguments.commit, arguments.tasks, arguments.rounds))
serve()
