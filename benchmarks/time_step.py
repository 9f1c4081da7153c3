"""The largest time-step error of the populations, against a step of 0.0125."""

import numpy as np
from common import reference_job, table

import inchworm_hpc as iw


def row(name: str, order: int) -> list:
    steps = (0.1, 0.05, 0.025, 0.0125)
    results = [iw.solve(reference_job(name, max_order=order, dt=dt, samples=int(2e6 * dt**2))) for dt in steps]
    curves = [result.curves[:, :: 2**n, 0, :4].mean(0) for n, result in enumerate(results)]
    errors = [f"{np.abs(curve - curves[-1]).max():.1e}" for curve in curves[:-1]]
    return [name, order, *errors, f"{results[1].error('up').max():.0e}"]


cases = [(name, order) for name in ("kondo_order1", "heom_lorentzian", "free_driven") for order in (1, 2)]
table(["job", "order", "Δt = 0.1", "0.05", "0.025", "noise"], (row(*case) for case in cases))
