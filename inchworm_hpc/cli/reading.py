"""The commands that work on files, and need no kernels."""

import sys
from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from inchworm_hpc.api import reading
from inchworm_hpc.api.exporting import Choice, ChosenOfResult, check_picture, load_chosen, save_picture, show_warnings
from inchworm_hpc.errors import InputError, log, position_of
from inchworm_hpc.views.tables.frames import write_csv
from inchworm_hpc.views.tables.tables import chosen_initials, series_of


def _choice(arguments: Namespace) -> Choice:
    return Choice(**{field.name: getattr(arguments, field.name) for field in fields(Choice) if field.name in arguments})


def export(arguments: Namespace) -> None:
    chosen = load_chosen(arguments.result, _choice(arguments))
    if arguments.triqs and isinstance(chosen, ChosenOfResult):  # a sweep has refused the option
        chosen.write_triqs(arguments.triqs, arguments.overwrite)
    else:
        write_csv(sys.stdout, chosen.tables())


def plot(arguments: Namespace) -> None:
    chosen = load_chosen(arguments.result, _choice(arguments))
    view = "derivative" if arguments.derivative else arguments.view
    ending = f"_{view.replace('-', '_')}" if view else ""
    path = arguments.output or arguments.result.with_name(f"{arguments.result.stem}{ending}.png")
    check_picture(path)
    save_picture(chosen.figure(), path)


def fit(arguments: Namespace) -> None:
    held: dict[str, float] = {}
    for name, value in arguments.fix:
        if held.setdefault(name, value) != value:
            raise InputError(f"--fix gives two values for {name}")
    result = reading.load_result(arguments.result)
    show_warnings(result)
    column = arguments.column or ("magnetization" if "magnetization" in result.columns else result.columns[0])
    tables = []
    for initial in chosen_initials(result.initial_states, arguments.initial):
        best = reading.fit(result, column, window=arguments.window, omega=arguments.omega, initial=initial, fix=held)
        form = "A + B exp(-gamma t)" + (f" + C sin({best.omega:g} t + phi)" if best.omega else "")
        log.info("%s = %s over %g ≤ t ≤ %g: rms residual %.1e", column, form, *best.window, best.residual)
        tables.append((result.initial_states[initial], series_of(best)[0]))
    write_csv(sys.stdout, tables)


def merge(arguments: Namespace) -> None:
    merged = reading.merge(arguments.results, arguments.output, overwrite=arguments.overwrite)
    print(f"{arguments.output}: {len(merged.curves)} runs from {len(arguments.results)} file(s)")


def example(arguments: Namespace) -> None:
    files = reading.example_files()
    jobs = {name.removesuffix(".toml"): text for name, text in files.items() if name.endswith(".toml")}
    names = sorted(jobs)
    if arguments.name is None:
        for name in names:
            print(f"{name:<14} {jobs[name].splitlines()[0].lstrip('# ')}")
        return
    name = names[position_of(arguments.name.lower().removesuffix(".toml").replace("-", "_"), names, "example")]
    if str(arguments.output) == "-":
        print(jobs[name], end="")
    else:
        reading.write_example(jobs[name], arguments.output or Path(f"{name}.toml"), arguments.overwrite)
