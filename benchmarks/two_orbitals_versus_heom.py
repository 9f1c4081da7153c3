"""Two Kanamori orbitals by inchworm and by QuTiP's HEOM, in a warm bath and in a cold one. Needs the `heom` extra.

Each attempt has a process of its own, with limits on its CPU time and memory. HEOM's hierarchy holds a density matrix
for each choice of up to `depth` of all exponents. Distances are the largest of any occupation at any time.
"""

import argparse
import math
import time
from collections.abc import Iterator

import numpy as np
import qutip
from common import OCCUPATIONS, ROOT, TWO_ORBITALS, Overrun, in_subprocess, peak_gigabytes, table, warm_up
from heom import fitted_baths, pade_baths
from qutip.solver.heom import HEOMSolver
from threadpoolctl import threadpool_limits

import inchworm_hpc as iw

WARM = ROOT / "benchmarks" / "reference" / "general_kanamori_heom.toml"
MODES = len(OCCUPATIONS)
#: Inchworm's (order, samples), and HEOM's (exponents, depth).
WARM_ATTEMPTS = [(2, 64), (3, 256), (4, 256)], [(2, 2), (4, 2), (2, 3), (3, 3), (4, 3), (2, 4), (4, 4)]
COLD_ATTEMPTS = [(2, 32), (3, 128), (4, 128)], [(6, 2), (10, 2), (6, 3), (10, 3), (10, 4)]

#: The occupations as [mode, time], the CPU seconds, the peak gigabytes, and the largest standard error.
Outcome = tuple[np.ndarray, float, float, float]


def kanamori_hamiltonian(lowering: list[qutip.Qobj]) -> qutip.Qobj:
    """That of both jobs, written in QuTiP's operators."""
    level, U, J = -3.5, 4.0, 0.75
    a_up, a_down, b_up, b_down = lowering
    n_a_up, n_a_down, n_b_up, n_b_down = (d.dag() * d for d in lowering)
    n_a, n_b = n_a_up + n_a_down, n_b_up + n_b_down
    spin_flip = a_up.dag() * a_down * b_down.dag() * b_up
    pair_hopping = a_up.dag() * a_down.dag() * b_down * b_up
    densities = U * (n_a_up * n_a_down + n_b_up * n_b_down) + (U - 2 * J) * n_a * n_b
    parallel = n_a_up * n_b_up + n_a_down * n_b_down
    exchange = pair_hopping + pair_hopping.dag() - spin_flip - spin_flip.dag() - parallel
    return level * (n_a + n_b) + densities + J * exchange


def by_heom(job: iw.Job, times: np.ndarray, exponents: int, depth: int) -> Outcome:
    lowering = [qutip.fdestroy(MODES, mode).to("csr") for mode in range(MODES)]
    start = qutip.basis([2] * MODES, [1, 0, 0, 1]).proj()
    (lead,) = job.leads
    if lead.band == "lorentzian":
        baths = pade_baths(lead, lowering, exponents)
    else:
        baths = fitted_baths(lead, job.solver.t_max, lowering, exponents)
    # QuTiP's default tolerances are far tighter than the hierarchy's own error, and would only cost it time.
    options = {"progress_bar": False, "nsteps": 100_000, "atol": 1e-7, "rtol": 1e-5}
    began = time.process_time()
    with threadpool_limits(1):
        solver = HEOMSolver(kanamori_hamiltonian(lowering), baths, depth, options=options)
        occupations = solver.run(start, times, e_ops=[d.dag() * d for d in lowering]).expect
    return np.real(occupations), time.process_time() - began, peak_gigabytes(), 0.0


def by_inchworm(job: iw.Job, times: np.ndarray, order: int, samples: int) -> Outcome:
    warm_up()
    settings = {"max_order": order, "samples": samples, "t_max": times[-1], "target_error": None}
    result = iw.solve(job.with_settings({f"solver.{key}": value for key, value in settings.items()}))
    occupations = np.array([np.interp(times, result.times, result.mean(column)) for column in OCCUPATIONS])
    error = max(result.error(column).max() for column in OCCUPATIONS)
    return occupations, result.timings["cpu"], peak_gigabytes(), error


def hierarchy_size(exponents: int, depth: int) -> int:
    """Each mode has its exponents twice, for particles and for holes."""
    return sum(math.comb(2 * MODES * exponents, level) for level in range(depth + 1))


def cells(outcome: Outcome, known: np.ndarray) -> list:
    occupations, seconds, gigabytes, error = outcome
    return [seconds, gigabytes, f"{error:.1e}" if error else "", f"{np.abs(occupations - known).max():.1e}"]


def race(job: iw.Job, times: np.ndarray, attempts: tuple[list, list], known: np.ndarray | None) -> Iterator[list]:
    """Without a known answer, distances are from inchworm's highest order."""
    outcomes = {
        order: in_subprocess(by_inchworm, job, times, order, math.ceil(samples * arguments.effort))
        for order, samples in attempts[0]
        if order <= arguments.max_order
    }
    known = outcomes[max(outcomes)][0] if known is None else known
    for order, outcome in outcomes.items():
        yield [f"inchworm, order {order}", "", *cells(outcome, known)]
    limits, too_large = {"seconds": arguments.seconds, "gigabytes": arguments.gigabytes}, math.inf
    for exponents, depth in sorted(attempts[1], key=lambda attempt: hierarchy_size(*attempt)):
        size = hierarchy_size(exponents, depth)
        label = [f"HEOM, {exponents} exponents, depth {depth}", f"{size:,}"]
        if size >= too_large:
            yield [*label, "not tried", "", "", ""]
            continue
        try:
            yield [*label, *cells(in_subprocess(by_heom, job, times, exponents, depth, **limits), known)]
        except Overrun as overrun:
            too_large = size
            yield [*label, overrun, "", "", ""]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=["warm", "cold"], default=["warm", "cold"])
    parser.add_argument("--seconds", type=float, default=50, help="of CPU time for each attempt of HEOM")
    parser.add_argument("--gigabytes", type=float, default=8, help="of memory for each attempt of HEOM")
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies inchworm's samples")
    parser.add_argument("--max-order", type=int, choices=[2, 3, 4], default=4)
    parser.add_argument("--t-max", type=float, default=math.inf, help="end both jobs early")
    arguments = parser.parse_args()
    warm_up()
    header = ["density matrices", "CPU s", "peak GB", "standard error"]
    if "warm" in arguments.jobs:
        lines = [line for line in WARM.with_suffix(".csv").read_text().splitlines() if line[0].isdigit()]
        reference = np.loadtxt(lines, delimiter=",")
        times, *known = reference[reference[:, 0] <= arguments.t_max, : 1 + MODES].T
        rows = race(iw.load_job(WARM), times, WARM_ATTEMPTS, np.array(known))
        table([WARM.stem, *header, "distance from the reference"], rows)
    if "cold" in arguments.jobs:
        times = np.linspace(0, 10, 51)
        rows = race(iw.load_job(TWO_ORBITALS), times[times <= arguments.t_max], COLD_ATTEMPTS, None)
        table([TWO_ORBITALS.stem, *header, "distance from inchworm's highest order"], rows)
