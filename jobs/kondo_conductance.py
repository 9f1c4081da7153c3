"""The linear conductance of a Kondo dot, from far above its Kondo temperature to far below.

mpirun -n 2 python jobs/kondo_conductance.py

Between two equal leads it is ∫ (−df/dω) πΓ(ω) A(ω) dω, in units of 2e²/h. So the spectrum in equilibrium gives it.
"""

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import inchworm_hpc as iw

#: By temperature: the order of the propagators, and that of the Green's functions, which converge more slowly.
ORDERS = {10: (3, 4), 3: (4, 4), 1: (4, 5), 0.5: (5, 6), 0.2: (6, 7), 0.1: (6, 8), 0.05: (7, 8), 0.02: (8, 9)}
comm, points = MPI.COMM_WORLD, []


def conductance(green: iw.GreenFunctions, temperature: float, estimator: str = "direct") -> tuple[float, float]:
    """Its mean and its standard error."""
    omega = np.linspace(-1, 1, 1201) * min(15 * temperature, 12)
    gamma = 1 / (1 + np.exp(10 * (np.abs(omega) - 10)))
    window = np.gradient(omega) / (4 * temperature * np.cosh(omega / temperature / 2) ** 2)
    runs = green.spectrum(omega, estimator=estimator).runs @ (np.pi * gamma * window)
    return runs.mean(), runs.std(ddof=1) / np.sqrt(len(runs))


for temperature, (order, order_of_green) in ORDERS.items():
    job = iw.Job(
        model=iw.Model(U=8, epsilon=-4),
        leads=[iw.FlatLead(gamma=1, cutoff=10, nu=10, temperature=temperature)],
        solver=iw.Solver(t_max=np.inf, dt=0.05, max_order=order, samples=32),
    )
    result = iw.solve(job, comm=comm)
    lower, green = (iw.green_functions(result, max_order=order_of_green - n, samples=1024, comm=comm) for n in (1, 0))
    mean, error = conductance(green, temperature)
    points.append((temperature, mean, error))
    if comm.rank == 0:
        change = f"order {order_of_green} has added {mean / conductance(lower, temperature)[0] - 1:+.1%}"
        by_dyson = f"Dyson's equation gives {conductance(green, temperature, 'dyson')[0]:.4f}"
        print(f"T = {temperature:g}: G = {mean:.4f} ± {error:.4f}; {change}; {by_dyson}", flush=True)

if comm.rank == 0:
    figure = Figure(figsize=(4.5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(*np.transpose(points), marker="o")
    axes.set(xscale="log", xlabel="T / Γ", ylabel="G / (2e²/h)", ylim=(0, 1))
    figure.savefig("kondo_conductance.png", dpi=110)
