"""The bare hybridization expansion: each time is a simulation of its own."""

from collections.abc import Callable, Sequence

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.store import bath_tables
from inchworm_hpc.methods.chains import ChainMethod
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.bare_chain import bare_chain
from inchworm_hpc.sampling.moves import Tally


class Bare(ChainMethod):
    """The trace is 1 at every order, so the populations are normalised by the average sign."""

    def __init__(self, problem: Problem, team: Team, runs: Sequence[int]) -> None:
        super().__init__(problem, team, runs)
        self._tables = bath_tables(problem)
        self._sources = np.flatnonzero(self.dot.rho.any(0)).tolist()

    def advance(self, row: int, active: Sequence[int], stop: Callable[[], bool]) -> bool:
        solver, rho = self.problem.solver, self.dot.rho

        def chain(_n: int, source: int, steps: int, key: np.uint64, tally: Tally, out: np.ndarray) -> None:
            bare_chain(
                self._tables, self.dot, self._sources[source], row, solver.max_order or 0, steps, key, tally, out
            )

        means = self.run_chains((row, 0), active, [solver.samples] * len(self._sources), rho.shape[1], chain, stop)
        if means is None:
            return False
        for n in self.team.node.owned(active):
            found = means[active.index(n)]
            signs = found.sum(1, keepdims=True)
            with np.errstate(all="ignore"):
                self.record_populations(n, row, (rho[:, self._sources, None] * (found / signs)).sum(1))
            self.signs[n, row] = signs.mean()
        self.team.node.barrier()
        return True

    def effort(self, row: int) -> float:
        order = min(1 + row * self._tables.lines.unit, self.problem.solver.max_order or np.inf)
        return 1 + 0.3 * order + 0.02 * order**2
