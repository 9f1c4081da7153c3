"""The half-filled Hubbard model on the Bethe lattice, by dynamical mean-field theory on the real axis.

mpirun -n 2 python jobs/dmft_bethe.py --U 2 --beta 10 --order 3

The half bandwidth is 1, so the hopping is 1/2, and the self-consistency is Γ(ω) = π A(ω) / 4.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.ndimage import gaussian_filter1d

import inchworm_hpc as iw

parser = argparse.ArgumentParser(description=__doc__)
defaults = {"U": 2.0, "beta": 10.0, "order": 3, "samples": 256, "memory": 60.0, "smoothing": 0.0}
defaults |= {"settling": 12, "averaged": 8}  # iterations
for name, default in defaults.items():
    parser.add_argument(f"--{name}", type=type(default), default=default, help=f"by default {default}")
options, comm = parser.parse_args(), MPI.COMM_WORLD
U, beta = options.U, options.beta
solver = {"t_max": np.inf, "dt": 0.1, "memory_cutoff": options.memory, "max_order": options.order, "runs": 4}

omega = np.linspace(-1, 1, 600) * (U / 2 + 4)  # not 0, where an insulator's Σ has its pole
to_half_beta = -np.gradient(omega) / (2 * np.cosh(beta * omega / 2))  # G(β/2) is A times this
width = np.hypot(U / 2, 0.5)
spectrum = np.exp(-0.5 * (omega / width) ** 2) / (np.sqrt(2 * np.pi) * width)  # a metal with no sharp edge
result, history = None, []
for iteration in range(options.settling + options.averaged):
    lead = iw.TableLead(omega=omega, gamma=np.pi / 4 * spectrum, beta=beta)
    own_solver = iw.Solver(samples=options.samples, seed=iteration, **solver)
    result = iw.solve(
        iw.Job(model=iw.Model(U=U, epsilon=-U / 2), leads=[lead], solver=own_solver), comm=comm, start=result
    )
    green = iw.green_functions(result, comm=comm)

    # The lattice's G from Σ settles in a few iterations. The impurity's own G would ring for many.
    z = omega + U / 2 - green.self_energy(omega).mean
    z = z.real + 1j * np.maximum(z.imag, 1e-9)  # noise must not make Σ acausal
    lattice = -2 * (z - np.sqrt(z - 1) * np.sqrt(z + 1)).imag / np.pi
    spectrum = (lattice + lattice[::-1]) / 2  # half filling is symmetric
    if options.smoothing:  # an insulator's sharp edges would need a very long memory
        spectrum = gaussian_filter1d(spectrum, options.smoothing / (omega[1] - omega[0]))

    history.append([result.mean("double")[0], spectrum @ to_half_beta, *spectrum])
    if comm.rank == 0:
        print("{:2}: P(double) = {:.5f}, G(β/2) = {:.5f}".format(iteration, *history[-1][:2]), flush=True)

if comm.rank == 0:
    # An iteration keeps about 0.6 of the last one's error, which doubles the error of their mean.
    late = np.array(history[options.settling :])
    mean, error = late.mean(0), 2 * late.std(0, ddof=1) / np.sqrt(len(late))
    print(f"P(double) = {mean[0]:.5f} ± {error[0]:.5f}, G(β/2) = {mean[1]:.5f} ± {error[1]:.5f}")
    figure = Figure(figsize=(4.5, 3), layout="constrained")
    title = f"U = {U:g}, β = {beta:g}, order {options.order}"
    axes = figure.subplots(subplot_kw={"xlabel": "ω", "ylabel": "A(ω)", "title": title})
    axes.plot(omega, mean[2:])
    axes.fill_between(omega, mean[2:] - error[2:], mean[2:] + error[2:], alpha=0.3)
    figure.savefig("dmft_bethe.png", dpi=110)
