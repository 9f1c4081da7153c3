"""What the model alone says of its steady state: whether there is just one, and whether it is thermal.

There are several if some operator commutes with H and with every channel, as a conserved spin or the projector on a
dark state does. The states then fall into sectors that nothing joins. Each eigenvector of a generic Hermitian
combination of these operators lies within one sector, which reveals them in any basis.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.errors import InputError
from inchworm_hpc.physics.hybridization import FermiDistribution
from inchworm_hpc.physics.impurity import Impurity

#: An eigenvector is known to this, over the least distance between levels. A fainter element joins nothing.
_ROUNDING = 1e-15
#: Levels nearer than this are equal, and an element above this always joins its states, each beside the largest.
_EQUAL, _SURELY_JOINS = 1e-11, 1e-7
_PRODUCTS = 12


def _sectors(operators: list[np.ndarray]) -> list[np.ndarray]:
    """The projector on each sector that has no copy. Between copies, even a coherence is conserved."""
    random = np.random.default_rng(0)

    def combination() -> np.ndarray:
        amounts = random.normal(size=(len(operators), 2)) @ [1, 1j]
        total = np.einsum("n,nij->ij", amounts, np.array(operators))
        return total + total.conj().T

    generic = combination()
    for _ in range(_PRODUCTS):  # a sum alone keeps degeneracies, as that of spin matrices does
        product = np.exp(2j * np.pi * random.random()) * (combination() @ generic)
        parts = generic, product + product.conj().T, combination()
        generic = np.sum([part / np.abs(part).max() for part in parts], 0)
    levels, vectors = np.linalg.eigh(generic)
    distances = np.abs(levels - levels[:, None]) / np.abs(levels).max()
    faint = min(_ROUNDING * len(levels) / distances[distances > _EQUAL].min(initial=1.0), _SURELY_JOINS)
    joined = np.eye(len(levels), dtype=bool)
    for operator in operators:
        elements = np.abs(vectors.conj().T @ operator @ vectors) > faint
        joined |= elements | elements.T
    for _ in range(len(levels).bit_length()):
        joined = joined.astype(np.float32) @ joined > 0
    is_copied = (distances < _EQUAL).sum(1) > 1
    single = [vectors[:, states] for states in np.unique(joined, axis=0) if not is_copied[states].any()]
    return [basis @ basis.conj().T for basis in single]


def steady_sector(
    hamiltonian: np.ndarray, channels: list[np.ndarray], parity: np.ndarray, initial: np.ndarray | None
) -> np.ndarray:
    """The even mixture of the states that the steady state lives in: all, or the sector that holds `initial`."""
    if not channels:
        raise InputError("no lead is coupled, so there is no steady state")
    size = len(parity)
    operators = [hamiltonian - np.trace(hamiltonian) / size * np.eye(size), np.diag(1.0 - 2 * parity), *channels]
    projectors = _sectors([matrix / np.abs(matrix).max() for matrix in operators if matrix.any()])
    if projectors and round(np.trace(projectors[0]).real) == size:
        return np.eye(size, dtype=complex) / size
    for projector in projectors if initial is not None else ():
        if np.trace(projector @ initial).real > 1 - 1e-9:
            return np.where(np.abs(projector) > 1e-12, projector, 0) / np.trace(projector).real
    raise InputError(
        "there is no unique steady state: the leads and H leave something conserved, such as a spin, a particle number "
        "or a dark state. Add a channel that changes it, or propagate from model.initial to a finite t_max. With "
        "t_max = inf, a model.initial in which it has one definite value also settles the matter"
    )


class Equilibrium(NamedTuple):
    beta: float
    mu: float
    #: The modes whose c or c† leaves the sector of the steady state. Nothing sets the weights of other sectors, so
    #: these obey no fluctuation-dissipation relation.
    exempt: tuple[str, ...] = ()

    def of_mode(self, mode: str) -> "Equilibrium | None":
        return None if mode in self.exempt else self

    def fermi(self, omega: np.ndarray) -> np.ndarray:
        return FermiDistribution(min(self.beta, 1e200), self.mu).occupation(omega)


def _modes_that_leave_the_sector(impurity: Impurity) -> tuple[str, ...]:
    projector = impurity.densities[0] / np.linalg.norm(impurity.densities[0], 2)
    ladders = zip(impurity.modes, impurity.annihilators, strict=True)
    return tuple(mode for mode, c in ladders if not np.allclose(c @ projector, projector @ c))


class Reservoirs(NamedTuple):
    """What the coupled leads can give to the impurity, whose energy is counted as H − μN."""

    mu: float  #: midway between their potentials
    bias: float  #: the distance between the highest and the lowest of those
    betas: frozenset[float | None]  #: with None for a lead that has an occupation of its own

    @property
    def common_beta(self) -> float | None:
        """None unless the leads are in equilibrium with each other."""
        return next(iter(self.betas)) if len(self.betas) == 1 and not self.bias else None


def reservoirs_of(impurity: Impurity) -> Reservoirs:
    leads = [lead for lead in impurity.leads if lead.coupling != 0]
    potentials = [lead.initial_potential for lead in leads if lead.is_fermionic] or [0.0]
    if not impurity.conserves_particles:  # pairs then come and go at the energy 0
        potentials += [-potential for potential in potentials]
    low, high = min(potentials), max(potentials)
    return Reservoirs((low + high) / 2, high - low, frozenset(lead.distribution.beta for lead in leads))


def equilibrium_of(impurity: Impurity) -> Equilibrium | None:
    """The temperature and the chemical potential that all coupled leads share, if they do."""
    reservoirs = reservoirs_of(impurity)
    if (beta := reservoirs.common_beta) is None:
        return None
    return Equilibrium(beta, reservoirs.mu, _modes_that_leave_the_sector(impurity))
