"""Sharing out the samples among strata and rows, by what the pilot has found.

The plan also carries Σ_K over from row to row, which removes noise that changes faster than K does.
Σ_K is linear in K. If H and the leads are constant, the map from K to Σ_K is the same in every row. So for any λ,

    Σ_K(t) = λ Σ_K(t − Δt) + (the diagrams of K(t) − λ K(t − Δt))

at each lag, and only the last term is sampled. That is exact, and no smoothing. A sample then counts in
n = 1 / (1 − λ) rows, with 1/n of its weight. What lives for τ steps has its variance multiplied by

    (1 + ε² n (n − 1)) τ / (τ + n − 1)

where ε is the size of the change from row to row, beside the whole. A current has τ = 1/2.
"""

from collections.abc import Callable

import numpy as np

from inchworm_hpc.diagrams.rules import G, K
from inchworm_hpc.jit.simd import LANES
from inchworm_hpc.sampling.qmc.pilot import CHANGE, FIRST_CARRIED, FLEETING, INSTANT, LASTING, WHOLE, Lifetimes, Visits
from inchworm_hpc.sampling.qmc.strata import FREE, Strata
from inchworm_hpc.sampling.qmc.walker import Quota

#: The pilot measures second moments. These are the measured factors by which the variance lies below them,
#: from Sobol points (by order), and from a fixed lag, which has one dimension less, and whose noise mostly
#: goes into the trace that the columns are divided by.
SOBOL_GAIN, _FIXED_GAIN = {2: 12.0, 3: 2.5, 4: 1.5}, 6.0

#: By the kind of a stratum, the plain samples that one of its own costs, and so counts as.
_COST_OF_KIND = np.array([1, 2, 3])

#: The values of n that are tried. A row may have at most this share of its own number.
_LENGTHS, _LONGEST_SHARE = np.geomspace(1, 32, 41), 1 / 6
#: Most of ε² comes from rare samples, of which a pilot meets too few.
_CAUTION = 2.0
#: What a factor in the variance of the currents is worth, as a power of that of the other columns.
_WORTH_OF_CURRENTS = 0.5


def _with_carry(
    variances: np.ndarray, of_changes: np.ndarray, lifetimes: Lifetimes, n: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of the columns and that of a current, if a sample counts in n rows."""

    def variance(part: int, lifetime: float) -> np.ndarray:
        return (variances[part] + _CAUTION * of_changes[part] * n * (n - 1)) * lifetime / (lifetime + n - 1)

    return variance(FLEETING, lifetimes.fleeting) + variance(LASTING, lifetimes.lasting), variance(FLEETING, INSTANT)


def carry_length(row: int, variances: np.ndarray, of_changes: np.ndarray, lifetimes: Lifetimes) -> float:
    """The best n for this row, from the variances[part] of all its samples, and those of their changes."""
    longest = max(_LONGEST_SHARE * row, 1)
    n = _LENGTHS[longest >= _LENGTHS]
    loss, of_currents = _with_carry(variances, of_changes, lifetimes, n)
    if lifetimes.has_currents:
        loss *= of_currents**_WORTH_OF_CURRENTS
    return float(n[np.argmin(loss)])


def _expected(visits: Visits, moments: np.ndarray, blocks: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The variance of the columns and of the currents, from blocks[visit, stratum]. Without currents both are alike."""
    variances = np.einsum("vs,svmp->mpv", 1 / np.maximum(blocks, 1), moments)
    lifetimes = visits.lifetimes or Lifetimes(1, 1, has_currents=True)
    of_columns, of_currents = _with_carry(variances[WHOLE], variances[CHANGE], lifetimes, lengths)
    return np.array([of_columns, of_currents if lifetimes.has_currents else of_columns]) @ visits.spans


def block_costs(strata: Strata, time_invariant: bool) -> np.ndarray:
    """Rough nanoseconds for a block of each stratum. A model, not a timing, so that plans are reproducible."""
    programs = strata.programs
    leaves, terms, outputs = (np.diff(programs.table[name])[:, 0] for name in ("sources", "terms", "outputs"))
    has_two_times = np.isin(programs.spans["shape"], [K] if time_invariant else [G, K])
    earlier_patches = np.append(0, np.cumsum(has_two_times * (programs.spans["stop"] - programs.spans["first"])))
    patches = np.diff(earlier_patches[programs.table["spans"]])[:, 0]
    costs = 10.0 * leaves + 50.0 * patches + 1.2 * terms + 15.0 * outputs
    costs = 20.0 * strata.table["vertices"] + costs[strata.table["program"]]
    return costs * _COST_OF_KIND[strata.table["kind"]]


class Plan:
    """The blocks of each stratum in each row: in proportion to effect / √cost, and at least one."""

    def __init__(
        self,
        strata: Strata,
        visits: Visits,
        maps: np.ndarray,
        moments: np.ndarray,
        rows: np.ndarray,
        samples: float,
        costs: np.ndarray,
    ) -> None:
        self.strata = strata
        gain = np.array([SOBOL_GAIN.get(vertices // 2, 1.0) for vertices in strata.table["vertices"]])
        fixed = strata.table["dependent"] != FREE
        gain *= np.where(fixed, _FIXED_GAIN, 1)
        need = np.zeros((len(rows), len(fixed)))
        for index, found in enumerate(moments[:, :, WHOLE].sum(-1)):
            seen = (visits.rows <= visits.memory) | ~fixed[index]
            spread = np.sqrt(found[seen] / (gain[index] * costs[index]))
            # A drive may vanish at a visited row and matter beside it.
            spread = np.maximum(spread, 0.2 * np.maximum(np.append(spread[1:], 0), np.append(0, spread[:-1])))
            need[:, index] = np.interp(rows, visits.rows[seen], spread)
        active = ~(fixed & (rows > visits.memory)[:, None])
        need = (need + 0.02 * need.mean() + 1e-300) * active
        #: What a sample of the mean cost would do for the variance, relative to those of a like plan.
        self.need = float(need.sum())
        counts = _COST_OF_KIND[strata.table["kind"]]
        shares = need * (samples / LANES / max((need * counts).sum(), 1e-300))
        blocks = np.maximum(np.rint(shares), active).astype(np.int64)
        self._rows = {int(row): n for n, row in enumerate(rows)}
        self._ends, self._used, self._maps = np.cumsum(blocks, 1), np.cumsum(blocks, 0) - blocks, maps
        self._costs, self._samples = 1e-9 * costs, LANES * blocks @ counts
        self._lengths, at_visits = np.ones(len(rows)), np.searchsorted(rows, visits.rows)
        if visits.lifetimes:
            visited = blocks[at_visits][:, ~fixed]
            squares = moments[~fixed]
            # The changes are too rough to share the large gain of Sobol points at order 2.
            squares[strata.table["vertices"][~fixed] == 4, :, WHOLE] /= SOBOL_GAIN[2]
            variances = np.einsum("vs,sv...->v...", 1 / visited, squares)
            lengths = [
                carry_length(row, each[WHOLE], each[CHANGE], visits.lifetimes)
                for row, each in zip(visits.rows, variances, strict=True)
            ]
            self._lengths = np.interp(rows, visits.rows, lengths)
        #: What the pilot expects of the variance of the columns, and of the currents, relative to a like plan.
        self.variances = _expected(visits, moments, gain * blocks[at_visits], self._lengths[at_visits])
        self.mean_seconds = float(blocks.mean(0) @ self._costs)  #: of one run's row

    def carry(self, row: int) -> float:
        """λ, the share of Σ_K that is carried over into this row."""
        return float(1 - 1 / self._lengths[self._rows[row]]) if row >= FIRST_CARRIED else 0.0

    def samples(self, row: int) -> int:
        """The samples of one run in this row."""
        return int(self._samples[self._rows[row]])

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
