"""Weights for product integration and for the Adams steps.

To integrate C(τ) F(τ), with C fast but known and F known on the grid, F is replaced on each step by the
polynomial through the STENCIL nearest nodes inside the range, and C is integrated against it exactly.
"""

from typing import NamedTuple

import numpy as np

STENCIL = 6
#: The nodes of a centred polynomial that lie before its step.
CENTRE = STENCIL // 2 - 1


class Weights(NamedTuple):
    """For the range of lags low..high, node k weighs interior[k] + lower[low, k − low] + upper[high, high − k].

    A range of fewer than STENCIL nodes uses short[low, high − low, k − low] alone.
    Each array has the function C as a further, first axis.
    """

    interior: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    short: np.ndarray


def _basis(points: int, position: int) -> np.ndarray:
    """[power, node]: the Lagrange polynomials of nodes 0..points−1, in powers of x − position."""
    basis = np.zeros((STENCIL, STENCIL))
    basis[:points, :points] = np.linalg.inv(np.vander(np.arange(points) - position, increasing=True))
    return basis


def plain_moments() -> np.ndarray:
    """∫₀¹ x^power dx."""
    return 1 / np.arange(1, STENCIL + 1)


def step_weights(points: int, first: int, last: int) -> np.ndarray:
    """Weights of nodes 0..points−1 for the integral of their polynomial from node `first` to node `last`."""
    return sum((plain_moments() @ _basis(points, cell) for cell in range(first, last)), np.zeros(STENCIL))


def product_weights(moments: np.ndarray, lags: int) -> Weights:
    """The weights for lags 0..lags−1, from moments[function, step, power]."""
    padded = np.pad(moments, ((0, 0), (STENCIL, STENCIL), (0, 0)))

    def cell(offset: int, points: int, position: int) -> np.ndarray:
        """What step (lag + offset) gives the nodes of a stencil in which it has this position."""
        return padded[:, STENCIL + offset : STENCIL + offset + lags] @ _basis(points, position)

    interior = sum(cell(CENTRE - node, STENCIL, CENTRE)[..., node] for node in range(STENCIL))
    lower = np.zeros((len(moments), lags, STENCIL), complex)
    upper, short = np.zeros_like(lower), np.zeros((len(moments), lags, STENCIL - 1, STENCIL), complex)
    for offset in range(-STENCIL, CENTRE):  # steps before the range, and those whose stencil is shifted
        below, above = cell(offset, STENCIL, CENTRE), cell(-1 - offset, STENCIL, CENTRE)[..., ::-1]
        for node in range(max(0, CENTRE - offset), STENCIL):
            lower[..., offset - CENTRE + node] -= below[..., node]
            upper[..., offset - CENTRE + node] -= above[..., node]
        if offset >= 0:
            lower += cell(offset, STENCIL, offset)
            upper += cell(-1 - offset, STENCIL, STENCIL - 2 - offset)[..., ::-1]
    for length in range(1, STENCIL - 1):
        short[:, :, length] = sum(cell(offset, length + 1, offset) for offset in range(length))
    return Weights(np.ascontiguousarray(interior), lower, upper, short)


def centring_weights(moments: np.ndarray) -> np.ndarray:
    """What the weights of a range from lag 0 gain if F is known before 0 too, so that all polynomials can be centred.

    It takes moments[..., step, power], and gives [..., node] for the lags from −CENTRE to STENCIL − 1.
    """
    weights = np.zeros((*moments.shape[:-2], CENTRE + STENCIL), complex)
    for step in range(CENTRE):
        weights[..., step : step + STENCIL] += moments[..., step, :] @ _basis(STENCIL, CENTRE)
        weights[..., CENTRE:] -= moments[..., step, :] @ _basis(STENCIL, step)
    return weights
