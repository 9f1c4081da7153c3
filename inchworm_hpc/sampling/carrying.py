"""Carrying Σ_K over from row to row, which removes noise that changes faster than K does.

Σ_K is linear in K. If H and the leads are constant, the map from K to Σ_K is the same in every row. So for any λ,

    Σ_K(t) = λ Σ_K(t − Δt) + (the diagrams of K(t) − λ K(t − Δt))

at each lag, and only the last term is sampled. That is exact, and no smoothing. A sample then counts in
n = 1 / (1 − λ) rows, with 1/n of its weight. What lives for τ steps has its variance multiplied by

    (1 + ε² n (n − 1)) τ / (τ + n − 1)

where ε is the size of the change from row to row, beside the whole. A current has τ = 1/2.
"""

import numpy as np

from inchworm_hpc.sampling.survey import FLEETING, INSTANT, LASTING, Lifetimes

#: Before this, the walkers' stencils reach past the known rows.
FIRST_CARRIED = 6
#: The values of n that are tried. A row may have at most this share of its own number.
_LENGTHS, _LONGEST_SHARE = np.geomspace(1, 32, 41), 1 / 6
#: Most of ε² comes from rare samples, of which a pilot meets too few.
_CAUTION = 2.0
#: What a factor in the variance of the currents is worth, as a power of that of the other columns.
_WORTH_OF_CURRENTS = 0.5


def carry_length(row: int, variances: np.ndarray, of_changes: np.ndarray, lifetimes: Lifetimes) -> float:
    """The best n for this row, from the variances[part] of all its samples, and those of their changes."""
    longest = max(_LONGEST_SHARE * row, 1)
    n = _LENGTHS[longest >= _LENGTHS]

    def variance(part: int, lifetime: float) -> np.ndarray:
        return (variances[part] + _CAUTION * of_changes[part] * n * (n - 1)) * lifetime / (lifetime + n - 1)

    loss = variance(FLEETING, lifetimes.fleeting) + variance(LASTING, lifetimes.lasting)
    if lifetimes.has_currents:
        loss *= variance(FLEETING, INSTANT) ** _WORTH_OF_CURRENTS
    return float(n[np.argmin(loss)])
