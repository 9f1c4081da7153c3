"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import math
import shutil
import sys
import time

from tqdm import tqdm


def duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"


class Reporter:
    """Called with the fraction of the work that is done, not of the steps: late steps cost the most."""

    def __init__(self, style: str) -> None:
        self._style = ("bar" if sys.stderr.isatty() else "lines") if style == "auto" else style
        self._bar: tqdm | None = None
        self._start = self._printed = time.monotonic()
        self._fraction = 0.0

    def __call__(self, fraction: float, reached: float) -> None:
        now = time.monotonic()
        if fraction == 0:
            self._start = self._printed = now
        elapsed = now - self._start
        left = (
            f"about {duration(elapsed * (1 / fraction - 1))} left" if fraction >= 0.01 else "too early to tell the rest"
        )
        place = "steady state" if reached == math.inf else f"t = {reached:g}"
        text = f"{place}, {duration(elapsed)} spent" + (f", {left}" if fraction < 1 else "")
        if self._style == "bar":
            if self._bar is None:
                columns, rows = shutil.get_terminal_size()  # tqdm hides the bar if a terminal reports no size
                layout = "{percentage:3.0f}% |{bar:16}| {desc}"
                self._bar = tqdm(total=1.0, bar_format=layout, miniters=0, ncols=columns - 1, nrows=rows)
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(fraction - self._bar.n)
            if fraction >= 1:
                self.close()
        elif self._style == "lines":
            due = now - self._printed > (2 if fraction - self._fraction >= 0.1 else 120)
            if due or fraction >= 1:
                self._printed, self._fraction = now, fraction
                print(f"inchworm: {fraction:4.0%} done, {text}", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
