"""The inchworm algorithm as printed: full propagators before t_↑, and bare ones after it."""

import functools
from collections.abc import Sequence

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.store import State, Store
from inchworm_hpc.diagrams.rules import NONE, Rules
from inchworm_hpc.diagrams.sums import self_energy_tape
from inchworm_hpc.methods.method import RUNAWAY, Stop
from inchworm_hpc.methods.metropolis.chains import ChainMethod
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.physics.impurity import fock_annihilators
from inchworm_hpc.sampling.metropolis.moves import Tally
from inchworm_hpc.sampling.metropolis.step_chain import Pair, step_chain
from inchworm_hpc.sampling.programs import Programs, join
from inchworm_hpc.sampling.qmc.strata import Tapes

#: Shorter chains would cost more in overhead and warm-up than in steps.
_SHORTEST_CHAIN = 32


def _plain_rules() -> Rules:
    """One orbital, with a slot for each state. Line 0 ends in a d†, and line 1 in a d."""
    lower = fock_annihilators(2) + 0j
    slots = np.where(np.eye(4, dtype=bool), np.arange(4), NONE)[None]
    lines = np.array([0, 0, 1, 1])
    return Rules(
        operators=np.concatenate([lower.swapaxes(1, 2), lower]),
        partner=np.array([2, 3, 0, 1]),
        fermionic=np.ones(4, bool),
        lines=lines,
        last_lines=lines[None],
        last_weights=np.ones((1, 4)),
        last_is_odd=np.zeros(1, bool),
        parity=np.zeros(4, int),  # one tape serves all states
        slots=slots,
        signs=np.ones_like(slots),
    )


@functools.cache
def step_tapes(max_order: int) -> Programs:
    """The diagrams without their first and last propagator, for each order and number of vertices after t_↑."""
    keys = [(order, fresh) for order in range(1, max_order + 1) for fresh in range(1, 2 * order + 1)]
    return join([self_energy_tape(_plain_rules(), order, 0, 0, fresh) for order, fresh in keys])


class FiniteStep(ChainMethod):
    """A row takes two fronts, since its diagonal pair needs the rest of the row."""

    def __init__(self, problem: Problem, team: Team, runs: Sequence[int], tapes: Tapes) -> None:
        super().__init__(problem, team, runs, tapes)
        self.store = Store(problem, len(runs), team.node.zeros, team.node.owned(range(len(runs))))
        team.node.barrier()
        self._states = self.dot.rho.shape[1]
        self._tapes = step_tapes(problem.max_order or 1)
        # The populations pass from row to row through two pairs: the diagonal, and the one a step beside it.
        # The others enter through an integral that falls with their lag, and with a constant H each G serves
        # all later rows. Samples are shared out in that proportion.
        lags, unit = np.arange(problem.steps + 1), min(self.store.tables[0].lines.unit, 0.5)
        shares = unit / (1 + lags * unit) ** 1.5
        self._g_shares = shares * ((lags[::-1] + 1) / 2 if problem.time_invariant else 1)
        self._k_shares = np.where((lags == 0) | (lags == problem.inch_steps), 1, shares)
        g_pairs, k_pairs = (np.ones_like(lags) if problem.time_invariant else lags[::-1] + 1)[1:], lags[::-1]
        mean = (g_pairs @ self._g_shares[1:] + k_pairs @ self._k_shares) / (g_pairs.sum() + k_pairs.sum())
        self._samples = problem.samples / mean

    def _pairs(self, row: int, diagonal: bool) -> list[Pair]:
        """K(t, 0) = G(t, 0) ρ(0) needs no pair of its own."""
        kinds = range(1, len(self.dot.slots))
        if diagonal:
            starts = [(kind, -row) for kind in kinds]
        else:
            starts = [(0, column) for column in range(1 if self.problem.time_invariant else row)]
            starts += [(kind, -column) for kind in kinds for column in range(1, row)]
        inch, known = self.problem.inch_steps, row if diagonal else row - 1
        return [Pair(kind, float(start), float(max(start, row - inch)), float(row), known) for kind, start in starts]

    def _share(self, pair: Pair) -> int:
        shares = self._k_shares if pair.kind else self._g_shares
        return max(int(self._samples * shares[int(pair.end - abs(pair.start))]), _SHORTEST_CHAIN)

    def _front(self, row: int, diagonal: bool, active: Sequence[int], stop: Stop) -> bool:
        pairs, store, states = self._pairs(row, diagonal), self.store, self._states
        slots = self.dot.slots
        twins = slots[:, :, None] == slots[:, None]
        g_slots, k_slots = slots[0], slots[1:] - self.problem.layout.g_size

        def chain(n: int, pair: int, steps: int, key: np.uint64, tally: Tally, out: np.ndarray) -> None:
            values = out[:-1].view(complex)
            moduli = step_chain(self._tapes, store.tables[n], self.dot, pairs[pair], steps, key, tally, values)
            out[-1] = np.log1p(moduli)  # it grows exponentially with t_f − t_↑, and the sums have a fixed range

        means = self.run_chains((row, diagonal), active, [self._share(p) for p in pairs], 2 * states + 1, chain, stop)
        if means is None:
            return False
        for n in self.team.node.owned(active):
            found, g = means[active.index(n)], store.g_row(row)[n]
            for pair, values in zip(pairs, found[:, :-1].copy().view(complex), strict=True):
                values = (twins[pair.kind] * values).sum(1) / twins[pair.kind].sum(1)
                lag = row - int(abs(pair.start))
                if pair.kind:
                    store.k[n, k_slots[pair.kind - 1], row, lag] = values.real if diagonal else values
                else:
                    g[g_slots, lag] = values
            if diagonal:
                populations = store.k[n, k_slots, row, 0].real
                self.record_populations(n, row, populations)
                self.signs[n, row] = np.abs(populations).sum() / np.expm1(found[:, -1]).sum()
            else:
                g[:, 0] = 1
                store.k[n, k_slots, row, row] = g[g_slots, row] * self.dot.rho
                # A guess of the diagonal, which only completes the interpolation stencils beside it.
                store.k[n, :, row, 0] = 2 * store.k[n, :, row - 1, 0] - store.k[n, :, max(row - 2, 0), 0]
            store.publish(n, row)
        self.team.node.barrier()
        return True

    def advance(self, row: int, active: Sequence[int], stop: Stop) -> bool:
        with self.team.clock("stepping"):
            return self._front(row, False, active, stop) and self._front(row, True, active, stop)

    def ran_away(self, row: int, active: Sequence[int]) -> bool:
        return not np.all(np.abs(self.store.k[list(active), :, row, 0]) < RUNAWAY)

    def effort(self, row: int) -> float:
        g = self._g_shares[row] if self.problem.time_invariant else self._g_shares[1 : row + 1].sum()
        return float(g + len(self.dot.rho) * self._k_shares[:row].sum())

    def pack(self, n: int, done: int) -> State:
        return self.store.pack(n, done)

    def unpack(self, n: int, done: int, state: State) -> None:
        self.store.unpack(n, done, state)
