"""The cold Kondo peak order by order, beside imaginary-time Monte Carlo: P(double), πΓA(0) and G(β/2)."""

import argparse
import logging
import time

import numpy as np
from common import ROOT, peak_gigabytes, table

import inchworm_hpc as iw
from inchworm_hpc.results.statistics import standard_error

JOB = ROOT / "benchmarks" / "reference" / "steady_kondo.toml"
#: By order: the samples, which count for the Green's functions too, and the runs.
EFFORTS = {1: (1, 1), 2: (32, 8), 3: (512, 8), 4: (2048, 8), 5: (4096, 8), 6: (8192, 8)}


def with_error(runs: np.ndarray) -> str:
    return f"{runs.mean():.5f}" + (f" ± {standard_error(runs):.5f}" if len(runs) > 1 else "")


def solve(order: int, samples: int, runs: int, **settings: object) -> tuple[iw.Result, iw.GreenFunctions]:
    solver = {"max_order": order, "samples": samples, "runs": runs, "target_error": None} | settings
    job = iw.load_job(JOB, {f"solver.{key}": value for key, value in solver.items()})
    result = iw.solve(job.with_settings({"leads.0.beta": arguments.beta}))
    return result, iw.green_functions(result, samples=None if samples > 1 else 1)


def row(order: int) -> list:
    samples, runs = EFFORTS[order]
    began = time.process_time()
    result, green = solve(order, max(round(samples * arguments.effort), 1), runs)
    omega = np.linspace(-40, 40, 801) / arguments.beta
    spectrum = green.spectrum(omega).runs
    half_beta = spectrum @ (-np.gradient(omega) / (2 * np.cosh(arguments.beta * omega / 2)))
    values = result.runs("double")[:, 0], np.pi * spectrum[:, len(omega) // 2], half_beta
    return [order, result.steady.memory, time.process_time() - began, peak_gigabytes(), *map(with_error, values)]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--orders", type=int, nargs="+", choices=list(EFFORTS), default=[1, 2, 3, 4, 5])
parser.add_argument("--effort", type=float, default=1.0, help="multiplies the samples")
parser.add_argument("--beta", type=float, default=50.0)
arguments = parser.parse_args()
logging.disable()
solve(2, 1, 1, memory_cutoff=1.0)  # compiles or loads the kernels
logging.disable(logging.NOTSET)
table(["order", "memory", "CPU s", "peak GB", "P(double)", "πΓA(0)", "G(β/2)"], map(row, arguments.orders))
