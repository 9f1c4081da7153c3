"""The changes to a job that measure the errors of its order, its time step and its memory."""

from typing import Any

from inchworm_hpc.checks.memory_time import memory_with_all_returns
from inchworm_hpc.job.job import Job, involves_steady_state
from inchworm_hpc.job.solver import capabilities_of

#: The name of each variant, and its keys of [solver].
Changes = dict[str, dict[str, Any]]
#: Fewer runs give error bars too uncertain for a verdict.
LEAST_RUNS = 4
#: Fewer orders can agree by accident.
LEAST_ORDERS = 4


def with_solver(job: Job, **keys: Any) -> Job:
    return job.with_settings({f"solver.{key}": value for key, value in keys.items()})


def order_changes(job: Job) -> Changes:
    solver = job.solver
    if solver.max_order is None:
        return {}
    highest = min(max(solver.max_order + 1, LEAST_ORDERS), capabilities_of(solver).highest_order)
    lowest = max(min(highest - LEAST_ORDERS + 1, solver.max_order), 1)
    return {f"order {n}": {"max_order": n} for n in range(lowest, highest + 1)}


def grid_changes(job: Job) -> Changes:
    solver, changes = job.solver, Changes()
    if solver.method != "bare":  # it has four times the pairs, so half the samples cost twice as much
        samples = solver.samples if solver.is_steady else max(solver.samples // 2, 1)
        changes["half step"] = {"dt": solver.dt / 2, "samples": samples}
    if solver.memory_cutoff is not None and involves_steady_state(job):
        changes["double memory"] = {"memory_cutoff": 2 * solver.memory_cutoff}
    elif solver.memory_cutoff is not None and solver.memory_cutoff < solver.t_max:
        doubled = min(2 * solver.memory_cutoff, solver.t_max)
        changes["double memory"] = {"memory_cutoff": doubled}
        if (longest := memory_with_all_returns(job)) > doubled + solver.dt / 2:
            changes["long memory"] = {"memory_cutoff": longest}
    return changes
