"""Solve each reference that has an exact answer to a tolerance, and compare the claimed bound with the true error.

The jobs lose their dt, order, samples and target error. It fails if a bound is below the true error.
"""

import argparse
import csv
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy
from common import table, warm_up
from known_jobs import exact_references

import inchworm_hpc as iw
from inchworm_hpc.checks.units import column_scales

LEFT_OUT = {f"solver.{key}": None for key in ("dt", "max_order", "samples", "target_error")}


def true_error(result: iw.Result, answer: Path) -> float:
    """The largest over the answer's columns, each in its unit. A time between two of the grid is interpolated."""
    rows = list(csv.DictReader(line for line in answer.read_text().splitlines() if not line.startswith("#")))
    known = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
    times, units = known.pop("t"), dict(zip(result.columns, column_scales(result.job), strict=True))

    def found(column: str) -> np.ndarray:
        mean = result.mean(column)
        return mean if result.steady else scipy.interpolate.CubicSpline(result.times, mean)(times)

    return float(max(np.abs(found(column) - values).max() / units[column] for column, values in known.items()))


def rows(paths: dict[str, Path], tolerances: list[float], cpu_limit: float, wrong: list[str]) -> Iterator[list[object]]:
    for name, path in paths.items():
        for tolerance in tolerances:
            start = time.process_time()
            result = iw.solve(iw.load_job(path, LEFT_OUT), tolerance=tolerance, cpu_limit=cpu_limit)
            seconds, error = time.process_time() - start, true_error(result, path.with_suffix(".csv"))
            solver, budget = result.job.solver, result.budget
            if error > budget.bound:
                wrong.append(name)
            choices = solver.dt, solver.max_order, solver.samples, solver.memory_cutoff or ""
            verdict = "met" if budget.met else "not met"
            yield [name, tolerance, *choices, f"{budget.bound:.1e}", f"{error:.1e}", verdict, round(seconds)]


def main() -> None:
    references = exact_references()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of {', '.join(references)}")
    parser.add_argument("--tolerances", nargs="+", type=float, default=[1e-2, 3e-3])
    parser.add_argument("--cpu-limit", type=float, help="seconds for each solve; by default that of the solver")
    arguments, wrong = parser.parse_args(), []
    warm_up()
    iw.solve(iw.load_job(references["steady_heom"], {"solver.max_order": 1}))
    header = ["job", "tolerance", "dt", "order", "samples", "memory", "bound", "true error", "verdict", "CPU s"]
    paths = {name: references[name] for name in arguments.names or references}
    table(header, rows(paths, arguments.tolerances, arguments.cpu_limit, wrong))
    if wrong:
        raise SystemExit(f"the true error is above the bound: {', '.join(wrong)}")


if __name__ == "__main__":
    main()
