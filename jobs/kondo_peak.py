"""The Kondo peak as the temperature falls, and as a bias splits it.

mpirun -n 2 python jobs/kondo_peak.py --order 3
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import inchworm_hpc as iw

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--order", type=int, default=3)
parser.add_argument("--samples", type=int, default=256)
options, comm = parser.parse_args(), MPI.COMM_WORLD
omega = np.linspace(-8, 8, 801)


def spectrum(beta: float, voltage: float) -> iw.Spectrum:
    job = iw.Job(
        model=iw.Model(U=8, epsilon=-4),
        leads=[
            iw.FlatLead(name=name, gamma=0.5, cutoff=10, nu=10, beta=beta, mu=side * voltage / 2)
            for name, side in (("left", 1), ("right", -1))
        ],
        solver=iw.Solver(t_max=np.inf, dt=0.05, max_order=options.order, samples=options.samples),
    )
    return iw.green_functions(iw.solve(job, comm=comm), comm=comm).spectrum(omega)


figure = Figure(figsize=(9, 3.4), layout="constrained")
panels = [(1, 0), (4, 0), (16, 0), (50, 0)], [(50, 1), (50, 2), (50, 4)]
for axes, points in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
    for beta, voltage in points:
        found, label = spectrum(beta, voltage), f"β = {beta}, V = {voltage}"
        mean, error = np.pi * found.mean, np.pi * found.error
        axes.plot(omega, mean, label=label, linewidth=1)
        axes.fill_between(omega, mean - error, mean + error, alpha=0.3)
        if comm.rank == 0:
            at_mu = np.abs(omega - voltage / 2).argmin()
            print(f"{label}: πΓA(V/2) = {mean[at_mu]:.4f} ± {error[at_mu]:.4f}", flush=True)
    axes.set(xlabel="ω", ylabel="πΓA(ω)")
    axes.legend(fontsize="small")
if comm.rank == 0:
    figure.savefig("kondo_peak.png", dpi=110)
