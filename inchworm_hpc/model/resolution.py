"""Whether the time step resolves the physics."""

import numpy as np

from inchworm_hpc.model import bath, dot
from inchworm_hpc.model.drive import is_constant, values_at
from inchworm_hpc.model.grid import allowed_step
from inchworm_hpc.model.job import Job, drives

#: Above this frequency × Δt, the time-step error of the Kondo quench passes 1e-3.
_LARGEST_PHASE = 0.6


def _rates(job: Job) -> dict[str, float]:
    """The frequency of each band, energy and drive."""
    model = job.model
    if job.solver.method == "bare":
        return {}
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
    return rates


def advised_step(job: Job) -> float | None:
    """A dt that the job accepts and that resolves everything. None if the job's own does, or if no allowed one does."""
    fastest = max(_rates(job).values(), default=0.0)
    if fastest * job.solver.dt <= _LARGEST_PHASE:
        return None
    return allowed_step(job.solver, _LARGEST_PHASE / fastest)


def resolution_warnings(job: Job) -> list[str]:
    """One message for each band, energy or drive that is too fast for the step."""
    dt, step = job.solver.dt, advised_step(job)
    advice = f"lower solver.dt to {step:.12g}" if step else "no allowed solver.dt does"
    return [
        f"a time step of {dt:g} does not resolve {what}, which has a frequency of {rate:.3g}: {advice}"
        for what, rate in _rates(job).items()
        if rate * dt > _LARGEST_PHASE
    ]
