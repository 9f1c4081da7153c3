"""The height that a steady spectrum cannot pass.

G = 1 / (ω − ε − Δ − Σ), and an interaction only adds to the width Γ = −Im Δ. So πΓ(ω) A(ω) ≤ 1, which a cold Kondo
peak reaches. Too low an order can overshoot it, and still obey all sum rules.
"""

from typing import TYPE_CHECKING

import numpy as np

from inchworm_hpc.analysis import statistics
from inchworm_hpc.analysis.sum_rules import densities, noise_of
from inchworm_hpc.model.equilibrium import conserves_particles
from inchworm_hpc.model.impurity import impurity_of
from inchworm_hpc.model.job import Job
from inchworm_hpc.model.leads import LorentzianLead

if TYPE_CHECKING:
    from inchworm_hpc.analysis.green import GreenFunctions

_LARGEST_EXCESS = 0.03


def _width(job: Job, mode: int, omega: np.ndarray) -> np.ndarray:
    """Γ(ω) of one mode, from the channels that are a multiple of its c. Any others could only add to it."""
    impurity, width = impurity_of(job), np.zeros_like(omega)
    c = impurity.annihilators[mode]
    for lead, channels in zip(job.leads, impurity.channels, strict=True):
        amounts = np.tensordot(channels, c, 2) / (np.sum(c * c) or 1)
        rest = np.abs(channels - amounts[:, None, None] * c).max((1, 2))
        weight = lead.coupling**2 * np.sum(np.abs(amounts[rest <= 1e-12 * np.abs(amounts)]) ** 2)
        own, (low, high) = omega - lead.voltage, lead._support()
        inside = ((low < own) & (own < high)) | isinstance(lead, LorentzianLead)
        width[inside] += weight * lead._strength(own[inside])
    return width


def causality_warnings(green: "GreenFunctions", job: Job) -> tuple[str, ...]:
    """For the modes that mix with no other."""
    found = []
    for mode in range(len(green.modes)) if job.solver.is_steady and conserves_particles(job) else ():
        if np.count_nonzero(green.pairs[:, 0] == mode) > 1:
            continue
        omega, density = densities(green.runs("retarded", mode=mode)[:, 0], green.lags[1])
        bounded = -np.pi * _width(job, mode, omega) * density
        height = statistics.mean(bounded).max()
        if height > 1 + _LARGEST_EXCESS + noise_of(bounded):
            found.append(
                f"the spectrum of {green.modes[mode]!r} reaches πΓA = {height:.2f}, and no exact one passes 1: "
                "it has not converged in the order. See `inchworm converge --green`"
            )
    return tuple(found)
