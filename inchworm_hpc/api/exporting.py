"""The tables and pictures that the commands make of a file. matplotlib is slow to load, so it waits until then."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from inchworm_hpc.cautions import logged
from inchworm_hpc.errors import InputError, log
from inchworm_hpc.io.jobs.vary import parse_value
from inchworm_hpc.io.output import behind_link, replacing
from inchworm_hpc.io.results.resultfile import load_result
from inchworm_hpc.io.results.sweepfile import is_sweep_file, load_sweep
from inchworm_hpc.io.results.triqs import write_triqs
from inchworm_hpc.results.frequencies import FrequencyFunction, Spectrum, describe, estimator_texts
from inchworm_hpc.results.green import GreenFunctions, outdated_warnings, own_order, self_energies
from inchworm_hpc.results.result import Result
from inchworm_hpc.views.tables import tables
from inchworm_hpc.views.tables.frames import Table
from inchworm_hpc.views.tables.tables import sweep_table

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_MAX_FREQUENCIES = 100_000


def show_warnings(result: Result, known: Sequence[str] = ()) -> None:
    logged(caution for caution in result.all_cautions() if caution not in known)


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"cannot write {path}: a picture's name ends in one of {', '.join(_PICTURES)}")
    if not os.access(path.parent, os.W_OK) or not path.parent.is_dir() or path.is_dir():
        raise InputError(f"cannot write {path}: its folder is missing or not writable")


def save_picture(figure: Any, path: Path) -> None:
    with replacing(behind_link(path)) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
    log.info("wrote %s", path)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The options of `export` and `plot` that say what to show of a file."""

    view: str | None  #: "green", "spectrum", "self-energy", "distribution", or None for the columns
    column: list[str] | None
    initial: str | None
    time: float | None
    window: str | None
    omega: list[float] | None  #: the lowest and the highest frequency, and their count
    derivative: str | bool
    at: list[str]
    estimator: str = "direct"
    kind: str | None = None
    triqs: Path | None = None


class ChosenOfResult:
    """What is chosen of a result file. Loading it shows its warnings, and refuses any option that would be ignored."""

    def __init__(self, path: Path, choice: Choice) -> None:
        for name in ("derivative", "at", "kind"):
            if getattr(choice, name):
                load_result(path)  # refuses a file that is missing or damaged
                raise InputError(f"--{name} needs a sweep, and {path} is the result of one job")
        if choice.time is not None and choice.view not in ("green", "spectrum"):
            raise InputError("--time needs --green or --spectrum")
        if choice.column and (choice.view or choice.triqs):
            raise InputError("--column chooses among the result's own columns, and needs no other view")
        if choice.window is not None and choice.view != "spectrum":
            raise InputError("--window needs --spectrum")
        if choice.estimator != "direct" and choice.view != "spectrum":
            raise InputError("--estimator needs --spectrum")
        if choice.omega is not None and choice.view in (None, "green") and not choice.triqs:
            raise InputError("--omega needs --spectrum, or another view over frequency")
        self._path, self._choice, self._result = path, choice, load_result(path)
        self._outdated = tuple(outdated_warnings(self._green()) if choice.view and choice.time is None else ())
        self._warnings = logged([*self._result.all_cautions(), *self._outdated])

    def _initials(self) -> list[int]:
        return tables.chosen_initials(self._result.initial_states, self._choice.initial)

    def _green(self) -> GreenFunctions:
        if self._result.green is None:
            raise InputError(f"{self._path} has no Green's functions: add them with `inchworm green`")
        return self._result.green

    def _omega(self) -> np.ndarray | None:
        if not self._choice.omega:
            return None
        low, high, points = self._choice.omega
        if not (1 <= points <= _MAX_FREQUENCIES and points.is_integer() and np.isfinite(high - low)):
            raise InputError(f"--omega takes finite limits and a whole number of points, from 1 to {_MAX_FREQUENCIES}")
        return np.linspace(low, high, int(points))

    def _spectra(self, initial: int) -> list[Spectrum]:
        choice, green, omega = self._choice, self._green(), self._omega()
        time = float(green.times[-1]) if choice.time is None else choice.time  # or the warning would be logged again
        spectrum_of = partial(green.spectrum, omega, initial=initial, time=time, window=choice.window)
        spectra = [spectrum_of(mode=mode, estimator=choice.estimator) for mode in green.modes]
        return [replace(spectrum, cautions=self._outdated) for spectrum in spectra]

    def _functions(self) -> list[FrequencyFunction]:
        """The self-energies or the distributions."""
        green, omega = self._green(), self._omega()
        if self._choice.view == "self-energy":
            return self_energies(green, omega)
        return [green.distribution(omega, mode=mode) for mode in green.modes]

    def _table(self, initial: int) -> Table:
        choice = self._choice
        if choice.view is None:
            return tables.curve_table(self._result, initial, choice.column)
        if choice.view == "green":
            return tables.green_table(self._green(), initial, choice.time)
        if choice.view == "spectrum":
            spectra = self._spectra(initial)
            log.info("spectrum at %s", ", ".join([describe(spectra[0]), *estimator_texts(choice.estimator)]))
            return tables.frequency_table(spectra)
        return tables.frequency_table(self._functions())

    def tables(self) -> list[tuple[str, Table]]:
        """A table for each initial state, with its label."""
        budget = self._result.budget
        if budget and budget.met and not self._choice.view:  # any other verdict is among the warnings
            log.info(budget.verdict())
        for order in own_order(self._green()) if self._choice.view else ():
            log.info("the Green's functions have %s", order)
        return [(self._result.initial_states[initial], self._table(initial)) for initial in self._initials()]

    def figure(self) -> Any:
        from inchworm_hpc.views.plots.green import plot_functions, plot_green
        from inchworm_hpc.views.plots.result import plot_result
        from inchworm_hpc.views.plots.sheet import Sheet

        choice, sheet = self._choice, Sheet(for_file=True)
        if choice.view is None:
            return plot_result(self._result, sheet, choice.column, choice.initial).figure
        if choice.view == "green":
            return plot_green(self._green(), sheet, None, None, self._initials()[0], choice.time).figure
        if choice.view == "spectrum":
            spectra = [spectrum for initial in self._initials() for spectrum in self._spectra(initial)]
            return plot_functions(spectra, sheet).figure
        return plot_functions(self._functions(), sheet).figure

    def write_triqs(self, path: Path, overwrite: bool) -> None:
        if path.exists() and path.samefile(self._path):
            raise InputError(f"--triqs would replace the result {path}: choose another name")
        write_triqs(self._green(), path, self._omega(), overwrite, list(map(str, self._warnings)))
        log.info("wrote %s", path)


class ChosenOfSweep:
    """The same for a sweep file."""

    def __init__(self, path: Path, choice: Choice) -> None:
        if choice.view or choice.window or choice.omega or choice.triqs or choice.estimator != "direct":
            remedy = "in Python, green_functions takes the result() of one of its points"
            raise InputError(f"{path} is a sweep, which holds no Green's functions or spectra: {remedy}")
        held = {}
        for text in choice.at:
            key, equals, value = text.partition("=")
            if not equals:
                raise InputError(f"--at takes KEY=VALUE, as in parameters.V=1, not {text!r:.60}")
            held[key] = parse_value(value.strip())
        self._choice, self._sweep = choice, load_sweep(path).at(held)
        logged(self._sweep.all_cautions())

    def tables(self) -> list[tuple[str, Table]]:
        choice = self._choice
        table, _ = sweep_table(self._sweep, choice.column, choice.derivative, choice.time, choice.initial)
        return [("", table)]

    def figure(self) -> Any:
        from inchworm_hpc.views.plots.sheet import Sheet
        from inchworm_hpc.views.plots.sweep import View, plot_sweep

        choice = self._choice
        view = View(choice.column, choice.derivative, choice.time, choice.kind, choice.initial or 0)
        return plot_sweep(self._sweep, Sheet(for_file=True), view).figure


def load_chosen(path: Path, choice: Choice) -> ChosenOfResult | ChosenOfSweep:
    return ChosenOfSweep(path, choice) if is_sweep_file(path) else ChosenOfResult(path, choice)
