"""The iteration for K, whose Σ_K is sampled anew from each K.

At first every iteration takes the same points, so the map from K to the next is linear and free of noise. Anderson's
method finds its fixed point, and learns on the way which changes of K relax slowly or swing. No trace of the first
guess is left: what remains wrong is that run's own noise, which the error bars see.

Then each iteration takes new points, and more of them. What was learned turns each into a step straight to the fixed
point, and the steps are averaged by their samples.
"""

from typing import NamedTuple

import numpy as np

#: The most iterations with the same points, each with one share of the samples; and the shares of those after them.
MOST_TRIALS, SHARES = 24, (2, 2, 4, 4, 8, 8, 16, 16)
#: About how many shares there are in all.
ALL_SHARES = 8 + sum(SHARES)
#: A change of K below this ends the first stage. The walkers' single precision allows little less.
SETTLED = 1e-5
#: Directions that the history has seen more faintly than this are left out. Noise needs the greater caution.
_FAINTEST, _FAINTEST_WITH_NOISE = 1e-4, 1e-2


class History(NamedTuple):
    """The iterations with the same points, each [iteration, ...]."""

    changes: np.ndarray  #: of K, by one iteration
    results: np.ndarray  #: K after it
    sigmas: np.ndarray  #: the sampled Σ_K that gave it

    def up_to(self, count: int) -> "History":
        return History(*(values[:count] for values in self))

    def followed_by(self, *entries: np.ndarray) -> "History":
        return History(*(np.append(values, [entry], 0) for values, entry in zip(self, entries, strict=True)))


def stepped(
    history: History, change: np.ndarray, result: np.ndarray, sigma: np.ndarray, noisy: bool
) -> list[np.ndarray]:
    """An iteration's K and Σ_K, less the combination of earlier differences that best explains its change."""
    if len(history.changes) < 2 or not np.isfinite(change).all():
        return [result, sigma]
    differences = np.diff(history.changes, axis=0).reshape(len(history.changes) - 1, -1).view(float)
    sizes = np.linalg.norm(differences, axis=1) + 1e-300
    faintest = _FAINTEST_WITH_NOISE if noisy else _FAINTEST
    amounts = np.linalg.lstsq(differences.T / sizes, change.ravel().view(float), rcond=faintest)[0] / sizes
    weights = -np.diff(amounts, prepend=0, append=0)  # of the iterations themselves
    pairs = (result, history.results), (sigma, history.sigmas)
    return [now - np.einsum("n,n...->...", weights, earlier) for now, earlier in pairs]
