"""From the results of varied jobs to a verdict, and to advice."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from inchworm_hpc.analysis import convergence_views
from inchworm_hpc.analysis.budget import Budget, kind_of
from inchworm_hpc.analysis.currents import relative_errors
from inchworm_hpc.analysis.estimate import RELATIVE_TOLERANCE, UNBOUNDED, Errors, Estimate, total
from inchworm_hpc.analysis.green_budget import comparable_greens, comparable_spectra
from inchworm_hpc.analysis.result import Result, range_violations, time_of_lost_sign
from inchworm_hpc.model.grid import DIGITS
from inchworm_hpc.model.job import MAX_ORDER
from inchworm_hpc.model.jumps import is_measurable, unseen_error
from inchworm_hpc.model.resolution import advised_step


@dataclass(frozen=True, eq=False, kw_only=True)
class Convergence:
    """`errors` has the keys "statistical", "time step", "truncation" and, with a cutoff, "memory"."""

    converged: bool  #: whether the bounds add up to no more than the tolerance, and to 10% of each current
    tolerance: float
    errors: dict[str, Estimate]  #: the largest over all times and columns, with currents in the job's rate
    relative_errors: dict[str, Estimate | None]  #: of each current; None if it cannot be told from zero
    advice: list[str]
    results: dict[str, Result] = field(repr=False)  #: "job", "order n", "half step", "double memory", "long memory"
    failures: dict[str, str] = field(repr=False)  #: why a variant is missing from the results
    green_errors: dict[str, Estimate] | None = None  #: on request, the same for G< and G> at the last time
    spectrum_errors: dict[str, Estimate] | None = None  #: and for each mode's spectrum, relative to its peak

    def warnings(self) -> list[str]:
        """Those of the job, and those that only the curves of a variant give."""
        job = self.results["job"]
        found = job.warnings()
        for name, result in self.results.items():
            if result is not job:
                cautions = result.cautions + (result.green.cautions if result.green else ())
                own = [message for message in result.warnings() if message not in cautions]
                found += [f"in the variant '{name}', {message}" for message in own]
        return found + [f"the variant '{name}' failed: {reason}" for name, reason in self.failures.items()]

    def plot(self, ax: Any = None, *, caption: bool = True, warnings: bool = True) -> Any:
        """Draw the variants and their distances from the job. Returns `ax`, or the first panel of a new figure."""
        from inchworm_hpc.analysis import plot_convergence, sheet  # matplotlib is slow to load

        return plot_convergence.draw_convergence(self, sheet.Options(ax, caption, warnings))

    def to_pandas(self) -> Any:
        """A DataFrame with `seen` and `bound` for each quantity and kind of error."""
        return convergence_views.report_frame(self)

    def to_xarray(self) -> Any:
        """A Dataset with `seen` and `bound` over `kind`, and with Green's functions also over `quantity`."""
        return convergence_views.report_dataset(self)

    def __repr__(self) -> str:
        return convergence_views.report_repr(self)

    def _repr_html_(self) -> str:
        return convergence_views.report_html(self)


def _blind_spots(results: Mapping[str, Result], failures: Mapping[str, str]) -> dict[str, str]:
    """The kinds of error that the variants cannot measure, each with its advice."""
    job, found = results["job"].job, {}
    for name in failures:
        found[kind_of(name)] = f"lower solver.dt or raise solver.samples: the variant '{name}' failed"
    for name, result in results.items():
        if time_of_lost_sign(result) is not None:
            kind = "statistical" if result is results["job"] else kind_of(name)
            found[kind] = "raise solver.samples or lower solver.t_max: the average sign is lost in its noise"
    # What is too fast for both steps may alias alike in both, so that they agree on a wrong answer.
    green = results["job"].green is not None
    if not any(is_measurable(results[name].job, green) for name in ("job", "half step") if name in results):
        step = advised_step(job, green)
        remedy = f"lower solver.dt to {step:.{DIGITS}g}" if step else "lower solver.t_max, to allow a finer solver.dt"
        found["time step"] = f"{remedy}: no step that was tried resolves the job, so the time step error is unknown"
    return found


def _remedies(results: Mapping[str, Result]) -> dict[str, str]:
    """For each kind of systematic error. The values are those of variants, so the job accepts them."""
    solver = results["job"].job.solver
    remedies = {"time step": "lower solver.dt", "truncation": "raise solver.max_order"}
    if solver.max_order == MAX_ORDER[solver.method]:
        remedies["truncation"] = "solver.max_order is at its limit" + (
            "" if solver.is_steady else ", so lower solver.t_max"
        )
    for name, result in results.items():
        variant = result.job.solver
        if kind_of(name) == "time step":
            remedies["time step"] = f"lower solver.dt to {variant.dt:.{DIGITS}g}"
        elif kind_of(name) == "memory":  # the longest comes last
            remedies["memory"] = f"raise solver.memory_cutoff to {variant.memory_cutoff:.{DIGITS}g}"
    return remedies


def _advice(
    errors: Errors, tolerance: float, remedies: Mapping[str, str], form: str = ".1e", unit: str = ""
) -> dict[str, str]:
    """By kind of error, what would bring the bounds within the tolerance. Amounts are written in this form and unit."""

    def amount(error: float) -> str:
        return f"{error:{form}}{unit}"

    if total(errors).bound <= tolerance:
        return {}
    systematic = {kind: error for kind, error in errors.items() if kind != "statistical"}
    advice = {}
    for kind, error in systematic.items():
        if error.seen == np.inf:
            advice[kind] = f"{remedies[kind]}: the changes between orders do not shrink yet"
        elif error.seen > tolerance / 4:
            advice[kind] = f"{remedies[kind]}: the {kind} error is about {amount(error.seen)}"
    noise = errors["statistical"].bound
    noise += sum(error.bound - error.seen for error in systematic.values() if error.seen < np.inf)
    if noise > tolerance / 2 or not advice:
        more = max((2 * noise / tolerance) ** 2, 2)
        advice["statistical"] = f"raise solver.samples about {more:.0f}-fold: noise adds {amount(noise)} to the bounds"
    return advice


def absolute_errors(results: Mapping[str, Result], budget: Budget) -> Errors:
    """Whatever the variants say, a column is off by what it is out of its range, and by what both steps miss."""
    errors = budget.errors()
    violation = max((excess for excess, _ in range_violations(results["job"])), default=0.0)
    if "half step" not in results:
        return errors | {"statistical": errors["statistical"].at_least(violation)}
    return errors | {"time step": errors["time step"].at_least(max(violation, unseen_error(results["half step"].job)))}


def judge(results: Mapping[str, Result], tolerance: float, failures: Mapping[str, str]) -> Convergence:
    job, budget, remedies = results["job"], Budget(results), _remedies(results)
    errors, currents = absolute_errors(results, budget), relative_errors(job.job, budget)

    # For each kind, the first advice stands.
    blind_spots = _blind_spots(results, failures)
    advice = dict(blind_spots)
    demands = [_advice(errors, tolerance, remedies)]
    demands += [
        _advice(kinds, RELATIVE_TOLERANCE, remedies, ".0%", f" of {name}") for name, kinds in currents.items() if kinds
    ]
    of_green = of_spectra = None
    if job.green:
        of_green = Budget(results, comparable_greens(results)).errors()
        of_spectra = Budget(results, comparable_spectra(results)[1]).errors()
        demands.append(_advice(of_spectra, tolerance, remedies, ".1%", " of a spectrum's peak"))
        demands.append(_advice(of_green, tolerance, remedies, ".1e", " in a Green's function"))
    for demand in demands:
        for kind, text in demand.items():
            advice.setdefault(kind, text)

    unknown = dict.fromkeys(blind_spots, UNBOUNDED)
    return Convergence(
        converged=not advice,
        tolerance=tolerance,
        errors=errors | unknown,
        relative_errors={name: total(kinds | unknown) if kinds else None for name, kinds in currents.items()},
        advice=list(advice.values()),
        results=dict(results),
        failures=dict(failures),
        green_errors=of_green and of_green | unknown,
        spectrum_errors=of_spectra and of_spectra | unknown,
    )
