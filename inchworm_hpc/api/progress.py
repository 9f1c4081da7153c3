"""Progress on standard error: a bar on a terminal or in a notebook, and plain lines in a log."""

import logging
import math
import shutil
import sys
import time
from typing import Any

from tqdm import tqdm

from inchworm_hpc.errors import Forgiving, log
from inchworm_hpc.wording import duration

STYLES = ("auto", "bar", "lines", "none")


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, where a line can be drawn again."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(Forgiving(sys.stderr).isatty())


def _description(fraction: float, reached: float, elapsed: float) -> str:
    parts = [] if math.isnan(reached) else ["steady state" if reached == math.inf else f"t = {reached:g}"]
    parts.append(f"{duration(elapsed)} spent")
    if fraction < 0.01:
        parts.append("too early to tell the rest")
    elif fraction < 1:
        parts.append(f"about {duration(elapsed * (1 / fraction - 1))} left")
    return ", ".join(parts)


class Reporter:
    """Called with the fraction of the work that is done, not of the steps: late steps cost the most.

    A fraction that falls begins the next piece of work. `reached` is inf for a steady state, and nan for no time.
    """

    def __init__(self, style: str) -> None:
        self._style = ("bar" if is_watched() else "lines") if style == "auto" else style
        self._stream: Any = Forgiving(sys.stderr)
        self._bar: tqdm | None = None
        self._start = self._printed = time.monotonic()
        self._fraction = self._printed_fraction = 0.0

    def __call__(self, fraction: float, reached: float) -> None:
        now = time.monotonic()
        if fraction == 0 or fraction < self._fraction:
            self._start = self._printed = now
            self._printed_fraction = 0.0
        elif self._fraction >= 1:
            return
        self._fraction, text = fraction, _description(fraction, reached, now - self._start)
        if self._style == "bar":
            self._draw(fraction, text)
        elif self._style == "lines":
            due = now - self._printed > (2 if fraction - self._printed_fraction >= 0.1 else 120)
            if due or fraction >= 1:
                self._printed, self._printed_fraction = now, fraction
                print(f"inchworm: {fraction:4.0%} done, {text}", file=self._stream, flush=True)

    def _draw(self, fraction: float, text: str) -> None:
        if self._bar is None:
            columns, rows = shutil.get_terminal_size()  # tqdm hides the bar if a terminal reports no size
            layout = "{percentage:3.0f}% |{bar:16}| {desc}"
            shape: dict[str, Any] = {"bar_format": layout, "ncols": columns - 1, "nrows": rows}
            self._bar = tqdm(desc=text, file=self._stream, total=1.0, miniters=0, mininterval=0.5, **shape)
            log.addFilter(self._make_way)
        self._bar.set_description_str(text, refresh=False)
        self._bar.update(min(fraction, 1) - self._bar.n)
        if fraction >= 1:
            self.close()

    def _make_way(self, _record: logging.LogRecord) -> bool:
        """A message takes the bar's line, and the next step draws the bar below it."""
        if self._bar is not None:
            self._bar.clear()
        return True

    def close(self) -> None:
        if self._bar is not None:
            log.removeFilter(self._make_way)
            self._bar.close()
            self._bar = None
            self._stream.flush()  # or a notebook goes on within the bar's line
