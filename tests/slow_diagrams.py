"""A plain evaluation of diagrams by the rules of docs/method.md, to hold the kernels against."""

import functools
from itertools import combinations, product

import numpy as np

RAISE, PARITY = np.array([[0.0, 0], [1, 0]]), np.diag([1.0, -1])
CREATE = [np.kron(np.eye(2), RAISE), np.kron(RAISE, PARITY)]


def diagram_sum(pairings, times, correlation, propagator):
    """[state]: the sum over spins and operators for vertices at these contour times.

    correlation(greater, t of d†, t of d) takes real times, and propagator(start, end) contour times.
    """
    total = np.zeros(4, complex)
    between = [np.diag(propagator(times[n - 1], times[n])) if n else np.eye(4) for n in range(len(times))]
    correlation, factor = functools.cache(correlation), np.prod([1j if time < 0 else -1j for time in times])
    for pairing in pairings:
        sign = (-1) ** sum(a < c < b < d or c < a < d < b for (a, b), (c, d) in combinations(pairing, 2))
        for choice in product(product(range(2), (False, True)), repeat=len(pairing)):
            operators, weight = {}, sign * factor
            for (a, b), (spin, dagger_later) in zip(pairing, choice, strict=True):
                dagger, plain = (b, a) if dagger_later else (a, b)
                operators[dagger], operators[plain] = CREATE[spin], CREATE[spin].T
                one_branch = (times[a] < 0) == (times[b] < 0)
                weight *= correlation(dagger_later == one_branch, abs(times[dagger]), abs(times[plain]))
            matrix = np.eye(4)
            for n in range(len(times)):
                matrix = operators[n] @ between[n] @ matrix
            total += weight * np.diag(matrix)
    return total
