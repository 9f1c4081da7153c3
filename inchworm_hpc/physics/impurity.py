"""The impurity model as matrices: its Hamiltonian, its initial states, and the lines that join it to its leads.

In Fock state number k, mode a is filled if bit a of k is set. It is c†_0 c†_1 ... |0⟩, with the filled modes in order.
"""

import functools
from dataclasses import dataclass

import numpy as np

from inchworm_hpc.physics.drives import Drive, TimeOperator, support
from inchworm_hpc.physics.hybridization import Hybridization, Line

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Impurity:
    """The states are those of the Fock space, less any that an infinite energy removes."""

    modes: tuple[str, ...]
    occupations: np.ndarray  #: [state, mode]
    parity: np.ndarray  #: [state]: 1 for an odd number of fermions, and else 0
    annihilators: np.ndarray  #: [mode, state, state]
    hamiltonian: TimeOperator
    densities: np.ndarray  #: [initial, state, state]: ρ(0), or for a steady state the even mixture of its states
    lines: tuple[Line, ...]
    observables: dict[str, TimeOperator]  #: by column

    @functools.cached_property
    def leads(self) -> list[Hybridization]:
        """The lines that share a hybridization are one lead."""
        return list(dict.fromkeys(line.hybridization for line in self.lines))

    @property
    def drives(self) -> list[Drive]:
        """Everything that may depend on time: the terms of H, and then each lead's voltage and coupling."""
        return [*self.hamiltonian.drives, *(drive for lead in self.leads for drive in (lead.voltage, lead.coupling))]

    def lines_of(self, lead: Hybridization) -> list[Line]:
        """The name counts, since the lead may be that of another copy of this impurity."""
        return [line for line in self.lines if line.hybridization.name == lead.name]

    def channels(self, lead: Hybridization | None = None) -> np.ndarray:
        """[channel, state, state]: the operators through which one lead couples, or all of them."""
        return np.array([line.right for line in (self.lines_of(lead) if lead else self.lines)])

    def channel_size(self, lead: Hybridization) -> float:
        """The norm of a lead's largest channel, which multiplies its V_k."""
        return float(np.linalg.norm(self.channels(lead), 2, (1, 2)).max())

    def amplitudes(self, operators: np.ndarray) -> np.ndarray | None:
        """[operator, mode]: the v_a of each operator Σ v_a c_a. None unless all the operators are such sums."""
        basis = self.annihilators
        norms = np.sum(basis * basis, (1, 2))
        amplitudes = np.tensordot(operators, basis, ((1, 2), (1, 2))) / np.where(norms, norms, 1)
        rest = operators - np.tensordot(amplitudes, basis, 1)
        return amplitudes if np.abs(rest).max() <= _ROUNDING * np.abs(operators).max() else None

    @property
    def has_all_fock_states(self) -> bool:
        return bool(self.modes) and len(self.parity) == 2 ** len(self.modes)

    def changes_particles_by(self, operators: np.ndarray, change: int) -> bool:
        """Whether every element of these operators changes the number of particles by this much."""
        numbers = self.occupations.sum(1)
        return not operators[:, numbers[:, None] - numbers != change].any()

    @property
    def conserves_particles(self) -> bool:
        """Whether H and the Bose channels keep their number, and each Fermi channel takes one away."""
        leads_do = all(self.changes_particles_by(self.channels(lead), -lead.is_fermionic) for lead in self.leads)
        return leads_do and self.changes_particles_by(self.hamiltonian.matrices, 0)

    def width(self, mode: int, omega: np.ndarray) -> np.ndarray:
        """Γ(ω) of one mode, from the lines whose channel is a multiple of its c. Others could only add to it."""
        width = np.zeros_like(omega)
        for line in self.lines:
            amplitudes = self.amplitudes(np.array([line.left, line.right]))
            if amplitudes is not None and not np.delete(amplitudes, mode, 1).any():
                left, right = amplitudes[:, mode]
                width += (left.conjugate() * right).real * line.hybridization.width(omega)
        return width


def connected_states(impurity: Impurity, reached: np.ndarray) -> np.ndarray:
    """The states that any term of H or any channel leads to from those that are marked as `reached`."""
    joined = support(np.concatenate([impurity.hamiltonian.matrices, impurity.channels()]))
    for _ in range(len(reached)):
        reached = reached | (joined | joined.T)[reached].any(0)
    return np.flatnonzero(reached)


def reachable(impurity: Impurity) -> np.ndarray:
    """The states that ρ(0) can lead to, whatever the drives do."""
    return connected_states(impurity, np.diag(support(impurity.densities)))


def from_lowest_level(impurity: Impurity) -> TimeOperator:
    """H less a multiple of the identity, so that the propagators of the states that matter most change slowly.

    Drives count from the first state that can be reached, and the whole from the lowest such level at t = 0.
    The shift is in the phases that a checkpoint stores, so it must not depend on t_max, as the layout may.
    """
    reached = reachable(impurity)
    hamiltonian = impurity.hamiltonian.relative_to(reached[0])
    return hamiltonian.shifted(-np.linalg.eigvalsh(hamiltonian.within(reached).at(np.zeros(1))[0])[0])


def fock_occupations(modes: int) -> np.ndarray:
    """[state, mode]."""
    return (np.arange(1 << modes)[:, None] >> np.arange(modes)) & 1


def fock_annihilators(modes: int) -> np.ndarray:
    """The matrices ⟨α|c_a|β⟩ as [a, α, β], with Jordan-Wigner signs."""
    filled = fock_occupations(modes)
    state, mode = np.nonzero(filled)
    passed = np.cumsum(filled, 1) - filled
    operators = np.zeros((modes, 1 << modes, 1 << modes))
    operators[mode, state ^ (1 << mode), state] = (-1) ** passed[state, mode]
    return operators


def tensor_order(modes: int) -> np.ndarray:
    """Where each state is in a tensor product that has the first mode as its first factor, as QuTiP's do."""
    return fock_occupations(modes) @ (1 << np.arange(modes)[::-1])
