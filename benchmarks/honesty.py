"""The order-4 Kondo quench: error bars against the scatter between seeds, and the mean at four times the samples."""

import numpy as np
from common import POPULATIONS, late_error, reference_job, table
from mpi4py import MPI

import inchworm_hpc as iw


def late(result: iw.Result) -> np.ndarray:
    """[run, population]: the mean over 8 ≤ t ≤ 10."""
    return np.array([result.runs(column)[:, result.times >= 8].mean(1) for column in POPULATIONS]).T


few = [iw.solve(reference_job(samples=256, seed=seed), comm=MPI.COMM_WORLD) for seed in range(1, 17)]
many = [iw.solve(reference_job(samples=1024, seed=seed), comm=MPI.COMM_WORLD) for seed in range(17, 23)]
if MPI.COMM_WORLD.rank == 0:
    rows, pooled = [], []
    for results in (few, many):
        means = np.array([[result.mean(column)[result.times >= 8] for column in POPULATIONS] for result in results])
        reported = np.sqrt(np.mean([late_error(result) ** 2 for result in results]))
        runs = np.concatenate([late(result) for result in results])
        pooled.append((runs.mean(0), runs.var(0, ddof=1) / len(runs)))
        seconds = float(np.mean([result.timings["cpu"] for result in results]))
        scatter = np.sqrt(means.var(0, ddof=1).mean())
        rows.append((results[0].job.solver.samples, len(results), seconds, f"{reported:.1e}", f"{scatter:.1e}"))
    table(["samples", "seeds", "CPU s a seed", "reported error", "scatter between seeds"], rows)
    shifts, errors = pooled[1][0] - pooled[0][0], np.sqrt(pooled[0][1] + pooled[1][1])
    table(
        ["", *POPULATIONS],
        [["shift of the mean", *(f"{s:+.5f} ± {e:.5f}" for s, e in zip(shifts, errors, strict=True))]],
    )
