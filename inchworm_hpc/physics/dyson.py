"""The free part of Dyson's equation for the modes of a steady state, G⁻¹ = ω − h − Δ(ω) − Σ(ω).

Here h holds the one-particle terms of H, and Δ the Fermi leads. So Σ is what the interaction and the bosons do.
"""

import numpy as np

from inchworm_hpc.physics.hybridization import Hybridization
from inchworm_hpc.physics.impurity import Impurity


def _fermi_leads(impurity: Impurity) -> list[Hybridization]:
    return [lead for lead in impurity.leads if lead.is_fermionic]


def why_no_self_energy(impurity: Impurity) -> str | None:
    """What keeps the equation from having this form, if anything does."""
    if not impurity.has_all_fock_states:
        return "an infinite energy removes states"
    if any(impurity.amplitudes(impurity.channels(lead)) is None for lead in _fermi_leads(impurity)):
        return "a Fermi channel is not a sum of c(mode)"
    bose_channels = [line.right for line in impurity.lines if not line.hybridization.is_fermionic]
    if not impurity.changes_particles_by(np.array([impurity.hamiltonian.at(np.zeros(1))[0], *bose_channels]), 0):
        return "H or a Bose channel does not conserve particles"
    return None


def one_particle_levels(impurity: Impurity) -> np.ndarray:
    """h as [mode, mode]."""
    hamiltonian = impurity.hamiltonian.at(np.zeros(1))[0]
    alone = 1 << np.arange(len(impurity.modes))  # the states of one particle
    return hamiltonian[np.ix_(alone, alone)] - hamiltonian[0, 0] * np.eye(len(alone))


def mode_weights(impurity: Impurity, lead: Hybridization) -> np.ndarray | None:
    """[mode, mode]: how much of a lead's function is in Δ_ab. A channel Σ v_a c_a adds v_a* v_b.

    It is None if a channel is no such sum.
    """
    left = impurity.amplitudes(np.array([line.left for line in impurity.lines_of(lead)]))
    right = impurity.amplitudes(impurity.channels(lead))
    return None if left is None or right is None else left.conj().T @ right


def free_inverse(impurity: Impurity, omega: np.ndarray) -> np.ndarray:
    """ω − h − Δ(ω) as [mode, mode, ω]."""
    inverse = np.eye(len(impurity.modes))[..., None] * omega - one_particle_levels(impurity)[..., None]
    for lead in _fermi_leads(impurity):
        weights = mode_weights(impurity, lead)
        assert weights is not None
        inverse = inverse - weights[..., None] * lead.retarded(omega)
    return inverse
