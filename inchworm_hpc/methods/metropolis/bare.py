"""The bare hybridization expansion: each time is a simulation of its own."""

from collections.abc import Sequence

import numpy as np

from inchworm_hpc.contour.problem import Problem, Structure
from inchworm_hpc.contour.store import bath_tables
from inchworm_hpc.methods.method import Stop
from inchworm_hpc.methods.metropolis.chains import ChainMethod
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.metropolis.bare_chain import bare_chain
from inchworm_hpc.sampling.metropolis.moves import Tally
from inchworm_hpc.sampling.qmc.strata import Tapes


class Bare(ChainMethod):
    """The trace is 1 at every order, so the populations are normalised by the average sign."""

    def __init__(self, problem: Problem, team: Team, runs: Sequence[int], tapes: Tapes) -> None:
        super().__init__(problem, team, runs, tapes)
        self._tables = bath_tables(problem)
        self._sources = np.flatnonzero(self.dot.rho.any(0)).tolist()

    @classmethod
    def pairs(cls, structure: Structure) -> int:
        """Each time has a pair for each Fock state that has weight in an initial state."""
        return structure.steps * int(structure.impurity.densities.any((0, 1)).sum())

    @classmethod
    def run_bytes(cls, structure: Structure) -> int:
        return 1000 * structure.steps

    def advance(self, row: int, active: Sequence[int], stop: Stop) -> bool:
        problem, rho = self.problem, self.dot.rho

        def chain(_n: int, source: int, steps: int, key: np.uint64, tally: Tally, out: np.ndarray) -> None:
            bare_chain(
                self._tables, self.dot, self._sources[source], row, problem.max_order or 0, steps, key, tally, out
            )

        means = self.run_chains((row, 0), active, [problem.samples] * len(self._sources), rho.shape[1], chain, stop)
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
        order = min(1 + row * self._tables.lines.unit, self.problem.max_order or np.inf)
        return 1 + 0.3 * order + 0.02 * order**2
