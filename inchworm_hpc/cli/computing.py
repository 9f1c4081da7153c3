"""The commands that compute."""

import time
from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from inchworm_hpc.analysis.result import Result, acceptance_rates, error_text, largest_error
from inchworm_hpc.analysis.statistics import standard_error
from inchworm_hpc.cli.progress import Reporter, duration
from inchworm_hpc.cli.reading import check_picture, save_picture
from inchworm_hpc.errors import InputError, Interrupted
from inchworm_hpc.io.jobfile import load_job, parse_setting
from inchworm_hpc.model.job import Job
from inchworm_hpc.parallel.team import Team, open_team
from inchworm_hpc.sampling.moves import MOVES
from inchworm_hpc.workflow.converge import converge as converge_job
from inchworm_hpc.workflow.green import green_functions
from inchworm_hpc.workflow.plan import forecast
from inchworm_hpc.workflow.solve import solve


def _job(arguments: Namespace, comm: Any) -> Job:
    with open_team(comm) as world:
        return world.on_root(lambda: load_job(arguments.job, dict(map(parse_setting, arguments.set))))


def _summary(result: Result, output: Path) -> str:
    solver, timings, error = result.job.solver, result.timings, largest_error(result)
    lines = [
        f"{output}: {solver.method}, order {solver.max_order or 'unlimited'}, {solver.runs} run(s) of "
        f"{solver.samples} samples, {duration(timings['wall'])} on {timings['ranks']:.0f} rank(s)"
    ]
    for n, label in enumerate(result.initial_states):
        lines.append(f"at t = {result.times[-1]:g}, from {label}:")
        for column in (*result.columns, "trace"):
            lines.append(
                f"  {column:<16} {result.mean(column, n)[-1]:9.6f} ± {error_text(result.error(column, n)[-1])}"
            )
    lines.append(f"largest standard error: {error_text(error)}")
    if solver.target_error:
        lines[-1] += (
            f", which {'meets' if error <= solver.target_error else 'MISSES'} the target of {solver.target_error:g}"
        )
    if result.diagnostics:
        rates = ", ".join(f"{move} {rate:.0%}" for move, rate in zip(MOVES, acceptance_rates(result), strict=True))
        lines.append(
            f"average sign at the end: {result.diagnostics['average_sign'][:, -1].mean():.3g}; accepted: {rates}"
        )
        lines.append(f"the {solver.method} method gives no currents")
    return "\n".join(lines)


def run(arguments: Namespace, comm: Any) -> None:
    job, walltime = _job(arguments, comm), arguments.walltime
    output = arguments.output or Path(f"{arguments.job.stem}.h5")
    if walltime:
        walltime -= time.process_time()  # starting Python counts too
    with closing(Reporter(arguments.progress)) as progress:
        options = {"resume": arguments.resume, "overwrite": arguments.overwrite, "groups": arguments.groups}
        result = solve(job, output, comm=comm, walltime=walltime, progress=progress, **options)
    if not result.complete:
        raise Interrupted(f"{output} is unfinished: run again with --resume")
    if Team(comm).rank == 0:
        print(_summary(result, output))


def green(arguments: Namespace, comm: Any) -> None:
    times: Any = "all" if "all" in (arguments.time or ()) else arguments.time
    with closing(Reporter(arguments.progress)) as progress:
        options = {"samples": arguments.samples, "overwrite": arguments.overwrite}
        found = green_functions(arguments.result, times, comm=comm, progress=progress, **options)
    if Team(comm).rank == 0:
        error = np.fmax.reduce(standard_error(found.values).view(float), axis=None)
        print(
            f"{arguments.result}: Green's functions at {len(found.times)} time(s) up to t = {found.times[-1]:g}, "
            f"{found.samples} samples, largest standard error {error_text(error)}"
        )


def converge(arguments: Namespace, comm: Any) -> None:
    job, picture = _job(arguments, comm), arguments.output or Path(f"{arguments.job.stem}_convergence.png")
    with open_team(comm) as world:
        world.on_root(lambda: check_picture(picture))
        report = converge_job(job, arguments.tolerance, comm=comm)

        def show() -> None:
            from inchworm_hpc.analysis.plot import plot_convergence

            print(f"{'error':<12} {'seen':>8} {'bound':>8}")
            for name, error in report.errors.items():
                print(f"{name:<12} {error.seen:8.1e} {error.bound:8.1e}")
            total = sum(error.bound for error in report.errors.values())
            verdict = "converged" if report.converged else "NOT converged"
            print(f"{verdict}: the bounds add up to {total:.1e}, and the tolerance is {report.tolerance:g}")
            for advice in report.advice:
                print(f"- {advice}")
            save_picture(plot_convergence(report), picture)

        world.on_root(show)


def plan(arguments: Namespace) -> None:
    job, ranks = _job(arguments, None), arguments.ranks
    found = forecast(job, ranks)
    print(f"work:         {found.steps} steps, {found.pairs} pairs a run, {found.samples:.2g} samples in all")
    print(f"memory:       {found.rank_bytes / 1e9:.2g} GB a rank, and {found.shared_bytes / 1e9:.2g} GB shared a node")
    print(f"CPU time:     {duration(found.cpu_seconds)}, calibrated on this machine")
    print(f"wall time:    {duration(found.wall_seconds)} on {ranks} rank(s)")
    print(f"useful ranks: up to about {found.useful_ranks}, for 80% efficiency")
    if job.solver.target_error:
        print(f"These figures are for {job.solver.samples} samples. The run will choose its own, for its target error.")
    if not found.fits:
        raise InputError("the job does not fit in this machine's memory: see solver.memory_cutoff")
