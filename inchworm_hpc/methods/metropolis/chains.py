"""What the two Metropolis methods share: handing out chains, and their statistics."""

from collections.abc import Callable, Sequence

import numpy as np

from inchworm_hpc.contour.evolution import phases
from inchworm_hpc.contour.problem import Problem, Structure
from inchworm_hpc.contour.store import State
from inchworm_hpc.methods.method import RowMethod, Stop
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.metropolis.factors import BareDot
from inchworm_hpc.sampling.metropolis.moves import LAST_BIN, MOVES, Tally
from inchworm_hpc.sampling.qmc.strata import Tapes
from inchworm_hpc.sampling.qmc.walker import FIXED_POINT
from inchworm_hpc.sampling.streams import Purpose, chain_key, stream_key

#: A pair's samples are cut into chains of at most this length, so that ranks can share them.
_LONGEST_CHAIN = 1 << 16
#: Rough figures for one Metropolis move, and for all else that a pair takes.
_MOVE_SECONDS, _PAIR_SECONDS = 4e-7, 2e-5


def bare_dot(problem: Problem) -> BareDot:
    lines, lowers = problem.sampled_lines.of_operator, problem.channels.lowers
    return BareDot(
        rotation=np.exp(-1j * phases(problem.hamiltonian, problem.dt, problem.steps)),
        rho=np.einsum("nii->ni", problem.impurity.densities).real.copy(),
        slots=np.einsum("nii->ni", problem.layout.slots).copy(),
        lines=np.array([lines[lowers == 0][0], lines[lowers == 1][0]]),
    )


class ChainMethod(RowMethod):
    """A Metropolis method. It solves the paper's model, whose propagators are diagonal in its four states."""

    def __init__(self, problem: Problem, team: Team, runs: Sequence[int], tapes: Tapes) -> None:
        super().__init__(problem, team, runs, tapes)
        self.dot = bare_dot(problem)
        self.signs = self.records["average_sign"]
        self._orders, self._moves = self.records["order_histogram"], self.records["move_counts"]

    @classmethod
    def stepping_seconds(cls, structure: Structure) -> float:
        return _PAIR_SECONDS * cls.pairs(structure)

    @classmethod
    def first_records(cls, structure: Structure) -> State:
        return super().first_records(structure) | {
            "average_sign": np.ones(()),
            "order_histogram": np.zeros(LAST_BIN + 1, np.int64),
            "move_counts": np.zeros((len(MOVES), 2), np.int64),
        }

    def record_populations(self, n: int, row: int, populations: np.ndarray) -> None:
        """Store populations[initial, state], and the magnetisation."""
        n_up, n_down = self.problem.impurity.occupations.T
        magnetization = populations[:, n_up > n_down] - populations[:, n_up < n_down]
        self.records["curves"][n, row] = np.column_stack([populations, magnetization])

    def run_chains(
        self,
        front: tuple[int, int],
        active: Sequence[int],
        samples: Sequence[int],
        width: int,
        chain: Callable[[int, int, int, np.uint64, Tally, np.ndarray], None],
        stop: Stop,
    ) -> np.ndarray | None:
        """The mean over chains of `width` numbers, as [run, pair, number], or None if stopped.

        `front` is (row, part of the row). chain(n, pair, steps, key, tally, out) runs one chain.
        """
        chains = -(-np.array(samples) // _LONGEST_CHAIN)
        ends, row = np.cumsum(chains), front[0]
        total = int(ends[-1])
        keys = [stream_key(self.problem.seed, Purpose.CHAIN, self.runs[n], *front) for n in active]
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

        if not self.team.distribute(
            len(active) * total, _PAIR_SECONDS + _MOVE_SECONDS * sum(samples) / total, work, stop
        ):
            return None
        for array in (sums, orders, moves):
            self.team.add_up(array)
        self.samples_drawn += int(orders.sum())
        for n in self.team.node.owned(active):
            for record, new in ((self._orders, orders), (self._moves, moves)):
                record[n, row] = new[active.index(n)] + (record[n, row] if front[1] else 0)
        return sums / FIXED_POINT
