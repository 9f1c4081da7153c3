"""Learning where to sample: a map for each gap of each stratum, and the blocks for each row.

The pilot has its own random stream and ends before the runs begin. The runs share what it learned and
nothing else, so they stay independent, and any map or allocation leaves their estimates unbiased.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.rules import G, K
from inchworm_hpc.jit import inlined, lean_kernel
from inchworm_hpc.sampling import simd
from inchworm_hpc.sampling.simd import LANES, Lanes
from inchworm_hpc.sampling.strata import FREE, MAX_VERTICES, Strata
from inchworm_hpc.sampling.streams import mix
from inchworm_hpc.sampling.tables import Tables
from inchworm_hpc.sampling.walker import Quota, evaluate_block
from inchworm_hpc.sampling.workspace import Front, Workspace

_ROUNDS = 3
#: Gaps and rooms are counted in half-octave bins, from 2^−4 steps.
_BINS, _LOWEST = 44, -4
_CENTRES = 2.0 ** (_LOWEST + (np.arange(_BINS) + 0.5) / 2)
_SCALE, _TAIL = (grid.reshape(-1, 1) for grid in np.meshgrid(2.0 ** np.arange(-1, 15, 0.25), [0.5, 1, 2]))
#: For each candidate map, the log-density has a part from the gap and a part from the room.
_LOG_DENSITY = np.hstack(
    [
        np.log(_TAIL / _SCALE) - (1 + _TAIL) * np.log1p(_CENTRES / _SCALE),
        -np.log(-np.expm1(-_TAIL * np.log1p(_CENTRES / _SCALE))),
    ]
)
#: Over more steps than this, the lightest tail would give rare samples huge weights, which a pilot seldom meets.
_LONG_MEMORY = 256
#: The likeliest map is a little narrower than the one of least variance.
_WIDENING = 1.1
#: The pilot measures second moments. These are the measured factors by which the variance lies below them,
#: from Sobol points (by order), and from a fixed lag, which has one dimension less, and whose noise mostly
#: goes into the trace that the columns are divided by.
_SOBOL_GAIN, _FIXED_GAIN = {2: 12.0, 3: 2.5, 4: 1.5}, 6.0


class Survey(NamedTuple):
    """The rows that the pilot visits, and how much an error in each sum matters there."""

    rows: np.ndarray
    known: int
    memory: int
    effect: np.ndarray  #: [visit, sum, lag]
    fixed_effect: np.ndarray  #: [visit, sum]: the same for strata of fixed lag


@inlined
def _bin(length: Lanes) -> Lanes:
    """The bin of each length, by bisection."""
    found, square = simd.floats(0), length * length * 4.0**-_LOWEST
    for half in (32, 16, 8, 4, 2, 1):
        found = simd.if_less(square, 2.0**half, found, found + half)
        square = simd.if_less(square, 2.0**half, square, square * 2.0**-half)
    return simd.if_less(found, _BINS - 1, found, _BINS - 1)


@inlined
def _square(strata: Strata, stratum: np.record, survey: Survey, visit: int, space: Workspace, lane: int) -> float:
    """The squared effect of one sample."""
    square = 0.0
    first, stop = strata.programs.table[stratum["program"]]["outputs"]
    for n in range(first, stop):
        output = strata.programs.outputs[n]
        if stratum["dependent"] == FREE:
            effect = survey.effect[visit, output["sum"], int(space.ages[output["vertex"] + 1, lane] + 0.5)]
        else:
            effect = survey.fixed_effect[visit, output["sum"]]
        effect *= output["scale"] * space.weights[0, lane]
        square += (effect * space.registers[2 * output["register"], lane]) ** 2
        square += (effect * space.registers[2 * output["register"] + 1, lane]) ** 2
    return square if np.isfinite(square) else 0.0  # the runs will report it


@lean_kernel
def _survey(
    strata: Strata,
    index: int,
    maps: np.ndarray,
    tables: Tables,
    survey: Survey,
    key: np.uint64,
    blocks: int,
    space: Workspace,
    histogram: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Add to histogram[gap, (gap or room), bin] by the samples' effect, and to moments[visit] its mean square."""
    stratum, effects, bins = strata.table[index], space.scratch[0], space.scratch[1]
    for visit, row in enumerate(survey.rows):
        if stratum["dependent"] != FREE and row > survey.memory:
            continue
        front = Front(row, survey.known, min(row, survey.memory))
        rows_since = row - (survey.rows[visit - 1] if visit else 0)
        for block in range(blocks):
            evaluate_block(strata, index, maps, tables, front, mix(mix(key, index), visit), block, space)
            for lane in range(LANES):
                square = _square(strata, stratum, survey, visit, space, lane)
                moments[visit] += square / (LANES * blocks)
                effects[lane] = np.sqrt(square) * rows_since
            for n in range(2 * stratum["vertices"] - 2):
                simd.store(bins, 0, _bin(simd.load(space.gaps, n)))
                for lane in range(LANES):
                    histogram[n // 2, n % 2, int(bins[lane])] += effects[lane]


def train(
    strata: Strata,
    index: int,
    tables: Tables,
    survey: Survey,
    key: np.uint64,
    blocks: int,
    space: Workspace,
    maps: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Fill a stratum's maps[gap, (scale, tail)] and moments[visit].

    Each round takes the map under which the samples, weighted by their effect, are most likely.
    """
    maps[:] = max(1 / tables.lines.unit, 1), 1
    for round_ in range(_ROUNDS + 1):
        histogram = np.zeros((MAX_VERTICES, 2, _BINS))
        moments[:] = 0
        _survey(strata, index, maps, tables, survey, key + np.uint64(round_), blocks, space, histogram, moments)
        if round_ < _ROUNDS and histogram.any():
            likelihood = histogram.reshape(MAX_VERTICES, -1) @ _LOG_DENSITY.T
            likelihood[:, (_TAIL[:, 0] > 1) & (survey.memory > _LONG_MEMORY)] = -np.inf
            best = np.argmax(likelihood, axis=1)
            maps[:] = np.hstack([_SCALE[best] * _WIDENING, _TAIL[best]])


def pilot_blocks(strata: Strata, visits: int, samples: float) -> int:
    """The blocks for each stratum, round and visit, when one run takes this many samples."""
    return int(np.clip(0.3 * samples / (LANES * len(strata.table) * visits * (_ROUNDS + 1)), 2, 128))


def block_costs(strata: Strata, invariant: bool) -> np.ndarray:
    """Rough nanoseconds for a block of each stratum. A model, not a timing, so that plans are reproducible."""
    programs = strata.programs
    leaves, terms, outputs = (np.diff(programs.table[name])[:, 0] for name in ("sources", "terms", "outputs"))
    on_sheets = np.isin(programs.spans["shape"], [K] if invariant else [G, K])
    earlier_sheets = np.append(0, np.cumsum(on_sheets * (programs.spans["stop"] - programs.spans["first"])))
    sheets = np.diff(earlier_sheets[programs.table["spans"]])[:, 0]
    costs = 10.0 * leaves + 50.0 * sheets + 1.2 * terms + 15.0 * outputs
    return 20.0 * strata.table["vertices"] + costs[strata.table["program"]]


class Plan:
    """The blocks of each stratum in each row: in proportion to effect / √cost, and at least one."""

    def __init__(
        self,
        strata: Strata,
        survey: Survey,
        maps: np.ndarray,
        moments: np.ndarray,
        rows: np.ndarray,
        samples: float,
        costs: np.ndarray,
    ) -> None:
        gain = np.array([_SOBOL_GAIN.get(vertices // 2, 1.0) for vertices in strata.table["vertices"]])
        fixed = strata.table["dependent"] != FREE
        gain *= np.where(fixed, _FIXED_GAIN, 1)
        need = np.zeros((len(rows), len(fixed)))
        for index, found in enumerate(moments):
            seen = (survey.rows <= survey.memory) | ~fixed[index]
            spread = np.sqrt(found[seen] / (gain[index] * costs[index]))
            # A drive may vanish at a visited row and matter beside it.
            spread = np.maximum(spread, 0.2 * np.maximum(np.append(spread[1:], 0), np.append(0, spread[:-1])))
            need[:, index] = np.interp(rows, survey.rows[seen], spread)
        active = ~(fixed & (rows > survey.memory)[:, None])
        need = (need + 0.02 * need.mean() + 1e-300) * active
        #: What a sample of the mean cost would do for the variance, relative to those of a like plan.
        self.need = float(need.sum())
        blocks = np.maximum(np.rint(need * (samples / LANES / max(need.sum(), 1e-300))), active).astype(np.int64)
        self._rows = {int(row): n for n, row in enumerate(rows)}
        self._ends, self._used, self._maps = np.cumsum(blocks, 1), np.cumsum(blocks, 0) - blocks, maps
        self._costs = 1e-9 * costs

    def seconds(self, row: int) -> float:
        """A rough figure for one run's row."""
        return float(self._elapsed(row)[-1])

    def _elapsed(self, row: int) -> np.ndarray:
        return np.append(0, np.cumsum(np.diff(self.quota(row).ends, prepend=0) * self._costs))

    def levelling(self, row: int, shares: range = range(1)) -> Callable[[int], int]:
        """Turns units of equal cost into blocks, for runs laid end to end. A run has as many units as blocks."""
        ends, elapsed = np.append(0.0, self.quota(row, shares).ends), self._elapsed(row)
        blocks, units = int(ends[-1]), elapsed * (ends[-1] / elapsed[-1])
        return lambda unit: unit - unit % blocks + int(np.interp(unit % blocks, units, ends))

    def quota(self, row: int, shares: range = range(1)) -> Quota:
        """The row's blocks, once for each of the shares. Every share has points of its own."""
        n = self._rows[row]
        skipped = shares.start * np.diff(self._ends[n], prepend=0) if shares.start else 0
        return Quota(self._ends[n] * len(shares), self._used[n] + skipped, self._maps)
