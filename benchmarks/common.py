"""What the benchmarks share. They print Markdown tables, and want an otherwise idle machine."""

import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import psutil

import inchworm_hpc as iw

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
POPULATIONS = ("empty", "up", "down", "double")


def reference_job(name: str = "kondo_order4", **solver: object) -> iw.Job:
    return iw.load_job(REFERENCE / f"{name}.toml", {f"solver.{key}": value for key, value in solver.items()})


def warm_up(method: str = "differential") -> None:
    """Compile or load the kernels, so that no timing includes that."""
    iw.solve(reference_job(method=method, t_max=0.1, max_order=2, samples=16))


def late_error(result: iw.Result) -> float:
    """The rms standard error of the populations over the last fifth of the times."""
    late = result.times >= 0.8 * result.times[-1] - 1e-9
    return float(np.sqrt(np.mean([result.error(column)[late] ** 2 for column in POPULATIONS])))


def cost(result: iw.Result) -> float:
    """The CPU seconds for a late error of 1e-3, at the rate 1/√N."""
    return result.timings["cpu"] * (late_error(result) / 1e-3) ** 2


def launch(output: Path, ranks: int, name: str = "kondo_order4", **solver: object) -> float:
    """Run the command, and return the most memory that any of its processes held, in bytes."""
    command = [sys.executable, "-m", "inchworm_hpc", "run", str(REFERENCE / f"{name}.toml"), "-o", str(output)]
    command += ["--overwrite", "--progress=none", *(f"--set=solver.{key}={value}" for key, value in solver.items())]
    process = psutil.Popen(["mpirun", "-n", str(ranks), *command], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
    peak = 0
    while True:
        try:
            if process.wait(0.2):
                raise SystemExit(f"failed: {' '.join(command)}")
            return peak
        except psutil.TimeoutExpired:
            try:
                peak = max([peak, *(child.memory_info().rss for child in process.children(recursive=True))])
            except psutil.NoSuchProcess:
                continue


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
