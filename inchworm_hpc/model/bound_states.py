"""Levels of free fermions that are bound where no lead has states. Their occupation never relaxes.

They are the zeros of M(ω) = ω − h − Δ(ω) in the gaps between the bands, and beyond them. There M is Hermitian, and each
of its eigenvalues rises with ω. So an eigenvalue has one zero if its sign differs at the two ends of a gap.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from inchworm_hpc.errors import InputError
from inchworm_hpc.model.bath import gauss_panels
from inchworm_hpc.model.impurity import Impurity, impurity_of
from inchworm_hpc.model.job import Job
from inchworm_hpc.model.leads import Lead, LorentzianLead, TableLead

#: A pole with less weight is harmless. Every jump at a band's edge binds one, which is mostly far fainter.
_LEAST_WEIGHT = 1e-3
_ROUNDING = 1e-12
#: Panels shrink towards the edges of a band, to these shares of its width.
_GRADING = 2.0 ** -np.arange(1, 32)


class _Band(NamedTuple):
    """A range of ω in which one lead's Γ is not 0."""

    low: float
    high: float
    omega: np.ndarray  #: quadrature nodes
    weights: np.ndarray  #: Γ dω / π
    matrix: np.ndarray  #: [mode, mode]: Σ v* v over the channels Σ v c


def _amplitudes(impurity: Impurity, operators: np.ndarray) -> np.ndarray | None:
    """[operator, mode]: the v of each Σ v c. None unless all the operators are such sums."""
    basis = impurity.annihilators
    amplitudes = np.tensordot(operators, basis.conj(), ((1, 2), (1, 2))) / (len(impurity.parity) / 2)
    rest = operators - np.tensordot(amplitudes, basis, 1)
    return amplitudes if np.abs(rest).max() <= _ROUNDING * np.abs(operators).max() else None


def _ranges(lead: Lead) -> list[np.ndarray]:
    """For each range in which Γ is not 0, its ends and the kinks between them."""
    if not isinstance(lead, TableLead):
        return [np.array(lead._support())] if getattr(lead, "gamma", 0) else []
    omega, is_filled = np.array(lead.omega), lead.scale * np.array(lead.gamma) > 0
    ends = np.flatnonzero(np.diff(np.pad(is_filled[:-1] | is_filled[1:], 1)))
    return [omega[first : last + 1] for first, last in ends.reshape(-1, 2) if omega[last] > omega[first]]


def _bands(lead: Lead, amplitudes: np.ndarray) -> Iterator[_Band]:
    matrix = lead.coupling**2 * amplitudes.conj().T @ amplitudes
    for kinks in _ranges(lead):
        low, high = kinks[0], kinks[-1]
        edges = np.unique([*kinks, *(low + (high - low) * _GRADING), *(high - (high - low) * _GRADING)])
        omega, spacing = gauss_panels(edges[:-1], edges[1:], 8)
        yield _Band(
            low + lead.voltage,
            high + lead.voltage,
            omega + lead.voltage,
            spacing * lead._strength(omega) / np.pi,
            matrix,
        )


def _gaps(levels: np.ndarray, bands: list[_Band]) -> Iterator[tuple[float, float]]:
    """With the ranges below and above all bands, as far as a pole can lie."""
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


def refuse_bound_states(job: Job) -> None:
    """For a job without drives. Only free fermions that keep their number can be judged, and all else passes."""
    impurity = impurity_of(job)
    coupled = [
        (lead, own) for lead, own in zip(job.leads, impurity.channels, strict=True) if lead.coupling and own.any()
    ]
    if len(impurity.parity) != 2 ** len(impurity.modes) or not impurity.modes:
        return
    if any(lead.statistics == "bose" or (isinstance(lead, LorentzianLead) and lead.gamma) for lead, _ in coupled):
        return
    hamiltonian = impurity.hamiltonian.at(np.zeros(1))[0]
    levels = _amplitudes(impurity, impurity.annihilators @ hamiltonian - hamiltonian @ impurity.annihilators)
    if levels is None:
        return
    bands: list[_Band] = []
    for lead, channels in coupled:
        if (amplitudes := _amplitudes(impurity, channels)) is None:
            return
        bands += _bands(lead, amplitudes)
    for energy, weight in _poles(levels, bands) if bands else ():
        if weight > _LEAST_WEIGHT:
            raise InputError(
                f"there is no unique steady state: a level is bound outside the bands, at ω = {energy:.4g}, and "
                f"{weight:.1%} of it never relaxes. Add a lead with states there, or propagate from another "
                "model.initial to a finite t_max"
            )
