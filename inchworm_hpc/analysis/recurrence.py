"""How long a memory must be to hold every return of the bath functions.

Doubling the cutoff measures its error only if the bath functions keep falling from there on. Those of discrete
levels and of narrow peaks do not, and a coupling that comes in pulses brings old times back as well.
"""

import numpy as np
import scipy

from inchworm_hpc.analysis.rates import over_the_run
from inchworm_hpc.model.job import Job
from inchworm_hpc.model.leads import Lead
from inchworm_hpc.model.memory import bath_magnitude

#: From one doubling of the lag to the next, the bath functions of a cold lead fall to 1/2. This is still a fall.
_FALL = 0.7
#: The bath functions are computed to this fraction of their start.
_ACCURACY = 1e-6


def _largest_product(coupling: np.ndarray, first: int, last: int) -> float:
    """The largest λ(t) λ(t − τ), for τ from `first` to `last` points."""
    width = last - first + 1
    best_earlier = scipy.ndimage.maximum_filter1d(coupling, width, mode="constant", origin=(width - 1) // 2)
    return float((coupling[first:] * best_earlier[: len(coupling) - first]).max())


def _end_of_returns(lead: Lead, job: Job, cutoff: int) -> int:
    """The end, in steps, of the last doubling of the cutoff over which this lead's lines have not fallen."""
    steps = job.solver.steps
    sizes = bath_magnitude(lead, job.solver.dt, steps)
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
    cutoff = round((solver.memory_cutoff or solver.t_max) / solver.dt)
    end = max(_end_of_returns(lead, job, cutoff) for lead in job.leads)
    is_nearly_full = 2 * end > solver.steps  # then the full memory costs little more, and leaves no doubt
    return solver.t_max if is_nearly_full else end * solver.dt
