"""The commands that work on files. matplotlib is imported only to draw, since it is slow to load."""

import dataclasses
import logging
import os
import sys
from argparse import Namespace
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from inchworm_hpc.errors import InputError, position_of
from inchworm_hpc.io.output import behind_link, replacing
from inchworm_hpc.io.results.resultfile import load_result
from inchworm_hpc.io.results.triqs import write_triqs
from inchworm_hpc.results.fit import fit as fit_column
from inchworm_hpc.results.frequencies import FrequencyFunction, Spectrum
from inchworm_hpc.results.green import GreenFunctions, describe, outdated_warnings, self_energies
from inchworm_hpc.results.result import Result
from inchworm_hpc.tasks.merge import merge as merge_results
from inchworm_hpc.views.tables import tables
from inchworm_hpc.views.tables.frames import Table, write_csv

log = logging.getLogger("inchworm_hpc")
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_MAX_FREQUENCIES = 100_000


def show_warnings(warnings: list[str]) -> None:
    for message in warnings:
        log.warning(message)


def _initials(result: Result, arguments: Namespace) -> list[int]:
    return tables.chosen_initials(result.initial_states, arguments.initial)


def _columns(arguments: Namespace) -> list[str] | None:
    return getattr(arguments, "column", None) or None


def _check_view(arguments: Namespace) -> None:
    """Refuse an option that the chosen view would ignore."""
    if arguments.time is not None and arguments.view not in ("green", "spectrum"):
        raise InputError("--time needs --green or --spectrum")
    if _columns(arguments) and (arguments.view or getattr(arguments, "triqs", None)):
        raise InputError("--column chooses among the result's own columns, and needs no other view")
    if arguments.window is not None and arguments.view != "spectrum":
        raise InputError("--window needs --spectrum")
    if arguments.omega is not None and arguments.view in (None, "green") and not getattr(arguments, "triqs", None):
        raise InputError("--omega needs --spectrum, or another view over frequency")


def _load_view(arguments: Namespace) -> tuple[Result, list[str]]:
    """The result for `export` or `plot`, and the warnings for the chosen view, which are also shown."""
    _check_view(arguments)
    result = load_result(arguments.result)
    warnings = result.warnings()
    if arguments.view and arguments.time is None:
        warnings += outdated_warnings(_green(result, arguments))
    show_warnings(warnings)
    return result, warnings


def _green(result: Result, arguments: Namespace) -> GreenFunctions:
    if result.green is None:
        raise InputError(f"{arguments.result} has no Green's functions: add them with `inchworm green`")
    return result.green


def _omega(arguments: Namespace) -> np.ndarray | None:
    if not arguments.omega:
        return None
    low, high, points = arguments.omega
    if not (1 <= points <= _MAX_FREQUENCIES and points.is_integer() and np.isfinite(high - low)):
        raise InputError(f"--omega takes finite limits and a whole number of points, from 1 to {_MAX_FREQUENCIES}")
    return np.linspace(low, high, int(points))


def _distributions(green: GreenFunctions, arguments: Namespace) -> dict[str, FrequencyFunction]:
    return {mode: green.distribution(_omega(arguments), mode=mode) for mode in green.modes}


def _spectra(result: Result, arguments: Namespace, initial: int) -> dict[str, Spectrum]:
    omega = _omega(arguments)
    green = _green(result, arguments)
    time = float(green.times[-1]) if arguments.time is None else arguments.time  # its warning was shown before
    cautions = tuple(outdated_warnings(green) if arguments.time is None else ())
    spectra = (
        green.spectrum(omega, mode=mode, initial=initial, time=time, window=arguments.window) for mode in green.modes
    )
    return {spectrum.mode: dataclasses.replace(spectrum, cautions=cautions) for spectrum in spectra}


def _table(result: Result, arguments: Namespace, initial: int) -> Table:
    if arguments.view is None:
        return tables.curve_table(result, initial, _columns(arguments))
    green = _green(result, arguments)
    if arguments.view == "green":
        return tables.green_table(green, initial, arguments.time)
    if arguments.view == "spectrum":
        spectra = _spectra(result, arguments, initial)
        log.info("spectrum at %s", describe(next(iter(spectra.values()))))
        return tables.spectrum_table(spectra)
    if arguments.view == "self-energy":
        prefix, functions = "Sigma", self_energies(green, _omega(arguments))
    else:
        prefix, functions = "f", _distributions(green, arguments)
    return tables.frequency_table({f"{prefix}_{name}": function for name, function in functions.items()})


def export(arguments: Namespace) -> None:
    result, warnings = _load_view(arguments)
    if path := arguments.triqs:
        if path.exists() and path.samefile(arguments.result):
            raise InputError(f"--triqs would replace the result {path}: choose another name")
        green = _green(result, arguments)
        write_triqs(green, path, _omega(arguments), overwrite=arguments.overwrite, warnings=warnings)
        log.info("wrote %s%s", path, ", with no Sigma_w, since this model has no F/G" * (green.interaction is None))
        return
    if result.budget and result.budget.met and not arguments.view:  # otherwise it is a warning
        log.info(result.budget.verdict())
    labels = result.initial_states
    write_csv(sys.stdout, [(labels[n], _table(result, arguments, n)) for n in _initials(result, arguments)])


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"cannot write {path}: a picture's name ends in one of {', '.join(_PICTURES)}")
    if not os.access(path.parent, os.W_OK) or not path.parent.is_dir() or path.is_dir():
        raise InputError(f"cannot write {path}: its folder is missing or not writable")


def save_picture(figure: Any, path: Path) -> None:
    with replacing(behind_link(path)) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
    log.info("wrote %s", path)


def _draw(result: Result, arguments: Namespace) -> Any:
    """The figure of the chosen view."""
    from inchworm_hpc.views.plots.green import plot_functions, plot_green, plot_spectra
    from inchworm_hpc.views.plots.result import plot_result
    from inchworm_hpc.views.plots.sheet import Options

    options, initials = Options(for_file=True), _initials(result, arguments)
    if arguments.view is None:
        return plot_result(result, options, _columns(arguments), arguments.initial).figure
    green = _green(result, arguments)
    if arguments.view == "green":
        return plot_green(green, options, initial=initials[0], time=arguments.time).figure
    if arguments.view == "spectrum":
        spectra = [spectrum for initial in initials for spectrum in _spectra(result, arguments, initial).values()]
        return plot_spectra(spectra, options).figure
    is_sigma = arguments.view == "self-energy"
    functions = self_energies(green, _omega(arguments)) if is_sigma else _distributions(green, arguments)
    return plot_functions(list(functions.values()), options).figure


def plot(arguments: Namespace) -> None:
    result, _ = _load_view(arguments)
    view = f"_{arguments.view.replace('-', '_')}" if arguments.view else ""
    path = arguments.output or arguments.result.with_name(f"{arguments.result.stem}{view}.png")
    check_picture(path)
    save_picture(_draw(result, arguments), path)


def _held_parameters(arguments: Namespace) -> dict[str, float]:
    held: dict[str, float] = {}
    for name, value in arguments.fix:
        if held.setdefault(name, value) != value:
            raise InputError(f"--fix gives two values for {name}")
    return held


def fit(arguments: Namespace) -> None:
    held = _held_parameters(arguments)
    result = load_result(arguments.result)
    show_warnings(result.warnings())
    column = arguments.column or ("magnetization" if "magnetization" in result.columns else result.columns[0])
    found = []
    for initial in _initials(result, arguments):
        best = fit_column(result, column, window=arguments.window, omega=arguments.omega, initial=initial, fix=held)
        form = "A + B exp(-gamma t)" + (f" + C sin({best.omega:g} t + phi)" if best.omega else "")
        log.info("%s = %s over %g ≤ t ≤ %g: rms residual %.1e", column, form, *best.window, best.residual)
        columns = {
            "parameter": list(best.values),
            "value": list(best.values.values()),
            "error": list(best.errors.values()),
        }
        found.append((result.initial_states[initial], {name: np.array(values) for name, values in columns.items()}))
    write_csv(sys.stdout, found)


def merge(arguments: Namespace) -> None:
    merged = merge_results(arguments.results, arguments.output, overwrite=arguments.overwrite)
    print(f"{arguments.output}: {len(merged.curves)} runs from {len(arguments.results)} file(s)")


def example(arguments: Namespace) -> None:
    files = {file.name: file.read_text("utf-8") for file in (resources.files("inchworm_hpc") / "examples").iterdir()}
    names = sorted(name.removesuffix(".toml") for name in files if name.endswith(".toml"))
    if arguments.name is None:
        for name in names:
            print(f"{name:<14} {files[f'{name}.toml'].splitlines()[0].lstrip('# ')}")
        return
    name = names[position_of(arguments.name.lower().removesuffix(".toml").replace("-", "_"), names, "example")]
    job, path = files[f"{name}.toml"], arguments.output or Path(f"{name}.toml")
    if str(path) == "-":
        print(job, end="")
        return
    wanted = {path: job} | {path.parent / other: text for other, text in files.items() if f'"{other}"' in job}
    for target in wanted:
        if os.path.lexists(target) and not arguments.overwrite:
            raise InputError(f"{target} exists: choose another place, or ask to --overwrite it")
    for target, text in wanted.items():
        try:
            target.write_text(text, "utf-8")
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror}") from None
        log.info("wrote %s", target)
