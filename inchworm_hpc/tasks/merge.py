"""Pooling the runs of several results."""

import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from inchworm_hpc.cautions import Caution, logged
from inchworm_hpc.errors import InputError
from inchworm_hpc.io.output import behind_link, claimed
from inchworm_hpc.io.results.resultfile import Checkpoint, Stored, load_result, write_checkpoint
from inchworm_hpc.job.difference import first_difference
from inchworm_hpc.job.solver import distinct_runs
from inchworm_hpc.results.budget import ErrorBudget, Estimate
from inchworm_hpc.results.green import GreenFunctions
from inchworm_hpc.results.result import Result, largest_error
from inchworm_hpc.results.statistics import stack_records, stack_runs
from inchworm_hpc.results.steady import tilt_errors

Paths = Sequence[str | os.PathLike[str]]
#: The parts may differ in these keys.
_STATISTICAL_KEYS = ("solver.seed", "solver.runs", "solver.samples", "solver.target_error", "checkpoint")


def _pooled_green(parts: list[Result]) -> GreenFunctions | None:
    greens = [part.green for part in parts if part.green]
    if len(greens) < len(parts) or not all(np.array_equal(green.times, greens[0].times) for green in greens):
        return None
    first, lags = greens[0], min(len(green.lags) for green in greens)  # each steady state has ended where it decayed

    def pooled(name: str) -> np.ndarray:
        return np.concatenate([getattr(green, name)[..., :lags] for green in greens])

    interaction = None if first.interaction is None else pooled("interaction")
    lost = max(green.window_error for green in greens)
    return replace(first, lags=first.lags[:lags], values=pooled("values"), interaction=interaction, window_error=lost)


def _pooled_diagnostics(parts: list[Result]) -> dict[str, np.ndarray]:
    runs = [(part.diagnostics, run) for part in parts for run in range(len(part.curves))]
    return stack_records([{name: values[run] for name, values in diagnostics.items()} for diagnostics, run in runs])


def _pooled_cautions(paths: Paths, parts: list[Result], green: GreenFunctions | None) -> tuple[Caution, ...]:
    """The warnings of the parts, each once, and those of the pooling itself."""
    found = [caution for part in parts for caution in part.cautions]
    for path, part in zip(paths, parts, strict=True):
        if not part.complete:
            text = f"the part {Path(path).name!r} was unfinished, so later times have fewer runs"
            found.append(Caution("merged-unfinished", text))
    if len({part.job.solver.samples for part in parts}) > 1:
        text = "the parts differ in solver.samples: the error bars hold, but the noisiest runs dominate them"
        found.append(Caution("merged-unequal-samples", text))
    if any(part.green for part in parts) and not green:
        text = "the parts' Green's functions were left out, since not all have them at the same times"
        found.append(Caution("merged-without-green", text))
    return tuple(dict.fromkeys(found))


def _pooled_budget(parts: list[Result], merged: Result) -> ErrorBudget | None:
    """The parts share their systematic errors, so the bounds of any hold for all. The largest are taken."""
    bounded = [(part.budget, part) for part in parts if part.budget and part.budget.errors]
    if not (bounded and merged.complete):
        return None
    budget, part = max(bounded, key=lambda pair: pair[0].bound)
    tolerance, noise = min(own.tolerance for own, _ in bounded), largest_error(merged)
    is_doubtful = any(math.isinf(own.errors["statistical"].bound) for own, _ in bounded)
    statistical = Estimate(seen=noise, bound=math.inf if is_doubtful else 2 * noise)
    # A current's relative error holds the part's noise, which noisier parts can raise.
    growth = max(noise / (largest_error(part) or math.inf), 1)
    errors = budget.errors | tilt_errors([merged]) | {"statistical": statistical}
    return replace(
        budget,
        tolerance=tolerance,
        relative_tolerance=min(own.relative_tolerance for own, _ in bounded),
        errors=errors,
        relative_errors={name: error and error * growth for name, error in budget.relative_errors.items()},
    )


def merge(paths: Paths, output: str | os.PathLike[str], *, overwrite: bool = False) -> Result:
    """Pool results of the same physics and different seeds into `output`. Every run counts equally."""
    if not paths:
        raise InputError("there is nothing to merge")
    parts = [load_result(path) for path in paths]
    seen: dict[int, str | os.PathLike[str]] = {}
    for path, part in zip(paths, parts, strict=True):
        if part.steady and not part.complete:
            raise InputError(f"cannot merge: {path} has not reached its steady state. Resume it first")
        if key := first_difference(parts[0].job, part.job, _STATISTICAL_KEYS):
            raise InputError(f"cannot merge: {paths[0]} and {path} differ in {key}")
        for seed in set(part.streams[:, 0].tolist()):
            if seed in seen:
                raise InputError(f"cannot merge: {seen[seed]} and {path} both have solver.seed = {seed}")
            seen[seed] = path
    orders = {part.green.max_order: path for path, part in zip(paths, parts, strict=True) if part.green}
    if len(orders) > 1:
        unlike = " and ".join(f"order {order} in {path}" for order, path in orders.items())
        remedy = "renew them with `inchworm green --overwrite --max-order N`"
        raise InputError(f"cannot merge: the Green's functions have {unlike}: {remedy}")
    timings = {name: sum(part.timings.get(name, 0) for part in parts) for name in parts[0].timings}
    green = _pooled_green(parts)
    merged = Result(
        job=parts[0].job.with_settings({"solver.runs": sum(len(part.curves) for part in parts)}),
        curves=stack_runs([run for part in parts for run in part.curves]),
        steps_done=np.concatenate([part.steps_done for part in parts]),
        streams=np.concatenate([part.streams for part in parts]),
        diagnostics=_pooled_diagnostics(parts),
        timings=timings | {"wall": max(part.timings["wall"] for part in parts)},
        green=green,
        cautions=_pooled_cautions(paths, parts, green),
    )
    merged = replace(merged, budget=_pooled_budget(parts, merged))
    stored = [Stored(Path(path)) for path in paths]
    counts = [own.stored_runs() for own in stored]
    states = (own.state(run) for own, count in zip(stored, counts, strict=True) for run in range(count))
    wanted = distinct_runs(merged.job.solver) if all(counts) else 0
    file = behind_link(output)
    with claimed(file, overwrite):
        write_checkpoint(file, Checkpoint(merged, itertools.islice(states, wanted)))
    logged(merged.all_cautions())
    return replace(merged, propagators=file.absolute())
