"""Figures of Green's functions, and of what follows from them at real frequencies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm

from inchworm_hpc.errors import position_of
from inchworm_hpc.job.model import SPINS
from inchworm_hpc.results.captions import shortened
from inchworm_hpc.results.frequencies import FrequencyFunction, Spectrum
from inchworm_hpc.results.green import (
    COMPONENTS,
    Element,
    GreenFunctions,
    describe,
    element_name,
    is_steady,
    pair_of,
    reader_warnings,
    time_index,
)
from inchworm_hpc.views.plots.lettering import PLAIN, label, legend_height
from inchworm_hpc.views.plots.result import TIME, caption_from, line_style
from inchworm_hpc.views.plots.sheet import Options, Sheet

FREQUENCY, _LAG = "frequency ω", "lag t − t′"
#: Elements off the diagonal are drawn if all elements together are no more than this.
_MOST_ELEMENTS = 8
_PARTS = {"real part": np.real, "imaginary part": np.imag}
_SYMBOLS = {"G": "G(ω)", "Sigma": "Σ(ω)", "f": "distribution f(ω)"}

#: The pairs of modes to draw, by their label.
_Elements = dict[str, tuple[int, int]]


def _element_label(green: GreenFunctions | None, name: str) -> str:
    if not green or name not in green.modes:
        return name
    return f"spin {name}" if green.modes == SPINS else f"mode {name}"


def _elements(green: GreenFunctions, mode: Element | None, diagonal: bool) -> _Elements:
    pairs = green.pairs.tolist()
    if mode is not None:
        pairs = [pair_of(mode, green.modes)]
    elif diagonal or len(pairs) > _MOST_ELEMENTS:
        pairs = [(a, b) for a, b in pairs if a == b]
    return {_element_label(green, element_name(green, a, b)): (a, b) for a, b in pairs}


def _draw_maps(sheet: Sheet, green: GreenFunctions, components: list[str], elements: _Elements, initial: int) -> None:
    """Imaginary parts over both times, on one scale of colours."""
    grid = sheet.panels([2.4] * len(elements), len(components), 3.2, sharex=True, sharey=True)
    maps = [[green.mean(component, pair, initial) for component in components] for pair in elements.values()]
    scale = CenteredNorm(0, float(np.nanmax(np.abs(np.imag(maps)))) or 1)
    for name, row, values in zip(elements, grid, maps, strict=True):
        for component, axes, mean in zip(components, row, values, strict=True):
            known = np.ma.masked_where(np.isnan(mean), mean.imag)
            mesh = axes.pcolormesh(green.lags, green.times, known, norm=scale, cmap="coolwarm", rasterized=True)
            label(axes, _LAG, TIME, f"G {component}, {name}")
            if sheet.is_new:
                axes.xaxis.label.set_visible(axes in grid[-1])
                axes.yaxis.label.set_visible(axes in grid[:, 0])
    sheet.figure.colorbar(mesh, ax=list(grid.flat), aspect=20 * len(elements)).set_label("Im G(t, t′)", **PLAIN)


def plot_green(
    green: GreenFunctions,
    options: Options,
    component: str | None = None,
    mode: Element | None = None,
    initial: int | str = 0,
    time: float | None = None,
    **style: Any,
) -> Any:
    """See `GreenFunctions.plot`."""
    initial, index = position_of(initial, green.initial_states, "initial state"), time_index(green, time)
    sheet = options.sheet(caption_from(green.job, green.initial_states[initial]), reader_warnings(green, time))
    components = ["retarded"] if sheet.has_one_panel else list(COMPONENTS)
    if component is not None:
        components = [COMPONENTS[position_of(component, COMPONENTS, "component")]]
    elements = _elements(green, mode, diagonal=sheet.has_one_panel)
    has_all_times = (
        len(green.times) > 2 and len(green.lags) > 2 and np.allclose(np.diff(green.times) / green.lags[1], 1)
    )
    if time is None and has_all_times:
        _draw_maps(sheet, green, components, dict([*elements.items()][: 1 if sheet.has_one_panel else None]), initial)
        return sheet.finish()

    when = "" if is_steady(green) else f", t = {green.times[index]:g}"
    rows, is_alone = 1 if sheet.has_one_panel else len(elements), len(components) == 1
    grid = sheet.panels([2.1 if rows > 1 else 3.0] * rows, len(components), 4.6 if is_alone else 3.3, sharex=True)
    shares_panel = len(elements) > rows
    for n, (name, pair) in enumerate(elements.items()):
        for component, axes in zip(components, grid[n % rows], strict=True):
            mean, error = (values(component, pair, initial)[index] for values in (green.mean, green.error))
            for part, take in _PARTS.items():
                text = f"{name}, {part}" if shares_panel else part
                own = {"ls": line_style(n, len(elements)) if shares_panel else "-"} | style
                own |= {"label": f"{text}, {style['label']}"} if "label" in style else {}
                sheet.band(axes, green.lags, take(mean), take(error), text, **own)
            title = f"G {component}" + f", {name}" * (not shares_panel) + when
            label(axes, _LAG, *(("G(t, t′)", title) if sheet.is_new else (title,)))
            axes.xaxis.label.set_visible(axes in grid[-1] or not sheet.is_new)
    sheet.legend(grid[0, -1])
    return sheet.finish()


def plot_spectra(spectra: Sequence[Spectrum], options: Options, **style: Any) -> Any:
    """Of one result at one time, in one panel."""
    first, green = spectra[0], spectra[0].green
    is_one_start = all(spectrum.initial == first.initial for spectrum in spectra)
    caption = caption_from(green.job if green else None, first.initial if is_one_start else None)
    sheet = options.sheet(caption | {"spectrum": [describe(first)]}, first.warnings())
    ((axes,),) = sheet.panels([max(3.2, legend_height(len(spectra)))])
    sheet.choose_colours((spectrum.mode, spectrum.initial) for spectrum in spectra)
    for n, spectrum in enumerate(spectra):
        name = _element_label(green, spectrum.mode)
        name += f", from {shortened(spectrum.initial, 40)}" * (spectrum.time < np.inf)
        own = {"ls": "--" if n % 2 else "-"} | style
        sheet.band(axes, spectrum.omega, spectrum.mean, spectrum.error, name, (spectrum.mode, spectrum.initial), **own)
    label(axes, FREQUENCY, "spectral function A(ω)")
    sheet.legend(axes)
    return sheet.finish()


def plot_functions(functions: Sequence[FrequencyFunction], options: Options, **style: Any) -> Any:
    """Elements of one function of a steady state. If it is complex, each part has a panel, where there are two."""
    first, green = functions[0], functions[0].green
    sheet = options.sheet(caption_from(green.job if green else None, None), first.warnings())
    parts = {"Re ": np.real, "Im ": np.imag} if np.iscomplexobj(first.runs) else {"": np.real}
    rows, symbol = 1 if sheet.has_one_panel else len(parts), _SYMBOLS[first.symbol]
    stack = sheet.panels([max(3.2 if rows == 1 else 2.1, legend_height(len(functions)))] * rows, sharex=True)[:, 0]
    shares_panel = len(parts) > rows
    sheet.choose_colours(_element_label(green, function.mode) for function in functions if not shares_panel)
    for row, (part, take) in enumerate(parts.items()):
        axes = stack[row % rows]
        for n, function in enumerate(functions):
            name = _element_label(green, function.mode) + f", {part}{symbol}" * shares_panel
            own = {"ls": "--" if n % 2 else "-"} | style
            own |= {"label": f"{name}, {style['label']}"} if "label" in style and shares_panel else {}
            sheet.band(axes, function.omega, take(function.mean), take(function.error), name, **own)
        label(axes, FREQUENCY, part * (not shares_panel) + symbol)
        axes.xaxis.label.set_visible(axes is stack[-1] or not sheet.is_new)
    if first.symbol == "f":
        if green and green.equilibrium:
            stack[0].plot(first.omega, green.equilibrium.fermi(first.omega), ":", color="black", label="Fermi function")
        stack[0].set_ylim(-0.1, 1.1)
    sheet.legend(stack[0])
    return sheet.finish()
