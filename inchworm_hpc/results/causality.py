"""The height that a steady spectrum cannot pass.

G = 1 / (ω − ε − Δ − Σ), and an interaction only adds to the width Γ = −Im Δ. So πΓ(ω) A(ω) ≤ 1, which a cold Kondo
peak reaches. Too low an order can overshoot it, and still obey all sum rules.
"""

from typing import TYPE_CHECKING

import numpy as np

from inchworm_hpc.job.job import Job, impurity_of
from inchworm_hpc.results import statistics
from inchworm_hpc.results.sum_rules import densities, noise_of

if TYPE_CHECKING:
    from inchworm_hpc.results.green import GreenFunctions

_LARGEST_EXCESS = 0.03


def causality_warnings(green: "GreenFunctions", job: Job) -> tuple[str, ...]:
    """For the modes that mix with no other."""
    found, impurity = [], impurity_of(job)
    for mode in range(len(green.modes)) if job.solver.is_steady and impurity.conserves_particles else ():
        if np.count_nonzero(green.pairs[:, 0] == mode) > 1:
            continue
        omega, density = densities(green.runs("retarded", mode=mode)[:, 0], green.lags[1])
        bounded = -np.pi * impurity.width(mode, omega) * density
        height = statistics.mean(bounded).max()
        if height > 1 + _LARGEST_EXCESS + noise_of(bounded):
            found.append(
                f"the spectrum of {green.modes[mode]!r} reaches πΓA = {height:.2f}, and no exact one passes 1: "
                "it has not converged in the order. See `inchworm converge --green`"
            )
    return tuple(found)
