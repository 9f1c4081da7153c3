"""From the results of varied jobs to a verdict, and to advice."""

from collections.abc import Mapping

import numpy as np

from inchworm_hpc.accuracy.bounds import Budget
from inchworm_hpc.accuracy.currents import relative_errors
from inchworm_hpc.checks.allowed_steps import DIGITS
from inchworm_hpc.checks.jumps import is_measurable, unseen_error
from inchworm_hpc.checks.resolution import advised_step
from inchworm_hpc.job.solver import capabilities_of
from inchworm_hpc.results.budget import RELATIVE_TOLERANCE, UNBOUNDED, Errors, total
from inchworm_hpc.results.convergence import Convergence, comparable_greens, comparable_spectra, kind_of
from inchworm_hpc.results.result import Result, range_violations, time_of_lost_sign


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
    if solver.max_order == capabilities_of(solver).highest_order:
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
