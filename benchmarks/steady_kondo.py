"""The cold Kondo peak order by order, beside the same series in imaginary time.

The weight of the peak is a mean of −G(τ) around β/2. With U = 0 it is known exactly.
"""

import argparse
import logging
import time

import numpy as np
from common import ROOT, peak_gigabytes, table
from scipy.special import expit

import inchworm_hpc as iw
from inchworm_hpc.results.statistics import standard_error

JOB = ROOT / "benchmarks" / "reference" / "steady_kondo.toml"
#: By (U, β): the weight at all orders. Source: segment Monte Carlo in imaginary time, or the free G at U = 0.
EXACT_WEIGHTS = {(8, 50): 0.0167, (8, 16): 0.0349, (4, 50): 0.02068, (0, 50): 0.02119}


def with_error(runs: np.ndarray) -> str:
    return f"{runs.mean():.5f} ± {standard_error(runs):.5f}"


def solve(order: int, samples: int, of_green: int | None, **settings: object) -> tuple[iw.Result, iw.GreenFunctions]:
    solver = {"max_order": order, "samples": samples, "runs": arguments.runs, "target_error": None} | settings
    model = {"model.U": arguments.U, "model.epsilon": -arguments.U / 2, "leads.0.beta": arguments.beta}
    result = iw.solve(iw.load_job(JOB, {f"solver.{key}": value for key, value in solver.items()} | model))
    return result, iw.green_functions(result, samples=of_green)


def row(order: int) -> list:
    beta, began = arguments.beta, time.process_time()
    result, green = solve(order, arguments.samples, arguments.green_samples)
    seconds, omega, taus = time.process_time() - began, np.linspace(-40, 40, 801) / beta, np.linspace(0, beta, 41)
    spectrum = green.spectrum(omega).runs
    in_tau = spectrum @ (np.exp(-np.outer(omega, taus)) * (expit(beta * omega) * np.gradient(omega))[:, None])
    weight = np.average(in_tau, 1, weights=np.sin(np.pi * taus / beta) ** 8)
    excess = weight / EXACT_WEIGHTS.get((arguments.U, beta), np.nan) - 1
    values = result.runs("double")[:, 0], np.pi * spectrum[:, len(omega) // 2], -in_tau[:, len(taus) // 2]
    largest_error = np.pi * green.spectrum(np.linspace(-25, 25, 10001)).error.max()
    errors = f"{excess.mean():+.1%} ± {standard_error(excess):.1%}", f"{largest_error:.4f}", f"{green.window_error:.3f}"
    return [order, seconds, peak_gigabytes(), *map(with_error, values), *errors]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--orders", type=int, nargs="+", default=list(range(2, 9)))
parser.add_argument("--samples", type=int, default=16)
parser.add_argument("--green-samples", type=int, help="for each lag; by default the solver's choice")
parser.add_argument("--runs", type=int, default=8)
parser.add_argument("--U", type=float, default=8.0)
parser.add_argument("--beta", type=float, default=50.0)
arguments = parser.parse_args()
logging.disable()
solve(2, 1, 1, memory_cutoff=1.0)  # compiles or loads the kernels
header = ["order", "CPU s", "peak GB", "P(double)", "πΓA(0)", "G(β/2)", "excess weight", "largest error of πΓA"]
table([*header, "window error"], map(row, arguments.orders))
