"""A current-voltage curve through the Python API.

mpirun -n 2 python jobs/current_voltage.py
"""

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import inchworm_hpc as iw

voltages, currents, errors = np.arange(0.0, 12.5, 1.0), [], []
for voltage in voltages:
    job = iw.Job(
        model=iw.Model(U=6, epsilon=-3, initial={"up": 0.5, "down": 0.5}),
        leads=[
            iw.FlatLead(name=name, gamma=0.25, cutoff=10, nu=2, beta=2, mu=side * voltage / 2)
            for name, side in (("left", 1), ("right", -1))
        ],
        solver=iw.Solver(t_max=6, dt=0.05, max_order=3, samples=256),
    )
    result = iw.solve(job, comm=MPI.COMM_WORLD)
    # Average over the steady state within each run first: times are correlated, and runs are not.
    through = (result.runs("current_left") - result.runs("current_right")) / 2
    steady = through[:, result.times >= 5].mean(axis=1)
    currents.append(steady.mean())
    errors.append(steady.std(ddof=1) / np.sqrt(len(steady)))

if MPI.COMM_WORLD.rank == 0:
    for row in zip(voltages, currents, errors, strict=True):
        print("V = {:4.1f}   I = {:.5f} ± {:.5f}".format(*row))
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "voltage", "ylabel": "current"})
    axes.errorbar(voltages, currents, errors, fmt="o-")
    figure.savefig("current_voltage.png", dpi=110)
