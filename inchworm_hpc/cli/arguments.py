"""The command line."""

import argparse
import math
import os
import re
from pathlib import Path
from typing import Any, NoReturn

from inchworm_hpc import __version__
from inchworm_hpc.errors import InputError, log
from inchworm_hpc.wording import seconds_in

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


class _OneOfMany(argparse.Action):
    """An option that picks one column, time or state. Whoever repeats it expects several, and has to be told."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if getattr(namespace, self.dest) not in (None, values):
            log.warning("`%s` takes one %s, so only the last counts", parser.prog, option_string)
        setattr(namespace, self.dest, values)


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


def _shared(*flags: str, **keys: Any) -> _Parser:
    """An argument that several commands have, as a parent for their parsers."""
    parent = _Parser(add_help=False)
    parent.add_argument(*flags, **keys)
    return parent


def _add_estimator(parser: argparse.ArgumentParser) -> None:
    text = "of a steady state's spectrum; dyson takes 1/(omega - h - Delta - Sigma), and needs fewer orders"
    parser.add_argument("--estimator", choices=("direct", "dyson"), default="direct", help=text)


def _add_views(parser: argparse.ArgumentParser) -> Any:
    """Add the options that choose what `export` and `plot` show. Returns the group of those that exclude each other."""
    parser.add_argument(
        "--time", action=_OneOfMany, type=float, help="the observation time, for --green, --spectrum or a sweep"
    )
    parser.add_argument("--window", choices=("hann", "none"), help="of --spectrum; by default hann, or none if steady")
    _add_estimator(parser)
    parser.add_argument("--omega", nargs=3, type=float, metavar=("LOW", "HIGH", "POINTS"), help="the frequencies")
    parser.add_argument("--column", action="append", metavar="NAME", help="only this column, or n; may be repeated")
    of_sweep = parser.add_argument_group("for a sweep")
    of_sweep.add_argument(
        "--derivative", nargs="?", const=True, default=False, metavar="KEY", help="by this key, as for dI/dV"
    )
    of_sweep.add_argument("--at", action="append", default=[], metavar="KEY=VALUE", help="hold a varied key")
    views = parser.add_mutually_exclusive_group()
    for name, text in _VIEWS.items():
        views.add_argument(f"--{name}", dest="view", action="store_const", const=name, help=text)
    return views


def build_parser() -> argparse.ArgumentParser:
    job = _shared("job", type=_path, metavar="JOB.toml")
    job.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="replace or add a key, as in solver.dt=0.025"
    )
    result = _shared("result", type=_path, metavar="RESULT.h5")
    initial = _shared("--initial", action=_OneOfMany, help="one of several initial states, by label or position from 0")
    overwrite = _shared("--overwrite", action="store_true", help="replace what exists")
    styles = "auto", "bar", "lines", "none"
    progress = _shared("--progress", choices=styles, default="auto", help="auto is a bar on a terminal, else lines")
    tolerance = _shared(
        "--tolerance", type=float, help="choose what the job leaves out of dt, max_order, samples and memory_cutoff"
    )
    tolerance.add_argument(
        "--cpu-limit", type=_seconds, metavar="TIME", help="the CPU time that --tolerance may plan for; by default 15m"
    )
    relative_help = "the error that a tolerance allows each current, as a fraction of it; by default 0.1"
    relative = _shared("--relative-tolerance", type=float, metavar="FRACTION", help=relative_help)
    walltime = _shared("--walltime", type=_seconds, help="save and exit with status 75 before this time has passed")
    picture = _shared("--output", "-o", type=_path, help="the picture: .png, .pdf or .svg")
    solving = job, tolerance, relative, overwrite, progress, walltime

    parser = _Parser(
        prog="inchworm", description="Real-time dynamics of quantum impurity models by inchworm Monte Carlo."
    )
    parser.add_argument("--version", action="version", version=f"inchworm-hpc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *parents: _Parser) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, parents=parents, allow_abbrev=False)

    run = command("run", "solve a job, alone or under mpirun", *solving)
    run.add_argument("--output", "-o", type=_path, help="the result and checkpoint; by default JOB.h5 in this folder")
    run.add_argument("--resume", action="store_true", help="go on from the output or extend it, if it exists")
    run.add_argument("--groups", type=_count, help="the number of groups of ranks that share out the runs")
    sweep = command("sweep", "solve a job for each value of some keys, alone or under mpirun", *solving)
    vary_help = "a list like 0,0.5,1, or a range FIRST:LAST:COUNT[:log]; several make a grid"
    sweep.add_argument("--vary", action="append", required=True, metavar="KEY=VALUES", help=vary_help)
    sweep.add_argument("--output", "-o", type=_path, help="by default JOB_sweep.h5 in this folder")
    sweep.add_argument("--resume", action="store_true", help="keep the output's points, or start if it is missing")
    sweep.add_argument("--groups", type=_count, help="the number of points that are solved at a time")
    views = _add_views(command("export", "print a result or a sweep as CSV", result, initial, overwrite))
    views.add_argument("--triqs", type=_path, metavar="FILE.h5", help="write a steady G and its self-energy for TRIQS")
    plot = command("plot", "draw a result or a sweep, with its errors", result, initial, picture)
    _add_views(plot)
    plot.add_argument("--kind", choices=("curves", "map"), help="for a sweep; by default a map if it has two keys")
    fit = command("fit", "fit A + B exp(-gamma t) + C sin(omega t + phi) to a column", result, initial)
    fit.add_argument("--column", action=_OneOfMany, help="by default the magnetization, or else the first")
    fit.add_argument("--window", nargs=2, type=float, metavar=("START", "END"), help="by default all times")
    fit.add_argument("--omega", type=float, help="by default that of the drive; 0 gives the undriven form")
    fix_help = "hold a parameter, as in A=0; may be repeated"
    fit.add_argument("--fix", action="append", default=[], type=_held_parameter, metavar="NAME=VALUE", help=fix_help)
    green = command("green", "add Green's functions to a result, alone or under mpirun", result, overwrite, progress)
    times_help = "observation times, or 'all'; by default the last. It may be repeated"
    green.add_argument("--time", nargs="+", action="extend", type=_time_or_all, help=times_help)
    green.add_argument("--samples", type=_count, help="for each (t, t') and run; by default the job's total")
    green.add_argument("--max-order", type=_count, metavar="N", help="of their diagrams; by default the job's")
    converge = command(
        "converge", "bound each kind of error of a job, alone or under mpirun", job, relative, picture, progress
    )
    converge.add_argument("--tolerance", type=float, default=0.01, help="for the sum of the bounds; by default 0.01")
    converge.add_argument("--green", "--spectrum", action="store_true", help="bound Green's functions and spectra too")
    _add_estimator(converge)
    merge = command("merge", "pool results of different seeds", overwrite)
    merge.add_argument("results", nargs="+", type=_path, metavar="RESULT.h5")
    merge.add_argument("--output", "-o", type=_path, required=True)
    plan = command("plan", "estimate the time, RAM and useful ranks of a job", job, tolerance, relative)
    plan.add_argument("--ranks", type=_count, default=1, help="the ranks to estimate for")
    example = command("example", "write a commented job, or list them", overwrite)
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("--output", "-o", type=_path, help="by default NAME.toml; - prints it")
    return parser
