"""From the integrals of a smooth function over cells to its values at the nodes.

The nodes are 0, 1, ..., top. A node's cell reaches half a step to each side, but not beyond 0 and top.
"""

import functools

import numpy as np

#: A node's value from the five cells around it, which is exact up to the fifth power.
_CENTRAL = np.array([9, -116, 2134, -116, 9]) / 1920
#: The first three nodes take the first six cells, for the same accuracy.
_END_NODES, _END_CELLS = 3, 6


@functools.cache
def _from_first_cells(edges: tuple[float, ...]) -> np.ndarray:
    """[node, cell]: the polynomial that has the given integrals between these edges, at each cell's node."""
    powers = np.arange(len(edges) - 1)
    integrals = np.diff(np.array(edges)[:, None] ** (powers + 1) / (powers + 1), axis=0)
    return np.linalg.solve(integrals.T, powers ** powers[:, None]).T


def _combined(weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A matrix product whose bits do not depend on how many runs there are."""
    return np.sum([cells[..., n, None] * column for n, column in enumerate(weights.T)], 0)


def node_values(cells: np.ndarray) -> np.ndarray:
    """Turn integrals over cells into values at nodes along the last axis, which has at least two cells."""
    top = cells.shape[-1] - 1
    edges = (0.0, *(n + 0.5 for n in range(min(top, _END_CELLS))), float(top))[: _END_CELLS + 1]
    weights = _from_first_cells(edges)
    if top < _END_CELLS:
        return _combined(weights, cells)
    values = np.zeros_like(cells)
    for n, weight in enumerate(_CENTRAL):
        values[..., 2:-2] += weight * cells[..., n : top - 3 + n]
    values[..., :_END_NODES] = _combined(weights[:_END_NODES], cells)
    values[..., : -_END_NODES - 1 : -1] = _combined(weights[:_END_NODES], cells[..., ::-1])
    return values
