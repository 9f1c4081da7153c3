"""The Kondo peak as the temperature falls, and as a bias splits it.

mpirun -n 2 python jobs/kondo_peak.py
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import inchworm_hpc as iw

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--order", type=int, help="for all curves, in place of their own")
parser.add_argument("--samples", type=int, default=32)
options, comm = parser.parse_args(), MPI.COMM_WORLD
omega = np.linspace(-8, 8, 801)


def spectra(beta: float, voltage: float, order: int) -> list[iw.Spectrum]:
    """At this order, and with the diagrams of the Green's function one order lower."""
    job = iw.Job(
        model=iw.Model(U=8, epsilon=-4),
        leads=[
            iw.FlatLead(name=name, gamma=0.5, cutoff=10, nu=10, beta=beta, mu=side * voltage / 2)
            for name, side in (("left", 1), ("right", -1))
        ],
        solver=iw.Solver(t_max=np.inf, dt=0.05, max_order=order, samples=options.samples),
    )
    result, orders = iw.solve(job, comm=comm), (order, max(order - 1, 1))
    return [iw.green_functions(result, max_order=n, samples=2048, comm=comm).spectrum(omega) for n in orders]


figure = Figure(figsize=(9, 3.4), layout="constrained")
#: Each curve has β, the bias, and the order that it needs.
panels = [(1, 0, 4), (4, 0, 6), (16, 0, 8), (50, 0, 9)], [(50, 1, 7), (50, 2, 6), (50, 4, 6)]
for axes, points in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
    for beta, voltage, order in points:
        (found, lower), label = spectra(beta, voltage, options.order or order), f"β = {beta}, V = {voltage}"
        mean, error = np.pi * found.mean, np.pi * found.error
        axes.plot(omega, mean, label=label, linewidth=1)
        axes.fill_between(omega, mean - error, mean + error, alpha=0.3)
        if comm.rank == 0:
            at_mu = np.abs(omega - voltage / 2).argmin()
            change = f"the last order has added {found.mean[at_mu] / lower.mean[at_mu] - 1:+.1%}"
            print(f"{label}: πΓA(V/2) = {mean[at_mu]:.4f} ± {error[at_mu]:.4f}; {change}", flush=True)
    axes.set(xlabel="ω", ylabel="πΓA(ω)")
    axes.legend(fontsize="small")
if comm.rank == 0:
    figure.savefig("kondo_peak.png", dpi=110)
