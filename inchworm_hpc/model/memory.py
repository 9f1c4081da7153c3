"""How long a lead remembers: the weight of its bath function beyond each lag, and how much of it may be dropped."""

import numpy as np

from inchworm_hpc.model import bath
from inchworm_hpc.model.drive import values_at
from inchworm_hpc.model.energies import channel_size, impurity_frequency
from inchworm_hpc.model.job import Job
from inchworm_hpc.model.leads import Lead
from inchworm_hpc.model.outline import outline
from inchworm_hpc.model.waves import sum_of_waves

#: The share of a bath function that a cutoff may drop: at most, and at least, since rounding leaves that much.
_LARGEST_SHARE, _SMALLEST_SHARE = 1e-3, 1e-10
#: The dropped part acts as a false rate, which may be this share of that of cotunnelling.
_SHARE_OF_COTUNNELLING = 0.02


def bath_magnitude(lead: Lead, dt: float, steps: int) -> np.ndarray:
    """The size of a lead's lines at the lags 0, dt, ..., steps × dt: |C>| + |C<|, or for bosons |C> + C<*|.

    It is far quicker for long times than `bath.correlations`.
    """
    omega, both_weights = bath.waves(lead, steps * dt)
    greater, lesser = (sum_of_waves(omega * dt, weights, steps + 1) for weights in both_weights)
    return np.abs(greater + lesser.conj()) if lead.statistics == "bose" else np.abs(greater) + np.abs(lesser)


def weight_beyond(lead: Lead, dt: float, steps: int) -> np.ndarray:
    """For each lag on the grid, ∫ |C| dτ from there to t_max."""
    magnitude = bath_magnitude(lead, dt, steps)
    in_step = dt * (magnitude[:-1] + magnitude[1:]) / 2
    return np.append(np.cumsum(in_step[::-1])[::-1], 0)


def allowed_share(job: Job, whole_weights: list[float]) -> float:
    """The share of each lead's ∫ |C| dτ, which `whole_weights` lists, that a cutoff may drop.

    Their sum Γ is about the rate of tunnelling. Behind a gap ΔE only cotunnelling is left, at Γ² E / ΔE², where E is
    the largest of the temperature, the bias and 1 / t_max.
    """
    t_max = job.solver.duration
    rate, potentials, temperatures = 0.0, [], []
    for lead, weight in zip(job.leads, whole_weights, strict=True):
        own_rate = weight * (outline(lead.coupling, t_max).peak * channel_size(job, lead)) ** 2
        rate += own_rate
        if own_rate and lead.beta != 0:
            temperatures.append(1 / lead.beta if lead.beta else 0.0)  # an occupation of its own may be as sharp as any
        if own_rate and lead.beta and lead.statistics == "fermi":
            fermi_level = np.clip(lead.mu, *lead._support())
            potentials.append(fermi_level + values_at(lead.voltage, np.array([t_max]))[0])
    gap = impurity_frequency(job) + np.abs(potentials).max(initial=0)
    if not (gap and temperatures):
        return _LARGEST_SHARE
    window = max(min(temperatures), np.ptp(potentials or [0]), 1 / t_max)
    share = _SHARE_OF_COTUNNELLING * (rate / gap) * (window / gap)
    return float(np.clip(share, _SMALLEST_SHARE, _LARGEST_SHARE))
