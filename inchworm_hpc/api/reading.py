"""The functions that read jobs and results, or derive something from them. They need no kernels."""

import os
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from inchworm_hpc.api import checks
from inchworm_hpc.api.checks import PathLike
from inchworm_hpc.errors import InputError, log
from inchworm_hpc.io.jobs import jobfile
from inchworm_hpc.io.results import resultfile, sweepfile, triqs
from inchworm_hpc.job.job import Job
from inchworm_hpc.results import fit as fitting
from inchworm_hpc.results.fit import Fit
from inchworm_hpc.results.green import GreenFunctions
from inchworm_hpc.results.result import Result
from inchworm_hpc.results.sweep import Sweep


def load_job(path: PathLike, settings: Mapping[str, Any] | None = None) -> Job:
    """Read and check a job file. `settings` replaces or adds keys, as in {"solver.dt": 0.025}."""
    return jobfile.load_job(checks.path("path", path), checks.by_name("settings", settings, '{"solver.dt": 0.025}'))


def load_result(path: PathLike) -> Result:
    """Read a result or a checkpoint."""
    return resultfile.load_result(checks.path("path", path))


def load_sweep(path: PathLike) -> Sweep:
    """Read a sweep, with the points that are finished so far."""
    return sweepfile.load_sweep(checks.path("path", path))


def merge(paths: Iterable[PathLike], output: PathLike, *, overwrite: bool = False) -> Result:
    """Pool the result files of the same physics and different seeds into `output`. Every run counts equally."""
    from inchworm_hpc.tasks.merge import merge as merge_files  # it loads numba

    wanted = "a list of the paths of result files"
    if isinstance(paths, str) or not isinstance(paths, Iterable):
        raise checks.refusal("paths", wanted, paths)
    files = [checks.path("paths", path, wanted) for path in paths]
    return merge_files(files, checks.path("output", output), overwrite=checks.flag("overwrite", overwrite))


def fit(
    result: Result | PathLike,
    column: str = "magnetization",
    *,
    window: tuple[float, float] | None = None,
    omega: float | None = None,
    initial: int | str = 0,
    fix: Mapping[str, float] | None = None,
) -> Fit:
    """Fit A + B exp(−gamma t) + C sin(omega t + phi) to a column of a result, or of its file, with equal weights.

    window: the first and the last time; by default all of them.
    omega: by default the frequency of the job's drive. With 0 the oscillating term is left out.
    fix: holds any of A, B, gamma, C and phi at a value. With phi held, C may come out negative.
    An InchwormError says that the fit failed if the curve does not determine the rest.
    """
    if not isinstance(result, Result):
        result = resultfile.load_result(checks.path("result", result, "a Result or the path of its file"))
    if not isinstance(column, str):
        raise checks.refusal("column", "the name of one column", column)
    if window is not None and checks.reals("window", window, "two times").shape != (2,):
        raise checks.refusal("window", "two times", window)
    if omega is not None and checks.reals("omega", omega, "a frequency").ndim:
        raise checks.refusal("omega", "one frequency", omega)
    held = checks.by_name("fix", fix, '{"A": 0.0}')
    return fitting.fit(result, column, window, omega, initial, held)


def write_triqs(
    green: GreenFunctions,
    path: PathLike,
    omega: ArrayLike | None = None,
    *,
    overwrite: bool = False,
    warnings: Sequence[str] | None = None,
) -> None:
    """Write `G_w` and `Sigma_w` of a steady state for TRIQS, and their errors as `G_w_error` and `Sigma_w_error`.

    A block holds the modes that mix, and is named after them. `omega` has to rise in even steps. The `warnings`, by
    default those of `green`, go into the file too. So does a warning if the model has no self-energy.
    """
    if not isinstance(green, GreenFunctions):
        raise checks.refusal("green", "what green_functions returns", green)
    if omega is not None:
        omega = checks.reals("omega", omega, "a list of frequencies")
    is_list = isinstance(warnings, Sequence) and not isinstance(warnings, str)
    if not (warnings is None or (is_list and all(isinstance(message, str) for message in warnings))):
        raise checks.refusal("warnings", "a list of texts", warnings)
    target, replace = checks.path("path", path), checks.flag("overwrite", overwrite)
    triqs.write_triqs(green, target, omega, replace, warnings)


def example_files() -> dict[str, str]:
    """The text of each example job and band table, by the name of its file."""
    return {file.name: file.read_text("utf-8") for file in (resources.files("inchworm_hpc") / "examples").iterdir()}


def write_example(job: str, path: Path, overwrite: bool) -> None:
    """Write the text of an example job, and beside it the tables that it names."""
    tables = {path.parent / name: text for name, text in example_files().items() if f'"{name}"' in job}
    wanted = {path: job} | tables
    for target in wanted:
        if os.path.lexists(target) and not overwrite:
            raise InputError(f"{target} exists: choose another place, or ask to --overwrite it")
    for target, text in wanted.items():
        try:
            target.write_text(text, "utf-8")
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror}") from None
        log.info("wrote %s", target)
