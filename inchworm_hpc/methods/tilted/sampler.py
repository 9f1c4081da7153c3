"""Tilted walkers on a team of ranks: sharing out the samples, and turning their sums into functions of the lag."""

from collections.abc import Sequence

import numpy as np

from inchworm_hpc.jit.simd import LANES
from inchworm_hpc.methods.method import Stop
from inchworm_hpc.methods.tilted.bands import Band
from inchworm_hpc.methods.tilted.pieces import Diagrams, Kind, Piece
from inchworm_hpc.parallel.scheduler import by_item
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.plan import SOBOL_GAIN
from inchworm_hpc.sampling.qmc.walker import FIXED_POINT, LARGEST_SUM
from inchworm_hpc.sampling.tilted.walker import CELL_UNIT, Allotment, Strata, TiltedTables, tilted_workspace, walk

#: Runs are sampled together as long as their cells take no more than this.
_CELL_BYTES = 2**26
#: Every stratum gets this share of the mean need on top of its own, since the pilot may have missed its rare samples.
_SAFETY = 0.02
#: Real gaps have this much more noise than tilted ones with the same mean square, since Sobol points gain less.
_ROUGHNESS = 2.0


def spreads_of(piece: Piece) -> np.ndarray:
    """[stratum]: the standard deviation of a sample's effect."""
    return np.sqrt(piece.squares / SOBOL_GAIN.get(piece.order, 1.0)) * (1 if piece.tilt.depth else _ROUGHNESS)


class TiltedSampler:
    """Gives each stratum blocks in proportion to its spread / √cost, and at least one: so many `samples` in all."""

    def __init__(self, team: Team, diagrams: Diagrams, bands: list[Band], pieces: list[Piece], samples: float) -> None:
        self._team, self._programs, self._bands = team, diagrams.programs, bands
        self._combinations, self._sums = diagrams.combinations, diagrams.combinations.shape[1]
        self._space, self.pieces = tilted_workspace(diagrams.programs.registers), pieces
        self._strata = diagrams.strata(pieces)
        self._piece_of = np.repeat(np.arange(len(pieces)), [len(piece.squares) for piece in pieces])
        costs = np.concatenate(list(map(diagrams.block_costs, pieces)))
        spreads = np.concatenate(list(map(spreads_of, pieces)))
        efforts = spreads * np.sqrt(costs)
        need = (efforts + _SAFETY * efforts.mean() + 1e-300) / costs
        self._blocks_in_share, self._block_seconds = need * (samples / LANES / need.sum()), 1e-9 * costs

    def _blocks(self, shares: int) -> np.ndarray:
        return np.maximum(np.rint(self._blocks_in_share * shares), 1).astype(np.int64)

    def samples(self, shares: int) -> int:
        """The time configurations of one run, if it takes so many shares at once."""
        return LANES * int(self._blocks(shares).sum())

    def seconds(self, up_to_order: float = np.inf) -> float:
        """A rough figure for one share of one run."""
        orders = np.array([piece.order for piece in self.pieces])[self._piece_of]
        return float((self._blocks_in_share * self._block_seconds)[orders <= up_to_order].sum())

    def _cells(
        self,
        chosen: np.ndarray,
        band: Band,
        shape: tuple[int, ...],
        tables: Sequence[TiltedTables],
        keys: Sequence[np.uint64],
        shares: range,
        stop: Stop,
    ) -> np.ndarray | None:
        """Walk the chosen strata. Gives integers [run, sum, row, column, power, (re, im)] on every rank, or None."""
        blocks = self._blocks(len(shares))[chosen]
        used = np.ceil(self._blocks_in_share[chosen]).astype(np.int64) * shares.start
        allotment = Allotment(Strata(*(part[chosen] for part in self._strata)), np.cumsum(blocks), used)
        ends, elapsed = np.append(0, allotment.ends), np.append(0, np.cumsum(blocks * self._block_seconds[chosen]))
        units = int(ends[-1])  # of equal cost, and as many as there are blocks
        cells, faults = np.zeros((len(tables), self._sums, *shape, 2), np.int64), np.zeros(len(tables), np.int64)

        def work(chunk: range) -> None:
            with self._team.clock("sampling"):
                for n, *span in by_item(chunk, units):
                    first, last = np.rint(np.interp(span, elapsed * (units / elapsed[-1]), ends)).astype(int).tolist()
                    own = tables[n], keys[n], first, last, self._space, cells[n], band.cell_size
                    faults[n] += not walk(self._programs, allotment, *own)

        if not self._team.distribute(len(tables) * units, elapsed[-1] / units, work, stop):
            return None
        self._team.add_up(cells)
        self._team.add_up(faults)
        cells[faults > 0] = LARGEST_SUM * FIXED_POINT
        return cells

    def sample(
        self,
        kind: Kind,
        tables: Sequence[TiltedTables],
        keys: Sequence[np.uint64],
        owned: Sequence[int],
        stop: Stop,
        shares: range = range(1),
        order: int | None = None,
    ) -> np.ndarray | None:
        """Collective. The sums of one order, or of all, as [run, sum, lag]; or None if stopped.

        Only the runs that this rank has `owned` are filled in. Each of the `shares` has points of its own.
        All of a run's sums are nan if one of them, or one sample, has left the range of the integers.
        """
        values = np.zeros((len(tables), self._sums, self._bands[0].lags), complex)
        for number, band in reversed(list(enumerate(self._bands))):
            wanted = [n for n, piece in enumerate(self.pieces) if piece[:3] == (kind, order or piece.order, number)]
            if not wanted:
                continue
            depth, _, _, window = np.max([self.pieces[n].tilt for n in wanted], 0)
            chosen, shape = np.isin(self._piece_of, wanted), band.cells_shape(depth, window)
            together = max(_CELL_BYTES // (16 * self._sums * int(np.prod(shape))), 1)
            for first in range(0, len(tables), together):
                runs = slice(first, first + together)
                cells = self._cells(chosen, band, shape, tables[runs], keys[runs], shares, stop)
                if cells is None:
                    return None
                for n in set(owned) & set(range(len(tables))[runs]):
                    values[n] = band.joined(values[n], _as_numbers(cells[n - first]))
        return np.einsum("sw,rwl->rsl", self._combinations, values)


def _as_numbers(cells: np.ndarray) -> np.ndarray:
    numbers = cells.astype(np.float32) * np.float32(CELL_UNIT / FIXED_POINT)
    if not max(numbers.max(), -numbers.min()) < CELL_UNIT * LARGEST_SUM:
        numbers[:] = np.nan
    return numbers.view(np.complex64)[..., 0]
