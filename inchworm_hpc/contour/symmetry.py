"""Symmetries that make elements of the propagators equal.

The candidates exchange modes in pairs, may turn all particles into holes, and may change the sign of any mode.
Such a map takes each Fock state to ± another. It is a symmetry if it leaves H(t), ρ(0) and every single lead as
they are. Spin flips, exchanges of orbitals and particle-hole symmetry are all of this form.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from inchworm_hpc.physics.impurity import Impurity

#: Relative differences below this are rounding.
_ROUNDING = 1e-13


class Exchange(NamedTuple):
    """State i goes to signs[i] × state images[i]."""

    images: np.ndarray
    signs: np.ndarray

    def pulled_back(self, matrix: np.ndarray) -> np.ndarray:
        """The matrix whose element (i, j) is the one that the exchange takes (i, j) to, short of the signs."""
        return matrix[np.ix_(self.images, self.images)]


def _pairings(modes: tuple[int, ...]) -> Iterator[dict[int, int]]:
    """All ways to leave each mode alone or to exchange it with one other."""
    if not modes:
        yield {}
    for partner in modes:
        for rest in _pairings(tuple(mode for mode in modes[1:] if mode != partner)):
            yield rest | {modes[0]: partner, partner: modes[0]}


def _candidates(impurity: Impurity) -> Iterator[Exchange]:
    """Each state is a product of c† on the vacuum. Its image is the product of their images, on its image."""
    occupations, count = impurity.occupations, len(impurity.modes)
    values = 1 << np.arange(count)
    position = np.full(1 << count, -1)
    position[occupations @ values] = np.arange(len(occupations))
    for holes in (0, 1) if count else ():
        for partners in _pairings(tuple(range(count))):
            image, signs = np.full_like(occupations, holes), np.ones(len(occupations), int)
            for mode in reversed(range(count)):
                signs *= (-1) ** (occupations[:, mode] * image[:, : partners[mode]].sum(1))
                image[:, partners[mode]] ^= occupations[:, mode]
            if np.all((images := position[image @ values]) >= 0):
                yield Exchange(images, signs)


def _test_of_sizes(stack: np.ndarray) -> Callable[[np.ndarray], bool]:
    """A test of whether these images of the states keep the diagonal of each matrix, and the size of each element."""
    sizes = np.where(np.eye(stack.shape[-1], dtype=bool), stack.real, np.abs(stack))
    matrix, i, j = np.nonzero(sizes)
    before, slack = sizes[matrix, i, j], _ROUNDING * np.abs(stack).max()
    return lambda images: bool(np.all(np.abs(sizes[matrix, images[i], images[j]] - before) <= slack))


def _keeps_matrix(images: np.ndarray, signs: np.ndarray, matrix: np.ndarray, size: float) -> np.ndarray:
    """For each row of signs[choice, state], whether the exchange leaves the matrix as it is."""
    i, j = np.nonzero(matrix)
    change = matrix[images[i], images[j]] * (signs[:, i] * signs[:, j]) - matrix[i, j]
    return np.all(np.abs(change) <= _ROUNDING * size, axis=1)


def _keeping_lead(images: np.ndarray, signs: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """Those rows of `signs` that keep Σ O ⊗ O†, which is all that diagrams know of a lead's channels.

    With a column of E for each O, that sum is E E†. Its image is positive and has the same trace, so the two are
    equal if they act alike on a basis of the columns.
    """
    i, j = np.nonzero(operators.any(0))
    before, after = operators[:, i, j].T, operators[:, images[i], images[j]].T
    if not after.any(1).all():
        return signs[:0]
    slack = _ROUNDING * np.sum(np.abs(before) ** 2)
    for vector in np.linalg.qr(before)[0].T:
        element_signs = signs[:, i] * signs[:, j]
        wanted = (vector @ before.conj()) @ before.T
        found = element_signs * (((element_signs * vector) @ after.conj()) @ after.T)
        signs = signs[np.linalg.norm(found - wanted, axis=1) <= slack]
    return signs


def equal_elements(
    impurity: Impurity, fixed: Sequence[np.ndarray], leads: Sequence[np.ndarray], present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each element of a propagator, a label that equal ones share, and its sign beside the first of them.

    `fixed` has stacks of matrices that must not change, such as those that span H(t). `leads` has the operators
    that each lead may mix. The elements that are not `present` vanish.
    """
    size, occupations = len(present), impurity.occupations
    labels, signs = np.arange(size * size).reshape(size, size).T, np.ones((size, size), int)
    flips = (np.arange(1 << len(impurity.modes))[:, None] >> np.arange(len(impurity.modes))) & 1
    mode_signs = (-1) ** (flips @ occupations.T)

    def with_signs(candidate: Exchange) -> Exchange | None:
        choices = candidate.signs * mode_signs
        for stack in fixed:
            for matrix in stack:
                choices = choices[_keeps_matrix(candidate.images, choices, matrix, np.abs(stack).max())]
        for operators in leads if len(choices) else ():
            choices = _keeping_lead(candidate.images, choices, operators)
        return candidate._replace(signs=choices[0]) if len(choices) else None

    # Most candidates fail a quick test that needs no signs.
    quick_tests = [_test_of_sizes(stack) for stack in fixed]
    found: list[Exchange] = []
    for candidate in _candidates(impurity):
        if not all(passes(candidate.images) for passes in quick_tests):
            continue
        is_news = (candidate.pulled_back(labels) != labels)[present].any()
        if is_news and np.array_equal(candidate.pulled_back(present), present) and (symmetry := with_signs(candidate)):
            found.append(symmetry)
            labels, signs = _spread(labels, signs, found)
    return labels, signs


def _spread(labels: np.ndarray, signs: np.ndarray, symmetries: list[Exchange]) -> tuple[np.ndarray, np.ndarray]:
    """Give each element the least label of all that the symmetries take it to."""
    while True:
        before = labels
        for symmetry in symmetries:
            lower = symmetry.pulled_back(labels) < labels
            signs = np.where(lower, symmetry.pulled_back(signs) * np.outer(symmetry.signs, symmetry.signs), signs)
            labels = np.minimum(symmetry.pulled_back(labels), labels)
        if np.array_equal(labels, before):
            return labels, signs
