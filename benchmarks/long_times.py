"""Time, memory and error against t_max for the Kondo quench at order 3, with and without a memory cutoff."""

import tempfile
from pathlib import Path

import numpy as np
from common import POPULATIONS, late_error, launch, table, warm_up

import inchworm_hpc as iw


def rows(folder: Path, t_max: int) -> list:
    found, whole = [], None
    for cutoff in (None, 20, 10):
        if cutoff is None or cutoff < t_max:
            memory = launch(
                folder / "r.h5",
                2,
                "kondo_order3",
                t_max=t_max,
                samples=128,
                runs=4,
                **{"memory_cutoff": cutoff} if cutoff else {},
            )
            result = iw.load_result(folder / "r.h5")
            whole = whole or result
            distance = max(np.abs(result.mean(name) - whole.mean(name)).max() for name in POPULATIONS)
            figures = (
                result.timings["cpu"],
                memory / 1e9,
                f"{late_error(result):.1e}",
                f"{distance:.1e}" if cutoff else "",
            )
            found.append((t_max, cutoff or "none", *figures))
    return found


warm_up()
with tempfile.TemporaryDirectory() as scratch:
    header = ["t_max", "cutoff", "CPU s", "GB on the largest rank", "standard error", "distance from no cutoff"]
    table(header, (row for t_max in (10, 25, 50, 100) for row in rows(Path(scratch), t_max)))
