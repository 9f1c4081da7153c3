"""What the computing commands print. Each of the functions of_… gives the summary of one kind of result."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from inchworm_hpc.checks.units import exchange_rate, heat_quantum
from inchworm_hpc.job.drives import Curve
from inchworm_hpc.job.job import Job, current_columns, drives, heat_columns
from inchworm_hpc.job.model import starts_steady, usual_observables
from inchworm_hpc.job.solver import capabilities_of
from inchworm_hpc.physics.drives import is_constant
from inchworm_hpc.results.budget import Errors, RelativeErrors, total, verdict_on_currents
from inchworm_hpc.results.convergence import Convergence
from inchworm_hpc.results.frequencies import estimator_texts
from inchworm_hpc.results.green import GreenFunctions, own_order
from inchworm_hpc.results.result import Result, acceptance_rates, error_text, largest_error
from inchworm_hpc.results.statistics import standard_error
from inchworm_hpc.sampling.metropolis.moves import MOVES
from inchworm_hpc.wording import counted, duration

if TYPE_CHECKING:
    from inchworm_hpc.accuracy.plan import Forecast
    from inchworm_hpc.results.sweep import Sweep

#: The table of a sweep is left out beyond so many points, and shows only so many of the last columns.
_MOST_ROWS, _MOST_COLUMNS = 25, 4
_MOST_VALUES_LISTED = 6
_JOINS = {"spline": "joined by a spline", "linear": "joined by straight lines", "step": "each held until the next"}


def _describe_curve(curve: Curve) -> str:
    if len(curve.values) <= _MOST_VALUES_LISTED:
        values = "the values " + ", ".join(f"{value:g}" for value in curve.values)
        times = "at t = " + ", ".join(f"{time:g}" for time in curve.times)
    else:
        values = f"{len(curve.values)} values between {min(curve.values):g} and {max(curve.values):g}"
        times = f"from t = {curve.times[0]:g} to {curve.times[-1]:g}"
    return f"{values} {times}, {_JOINS[curve.join]}"


def describe_drives(job: Job) -> list[str]:
    """A line for each key that depends on time, so that a user sees how it was understood."""
    lines = []
    for key, drive in drives(job):
        if not is_constant(drive):
            form = _describe_curve(drive) if isinstance(drive, Curve) else " ".join(drive.split())
            lines.append(f"{key} depends on time: {form}")
    return lines


def _unit_of_currents(job: Job) -> str:
    units = []
    if current_columns(job):
        units.append(f"currents in units of the job's rate, {exchange_rate(job, fermions_only=True):.3g}")
    if heat_columns(job):
        units.append(f"heat in units of {exchange_rate(job) * heat_quantum(job):.3g}")
    return f" ({'; '.join(units)})" if units else ""


def _last_value(result: Result, column: str, initial: int) -> str:
    """A current or an observable has the user's unit, so it gets significant digits, and its relative error."""
    mean, error = result.mean(column, initial)[-1], result.error(column, initial)[-1]
    if column == "trace" or column in usual_observables(result.job.model):
        return f"{mean:9.6f} ± {error_text(error)}"
    relative = f" ({100 * error / abs(mean):.2g}%)" if 0 < error < abs(mean) else ""
    return f"{mean: 9.6g} ± {error_text(error)}{relative}"


def of_result(result: Result) -> str:
    solver, timings, error = result.job.solver, result.timings, largest_error(result)
    lines = [
        f"{solver.method}, order {solver.max_order or 'unlimited'}, {solver.runs} run(s) of "
        f"{solver.samples} samples, {duration(timings['wall'])} on {timings['ranks']:.0f} rank(s)"
    ]
    lines += describe_drives(result.job)
    for n, label in enumerate(result.initial_states):
        lines.append("in the steady state:" if result.steady else f"at t = {result.times[-1]:g}, from {label}:")
        for column in (*result.columns, "trace"):
            lines.append(f"  {column:<16} {_last_value(result, column, n)}")
    if state := result.steady:
        lines.append(
            f"memory {state.memory:g}, {state.iterations} iterations to the fixed point, "
            f"growth rate κ = {state.growth_rate:.1e} ± {error_text(state.growth_rate_error)}"
        )
        if state.tilt_error:
            lines.append(f"the cuts and the tables in complex time change a column by up to {state.tilt_error:.1e}")
    elif starts_steady(result.job.model):
        lines.append(f"memory {solver.memory_cutoff:g}")
    lines.append(f"largest standard error: {error_text(error)}{_unit_of_currents(result.job)}")
    if solver.target_error:
        verb = "meets" if error <= solver.target_error else "MISSES"
        lines[-1] += f", which {verb} the target of {solver.target_error:g}"
    if "move_counts" in result.diagnostics:
        rates = ", ".join(f"{move} {rate:.0%}" for move, rate in zip(MOVES, acceptance_rates(result), strict=True))
        sign = result.diagnostics["average_sign"][:, -1].mean()
        lines.append(f"average sign at the end: {sign:.3g}; accepted: {rates}")
    if not capabilities_of(solver).gives_currents:
        lines.append(f"the {solver.method} method gives no currents")
    if budget := result.budget:
        chosen = ", ".join(f"{key} = {value:.13g}" for key, value in budget.chosen.items())
        table = _error_table(result.job, budget.errors, budget.relative_errors) if budget.errors else []
        lines += [f"chosen: {chosen or 'nothing'}", *table, budget.verdict()]
    return "\n".join(lines)


def of_sweep(sweep: "Sweep") -> str:
    from inchworm_hpc.views.text.summaries import rows_in_words  # `run` does not wait for it

    lines = [f"{len(sweep.solved)} of {counted(len(sweep.points), 'point')} solved"]
    if 0 < len(sweep.solved) <= _MOST_ROWS:
        first_value = len(sweep.shape) + 1
        rows = [row[:first_value] + row[first_value:][-_MOST_COLUMNS:] for row in rows_in_words(sweep)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(lines)


def _sum_rules(green: GreenFunctions) -> list[str]:
    def text(measured: tuple[float, float]) -> str:
        return f"{measured[0]:.5f} ± {error_text(measured[1])}"

    lines = []
    for mode in green.modes:
        rules = green.sum_rules(mode=mode)
        lines.append(f"{mode}: ∫ A dω = {text(rules.weight)}, n = {text(rules.occupation)}")
        if rules.thermal_occupation and rules.violation:
            lines[-1] += f", ∫ f A dω = {text(rules.thermal_occupation)}"
            lines.append(
                f"  fluctuation-dissipation: ∫ |G</2πi − f A| dω = {rules.violation[0]:.1e}, "
                f"and its noise is {error_text(rules.violation[1])}"
            )
    return lines


def of_green(green: GreenFunctions) -> str:
    extent, rules = f"at {len(green.times)} time(s) up to t = {green.times[-1]:g}", []
    if green.is_steady:
        extent, rules = f"of the steady state, up to a lag of {green.lags[-1]:g}", _sum_rules(green)
    error = np.fmax.reduce(standard_error(green.values).view(float), axis=None)
    facts = [f"Green's functions {extent}", *own_order(green), f"{green.samples} samples"]
    lines = [f"{', '.join(facts)}, largest standard error {error_text(error)}"]
    if green.window_error:
        lines.append(f"the windows in time lose up to {green.window_error:.1e} of a spectrum's peak")
    return "\n".join([*lines, *rules])


def _error_rows(errors: Errors) -> list[str]:
    return [f"{name:<12} {error.seen:8.1e} {error.bound:8.1e}" for name, error in errors.items()]


def _error_table(job: Job, errors: Errors, relative_errors: RelativeErrors) -> list[str]:
    lines = [f"{'error':<12} {'seen':>8} {'bound':>8}{_unit_of_currents(job)}", *_error_rows(errors)]
    for name, relative in relative_errors.items():
        if relative is None:
            lines.append(f"{name} is zero within its errors, so the relative tolerance does not apply to it")
            continue
        size = f"{relative.seen:.1%} seen, {relative.bound:.1%} bound" if np.isfinite(relative.bound) else "unknown"
        lines.append(f"relative error of {name}: {size}")
    return lines


def of_convergence(report: Convergence) -> str:
    job = report.results["job"].job
    lines = [*describe_drives(job), *_error_table(job, report.errors, report.relative_errors)]
    sums = f"{total(report.errors).bound:.1e}"
    for name, unit, errors in (
        ("Green's functions", "", report.green_errors),
        (
            "spectra",
            ", ".join(["", *estimator_texts(report.estimator), "relative to their peaks"]),
            report.spectrum_errors,
        ),
    ):
        if errors:
            lines += [f"{name}{unit}:", *_error_rows(errors)]
            sums += f", {total(errors).bound:.1e} for {name}"
    verdict = "converged" if report.converged else "NOT converged"
    verdict += f": the bounds add up to {sums}, and the tolerance is {report.tolerance:g}"
    verdict += verdict_on_currents(report.relative_errors, report.relative_tolerance)
    return "\n".join([*lines, verdict, *(f"- {advice}" for advice in report.advice)])


def choice_lines(settings: str, is_run: bool, cpu_limit: float) -> Iterator[str]:
    what = "the run, if its bounds then hold" if is_run else "only the next trial, so the whole will take longer"
    yield f"tolerance:    cheap trials lead to {settings}"
    yield f"              The figures are for {what}. All work has a limit of {duration(cpu_limit)}."


def forecast_lines(found: "Forecast", job: Job, ranks: int) -> Iterator[str]:
    extent = [f"a steady state with a memory of {found.memory:g}"] if found.memory else []
    extent += [] if job.solver.is_steady else [f"{found.steps} steps, {found.pairs} pairs a run"]
    yield f"work:         {', then '.join(extent)}, {found.samples:.2g} samples in all"
    yield f"memory:       {found.rank_bytes / 1e9:.2g} GB a rank, and {found.shared_bytes / 1e9:.2g} GB shared a node"
    yield f"CPU time:     {duration(found.cpu_seconds)}, calibrated on this machine"
    yield f"wall time:    {duration(found.wall_seconds)} on {ranks} rank(s)"
    yield f"useful ranks: up to about {found.useful_ranks}, for 80% efficiency"
    if job.solver.target_error:
        yield f"These figures are for {job.solver.samples} samples. The run will choose its own, for its target error."
