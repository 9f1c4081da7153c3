"""What physics asks of operators and states. Each check returns its subject, cleaned of rounding."""

from dataclasses import replace

import numpy as np

from inchworm_hpc.errors import InputError
from inchworm_hpc.physics.drives import TimeOperator, adjoint

#: Departures below this share of a matrix's largest element are rounding.
_ROUNDING = 1e-10
_SMALLEST_NORM = 1e-12


def _is_rounding(part: np.ndarray, whole: np.ndarray) -> bool:
    return bool(np.abs(part).max() <= _ROUNDING * np.abs(whole).max())


def _keeps(parity: np.ndarray) -> np.ndarray:
    return parity[:, None] == parity


def inferred_parity(even: list[np.ndarray], odd: list[np.ndarray], given: list[np.ndarray]) -> np.ndarray:
    """For states that have no modes: a parity that the `odd` matrices change and the others keep, if there is one.

    Where these leave it open, the `given` states and observables decide.
    """
    size = len(even[0])

    def joined(matrices: list[np.ndarray]) -> np.ndarray:
        elements = sum((np.abs(m) > _ROUNDING * np.abs(m).max() for m in matrices), np.zeros((size, size))) > 0
        return elements | elements.T

    parity, changes = np.full(size, -1), joined(odd)
    neighbours, alike = joined(even) | changes, joined(given)
    while np.any(parity < 0):
        links = np.argwhere(alike & (parity < 0)[:, None] & (parity >= 0))
        root, own_parity = (links[0, 0], parity[links[0, 1]]) if len(links) else (parity.argmin(), 0)
        parity[root], waiting = own_parity, [root]
        while waiting:
            state = waiting.pop()
            found = np.flatnonzero(neighbours[state] & (parity < 0))
            parity[found] = parity[state] ^ changes[state, found]
            waiting += found.tolist()
    return parity


def hermitian_and_even(operator: TimeOperator, parity: np.ndarray, times: np.ndarray) -> TimeOperator:
    values = operator.span(times)
    if not _is_rounding(values * ~_keeps(parity), values):
        raise InputError("has a term with an odd number of c and cdag, which would change the fermion parity")
    if not _is_rounding(values - adjoint(values), values):
        excess = np.abs(values - adjoint(values)).max() / np.abs(values).max()
        raise InputError(
            f"is not Hermitian: it differs from its adjoint by {excess:.2g} of its size. "
            "A term like cdag(a)*c(b) needs its adjoint, as in X + dag(X)"
        )
    return replace(operator, matrices=(operator.matrices + adjoint(operator.matrices)) / 2 * _keeps(parity))


def channel(matrix: np.ndarray, parity: np.ndarray, fermi: bool) -> np.ndarray:
    allowed = _keeps(parity) != fermi
    if not _is_rounding(matrix * ~allowed, matrix):
        if fermi:
            raise InputError("has the wrong parity: for a Fermi lead, each term needs an odd number of c and cdag")
        raise InputError("has the wrong parity: for a Bose lead, each term needs an even number of c and cdag")
    if fermi:
        return matrix * allowed
    if not _is_rounding(matrix - adjoint(matrix), matrix):
        raise InputError("is not Hermitian, as a Bose lead's channel must be: write X + dag(X)")
    return (matrix + adjoint(matrix)) / 2 * allowed


def density_matrix(given: np.ndarray) -> np.ndarray:
    """The density matrix of a column vector, which is normalised, or a given one after its checks."""
    if given.shape[1] == 1:
        norm = np.linalg.norm(given)
        if norm < _SMALLEST_NORM:
            raise InputError("has norm zero. An expression acts on the vacuum, so it needs cdag, and each mode once")
        return (given / norm) @ adjoint(given / norm)
    if not _is_rounding(given - adjoint(given), given) or np.linalg.eigvalsh(given)[0] < -_ROUNDING:
        raise InputError("a density matrix must be Hermitian, with no negative eigenvalue")
    if abs(np.trace(given) - 1) > 1e-6:
        raise InputError(f"a density matrix must have the trace 1, not {np.trace(given).real:.10g}")
    return (given + adjoint(given)) / (2 * np.trace(given).real)


def initial_state(density: np.ndarray, parity: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """ρ(0) within the states that no infinite energy removes."""
    if not _is_rounding(density * ~_keeps(parity), density):
        raise InputError("is a superposition of even and odd numbers of fermions: give one parity, or a mixture")
    if np.delete(np.diag(density).real, kept).sum() > _ROUNDING:
        raise InputError("has weight in a state that an infinite energy removes")
    return (density * _keeps(parity))[np.ix_(kept, kept)]
