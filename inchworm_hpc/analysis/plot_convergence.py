"""The figure of a convergence report."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from inchworm_hpc.analysis import statistics
from inchworm_hpc.analysis.budget import comparable_runs
from inchworm_hpc.analysis.convergence import Convergence
from inchworm_hpc.analysis.green_budget import comparable_spectra
from inchworm_hpc.analysis.plot import add_warnings, band, legend, new_figure


def _gaps(runs: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], int, int]:
    """Each variant's largest distance from the job, and the job's error; and the initial and column of the largest."""
    gaps = {name: np.abs(statistics.mean(runs[name]) - statistics.mean(runs["job"])) for name in runs if name != "job"}
    gaps["standard error"] = statistics.standard_error(runs["job"])
    largest = np.max(list(gaps.values()), axis=(0, 1))
    initial, column = np.unravel_index(largest.argmax(), largest.shape)
    return {name: gap.max((1, 2)) for name, gap in gaps.items()}, int(initial), int(column)


def _draw_tolerance(axes: Axes, tolerance: float) -> None:
    axes.axhline(tolerance, color="black", linestyle=":", label="tolerance")
    axes.set(yscale="log", ylabel="largest difference from the job")
    axes.set_ylim(bottom=1e-4 * tolerance)
    legend(axes)


def _draw_columns(top: Axes, bottom: Axes, report: Convergence, names: list[str]) -> None:
    job = report.results["job"]
    gaps, initial, column = _gaps({name: comparable_runs(report.results[name], job) for name in names})
    title = job.columns[column]
    for place, (name, (label, gap)) in enumerate(zip(names, gaps.items(), strict=True)):
        result = report.results[name]
        mean, error = result.mean(title, initial), result.error(title, initial)
        if job.steady:
            top.errorbar(place, mean, error, fmt="o")
            bottom.bar(place, gap)
        else:
            band(top, result.times, mean, error, f"the job: {title}" if name == "job" else name)
            bottom.plot(job.times[1:], gap[1:], label=label)
    if job.steady:
        top.set_ylabel(title, parse_math=False)
        top.set_xticks(range(len(names)), names, rotation=30)
        bottom.set_xticks(range(len(names)), list(gaps), rotation=30)
    else:
        bottom.set_xlabel("t")
        legend(top)
    _draw_tolerance(bottom, report.tolerance)


def _draw_spectra(top: Axes, bottom: Axes, report: Convergence, names: list[str]) -> None:
    omega, runs = comparable_spectra({name: report.results[name] for name in names})
    gaps, initial, mode = _gaps(runs)
    for name, (label, gap) in zip(names, gaps.items(), strict=True):
        own = runs[name][:, :, initial, mode]
        band(top, omega, statistics.mean(own), statistics.standard_error(own), name)
        bottom.plot(omega, gap, label=label)
    top.set_ylabel("A(ω) over the job's peak")
    bottom.set_xlabel("ω")
    legend(top)
    _draw_tolerance(bottom, report.tolerance)


def plot_convergence(report: Convergence) -> Figure:
    """The column, and any spectrum, that the variants change most; and each variant's distance from the job."""
    job = report.results["job"]
    names = [*(name for name, result in report.results.items() if result is not job), "job"]
    figure, grid = new_figure(2, 2 if job.green else 1, sharex=False)
    figure.set_figheight(6.5)
    _draw_columns(grid[0, 0], grid[1, 0], report, names)
    if job.green:
        _draw_spectra(grid[0, 1], grid[1, 1], report, names)
    grid[0, 0].set_title("converged" if report.converged else "not converged")
    add_warnings(figure, report.warnings())
    return figure
