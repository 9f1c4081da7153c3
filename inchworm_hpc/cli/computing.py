"""The commands that compute. Those that get a `comm` run on all its ranks, and rank 0 prints.

Each imports for itself what `run` does not need, so that a solve starts as soon as it can.
"""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from inchworm_hpc.api import commands
from inchworm_hpc.api.calling import on_root
from inchworm_hpc.errors import Abandoned, InchwormError, Interrupted
from inchworm_hpc.views.text import reports
from inchworm_hpc.wording import counted


def _options(arguments: Namespace) -> dict[str, Any]:
    """Those that `run` and `sweep` share. The time that it took to start Python counts against the wall time."""
    names = "tolerance", "relative_tolerance", "cpu_limit", "resume", "overwrite", "groups", "progress"
    walltime = None if arguments.walltime is None else max(arguments.walltime - time.process_time(), 0)
    return {name: getattr(arguments, name) for name in names} | {"walltime": walltime}


def run(arguments: Namespace, comm: Any) -> None:
    job = commands.read_job(arguments.job, arguments.set, comm)
    output = arguments.output or Path(f"{arguments.job.stem}.h5")
    result = commands.run(job, comm, output=output, **_options(arguments))
    if not result.complete:
        raise Interrupted(f"{output} is unfinished: run again with --resume")
    on_root(comm, lambda: print(f"{output}: {reports.of_result(result)}"))


def sweep(arguments: Namespace, comm: Any) -> None:
    output = arguments.output or Path(f"{arguments.job.stem}_sweep.h5")
    try:
        found = commands.sweep(arguments.job, arguments.set, arguments.vary, comm, output=output, **_options(arguments))
    except Abandoned as stop:
        raise Interrupted(f"{stop} before the sweep began: run it again") from None

    def conclude() -> None:
        if None in found.points:
            raise Interrupted(f"{output} is unfinished: run again with --resume")
        print(f"{output}: {reports.of_sweep(found)}", flush=True)
        if found.failures:
            failed = counted(len(found.failures), "point")
            raise InchwormError(f"{failed} failed. The others are saved, and --resume tries again")

    on_root(comm, conclude)


def green(arguments: Namespace, comm: Any) -> None:
    from inchworm_hpc.api import computing, exporting, reading

    path = arguments.result
    times: Any = "all" if "all" in (arguments.time or ()) else arguments.time
    options = {name: getattr(arguments, name) for name in ("samples", "max_order", "overwrite", "progress")}
    found = computing.green_functions(path, times, comm=comm, **options)

    def conclude() -> None:
        exporting.show_warnings(reading.load_result(path), known=found.warnings())
        print(f"{path}: {reports.of_green(found)}")

    on_root(comm, conclude)


def converge(arguments: Namespace, comm: Any) -> None:
    from inchworm_hpc.api import computing, exporting

    job = commands.read_job(arguments.job, arguments.set, comm)
    picture = arguments.output or Path(f"{arguments.job.stem}_convergence.png")
    on_root(comm, lambda: exporting.check_picture(picture))
    names = "tolerance", "relative_tolerance", "green", "estimator", "progress"
    report = computing.converge(job, comm=comm, **{name: getattr(arguments, name) for name in names})

    def conclude() -> None:
        from inchworm_hpc.views.plots.convergence import plot_convergence

        print(reports.of_convergence(report))
        exporting.save_picture(plot_convergence(report), picture)

    on_root(comm, conclude)


def plan(arguments: Namespace) -> None:
    job = commands.read_job(arguments.job, arguments.set)
    for line in commands.plan(
        job, arguments.ranks, arguments.tolerance, arguments.cpu_limit, arguments.relative_tolerance
    ):
        print(line)
