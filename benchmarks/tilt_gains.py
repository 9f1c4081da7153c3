"""Steady states with tilted gaps against real ones: variance × CPU time, and whether the means agree.

The gain of the noisiest column counts the time spent in sampling. That of the spectrum counts the whole time of the
Green's functions, with their pilot. z is the root mean square of the differences in units of their errors, which is
about 1.1 for 8 runs. `--bias` tests the tilted gaps alone.
"""

import argparse
import contextlib
import logging
import time
from collections.abc import Iterator
from unittest import mock

import numpy as np
from common import TWO_ORBITALS, table

import inchworm_hpc as iw
from inchworm_hpc.job.model import mode_names
from inchworm_hpc.methods.tilted import continuation
from inchworm_hpc.runner.problem import takes_tilted_gaps


def kondo(voltage: float, beta: float = 50.0) -> iw.Job:
    sides = {"left": 1, "right": -1} if voltage else {"bath": 0}
    band = {"gamma": 1 / len(sides), "cutoff": 10, "nu": 10, "beta": beta}
    leads = [iw.FlatLead(name=name, mu=side * voltage / 2, **band) for name, side in sides.items()]
    return iw.Job(model={"U": 8, "epsilon": -4}, leads=leads, solver={"t_max": np.inf, "dt": 0.05, "max_order": 1})


def spin_boson() -> iw.Job:
    bath = {"band": "ohmic", "alpha": 0.2, "cutoff": 10, "beta": 20, "channels": [[[1, 0], [0, -1]]]}
    model, solver = {"hamiltonian": [[0, 0.5], [0.5, 0]]}, {"t_max": np.inf, "dt": 0.05, "max_order": 1}
    return iw.Job(model=model, leads=[bath], observables={"x": [[0, 1], [1, 0]]}, solver=solver)


JOBS = {
    **{f"V = {voltage:g}": kondo(voltage) for voltage in (0, 0.5, 2, 8)},
    "two orbitals": iw.load_job(TWO_ORBITALS, {"solver.t_max": np.inf, "model.initial": "steady"}),
    "ohmic bath": spin_boson(),
}


@contextlib.contextmanager
def gaps(tilted: bool) -> Iterator[None]:
    with (
        mock.patch("inchworm_hpc.runner.checkpoints.takes_tilted_gaps", return_value=tilted),
        mock.patch("inchworm_hpc.tasks.green.takes_tilted_gaps", return_value=tilted),
    ):
        yield


def measured(job: iw.Job, effort: int = 1, **solver: object) -> tuple[iw.Result, np.ndarray, float]:
    """The result; its spectrum as [run, ω], with the Fermi level in the middle; and the seconds for that."""
    settings = {"max_order": arguments.order, "samples": arguments.samples, "runs": 8} | solver
    keys = settings | {"samples": effort * settings["samples"]}
    result = iw.solve(job.with_settings({f"solver.{key}": value for key, value in keys.items()}))
    if not mode_names(job.model):
        return result, np.zeros((0, 0)), 0.0
    began, omega = time.process_time(), np.linspace(-0.7, 0.7, 281) / job.solver.dt
    samples = round(arguments.green_effort * settings["samples"] * job.solver.dt / result.steady.memory)
    return result, iw.green_functions(result, samples=samples).spectrum(omega).runs, time.process_time() - began


def z_of(first: np.ndarray, second: np.ndarray) -> float:
    variances = first.var(0, ddof=1) / len(first) + second.var(0, ddof=1) / len(second)
    varies = variances > 1e-24
    return float(np.sqrt(np.mean((first.mean(0) - second.mean(0))[varies] ** 2 / variances[varies])))


def gains(name: str) -> list:
    try:
        with gaps(tilted=False):
            real, of_real, real_seconds = measured(JOBS[name], arguments.real_effort)
    except iw.InchwormError:
        return [name, "real gaps run away"]
    with gaps(tilted=True):
        tilted, of_tilted, seconds = measured(JOBS[name])
    costs = [result.curves.var(0).max() * result.timings["sampling"] for result in (real, tilted)]
    row = [
        name,
        "tilted" if takes_tilted_gaps(tilted.job) else "real",
        costs[0] / costs[1],
        z_of(real.curves, tilted.curves),
    ]
    if not seconds:
        return [*row, "", "", ""]
    parts = slice(139, 142), slice(None)
    of_spectrum = [
        of_real[:, part].var(0).mean() * real_seconds / (of_tilted[:, part].var(0).mean() * seconds) for part in parts
    ]
    return [*row, *of_spectrum, z_of(of_real, of_tilted)]


def bias_tests(job: iw.Job) -> Iterator[list]:
    def quantities(**solver: object) -> list[np.ndarray]:
        result, spectrum, _ = measured(job, **solver)
        return [result.curves[:, 0, 0], spectrum[:, 140:141], spectrum]

    def pooled(parts: list[list[np.ndarray]]) -> list[np.ndarray]:
        return list(map(np.concatenate, zip(*parts, strict=True)))

    seeds = [quantities(seed=seed) for seed in range(1, 9)]
    ratios = []
    for own in zip(*seeds, strict=True):
        scatter, reported = np.mean(own, 1).var(0, ddof=1), np.var(own, 1, ddof=1).mean(0) / 8
        ratios.append(float(np.sqrt(scatter.sum() / reported.sum())))
    yield ["scatter of 8 seeds / their errors", *ratios]
    more = pooled([quantities(seed=seed, samples=4 * arguments.samples) for seed in (9, 10)])
    yield ["z, with four times the samples", *map(z_of, pooled(seeds), more)]
    with mock.patch.object(continuation, "_GROWTH", continuation._GROWTH / 3):
        shallow = pooled([quantities(seed=seed) for seed in (11, 12)])
    yield ["z, with a third of the depth", *map(z_of, pooled(seeds), shallow)]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("jobs", nargs="*", default=list(JOBS))
parser.add_argument("--order", type=int, default=4)
parser.add_argument("--samples", type=int, default=32)
parser.add_argument("--real-effort", type=int, default=8, help="the steady state with real gaps has so many times more")
parser.add_argument("--green-effort", type=int, default=2**17, help="their samples in all, for each of --samples")
parser.add_argument("--bias", action="store_true")
arguments = parser.parse_args()
logging.disable()
if arguments.bias:
    for name in arguments.jobs:
        table([name, "columns", "A(0)", "A(ω)"], bias_tests(JOBS[name]))
else:
    table(["job", "chosen", "gain: columns", "z", "gain: A(0)", "gain: A(ω)", "z"], map(gains, arguments.jobs))
