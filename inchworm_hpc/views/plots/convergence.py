"""The figure of a convergence report. Each variant has one colour in all panels, and the job is black."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from inchworm_hpc.results import statistics
from inchworm_hpc.results.captions import caption_of, with_texts
from inchworm_hpc.results.convergence import Convergence, comparable_runs, comparable_spectra
from inchworm_hpc.results.frequencies import estimator_texts
from inchworm_hpc.views.plots.lettering import label
from inchworm_hpc.views.plots.sheet import FREQUENCY, TIME, Sheet

_NOISE = "the job's standard error"


def _gaps(runs: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], int, int]:
    """Each variant's largest distance from the job, and the job's error; and the initial and column of the largest."""
    gaps = {name: np.abs(statistics.mean(runs[name]) - statistics.mean(runs["job"])) for name in runs if name != "job"}
    gaps[_NOISE] = statistics.standard_error(runs["job"])
    largest = np.max(list(gaps.values()), axis=(0, 1))
    initial, column = np.unravel_index(largest.argmax(), largest.shape)
    return {name: gap.max((1, 2)) for name, gap in gaps.items()}, int(initial), int(column)


def _colour(sheet: Sheet, name: str) -> str:
    return "black" if name in ("job", _NOISE) else sheet.colour(name)


def _name_places(axes: Axes, names: list[str]) -> None:
    axes.set_xticks(range(len(names)), [name.replace(" ", "\n") for name in names], fontsize="small")


def _draw_tolerance(axes: Axes, tolerance: float, x: str) -> None:
    axes.axhline(tolerance, color="0.4", linestyle=":", label="tolerance")
    axes.set_yscale("log")
    axes.set_ylim(bottom=1e-4 * tolerance)
    label(axes, x, "largest difference from the job")


def _draw_columns(sheet: Sheet, top: Axes | None, bottom: Axes, report: Convergence, names: list[str]) -> None:
    job = report.results["job"]
    gaps, initial, position = _gaps({name: comparable_runs(report.results[name], job) for name in names})
    column, x = job.columns[position], "variant" if job.steady else TIME
    for place, (name, gap) in enumerate(gaps.items()):
        if job.steady:
            bottom.bar(place, gap, color=_colour(sheet, name))
            _name_places(bottom, [*names[:-1], "standard error"])
        else:
            bottom.plot(job.times[1:], gap[1:], label=name, color=_colour(sheet, name))
    _draw_tolerance(bottom, report.tolerance, x)
    if not top:
        return
    for place, name in enumerate(names):
        result = report.results[name]
        mean, error = result.mean(column, initial), result.error(column, initial)
        if job.steady:
            top.errorbar(place, mean, error, fmt="o", color=_colour(sheet, name))
            _name_places(top, names)
        else:
            sheet.band(top, result.times, mean, error, name, color=_colour(sheet, name))
    label(top, x, column + f", from {job.initial_states[initial]}" * (len(job.initial_states) > 1))


def _draw_spectra(sheet: Sheet, top: Axes, bottom: Axes, report: Convergence, names: list[str]) -> None:
    omega, runs = comparable_spectra({name: report.results[name] for name in names}, report.estimator)
    gaps, initial, mode = _gaps(runs)
    for name, (gap_name, gap) in zip(names, gaps.items(), strict=True):
        own, colour = runs[name][:, :, initial, mode], _colour(sheet, name)
        sheet.band(top, omega, statistics.mean(own), statistics.standard_error(own), name, color=colour)
        bottom.plot(omega, gap, label=gap_name, color=colour)
    label(top, FREQUENCY, "A(ω) over the job's peak")
    _draw_tolerance(bottom, report.tolerance, FREQUENCY)


def draw_convergence(report: Convergence, sheet: Sheet) -> Any:
    """The column, and any spectrum, that the variants change most; and each variant's distance from the job.

    A single Axes takes the distances of the columns.
    """
    job = report.results["job"]
    names = [*(name for name, result in report.results.items() if result is not job), "job"]
    verdict = f"{'converged' if report.converged else 'not converged'} to {report.tolerance:g}"
    caption = caption_of(job.job, job.initial_states[0] if len(job.initial_states) == 1 else None)
    grid = sheet.panels([2.8]) if sheet.has_panels(1) else sheet.panels([2.8, 2.8], 2 if job.green else 1)
    sheet.choose_colours(names[:-1])
    _draw_columns(sheet, grid[0, 0] if len(grid) > 1 else None, grid[-1, 0], report, names)
    if grid.shape[1] > 1:
        _draw_spectra(sheet, grid[0, 1], grid[1, 1], report, names)
    for axes in grid[:, -1]:
        sheet.legend(axes)
    return sheet.finish(
        with_texts(caption, "verdict", verdict, *estimator_texts(report.estimator)), report.all_cautions()
    )


def plot_convergence(report: Convergence) -> Figure:
    """For a file."""
    return draw_convergence(report, Sheet(for_file=True)).figure
