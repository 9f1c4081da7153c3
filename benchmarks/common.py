"""What the benchmarks share. They print Markdown tables, and want an otherwise idle machine."""

import math
import multiprocessing
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import inchworm_hpc as iw

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT / "tests" / "reference"
TWO_ORBITALS = ROOT / "jobs" / "two_orbitals.toml"
POPULATIONS = ("empty", "up", "down", "double")
OCCUPATIONS = ("n_a_up", "n_a_down", "n_b_up", "n_b_down")


def reference_job(name: str = "kondo_order4", **solver: object) -> iw.Job:
    return iw.load_job(REFERENCE / f"{name}.toml", {f"solver.{key}": value for key, value in solver.items()})


def warm_up(method: str = "differential") -> None:
    """Compile or load the kernels, so that no timing includes that."""
    iw.solve(reference_job(method=method, t_max=0.1, max_order=2, samples=16))


def late_error(result: iw.Result, columns: Iterable[str] = POPULATIONS) -> float:
    """The rms standard error of these columns over the last fifth of the times."""
    late = result.times >= 0.8 * result.times[-1] - 1e-9
    return float(np.sqrt(np.mean([result.error(column)[late] ** 2 for column in columns])))


def cost(result: iw.Result, columns: Iterable[str] = POPULATIONS) -> float:
    """The CPU seconds for a late error of 1e-3, at the rate 1/√N."""
    return result.timings["cpu"] * (late_error(result, columns) / 1e-3) ** 2


def launch(output: Path, ranks: int, job: str | Path = "kondo_order4", watch: bool = True, **solver: object) -> float:
    """Run a job file or a named reference, and return the most memory that any process held, in bytes.

    To `watch` that takes time from the ranks, if they have all the cores.
    """
    path = job if isinstance(job, Path) else REFERENCE / f"{job}.toml"
    command = [sys.executable, "-m", "inchworm_hpc", "run", str(path), "-o", str(output)]
    command += ["--overwrite", "--progress=none", *(f"--set=solver.{key}={value}" for key, value in solver.items())]
    process = psutil.Popen(["mpirun", "-n", str(ranks), *command], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
    peak = 0
    while True:
        try:
            if process.wait(0.2 if watch else None):
                raise SystemExit(f"failed: {' '.join(command)}")
            return peak
        except psutil.TimeoutExpired:
            try:
                peak = max([peak, *(child.memory_info().rss for child in process.children(recursive=True))])
            except psutil.NoSuchProcess:
                continue


def fastest(action: Callable[..., object], *arguments: object, repeats: int = 5) -> float:
    """The seconds of the quickest of several calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


def peak_gigabytes() -> float:
    """The most memory that this process has held. Linux's getrusage would count its parent's too."""
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


class Overrun(Exception):
    """Its text names the limit."""


def _send(sender: Connection, function: Callable[..., Any], arguments: tuple) -> None:
    sender.send(function(*arguments))


def in_subprocess(
    function: Callable[..., Any], *arguments: object, seconds: float = math.inf, gigabytes: float = math.inf
) -> Any:
    """Call it in a fresh process, which is ended if it takes more CPU time or memory than this."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("spawn").Process(target=_send, args=(sender, function, arguments))
    process.start()
    sender.close()  # so that the child's failure ends the wait
    try:
        watched = psutil.Process(process.pid)
        while not receiver.poll(0.05):
            if sum(watched.cpu_times()[:2]) > seconds:
                raise Overrun(f"over {seconds:g} s")
            if watched.memory_info().rss > 1e9 * gigabytes:
                raise Overrun(f"over {gigabytes:g} GB")
        found = receiver.recv()
        process.join()
        return found
    finally:
        process.kill()
        process.join()


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    def line(cells: Iterable[object]) -> None:
        print(
            "|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True
        )

    header = list(header)
    line(header)
    line(["---"] * len(header))
    for row in rows:
        line(row)
    print()


def unpack(commit: str, folder: Path) -> None:
    """Put the package of a commit into this folder."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit, "inchworm_hpc"], stdout=subprocess.PIPE)
    if archive.returncode:
        raise SystemExit(f"cannot read the commit {commit}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
