"""The steady current through a Kondo dot, and the zero-bias anomaly of its conductance.

mpirun -n 2 python jobs/current_voltage.py --order 3
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import inchworm_hpc as iw

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--order", type=int, default=3)
parser.add_argument("--samples", type=int, default=64)
options, comm = parser.parse_args(), MPI.COMM_WORLD

job = iw.Job(
    parameters={"V": 0},
    model=iw.Model(U=8, epsilon=-4),
    leads=[
        iw.FlatLead(name=name, gamma=0.5, cutoff=10, nu=2, temperature=0.1, mu=mu)
        for name, mu in (("left", "V/2"), ("right", "-V/2"))
    ],
    solver=iw.Solver(t_max=np.inf, dt=0.05, max_order=options.order, samples=options.samples),
)
voltages = [0, 0.04, 0.1, 0.2, 0.3, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 10, 12]
sweep = iw.sweep(job, {"parameters.V": voltages}, comm=comm, progress=True)

if comm.rank == 0:
    for voltage, current, error in zip(voltages, sweep.mean("current_left"), sweep.error("current_left"), strict=True):
        print(f"V = {voltage:5.2f}   I = {current:.5f} ± {error:.5f}")
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    sweep.plot("current_left", left).set(xlabel="voltage", ylabel="current")
    sweep.plot("current_left", right, derivative=True, caption=False).set(
        xlabel="voltage", ylabel="dI/dV", ylim=(0, None)
    )
    quanta = right.secondary_yaxis("right", functions=(lambda slope: np.pi * slope, lambda share: share / np.pi))
    quanta.set_ylabel("dI/dV in 2e²/h")
    figure.savefig("current_voltage.png", dpi=110)
