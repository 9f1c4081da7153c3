"""The isolated dot: its states, operators and energies."""

import numpy as np

#: State number k has n_up = k & 1 and n_down = k >> 1.
STATES = ("empty", "up", "down", "double")
SPINS = ("up", "down")


def creation_operators(flavours: int = len(SPINS)) -> np.ndarray:
    """The matrices ⟨α|d†_σ|β⟩ as [σ, α, β], with Jordan-Wigner signs."""
    size = 1 << flavours
    operators = np.zeros((flavours, size, size))
    for flavour in range(flavours):
        bit = 1 << flavour
        for state in range(size):
            if not state & bit:
                operators[flavour, state | bit, state] = (-1) ** (state & (bit - 1)).bit_count()
    return operators


def particle_numbers() -> np.ndarray:
    """N_α for each state."""
    return np.array([state.bit_count() for state in range(len(STATES))])


def energies(interaction: np.ndarray, level: np.ndarray, field: np.ndarray) -> np.ndarray:
    """E_α for H = (ε + h) n_↑ + (ε − h) n_↓ + U n_↑ n_↓, with the state as first axis."""
    return np.stack([np.zeros_like(level), level + field, level - field, 2 * level + interaction])
