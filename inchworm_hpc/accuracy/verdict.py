"""From a job's variants to a verdict: the report of `converge`, or the error budget of a result to a tolerance."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from inchworm_hpc.accuracy.demands import Demand, demands_on, first_bounded_order
from inchworm_hpc.accuracy.variants import LEAST_ORDERS, Comparison, highest_order, least_bounded_order
from inchworm_hpc.checks.jumps import is_measurable
from inchworm_hpc.checks.regime import regime_of
from inchworm_hpc.checks.resolution import advised_step
from inchworm_hpc.job.job import Job, current_columns, heat_columns, involves_steady_state
from inchworm_hpc.job.solver import DIGITS, capabilities_of
from inchworm_hpc.results.budget import (
    RELATIVE_TOLERANCE,
    UNBOUNDED,
    ErrorBudget,
    Errors,
    Estimate,
    RelativeErrors,
    total,
)
from inchworm_hpc.results.convergence import Convergence, comparable_greens, comparable_spectra, kind_of
from inchworm_hpc.results.result import Result, has_caution, time_of_lost_sign
from inchworm_hpc.wording import duration

#: The key of [solver] that governs each kind of error.
_KEYS = {"time step": "dt", "memory": "memory_cutoff", "truncation": "max_order", "statistical": "samples"}
_TILT_REMEDY = "raise solver.memory_cutoff, or lower solver.dt"
#: An error is named as an obstacle from this share of a demand.
_NOTABLE = 0.3
#: With these warnings, the error bars of a steady state may be too small.
_DOUBTFUL_ERROR_BARS = ("not-settled", "propagators-scatter")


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


def _overshoot(results: Mapping[str, Result], demands: list[Demand]) -> str | None:
    """Why the truncation error has no bound, if that is for the cold."""
    job, regime = results["job"].job, regime_of(results["job"].job)
    if results["job"].green:
        what, needed = "a spectrum", least_bounded_order(regime.slow_orders_of_green)
    else:
        what, needed = "a current", first_bounded_order(job, demands)
    if job.solver.max_order is None or highest_order(results) >= needed:
        return None
    flaw = f"the leads are so cold, with Γ/T = {regime.coldness:.3g}, that the series of {what} overshoots and rests"
    return f"{flaw}, and no order {f'below {needed:g} ' if needed < math.inf else ''}can bound its error"


def _relative_errors(job: Job, currents: list[Demand], unknown: Errors) -> RelativeErrors:
    """The total for each current, and None for one that cannot be told from zero."""
    totals = {demand.current: total(demand.errors | unknown) for demand in currents}
    return {name: totals.get(name) for name in current_columns(job) | heat_columns(job)}


def _remedies(results: Mapping[str, Result]) -> dict[str, str]:
    """The remedy for each kind of systematic error. Its value is that of a variant, so the job accepts it."""
    solver = results["job"].job.solver
    remedies = {"time step": "lower solver.dt", "truncation": "raise solver.max_order"}
    remedies |= {"tilt": _TILT_REMEDY, "window": "raise solver.samples, for longer windows in time"}
    if solver.max_order == capabilities_of(solver).highest_order:
        way_out = "" if solver.is_steady else ", so lower solver.t_max"
        remedies["truncation"] = f"solver.max_order is at its limit{way_out}"
    for name, result in results.items():
        if kind_of(name) == "time step":
            remedies["time step"] = f"lower solver.dt to {result.job.solver.dt:.{DIGITS}g}"
        elif kind_of(name) == "memory":  # the longest comes last
            remedies["memory"] = f"raise solver.memory_cutoff to {result.job.solver.memory_cutoff:.{DIGITS}g}"
    return remedies


def _advice(demand: Demand, remedies: Mapping[str, str], form: str, unit: str = "") -> dict[str, str]:
    """By kind of error, what it would take to meet a demand. Amounts are written in this form and unit."""
    if total(demand.errors).bound <= demand.allowed:
        return {}
    systematic = {kind: error for kind, error in demand.errors.items() if kind != "statistical"}
    advice = {}
    for kind, error in systematic.items():
        if error.seen == math.inf:
            advice[kind] = f"{remedies[kind]}: the changes between orders do not shrink yet"
        elif error.seen > demand.allowed / 4:
            advice[kind] = f"{remedies[kind]}: the {kind} error is about {error.seen:{form}}{unit}"
    noise = demand.errors["statistical"].bound
    noise += sum(error.bound - error.seen for error in systematic.values() if error.seen < math.inf)
    if noise > demand.allowed / 2 or not advice:
        remedy = f"raise solver.samples about {max((2 * noise / demand.allowed) ** 2, 2):.0f}-fold"
        advice["statistical"] = f"{remedy}: noise adds {noise:{form}}{unit} to the bounds"
    return advice


def judge(
    results: Mapping[str, Result],
    tolerance: float,
    failures: Mapping[str, str],
    relative_tolerance: float = RELATIVE_TOLERANCE,
    estimator: str = "direct",
) -> Convergence:
    """The report on a job and its variants. `failures` says why any variant has no result."""
    columns, *currents = demands_on(results, tolerance, relative_tolerance)
    blind_spots, remedies = _blind_spots(results, failures), _remedies(results)
    pieces = [blind_spots, _advice(columns, remedies, ".1e")]
    pieces += [_advice(demand, remedies, ".1%", f" of {demand.current}") for demand in currents]
    of_green = of_spectra = None
    if results["job"].green:
        slow = regime_of(results["job"].job).slow_orders_of_green
        of_green = Comparison(results, comparable_greens(results)).errors_of_green(slow)
        of_spectra = Comparison(results, comparable_spectra(results, estimator)[1]).errors_of_spectra(slow)
        pieces.append(_advice(Demand(of_spectra, tolerance), remedies, ".1%", " of a spectrum's peak"))
        pieces.append(_advice(Demand(of_green, tolerance), remedies, ".1e", " in a Green's function"))
    if overshoot := _overshoot(results, [columns, *currents]):
        pieces.insert(1, {"truncation": f"{remedies['truncation']}: {overshoot}"})
    advice: dict[str, str] = {}
    for piece in pieces:  # for each kind of error, the first advice stands
        advice |= {kind: text for kind, text in piece.items() if kind not in advice}
    unknown = dict.fromkeys(blind_spots, UNBOUNDED)
    return Convergence(
        converged=not advice,
        tolerance=tolerance,
        relative_tolerance=relative_tolerance,
        errors=columns.errors | unknown,
        relative_errors=_relative_errors(results["job"].job, currents, unknown),
        advice=list(advice.values()),
        results=dict(results),
        failures=dict(failures),
        green_errors=of_green and of_green | unknown,
        spectrum_errors=of_spectra and of_spectra | unknown,
        estimator=estimator,
    )


@dataclass
class GivenUp:
    """The work that a search for a tolerance has left undone."""

    seconds: float = 0.0  #: the least CPU limit with which it would have gone on
    order_limit: str = ""  #: why there is no higher order, unless for its cost
    higher_order: dict[str, Result] = field(default_factory=dict)  #: the trials up to an order too dear to run


def _unknown_kinds(results: dict[str, Result]) -> list[str]:
    """The kinds of error that a search leaves without a bound, since it lacks a variant or cannot trust one."""
    run = results["job"]
    solver, orders = run.job.solver, [result for name, result in results.items() if kind_of(name) == "truncation"]
    unknown = []
    if "half step" not in results:
        is_cut = solver.memory_cutoff and (solver.memory_cutoff < solver.t_max or involves_steady_state(run.job))
        unknown += ["time step", "memory"] if is_cut else ["time step"]
    is_short = len(orders) < LEAST_ORDERS or (orders[-1].job.solver.max_order or 0) < (solver.max_order or 0)
    if is_short or (orders[-1] is not run and has_caution(orders[-1], *_DOUBTFUL_ERROR_BARS)):
        unknown.append("truncation")
    if has_caution(run, *_DOUBTFUL_ERROR_BARS):
        unknown.append("statistical")
    if has_caution(run, "slow-relaxation"):
        unknown.append("memory")
    return unknown


def _notable_kinds(demands: list[Demand]) -> list[str]:
    """The kinds of error that take much of any demand, or else the largest. All noise counts as statistical."""
    shares = dict.fromkeys(demands[0].errors, 0.0)
    for demand in demands:
        for kind, error in demand.errors.items():
            size = error.seen if kind != "statistical" and math.isfinite(error.bound) else error.bound
            shares[kind] = max(shares[kind], size / demand.allowed)
    return [kind for kind, share in shares.items() if share >= min(_NOTABLE, max(shares.values()))]


def _obstacles(
    request: Job, pending: ErrorBudget, results: dict[str, Result], demands: list[Demand], given_up: GivenUp
) -> Iterator[str]:
    """Why the demands are not met, each reason with its remedy."""
    run, solver = results["job"], results["job"].job.solver
    if not capabilities_of(solver).affords_trials:
        remedy = 'use solver.method = "differential", or `inchworm converge`'
        yield f"The {solver.method} method is too dear for trials, so only its noise is measured: {remedy}"
        return
    for kind in _notable_kinds(demands):
        error = demands[0].errors[kind]
        if kind == "tilt":
            yield f"The cuts and the tables in complex time leave an error of {error.bound:.1e}: {_TILT_REMEDY}"
            continue
        key = "target_error" if kind == "statistical" and solver.target_error else _KEYS[kind]
        if key not in request.solver.left_out and (math.isfinite(error.bound) or kind == "statistical"):
            source = "of the run that this extends" if key in pending.chosen else "that the job gives"
            remedy = "solve it anew" if key in pending.chosen else "leave that key out"
            size = f"of up to {error.bound:.1e}" if math.isfinite(error.bound) else "that its error bars may miss"
            yield f"The solver.{key} = {getattr(solver, key):g} {source} leaves a {kind} error {size}: {remedy}"
        elif kind == "time step" and error.seen == math.inf:
            step = advised_step(run.job)
            remedy = f"that takes solver.dt = {step:g}" if step else "no allowed step does, so shorten solver.t_max"
            yield f"A time step of {solver.dt:g} does not resolve the job: {remedy}"
        elif kind == "memory" and has_caution(run, "slow-relaxation"):
            yield "Something relaxes too slowly for any memory"
        elif kind == "truncation":
            orders = [name for name in given_up.higher_order or results if kind_of(name) == "truncation"]
            if overshoot := _overshoot(given_up.higher_order or results, demands):
                yield overshoot[0].upper() + overshoot[1:]
            elif error.seen == math.inf and len(orders) >= LEAST_ORDERS:
                yield f"The series is not seen to converge: up to {orders[-1]}, its changes do not shrink"
            if given_up.order_limit:
                yield f"A higher order is needed, but {given_up.order_limit}"
    if given_up.seconds == math.inf:
        yield "A finer grid would pass the solver's limits: shorten solver.t_max"
    elif given_up.seconds:
        needed, limit = duration(max(given_up.seconds, 1.5 * pending.cpu_limit)), duration(pending.cpu_limit)
        remedy = "raise --cpu-limit, which in Python is cpu_limit"
        yield f"To go on would take about {needed} of CPU time, and the limit is {limit}: {remedy}"


def _without_bound(error: Estimate | None) -> Estimate:
    return Estimate(seen=error.seen if error else 0.0, bound=math.inf)


def budget_of(request: Job, pending: ErrorBudget, results: dict[str, Result], given_up: GivenUp) -> ErrorBudget:
    """The `pending` budget, filled in with the errors of the run results["job"] and the reasons for any miss."""
    job = results["job"].job
    columns, *currents = demands_on(results, pending.tolerance, pending.relative_tolerance)
    blind = dict.fromkeys(_blind_spots(results, {}), UNBOUNDED)
    errors, relative = columns.errors | blind, _relative_errors(job, currents, blind)
    if unknown := _unknown_kinds(results):
        errors |= {kind: _without_bound(errors.get(kind)) for kind in unknown}
        relative = {name: error and _without_bound(error) for name, error in relative.items()}
    if given_up.higher_order:  # it may show more than the geometric tail foretells
        truncation = Comparison(given_up.higher_order | {"job": results["job"]}).errors()["truncation"]
        errors["truncation"] = errors["truncation"].at_least(truncation.seen)
    chosen = {key: value for key in request.solver.left_out if (value := getattr(job.solver, key))}
    budget = replace(pending, chosen=pending.chosen | chosen, errors=errors, relative_errors=relative)
    if budget.met:
        return budget
    obstacles = tuple(_obstacles(request, pending, results, [replace(columns, errors=errors), *currents], given_up))
    last_resort = ("No further trial promised to close the gap: ask for a larger tolerance",)
    return replace(budget, obstacles=obstacles or last_resort)
