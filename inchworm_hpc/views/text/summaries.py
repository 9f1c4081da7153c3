"""Any result in one line for a prompt, and as HTML for a notebook. A new kind only has to register its facts."""

import functools
from collections.abc import Iterator

import numpy as np

from inchworm_hpc.job import scan
from inchworm_hpc.results import Outcome
from inchworm_hpc.results.budget import total
from inchworm_hpc.results.captions import caption_of, order_text
from inchworm_hpc.results.convergence import Convergence
from inchworm_hpc.results.derivative import Derivative
from inchworm_hpc.results.fit import Fit, form_of
from inchworm_hpc.results.frequencies import OverFrequency, Spectrum, describe, estimator_texts
from inchworm_hpc.results.green import GreenFunctions, own_order
from inchworm_hpc.results.result import Result
from inchworm_hpc.results.sweep import Sweep
from inchworm_hpc.views.tables.tables import report_rows
from inchworm_hpc.views.text.display import html_card, listed, short_repr, value_text
from inchworm_hpc.wording import counted

#: The last values are shown for so many initial states of a result, and for so many columns of a sweep.
_MOST_INITIALS, _MOST_COLUMNS = 4, 8
#: A header, and then the rows.
Rows = list[list[str]]


def _in_time(outcome: Result | GreenFunctions | Sweep, words: str) -> str:
    """The words for a place or a span on its time axis. A steady state has neither."""
    return "steady state" if outcome.is_steady else words


@functools.singledispatch
def _facts(outcome: Outcome) -> list[str]:
    """The few words that say what it is."""
    raise NotImplementedError


@_facts.register
def _result_facts(result: Result) -> list[str]:
    span = _in_time(result, f"t = 0 to {result.times[-1]:g} from {listed(result.initial_states)}")
    solver = result.job.solver
    facts = [span, f"{order_text(solver)}, dt = {solver.dt:g}"]
    facts += [] if result.complete else ["unfinished"]
    facts += [result.budget.verdict()] if result.budget else []
    return facts + (["with Green's functions"] if result.green else [])


@_facts.register
def _green_facts(green: GreenFunctions) -> list[str]:
    times, count = green.times, len(green.times)
    when = f"t = {times[0]:g}" if count == 1 else f"{count} times from {times[0]:g} to {times[-1]:g}"
    span = _in_time(green, f"{when}, from {listed(green.initial_states)}")
    return [span, *own_order(green), f"lags up to {green.lags[-1]:g}", f"modes {listed(list(green.elements))}"]


@_facts.register
def _function_facts(function: OverFrequency) -> list[str]:
    omega = function.omega
    facts = [function.name, f"{counted(len(omega), 'point')} from ω = {omega.min():.4g} to {omega.max():.4g}"]
    facts += own_order(function.green) + estimator_texts(function.estimator)
    return facts + ([describe(function)] if isinstance(function, Spectrum) else [])


@_facts.register
def _fit_facts(fit: Fit) -> list[str]:
    start, end = fit.window
    return [f"{fit._data.column} = {form_of(fit)}", f"{start:g} ≤ t ≤ {end:g}", f"rms residual {fit.residual:.1e}"]


@_facts.register
def _derivative_facts(derivative: Derivative) -> list[str]:
    values = derivative.mean[np.isfinite(derivative.mean)]
    extent = [f"from {values.min():.3g} to {values.max():.3g}"] if values.size else []
    return [derivative.name, f"shape {derivative.mean.shape}", *extent]


@_facts.register
def _sweep_facts(sweep: Sweep) -> list[str]:
    facts = [*key_ranges(sweep.scan), f"{len(sweep.solved)} of {counted(len(sweep.points), 'point')} solved"]
    if sweep.solved:
        facts += [_in_time(sweep, f"to t = {sweep.times[-1]:g}"), listed(sweep.columns)]
    return facts + tolerance_facts(sweep)


@_facts.register
def _convergence_facts(report: Convergence) -> list[str]:
    verdict = f"{'converged' if report.converged else 'NOT converged'} to {report.tolerance:g}"
    return [verdict, f"the bounds of the columns add up to {total(report.errors).bound:.1e}", *report.advice]


def key_ranges(grid: scan.Scan) -> Iterator[str]:
    """The values of each varied key, or their range if they are many."""
    for key, values in grid.values.items():
        if len(values) > 4 and grid.is_numeric(key):
            yield f"{key} = {min(values):g} to {max(values):g} ({len(values)} values)"
        else:
            yield f"{key} = {listed([scan.value_text(value) for value in values])}"


def tolerance_facts(sweep: Sweep) -> list[str]:
    """Where the tolerance is met, and what it chose."""
    if not (sweep.tolerance and sweep.solved):
        return []
    met = f"{sum(point.missed_within is None for point in sweep.solved)} of {counted(len(sweep.solved), 'point')}"
    choices = listed([f"({accuracy})" for accuracy in sorted({point.accuracy for point in sweep.solved})])
    has_currents = any(column.startswith(("current_", "heat_")) for column in sweep.columns)
    relative = f"; each current is allowed {100 * sweep.relative_tolerance:g}% of itself" if has_currents else ""
    return [f"the tolerance of {sweep.tolerance:g} is met at {met}, with {choices}{relative}"]


def _result_tables(result: Result) -> Iterator[Rows]:
    """The last value of each column, and any error budget."""
    labels = result.initial_states[:_MOST_INITIALS]
    rows = [["column", *(_in_time(result, f"at t = {result.times[-1]:g}, from {label}") for label in labels)]]
    for name in result.columns:
        cells = [value_text(result.mean(name, n)[-1], result.error(name, n)[-1]) for n in range(len(labels))]
        rows.append([name, *cells])
    yield rows
    if result.budget and result.budget.errors:
        sizes = ([kind, f"{error.seen:.1e}", f"{error.bound:.1e}"] for kind, error in result.budget.errors.items())
        yield [["error", "seen", "bound"], *sizes]


def rows_in_words(sweep: Sweep) -> Rows:
    """The last values of each solved point."""
    names = sweep.main_columns[-_MOST_COLUMNS:]
    values = [(sweep.mean(name, time="last").ravel(), sweep.error(name, time="last").ravel()) for name in names]
    rows = [[*sweep.scan.values, "t", *names]]
    for number, (settings, point) in enumerate(zip(sweep.scan, sweep.points, strict=True)):
        if point and not point.failure:
            cells = [value_text(mean[number], error[number]) for mean, error in values]
            rows.append([*map(scan.value_text, settings.values()), f"{point.times[-1]:g}", *cells])
    return rows


def in_one_line(outcome: Outcome) -> str:
    columns = [f"columns {listed(outcome.columns)}"] if isinstance(outcome, Result) else []
    return short_repr(type(outcome).__name__, _facts(outcome) + columns, outcome.all_cautions())


def as_html(outcome: Outcome) -> str:
    """The facts and the warnings, then the job's parameters, and then any tables."""
    facts, cautions, tables = _facts(outcome), outcome.all_cautions(), list[Rows]()
    caption = caption_of(getattr(outcome, "job", None))
    match outcome:
        case Result():
            facts.append("± is one standard error, of the noise alone")
            tables += _result_tables(outcome)
        case GreenFunctions():
            cautions = outcome.all_warnings()
        case Fit():
            rows = [[name, value_text(value, outcome.errors[name])] for name, value in outcome.values.items()]
            caption, tables = caption_of(outcome._data.result.job), [[["parameter", "value"], *rows]]
        case Convergence():
            rows = [[name, kind, f"{seen:.1e}", f"{bound:.1e}"] for name, kind, seen, bound in report_rows(outcome)]
            tables = [[["of", "error", "seen", "bound"], *rows]]
        case Sweep() if outcome.solved:
            caption, tables = outcome.caption, [rows_in_words(outcome)]
    return html_card(type(outcome).__name__, facts, caption=caption, tables=tables, warnings=cautions)
