"""The command line."""

import argparse
import math
import os
import re
from pathlib import Path
from typing import Any, NoReturn

from inchworm_hpc import __version__
from inchworm_hpc.api.durations import seconds_in
from inchworm_hpc.errors import InputError

_VIEWS = {
    "green": "the Green's functions instead of the populations",
    "spectrum": "the spectral function",
    "self-energy": "the self-energy of a steady state",
    "distribution": "the distribution function of a steady state",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # argparse's own pattern takes -5e-3 for an option. None of ours starts like a number.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf(inity)?$|nan$)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def _path(text: str) -> Path:
    """A shell leaves the ~ of --output=~/r.h5 as it is."""
    return Path(os.path.expanduser(text))


def _seconds(text: str) -> float:
    try:
        return seconds_in(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is no whole number from 1 up")
    return int(text)


def _time_or_all(text: str) -> float | str:
    try:
        return "all" if text.lower() == "all" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'all'") from None


def _held_parameter(text: str) -> tuple[str, float]:
    name, _, number = text.partition("=")
    try:
        value = float(number)
    except ValueError:
        value = math.nan
    if not (name.strip() and math.isfinite(value)):
        raise argparse.ArgumentTypeError(f"{text!r} is no NAME=VALUE with a finite number, like A=0")
    return name.strip(), value


def build_parser() -> argparse.ArgumentParser:
    job = _Parser(add_help=False)
    job.add_argument("job", type=_path, metavar="JOB.toml")
    job.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="replace or add a key, as in solver.dt=0.025"
    )
    result = _Parser(add_help=False)
    result.add_argument("result", type=_path, metavar="RESULT.h5")
    initial = _Parser(add_help=False)
    initial.add_argument("--initial", help="one of several initial states, by label or position from 0")
    overwrite = _Parser(add_help=False)
    overwrite.add_argument("--overwrite", action="store_true", help="replace what exists")
    progress = _Parser(add_help=False)
    styles = "auto", "bar", "lines", "none"
    progress.add_argument("--progress", choices=styles, default="auto", help="auto is a bar on a terminal, else lines")
    tolerance = _Parser(add_help=False)
    tolerance.add_argument(
        "--tolerance", type=float, help="choose what the job leaves out of dt, max_order, samples and memory_cutoff"
    )
    tolerance.add_argument(
        "--cpu-limit", type=_seconds, metavar="TIME", help="the CPU time that --tolerance may plan for; by default 15m"
    )
    walltime = _Parser(add_help=False)
    walltime.add_argument("--walltime", type=_seconds, help="save and exit with status 75 before this time has passed")
    solving = job, tolerance, overwrite, progress, walltime
    picture = _Parser(add_help=False)
    picture.add_argument("--output", "-o", type=_path, help="the picture: .png, .pdf or .svg")

    def view(*more: tuple[str, dict[str, Any]]) -> _Parser:
        """The options that choose what `export` and `plot` show."""
        options = _Parser(add_help=False)
        choice = options.add_mutually_exclusive_group()
        for name, text in _VIEWS.items():
            choice.add_argument(f"--{name}", dest="view", action="store_const", const=name, help=text)
        for flag, keys in more:
            choice.add_argument(flag, **keys)
        options.add_argument("--time", type=float, help="the observation time, for --green, --spectrum or a sweep")
        options.add_argument(
            "--window", choices=("hann", "none"), help="the window of --spectrum; by default hann, or none if steady"
        )
        options.add_argument("--omega", nargs=3, type=float, metavar=("LOW", "HIGH", "POINTS"), help="the frequencies")
        options.add_argument(
            "--column", action="append", metavar="NAME", help="only this column, or the occupation n; may be repeated"
        )
        of_sweep = options.add_argument_group("for a sweep")
        of_sweep.add_argument(
            "--derivative", nargs="?", const=True, default=False, metavar="KEY", help="by this key, as for dI/dV"
        )
        of_sweep.add_argument("--at", action="append", default=[], metavar="KEY=VALUE", help="hold a varied key")
        return options

    parser = _Parser(
        prog="inchworm", description="Real-time dynamics of quantum impurity models by inchworm Monte Carlo."
    )
    parser.add_argument("--version", action="version", version=f"inchworm-hpc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *parents: _Parser) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, parents=parents, allow_abbrev=False)

    run = command("run", "solve a job, alone or under mpirun", *solving)
    run.add_argument("--output", "-o", type=_path, help="the result and checkpoint; by default JOB.h5 in this folder")
    run.add_argument(
        "--resume", action="store_true", help="go on from the output, extend it, or start if it is missing"
    )
    run.add_argument("--groups", type=_count, help="the number of groups of ranks that share out the runs")
    sweep = command("sweep", "solve a job for each value of some keys, alone or under mpirun", *solving)
    sweep.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=VALUES",
        help="a list like 0,0.5,1, or a range FIRST:LAST:COUNT[:log]; several make a grid",
    )
    sweep.add_argument("--output", "-o", type=_path, help="by default JOB_sweep.h5 in this folder")
    sweep.add_argument("--resume", action="store_true", help="keep the output's points, or start if it is missing")
    sweep.add_argument("--groups", type=_count, help="the number of points that are solved at a time")
    triqs = {"type": _path, "metavar": "FILE.h5", "help": "write G and the self-energy of a steady state for TRIQS"}
    command("export", "print a result or a sweep as CSV", result, initial, view(("--triqs", triqs)), overwrite)
    plot = command("plot", "draw a result or a sweep, with its errors", result, initial, view(), picture)
    plot.add_argument("--kind", choices=("curves", "map"), help="for a sweep; by default a map if it has two keys")
    fit = command("fit", "fit A + B exp(-gamma t) + C sin(omega t + phi) to a column", result, initial)
    fit.add_argument("--column", help="by default the magnetization, or else the first")
    fit.add_argument("--window", nargs=2, type=float, metavar=("START", "END"), help="by default all times")
    fit.add_argument("--omega", type=float, help="by default that of the drive; 0 gives the undriven form")
    fit.add_argument(
        "--fix",
        action="append",
        default=[],
        type=_held_parameter,
        metavar="NAME=VALUE",
        help="hold a parameter, as in A=0; may be repeated",
    )
    green = command("green", "add Green's functions to a result, alone or under mpirun", result, overwrite, progress)
    green.add_argument("--time", nargs="+", type=_time_or_all, help="observation times, or 'all'; by default the last")
    green.add_argument("--samples", type=_count, help="for each (t, t') and run; by default the job's total")
    converge = command("converge", "bound each kind of error of a job, alone or under mpirun", job, picture, progress)
    converge.add_argument("--tolerance", type=float, default=0.01, help="for the sum of the bounds; by default 0.01")
    converge.add_argument("--green", "--spectrum", action="store_true", help="bound Green's functions and spectra too")
    merge = command("merge", "pool results of different seeds", overwrite)
    merge.add_argument("results", nargs="+", type=_path, metavar="RESULT.h5")
    merge.add_argument("--output", "-o", type=_path, required=True)
    plan = command("plan", "estimate the time, RAM and useful ranks of a job", job, tolerance)
    plan.add_argument("--ranks", type=_count, default=1, help="the ranks to estimate for")
    example = command("example", "write a commented job, or list them", overwrite)
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("--output", "-o", type=_path, help="by default NAME.toml; - prints it")
    return parser
