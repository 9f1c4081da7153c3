"""The pilot: a short trial run that learns where to sample.

It visits a few rows, and measures how much each stratum's samples change the results, and where in their gaps they
do. From that it chooses a map for each gap, which is the density from which the gap is drawn. The pilot has its own
random stream and ends before the runs begin. The runs share what it learned and nothing else, so they stay
independent, and any map leaves their estimates unbiased.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.jit import inlined, lean_kernel, simd
from inchworm_hpc.jit.simd import LANES, Lanes
from inchworm_hpc.sampling.qmc.fits import Fits
from inchworm_hpc.sampling.qmc.leaves import Workspace
from inchworm_hpc.sampling.qmc.strata import FREE, MAX_VERTICES, PLAIN, Strata
from inchworm_hpc.sampling.qmc.walker import evaluate_block
from inchworm_hpc.sampling.streams import mix
from inchworm_hpc.sampling.tables import Front, Tables

#: Gaps and rooms are counted in half-octave bins, from 2^−4 steps.
BINS, _LOWEST = 44, -4
CENTRES = 2.0 ** (_LOWEST + (np.arange(BINS) + 0.5) / 2)
#: The two parts of a sample's effect: on what soon forgets it, and on the populations that keep it.
FLEETING, LASTING = range(2)
#: The lifetime of an error in what is read off a single row, such as a current.
INSTANT = 0.5


class Effects(NamedTuple):
    """How much an error in each sum matters, at each row that the pilot visits."""

    fleeting: np.ndarray  #: [visit, sum, lag], by size alone
    fixed: np.ndarray  #: [visit, sum]: the same for strata of fixed lag
    lasting: np.ndarray  #: [visit, slot, lag, response]: by the real part of Σ this × error, so that sums may cancel
    shares: np.ndarray  #: [sum]: the factor on its slot's lasting effect. The sums are [measured line, slot]


class Lifetimes(NamedTuple):
    """The number of steps for which the results remember each part of an error."""

    fleeting: float
    lasting: float
    has_currents: bool


class Visits(NamedTuple):
    """The rows that the pilot visits. With lifetimes, Σ_K may be carried from row to row: see plan.py."""

    rows: np.ndarray
    memory: int
    sums: int
    lifetimes: Lifetimes | None = None

    @property
    def spans(self) -> np.ndarray:
        """The rows since the visit before, for which each visit stands."""
        return np.diff(self.rows, prepend=self.rows[0] - 1)


class Survey(NamedTuple):
    visits: Visits
    known: int  #: the last row in the tables
    effects: Effects


def by_size(fleeting: np.ndarray, fixed: np.ndarray) -> Effects:
    """Effects with no lasting part."""
    return Effects(np.ascontiguousarray(fleeting), fixed.copy(), np.zeros((0, 0, 0, 0), np.complex64), np.zeros(0))


@inlined
def _bin(length: Lanes) -> Lanes:
    """The bin of each length, by bisection."""
    found, square = simd.floats(0), length * length * 4.0**-_LOWEST
    for half in (32, 16, 8, 4, 2, 1):
        found = simd.if_less(square, 2.0**half, found, found + half)
        square = simd.if_less(square, 2.0**half, square, square * 2.0**-half)
    return simd.if_less(found, BINS - 1, found, BINS - 1)


@inlined
def _value(n: int, output: np.record, space: Workspace, lane: int) -> tuple[complex, int]:
    """What one sample adds to the sum of output number n, and at which lag."""
    real, imaginary = space.sums[2 * n, lane], space.sums[2 * n + 1, lane]
    scale = np.float64(output["scale"]) * space.weights[0, lane]
    return complex(scale * real, scale * imaginary * output["flip"]), int(space.ages[output["vertex"] + 1, lane] + 0.5)


@inlined
def _squares(
    outputs: np.ndarray, is_free: bool, effects: Effects, visit: int, space: Workspace, lane: int
) -> tuple[float, float]:
    """The squared effects of one sample, fleeting and lasting."""
    fleeting = lasting = 0.0
    for n, output in enumerate(outputs):
        value, lag = _value(n, output, space, lane)
        effect = effects.fleeting[visit, output["sum"], lag] if is_free else effects.fixed[visit, output["sum"]]
        fleeting += (effect * value.real) ** 2 + (effect * value.imag) ** 2
    for response in range(effects.lasting.shape[3] if is_free else 0):
        change = 0.0
        for n, output in enumerate(outputs):
            value, lag = _value(n, output, space, lane)
            effect = effects.lasting[visit, output["sum"] % effects.lasting.shape[1], lag, response]
            change += effects.shares[output["sum"]] * (effect * value).real
        lasting += change**2
    return (fleeting, lasting) if np.isfinite(fleeting + lasting) else (0.0, 0.0)  # the runs will report it


class Round(NamedTuple):
    """One pass over the visits."""

    rows: np.ndarray
    blocks: np.ndarray  #: [visit]
    known: int
    memory: int
    carry: float
    key: np.uint64


@inlined
def _add_to_histogram(histogram: np.ndarray, gaps: int, sizes: np.ndarray, space: Workspace) -> None:
    bins = space.scratch[1]
    for n in range(2 * gaps):
        simd.store(bins, 0, _bin(simd.load(space.gaps, n)))
        for lane in range(LANES):
            histogram[n // 2, n % 2, int(bins[lane])] += sizes[lane]


@lean_kernel
def measure(
    strata: Strata,
    index: int,
    maps: np.ndarray,
    tables: Tables,
    fits: Fits,
    effects: Effects,
    round_: Round,
    space: Workspace,
    sizes: np.ndarray,
    histogram: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Add the effect of all rows to histogram[gap, (gap or room), bin], and its mean square to squares[visit, part].

    `sizes` is room for a number in each lane. Any `fits` have a row for each visit.
    """
    stratum = strata.table[index]
    first, stop = strata.programs.table[stratum["program"]]["outputs"]
    outputs, is_free = strata.programs.outputs[first:stop], stratum["dependent"] == FREE
    for visit, row in enumerate(round_.rows):
        front = Front(row, round_.known, min(row, round_.memory), round_.carry, fade=0.0)
        key = mix(mix(round_.key, index), visit)
        rows_since = row - (round_.rows[visit - 1] if visit else 0)
        for block in range(round_.blocks[visit]):
            evaluate_block(strata, index, maps, tables, fits, visit, front, key, block, space)
            share = 1 / (LANES * round_.blocks[visit])
            for lane in range(LANES):
                fleeting, lasting = _squares(outputs, is_free, effects, visit, space, lane)
                squares[visit, FLEETING] += share * fleeting
                squares[visit, LASTING] += share * lasting
                sizes[lane] = share * rows_since * np.sqrt(fleeting + lasting)
            _add_to_histogram(histogram, stratum["vertices"] - 1, sizes, space)


#: Before this row, Σ_K cannot be carried over, since the walkers' stencils reach past the known rows.
FIRST_CARRIED = 6
#: The moments are those of the samples, and those of their change since the row before.
WHOLE, CHANGE = range(2)
#: The rounds, by their share of the blocks. The first starts from a guess, and the last gives the moments.
_ROUNDS = (0.1, 0.2, 0.45)
#: The share that measures the change since the row before.
_CHANGES = 0.25
_SHARE_OF_A_RUN, _FEWEST_BLOCKS, _MOST_BLOCKS = 0.4, 80, 5000
#: The blocks of a stratum with fits, beside a plain one. They cost more, and may not be used.
_SHARE_WITH_FITS = 0.125
_SCALE, _TAIL = (grid.reshape(-1, 1) for grid in np.meshgrid(2.0 ** np.arange(-1, 15, 0.25), [0.5, 1, 2]))
#: For each candidate map, the log-density has a part from the gap and a part from the room.
_LOG_DENSITY = np.hstack(
    [
        np.log(_TAIL / _SCALE) - (1 + _TAIL) * np.log1p(CENTRES / _SCALE),
        -np.log(-np.expm1(-_TAIL * np.log1p(CENTRES / _SCALE))),
    ]
)
#: Over more steps than this, the lightest tail would give rare samples huge weights, which a pilot seldom meets.
_LONG_MEMORY = 256
#: The likeliest map is a little narrower than the one of least variance.
_WIDENING = 1.1


def _likeliest_maps(histogram: np.ndarray, memory: int) -> np.ndarray:
    """[gap, (scale, tail)]: those under which the samples, weighted by their effect, are most likely."""
    likelihood = histogram.reshape(MAX_VERTICES, -1) @ _LOG_DENSITY.T
    likelihood[:, (_TAIL[:, 0] > 1) & (memory > _LONG_MEMORY)] = -np.inf
    best = np.argmax(likelihood, axis=1)
    return np.hstack([_SCALE[best] * _WIDENING, _TAIL[best]])


def train(
    strata: Strata,
    index: int,
    tables: Tables,
    fits: Fits,
    survey: Survey,
    key: np.uint64,
    blocks: int,
    space: Workspace,
    maps: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Fill a stratum's maps[gap, (scale, tail)] and its mean squares, moments[visit, (WHOLE, CHANGE), part]."""
    rows, memory = survey.visits.rows, survey.visits.memory
    is_free = strata.table[index]["dependent"] == FREE
    importance = np.sqrt(np.diff(rows, prepend=0)) * (is_free | (rows <= memory))
    quotas = blocks * importance / importance.sum()

    def measured(number: int, counts: np.ndarray, carry: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        histogram, squares = np.zeros((MAX_VERTICES, 2, BINS)), np.zeros((len(rows), 2))
        round_ = Round(rows, counts.astype(np.int64), survey.known, memory, carry, key + np.uint64(number))
        measure(strata, index, maps, tables, fits, survey.effects, round_, space, np.zeros(LANES), histogram, squares)
        return histogram, squares

    maps[:], seen = (max(1 / tables.lines.unit, 1), 1), np.zeros((MAX_VERTICES, 2, BINS))
    for number, share in enumerate(_ROUNDS):
        is_last = number == len(_ROUNDS) - 1
        histogram, moments[:, WHOLE] = measured(number, (np.ceil if is_last else np.rint)(share * quotas))
        if is_last and is_free and survey.visits.lifetimes:
            _, moments[:, CHANGE] = measured(number, np.rint(_CHANGES * quotas) * (rows >= FIRST_CARRIED), carry=1.0)
        seen = 0.5 * seen + share * histogram
        if seen.any():
            maps[:] = _likeliest_maps(seen, memory)


def pilot_blocks(strata: int, samples: float, kind: int = PLAIN) -> int:
    """The blocks for a stratum of this kind, when one run takes this many samples for so many plain strata."""
    blocks = _SHARE_OF_A_RUN * (1 if kind == PLAIN else _SHARE_WITH_FITS) * samples / (LANES * strata)
    return int(np.clip(blocks, _FEWEST_BLOCKS, _MOST_BLOCKS))
