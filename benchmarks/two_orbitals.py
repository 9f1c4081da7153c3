"""The CPU time for an rms error of 1e-3 in the four occupations of jobs/two_orbitals.toml over 8 ≤ t ≤ 10."""

import argparse
import tempfile
from pathlib import Path

from common import OCCUPATIONS, TWO_ORBITALS, cost, late_error, launch, table, warm_up

import inchworm_hpc as iw

#: By order. Sobol points gain more than 1/√N, so these should give an error near the one that is asked for.
SAMPLES = {2: 16, 3: 64, 4: 256}


def row(folder: Path, order: int) -> tuple:
    output, samples = folder / "result.h5", max(round(SAMPLES[order] * arguments.effort), 1)
    settings = {"max_order": order, "samples": samples, "t_max": arguments.t_max}
    memory = launch(output, 1, TWO_ORBITALS, **settings)
    result = iw.load_result(output)
    late = f"{result.mean('n_a_up')[-1]:.4f} ± {result.error('n_a_up')[-1]:.4f}"
    error = f"{late_error(result, OCCUPATIONS):.1e}"
    return order, samples, result.timings["cpu"], error, cost(result, OCCUPATIONS), memory / 1e9, late


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--orders", type=int, nargs="+", choices=list(SAMPLES), default=list(SAMPLES))
parser.add_argument("--effort", type=float, default=1.0, help="multiplies the samples")
parser.add_argument("--t-max", type=float, default=10.0, help="the error is that of the last fifth of the times")
arguments = parser.parse_args()
warm_up()
with tempfile.TemporaryDirectory() as scratch:
    header = ["order", "samples", "CPU s", "error", "CPU s for 1e-3", "peak GB", "n_a_up at the end"]
    table(header, (row(Path(scratch), order) for order in arguments.orders))
