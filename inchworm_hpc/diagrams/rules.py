"""A model as its diagrams see it: what a vertex does, and which lines and propagators are the same."""

from typing import NamedTuple

import numpy as np

#: The shapes of a factor between two vertices: a line, a propagator on one branch, and one across ρ(0).
LINE, G, K = range(3)
#: Stands where a table has no entry.
NONE = -1


class Rules(NamedTuple):
    """A line joins an operator to its partner, which for an ordinary lead is its adjoint.

    The line that ends at the last vertex may be taken in several ways, such as from each lead alone. These are the
    measured lines. The kind of a propagator is 0 for G, and then 1, 2, ... for the K of each initial state.
    """

    operators: np.ndarray  #: [operator, state, state]: all that a vertex can be
    partner: np.ndarray  #: [operator]
    fermionic: np.ndarray  #: [operator]
    lines: np.ndarray  #: [operator]: the line that ends in it, coming from its partner on the ket branch
    last_lines: np.ndarray  #: [measured line, operator]: the same at the last vertex
    last_weights: np.ndarray  #: [measured line, operator]
    last_is_odd: np.ndarray  #: [measured line]: whether it changes sign if it comes from the bra branch
    parity: np.ndarray  #: [state]
    slots: np.ndarray  #: [kind, state, state]: where this element of a propagator is stored, or NONE if it is 0
    signs: np.ndarray  #: [kind, state, state]: the element is this times what is stored


def stored_elements(slots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each slot, the kind, row and column of the element that stands for all in it: the first by columns."""
    kind, column, row = np.nonzero(slots.swapaxes(1, 2) != NONE)
    _, first = np.unique(slots[kind, row, column], return_index=True)
    return kind[first], row[first], column[first]
