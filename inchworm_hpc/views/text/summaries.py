"""Results, Green's functions and spectra in one line, and as HTML."""

from inchworm_hpc.results.captions import caption_of
from inchworm_hpc.results.frequencies import OverFrequency, Spectrum
from inchworm_hpc.results.green import GreenFunctions, describe, element_name, is_steady, reader_warnings
from inchworm_hpc.results.result import Result
from inchworm_hpc.views.text.display import html_card, listed, short_repr, value_text
from inchworm_hpc.wording import counted

#: The last values are shown for so many initial states.
_MOST_INITIALS = 4


def _result_facts(result: Result) -> list[str]:
    solver = result.job.solver
    span = f"t = 0 to {result.times[-1]:g} from {listed(result.initial_states)}"
    order = f"order {solver.max_order}" if solver.max_order else "all orders"
    facts = ["steady state" if solver.is_steady else span, f"{order}, dt = {solver.dt:g}"]
    facts += [] if result.complete else ["unfinished"]
    facts += [result.budget.verdict()] if result.budget else []
    return facts + (["with Green's functions"] if result.green else [])


def result_repr(result: Result) -> str:
    return short_repr("Result", [*_result_facts(result), f"columns {listed(result.columns)}"], result.warnings())


def _last_values(result: Result) -> list[list[str]]:
    labels = result.initial_states[:_MOST_INITIALS]
    headings = ["steady state"] if result.steady else [f"at t = {result.times[-1]:g}, from {name}" for name in labels]
    rows = [["column", *headings]]
    for name in result.columns:
        rows.append(
            [name, *(value_text(result.mean(name, n)[-1], result.error(name, n)[-1]) for n in range(len(labels)))]
        )
    return rows


def result_html(result: Result) -> str:
    facts = [*_result_facts(result), "± is one standard error, of the noise alone"]
    tables = [_last_values(result)]
    if result.budget and result.budget.errors:
        sizes = ([kind, f"{error.seen:.1e}", f"{error.bound:.1e}"] for kind, error in result.budget.errors.items())
        tables.append([["error", "seen", "bound"], *sizes])
    return html_card("Result", facts, caption=caption_of(result.job), tables=tables, warnings=result.warnings())


def _green_facts(green: GreenFunctions) -> list[str]:
    times, count = green.times, len(green.times)
    when = f"t = {times[0]:g}" if count == 1 else f"{count} times from {times[0]:g} to {times[-1]:g}"
    return [
        "steady state" if is_steady(green) else f"{when}, from {listed(green.initial_states)}",
        f"lags up to {green.lags[-1]:g}",
        f"modes {listed([element_name(green, a, b) for a, b in green.pairs.tolist()])}",
    ]


def green_repr(green: GreenFunctions) -> str:
    return short_repr("GreenFunctions", _green_facts(green), green.warnings())


def green_html(green: GreenFunctions) -> str:
    facts = _green_facts(green)
    return html_card("GreenFunctions", facts, caption=caption_of(green.job), warnings=reader_warnings(green, None))


def _function_facts(function: OverFrequency) -> list[str]:
    omega = function.omega
    facts = [function.name, f"{counted(len(omega), 'point')} from ω = {omega.min():.4g} to {omega.max():.4g}"]
    return facts + ([describe(function)] if isinstance(function, Spectrum) else [])


def function_repr(function: OverFrequency) -> str:
    return short_repr(type(function).__name__, _function_facts(function), function.warnings())


def function_html(function: OverFrequency) -> str:
    caption = caption_of(function.green.job if function.green else None)
    return html_card(type(function).__name__, _function_facts(function), caption=caption, warnings=function.warnings())
