"""`inchworm sweep`, and `export` and `plot` of its files."""

import sys
import time
from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import Any

from inchworm_hpc.api.progress import Reporter
from inchworm_hpc.cli import reading
from inchworm_hpc.errors import Abandoned, InchwormError, InputError, Interrupted
from inchworm_hpc.io.jobs.jobfile import parse_setting
from inchworm_hpc.io.jobs.vary import parse_value, parse_vary
from inchworm_hpc.io.results.resultfile import load_result
from inchworm_hpc.io.results.sweepfile import is_sweep_file, load_sweep
from inchworm_hpc.parallel.team import open_team
from inchworm_hpc.results.sweep import Sweep
from inchworm_hpc.tasks.sweep import sweep as solve_sweep
from inchworm_hpc.views.tables.frames import write_csv
from inchworm_hpc.views.tables.sweep_tables import rows_in_words, sweep_table
from inchworm_hpc.wording import counted

_MOST_ROWS, _MOST_COLUMNS = 25, 4
_ONLY_FOR_SWEEPS = ("derivative", "at", "kind")


def _summary(found: Sweep, output: Path) -> str:
    lines = [f"{output}: {len(found.solved)} of {counted(len(found.points), 'point')} solved"]
    if 0 < len(found.solved) <= _MOST_ROWS:
        first = len(found.shape) + 1
        rows = [row[:first] + row[first:][-_MOST_COLUMNS:] for row in rows_in_words(found)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(lines)


def sweep(arguments: Namespace, comm: Any) -> None:
    output, walltime = arguments.output or Path(f"{arguments.job.stem}_sweep.h5"), arguments.walltime
    vary, settings = parse_vary(arguments.vary), dict(map(parse_setting, arguments.set))
    if both := vary.keys() & settings.keys():
        raise InputError(f"{min(both)} is given to both --set and --vary")
    if walltime:
        walltime -= time.process_time()  # starting Python counts too
    options = {name: getattr(arguments, name) for name in ("tolerance", "cpu_limit", "resume", "overwrite", "groups")}
    options |= {"settings": settings, "walltime": walltime, "for_all_ranks": False}
    try:
        with closing(Reporter(arguments.progress)) as progress:
            found = solve_sweep(arguments.job, vary, output, comm=comm, progress=progress, **options)
    except Abandoned as stop:
        raise Interrupted(f"{stop} before the sweep began: run it again") from None

    def conclude() -> None:
        if None in found.points:
            raise Interrupted(f"{output} is unfinished: run again with --resume")
        print(_summary(found, output), flush=True)
        if failures := found.failures:
            raise InchwormError(
                f"{counted(len(failures), 'point')} failed. The others are saved, and --resume tries again"
            )

    with open_team(comm) as world:
        world.on_root(conclude)


def _holds_sweep(arguments: Namespace) -> bool:
    """Refuses the options that are meant for the other kind of file."""
    if not is_sweep_file(arguments.result):
        for name in filter(vars(arguments).get, _ONLY_FOR_SWEEPS):
            load_result(arguments.result)  # refuses a file that is missing or damaged
            raise InputError(f"--{name} needs a sweep, and {arguments.result} is the result of one job")
        return False
    if arguments.view or arguments.window or arguments.omega or getattr(arguments, "triqs", None):
        remedy = "in Python, green_functions takes the result() of one of its points"
        raise InputError(f"{arguments.result} is a sweep, which holds no Green's functions or spectra: {remedy}")
    return True


def _chosen_part(arguments: Namespace) -> Sweep:
    held = {}
    for text in arguments.at:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--at takes KEY=VALUE, as in parameters.V=1, not {text!r:.60}")
        held[key] = parse_value(value.strip())
    part = load_sweep(arguments.result).at(held)
    reading.show_warnings(part.warnings())
    return part


def export(arguments: Namespace) -> None:
    if not _holds_sweep(arguments):
        return reading.export(arguments)
    choices = arguments.column, arguments.derivative, arguments.time, arguments.initial
    table, _ = sweep_table(_chosen_part(arguments), *choices)
    return write_csv(sys.stdout, [("", table)])


def plot(arguments: Namespace) -> None:
    if not _holds_sweep(arguments):
        return reading.plot(arguments)
    from inchworm_hpc.views.plots.sheet import Options
    from inchworm_hpc.views.plots.sweep import View, plot_sweep

    name = arguments.result.stem + "_derivative" * bool(arguments.derivative)
    path = arguments.output or arguments.result.with_name(f"{name}.png")
    reading.check_picture(path)
    view = View(arguments.column, arguments.derivative, arguments.time, arguments.kind, arguments.initial or 0)
    sheet = plot_sweep(_chosen_part(arguments), Options(for_file=True), view)
    sheet.finish()
    return reading.save_picture(sheet.figure, path)
