"""From the results of varied jobs to an error budget and a verdict."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from inchworm_hpc.analysis import statistics
from inchworm_hpc.analysis.result import Result, largest_error

#: The remaining orders are taken as a geometric series, never faster than the first ratio.
#: Beyond the second, the series is not seen to converge.
_FASTEST_RATIO, _SLOWEST_RATIO = 0.5, 0.9


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """One kind of error: the largest over all columns and times."""

    seen: float  #: the part that stands out of the noise
    bound: float  #: what it may be, given the noise


@dataclass(frozen=True, eq=False, kw_only=True)
class Convergence:
    """`errors` has the keys "statistical", "time step", "truncation" and, with a cutoff, "memory"."""

    converged: bool  #: whether the bounds add up to no more than the tolerance
    tolerance: float
    errors: dict[str, Estimate]
    advice: list[str]
    results: dict[str, Result] = field(repr=False)  #: "job", "order n", "half step" and "double memory"


def difference(a: Result, b: Result) -> tuple[np.ndarray, np.ndarray]:
    """|a − b| and its standard error, as [time, initial, column] on the grid of a."""
    other = b.curves[:, :: round(a.job.solver.dt / b.job.solver.dt)]
    noise = np.hypot(statistics.standard_error(a.curves), statistics.standard_error(other))
    return np.abs(statistics.mean(a.curves) - statistics.mean(other)), noise


def _change(a: Result, b: Result, factor: float = 1.0) -> Estimate:
    gap, noise = difference(a, b)
    seen = max((gap - 4 * noise.max(0)).max(), 0)
    return Estimate(seen=factor * float(seen), bound=factor * float((gap + noise).max()))


def _truncation(job: Result, orders: list[Result]) -> Estimate:
    """The distance to the highest order, and a geometric tail from the last changes."""
    changes = [_change(a, b) for a, b in itertools.pairwise(orders)][-3:]
    ratios = [later.seen / earlier.bound for earlier, later in itertools.pairwise(changes) if later.seen]
    ratio = max(ratios, default=0.0)
    if ratio > _SLOWEST_RATIO:
        return Estimate(seen=np.inf, bound=np.inf)
    # One change may be small by accident, so the last is taken as no less than its forerunner suggests.
    expected = changes[-2].seen * ratio
    ratio = max(ratio, _FASTEST_RATIO)
    tail, ahead = (
        ratio / (1 - ratio),
        _change(job, orders[-1]) if orders[-1] is not job else Estimate(seen=0, bound=0),
    )
    return Estimate(
        seen=ahead.seen + tail * max(changes[-1].seen, expected),
        bound=ahead.bound + tail * max(changes[-1].bound, expected),
    )


def judge(results: Mapping[str, Result], tolerance: float) -> Convergence:
    job = results["job"]
    solver, noise = job.job.solver, largest_error(job)
    orders = [result for name, result in results.items() if name.startswith("order")]
    none = Estimate(seen=0.0, bound=0.0)
    # Halving the step removes at least 3/4 of the error of the differential method, and half of a finite step's.
    factor = 4 / 3 if solver.method == "differential" else 2
    errors = {
        "statistical": Estimate(seen=noise, bound=2 * noise),
        "time step": _change(job, results["half step"], factor) if "half step" in results else none,
        "truncation": _truncation(job, orders) if orders else none,
    }
    if "double memory" in results:
        errors["memory"] = _change(job, results["double memory"], 2)
    total = sum(error.bound for error in errors.values())
    advice = []
    if not total <= tolerance:
        remedies = {
            "time step": f"lower solver.dt to {solver.dt / 2:g}",
            "truncation": "raise solver.max_order",
            "memory": "raise solver.memory_cutoff",
        }
        large = [name for name in remedies if name in errors and errors[name].seen > tolerance / 4]
        advice = [f"{remedies[name]}: the {name} error is about {errors[name].seen:.1e}" for name in large]
        if errors["truncation"].seen == np.inf:
            advice[large.index("truncation")] = "raise solver.max_order: the changes between orders do not shrink yet"
        hidden = 2 * noise + sum(e.bound - e.seen for name, e in errors.items() if name in remedies and e.seen < np.inf)
        if hidden > tolerance / 2 or not large:
            more = max((2 * hidden / tolerance) ** 2, 2)
            advice.append(f"raise solver.samples about {more:.0f}-fold: noise makes up {hidden:.1e} of the bounds")
    return Convergence(
        converged=bool(total <= tolerance), tolerance=tolerance, errors=errors, advice=advice, results=dict(results)
    )
