"""What the two Metropolis methods share: handing out chains, and their statistics."""

from collections.abc import Callable, Sequence

import numpy as np

from inchworm_hpc.contour.evolution import phases
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.store import State
from inchworm_hpc.contour.structure import Structure
from inchworm_hpc.methods.method import Method
from inchworm_hpc.model.dot import STATES
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.factors import BareDot
from inchworm_hpc.sampling.moves import LAST_BIN, MOVES, Tally
from inchworm_hpc.sampling.streams import Purpose, chain_key, stream_key
from inchworm_hpc.sampling.walker import FIXED_POINT

#: A pair's samples are cut into chains of at most this length, so that ranks can share them.
_LONGEST_CHAIN = 1 << 16
STEP_SECONDS = 4e-7


def bare_dot(problem: Problem) -> BareDot:
    lines, lowers = problem.lines.of_operator, problem.channels.lowers
    return BareDot(
        rotation=np.exp(-1j * phases(problem.hamiltonian, problem.dt, problem.steps)),
        rho=np.einsum("nii->ni", problem.impurity.densities).real.copy(),
        slots=np.einsum("nii->ni", problem.layout.slots).copy(),
        lines=np.array([lines[lowers == 0][0], lines[lowers == 1][0]]),
    )


class ChainMethod(Method):
    """For the paper's model, whose propagators are diagonal in its four states."""

    def __init__(self, problem: Problem, team: Team, runs: Sequence[int]) -> None:
        super().__init__(problem, team, runs)
        self.dot = bare_dot(problem)
        self.signs = self.records["average_sign"]
        self._orders, self._moves = self.records["order_histogram"], self.records["move_counts"]

    @classmethod
    def first_records(cls, structure: Structure) -> State:
        return super().first_records(structure) | {
            "average_sign": np.ones(()),
            "order_histogram": np.zeros(LAST_BIN + 1, np.int64),
            "move_counts": np.zeros((len(MOVES), 2), np.int64),
        }

    def record_populations(self, n: int, row: int, populations: np.ndarray) -> None:
        """Store populations[initial, state], and the magnetisation."""
        magnetization = populations[:, STATES.index("up")] - populations[:, STATES.index("down")]
        self.records["curves"][n, row] = np.column_stack([populations, magnetization])

    def run_chains(
        self,
        front: tuple[int, int],
        active: Sequence[int],
        samples: Sequence[int],
        width: int,
        chain: Callable[[int, int, int, np.uint64, Tally, np.ndarray], None],
        stop: Callable[[], bool],
    ) -> np.ndarray | None:
        """The mean over chains of `width` numbers, as [run, pair, number], or None if stopped.

        `front` is (row, part of the row). chain(n, pair, steps, key, tally, out) runs one chain.
        """
        chains = -(-np.array(samples) // _LONGEST_CHAIN)
        ends, row = np.cumsum(chains), front[0]
        total = int(ends[-1])
        keys = [stream_key(self.problem.solver.seed, Purpose.CHAIN, self.runs[n], *front) for n in active]
        sums = np.zeros((len(active), len(samples), width), np.int64)
        orders, moves = (np.zeros((len(active), *a.shape[2:]), np.int64) for a in (self._orders, self._moves))
        out = np.zeros(width)

        def work(chunk: range) -> None:
            with self.team.clock("sampling"):
                for unit in chunk:
                    place, item = divmod(unit, total)
                    pair = int(ends.searchsorted(item, "right"))
                    steps, tally = samples[pair] // int(chains[pair]), Tally(orders[place], moves[place])
                    chain(active[place], pair, steps, np.uint64(chain_key(keys[place], item)), tally, out)
                    sums[place, pair] += np.rint(out * (FIXED_POINT / chains[pair])).astype(np.int64)

        if not self.team.distribute(len(active) * total, 2e-5 + STEP_SECONDS * sum(samples) / total, work, stop):
            return None
        for array in (sums, orders, moves):
            self.team.add_up(array)
        self.samples_drawn += int(orders.sum())
        for n in self.team.node.owned(active):
            for record, new in ((self._orders, orders), (self._moves, moves)):
                record[n, row] = new[active.index(n)] + (record[n, row] if front[1] else 0)
        return sums / FIXED_POINT
