"""How long a lead remembers: the weight of its bath function beyond each lag."""

import numpy as np

from inchworm_hpc.model import bath
from inchworm_hpc.model.leads import Lead
from inchworm_hpc.model.waves import sum_of_waves


def bath_magnitude(lead: Lead, dt: float, steps: int) -> np.ndarray:
    """|C>| + |C<| at the lags 0, dt, ..., steps × dt. It is far quicker for long times than `bath.correlations`."""
    omega, both_weights = bath.waves(lead, steps * dt)
    return np.abs([sum_of_waves(omega * dt, weights, steps + 1) for weights in both_weights]).sum(0)


def share_beyond(lead: Lead, dt: float, steps: int) -> np.ndarray:
    """For each lag on the grid, the share of ∫ |C| dτ over 0 ≤ τ ≤ t_max that lies beyond it."""
    magnitude = bath_magnitude(lead, dt, steps)
    in_step = (magnitude[:-1] + magnitude[1:]) / 2
    beyond = np.append(np.cumsum(in_step[::-1])[::-1], 0)
    return beyond / (beyond[0] or 1.0)
