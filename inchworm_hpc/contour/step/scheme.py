"""What the compiled step works with.

Propagators are stored as [slot, row, lag]: the row is the later time t₁ and the lag is t₁ − t₂, both in steps.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.step.quadrature import STENCIL, Weights
from inchworm_hpc.jit import inlined, view

#: A bare propagator U(row, row − back) reaches back by up to STENCIL − 1 steps, or ahead by up to this many.
AHEAD = 2
#: Rows up to this one have too few before them for the full formulas.
START = STENCIL - 1
#: The Σ of each measured line is a sum of three known functions, each times a slow factor. Two are the line itself,
#: in its two directions, and give order 1. The third is 1, and its factor is the sampled orders.
FUNCTIONS, SAMPLED = 3, 2
#: One term of order 1, Σ[target] += weight × line × X[source]. They are sorted by `target`.
LINK = np.dtype([("target", "i8"), ("line", "i8"), ("function", "i8"), ("source", "i8"), ("weight", "c16")])


class Propagators(NamedTuple):
    """One run. If H is constant, `g` has the single row 0."""

    g: np.ndarray  #: [slot, place, lag]
    k: np.ndarray  #: [slot − those of G, place, lag]
    integrals: np.ndarray  #: [slot, row mod STENCIL, lag]: the memory integrals D in the latest rows
    places: np.ndarray = np.zeros(0, np.int64)  #: [row]: where it is held. If empty, each is at its own number


class Terms(NamedTuple):
    """Records, in groups by the slot in their first field."""

    items: np.ndarray
    starts: np.ndarray  #: [slot + 1]: where each group begins


class Products(NamedTuple):
    """The terms of the memory integrals, of layout.PRODUCT. For an adjoint, `right` is the transposed element."""

    g_g: np.ndarray
    g_k: np.ndarray
    g_k_adjoint: np.ndarray
    k_g_adjoint: np.ndarray


class Opening(NamedTuple):
    """The corrections of startup.py to the first rows, each as [slot, row, lag]."""

    guess: np.ndarray  #: of D
    integral_defect: np.ndarray
    value_defect: np.ndarray


class Scratch(NamedTuple):
    """Room to work in, so that the step allocates nothing."""

    factors: np.ndarray  #: [line × FUNCTIONS + function, lag]: the slow factors of one element of Σ
    interior: np.ndarray  #: [lag]: that element, times the weights of the inside of a range
    whole: np.ndarray  #: [lag]: the same with the weights of the range of all lags
    ends: np.ndarray  #: [1, (low, high), n]: what the interior weights miss at both ends of one range
    moving_end: np.ndarray  #: [n, lag]: what they miss n nodes from s = t₂
    sigma: np.ndarray  #: [slot, lag]: Σ with all weights but those at s = t₂
    open_sigma_g: np.ndarray  #: [slot, lag]: Σ_G as it multiplies G, without the weights at the oldest s
    matrices: np.ndarray  #: [3, slot]


class Scheme(NamedTuple):
    """All that stays the same from step to step, in a form that kernels can take."""

    dt: float
    time_invariant: bool
    bare: np.ndarray  #: see evolution.bare_propagators
    drives: np.ndarray  #: [measured line, direction, row]
    weights: Weights  #: for [line × FUNCTIONS + function]
    end_weights: np.ndarray  #: [(low, high), function, n, lag]: weights.lower and weights.upper, by node
    links: Terms  #: of LINK
    g_times_x: Terms  #: of layout.PRODUCT
    x_times_g: Terms
    products: Products
    transposes: np.ndarray
    is_identity: np.ndarray  #: [slot]: whether it is on the diagonal
    is_level: np.ndarray  #: [slot]: whether it is on the diagonal, at a state that H mixes with no other
    opening: Opening
    scratch: Scratch


@view
def row_of(run: Propagators, slot: int, row: int) -> np.ndarray:
    place = run.places[row] if len(run.places) else row
    if slot < len(run.g):
        return run.g[slot, min(place, run.g.shape[1] - 1)]
    return run.k[slot - len(run.g), place]


@view
def terms_of(terms: Terms, slot: int) -> np.ndarray:
    return terms.items[terms.starts[slot] : terms.starts[slot + 1]]


@inlined
def new_lags(scheme: Scheme, run: Propagators, slot: int, row: int) -> tuple[int, int]:
    """The range of lags that are new in this row."""
    stop = min(row + 1, run.g.shape[2])
    return (row if slot < len(run.g) and scheme.time_invariant else 0), stop
