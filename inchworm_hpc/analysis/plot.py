"""Figures of results. Bands are one standard error wide on each side."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from inchworm_hpc.analysis.frequencies import FrequencyFunction
from inchworm_hpc.analysis.green import COMPONENTS, GreenFunctions, Spectrum, describe, is_steady, time_index
from inchworm_hpc.analysis.result import Result, error_text
from inchworm_hpc.model.columns import current_columns, heat_columns
from inchworm_hpc.model.dot import SPINS, STATES, is_anderson
from inchworm_hpc.model.equilibrium import Equilibrium
from inchworm_hpc.model.impurity import usual_observables

#: Warnings are set in 8 points. These are the letters to an inch, the inches to a line, and the most that are shown.
_LETTERS_PER_INCH, _LINE_HEIGHT, _MOST_WARNINGS = 15, 0.135, 8
#: Green's functions off the diagonal are drawn if all elements together are no more than this.
_MOST_ELEMENTS = 8


def band(axes: Axes, x: np.ndarray, mean: np.ndarray, error: np.ndarray, label: str, style: str = "-") -> None:
    (curve,) = axes.plot(x, mean, style, label=label, linewidth=1.3)
    axes.fill_between(x, mean - error, mean + error, color=curve.get_color(), alpha=0.3, linewidth=0)


def legend(axes: Axes, beside: bool = False) -> None:
    """A user's name is text, whatever it holds. matplotlib would hide one that begins with _, and typeset $."""
    lines = axes.get_lines()
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False} if beside else {}
    box = axes.legend(lines, ["name"] * len(lines), fontsize="small", ncols=1 + (len(lines) - 1) // 8, **place)
    for text, line in zip(box.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)


def mode_label(modes: tuple[str, ...], mode: str) -> str:
    return f"spin {mode}" if modes == SPINS else f"mode {mode}"


def new_figure(rows: int, columns: int, sharex: bool = True) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(2.5 + 4.2 * columns, 1.2 + 1.9 * rows), dpi=130, layout="constrained")
    return figure, figure.subplots(rows, columns, sharex=sharex, squeeze=False)


def add_warnings(figure: Figure, warnings: Sequence[str]) -> None:
    """Write the warnings below the panels, so that they travel with the picture."""
    if not warnings:
        return
    shown = [f"Warning: {message}" for message in warnings[:_MOST_WARNINGS]]
    if len(warnings) > len(shown):
        shown.append(f"There are {len(warnings) - len(shown)} more warnings.")
    width = int(_LETTERS_PER_INCH * figure.get_figwidth())
    lines = [line for message in shown for line in textwrap.wrap(message, width, subsequent_indent="    ")]
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * len(lines))
    figure.supxlabel("\n".join(lines), x=0.01, ha="left", fontsize=8, color="darkred", parse_math=False)


def _panels(result: Result, initials: list[int]) -> dict[str, list[str]]:
    """The columns of each panel, by the label of its axis. Currents and a magnetization that vanish are left out."""
    job = result.job

    def nonzero(columns: Iterable[str]) -> list[str]:
        return [name for name in columns if any(result.mean(name, n).any() for n in initials)]

    if is_anderson(job.model):
        panels = {"population": list(STATES), "magnetization": nonzero(["magnetization"])}
    else:
        panels = {"occupation": list(usual_observables(job.model))}
    panels["observable"] = list(job.observables)
    panels["current into the dot"] = nonzero(current_columns(job))
    panels["heat from the lead"] = nonzero(heat_columns(job))
    return {title: columns for title, columns in panels.items() if columns}


def plot_result(result: Result, initials: list[int]) -> Figure:
    """The impurity's state, any currents that flow, and error bars, with a column for each initial state."""
    solver, panels = result.job.solver, _panels(result, initials)
    first_title, first_columns = next(iter(panels.items()), ("trace", ["trace"]))
    figure, grid = new_figure(len(panels) + 1, len(initials))
    for initial, axes in zip(initials, grid.T, strict=True):
        for panel, (title, columns) in zip(axes, panels.items(), strict=False):
            for n, column in enumerate(columns):
                style = "--" if 2 * n >= len(columns) > 2 else "-"  # equal curves then stay visible
                band(panel, result.times, result.mean(column, initial), result.error(column, initial), column, style)
            panel.set_ylabel(title)
            if title != "magnetization":
                # Curves fill their panel, but beside it long names would leave no room for them.
                legend(panel, beside=len(columns) <= 8 and max(map(len, columns)) <= 20)
        errors = np.max([result.error(column, initial) for column in first_columns], 0)
        axes[-1].plot(result.times, errors, label=f"largest standard error of any {first_title}")
        axes[-1].plot(result.times, np.abs(result.mean("trace", initial) - 1), label="|trace − 1|", linewidth=0.8)
        axes[-1].ticklabel_format(axis="y", scilimits=(-2, 2))
        axes[-1].set(xlabel="t", ylabel="error")
        legend(axes[-1])
        order = f"order {solver.max_order}" if solver.max_order else "all orders"
        state = "" if result.complete else ", unfinished"
        start = textwrap.fill(f"from {result.initial_states[initial]}:", 48, max_lines=2)
        settings = f"{solver.method}, {order}, Δt = {solver.dt:g}{state}"
        separator = " " if len(start + settings) < 48 else "\n"
        axes[0].set_title(start + separator + settings, parse_math=False)
    return figure


def plot_steady(result: Result) -> Figure:
    """A bar for each column, with its value."""
    solver, panels = result.job.solver, _panels(result, [0]) or {"trace": ["trace"]}
    heights = [len(columns) + 1 for columns in panels.values()]
    figure = Figure(figsize=(6.7, 0.6 + 0.28 * sum(heights) + 0.3 * len(panels)), dpi=130, layout="constrained")
    grid = figure.subplots(len(panels), height_ratios=heights, squeeze=False)[:, 0]
    for axes, (title, columns) in zip(grid, panels.items(), strict=True):
        means, errors = (np.array([values(name)[0] for name in columns]) for values in (result.mean, result.error))
        places = -np.arange(len(columns))
        axes.barh(places, np.nan_to_num(means), xerr=np.nan_to_num(errors), height=0.6, alpha=0.7)
        axes.set_yticks(places, columns, parse_math=False)
        values = [f"{mean:.5g} ± {error_text(error)}" for mean, error in zip(means, errors, strict=True)]
        axes.secondary_yaxis("right").set_yticks(places, values)
        axes.set_xlabel(title)
    state = "" if result.complete else ", unfinished"
    grid[0].set_title(f"steady state: order {solver.max_order}, Δt = {solver.dt:g}, memory {solver.duration:g}{state}")
    return figure


def _elements(green: GreenFunctions) -> dict[str, tuple[int, int]]:
    """The pairs of modes to draw, by their label."""
    names, shows_all = green.modes, len(green.pairs) <= _MOST_ELEMENTS
    return {
        mode_label(names, names[a]) if a == b else f"{names[a]}:{names[b]}": (a, b)
        for a, b in green.pairs.tolist()
        if a == b or shows_all
    }


def plot_green(green: GreenFunctions, initial: int, time: float | None) -> Figure:
    """A row for each element, at one observation time; or, given none among many, imaginary parts over both times."""
    whole = time is None and len(green.times) == len(green.lags) > 2
    elements, index = _elements(green), time_index(green, time)
    figure, grid = new_figure(len(elements), len(COMPONENTS))
    for (label, pair), row in zip(elements.items(), grid, strict=True):
        for component, axes in zip(COMPONENTS, row, strict=True):
            mean, error = green.mean(component, pair, initial), green.error(component, pair, initial)
            if whole:
                figure.colorbar(axes.pcolormesh(green.lags, green.times, mean.imag), label="imaginary part")
                axes.set(title=f"G {component}, {label}", ylabel="t")
                continue
            band(axes, green.lags, mean[index].real, error[index].real, "real part")
            band(axes, green.lags, mean[index].imag, error[index].imag, "imaginary part")
            axes.set_title(f"G {component}, {label}" + ("" if is_steady(green) else f", t = {green.times[index]:g}"))
    if not whole:
        legend(grid[0, 0])
    for axes in grid[-1]:
        axes.set_xlabel("t − t′")
    return figure


def plot_spectra(spectra: dict[str, Spectrum]) -> Figure:
    figure, ((axes,),) = new_figure(1, 1)
    figure.set_figheight(4)
    for n, (label, spectrum) in enumerate(spectra.items()):
        band(axes, spectrum.omega, spectrum.mean, spectrum.error, label, "--" if n % 2 else "-")
        axes.set(xlabel="ω", ylabel="A(ω)", title=describe(spectrum))
    axes.set_ylim(top=axes.get_ylim()[1] * (1 + 0.07 * min(len(spectra), 8)))  # room for the legend
    legend(axes)
    return figure


def plot_self_energies(elements: dict[str, FrequencyFunction]) -> Figure:
    figure, ((top,), (bottom,)) = new_figure(2, 1)
    for n, (label, sigma) in enumerate(elements.items()):
        mean, error, style = sigma.mean, sigma.error, "--" if n % 2 else "-"
        band(top, sigma.omega, mean.real, error.real, label, style)
        band(bottom, sigma.omega, mean.imag, error.imag, label, style)
    top.set(ylabel="Re Σ(ω)", title="the self-energy of the steady state")
    bottom.set(xlabel="ω", ylabel="Im Σ(ω)")
    legend(top)
    return figure


def plot_distributions(modes: dict[str, FrequencyFunction], equilibrium: Equilibrium | None) -> Figure:
    figure, ((axes,),) = new_figure(1, 1)
    figure.set_figheight(4)
    for n, (label, filled) in enumerate(modes.items()):
        band(axes, filled.omega, filled.mean, filled.error, label, "--" if n % 2 else "-")
    if equilibrium:
        axes.plot(filled.omega, equilibrium.fermi(filled.omega), ":", color="black", label="Fermi function")
    axes.set(xlabel="ω", ylabel="f(ω)", ylim=(-0.1, 1.1), title="the distribution function of the steady state")
    legend(axes)
    return figure
