"""Figures of Green's functions, and of what follows from them at real frequencies."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm

from inchworm_hpc.errors import position_of
from inchworm_hpc.job.model import SPINS
from inchworm_hpc.results import statistics
from inchworm_hpc.results.captions import Caption, caption_of, shortened, with_texts
from inchworm_hpc.results.frequencies import OverFrequency, Spectrum, describe, estimator_texts
from inchworm_hpc.results.green import COMPONENTS, Element, GreenFunctions, element_name, own_order, pair_of, time_index
from inchworm_hpc.views.plots.lettering import PLAIN, label
from inchworm_hpc.views.plots.sheet import FREQUENCY, PANEL_WIDTH, TIME, ErrorCurve, Sheet, line_style

_LAG = "lag t − t′"
#: Elements off the diagonal are drawn if all elements together are no more than this.
_MOST_ELEMENTS = 8
_PARTS = {"real part": np.real, "imaginary part": np.imag}
_SYMBOLS = {"A": "spectral function A(ω)", "G": "G(ω)", "Sigma": "Σ(ω)", "f": "distribution f(ω)"}

#: The pairs of modes to draw, by their label.
_Elements = dict[str, tuple[int, int]]


def _caption(green: GreenFunctions | None, initial: str | None) -> Caption:
    return with_texts(caption_of(green.job if green else None, initial), "Green's functions", *own_order(green))


def _element_label(green: GreenFunctions | None, name: str) -> str:
    if not green or name not in green.modes:
        return name
    return f"spin {name}" if green.modes == SPINS else f"mode {name}"


def _elements(green: GreenFunctions, mode: Element | None, only_diagonal: bool) -> _Elements:
    pairs: list[Any] = list(green.elements.values()) if mode is None else [pair_of(mode, green.modes)]
    if mode is None and (only_diagonal or len(pairs) > _MOST_ELEMENTS):
        pairs = [(a, b) for a, b in pairs if a == b]
    return {_element_label(green, element_name(green, (a, b))): (a, b) for a, b in pairs}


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
    sheet: Sheet,
    component: str | None,
    mode: Element | None,
    initial: int | str,
    time: float | None,
    **style: Any,
) -> Any:
    """See `GreenFunctions.plot`."""
    initial, index = position_of(initial, green.initial_states, "initial state"), time_index(green, time)
    texts = _caption(green, green.initial_states[initial]), green.all_warnings(time)
    has_one_panel = sheet.has_panels(1)
    components = ["retarded"] if has_one_panel else list(COMPONENTS)
    if component is not None:
        components = [COMPONENTS[position_of(component, COMPONENTS, "component")]]
    elements = _elements(green, mode, only_diagonal=has_one_panel)
    is_long = len(green.times) > 2 and len(green.lags) > 2
    if time is None and is_long and np.allclose(np.diff(green.times) / green.lags[1], 1):  # known at all times
        _draw_maps(sheet, green, components, dict([*elements.items()][: 1 if has_one_panel else None]), initial)
        return sheet.finish(*texts)

    when = "" if green.is_steady else f", t = {green.times[index]:g}"
    rows = [list(elements)] if has_one_panel else [[name] for name in elements]
    width = PANEL_WIDTH if len(components) == 1 else 3.3
    grid = sheet.panels([2.1 if len(rows) > 1 else 3.0] * len(rows), len(components), width, sharex=True)
    for (row, column), axes in np.ndenumerate(grid):
        names, component, bands = rows[row], components[column], []
        for n, name in enumerate(names):
            mean, error = (values(component, elements[name], initial)[index] for values in (green.mean, green.error))
            for part, take in _PARTS.items():
                text = f"{name}, {part}" if len(names) > 1 else part
                bands.append(ErrorCurve(text, take(mean), take(error), line_style=line_style(n, len(names))))
        sheet.bands(axes, green.lags, bands, style)
        title = f"G {component}{when}" if len(names) > 1 else f"G {component}, {names[0]}{when}"
        label(axes, _LAG, *(("G(t, t′)", title) if sheet.is_new else (title,)))
        axes.xaxis.label.set_visible(row == len(rows) - 1 or not sheet.is_new)
    sheet.legend(grid[0, -1])
    return sheet.finish(*texts)


def plot_functions(functions: Sequence[OverFrequency], sheet: Sheet, **style: Any) -> Any:
    """Elements of one function of ω, such as the spectra of one result. Each part of a complex one has a panel."""
    first, green, symbol = functions[0], functions[0].green, _SYMBOLS[functions[0].symbol]
    parts = {"Re ": np.real, "Im ": np.imag} if np.iscomplexobj(first.runs) else {"": np.real}
    rows = [list(parts)] if sheet.has_panels(1) else [[part] for part in parts]
    starts = [each.initial if isinstance(each, Spectrum) and each.time < np.inf else "" for each in functions]
    stack = sheet.stack([len(functions)] * len(rows), least_height=2.1, alone_height=3.2)
    for axes, row in zip(stack, rows, strict=True):
        bands = []
        for part, (n, function) in itertools.product(row, enumerate(functions)):
            name = _element_label(green, function.mode)
            name += f", from {shortened(starts[n], 40)}" if starts[n] else ""
            name += f", {part}{symbol}" if len(row) > 1 else ""
            mean, error = statistics.mean(function.runs), statistics.standard_error(function.runs)
            bands.append(
                ErrorCurve(name, parts[part](mean), parts[part](error), (name, starts[n]), "--" if n % 2 else "-")
            )
        sheet.bands(axes, first.omega, bands, style)
        label(axes, FREQUENCY, symbol if len(row) > 1 else row[0] + symbol)
    if first.symbol == "f":
        if green and green.equilibrium:
            stack[0].plot(first.omega, green.equilibrium.fermi(first.omega), ":", color="black", label="Fermi function")
        stack[0].set_ylim(-0.1, 1.1)
    sheet.legend(stack[0])
    caption = _caption(green, starts[0] if len(set(starts)) == 1 else None)
    if isinstance(first, Spectrum):
        caption = with_texts(caption, "spectrum", describe(first))
    caption = with_texts(caption, "estimator", *estimator_texts(first.estimator))
    return sheet.finish(caption, first.all_cautions())
