"""Whether an impurity's steady state is thermal."""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.physics.impurity import Impurity


class Equilibrium(NamedTuple):
    beta: float
    mu: float
    #: The modes whose c or c† leaves the sector of the steady state. Nothing sets the weights of other sectors, so
    #: these obey no fluctuation-dissipation relation.
    exempt: tuple[str, ...] = ()

    def of_mode(self, mode: str) -> "Equilibrium | None":
        return None if mode in self.exempt else self

    def fermi(self, omega: np.ndarray) -> np.ndarray:
        return 0.5 - 0.5 * np.tanh(0.5 * min(self.beta, 1e200) * (omega - self.mu))


def _modes_that_leave_the_sector(impurity: Impurity) -> tuple[str, ...]:
    projector = impurity.densities[0] / np.linalg.norm(impurity.densities[0], 2)
    ladders = zip(impurity.modes, impurity.annihilators, strict=True)
    return tuple(mode for mode, c in ladders if not np.allclose(c @ projector, projector @ c))


def equilibrium_of(impurity: Impurity) -> Equilibrium | None:
    """The temperature and the chemical potential that all coupled leads share, if they do."""
    leads = [lead for lead in impurity.leads if lead.coupling != 0]
    betas = {lead.distribution.beta for lead in leads}
    potentials = {lead.initial_potential for lead in leads if lead.is_fermionic}
    if not impurity.conserves_particles:  # pairs then come and go at the energy 0
        potentials.add(0.0)
    if len(betas) != 1 or len(potentials) != 1 or (beta := betas.pop()) is None:
        return None
    return Equilibrium(beta, potentials.pop(), _modes_that_leave_the_sector(impurity))
