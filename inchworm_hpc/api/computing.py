"""The functions that compute: in this process, on local ranks, or on the ranks of a communicator."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from inchworm_hpc.api import checks
from inchworm_hpc.api.calling import Caller, ProgressChoice
from inchworm_hpc.api.checks import Duration, PathLike
from inchworm_hpc.job.job import Job
from inchworm_hpc.job.scan import scan_of
from inchworm_hpc.results.convergence import Convergence
from inchworm_hpc.results.green import GreenFunctions
from inchworm_hpc.results.result import Result, attach_green
from inchworm_hpc.results.sweep import Sweep
from inchworm_hpc.tasks.converge import converge as converge_task
from inchworm_hpc.tasks.green import Times
from inchworm_hpc.tasks.green import green_functions as green_task
from inchworm_hpc.tasks.solve import solve as solve_task
from inchworm_hpc.tasks.sweep import sweep as sweep_task


def solve(
    job: Job | PathLike,
    output: PathLike | None = None,
    *,
    tolerance: float | None = None,
    relative_tolerance: float | None = None,
    cpu_limit: Duration | None = None,
    ranks: int | None = None,
    comm: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    walltime: Duration | None = None,
    groups: int | None = None,
    progress: ProgressChoice = None,
    start: Result | None = None,
) -> Result:
    """Solve a job, or the job of a TOML file. The numbers are the same, bit for bit, on any number of ranks.

    output: the file for the result and its checkpoints. With one, Ctrl-C, SIGUSR1, SIGTERM or SIGHUP saves the work
        and gives a result that is not `complete`. Without one, Ctrl-C raises KeyboardInterrupt.
    tolerance: the error to stay within. Trials choose what the job leaves out of dt, max_order, samples and
        memory_cutoff. The choice and its cost are shown unless `progress` is False, and kept in `Result.budget`.
    relative_tolerance: with a `tolerance`, the error of each current as a fraction of it. The default is 0.1.
    cpu_limit: the most CPU time to spend on a tolerance, given like `walltime`.
    ranks: the number of processes to start on this machine, from a script or notebook that no launcher started.
    comm: under mpirun, an mpi4py communicator. All its ranks make the call, and all get the result.
    resume, overwrite: go on from the output, or extend it; or else replace it.
    walltime: seconds, or a duration like "30m", "2h" or "1:30:00", after which the result is returned unfinished.
    groups: overrides the number of groups of ranks that share out the runs.
    progress: True shows a bar and the solver's messages, as `ranks` and `tolerance` do by default in a terminal or
        notebook. A function is called with (fraction of the work, time reached) after each step, on rank 0.
    start: the steady state of a similar job, to iterate from. Its memory time and sampling plan are taken over.
    """
    caller = Caller(comm, ranks, progress)
    if not (start is None or isinstance(start, Result)):
        raise checks.refusal("start", "the Result of a steady state", start)
    options = dict(tolerance=tolerance, cpu_limit=cpu_limit, resume=resume, overwrite=overwrite, walltime=walltime)
    options |= dict(relative_tolerance=relative_tolerance, groups=groups)
    result = caller.call_resumable(solve_task, caller.job(job), output=output, start=start, **options)
    if tolerance is not None and result.budget and result.budget.met:  # any other verdict is among the warnings
        caller.announce(result.budget.verdict())
    return result


def sweep(
    job: Job | PathLike,
    vary: Mapping[str, Iterable[Any]],
    output: PathLike | None = None,
    *,
    tolerance: float | None = None,
    relative_tolerance: float | None = None,
    cpu_limit: Duration | None = None,
    ranks: int | None = None,
    comm: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    walltime: Duration | None = None,
    groups: int | None = None,
    progress: ProgressChoice = None,
) -> Sweep:
    """Solve a job for each value of a key, as in vary={"parameters.V": [0, 0.5, 1]}. Several keys make a grid.

    The other arguments are those of `solve`. The ranks share out the points, each of which goes to the `output` when
    it is finished, and has the `tolerance` and `cpu_limit` to itself. A point that fails only gives a warning.
    """
    caller = Caller(comm, ranks, progress)
    if not isinstance(vary, Mapping):
        raise checks.refusal("vary", 'a dict like {"model.U": [0, 2, 4]}', vary)
    source = job if isinstance(job, Job) else checks.path("job", job, "a Job or the path of a job file")
    options = dict(tolerance=tolerance, cpu_limit=cpu_limit, resume=resume, overwrite=overwrite, walltime=walltime)
    options |= dict(relative_tolerance=relative_tolerance, groups=groups)
    task = partial(sweep_task, for_all_ranks=comm is not None)
    return caller.call_resumable(task, source, scan_of(vary).values, output=output, **options)


def converge(
    job: Job | PathLike,
    tolerance: float = 0.01,
    *,
    relative_tolerance: float | None = None,
    ranks: int | None = None,
    comm: Any = None,
    green: bool = False,
    estimator: str = "direct",
    progress: ProgressChoice = None,
) -> Convergence:
    """Solve the job, its neighbouring orders, half its step and a longer memory time, and bound each error.

    With `green`, the Green's functions and the spectra at the last time have to meet the tolerance too. The spectra
    are those of the `estimator`, which for a steady state may be "dyson".
    The other arguments are as for `solve`. The progress starts anew with each variant.
    """
    caller = Caller(comm, ranks, progress)
    tolerance, green = checks.positive("tolerance", tolerance), checks.flag("green", green)
    relative_tolerance = checks.fraction("relative_tolerance", relative_tolerance)
    options: dict[str, Any] = dict(relative_tolerance=relative_tolerance, green=green, estimator=estimator)
    return caller.call(converge_task, caller.job(job), tolerance, **options)


def green_functions(
    path: Result | PathLike,
    times: Times = None,
    *,
    samples: int | None = None,
    max_order: int | None = None,
    ranks: int | None = None,
    comm: Any = None,
    overwrite: bool = False,
    progress: ProgressChoice = None,
) -> GreenFunctions:
    """Compute the Green's functions of a Result, whose `green` they become, or of a result file, which stores them.

    times: one or more observation times, "all" for the two-time grid, or None for the last time.
    samples: for each (t, t′) and run; by default the total is that of the job, or 2²³ a run if that is more.
    max_order: the highest order of their diagrams, which may be above that of the propagators; by default the job's.
    overwrite: replace those that the file has.
    `ranks`, `comm` and `progress` are as for `solve`.
    """
    caller = Caller(comm, ranks, progress)
    source = path if isinstance(path, Result) else checks.path("path", path, "a Result or the path of its file")
    if not (times is None or isinstance(times, str)):
        times = checks.reals("times", times, "a number, a list of numbers or 'all'").ravel().tolist()
    samples, max_order = checks.count("samples", samples), checks.count("max_order", max_order)
    overwrite = checks.flag("overwrite", overwrite)
    file = source if isinstance(source, str) else None
    green = caller.call(
        green_task, source, times, samples=samples, max_order=max_order, overwrite=overwrite, writes=file
    )
    if isinstance(source, Result) and source.green is not green:  # local ranks had a copy of it
        return attach_green(source, green)
    return green
