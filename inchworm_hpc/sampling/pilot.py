"""Learning where to sample: a map for each gap of each stratum, and the blocks for each row.

The pilot has its own random stream and ends before the runs begin. The runs share what it learned and
nothing else, so they stay independent, and any map or allocation leaves their estimates unbiased.
"""

import numpy as np

from inchworm_hpc.sampling.carrying import FIRST_CARRIED
from inchworm_hpc.sampling.simd import LANES
from inchworm_hpc.sampling.strata import FREE, MAX_VERTICES, Strata
from inchworm_hpc.sampling.survey import BINS, CENTRES, Round, Survey, measure
from inchworm_hpc.sampling.tables import Tables
from inchworm_hpc.sampling.workspace import Workspace

#: The moments are those of the samples, and those of their change since the row before.
WHOLE, CHANGE = range(2)
#: The rounds, by their share of the blocks. The first starts from a guess, and the last gives the moments.
_ROUNDS = (0.1, 0.2, 0.45)
#: The share that measures the change since the row before.
_CHANGES = 0.25
_SHARE_OF_A_RUN, _FEWEST_BLOCKS, _MOST_BLOCKS = 0.4, 80, 5000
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
        measure(strata, index, maps, tables, survey.effects, round_, space, np.zeros(LANES), histogram, squares)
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


def pilot_blocks(strata: int, samples: float) -> int:
    """The blocks for each of so many strata, when one run takes this many samples."""
    return int(np.clip(_SHARE_OF_A_RUN * samples / (LANES * strata), _FEWEST_BLOCKS, _MOST_BLOCKS))
