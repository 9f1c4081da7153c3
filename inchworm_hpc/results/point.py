"""One point of a sweep: what tables and figures need of its result, or why it has none."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from inchworm_hpc.checks.units import column_scales
from inchworm_hpc.job.job import Job, current_columns
from inchworm_hpc.job.model import occupation_terms
from inchworm_hpc.job.parameters import used_parameters
from inchworm_hpc.results.captions import Caption, caption_of, shortened
from inchworm_hpc.results.result import Result


@dataclass(frozen=True, eq=False, kw_only=True)
class Point:
    """A Result takes much longer to read than this does, so it is unpacked only on request."""

    settings: dict[str, Any]
    failure: str | None = None  #: the cause. A point that has one has none of the following
    fingerprint: str = ""  #: of the job, before the solver chose anything
    times: list[float] = field(default_factory=list)
    initial_states: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    currents: list[str] = field(default_factory=list)  #: those of the columns that are particle currents
    units: dict[str, float] = field(default_factory=dict)  #: of the columns and the occupations, as `names` of `curves`
    warnings: list[str] = field(default_factory=list)
    caption: Caption = field(default_factory=dict)
    accuracy: str = ""  #: its dt and its order
    missed_within: float | None = None  #: the CPU limit, if it has missed its tolerance
    curves: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0, 0)))  #: [run, time, initial, name]
    result: Callable[[], Result] | None = None

    @property
    def names(self) -> list[str]:
        """The columns, and then the occupations that are sums of them."""
        return list(self.units)


def fingerprint_of(job: Job) -> str:
    text = job.model_dump_json(exclude={"checkpoint"}) + repr(job.solver.left_out)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _varied_formulas(job: Job, settings: dict[str, Any]) -> Caption:
    """How the keys follow the varied parameters. Their values differ between points, and so are in no caption."""
    links = {key: formula for key, formula in job.formulas.items() if key.startswith("parameters.")}
    varied, entries = set(map(str.lower, settings)), []
    for key, formula in job.formulas.items():
        used = used_parameters(job.parameters, links | {"key": formula})
        if isinstance(formula, str) and any(f"parameters.{name.lower()}" in varied for name in used):
            section, _, name = key.partition(".")
            if section == "leads":
                index, _, name = name.partition(".")
                name = f"{job.leads[int(index)].name}.{name}"
            entries.append(f"{name} = {shortened(formula)}")
    return {"varying": entries} if entries else {}


def point_of(settings: dict[str, Any], job: Job, result: Result, packed: Callable[[], Result]) -> Point:
    """`job` is the one that was asked for."""
    units = dict(zip(result.columns, column_scales(result.job).tolist(), strict=True))
    units |= {name: 1.0 for name in occupation_terms(job.model) if name not in units}
    initials = range(len(result.initial_states))
    curves = np.array([[result.runs(name, initial) for name in units] for initial in initials])
    return Point(
        settings=settings,
        fingerprint=fingerprint_of(job),
        times=result.times.tolist(),
        initial_states=result.initial_states,
        columns=list(result.columns),
        currents=list(current_columns(job)),
        units=units,
        warnings=result.warnings(),
        caption=caption_of(result.job) | _varied_formulas(job, settings),
        accuracy=f"dt = {result.job.solver.dt:.12g}, order {result.job.solver.max_order}",
        missed_within=result.budget.cpu_limit if result.budget and not result.budget.met else None,
        curves=curves.transpose(2, 3, 0, 1).copy(),
        result=packed,
    )
