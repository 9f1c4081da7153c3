"""The steady state by inchworm and by QuTiP's HEOM, which solves a sparse linear system. Needs the `heom` extra.

The jobs are a biased dot at β = 1, and the Kondo model at β = 50. Each attempt has a process of its own.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import qutip
from common import POPULATIONS, REFERENCE, ROOT, Overrun, in_subprocess, peak_gigabytes, table
from heom import fitted_baths, pade_baths
from qutip.solver.heom import HEOMSolver
from threadpoolctl import threadpool_limits

import inchworm_hpc as iw

#: Each job, with inchworm's (order, samples) and HEOM's (exponents, depth).
RACES = {
    REFERENCE / "steady" / "heom.toml": ([(2, 4), (3, 32), (4, 128)], [(3, 2), (6, 2), (2, 3), (3, 3), (2, 4)]),
    ROOT / "benchmarks" / "reference" / "steady_kondo.toml": (
        [(3, 256), (4, 2048)],
        [(10, 2), (16, 2), (6, 3), (10, 3)],
    ),
}
#: A band that is no Lorentzian is fitted up to this time.
FITTED_TIME = 20.0

#: The populations, the CPU seconds, the peak gigabytes, and the largest standard error.
Outcome = tuple[np.ndarray, float, float, float]


def by_heom(job: iw.Job, exponents: int, depth: int) -> Outcome:
    lowering = [qutip.fdestroy(2, spin).to("csr") for spin in range(2)]
    up, down = (d.dag() * d for d in lowering)
    hamiltonian = job.model.epsilon * (up + down) + job.model.field * (up - down) + job.model.U * up * down
    if job.leads[0].band == "lorentzian":
        baths = [bath for lead in job.leads for bath in pade_baths(lead, lowering, exponents)]
    else:
        baths = fitted_baths(job.leads[0], FITTED_TIME, lowering, exponents)
    began = time.process_time()
    with threadpool_limits(1):
        rho, _ = HEOMSolver(hamiltonian, baths, depth).steady_state(use_mkl=False)
    projectors = [(1 - up) * (1 - down), up * (1 - down), (1 - up) * down, up * down]
    return np.real(qutip.expect(projectors, rho)), time.process_time() - began, peak_gigabytes(), 0.0


def by_inchworm(job: iw.Job, order: int, samples: int) -> Outcome:
    def solve(**solver: object) -> iw.Result:
        return iw.solve(job.with_settings({f"solver.{key}": value for key, value in solver.items()}))

    solve(max_order=2, samples=1, runs=1, target_error=None)  # loads the kernels
    result = solve(max_order=order, samples=samples, target_error=None)
    errors = [result.error(name)[0] for name in POPULATIONS]
    return (
        np.array([result.mean(name)[0] for name in POPULATIONS]),
        result.timings["cpu"],
        peak_gigabytes(),
        max(errors),
    )


def race(path: Path) -> Iterator[list]:
    job, (ours, theirs) = iw.load_job(path), RACES[path]
    known = np.array(path.with_suffix(".csv").read_text().split()[-1].split(",")[1:5], float)

    def cells(outcome: Outcome) -> list:
        populations, seconds, gigabytes, error = outcome
        return [seconds, gigabytes, f"{error:.1e}" if error else "", f"{np.abs(populations - known).max():.1e}"]

    for order, samples in ours:
        yield [f"inchworm, order {order}", *cells(in_subprocess(by_inchworm, job, order, samples))]
    for exponents, depth in theirs:
        label = f"HEOM, {exponents} exponents, depth {depth}"
        try:
            yield [label, *cells(in_subprocess(by_heom, job, exponents, depth, seconds=arguments.seconds, gigabytes=8))]
        except Overrun as overrun:
            yield [label, overrun, "", "", ""]
            return  # the others are larger


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of CPU time for each attempt of HEOM")
    arguments = parser.parse_args()
    for job_file in RACES:
        table([job_file.stem, "CPU s", "peak GB", "standard error", "distance from the reference"], race(job_file))
