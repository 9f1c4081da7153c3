"""The commands that compute."""

import time
from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from inchworm_hpc.accuracy.plan import forecast
from inchworm_hpc.accuracy.tolerance import CPU_LIMIT, check_tolerance, first_choice
from inchworm_hpc.accuracy.trials import Setting, settings_in_words
from inchworm_hpc.api.progress import Reporter
from inchworm_hpc.checks.units import exchange_rate, heat_quantum
from inchworm_hpc.cli.reading import check_picture, save_picture, show_warnings
from inchworm_hpc.errors import InputError, Interrupted
from inchworm_hpc.io.jobs.jobfile import load_job, parse_setting
from inchworm_hpc.io.results.resultfile import load_result
from inchworm_hpc.job.impurity import usual_observables
from inchworm_hpc.job.job import Job, current_columns, heat_columns
from inchworm_hpc.job.model import starts_steady
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team, open_team
from inchworm_hpc.results.budget import RELATIVE_TOLERANCE, ErrorBudget, Errors, Estimate, total
from inchworm_hpc.results.convergence import Convergence
from inchworm_hpc.results.green import GreenFunctions, is_steady
from inchworm_hpc.results.result import Result, acceptance_rates, error_text, largest_error
from inchworm_hpc.results.statistics import standard_error
from inchworm_hpc.sampling.metropolis.moves import MOVES
from inchworm_hpc.tasks.converge import converge as converge_job
from inchworm_hpc.tasks.green import green_functions
from inchworm_hpc.tasks.solve import solve
from inchworm_hpc.views.text.drives import describe_drives
from inchworm_hpc.wording import duration


def _job(arguments: Namespace, comm: Any) -> Job:
    with open_team(comm) as world:
        return world.on_root(lambda: load_job(arguments.job, dict(map(parse_setting, arguments.set))))


def _unit_of_currents(job: Job) -> str:
    units = []
    if current_columns(job):
        units.append(f"currents in units of the job's rate, {exchange_rate(job, fermions_only=True):.3g}")
    if heat_columns(job):
        units.append(f"heat in units of {exchange_rate(job) * heat_quantum(job):.3g}")
    return f" ({'; '.join(units)})" if units else ""


def _last_value(result: Result, column: str, initial: int) -> str:
    """A current or an observable has the user's unit, so it gets significant digits, and its relative error."""
    mean, error = result.mean(column, initial)[-1], result.error(column, initial)[-1]
    if column == "trace" or column in usual_observables(result.job.model):
        return f"{mean:9.6f} ± {error_text(error)}"
    relative = f" ({100 * error / abs(mean):.2g}%)" if 0 < error < abs(mean) else ""
    return f"{mean: 9.6g} ± {error_text(error)}{relative}"


def _summary(result: Result, output: Path) -> str:
    solver, timings, error = result.job.solver, result.timings, largest_error(result)
    lines = [
        f"{output}: {solver.method}, order {solver.max_order or 'unlimited'}, {solver.runs} run(s) of "
        f"{solver.samples} samples, {duration(timings['wall'])} on {timings['ranks']:.0f} rank(s)"
    ]
    lines += describe_drives(result.job)
    for n, label in enumerate(result.initial_states):
        lines.append("in the steady state:" if result.steady else f"at t = {result.times[-1]:g}, from {label}:")
        for column in (*result.columns, "trace"):
            lines.append(f"  {column:<16} {_last_value(result, column, n)}")
    if state := result.steady:
        lines.append(
            f"memory {state.memory:g}, {state.iterations} iterations to the fixed point, "
            f"growth rate κ = {state.growth_rate:.1e} ± {error_text(state.growth_rate_error)}"
        )
    elif starts_steady(result.job.model):
        lines.append(f"memory {solver.memory_cutoff:g}")
    lines.append(f"largest standard error: {error_text(error)}{_unit_of_currents(result.job)}")
    if solver.target_error:
        lines[-1] += (
            f", which {'meets' if error <= solver.target_error else 'MISSES'} the target of {solver.target_error:g}"
        )
    if solver.method != "differential":
        rates = ", ".join(f"{move} {rate:.0%}" for move, rate in zip(MOVES, acceptance_rates(result), strict=True))
        lines.append(
            f"average sign at the end: {result.diagnostics['average_sign'][:, -1].mean():.3g}; accepted: {rates}"
        )
        lines.append(f"the {solver.method} method gives no currents")
    if result.budget:
        lines += _budget_lines(result.budget, result.job)
    return "\n".join(lines)


def run(arguments: Namespace, comm: Any) -> None:
    job, walltime = _job(arguments, comm), arguments.walltime
    output = arguments.output or Path(f"{arguments.job.stem}.h5")
    if walltime:
        walltime -= time.process_time()  # starting Python counts too
    with closing(Reporter(arguments.progress)) as progress:
        options = {"resume": arguments.resume, "overwrite": arguments.overwrite, "groups": arguments.groups}
        options |= {"tolerance": arguments.tolerance, "cpu_limit": arguments.cpu_limit}
        result = solve(job, output, comm=comm, walltime=walltime, progress=progress, **options)
    if not result.complete:
        raise Interrupted(f"{output} is unfinished: run again with --resume")
    if Team(comm).rank == 0:
        print(_summary(result, output))


def _sum_rules(green: GreenFunctions) -> list[str]:
    def text(measured: tuple[float, float]) -> str:
        return f"{measured[0]:.5f} ± {error_text(measured[1])}"

    lines = []
    for mode in green.modes:
        rules = green.sum_rules(mode=mode)
        lines.append(f"{mode}: ∫ A dω = {text(rules.weight)}, n = {text(rules.occupation)}")
        if rules.thermal_occupation and rules.violation:
            lines[-1] += f", ∫ f A dω = {text(rules.thermal_occupation)}"
            lines.append(
                f"  fluctuation-dissipation: ∫ |G</2πi − f A| dω = {rules.violation[0]:.1e}, "
                f"and its noise is {error_text(rules.violation[1])}"
            )
    return lines


def green(arguments: Namespace, comm: Any) -> None:
    times: Any = "all" if "all" in (arguments.time or ()) else arguments.time
    with closing(Reporter(arguments.progress)) as progress:
        options = {"samples": arguments.samples, "overwrite": arguments.overwrite}
        found = green_functions(arguments.result, times, comm=comm, progress=progress, **options)
    if Team(comm).rank == 0:
        shown = found.warnings()
        show_warnings([message for message in load_result(arguments.result).warnings() if message not in shown])
        error = np.fmax.reduce(standard_error(found.values).view(float), axis=None)
        extent = f"at {len(found.times)} time(s) up to t = {found.times[-1]:g}"
        if is_steady(found):
            extent = f"of the steady state, up to a lag of {found.lags[-1]:g}"
        print(
            f"{arguments.result}: Green's functions {extent}, "
            f"{found.samples} samples, largest standard error {error_text(error)}"
        )
        for line in _sum_rules(found) if is_steady(found) else ():
            print(line)


def _error_rows(errors: Errors) -> list[str]:
    return [f"{name:<12} {error.seen:8.1e} {error.bound:8.1e}" for name, error in errors.items()]


def _error_table(job: Job, errors: Errors, relative_errors: dict[str, Estimate | None]) -> list[str]:
    lines = [f"{'error':<12} {'seen':>8} {'bound':>8}{_unit_of_currents(job)}", *_error_rows(errors)]
    for name, relative in relative_errors.items():
        if relative is None:
            lines.append(f"{name} is zero within its errors")
            continue
        size = f"{relative.seen:.1%} seen, {relative.bound:.1%} bound" if np.isfinite(relative.bound) else "unknown"
        lines.append(f"relative error of {name}: {size}")
    return lines


def _budget_lines(budget: ErrorBudget, job: Job) -> list[str]:
    chosen = ", ".join(f"{key} = {value:.13g}" for key, value in budget.chosen.items())
    table = _error_table(job, budget.errors, budget.relative_errors) if budget.errors else []
    return [f"chosen: {chosen or 'nothing'}", *table, budget.verdict()]


def _verdict(report: Convergence) -> str:
    job = report.results["job"].job
    lines = [*describe_drives(job), *_error_table(job, report.errors, report.relative_errors)]
    too_uncertain = [
        name for name, error in report.relative_errors.items() if error and error.bound > RELATIVE_TOLERANCE
    ]
    sums = ""
    for name, unit, errors in (
        ("Green's functions", "", report.green_errors),
        ("spectra", ", relative to their peaks", report.spectrum_errors),
    ):
        if errors:
            lines += [f"{name}{unit}:", *_error_rows(errors)]
            sums += f", {total(errors).bound:.1e} for {name}"
    verdict = "converged" if report.converged else "NOT converged"
    verdict += (
        f": the bounds add up to {total(report.errors).bound:.1e}{sums}, and the tolerance is {report.tolerance:g}"
    )
    if too_uncertain:
        verdict += f"; {', '.join(too_uncertain)} may be off by more than {RELATIVE_TOLERANCE:.0%}"
    return "\n".join([*lines, verdict, *(f"- {advice}" for advice in report.advice)])


def converge(arguments: Namespace, comm: Any) -> None:
    job, picture = _job(arguments, comm), arguments.output or Path(f"{arguments.job.stem}_convergence.png")
    with open_team(comm) as world:
        world.on_root(lambda: check_picture(picture))
        with closing(Reporter(arguments.progress)) as progress:
            report = converge_job(job, arguments.tolerance, comm=comm, green=arguments.green, progress=progress)

        def show() -> None:
            from inchworm_hpc.views.plots.convergence import plot_convergence

            print(_verdict(report))
            save_picture(plot_convergence(report), picture)

        world.on_root(show)


def _planned_for_tolerance(job: Job, tolerance: float, cpu_limit: float | None) -> Job:
    with open_team(None) as team:
        chosen, is_run = first_choice(job, tolerance, cpu_limit, Setting(team, Stopper()))
    what = "the run, if its bounds then hold" if is_run else "only the next trial, so the whole will take longer"
    print(f"tolerance:    cheap trials lead to {settings_in_words(chosen.solver)}")
    print(f"              The figures are for {what}. All work has a limit of {duration(cpu_limit or CPU_LIMIT)}.")
    return chosen


def plan(arguments: Namespace) -> None:
    job, ranks = _job(arguments, None), arguments.ranks
    check_tolerance(job, arguments.tolerance, arguments.cpu_limit)
    if arguments.tolerance is not None:
        job = _planned_for_tolerance(job, arguments.tolerance, arguments.cpu_limit)
    found = forecast(job, ranks)
    extent = [f"a steady state with a memory of {found.memory:g}"] if found.memory else []
    extent += [] if job.solver.is_steady else [f"{found.steps} steps, {found.pairs} pairs a run"]
    print(f"work:         {', then '.join(extent)}, {found.samples:.2g} samples in all")
    print(f"memory:       {found.rank_bytes / 1e9:.2g} GB a rank, and {found.shared_bytes / 1e9:.2g} GB shared a node")
    print(f"CPU time:     {duration(found.cpu_seconds)}, calibrated on this machine")
    print(f"wall time:    {duration(found.wall_seconds)} on {ranks} rank(s)")
    print(f"useful ranks: up to about {found.useful_ranks}, for 80% efficiency")
    if job.solver.target_error:
        print(f"These figures are for {job.solver.samples} samples. The run will choose its own, for its target error.")
    if not found.fits:
        raise InputError("the job does not fit in this machine's memory: see solver.memory_cutoff")
