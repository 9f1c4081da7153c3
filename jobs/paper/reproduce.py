"""Run the jobs of this folder, and draw Figures 2 to 4 of Cohen et al., PRL 115, 266802 (2015).

    mpirun -n 2 python jobs/paper/reproduce.py quick

Finished and unfinished results are kept in the output folder, so the command can be repeated to go on.
"""

import argparse
import dataclasses
import sys
from pathlib import Path

import free_level
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpi4py import MPI

import inchworm_hpc as iw

POPULATIONS = ("empty", "up", "down", "double")
#: The factor on each job's samples, and the order of Figure 4.
SETTINGS = {"quick": (1, 4), "full": (64, 5)}
#: The times that Figure 4 shows, over which all five parameters are fitted.
WINDOW = (0.0, 5.0)
#: The spin is also fitted after its first fast drop, with A = 0. Two ends show how much the window matters.
LATE_WINDOWS = ((1.0, 10.0), (1.0, 5.0))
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
SPIN_RATES = [name for name in PAPER if name.startswith("γ_s")]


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


def draw_figure4(results: dict[tuple[int, bool], iw.Result]) -> Figure:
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
        panels[1].set(xlabel="Γt", xlim=WINDOW)
    grid[0, 0].legend(title="pale: h = 0; dashed: fit", fontsize="small")
    return figure


def fit_table(
    results: dict[tuple[int, bool], iw.Result],
    names: list[str],
    window: tuple[float, float],
    fix: dict[str, float] | None = None,
) -> str:
    """These rows of PAPER, fitted over one window, beside the paper's values."""
    title = f"{window[0]:g} ≤ t ≤ {window[1]:g}" + "".join(f", {key} = {value:g}" for key, value in (fix or {}).items())
    lines = [f"| {title} |" + "".join(f" U = {u} | paper |" for u in INTERACTIONS), "| --- " * 7 + "|"]
    for name in names:
        (field, initial, column, parameter), printed = PAPER[name]
        cells = []
        for u, in_paper in zip(INTERACTIONS, printed, strict=True):
            try:
                best = iw.fit(results[u, field], column, window=window, initial=initial, fix=fix)
                cells.append(f"{best.values[parameter]:.3f} ± {best.errors[parameter]:.0e} | {in_paper}")
            except iw.InchwormError as failure:
                print(f"U = {u}, {name}: {failure}", file=sys.stderr)
                cells.append(f"failed | {in_paper}")
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


def amplitudes_and_phases(results: dict[tuple[int, bool], iw.Result]) -> str:
    fits = [iw.fit(results[u, True], window=WINDOW, initial="empty").values for u in INTERACTIONS]
    off = max(abs(values["C"] - in_paper) for values, in_paper in zip(fits, PAPER["C"][1], strict=True))
    phases = ", ".join(f"{values['phi'] - np.pi:.2f}" for values in fits)
    return f"The amplitudes agree to {off:.3f}. φ − π is {phases}."


def exact_at_zero_u(result: iw.Result, factor: float = 1) -> iw.Result:
    """A result at U = 0 with its curves replaced by the exact ones, for this factor on Γ."""
    spins = {spin: free_level.occupations(result.job, result.times, spin, factor) for spin in ("up", "down")}
    curves = np.zeros((1, *result.curves.shape[1:]))
    for n, initial in enumerate(result.initial_states):
        up, down = spins["up"][initial == "up"], spins["down"][initial == "down"]
        populations = (1 - up) * (1 - down), up * (1 - down), (1 - up) * down, up * down
        for name, values in zip((*POPULATIONS, "magnetization"), (*populations, up - down), strict=True):
            curves[0, :, n, result.columns.index(name)] = values
    return dataclasses.replace(result, curves=curves)


def exact_fits(driven: iw.Result) -> str:
    exact = exact_at_zero_u(driven)

    def rates(names: list[str], **options: object) -> str:
        rows = [PAPER[name][0] for name in names]
        fits = [iw.fit(exact, column, initial=initial, **options) for _, initial, column, _ in rows]
        return ", ".join(f"{name} = {best.values['gamma']:.2f}" for name, best in zip(names, fits, strict=True))

    def amplitude(result: iw.Result) -> float:
        return iw.fit(result, window=WINDOW, initial="empty").values["C"]

    in_field = SPIN_RATES[:2]
    return (
        f"At U = 0 the exact curves give {rates(['γ_c', *in_field], window=WINDOW)} over the first window, "
        f"and {rates(in_field, window=LATE_WINDOWS[0], fix={'A': 0})} over the second. "
        f"C is {amplitude(exact):.3f} with π in Γ, and {amplitude(exact_at_zero_u(driven, 0.5)):.3f} with 2π."
    )


def figure4(run: Runner, order: int) -> tuple[Figure, str]:
    results = {
        (u, field): run(f"figure4_U{u}", "" if field else "_no_field", field, max_order=order)
        for u in INTERACTIONS
        for field in (True, False)
    }
    paragraphs = [
        fit_table(results, list(PAPER), WINDOW),
        amplitudes_and_phases(results),
        *(fit_table(results, SPIN_RATES, window, fix={"A": 0}) for window in LATE_WINDOWS),
        exact_fits(results[0, True]),
    ]
    return draw_figure4(results), "\n\n".join(paragraphs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("setting", choices=SETTINGS)
    parser.add_argument("--output", type=Path, help="a folder; by default out/paper-SETTING")
    parser.add_argument("--figures", type=int, nargs="+", choices=(2, 3, 4), default=(2, 3, 4), help="by default all")
    arguments = parser.parse_args()
    folder, (factor, order) = arguments.output or Path(f"out/paper-{arguments.setting}"), SETTINGS[arguments.setting]
    folder.mkdir(parents=True, exist_ok=True)
    run = Runner(folder, factor)
    makers = {2: figure2, 3: figure3, 4: lambda runner: figure4(runner, order)}
    for number in arguments.figures:
        figure, text = makers[number](run)
        if MPI.COMM_WORLD.rank == 0:
            figure.savefig(folder / f"figure{number}.png", dpi=110)
            print(f"{text}\n", flush=True)


if __name__ == "__main__":
    main()
