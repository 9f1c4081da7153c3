"""From what a search has found to the error budget of its run, with the reasons if that misses the tolerance."""

import math
from dataclasses import dataclass, field, replace

from inchworm_hpc.accuracy.bounds import Budget
from inchworm_hpc.accuracy.currents import relative_errors
from inchworm_hpc.accuracy.judge import judge
from inchworm_hpc.accuracy.variants import LEAST_ORDERS
from inchworm_hpc.checks.resolution import advised_step
from inchworm_hpc.job.job import Job, involves_steady_state
from inchworm_hpc.results.budget import RELATIVE_TOLERANCE, ErrorBudget, Errors, Estimate
from inchworm_hpc.results.convergence import kind_of
from inchworm_hpc.results.result import Result, has_caution
from inchworm_hpc.wording import duration

_KEYS = {"time step": "dt", "memory": "memory_cutoff", "truncation": "max_order", "statistical": "samples"}
#: An error is named as an obstacle from this share of a demand.
_NOTABLE = 0.3


@dataclass
class Findings:
    """What was asked for, and what has been learned."""

    request: Job
    tolerance: float
    cpu_limit: float
    kept: dict[str, float] = field(default_factory=dict)  #: the keys that an earlier run chose, which this extends
    results: dict[str, Result] = field(default_factory=dict)  #: as for a Budget
    beyond: dict[str, Result] = field(default_factory=dict)  #: those of a higher order, which was too dear to run
    order_limit: str = ""  #: why there is no higher order, unless for its cost
    needed: float = 0.0  #: the least seconds of work that was given up


def _has_doubtful_error_bars(result: Result) -> bool:
    return has_caution(result, "not-settled", "propagators-scatter")


def _unknown_kinds(results: dict[str, Result]) -> list[str]:
    """The errors that these results cannot bound, beside those that `judge` knows of."""
    run = results["job"]
    solver, orders = run.job.solver, [result for name, result in results.items() if kind_of(name) == "truncation"]
    unknown = []
    if "half step" not in results:
        is_cut = solver.memory_cutoff and (solver.memory_cutoff < solver.t_max or involves_steady_state(run.job))
        unknown += ["time step", "memory"] if is_cut else ["time step"]
    is_short = len(orders) < LEAST_ORDERS or (orders[-1].job.solver.max_order or 0) < (solver.max_order or 0)
    if is_short or (orders[-1] is not run and _has_doubtful_error_bars(orders[-1])):
        unknown.append("truncation")
    if _has_doubtful_error_bars(run):
        unknown.append("statistical")
    if has_caution(run, "slow-relaxation"):
        unknown.append("memory")
    return unknown


def _shares(findings: Findings, errors: Errors) -> dict[str, float]:
    """Of each kind, the largest share that it takes of the tolerance or of a current's tenth. Noise is statistical."""
    results = findings.results
    currents = relative_errors(results["job"].job, Budget(results)).values()
    demands = [(errors, findings.tolerance), *((kinds, RELATIVE_TOLERANCE) for kinds in currents if kinds)]
    shares = dict.fromkeys(errors, 0.0)
    for kinds, allowed in demands:
        for kind, error in kinds.items():
            size = error.seen if kind != "statistical" and math.isfinite(error.bound) else error.bound
            shares[kind] = max(shares[kind], size / allowed)
    return shares


def _obstacles(findings: Findings, errors: Errors) -> list[str]:
    run, shares = findings.results["job"], _shares(findings, errors)
    solver, free = run.job.solver, findings.request.solver.left_out
    if solver.method != "differential":
        return [
            f"The {solver.method} method is too dear for trials, so only its noise is measured: "
            'use solver.method = "differential", or `inchworm converge`'
        ]
    found, largest = [], max(shares.values())
    for kind in [kind for kind, share in shares.items() if share >= min(_NOTABLE, largest)]:
        key, error = _KEYS[kind], errors[kind]
        key = "target_error" if key == "samples" and solver.target_error else key
        if key not in free and (math.isfinite(error.bound) or kind == "statistical"):
            origin = "of the run that this extends" if key in findings.kept else "that the job gives"
            remedy = "solve it anew" if key in findings.kept else "leave that key out"
            size = f"of up to {error.bound:.1e}" if math.isfinite(error.bound) else "that its error bars may miss"
            found.append(f"The solver.{key} = {getattr(solver, key):g} {origin} leaves a {kind} error {size}: {remedy}")
        elif kind == "time step" and error.seen == math.inf:
            step = advised_step(run.job)
            remedy = f"that takes solver.dt = {step:g}" if step else "no allowed step does, so shorten solver.t_max"
            found.append(f"A time step of {solver.dt:g} does not resolve the job: {remedy}")
        elif kind == "memory" and has_caution(run, "slow-relaxation"):
            found.append("Something relaxes too slowly for any memory")
        elif kind == "truncation":
            orders = [name for name in findings.beyond or findings.results if kind_of(name) == "truncation"]
            if error.seen == math.inf and len(orders) >= LEAST_ORDERS:
                found.append(f"The series is not seen to converge: up to {orders[-1]}, its changes do not shrink")
            if findings.order_limit:
                found.append(f"A higher order is needed, but {findings.order_limit}")
    if findings.needed == math.inf:
        found.append("A finer grid would pass the solver's limits: shorten solver.t_max")
    elif findings.needed:
        needed = duration(max(findings.needed, 1.5 * findings.cpu_limit))
        found.append(
            f"To go on would take about {needed} of CPU time, and the limit is {duration(findings.cpu_limit)}: "
            "raise --cpu-limit, which in Python is cpu_limit"
        )
    return found or ["No further trial promised to close the gap: ask for a larger tolerance"]


def _without_bound(error: Estimate | None) -> Estimate:
    return Estimate(seen=error.seen if error else 0.0, bound=math.inf)


def budget_of(findings: Findings) -> ErrorBudget:
    results, solver = findings.results, findings.results["job"].job.solver
    report, unknown = judge(results, findings.tolerance, {}), _unknown_kinds(findings.results)
    errors = report.errors | {kind: _without_bound(report.errors.get(kind)) for kind in unknown}
    if findings.beyond:  # the higher order may show more than the tail foretells
        higher = Budget(findings.beyond | {"job": results["job"]}).errors()["truncation"]
        errors["truncation"] = errors["truncation"].at_least(higher.seen)
    relative = {
        name: error and (_without_bound(error) if unknown else error) for name, error in report.relative_errors.items()
    }
    chosen = {key: getattr(solver, key) for key in findings.request.solver.left_out if getattr(solver, key)}
    budget = ErrorBudget(
        tolerance=findings.tolerance,
        cpu_limit=findings.cpu_limit,
        chosen=findings.kept | chosen,
        errors=errors,
        relative_errors=relative,
    )
    return budget if budget.met else replace(budget, obstacles=tuple(_obstacles(findings, errors)))
