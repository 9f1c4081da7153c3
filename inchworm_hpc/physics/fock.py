"""The Fock space of a few fermionic modes.

In state number k, mode a is filled if bit a of k is set. It is c†_0 c†_1 ... |0⟩, with the filled modes in order.
"""

import numpy as np


def occupations(modes: int) -> np.ndarray:
    """[state, mode]."""
    return (np.arange(1 << modes)[:, None] >> np.arange(modes)) & 1


def annihilators(modes: int) -> np.ndarray:
    """The matrices ⟨α|c_a|β⟩ as [a, α, β], with Jordan-Wigner signs."""
    filled = occupations(modes)
    state, mode = np.nonzero(filled)
    passed = np.cumsum(filled, 1) - filled
    operators = np.zeros((modes, 1 << modes, 1 << modes))
    operators[mode, state ^ (1 << mode), state] = (-1) ** passed[state, mode]
    return operators


def tensor_order(modes: int) -> np.ndarray:
    """Where each state is in a tensor product that has the first mode as its first factor, as QuTiP's do."""
    return occupations(modes) @ (1 << np.arange(modes)[::-1])
