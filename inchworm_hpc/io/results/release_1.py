"""Migrating what release 1 stored. That has no cautions, and release 1 got three kinds of job wrong."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.checks.resolution import resolution_warnings
from inchworm_hpc.io.results.formats import Arrays
from inchworm_hpc.job.job import Job, impurity_of
from inchworm_hpc.job.model import SPINS, STATES
from inchworm_hpc.job.solver import capabilities_of, cutoff_steps
from inchworm_hpc.physics.drives import is_constant, values_at
from inchworm_hpc.physics.hybridization import Hybridization
from inchworm_hpc.physics.outline import outline
from inchworm_hpc.results.result import Result

#: By class, the fields that release 1 did not have. Its Green's functions are those of the two spins.
LATER_FIELDS: dict[str, dict[str, Any]] = {
    "GreenFunctions": {"modes": SPINS, "pairs": np.array([[0, 0], [1, 1]])},
    "Convergence": {"relative_errors": {}, "failures": {}},
}
#: Its integer sums were scaled to the bath functions without their driven couplings. They held up to this peak.
_LARGEST_PEAK = 9.9
#: A sample's weight had Δt √|C| for each gap, in single precision. A tiny coupling beside a huge Γ took it beyond this.
_LARGEST_WEIGHT = 1e21
#: From about 9,000 lags on, the rounding of its largest Sobol point could put a NaN into those sums.
_MOST_LAGS = 8000
#: It took all leads for particle-hole symmetric if none broke that by this share of the strongest bath function.
_OVERLOOKED = 1e-9
#: A lead that breaks it by less than this share of its own has no current to speak of.
_HARMLESS = 1e-6


def _constant_strength(lead: Hybridization) -> float:
    """The part of coupling² that went into the bath function."""
    return lead.coupling**2 if is_constant(lead.coupling) else 1.0


def _sum_faults(job: Job, lags: int) -> Iterator[str]:
    leads = impurity_of(job).leads
    weights = np.array([lead.scales().weight for lead in leads])
    peaks = np.array([outline(lead.coupling, job.solver.duration).peak for lead in leads])
    assumed, actual = weights @ [_constant_strength(lead) for lead in leads], weights @ peaks**2
    peak, gaps = np.sqrt(actual / (assumed or 1.0)), 2 * (job.solver.max_order or 1) - 1
    has_huge_weights = job.solver.dt * np.sqrt(assumed) > _LARGEST_WEIGHT ** (1 / gaps)
    if peak > _LARGEST_PEAK or (has_huge_weights and 0 < peak < 1):
        yield f"its sums could overflow with a driven coupling of size {peak:.2g}"
    if lags > _MOST_LAGS:
        yield f"its sums could take in a false sample over as many as {lags:,} lags"


def _size_and_asymmetry(lead: Hybridization, lags: np.ndarray) -> tuple[float, float]:
    """The largest |C|, and the largest |C> − C<*|."""
    turn = np.exp(-1j * values_at(lead.voltage, lags) * lags)
    greater, lesser = _constant_strength(lead) * turn * lead.correlations(lags, np.zeros(1))[..., 0]
    return float(np.abs([greater, lesser]).max()), float(np.abs(greater - lesser.conj()).max())


def _has_symmetric_dot(job: Job) -> bool:
    times = np.linspace(0, job.solver.duration, job.solver.steps + 1)
    interaction, level = (values_at(drive, times) for drive in (job.model.U, job.model.epsilon))
    return bool(np.abs(2 * level + interaction).max() <= _OVERLOOKED * np.abs(level).max())


def _symmetry_faults(job: Job, lags: int) -> Iterator[str]:
    leads = impurity_of(job).leads
    if any(not is_constant(lead.voltage) and outline(lead.voltage, job.solver.duration).peak for lead in leads):
        return
    times = job.solver.dt * np.append(0, np.geomspace(0.1, lags, 128))
    sizes, asymmetries = np.array([_size_and_asymmetry(lead, times) for lead in leads]).T
    if asymmetries.max() > _OVERLOOKED * sizes.max():
        return
    for lead, size, asymmetry in zip(leads, sizes, asymmetries, strict=True):
        if asymmetry > _HARMLESS * size:
            yield f"it took the weak lead {lead.name!r} for particle-hole symmetric, which falsifies its current"


def cautions_of_release_1(job: Job, steps_done: int) -> list[Caution]:
    """The warnings of the job, and one for each fault that may be in the steps that were done."""
    solver, method, faults = job.solver, capabilities_of(job.solver), list[str]()
    lags = min(steps_done, cutoff_steps(solver))
    was_sampled = method.integrates_first_order and solver.max_order != 1
    if lags and was_sampled:
        faults += _sum_faults(job, lags)
    if lags and method.inches and (was_sampled or _has_symmetric_dot(job)):
        faults += _symmetry_faults(job, lags)
    cautions = [
        Caution("release-1-fault", f"release 1 computed this result, and {fault}: solve the job anew")
        for fault in faults
    ]
    return [*cautions, *resolution_warnings(job)]


def result_of_release_1(result: Result) -> Result:
    """The result with its cautions, and with the trace of its columns, which release 1 did not divide by it."""
    has_trace = capabilities_of(result.job.solver).divides_by_trace
    trace = {"trace": result.curves[..., : len(STATES)].sum(-1)} if has_trace else {}
    cautions = cautions_of_release_1(result.job, int(result.steps_done.max()))
    return dataclasses.replace(result, diagnostics=result.diagnostics | trace, cautions=tuple(cautions))


def state_of_release_1(state: Arrays) -> Arrays:
    """A run's state has the four diagonal elements of G and of each K, on axes of their own."""
    kinds, diagonal = 1 + len(state["k"]), np.eye(len(STATES), dtype=np.int8)
    slots = np.arange(kinds * len(STATES)).reshape(kinds, -1, 1)
    migrated = state | {"slots": np.where(diagonal, slots, -1), "signs": np.array([diagonal] * kinds)}
    migrated |= {name: np.concatenate(state[name]) for name in ("k", "slopes") if name in state}
    if "sigma_g" in state:
        migrated["sigma_g"] = state["sigma_g"].swapaxes(0, 1)
    return migrated
