"""Run the jobs of this folder, and draw Figures 2 to 4 of Cohen et al., PRL 115, 266802 (2015).

    mpirun -n 2 python jobs/paper/reproduce.py quick

Finished and unfinished results are kept in the output folder, so the command can be repeated to go on.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpi4py import MPI

import inchworm_hpc as iw

POPULATIONS = ("empty", "up", "down", "double")
#: The factor on each job's samples, and the order of Figure 4.
SETTINGS = {"quick": (1, 4), "full": (64, 5)}
WINDOW = (0.0, 5.0)
INTERACTIONS = (0, 5, 8)
#: What to fit, as (field, initial state, column, parameter), and the paper's values for the three U.
PAPER = {
    "γ_c": ((True, "empty", "empty", "gamma"), (2.83, 3.8, 4.0)),
    "γ_s from empty": ((True, "empty", "magnetization", "gamma"), (3.3, 0.81, 0.25)),
    "γ_s from up": ((True, "up", "magnetization", "gamma"), (2.4, 0.81, 0.25)),
    "γ_s without field": ((False, "up", "magnetization", "gamma"), ("none", 0.68, 0.11)),
    "C": ((True, "empty", "magnetization", "C"), (0.19, 0.13, 0.1)),
    "φ": ((True, "empty", "magnetization", "phi"), (-2.0, -2.0, -2.0)),
}


class Runner:
    def __init__(self, folder: Path, factor: int) -> None:
        self.folder, self.factor = folder, factor

    def __call__(self, name: str, label: str = "", field: bool = True, **solver: float) -> iw.Result:
        job = iw.load_job(Path(__file__).with_name(f"{name}.toml"), {} if field else {"model.field": 0})
        output = self.folder / f"{name}{label}.h5"
        if MPI.COMM_WORLD.rank == 0:
            print(output, file=sys.stderr, flush=True)
        solver = {"samples": job.solver.samples * self.factor} | solver
        job = job.with_settings({f"solver.{key}": value for key, value in solver.items()})
        result = iw.solve(job, output, comm=MPI.COMM_WORLD, resume=True)
        if not result.complete:
            sys.exit(75)
        return result


def band(axes: Axes, result: iw.Result, column: str, initial: int | str = 0, **style: object) -> None:
    mean, error = result.mean(column, initial), result.error(column, initial)
    (line,) = axes.plot(result.times, mean, **style)
    axes.fill_between(result.times, mean - error, mean + error, color=line.get_color(), alpha=0.25, linewidth=0)


def rms_error(result: iw.Result) -> np.ndarray:
    return np.sqrt(np.mean([result.error(column) ** 2 for column in POPULATIONS], 0))


def bare_at_equal_cost(run: Runner, seconds: float) -> list[iw.Result]:
    """Each time as a job of its own, with the samples that take these CPU seconds."""
    solver, results = iw.load_job(Path(__file__).with_name("figure2_bare.toml")).solver, []
    for step in range(1, solver.steps + 1):
        grid = {"t_max": round(step * solver.dt, 9), "dt": round(step * solver.dt, 9)}
        trial = run("figure2_bare", f"_{step}_trial", samples=20000, **grid)
        samples = int(20000 * seconds / trial.timings["sampling"])
        results.append(run("figure2_bare", f"_{step}", samples=samples, **grid))
    return results


def figure2(run: Runner) -> tuple[Figure, str]:
    inchworm = run("figure2_inchworm")
    seconds = (inchworm.timings["sampling"] + inchworm.timings["stepping"]) / inchworm.job.solver.steps
    bare = bare_at_equal_cost(run, seconds)
    times, errors = np.array([r.times[-1] for r in bare]), np.array([rms_error(r)[-1] for r in bare])
    sound = np.array([not result.warnings() for result in bare])
    figure = Figure(figsize=(7, 6.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    for n, column in enumerate(POPULATIONS[:3]):
        band(top, inchworm, column, color=f"C{n}", label=f"{column}, inchworm")
        means, bars = np.array([(r.mean(column)[-1], r.error(column)[-1]) for r in bare]).T
        top.errorbar(times, means, bars, fmt=".", color=f"C{n}", alpha=0.6, label=f"{column}, bare")
    top.set(ylim=(-0.05, 1.02), ylabel="population")
    top.legend(ncols=2, fontsize="small")
    late = rms_error(inchworm)
    bottom.semilogy(inchworm.times[2:], late[2:], color="C0", label="inchworm, order 4")
    bottom.semilogy(times[sound], errors[sound], "o-", color="C3", label="bare")
    bottom.semilogy(times[~sound], errors[~sound], "x", color="C3", label="bare, sign lost in the noise")
    bottom.set(xlabel="Γt", ylabel="rms standard error", title=f"{seconds:.1f} CPU seconds for each time")
    bottom.legend(fontsize="small")
    growing, after = sound & (times > 0.25), inchworm.times >= 2
    rate = np.polyfit(times[growing], np.log(errors[growing]), 1)[0]
    power = np.polyfit(np.log(inchworm.times[after]), np.log(late[after]), 1)[0]
    return figure, (
        f"At {seconds:.1f} CPU seconds for each time, the bare error grows as exp({rate:.1f} t) over "
        f"0.3 ≤ t ≤ {times[growing][-1]:g}, from {errors[growing][0]:.1e} to {errors[growing][-1]:.1e}. "
        f"The inchworm error grows as t^{power:.2f} over 2 ≤ t ≤ 10, from {late[after][0]:.1e} to {late[-1]:.1e}."
    )


def figure3(run: Runner) -> tuple[Figure, str]:
    figure, lines = Figure(figsize=(9, 6), layout="constrained"), []
    grid = figure.subplots(2, 2, sharex=True, sharey="row")
    for (top, bottom), regime in zip(grid.T, ("kondo", "mixed_valence"), strict=True):
        cells = []
        for order in range(1, 6):
            fewer = {"samples": 4096 * run.factor} if order < 5 else {}
            result = run(f"figure3_{regime}", f"_order{order}", max_order=order, **fewer)
            band(top, result, "magnetization", color=f"C{order - 1}", label=f"order {order}", zorder=9 - order)
            if order > 1:
                bottom.semilogy(result.times[2:], result.error("magnetization")[2:], color=f"C{order - 1}")
            cells.append(f"{result.mean('magnetization')[-1]:.4f} ± {result.error('magnetization')[-1]:.0e}")
        top.set_title(f"{regime.replace('_', ' ').capitalize()}, ε = {result.job.model.epsilon:g}")
        bottom.set_xlabel("Γt")
        lines.append(f"| ε = {result.job.model.epsilon:g} | {' | '.join(cells)} |")
    grid[0, 0].set_ylabel("magnetization")
    grid[1, 0].set_ylabel("standard error")
    grid[0, 1].legend()
    return figure, "\n".join(["| m(10) | order 1 | 2 | 3 | 4 | 5 |", "| --- " * 6 + "|", *lines])


def figure4(run: Runner, order: int) -> tuple[Figure, str]:
    results = {
        (u, field): run(f"figure4_U{u}", "" if field else "_no_field", field, max_order=order)
        for u in INTERACTIONS
        for field in (True, False)
    }
    figure = Figure(figsize=(11, 6), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey=True)
    for u, panels in zip(INTERACTIONS, grid.T, strict=True):
        driven = results[u, True]
        for initial, axes in zip(("empty", "up"), panels, strict=True):
            for n, column in enumerate(("empty", "double", "magnetization")):
                band(axes, results[u, False], column, initial, color=f"C{n}", alpha=0.35, linewidth=3)
                band(axes, driven, column, initial, color=f"C{n}", label=column)
                best = iw.fit(driven, column, window=WINDOW, initial=initial)
                axes.plot(driven.times, best.curve(driven.times), "k--", linewidth=0.7)
            axes.set_title(f"U = {u}, β = {driven.job.leads[0].beta:g}, from {initial}")
        panels[1].set_xlabel("Γt")
    grid[0, 0].legend(title="pale: h = 0; dashed: fit", fontsize="small")
    lines = ["| |" + "".join(f" U = {u} | paper |" for u in INTERACTIONS), "| --- " * 7 + "|"]
    for name, ((field, initial, column, parameter), printed) in PAPER.items():
        fits = [iw.fit(results[u, field], column, window=WINDOW, initial=initial) for u in INTERACTIONS]
        cells = (
            f"{f.values[parameter]:.3f} ± {f.errors[parameter]:.0e} | {p}" for f, p in zip(fits, printed, strict=True)
        )
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return figure, "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("setting", choices=SETTINGS)
    parser.add_argument("--output", type=Path, help="a folder; by default out/paper-SETTING")
    arguments = parser.parse_args()
    folder, (factor, order) = arguments.output or Path(f"out/paper-{arguments.setting}"), SETTINGS[arguments.setting]
    folder.mkdir(parents=True, exist_ok=True)
    run = Runner(folder, factor)
    for number, draw in enumerate((figure2, figure3, lambda runner: figure4(runner, order)), 2):
        figure, text = draw(run)
        if MPI.COMM_WORLD.rank == 0:
            figure.savefig(folder / f"figure{number}.png", dpi=110)
            print(f"{text}\n", flush=True)


if __name__ == "__main__":
    main()
