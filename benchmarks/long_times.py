"""Time and memory against t_max for the Kondo quench: with all memory, with a cutoff, and without the history.

Each job has a process of its own. Name a commit, such as bcc1b55 for release 1, to compare with it at t = 60.
With --ranks, only that job is compared, by the wall time of whole launches.
"""

import argparse
import contextlib
import logging
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import (
    POPULATIONS,
    ROOT,
    in_subprocess,
    late_error,
    launch,
    peak_gigabytes,
    reference_job,
    table,
    unpack,
    warm_up,
)

import inchworm_hpc as iw

ORDER_3 = {"samples": 32, "runs": 4}
ORDER_2 = {"max_order": 2, "samples": 4, "runs": 2, "memory_cutoff": 10}
COMPARED_T_MAX = 60


class Measured(NamedTuple):
    cpu: float
    stepping: float  #: its share of the CPU seconds
    gigabytes: float
    error: float
    populations: np.ndarray
    package: Path


def _measure(solver: dict) -> Measured:
    logging.disable(logging.WARNING)  # the cutoffs are short on purpose
    warm_up()
    result = iw.solve(reference_job("kondo_order3", **solver))
    cpu, populations = result.timings["cpu"], np.array([result.mean(name) for name in POPULATIONS])
    stepping = cpu * result.timings["stepping"] / result.timings["wall"]
    return Measured(cpu, stepping, peak_gigabytes(), late_error(result), populations, Path(iw.__file__))


def measure(**solver: object) -> Measured:
    return in_subprocess(_measure, solver)


def measure_commit(commit: str, **solver: object) -> Measured:
    with tempfile.TemporaryDirectory() as folder:
        unpack(commit, Path(folder))
        sys.path.insert(0, folder)  # the new process inherits it
        found = measure(**solver)
        sys.path.remove(folder)
        if not found.package.is_relative_to(folder):
            raise SystemExit(f"{found.package} was loaded in place of the commit")
    return found


def order_3_rows(commit: str | None) -> Iterator[tuple]:
    def row(t_max: int, cutoff: object, found: Measured, remark: str) -> tuple:
        return t_max, cutoff, found.cpu, found.stepping, found.gigabytes, f"{found.error:.1e}", remark

    for t_max in (10, 30, COMPARED_T_MAX, 100):
        whole = measure(t_max=t_max, **ORDER_3)
        yield row(t_max, "none", whole, "")
        if commit and t_max == COMPARED_T_MAX:
            old = measure_commit(commit, t_max=t_max, **ORDER_3)
            yield row(t_max, "none", old, f"{commit}, which takes {old.cpu / whole.cpu:.1f} times as long")
        for cutoff in (20, 10) if t_max == 100 else ():
            cut = measure(t_max=t_max, memory_cutoff=cutoff, **ORDER_3)
            yield row(t_max, cutoff, cut, f"{np.abs(cut.populations - whole.populations).max():.1e} from no cutoff")


def history_rows() -> Iterator[tuple]:
    for t_max in (100, 1000):
        kept, dropped = (measure(t_max=t_max, keep_history=keep, **ORDER_2) for keep in (True, False))
        same = "yes" if np.array_equal(kept.populations, dropped.populations) else "NO"
        yield t_max, kept.cpu, dropped.cpu, kept.gigabytes, dropped.gigabytes, same


def wall_seconds(package: Path, ranks: int) -> float:
    """Of a launch to t = 60, with the package in this folder. A short one first compiles its kernels."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(package):
        for t_max in (10, COMPARED_T_MAX):
            start = time.perf_counter()
            launch(Path(folder, "r.h5"), ranks, "kondo_order3", watch=False, t_max=t_max, **ORDER_3)
        return time.perf_counter() - start


def compare_launches(commit: str, ranks: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        unpack(commit, Path(folder))
        old, new = wall_seconds(Path(folder), ranks), wall_seconds(ROOT, ranks)
    table(["ranks", f"wall s: {commit}", "here", "speed-up"], [[ranks, old, new, old / new]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?")
    parser.add_argument("--ranks", type=int)
    arguments = parser.parse_args()
    commit = arguments.commit
    if commit and arguments.ranks:
        sys.exit(compare_launches(commit, arguments.ranks))
    warm_up()
    print("Order 3, with 32 samples and 4 runs:\n")
    table(["t_max", "cutoff", "CPU s", "of them stepping", "GB", "standard error", ""], order_3_rows(commit))
    print("Order 2, with 4 samples, 2 runs and a cutoff of 10:\n")
    table(["t_max", "CPU s", "without history", "GB", "without history", "same bits"], history_rows())
