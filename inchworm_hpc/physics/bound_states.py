"""Levels that are bound where no lead has states. Their occupation never relaxes.

For free fermions they are the zeros of M(ω) = ω − h − Δ(ω) in the gaps between the bands, and beyond them. There M is
Hermitian, and each of its eigenvalues rises with ω. So an eigenvalue has one zero if its sign differs at the two ends
of a gap. Other models are judged by their solution at order 1, in runner/memory_time.py.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from inchworm_hpc.errors import InputError
from inchworm_hpc.physics.dyson import mode_weights
from inchworm_hpc.physics.hybridization import Hybridization
from inchworm_hpc.physics.impurity import Impurity
from inchworm_hpc.physics.integration import gauss_panels
from inchworm_hpc.physics.steady_state import reservoirs_of

#: A pole with less weight is harmless. Every jump at a band's edge binds one, which is mostly far fainter.
_LEAST_WEIGHT = 1e-3
_ROUNDING = 1e-12
#: A Γ below this share of its band's largest belongs to a gap.
_NO_STATES = 1e-6
#: So many times the temperature from the Fermi level, a lead has no carriers.
_COLD = 7.0
#: Panels shrink towards the edges of a band, to these shares of its width.
_GRADING = 2.0 ** -np.arange(1, 32)


class _Band(NamedTuple):
    """A range of ω in which one lead's Γ is not 0."""

    low: float
    high: float
    omega: np.ndarray  #: quadrature nodes
    weights: np.ndarray  #: Γ dω / π
    matrix: np.ndarray  #: [mode, mode]: Σ v* v over the channels Σ v c


def _bands(lead: Hybridization, matrix: np.ndarray) -> Iterator[_Band]:
    for kinks in lead.band.filled_ranges():
        low, high = kinks[0], kinks[-1]
        edges = np.unique([*kinks, *(low + (high - low) * _GRADING), *(high - (high - low) * _GRADING)])
        omega, spacing = gauss_panels(edges[:-1], edges[1:], 8)
        weights = spacing * lead.band.gamma(omega) / np.pi
        yield _Band(low + lead.voltage, high + lead.voltage, omega + lead.voltage, weights, lead.coupling**2 * matrix)


def _gaps(levels: np.ndarray, bands: list[_Band]) -> Iterator[tuple[float, float]]:
    """The ranges of ω between the bands, and those below and above them as far as a pole can lie."""
    coupling = np.sqrt(sum(band.weights.sum() * np.trace(band.matrix).real for band in bands))
    reach = 2 * (np.linalg.norm(levels, 2) + coupling + max(max(-band.low, band.high) for band in bands))
    margin, start = _ROUNDING * reach, -reach
    for low, high in [*sorted((band.low, band.high) for band in bands), (reach, reach)]:
        if start + margin < low - margin:
            yield start + margin, low - margin
        start = max(start, high)


def _poles(levels: np.ndarray, bands: list[_Band]) -> Iterator[tuple[float, float]]:
    """The energy and weight of each. A level that no channel touches is a matter of sectors, and is left out."""
    touched = np.sum([band.matrix / np.abs(band.matrix).max() for band in bands], 0)

    def moment(omega: float, power: int) -> np.ndarray:
        """Δ(ω) for the power 1, and −dΔ/dω for 2."""
        return np.sum([band.matrix * (band.weights / (omega - band.omega) ** power).sum() for band in bands], 0)

    def eigenvalues(omega: float) -> np.ndarray:
        return omega - np.linalg.eigvalsh(levels + moment(omega, 1))

    for low, high in _gaps(levels, bands):
        for n in np.flatnonzero((eigenvalues(low) < 0) & (eigenvalues(high) > 0)):
            energy = scipy.optimize.brentq(
                lambda omega, n: eigenvalues(omega)[n], low, high, (n,), _ROUNDING * (high - low)
            )
            vector = np.linalg.eigh(levels + moment(energy, 1))[1][:, n]
            if np.vdot(vector, touched @ vector).real > _ROUNDING:
                yield energy, 1 / (1 + np.vdot(vector, moment(energy, 2) @ vector).real)


def refuse_bound_states(impurity: Impurity) -> None:
    """Refuse a bound level of a model without drives. Only free fermions that keep their number are judged."""
    coupled = [lead for lead in impurity.leads if lead.coupling and impurity.channels(lead).any()]
    leaves_no_gap = any(lead.band.has_tails and lead.band.height for lead in coupled)
    if leaves_no_gap or not impurity.has_all_fock_states or not all(lead.is_fermionic for lead in coupled):
        return
    hamiltonian = impurity.hamiltonian.at(np.zeros(1))[0]
    levels = impurity.amplitudes(impurity.annihilators @ hamiltonian - hamiltonian @ impurity.annihilators)
    if levels is None:
        return
    bands: list[_Band] = []
    for lead in coupled:
        if (weights := mode_weights(impurity, lead)) is None:
            return
        bands += _bands(lead, weights)
    for energy, weight in _poles(levels, bands) if bands else ():
        if weight > _LEAST_WEIGHT:
            raise InputError(
                f"there is no unique steady state: a level is bound outside the bands, at ω = {energy:.4g}, and "
                f"{weight:.1%} of it never relaxes. Add a lead with states there, or propagate from another "
                "model.initial to a finite t_max"
            )


def has_only_gapped_leads(impurity: Impurity, resolution: float) -> bool:
    """Whether no lead has states within `resolution` of its Fermi level, and so none can take up a small energy."""
    for lead in impurity.leads:
        near_fermi_level = lead.initial_potential + resolution * np.array([-1, 0, 1])
        has_states = (
            not lead.is_fermionic
            or lead.width(near_fermi_level).max() > _NO_STATES * lead.coupling**2 * lead.band.height
        )
        if has_states and lead.coupling and impurity.channels(lead).any():
            return False
    return True


def _has_interacting_fermions(impurity: Impurity) -> bool:
    if not impurity.has_all_fock_states:
        return bool(impurity.modes)
    lowering, hamiltonian = impurity.annihilators, impurity.hamiltonian.at(np.zeros(1))[0]
    commutators = (lowering @ hamiltonian - hamiltonian @ lowering).reshape(len(lowering), -1).T
    ladders = np.concatenate([lowering, lowering.swapaxes(1, 2)]).reshape(2 * len(lowering), -1).T
    linear_part = ladders @ np.linalg.lstsq(ladders, commutators, rcond=None)[0]
    return bool(np.abs(commutators - linear_part).max() > _ROUNDING * np.abs(hamiltonian).max())


def _is_cold_at_its_edges(lead: Hybridization) -> bool:
    beta, mu, (low, high) = lead.distribution.beta, lead.distribution.mu, lead.band.support
    return not lead.is_fermionic or (beta or 0) * min(mu - low, high - mu) > _COLD


def empties_far_levels(impurity: Impurity) -> bool:
    """Whether a level beyond the bands surely ends up empty, however long that takes.

    With an interaction it can decay, by lifting many electrons over the Fermi level at once. Cold leads without
    a bias do not refill it.
    """
    is_in_equilibrium = reservoirs_of(impurity).common_beta is not None
    return is_in_equilibrium and _has_interacting_fermions(impurity) and all(map(_is_cold_at_its_edges, impurity.leads))
