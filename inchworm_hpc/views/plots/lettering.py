"""The words in a figure: labels, legends, the caption and the warnings.

A user's name is text, whatever it holds. matplotlib would hide one that begins with _, and typeset one with $.
"""

import math
import re
import textwrap
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.text import Text

from inchworm_hpc.results.captions import Caption, common_caption, distinction, shortened
from inchworm_hpc.views.text.display import warning_texts

#: Keywords for any text that may hold a user's words.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
#: In inches: the least for a panel.
_PANEL_HEIGHT = 1.75
#: Captions, warnings and legends are set in these points. Then the letters to an inch, and the inches to a line.
POINTS, _LETTERS_PER_INCH, _LINE_HEIGHT, _LEGEND_LINE = 8, 15, 0.135, 0.165
_MOST_LEGEND_ROWS, _MOST_INSIDE = 16, 8
#: A long legend may take this share of a user's panel, and then stands beside it.
_LEGEND_SHARE = 0.55
_WARNING_COLOUR = "darkred"
_SMALL_POINTS, _LONGEST_DISTINCTION, _MOST_NAME_LINES = 6, 36, 4
#: The labels that matplotlib gives to what has no name.
_UNNAMED = re.compile(r"|_(child|container|line|collection)\d+|_nolegend_")


@dataclass
class _Notes:
    """What earlier drawings have left in a figure of ours, or on a user's axes. It must not keep those alive."""

    captions: list[Caption] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    curves: list[tuple[weakref.ref[Line2D], str, Caption]] = field(default_factory=list)  #: unless the user named them
    title: Callable[[], Text | None] = lambda: None  #: of a user's axes, which get another when they are cleared
    warning_text: weakref.ref[Text] | None = None
    legend_width: float = 0  #: in inches, by which our figure has grown
    text_height: float = 0


_notes: "weakref.WeakKeyDictionary[Any, _Notes]" = weakref.WeakKeyDictionary()
_whole_widths: "weakref.WeakKeyDictionary[Axes, float]" = weakref.WeakKeyDictionary()
_our_labels: "weakref.WeakKeyDictionary[Text, str]" = weakref.WeakKeyDictionary()


def legend_height(entries: int) -> float:
    """In inches, of a panel beside which so many entries fit."""
    rows = math.ceil(entries / math.ceil(entries / _MOST_LEGEND_ROWS)) if entries else 0
    return max(_PANEL_HEIGHT, _LEGEND_LINE * rows + 0.3)


def _wrapped(paragraphs: Iterable[str], inches: float) -> list[str]:
    """No line ends within "U = 8"."""
    width = max(int(_LETTERS_PER_INCH * inches), 20)
    tied = (text.replace(" = ", "\0=\0") for text in paragraphs)
    lines = (line for text in tied for line in textwrap.wrap(text, width, subsequent_indent="    "))
    return [line.replace("\0", " ") for line in lines]


def _caption_lines(caption: Caption) -> list[str]:
    return [f"{heading}: {', '.join(entries)}" for heading, entries in caption.items()]


def _name_axis(axis: Any, name: str) -> None:
    """A label that the user has written stays, and one of ours for another quantity is added to."""
    old = axis.label.get_text()
    if old and old != _our_labels.get(axis.label):
        return
    new = old if name in old else ", ".join(filter(None, [old, name]))
    axis.set_label_text(new, **PLAIN)
    _our_labels[axis.label] = new


def label(axes: Axes, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    """Name the axes and the panel."""
    if x is not None:
        _name_axis(axes.xaxis, x)
    if y is not None:
        _name_axis(axes.yaxis, y)
    if title is not None:
        axes.set_title(title, fontsize="medium", **PLAIN)


def adopt(figure: Figure) -> None:
    """Mark a figure as ours, so that it may grow to hold its words."""
    _notes[figure] = _Notes()


def _legend(axes: Axes, title: str | None, **options: Any) -> Legend | None:
    handles: list[Any] = [*axes.get_lines(), *axes.containers, *axes.collections, *axes.patches]
    entries = [handle for handle in handles if not _UNNAMED.fullmatch(str(handle.get_label() or ""))]
    if not entries:
        return None
    options = {"fontsize": POINTS, "ncols": math.ceil(len(entries) / _MOST_LEGEND_ROWS), "labelspacing": 0.35} | options
    box = axes.legend(entries, ["name"] * len(entries), title=title, title_fontsize=POINTS, **options)
    box.get_title().set(**PLAIN)
    for text, handle in zip(box.get_texts(), entries, strict=True):
        text.set(text=handle.get_label(), **PLAIN)
    return box


def _legend_beside(axes: Axes, title: str | None, points: float = POINTS) -> float:
    """Returns its width in inches."""
    box = _legend(axes, title, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=points)
    figure: Any = axes.figure
    return box.get_window_extent().width / figure.dpi if box else 0


def _legend_for_user(axes: Axes, title: str | None) -> None:
    """Within the panel. A long one would hide the curves, so it takes some of its width, as a colour bar does."""
    box = _legend(axes, title)
    if not box or len(box.get_texts()) <= _MOST_INSIDE:
        return
    figure: Any = axes.figure
    whole = _whole_widths.setdefault(axes, axes.get_position().width)
    needed = (_legend_beside(axes, title, _SMALL_POINTS) + 0.1) * figure.dpi / figure.bbox.width
    if needed > _LEGEND_SHARE * whole:
        _legend(axes, title, loc="upper right", fontsize=_SMALL_POINTS)
    elif figure.get_layout_engine() is None:  # an engine makes room by itself
        left, bottom, _, height = axes.get_position().bounds
        axes.set_position((left, bottom, whole - needed, height))
        axes.set_in_layout(True)


def _annotate_figure(figure: Figure, notes: _Notes, caption: Caption, legend_width: float) -> None:
    """Above and below the panels, which keep their size."""
    figure.set_figwidth(figure.get_figwidth() + legend_width - notes.legend_width)
    above = _wrapped(_caption_lines(caption), figure.get_figwidth())
    below = _wrapped(warning_texts(notes.warnings), figure.get_figwidth())
    text_height = _LINE_HEIGHT * (len(above) + len(below))
    figure.set_figheight(figure.get_figheight() + text_height - notes.text_height)
    notes.legend_width, notes.text_height = legend_width, text_height
    style = {"x": 0.01, "ha": "left", "fontsize": POINTS, **PLAIN}
    if any(notes.captions):
        figure.suptitle("\n".join(above), **style)
    if below:
        figure.supxlabel("\n".join(below), color=_WARNING_COLOUR, **style)


def _annotate_axes(axes: Axes, notes: _Notes, caption: Caption) -> None:
    """The warnings lie within the panel, since a user's figure may have no room around it."""
    figure: Any = axes.figure
    inches = axes.get_window_extent().width / figure.dpi * POINTS / _SMALL_POINTS
    if any(notes.captions):
        lines = _wrapped(["; ".join(_caption_lines(caption))], inches) + ["", ""] * bool(axes.get_title())
        axes.set_title("\n".join(lines), loc="left", fontsize=_SMALL_POINTS, **PLAIN)
    if notes.warnings:
        text = notes.warning_text() if notes.warning_text else None
        if text is None or text not in axes.texts:
            veil = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
            text = axes.text(
                0.01, 0.01, "", transform=axes.transAxes, va="bottom", bbox=veil, in_layout=False, zorder=6
            )
        lines = _wrapped(warning_texts(notes.warnings), 0.95 * inches)
        text.set(text="\n".join(lines), fontsize=_SMALL_POINTS, color=_WARNING_COLOUR, **PLAIN)
        notes.warning_text = weakref.ref(text)
        if (box := axes.get_legend()) and box.get_bbox_to_anchor().width:  # it lies within the panel too
            taken = min(0.02 + text.get_window_extent().height / axes.get_window_extent().height, 0.5)
            box.set_bbox_to_anchor((0, taken, 1, 1 - taken))


def _name_with(name: str, entries: Sequence[str]) -> str:
    """A long one takes several lines."""
    lines = [name]
    for entry in (shortened(entry, _LONGEST_DISTINCTION) for entry in entries):
        if len(lines[-1]) + len(entry) > _LONGEST_DISTINCTION:
            lines[-1:] = [f"{lines[-1]},", entry]
        else:
            lines[-1] += f", {entry}"
    return "\n".join(lines[:_MOST_NAME_LINES]) + " …" * (len(lines) > _MOST_NAME_LINES)


def annotate(
    first: Axes, caption: Caption, warnings: Sequence[str], curves: Sequence[Line2D], legends: Mapping[Axes, str | None]
) -> None:
    """Finish a drawing of these curves, with a legend of this title on each of these panels.

    Where several results meet, the caption has what they share, and the legend what sets each apart.
    """
    figure: Any = first.figure
    is_ours = figure in _notes
    if first in _notes and _notes[first].title() is not first.title:  # the axes were cleared since
        del _notes[first]
    notes = _notes[figure] if is_ours else _notes.setdefault(first, _Notes(title=weakref.ref(first.title)))
    notes.captions.append(caption)
    notes.warnings = list(dict.fromkeys([*notes.warnings, *warnings]))
    notes.curves += [(weakref.ref(curve), str(curve.get_label()), caption) for curve in curves]
    common, legends = common_caption(notes.captions), dict(legends)
    for reference, name, own in notes.curves:
        if (
            (curve := reference())
            and isinstance(curve.axes, Axes)
            and (apart := distinction(own, common, notes.captions))
        ):
            curve.set_label(_name_with(name, apart))
            box = curve.axes.get_legend()
            legends.setdefault(curve.axes, box.get_title().get_text() if box else None)
    if is_ours:
        widths = [_legend_beside(axes, title) for axes, title in legends.items()]
        _annotate_figure(figure, notes, common, max([notes.legend_width, *widths]))
        return
    for axes, title in legends.items():
        _legend_for_user(axes, title)
    _annotate_axes(first, notes, common)
