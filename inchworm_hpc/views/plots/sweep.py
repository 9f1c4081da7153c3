"""Figures of a sweep: curves over time or over a key, and maps over two. Each column has a panel."""

import math
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from inchworm_hpc.cautions import Caution, logged
from inchworm_hpc.errors import InputError, position_of
from inchworm_hpc.job.scan import value_text
from inchworm_hpc.results import statistics
from inchworm_hpc.results.captions import key_symbol, shortened, with_texts
from inchworm_hpc.results.derivative import derivative_key, derivative_name, derivative_of
from inchworm_hpc.results.result import Columns
from inchworm_hpc.results.sweep import Sweep, Time
from inchworm_hpc.views.plots.lettering import PLAIN, label
from inchworm_hpc.views.plots.sheet import TIME, ErrorCurve, Sheet
from inchworm_hpc.views.tables.tables import chosen_columns

_MOST_PANELS, _MOST_ABREAST, _MOST_CURVES, _MOST_IN_LEGEND = 12, 3, 48, 10
#: With fewer values of either key, curves show more than a map.
_LEAST_FOR_MAP = 3
#: A map gets two colours if its values of the rarer sign reach this share of the others.
_BOTH_SIGNS = 0.15


class View(NamedTuple):
    """See `Sweep.plot`."""

    columns: Columns = None
    derivative: str | bool = False
    time: Time = None
    kind: str | None = None
    initial: int | str = 0


class _Axis(NamedTuple):
    name: str
    values: list[Any]
    is_numeric: bool

    @property
    def order(self) -> np.ndarray:
        return np.argsort(self.values) if self.is_numeric else np.arange(len(self.values))

    @property
    def places(self) -> np.ndarray:
        return np.array(self.values, float) if self.is_numeric else np.arange(len(self.values), dtype=float)

    @property
    def is_logarithmic(self) -> bool:
        """Whether it spans a decade, and is evenly spaced in ratios more than in steps."""
        x = np.sort(self.places)
        if not (self.is_numeric and self.name != TIME and len(x) > 2 and 0 < 10 * x[0] <= x[-1]):
            return False
        steps, ratios = np.diff(x), np.diff(np.log(x))
        return bool(ratios.max() / ratios.min() < steps.max() / steps.min())

    def mark(self, axes: Axes, side: str) -> None:
        """Scale and name the side "x" or "y"."""
        label(axes, **{side: key_symbol(self.name)})
        if self.is_logarithmic:
            axes.set(**{f"{side}scale": "log"})
        if not self.is_numeric:
            texts = [shortened(value_text(value), 20) for value in self.values]
            getattr(axes, f"set_{side}ticks")(self.places, texts, **PLAIN)


def _usual_columns(sweep: Sweep, view: View, has_one_panel: bool) -> list[str]:
    """The occupations, observables and currents that do not vanish. A derivative, or one panel, is for transport."""
    point, most = sweep.solved[0], 1 if has_one_panel else _MOST_PANELS
    currents = point.currents
    if sweep.is_steady and len(currents) <= 2:
        currents = currents[:-1]  # they add up to 0
    if len(point.currents) > 1 and (view.derivative or has_one_panel):
        return currents[:most]
    names = [name for name in sweep.main_columns if name not in point.currents] + currents
    shown = [name for name in names if np.nanmax(np.abs(sweep.mean(name))) > 1e-12 * point.units.get(name, 0)]
    return (shown or list(sweep.columns))[:most]


def _axes_of(sweep: Sweep, is_over_time: bool) -> list[_Axis]:
    scan = sweep.scan
    keys = [_Axis(key, values, scan.is_numeric(key)) for key, values in scan.values.items()]
    if is_over_time:
        return [*(axis for axis in keys if len(axis.values) > 1), _Axis(TIME, sweep.times.tolist(), True)]
    if not keys:
        raise InputError("this is a single point: plot its result()")
    return [axis for axis in keys if len(axis.values) > 1] or keys[:1]


def _chosen_time(sweep: Sweep, view: View) -> Time:
    """None if the figure runs over time."""
    varied = sum(count > 1 for count in sweep.shape)
    if view.time is not None:
        return view.time
    has_steady_point = np.isinf(sweep.times[-1])
    return "last" if has_steady_point or varied > 1 or (view.derivative and view.kind != "map") else None


def _is_map(axes: list[_Axis], kind: str | None) -> bool:
    if kind not in (None, "map", "curves"):
        raise InputError(f'kind must be "map" or "curves", not {kind!r:.60}')
    if kind == "map" and len(axes) != 2:
        raise InputError(f"a map needs two axes, and there are {len(axes)}. --at KEY=VALUE, or at(), removes one")
    suits = len(axes) == 2 and all(axis.is_numeric and len(axis.values) >= _LEAST_FOR_MAP for axis in axes)
    return kind == "map" or (kind is None and suits and axes[-1].name != TIME)


def _cell_edges(axis: _Axis) -> np.ndarray:
    x = np.sort(axis.places)
    x = np.log(x) if axis.is_logarithmic else x
    middles = (x[1:] + x[:-1]) / 2
    edges = np.concatenate([[2 * x[0] - middles[0]], middles, [2 * x[-1] - middles[-1]]])
    return np.exp(edges) if axis.is_logarithmic else edges


def _draw_map(sheet: Sheet, panel: Axes, quantity: ErrorCurve, axes: list[_Axis], style: dict[str, Any]) -> None:
    """The first key runs to the right, unless time does. Missing points are grey."""
    values = quantity.mean[np.ix_(axes[0].order, axes[1].order)]
    (across, up), values = (axes[::-1], values) if axes[1].name == TIME else (axes, values.T)
    low, high = np.fmin.reduce(values, None, initial=0), np.fmax.reduce(values, None, initial=0)
    size = max(-low, high)
    own: dict[str, Any] = {"cmap": "viridis", "rasterized": True}
    if min(-low, high) > _BOTH_SIGNS * size:
        own |= {"cmap": "RdBu_r"} | ({} if "norm" in style else {"vmin": -size, "vmax": size})
    panel.set_facecolor("0.7")
    mesh = panel.pcolormesh(_cell_edges(across), _cell_edges(up), np.ma.masked_invalid(values), **own | style)
    sheet.figure.colorbar(mesh, ax=panel).set_label(quantity.name, **PLAIN)
    across.mark(panel, "x")
    up.mark(panel, "y")
    if error := np.fmax.reduce(quantity.error, None, initial=0):
        panel.set_title(f"standard errors up to {error:.1e}", loc="right", fontsize=7)


def _shades(family: list[_Axis]) -> ScalarMappable | None:
    """Colours that follow the value of a key, if there are too many for a legend."""
    if len(family) != 1 or not family[0].is_numeric or len(family[0].values) <= _MOST_IN_LEGEND:
        return None
    scale = LogNorm if family[0].is_logarithmic else Normalize
    return ScalarMappable(scale(min(family[0].values), max(family[0].values)), matplotlib.colormaps["viridis"])


def _draw_curves(
    sheet: Sheet, panel: Axes, quantities: list[ErrorCurve], axes: list[_Axis], along: int, style: dict[str, Any]
) -> None:
    """One for each quantity and each combination of the other keys."""
    x, family = axes[along], axes[:along] + axes[along + 1 :]
    shades, members = _shades(family), list(np.ndindex(*(len(axis.values) for axis in family)))
    sheet.choose_colours(() if shades else ((n, member) for n in range(len(quantities)) for member in members))
    for n, quantity in enumerate(quantities):
        means, errors = (np.moveaxis(values, along, -1)[..., x.order] for values in (quantity.mean, quantity.error))
        for member in members:
            parts = [value_text(axis.values[k]) for axis, k in zip(family, member, strict=True)]
            name = shortened(", ".join([quantity.name] * (len(quantities) > 1 or not family) + parts), 60)
            own: dict[str, Any] = {} if x.name == TIME else {"marker": "o", "markersize": 2.5}
            own |= {"color": shades.to_rgba(family[0].places[member])} if shades else {}
            # Points may differ in their times, but a point that is missing leaves a gap.
            shown = ~np.isnan(means[member]) if x.name == TIME else slice(None)
            places, mean, error = (values[shown] for values in (x.places[x.order], means[member], errors[member]))
            if x.is_numeric:
                sheet.band(panel, places, mean, error, name, (n, member), **own | style)
            else:
                own = {"color": sheet.colour((n, member)), "label": name} | own | {"markersize": 5, "linestyle": "none"}
                panel.errorbar(places, mean, np.nan_to_num(error), **own | style)
    x.mark(panel, "x")
    label(panel, y=", ".join(quantity.name for quantity in quantities).replace(")/d(", ") /\nd("))


def _draw_all_curves(
    sheet: Sheet, quantities: list[ErrorCurve], axes: list[_Axis], slope_key: str | None, style: dict[str, Any]
) -> None:
    """They run along time, or else the key of the derivative, or else the key with the most numbers."""
    ranks = [(axis.name == TIME, axis.name == slope_key, axis.is_numeric, len(axis.values)) for axis in axes]
    along = ranks.index(max(ranks))
    family = axes[:along] + axes[along + 1 :]
    shades, count = _shades(family), math.prod(len(axis.values) for axis in family)
    if count > _MOST_CURVES and not shades:
        raise InputError(f"that would be {count} curves in a panel: hold a key with --at KEY=VALUE, or with at()")
    groups = [quantities] if sheet.has_panels(1) else [[quantity] for quantity in quantities]
    stack = sheet.stack([0 if shades else count] * len(groups))
    for panel, group in zip(stack, groups, strict=True):
        _draw_curves(sheet, panel, group, axes, along, style)
    if shades:
        bar = sheet.figure.colorbar(shades, ax=list(stack), aspect=10 + 10 * len(stack))
        bar.set_label(key_symbol(family[0].name), **PLAIN)
    elif family or len(groups[0]) > 1 or "label" in style:
        sheet.legend(stack[0], ",\n".join(key_symbol(axis.name) for axis in family) or None)


def _draw_maps(sheet: Sheet, quantities: list[ErrorCurve], axes: list[_Axis], style: dict[str, Any]) -> None:
    if sheet.has_panels(1) and len(quantities) > 1:
        raise InputError("one panel holds the map of one column")
    rows = math.ceil(len(quantities) / _MOST_ABREAST) if sheet.is_new else 1
    panels = sheet.panels([3.7] * rows, math.ceil(len(quantities) / rows), 5.0 if len(quantities) == 1 else 4.4).ravel()
    for panel, quantity in zip(panels, quantities, strict=False):
        _draw_map(sheet, panel, quantity, axes, style)
    for spare in panels[len(quantities) :]:
        spare.remove()


def _shown_texts(sweep: Sweep, initial: int | str, time: Time) -> list[str]:
    """For the caption: the initial state and the time, where a figure has only one."""
    if sweep.is_steady:
        return ["the steady state"]
    start = position_of(initial, sweep.initial_states, "initial state")
    labels = {point.initial_states[start] for point in sweep.solved if start < len(point.initial_states)}
    ends = {time if isinstance(time, int | float) else point.times[-1] for point in sweep.solved}
    texts = [f"from {shortened(min(labels))}"] if len(labels) == 1 else []
    return texts if time is None else [*texts, f"at t = {min(ends):g}" if len(ends) == 1 else "at each point's t_max"]


def plot_sweep(sweep: Sweep, sheet: Sheet, view: View, **style: Any) -> Any:
    """See `Sweep.plot`."""
    names = chosen_columns(sweep, view.columns)
    if view.columns is None:
        names = _usual_columns(sweep, view, sheet.has_panels(1))
    time = _chosen_time(sweep, view)
    axes = _axes_of(sweep, is_over_time=time is None)
    is_map, shape = _is_map(axes, view.kind), [len(axis.values) for axis in axes]
    slope_key = derivative_key(sweep.scan, view.derivative) if view.derivative else None

    quantities, cautions = [], list[Caution]()
    for name in names:
        if slope_key:
            slope = derivative_of(sweep, name, slope_key, view.initial, time)
            name, runs = derivative_name(name, key_symbol(slope_key)), slope.runs
            cautions += slope.cautions
        else:
            runs = sweep.runs(name, view.initial, time=time)
        mean, error = statistics.mean(runs), statistics.standard_error(runs)
        quantities.append(ErrorCurve(name, mean.reshape(shape), error.reshape(shape)))
    cautions = sweep.all_cautions() + logged(cautions)
    if is_map:
        _draw_maps(sheet, quantities, axes, style)
    else:
        _draw_all_curves(sheet, quantities, axes, slope_key, style)
    return sheet.finish(with_texts(sweep.caption, "shown", *_shown_texts(sweep, view.initial, time)), cautions)
