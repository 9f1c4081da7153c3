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
parser.add_argument("--samples", type=int, default=256)
options, comm = parser.parse_args(), MPI.COMM_WORLD

voltages, currents, errors = np.array([0, 0.25, 0.5, 1, 2, 4, 6, 8, 10, 12]), [0.0], [0.0]
for voltage in voltages[1:]:
    job = iw.Job(
        model=iw.Model(U=8, epsilon=-4),
        leads=[
            iw.FlatLead(name=name, gamma=0.5, cutoff=10, nu=2, beta=10, mu=side * voltage / 2)
            for name, side in (("left", 1), ("right", -1))
        ],
        solver=iw.Solver(t_max=np.inf, dt=0.05, max_order=options.order, samples=options.samples, seed=len(currents)),
    )
    result = iw.solve(job, comm=comm)
    through = (result.runs("current_left") - result.runs("current_right"))[:, 0] / 2
    currents.append(through.mean())
    errors.append(through.std(ddof=1) / np.sqrt(len(through)))
    if comm.rank == 0:
        print(f"V = {voltage:5.2f}   I = {currents[-1]:.5f} ± {errors[-1]:.5f}", flush=True)

if comm.rank == 0:
    in_quanta = np.pi / np.diff(voltages)  # the quantum 2e²/h is 1/π
    conductance, noise = np.diff(currents) * in_quanta, np.hypot(errors[1:], errors[:-1]) * in_quanta
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, subplot_kw={"xlabel": "voltage"})
    left.errorbar(voltages, currents, errors, fmt="o-")
    right.errorbar((voltages[1:] + voltages[:-1]) / 2, conductance, noise, fmt="o-")
    left.set_ylabel("current")
    right.set(ylabel="dI/dV in 2e²/h", ylim=(0, None))
    figure.savefig("current_voltage.png", dpi=110)
