"""A plain evaluation of diagrams by the rules of docs/method.md, to hold the kernels against."""

import functools
from itertools import combinations
from typing import NamedTuple

import numpy as np
from pairings import cross

RAISE, PARITY = np.array([[0.0, 0], [1, 0]]), np.diag([1.0, -1])
CREATE = [np.kron(np.eye(2), RAISE), np.kron(RAISE, PARITY)]


class Way(NamedTuple):
    """One way to draw a line: the operators at its two ends in contour order, and its value."""

    first: np.ndarray
    second: np.ndarray
    is_fermion: bool
    value: complex


def matrix_sum(pairings, bra, between, ways):
    """The sum over these pairings, and over ways(a, b) of each line (a, b), of the product along the contour.

    between[n] is the propagator from vertex n to the next. The first `bra` vertices are on the bra branch.
    """
    size, total = len(between[0]), np.zeros_like(between[0], complex)
    stacked = functools.cache(lambda line: Way(*map(np.array, zip(*ways(*line), strict=True))))
    for pairing in pairings:
        # All choices of ways so far, less those whose product has vanished.
        products, chosen = np.eye(size)[None], np.zeros((1, len(pairing)), int)
        for vertex, before in enumerate([np.eye(size), *between]):
            number, line = next(item for item in enumerate(pairing) if vertex in item[1])
            way, products = stacked(line), before @ products
            if vertex == line[0]:
                products = (way.first @ products[:, None]).reshape(-1, size, size)
                chosen = np.repeat(chosen, len(way.first), 0)
                chosen[:, number] = np.arange(len(chosen)) % len(way.first)
            else:
                products = way.second[chosen[:, number]] @ products
            alive = products.any((1, 2))
            products, chosen = products[alive], chosen[alive]
        weights = np.prod([stacked(line).value[chosen[:, n]] for n, line in enumerate(pairing)], 0)
        is_fermion = [stacked(line).is_fermion[chosen[:, n]] for n, line in enumerate(pairing)]
        for m, n in combinations(range(len(pairing)), 2):
            if cross(pairing[m], pairing[n]):
                weights = np.where(is_fermion[m] & is_fermion[n], -weights, weights)
        total = total + np.tensordot(weights, products, 1)
    return total * 1j**bra * (-1j) ** (len(between) + 1 - bra)


def fermi_ways(channel, correlation, earlier, later, one_branch):
    """Between two real times in contour order. correlation(greater, t of O†, t of O) is the lead's."""
    return [
        Way(channel, channel.conj().T, True, correlation(one_branch, later, earlier)),
        Way(channel.conj().T, channel, True, correlation(not one_branch, earlier, later)),
    ]


def diagram_sum(pairings, times, correlation, propagator):
    """[state]: the sum for the Anderson model, with vertices at these contour times.

    propagator(start, end) takes contour times, and gives a diagonal.
    """

    def ways(a, b):
        ends = abs(times[a]), abs(times[b]), (times[a] < 0) == (times[b] < 0)
        return [way for create in CREATE for way in fermi_ways(create.T, correlation, *ends)]

    between = [np.diag(propagator(times[n - 1], times[n])) for n in range(1, len(times))]
    return np.diag(matrix_sum(pairings, int(np.sum(times < 0)), between, ways)).copy()
