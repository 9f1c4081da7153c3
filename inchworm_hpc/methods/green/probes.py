"""The operators whose Green's functions are computed."""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.problem import Structure
from inchworm_hpc.physics.impurity import Impurity


class Probes(NamedTuple):
    """Pair (a, b) stands for ⟨⟨operators[a]; operators[b]†⟩⟩. Each operator is at most 1 in size."""

    operators: np.ndarray
    pairs: np.ndarray
    interaction_size: float | None = None  #: what the [c, H_int] were divided by, if the second half of pairs has them


def interaction_commutators(impurity: Impurity) -> np.ndarray | None:
    """[mode, state, state]: [c_a, H_int], where H_int is what a constant H has beyond its one-particle terms.

    None unless they give the whole self-energy: H has to conserve particles, and all channels be sums of the c_a.
    """
    lowering, hamiltonian = impurity.annihilators, impurity.hamiltonian.at(np.zeros(1))[0]
    if not (impurity.has_all_fock_states and impurity.changes_particles_by(hamiltonian[None], 0)):
        return None
    if impurity.amplitudes(impurity.channels()) is None:
        return None
    alone = 1 << np.arange(len(lowering))  # the states of one particle
    one_particle = hamiltonian[np.ix_(alone, alone)] - hamiltonian[0, 0] * np.eye(len(alone))
    whole = lowering @ hamiltonian - hamiltonian @ lowering
    commutators = whole - np.einsum("ab,bij->aij", one_particle, lowering)
    return np.where(np.abs(commutators) > 1e-14 * np.abs(hamiltonian).max(), commutators, 0)


def probes_of(structure: Structure, with_interaction: bool = False) -> Probes:
    """The c of each mode, and on request also its [c, H_int], which gives the self-energy."""
    lowering, pairs = structure.impurity.annihilators + 0j, structure.mode_pairs
    commutators = interaction_commutators(structure.impurity) if with_interaction else None
    if commutators is None:
        return Probes(lowering, pairs)
    size = float(np.abs(commutators).max())
    operators = np.concatenate([lowering, commutators / (size or 1)])
    return Probes(operators, np.concatenate([pairs, pairs + np.array([len(lowering), 0])]), size)
