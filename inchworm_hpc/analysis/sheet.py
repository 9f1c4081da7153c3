"""What all figures share: their panels, colours, legends, caption and warnings.

A user's name is text, whatever it holds. matplotlib would hide one that begins with _, and typeset one with $.
"""

import math
import re
import textwrap
import weakref
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from inchworm_hpc.analysis.captions import Caption, caption_lines, common_caption
from inchworm_hpc.errors import InputError

#: Keywords for any text that may hold a user's words.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
#: In inches: a panel with its labels.
PANEL_WIDTH, PANEL_HEIGHT = 4.6, 1.75
#: Captions, warnings and legends are set in these points. Then the letters to an inch, and the inches to a line.
_POINTS, _LETTERS_PER_INCH, _LINE_HEIGHT, _LEGEND_LINE = 8, 15, 0.135, 0.165
_MOST_WARNINGS, _MOST_LEGEND_ROWS, _MOST_INSIDE = 8, 16, 8
_WARNING_COLOUR = "darkred"
#: The labels that matplotlib gives to what has no name.
_UNNAMED = re.compile(r"|_(child|container|line|collection)\d+|_nolegend_")

#: For a user's axes: the caption and the warnings of all that was drawn there, and the text that shows the warnings.
_notes: "weakref.WeakKeyDictionary[Axes, tuple[Caption, list[str], weakref.ref[Text]]]" = weakref.WeakKeyDictionary()


def legend_height(entries: int) -> float:
    """In inches, of a panel beside which so many entries fit."""
    rows = math.ceil(entries / math.ceil(entries / _MOST_LEGEND_ROWS)) if entries else 0
    return max(PANEL_HEIGHT, _LEGEND_LINE * rows + 0.3)


def _wrapped(paragraphs: Iterable[str], inches: float) -> list[str]:
    width = max(int(_LETTERS_PER_INCH * inches), 20)
    return [line for text in paragraphs for line in textwrap.wrap(text, width, subsequent_indent="    ")]


def _warning_lines(warnings: Sequence[str], inches: float) -> list[str]:
    shown = [f"Warning: {message}" for message in warnings[:_MOST_WARNINGS]]
    if len(warnings) > len(shown):
        shown.append(f"There are {len(warnings) - len(shown)} more warnings.")
    return _wrapped(shown, inches)


class Sheet:
    """One drawing: on a new figure, or on a user's `ax`, which is one Axes or one for each panel.

    Call `panels`, draw on them, and call `finish`. pyplot shows a new figure, unless it is `for_file`.
    """

    def __init__(
        self, ax: Any = None, caption: Caption | None = None, warnings: Sequence[str] = (), *, for_file: bool = False
    ) -> None:
        self._given = [] if ax is None else list(np.ravel(np.array(ax, object)))
        if ax is not None and not (self._given and all(isinstance(axes, Axes) for axes in self._given)):
            raise InputError(f"ax must be matplotlib axes, not {ax!r:.60}")
        self._ax, self._caption, self._warnings, self._for_file = ax, caption or {}, list(warnings), for_file
        self._colours: dict[Hashable, str] = {}
        self._legend_width = 0.0

    @property
    def has_one_panel(self) -> bool:
        """Whether the user gave a single Axes, which has to take all."""
        return len(self._given) == 1

    @property
    def is_new(self) -> bool:
        """Whether the figure is our own."""
        return not self._given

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
        self._grid = self.figure.subplots(len(heights), columns, squeeze=False, height_ratios=heights, **options)
        return self._grid

    def choose_colours(self, meanings: Iterable[Hashable]) -> None:
        """Give each a colour that nothing in the figure has: from the user's cycle, or else along a colour map."""
        new = [meaning for meaning in dict.fromkeys(meanings) if meaning not in self._colours]
        used = {to_hex(line.get_color()) for axes in self.figure.axes for line in axes.get_lines()}
        used |= set(self._colours.values())
        cycle = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", [])
        free = [colour for colour in dict.fromkeys(map(to_hex, cycle)) if colour not in used]
        if len(free) < len(new):
            shades = matplotlib.colormaps["turbo"](np.linspace(0.03, 0.97, 256))
            free = [colour for colour in dict.fromkeys(map(to_hex, shades)) if colour not in used] or free or ["k"]
            golden = (math.sqrt(5) - 1) / 2  # one more curve at a time still lands far from the last
            places = np.linspace(0, 1, len(new)) if len(new) > 2 else (len(used) + np.arange(len(new))) * golden % 1
            free = [free[round(place * (len(free) - 1))] for place in places]
        self._colours |= zip(new, free, strict=False)

    def colour(self, meaning: Hashable) -> str:
        if meaning not in self._colours:
            self.choose_colours([meaning])
        return self._colours[meaning]

    def band(
        self, axes: Axes, x: Any, mean: Any, error: Any, name: str, meaning: Hashable = None, /, **style: Any
    ) -> None:
        """A curve with one standard error on each side. It has the colour of its meaning, by default its name."""
        style = normalize_kwargs(style, Line2D)
        if "color" not in style:
            style["color"] = self.colour(name if meaning is None else meaning)
        alone = {"marker": "o"} if len(x) == 1 else {}
        (curve,) = axes.plot(x, mean, **{"label": name, "linewidth": 1.3, **alone, **style})
        if alone:
            axes.vlines(x, mean - error, mean + error, color=curve.get_color())
        else:
            axes.fill_between(x, mean - error, mean + error, color=curve.get_color(), alpha=0.3, linewidth=0)

    def legend(self, axes: Axes, title: str | None = None) -> None:
        """Of the named curves. In our own figure it stands beside the panel, and the figure grows to hold it."""
        handles: list[Any] = [*axes.get_lines(), *axes.containers, *axes.collections, *axes.patches]
        entries = [handle for handle in handles if not _UNNAMED.fullmatch(str(handle.get_label() or ""))]
        if not entries:
            return
        options: dict[str, Any] = {"fontsize": _POINTS, "ncols": math.ceil(len(entries) / _MOST_LEGEND_ROWS)}
        if self.is_new or (len(entries) > _MOST_INSIDE and self._has_room_beside()):
            options |= {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False, "labelspacing": 0.35}
        elif len(entries) > _MOST_INSIDE:
            options |= {"loc": "upper right", "fontsize": 6, "labelspacing": 0.2}
        box = axes.legend(entries, ["name"] * len(entries), title=title, title_fontsize=_POINTS, **options)
        box.get_title().set(**PLAIN)
        for text, handle in zip(box.get_texts(), entries, strict=True):
            text.set(text=handle.get_label(), **PLAIN)
        if self.is_new:
            self._legend_width = max(self._legend_width, box.get_window_extent().width / self.figure.dpi)

    def _has_room_beside(self) -> bool:
        """Whether the user's figure moves its panels aside for a legend, and is wide enough."""
        return self.figure.get_layout_engine() is not None and len(self.figure.axes) == 1

    def finish(self) -> Any:
        """Write the caption and the warnings. Returns the user's `ax`, or else the first panel."""
        if self.is_new:
            self._annotate_figure()
            return self._grid[0, 0]
        self._annotate_axes(self._grid[0, 0])
        return self._ax

    def _annotate_figure(self) -> None:
        figure = self.figure
        figure.set_figwidth(figure.get_figwidth() + self._legend_width)
        above = _wrapped(caption_lines(self._caption), figure.get_figwidth())
        below = _warning_lines(self._warnings, figure.get_figwidth())
        figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * (len(above) + len(below)))
        style = {"x": 0.01, "ha": "left", "fontsize": _POINTS, **PLAIN}
        if above:
            figure.suptitle("\n".join(above), **style)
        if below:
            figure.supxlabel("\n".join(below), color=_WARNING_COLOUR, **style)

    def _annotate_axes(self, axes: Axes) -> None:
        """Where several results share a panel, it shows the parameters that they share, and the warnings of all."""
        caption, warnings = self._caption, self._warnings
        if axes in _notes and (old := _notes[axes][2]()) in axes.texts:
            assert old
            old.remove()
            caption = common_caption([_notes[axes][0], caption])
            warnings = list(dict.fromkeys(_notes[axes][1] + warnings))
        inches = axes.get_window_extent().width / axes.figure.dpi * _POINTS / 6
        lines = _wrapped(["; ".join(caption_lines(caption))], inches)
        if lines or (axes in _notes and _notes[axes][0]):
            lines += [""] * (2 if lines and axes.get_title() else 0)
            axes.set_title("\n".join(lines), loc="left", fontsize=6, **PLAIN)
        note = axes.text(
            0.01,
            0.01,
            "\n".join(_warning_lines(warnings, 0.95 * inches)),
            transform=axes.transAxes,
            va="bottom",
            fontsize=6,
            color=_WARNING_COLOUR,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1},
            in_layout=False,
            **PLAIN,
        )
        _notes[axes] = caption, warnings, weakref.ref(note)


def label(axes: Axes, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    """Name the axes and the panel."""
    if x is not None:
        axes.set_xlabel(x, **PLAIN)
    if y is not None:
        axes.set_ylabel(y, **PLAIN)
    if title is not None:
        axes.set_title(title, fontsize="medium", **PLAIN)
