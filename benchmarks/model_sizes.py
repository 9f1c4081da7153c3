"""How the set-up, the tapes and the cost of a sample grow with the modes and the order, and which are refused.

The models are one, two and three Kanamori orbitals at half filling. Each case has a process of its own, and takes no
tape from the cache. The set-up is that of all orders up to the given one. The terms and samples are of that one alone.
"""

import argparse
import time
from collections.abc import Iterator
from unittest import mock

import numpy as np
from common import Overrun, fastest, in_subprocess, peak_gigabytes, table, warm_up
from walking import walk_arguments

import inchworm_hpc as iw
from inchworm_hpc.io.tapecache import TapeCache
from inchworm_hpc.jit import simd
from inchworm_hpc.methods.differential import Differential
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.runner.problem import problem_of
from inchworm_hpc.runner.tapes import self_energy_tapes
from inchworm_hpc.sampling.qmc import walker
from inchworm_hpc.sampling.qmc.strata import MAX_VERTICES, self_energy_strata

U, J, ROWS = 4.0, 0.75, 12


def kanamori_job(count: int, order: int) -> iw.Job:
    orbitals = "abc"[:count]
    modes = [f"{orbital}_{spin}" for orbital in orbitals for spin in ("up", "down")]
    level = -(U + (count - 1) * (2 * U - 5 * J)) / 2
    hamiltonian = iw.kanamori(orbitals=list(orbitals), U=U, J=J) + level * sum(map(iw.n, modes))
    initial = "*".join(f"cdag({mode})" for mode in ("a_up", "b_down", "c_up")[:count])
    return iw.Job(
        model=iw.Model(modes=modes, hamiltonian=hamiltonian, initial=initial),
        leads=[iw.FlatLead(gamma=0.25, cutoff=10, nu=10, beta=50)],
        solver=iw.Solver(t_max=ROWS * 0.05, dt=0.05, max_order=order, runs=1),
    )


def measure(orbitals: int, order: int) -> list:
    """The seconds of set-up, the terms of all tapes, the nanoseconds a sample, and the peak memory."""
    warm_up()
    start = time.process_time()
    problem = problem_of(kanamori_job(orbitals, order))
    try:
        with mock.patch.object(TapeCache, "get", lambda _cache, _key, build: build()):
            tapes = self_energy_tapes(problem, Team(), Stopper())
    except iw.InputError:
        return [time.process_time() - start, "refused", "", peak_gigabytes()]
    set_up = time.process_time() - start
    tapes = {key: tape for key, tape in tapes.items() if key[0] == order}
    terms = sum(len(tape.terms) for tape in tapes.values())

    # The walkers read the propagators of order 1, and draw evenly from all strata.
    method, strata = Differential(problem, Team(), [0], {}), self_energy_strata(tapes, True)
    for row in range(1, ROWS + 1):
        method.advance(row, [0], bool)
    blocks = np.full(len(strata.table), 1 + 256 // len(strata.table))
    maps = np.ones((len(blocks), MAX_VERTICES, 2))
    quota = walker.Quota(ends=np.cumsum(blocks), used=0 * blocks, maps=maps)
    seconds = fastest(walker.walk, *walk_arguments(method, strata, quota, ROWS), repeats=2)
    return [set_up, f"{terms:,}", f"{1e9 * seconds / (simd.LANES * blocks.sum()):,.0f}", peak_gigabytes()]


def rows(orbitals: int) -> Iterator[list]:
    """Up to the first order that is refused."""
    for order in range(2, arguments.max_order + 1):
        try:
            found = in_subprocess(measure, orbitals, order, seconds=arguments.seconds, gigabytes=arguments.gigabytes)
        except Overrun as overrun:
            yield [2 * orbitals, order, overrun, "", "", ""]
            continue
        yield [2 * orbitals, order, *found]
        if "refused" in found:
            return


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orbitals", type=int, nargs="+", choices=[1, 2, 3], default=[1, 2, 3])
    parser.add_argument("--max-order", type=int, default=6)
    parser.add_argument("--seconds", type=float, default=120, help="of CPU time for each case")
    parser.add_argument("--gigabytes", type=float, default=8, help="of memory for each case")
    arguments = parser.parse_args()
    warm_up()
    header = ["modes", "order", "set-up s", "terms", "ns a sample", "peak GB"]
    table(header, (row for orbitals in arguments.orbitals for row in rows(orbitals)))
