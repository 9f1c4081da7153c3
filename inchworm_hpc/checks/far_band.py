"""Levels and side bands far from the core of a band, which a grid can mistake for near ones."""

from dataclasses import dataclass

import numpy as np

from inchworm_hpc.physics.hybridization import Hybridization

#: Within a step the bath function is integrated, or read from a fine grid. Both follow this frequency × Δt.
LARGEST_FAR_PHASE = 25.0
#: A window of frequencies 1/Δt wide counts if it holds this share of the band. That of a smooth tail does not.
_SMALLEST_SHARE = 1e-3
#: A wave this close to whole turns in a step can resonate with the dot, whose energies and voltages add 0.6 each.
_RESONANCE_WIDTH = 1.3


def _windows(omega: np.ndarray, weight: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean |ω| and the weight of each window of this width."""
    _, window = np.unique(np.round(omega / width), return_inverse=True)
    held = np.bincount(window, weight)
    return np.bincount(window, weight * np.abs(omega)) / held, held


@dataclass(frozen=True)
class FarBand:
    """The part of a band that makes nearly a whole turn in a step, or more."""

    omega: np.ndarray
    weight: np.ndarray  #: V² at each frequency, with the lead's coupling and channel
    whole_weight: float  #: of all the band
    memory: float

    def farthest(self, dt: float) -> float:
        """The largest |ω| of a level or side band, or 0."""
        frequencies, held = _windows(self.omega, self.weight, 1 / dt)
        return float(frequencies[held > _SMALLEST_SHARE * self.whole_weight].max(initial=0))

    def resonance(self, dt: float) -> tuple[float, float]:
        """The largest false phase, and the |ω| that causes it.

        A level adds V² e^{−iωt} / ω to a memory integral. At whole turns in a step, the steps see that stand still.
        """
        turns = np.round(self.omega * dt / (2 * np.pi))
        stands_still = (turns != 0) & (np.abs(self.omega * dt - 2 * np.pi * turns) < _RESONANCE_WIDTH)
        frequencies, held = _windows(self.omega[stands_still], self.weight[stands_still], 1 / self.memory)
        phases = held * self.memory / frequencies
        return (float(phases.max()), float(frequencies[phases.argmax()])) if phases.size else (0.0, 0.0)


def far_band(lead: Hybridization, strength: float, dt: float, memory: float) -> FarBand:
    """The part that is far for this step or a shorter one. `strength` multiplies each V². Any tails are left out."""
    nearest = (2 * np.pi - _RESONANCE_WIDTH) / dt
    if np.abs(lead.band.support).max() < nearest:
        return FarBand(np.zeros(0), np.zeros(0), 0.0, memory)
    omega, weights = lead.waves(max(memory, 4 * dt))  # each window then has nodes
    weight = strength * weights.sum(0).real
    far = (omega.imag == 0) & (np.abs(omega) >= nearest) & (weight > 0)
    return FarBand(omega[far].real, weight[far], float(weight.sum()), memory)
