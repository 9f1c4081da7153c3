"""Figures of a result's columns, and of a fit. Bands are one standard error wide on each side."""

import itertools
import math
import textwrap
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from inchworm_hpc.job.job import Job, current_columns, heat_columns
from inchworm_hpc.job.model import STATES, is_anderson, occupation_terms, usual_observables
from inchworm_hpc.job.solver import capabilities_of
from inchworm_hpc.results.captions import caption_of, shortened, with_tolerance
from inchworm_hpc.results.fit import Fit, form_of
from inchworm_hpc.results.result import Columns, Result
from inchworm_hpc.views.plots.lettering import label, legend_height
from inchworm_hpc.views.plots.sheet import PANEL_WIDTH, TIME, ErrorCurve, Sheet, line_style
from inchworm_hpc.views.tables.tables import chosen_columns, chosen_initials
from inchworm_hpc.views.text.display import value_text

#: The columns of each panel, by the label of its axis.
Panels = dict[str, list[str]]

#: What the bars of a steady state belong to.
_BEARERS = {"population": "state", "occupation": "mode", "current into the dot": "lead", "heat from the lead": "lead"}
#: The most initial states side by side.
_MOST_ABREAST = 4


def quantity_of(job: Job, column: str) -> str:
    """What an axis calls this kind of column."""
    if column in job.observables:
        return "observable"
    if column in current_columns(job):
        return "current into the dot"
    if column in heat_columns(job):
        return "heat from the lead"
    if column in occupation_terms(job.model) or (column in usual_observables(job.model) and not is_anderson(job.model)):
        return "occupation"
    return "population" if column in STATES else column


def _panels(job: Job, columns: Iterable[str]) -> Panels:
    panels: Panels = {}
    for name in columns:
        panels.setdefault(quantity_of(job, name), []).append(name)
    return panels


def _usual_panels(result: Result, initials: list[int]) -> Panels:
    """Currents and a magnetization that vanish are left out."""

    def is_shown(name: str) -> bool:
        may_vanish = quantity_of(result.job, name) not in ("population", "occupation", "observable")
        return not may_vanish or any(result.mean(name, n).any() for n in initials)

    return _panels(result.job, filter(is_shown, result.columns))


def _meaning(job: Job, column: str) -> Hashable:
    """A lead has one colour for its particles and its heat."""
    lead = (current_columns(job) | heat_columns(job)).get(column)
    return ("lead", lead.name) if lead else column


def _draw_errors(sheet: Sheet, axes: Axes, result: Result, initial: int, columns: list[str]) -> None:
    errors = np.max([result.error(column, initial) for column in columns], 0)
    drift = np.abs(result.mean("trace", initial) - 1)
    name = f"largest standard error\nof any {quantity_of(result.job, columns[0])}"
    colours = ("black", "0.65") if sheet.is_new else [sheet.colour((kind, initial)) for kind in ("error", "trace")]
    sheet.line(axes, result.times, errors, name, color=colours[0], linewidth=1.1)
    sheet.line(axes, result.times, drift, "|trace − 1|", color=colours[1], linewidth=0.9)
    axes.ticklabel_format(axis="y", scilimits=(-2, 2))


def _draw_curves(
    sheet: Sheet, stack: np.ndarray, result: Result, panels: Panels, initials: list[int], style: dict[str, Any]
) -> None:
    """The initial states share each panel. If the stack has one more panel, that takes the errors."""
    is_by_initial = all(len(columns) == 1 for columns in panels.values())
    for axes, (quantity, columns) in zip(stack, panels.items(), strict=False):
        bands = []
        for n, (column, initial) in enumerate(itertools.product(columns, initials)):
            name, meaning = column, _meaning(result.job, column)
            if len(initials) > 1:
                start = result.initial_states[initial]
                name, meaning = f"{column}, from {shortened(start, 40)}", (None if is_by_initial else meaning, start)
            dashes = line_style(n, len(columns) * len(initials))
            bands.append(ErrorCurve(name, result.mean(column, initial), result.error(column, initial), meaning, dashes))
        sheet.bands(axes, result.times, bands, style)
        label(axes, TIME, quantity)
    if len(stack) > len(panels):
        _draw_errors(sheet, stack[-1], result, initials[0], next(iter(panels.values())))
        label(stack[-1], TIME, "error")


def _draw_overview(sheet: Sheet, result: Result, panels: Panels, initials: list[int], style: dict[str, Any]) -> None:
    """A stack of panels for each initial state, which ends with the errors if there is any noise."""
    solver, abreast = result.job.solver, math.ceil(len(initials) / math.ceil(len(initials) / _MOST_ABREAST))
    has_noise = capabilities_of(solver).has_noise(solver.max_order)
    heights = [*(legend_height(len(columns)) for columns in panels.values()), *[1.4] * has_noise]
    heights = heights if len(heights) > 1 else [max(*heights, 3.0)]
    width = PANEL_WIDTH if abreast == 1 else 3.2
    grid = sheet.panels(heights * math.ceil(len(initials) / abreast), abreast, width, sharex=True, sharey="row")
    stacks = [stack for block in grid.reshape(-1, len(heights), abreast) for stack in block.T]
    for place, (initial, stack) in enumerate(zip(initials, stacks, strict=False)):
        _draw_curves(sheet, stack, result, panels, [initial], style)
        for axes, quantity in zip(stack, [*panels, "error"], strict=False):
            axes.xaxis.label.set_visible(axes is stack[-1])
            axes.yaxis.label.set_visible(place % abreast == 0)
            if place == abreast - 1 and panels.get(quantity) != [quantity]:
                sheet.legend(axes)
        stack[-1].tick_params(labelbottom=True)
        if len(initials) > 1:
            label(stack[0], title=textwrap.fill(f"from {result.initial_states[initial]}", 36, max_lines=2))
    for axes in np.ravel(stacks[len(initials) :]):
        axes.remove()


def _draw_chosen(sheet: Sheet, result: Result, panels: Panels, initials: list[int], style: dict[str, Any]) -> None:
    """One stack. A user may give it a panel for the errors, as an overview has."""
    has_errors = len(initials) == 1 and sheet.has_panels(len(panels) + 1)
    stack = sheet.stack([len(columns) * len(initials) for columns in panels.values()] + [0] * has_errors)
    _draw_curves(sheet, stack, result, panels, initials, style)
    for axes, quantity in zip(stack, [*panels, "error"], strict=False):
        if panels.get(quantity) != [quantity] or len(initials) > 1 or "label" in style or not sheet.is_new:
            sheet.legend(axes)


def _draw_steady(sheet: Sheet, result: Result, panels: Panels, style: dict[str, Any]) -> None:
    """A bar for each column, with its value."""
    longest = max(len(name) for columns in panels.values() for name in columns)
    heights = [0.22 * len(columns) + 0.6 for columns in panels.values()]
    stack = sheet.panels(heights, width=5.2 + 0.08 * longest)[:, 0]
    for axes, (quantity, columns) in zip(stack, panels.items(), strict=True):
        means, errors = (np.array([values(name)[0] for name in columns]) for values in (result.mean, result.error))
        sheet.bars(axes, columns, means, errors, **style)
        label(axes, f"{quantity}, in the steady state", _BEARERS.get(quantity, "name"))


def plot_result(result: Result, sheet: Sheet, columns: Columns, initial: int | str | None, **style: Any) -> Any:
    """See `Result.plot`."""
    job, initials = result.job, chosen_initials(result.initial_states, initial)
    panels = _usual_panels(result, initials) if columns is None else _panels(job, chosen_columns(result, columns))
    if sheet.has_panels(1):
        kinds = list(panels)[:1] if columns is None else list(panels)
        panels = {", ".join(kinds): [name for kind in kinds for name in panels[kind]]}
    if result.is_steady:
        _draw_steady(sheet, result, panels, style)
    elif columns is None and sheet.is_new:
        _draw_overview(sheet, result, panels, initials, style)
    else:
        _draw_chosen(sheet, result, panels, initials, style)
    caption = caption_of(job, result.initial_states[initials[0]] if len(initials) == 1 else None)
    met_tolerance = result.budget.tolerance if result.budget and result.budget.met else None
    return sheet.finish(with_tolerance(caption, met_tolerance), result.all_cautions())


def plot_fit(fit: Fit, sheet: Sheet, **style: Any) -> Any:
    """The column, and the fit over its window."""
    result, column, initial = fit._data
    ((axes,),) = sheet.panels()
    sheet.band(axes, result.times, result.mean(column, initial), result.error(column, initial), column, **style)
    symbols = {"gamma": "γ", "phi": "φ"}
    values = [
        f"{symbols.get(name, name)} = {value_text(value, fit.errors[name])}" for name, value in fit.values.items()
    ]
    times = np.linspace(*fit.window, 4 * len(result.times))
    axes.plot(times, fit.curve(times), "--", color="black", linewidth=1, label="\n".join([form_of(fit), *values]))
    label(axes, TIME, quantity_of(result.job, column))
    sheet.legend(axes)
    return sheet.finish(caption_of(result.job, result.initial_states[initial]), fit.all_cautions())
