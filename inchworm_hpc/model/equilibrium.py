"""Whether a job's steady state is thermal."""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.model.drive import values_at
from inchworm_hpc.model.impurity import impurity_of
from inchworm_hpc.model.job import Job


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


def conserves_particles(job: Job) -> bool:
    """Whether H and the Bose channels keep their number, and each Fermi channel takes one away."""
    impurity = impurity_of(job)
    numbers = impurity.occupations.sum(1)
    taken = numbers - numbers[:, None]
    changes = [(impurity.hamiltonian.matrices, 0)]
    changes += [(own, int(lead.statistics == "fermi")) for own, lead in zip(impurity.channels, job.leads, strict=True)]
    return not any(matrices[:, taken != change].any() for matrices, change in changes)


def _modes_that_leave_the_sector(job: Job) -> tuple[str, ...]:
    impurity = impurity_of(job)
    projector = impurity.densities[0] / np.linalg.norm(impurity.densities[0], 2)
    ladders = zip(impurity.modes, impurity.annihilators, strict=True)
    return tuple(mode for mode, c in ladders if not np.allclose(c @ projector, projector @ c))


def equilibrium_of(job: Job) -> Equilibrium | None:
    """The temperature and the chemical potential that all coupled leads share, if they do."""
    leads = [lead for lead in job.leads if lead.coupling != 0]
    betas = {lead.beta for lead in leads}
    potentials = {
        lead.mu + float(values_at(lead.voltage, np.zeros(1))[0]) for lead in leads if lead.statistics == "fermi"
    }
    if not conserves_particles(job):  # pairs then come and go at the energy 0
        potentials.add(0.0)
    if len(betas) != 1 or len(potentials) != 1 or (beta := betas.pop()) is None:
        return None
    return Equilibrium(beta, potentials.pop(), _modes_that_leave_the_sector(job))
