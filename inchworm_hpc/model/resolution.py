"""Whether the time step resolves the physics."""

import numpy as np

from inchworm_hpc.model import bath, dot
from inchworm_hpc.model.drive import is_constant, values_at
from inchworm_hpc.model.job import Job, drives

#: Above this frequency × Δt, the time-step error of the Kondo quench passes 1e-3.
_LARGEST_PHASE = 0.6


def resolution_warnings(job: Job) -> list[str]:
    """One message for each band, energy or drive that is too fast for the step."""
    dt, model = job.solver.dt, job.model
    if job.solver.method == "bare":
        return []
    times = np.linspace(0, job.solver.t_max, 7 * job.solver.steps + 1)
    levels = dot.energies(*(values_at(drive, times) for drive in (model.U, model.epsilon, model.field)))
    upper, lower = np.nonzero(dot.creation_operators().any(0))
    rates = {"the dot's energies (U, epsilon and field)": np.abs(levels[upper] - levels[lower]).max()}
    weight = 0.0
    for lead in job.leads:
        frequency, total = bath.scales(lead)
        rates[f"the band of lead {lead.name!r}"] = frequency + np.abs(values_at(lead.voltage, times)).max()
        weight += total * np.max(values_at(lead.coupling, times) ** 2)
    rates["the coupling to the leads"] = 2 * np.sqrt(weight)
    for key, drive in drives(job):
        if not is_constant(drive) and np.ptp(values := values_at(drive, times)) > 0:
            rates[f"the drive {key}"] = np.sqrt(2 * np.abs(np.diff(values, 2)).max() / np.ptp(values)) / times[1]
    return [
        f"a time step of {dt:g} does not resolve {what}, which has a frequency of {rate:.3g}: "
        f"lower solver.dt to {_LARGEST_PHASE / rate:.2g}, or check with `inchworm converge`"
        for what, rate in rates.items()
        if rate * dt > _LARGEST_PHASE
    ]
