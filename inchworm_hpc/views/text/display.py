"""The pieces of a summary: numbers with their errors, lists, warnings, and the HTML that a notebook shows."""

import html
import math
import re
from collections.abc import Sequence

from inchworm_hpc.cautions import likeness
from inchworm_hpc.results.captions import Caption, shortened
from inchworm_hpc.wording import counted

_MOST_ROWS, _MOST_WARNINGS, _MOST_NAMES = 20, 12, 8
_FEW_WARNINGS = 4
_QUOTED_NAME = re.compile(r"""(?<!\w)('.*?'|".*?")(?!\w)""")
_LEFT = 'style="text-align: left"'


def value_text(mean: float, error: float) -> str:
    """With two digits of the error, and the value to the same place. An error of 0 or nan is left out."""
    if not (0 < error < math.inf and math.isfinite(mean)) or error < 1e-12 * abs(mean):
        return f"{mean:.6g}"
    place = math.floor(math.log10(error)) - 1
    size = math.floor(math.log10(max(abs(mean), error)))
    if size >= -4 and place <= 0:
        return f"{mean:.{-place}f} ± {error:.{-place}f}"
    return f"({mean / 10.0**size:.{size - place}f} ± {error / 10.0**size:.{size - place}f})e{size}"


def listed(names: Sequence[str]) -> str:
    """The first few."""
    shown = [shortened(name, 24) for name in names[:_MOST_NAMES]]
    return ", ".join(shown) + (f" and {len(names) - len(shown)} more" if len(names) > len(shown) else "")


def warning_texts(warnings: Sequence[str]) -> list[str]:
    """If there are many, one stands for all that differ only in names and numbers, and so leaves room for the rest."""
    kinds: dict[object, list[str]] = {}
    for message in warnings:
        kind = likeness(_QUOTED_NAME.sub("", message)) if len(warnings) > _FEW_WARNINGS else message
        kinds.setdefault(kind, []).append(message)
    texts = [f"Warning: {first}" + f" (and {len(like)} more like it)" * bool(like) for first, *like in kinds.values()]
    hidden = sum(map(len, list(kinds.values())[_MOST_WARNINGS:]))
    return texts[:_MOST_WARNINGS] + [f"There are {hidden} more warnings."] * bool(hidden)


def short_repr(title: str, facts: Sequence[str], warnings: Sequence[str] = ()) -> str:
    """One line, which counts the warnings."""
    return f"<{title}: {'; '.join([*facts, *([counted(len(warnings), 'warning')] if warnings else [])])}>"


def _escaped(text: str) -> str:
    """A notebook would also typeset what stands between two $, unless they are in different elements."""
    return html.escape(text).replace("$", "<span>$</span>")


def _html_table(rows: Sequence[Sequence[str]], has_header: bool) -> str:
    def row_of(cells: Sequence[str], is_header: bool) -> str:
        tags = ["th" if is_header or not n else "td" for n in range(len(cells))]
        return "".join(f"<{tag} {_LEFT}>{_escaped(cell)}</{tag}>" for tag, cell in zip(tags, cells, strict=True))

    lines = [f"<tr>{row_of(cells, has_header and not n)}</tr>" for n, cells in enumerate(rows[: _MOST_ROWS + 1])]
    if len(rows) > len(lines):
        lines.append(f"<tr><td {_LEFT}>and {len(rows) - len(lines)} more</td></tr>")
    return f"<table>{''.join(lines)}</table>" if rows else ""


def html_card(
    title: str,
    facts: Sequence[str] = (),
    *,
    caption: Caption | None = None,
    tables: Sequence[Sequence[Sequence[str]]] = (),
    warnings: Sequence[str] = (),
) -> str:
    """All arguments are plain text. Each table is a list of rows, of which the first is its header."""
    parts = [f"<p><strong>{_escaped(title)}</strong>{': ' * bool(facts)}{_escaped('; '.join(facts))}</p>"]
    parts += [f'<p style="color: #d03020">{_escaped(message)}</p>' for message in warning_texts(warnings)]
    parts.append(_html_table([(name, ", ".join(entries)) for name, entries in (caption or {}).items()], False))
    parts += [_html_table(rows, True) for rows in tables]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
