"""How long a lead remembers: how much of its hybridization a memory cutoff may drop, and when it returns.

Doubling the cutoff measures its error only if the hybridization keeps falling from there on. That of discrete levels
or of narrow peaks does not, and a coupling that comes in pulses brings old times back as well.
"""

import numpy as np
import scipy

from inchworm_hpc.checks.units import impurity_frequency, over_the_run
from inchworm_hpc.job.job import Job, impurity_of
from inchworm_hpc.job.solver import cutoff_steps
from inchworm_hpc.physics.drives import value_at
from inchworm_hpc.physics.hybridization import Hybridization
from inchworm_hpc.physics.outline import outline

#: The share of a bath function that a cutoff may drop: at most, and at least, since rounding leaves that much.
_LARGEST_SHARE, _SMALLEST_SHARE = 1e-3, 1e-10
#: The dropped part acts as a false rate, which may be this share of that of cotunnelling.
_SHARE_OF_COTUNNELLING = 0.02


def weight_beyond(lead: Hybridization, dt: float, steps: int) -> np.ndarray:
    """For each lag on the grid, ∫ |C| dτ from there to t_max."""
    magnitude = lead.magnitude(dt, steps)
    in_step = dt * (magnitude[:-1] + magnitude[1:]) / 2
    return np.append(np.cumsum(in_step[::-1])[::-1], 0)


def allowed_share(job: Job, whole_weights: list[float]) -> float:
    """The share of each lead's ∫ |C| dτ, which `whole_weights` lists, that a cutoff may drop.

    Their sum Γ is about the rate of tunnelling. Behind a gap ΔE only cotunnelling is left, at Γ² E / ΔE², where E is
    the largest of the temperature, the bias and 1 / t_max.
    """
    t_max = job.solver.duration
    rate, potentials, temperatures = 0.0, [], []
    for lead, weight in zip(impurity_of(job).leads, whole_weights, strict=True):
        own_rate = weight * (outline(lead.coupling, t_max).peak * impurity_of(job).channel_size(lead)) ** 2
        rate += own_rate
        beta = lead.distribution.beta
        if own_rate and beta != 0:
            temperatures.append(1 / beta if beta else 0.0)  # an occupation of its own may be as sharp as any
        if own_rate and beta and lead.is_fermionic:
            fermi_level = np.clip(lead.distribution.mu, *lead.band.support)
            potentials.append(fermi_level + value_at(lead.voltage, t_max))
    gap = impurity_frequency(job) + np.abs(potentials).max(initial=0)
    if not (gap and temperatures):
        return _LARGEST_SHARE
    window = max(min(temperatures), np.ptp(potentials or [0]), 1 / t_max)
    share = _SHARE_OF_COTUNNELLING * (rate / gap) * (window / gap)
    return float(np.clip(share, _SMALLEST_SHARE, _LARGEST_SHARE))


#: From one doubling of the lag to the next, the bath functions of a cold lead fall to 1/2. This is still a fall.
_FALL = 0.7
#: The bath functions are computed to this fraction of their start.
_ACCURACY = 1e-6


def _largest_product(coupling: np.ndarray, first: int, last: int) -> float:
    """The largest λ(t) λ(t − τ), for τ from `first` to `last` points."""
    width = last - first + 1
    best_earlier = scipy.ndimage.maximum_filter1d(coupling, width, mode="constant", origin=(width - 1) // 2)
    return float((coupling[first:] * best_earlier[: len(coupling) - first]).max())


def _end_of_returns(lead: Hybridization, job: Job, cutoff: int) -> int:
    """The end, in steps, of the last doubling of the cutoff over which this lead's lines have not fallen."""
    steps = job.solver.steps
    sizes = lead.magnitude(job.solver.dt, steps)
    coupling = np.abs(over_the_run(lead.coupling, job))
    points_per_step = (len(coupling) - 1) // steps
    negligible = _ACCURACY * sizes[0] * coupling.max() ** 2
    first, end, earlier_height = cutoff, cutoff, np.inf
    while first < steps:
        last = min(2 * first, steps)
        height = sizes[first : last + 1].max()
        height *= _largest_product(coupling, first * points_per_step, last * points_per_step)
        if height > max(_FALL * earlier_height, negligible):
            end = last
        first, earlier_height = last, height
    return end


def memory_with_all_returns(job: Job) -> float:
    """The job's cutoff, doubled until the bath functions only fall beyond it, but no longer than t_max."""
    solver = job.solver
    cutoff = cutoff_steps(solver)
    end = max(_end_of_returns(lead, job, cutoff) for lead in impurity_of(job).leads)
    is_nearly_full = 2 * end > solver.steps  # then the full memory costs little more, and leaves no doubt
    return solver.t_max if is_nearly_full else end * solver.dt
