"""What all figures share: their panels, colours, curves and bars."""

import math
import weakref
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from inchworm_hpc.errors import InputError
from inchworm_hpc.results.captions import Caption
from inchworm_hpc.views.plots.lettering import PLAIN, POINTS, adopt, annotate, legend_height
from inchworm_hpc.views.text.display import value_text

#: In inches: a panel with its labels.
PANEL_WIDTH = 4.6
TIME, FREQUENCY = "time t", "frequency ω"

#: For each figure, the colours that each meaning has had. A meaning is what a curve shows, such as a column or a lead.
#: A second result in the same panel gets a second colour.
_meanings: "weakref.WeakKeyDictionary[Any, dict[Hashable, list[str]]]" = weakref.WeakKeyDictionary()


def _colours_in(panels: Iterable[Axes]) -> set[str]:
    colours = (
        [line.get_color() for line in axes.lines] + [bar.get_facecolor() for bar in axes.patches] for axes in panels
    )
    return {to_hex(colour) for own in colours for colour in own}


def _fresh_colours(count: int, used: set[str]) -> list[str]:
    """From the user's cycle, or if too few of those are left, along a colour map."""
    cycle = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", [])
    free = [colour for colour in dict.fromkeys(map(to_hex, cycle)) if colour not in used]
    if len(free) >= count:
        return free[:count]
    shades = list(dict.fromkeys(map(to_hex, matplotlib.colormaps["turbo"](np.linspace(0.03, 0.97, 256)))))
    free = [colour for colour in shades if colour not in used] or shades
    golden = (math.sqrt(5) - 1) / 2  # with this step, one more curve at a time still lands far from the last
    places = np.linspace(0, 1, count) if count > 2 else (len(used) + np.arange(count)) * golden % 1
    return [free[round(place * (len(free) - 1))] for place in places]


def line_style(position: int, count: int) -> str:
    """Equal curves then stay visible, and neighbours among many colours can be told apart."""
    if count > 10:
        return ("-", "--", "-.", ":")[position % 4]
    return "--" if 2 * position >= count > 1 else "-"


class ErrorCurve(NamedTuple):
    """A curve with one standard error on each side. It has the colour of its meaning, by default its name."""

    name: str
    mean: np.ndarray
    error: np.ndarray
    meaning: Hashable = None
    line_style: str = "-"


class Sheet:
    """One drawing: on a new figure, or on a user's `ax`, which is one Axes or one for each panel.

    Call `panels` or `stack`, draw on them, and call `finish`. `caption` and `warnings` say whether that writes them.
    pyplot shows a new figure, unless it is `for_file`.
    """

    def __init__(self, ax: Any = None, caption: bool = True, warnings: bool = True, *, for_file: bool = False) -> None:
        self._given = [] if ax is None else list(np.ravel(np.array(ax, object)))
        if ax is not None and not (self._given and all(isinstance(axes, Axes) for axes in self._given)):
            raise InputError(f"ax must be matplotlib axes, not {ax!r:.60}")
        self._ax, self._has_caption, self._has_warnings, self._for_file = ax, caption, warnings, for_file
        self._colours: dict[Hashable, str] = {}
        self._curves: list[Line2D] = []
        self._legends: dict[Axes, str | None] = {}

    @property
    def is_new(self) -> bool:
        """Whether the figure is our own."""
        return not self._given

    def has_panels(self, count: int) -> bool:
        """Whether the user gave just so many Axes. A single one has to take all."""
        return len(self._given) == count

    def panels(
        self, heights: Sequence[float] = (3.2,), columns: int = 1, width: float = PANEL_WIDTH, **options: Any
    ) -> np.ndarray:
        """[row, column] of Axes, with rows of these heights in inches. The options are those of `subplots`."""
        if self._given:
            if len(self._given) != (count := len(heights) * columns):
                raise InputError(f"ax has {len(self._given)} axes, and this plot takes one, or {count}")
            self.figure, self._grid = self._given[0].figure, np.array(self._given, object).reshape(-1, columns)
            return self._grid
        size = (0.5 + width * columns, 0.45 + sum(heights))
        if self._for_file:
            self.figure = Figure(figsize=size, dpi=150, layout="constrained")
        else:
            from matplotlib import pyplot  # only its figures show in a notebook or a window

            self.figure = pyplot.figure(figsize=size, layout="constrained")
        adopt(self.figure)
        self._grid = self.figure.subplots(len(heights), columns, squeeze=False, height_ratios=heights, **options)
        return self._grid

    def stack(self, entries: Sequence[int], least_height: float = 0, alone_height: float = 3.0) -> np.ndarray:
        """Panels above one another, with room for legends of so many entries. In ours only the last names its x."""
        least = alone_height if len(entries) == 1 else least_height
        stack = self.panels([max(legend_height(count), least) for count in entries], sharex=True)[:, 0]
        for axes in stack[:-1] if self.is_new else ():
            axes.xaxis.label.set_visible(False)
        return stack

    def choose_colours(self, meanings: Iterable[Hashable]) -> None:
        """Give each the colour that it has in other panels of the figure, or else one that nothing there has."""
        known = _meanings.setdefault(self.figure, {})
        here = _colours_in(self._grid.flat) | set(self._colours.values())
        new = []
        for meaning in dict.fromkeys(meanings):
            if meaning in self._colours:
                continue
            if earlier := [colour for colour in known.get(meaning, ()) if colour not in here]:
                self._colours[meaning] = earlier[0]
            else:
                new.append(meaning)
        used = _colours_in(self.figure.axes) | set(self._colours.values())
        for meaning, colour in zip(new, _fresh_colours(len(new), used), strict=True):
            self._colours[meaning] = colour
            known.setdefault(meaning, []).append(colour)

    def colour(self, meaning: Hashable) -> str:
        if meaning not in self._colours:
            self.choose_colours([meaning])
        return self._colours[meaning]

    def band(
        self, axes: Axes, x: Any, mean: Any, error: Any, name: str, meaning: Hashable = None, /, **style: Any
    ) -> None:
        """Draw one `ErrorCurve`, which is given by its fields."""
        style = {key: value for pair in style.items() for key, value in normalize_kwargs(dict([pair]), Line2D).items()}
        if "color" not in style:
            style["color"] = self.colour(name if meaning is None else meaning)
        alone = {"marker": "o"} if len(x) == 1 else {}
        (curve,) = axes.plot(x, mean, **{"label": name, "linewidth": 1.3, **alone, **style})
        self._curves += [] if "label" in style else [curve]
        if alone:
            axes.vlines(x, mean - error, mean + error, color=curve.get_color())
        else:
            axes.fill_between(x, mean - error, mean + error, color=curve.get_color(), alpha=0.3, linewidth=0)

    def bands(self, axes: Axes, x: np.ndarray, curves: Sequence[ErrorCurve], style: dict[str, Any]) -> None:
        """Several in one panel. A user's label then follows the name of each."""
        self.choose_colours(curve.meaning or curve.name for curve in curves if not {"c", "color"} & style.keys())
        for curve in curves:
            own = {"ls": curve.line_style} | style
            if "label" in style and len(curves) > 1:
                own["label"] = f"{curve.name}, {style['label']}"
            self.band(axes, x, curve.mean, curve.error, curve.name, curve.meaning, **own)

    def line(self, axes: Axes, x: Any, y: Any, name: str, **style: Any) -> None:
        """A curve without errors."""
        self._curves += axes.plot(x, y, label=name, **style)

    def bars(self, axes: Axes, names: Sequence[str], means: np.ndarray, errors: np.ndarray, **style: Any) -> None:
        """One for each name, below any that are there, with its value at the right edge."""
        earlier = [text.get_text() for text in axes.get_yticklabels()] if axes.patches else []
        places = -np.arange(len(earlier) + len(names))
        style = {"height": 0.6, "color": self.colour("bars"), "alpha": 0.7, **style}
        axes.barh(places[len(earlier) :], np.nan_to_num(means), xerr=np.nan_to_num(errors), **style)
        axes.set_yticks(places, [*earlier, *names], **PLAIN)
        axes.locator_params(axis="x", nbins=5)
        axes.axvline(0, color="black", linewidth=0.6)
        side: dict[str, Any] = {"xytext": (5, 0)} if self.is_new else {"xytext": (-4, 0), "ha": "right"}
        side |= {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points", "va": "center"}
        for place, mean, error in zip(places[len(earlier) :], means, errors, strict=True):
            axes.annotate(value_text(mean, error), (1, place), fontsize=POINTS, **side, **PLAIN)
        if "label" in style:
            self.legend(axes)

    def legend(self, axes: Axes, title: str | None = None) -> None:
        """Ask for one, of all that has a name. In a figure of ours it stands beside the panel."""
        self._legends[axes] = title

    def finish(self, caption: Caption, warnings: Sequence[str]) -> Any:
        """Write the legends, the caption and the warnings. Returns the user's `ax`, or else the first panel."""
        first = self._grid[0, 0]
        caption, warnings = caption if self._has_caption else {}, warnings if self._has_warnings else ()
        annotate(first, caption, warnings, self._curves, self._legends)
        return first if self.is_new else self._ax


def axes_last(choice: Any, ax: Any) -> tuple[Any, Any]:
    """The first two arguments of a `plot`, which may also be called as plot(ax)."""
    is_axes = isinstance(choice, Axes) or (isinstance(choice, np.ndarray) and choice.dtype == object)
    return (None, choice) if is_axes and ax is None else (choice, ax)
