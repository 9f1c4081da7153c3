"""Where a task runs, and what its caller gets to see of it. A task is a function of `tasks` that all ranks call."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from inchworm_hpc.api import checks
from inchworm_hpc.api.process import showing_messages
from inchworm_hpc.api.progress import STYLES, Reporter, is_watched
from inchworm_hpc.errors import InchwormError, InputError, log
from inchworm_hpc.io.jobs.jobfile import load_job
from inchworm_hpc.io.output import behind_link, claimed
from inchworm_hpc.job.job import Job
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.team import open_team

Value = TypeVar("Value")
ProgressChoice = bool | str | Progress | None


def on_root(comm: Any, action: Callable[[], Value]) -> Value:
    """Let rank 0 of the communicator act, and give all its ranks the value or the InchwormError."""
    with open_team(comm) as world:
        return world.on_root(action)


def _clear_away(output: str) -> None:
    """Remove the lock and the draft of a rank that was killed. Those of a running job cannot be claimed, and stay."""
    path = behind_link(output)
    if Path(f"{path}.lock").exists():
        with contextlib.suppress(InchwormError, OSError), claimed(path, may_exist=True):
            Path(f"{path}.part").unlink(missing_ok=True)


class Caller:
    """Calls tasks as the arguments `comm`, `ranks` and `progress` ask, which all computing functions share."""

    def __init__(self, comm: Any, ranks: int | None, progress: ProgressChoice) -> None:
        if comm is not None and not hasattr(comm, "Get_rank"):
            raise checks.refusal("comm", "an mpi4py communicator (a number of processes goes into `ranks`)", comm)
        if comm is not None and ranks is not None:
            raise InputError("ranks: starts new processes, so it cannot be combined with comm, which has its own")
        self._comm, self._ranks = comm, checks.count("ranks", ranks) or 1
        if isinstance(progress, bool | np.bool_):
            progress = "auto" if progress else "none"
        if not (progress is None or callable(progress) or (isinstance(progress, str) and progress in STYLES)):
            raise checks.refusal("progress", 'True, False, "bar", "lines" or a function of (fraction, time)', progress)
        self._progress = progress

    def job(self, job: Job | checks.PathLike) -> Job:
        """The job itself, or that of a file, which one rank reads."""
        if isinstance(job, Job):
            return job
        path = checks.path("job", job, "a Job or the path of a job file")
        return on_root(self._comm, lambda: load_job(path))

    def announce(self, message: str) -> None:
        """Log a message once for all ranks, and show it unless `progress` is False."""
        if self._comm is None or self._comm.Get_rank() == 0:
            with contextlib.nullcontext() if self._progress == "none" else showing_messages():
                log.info(message)

    def call(
        self,
        task: Callable[..., Value],
        *arguments: Any,
        writes: str | None = None,
        saves: bool = False,
        chooses: bool = False,
        **keywords: Any,
    ) -> Value:
        """Return task(*arguments, comm=..., progress=..., **keywords).

        The task `writes` that file, and `saves` its work there when it is stopped. If it `chooses` settings, its
        messages are shown by default, since they say what it chose.
        """
        progress = self._progress
        if progress is None and (chooses or self._ranks > 1) and is_watched():
            progress = "bar"
        with contextlib.ExitStack() as stack:
            if progress != "none" and (chooses or isinstance(progress, str)):
                stack.enter_context(showing_messages())
            if isinstance(progress, str):
                progress = stack.enter_context(contextlib.closing(Reporter(progress)))
            if self._ranks == 1:
                return task(*arguments, comm=self._comm, progress=progress, **keywords)
            from inchworm_hpc.parallel.local import on_local_ranks  # no other call has to wait for its imports

            if writes:
                stack.callback(_clear_away, writes)
            return on_local_ranks(self._ranks, task, *arguments, progress=progress, saves=saves, **keywords)

    def call_resumable(self, task: Callable[..., Value], *arguments: Any, output: Any, **options: Any) -> Value:
        """Check the options that `solve` and `sweep` share, and call the task with them."""
        path = None if output is None else checks.path("output", output)
        has_tolerance = options["tolerance"] is not None
        options |= {
            "tolerance": checks.positive("tolerance", options["tolerance"]) if has_tolerance else None,
            "relative_tolerance": checks.fraction("relative_tolerance", options["relative_tolerance"]),
            "cpu_limit": checks.duration("cpu_limit", options["cpu_limit"]),
            "resume": checks.flag("resume", options["resume"]),
            "overwrite": checks.flag("overwrite", options["overwrite"]),
            "walltime": checks.duration("walltime", options["walltime"]),
            "groups": checks.count("groups", options["groups"]),
        }
        return self.call(task, *arguments, path, writes=path, saves=bool(path), chooses=has_tolerance, **options)
