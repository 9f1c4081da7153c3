"""QuTiP's hierarchical equations of motion on the same jobs, one after the other. Needs the `heom` extra."""

import resource
import time

import numpy as np
import qutip
from common import POPULATIONS, REFERENCE, late_error, reference_job, table, warm_up
from heom import fitted_baths, pade_baths
from qutip.solver.heom import HEOMSolver
from threadpoolctl import threadpool_limits

import inchworm_hpc as iw

DOT = [qutip.fdestroy(2, spin) for spin in range(2)]


def heom(job: iw.Job, baths: list, depth: int, times: np.ndarray) -> tuple[np.ndarray, float]:
    up, down = (d.dag() * d for d in DOT)
    projectors = [(1 - up) * (1 - down), up * (1 - down), (1 - up) * down, up * down]
    start = time.process_time()
    hamiltonian = job.model.epsilon * (up + down) + job.model.U * up * down
    solver = HEOMSolver(hamiltonian, baths, depth, options={"progress_bar": False, "nsteps": 100000})
    found = solver.run(projectors[1], times, e_ops=projectors).expect
    return np.real(found), time.process_time() - start


def populations(result: iw.Result, times: np.ndarray) -> np.ndarray:
    return np.array([np.interp(times, result.times, result.mean(column)) for column in POPULATIONS])


warm_up()
with threadpool_limits(1):
    lines = [line for line in (REFERENCE / "heom_lorentzian.csv").read_text().splitlines() if line[0].isdigit()]
    times, *known = np.loadtxt(lines, delimiter=",").T
    job, rows = reference_job("heom_lorentzian"), []
    for depth in (2, 3, 4):
        found, seconds = heom(job, pade_baths(job.leads[0], DOT, 5), depth, times)
        rows.append((f"HEOM, depth {depth}, 5 exponents", seconds, f"{np.abs(found - known).max():.1e}"))
    result = iw.solve(job)
    rows.append(("inchworm, order 4", result.timings["cpu"], f"{np.abs(populations(result, times) - known).max():.1e}"))
    table(["heom_lorentzian", "CPU s", "distance from converged HEOM"], rows)

    job, times = reference_job(), np.linspace(0, 10, 21)
    result = iw.solve(job)
    rows = [
        (
            "inchworm, order 4",
            result.timings["cpu"],
            resource.getrusage(0).ru_maxrss / 1e6,
            f"± {late_error(result):.1e}",
        )
    ]
    for depth in (3, 4):
        found, seconds = heom(job, fitted_baths(job.leads[0], job.solver.t_max, DOT, 10), depth, times)
        distance = f"{np.abs(found - populations(result, times)).max():.1e}"
        rows.append((f"HEOM, depth {depth}, 10 exponents", seconds, resource.getrusage(0).ru_maxrss / 1e6, distance))
    table(["kondo_order4", "CPU s", "peak GB so far", "distance from inchworm"], rows)
