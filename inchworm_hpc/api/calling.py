"""Where a collective function runs, and what its caller gets to see of it."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from inchworm_hpc.api import checks
from inchworm_hpc.api.progress import STYLES, Reporter, is_watched
from inchworm_hpc.api.streams import Forgiving, MessageFormatter
from inchworm_hpc.errors import InchwormError, InputError
from inchworm_hpc.io.jobs.jobfile import load_job
from inchworm_hpc.io.output import behind_link, claimed
from inchworm_hpc.job.job import Job
from inchworm_hpc.methods.wavefront import Progress
from inchworm_hpc.parallel.local import on_local_ranks
from inchworm_hpc.parallel.team import open_team

log = logging.getLogger("inchworm_hpc")
Value = TypeVar("Value")
ProgressChoice = bool | str | Progress | None


@contextlib.contextmanager
def _telling() -> Iterator[None]:
    """Show all messages, and not just the warnings. A level or a handler that the program has set is respected."""
    handler, level = logging.StreamHandler(Forgiving(sys.stderr)), log.level
    handler.setFormatter(MessageFormatter())
    if not log.hasHandlers():
        log.addHandler(handler)
    if level == logging.NOTSET and not log.isEnabledFor(logging.INFO):
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _clear_away(output: str) -> None:
    """Remove the lock and the draft of a rank that was killed. Those of a running job cannot be claimed, and stay."""
    path = behind_link(output)
    if Path(f"{path}.lock").exists():
        with contextlib.suppress(InchwormError, OSError), claimed(path, may_exist=True):
            Path(f"{path}.part").unlink(missing_ok=True)


class Caller:
    """The arguments `comm`, `ranks` and `progress`, which all computing functions share."""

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
        with open_team(self._comm) as world:
            return world.on_root(lambda: load_job(path))

    @contextlib.contextmanager
    def _watching(self, chooses: bool) -> Iterator[Progress | None]:
        choice = self._progress
        if choice is None and (chooses or self._ranks > 1) and is_watched():
            choice = "bar"
        with contextlib.ExitStack() as stack:
            if choice != "none" and (chooses or isinstance(choice, str)):
                stack.enter_context(_telling())
            yield stack.enter_context(contextlib.closing(Reporter(choice))) if isinstance(choice, str) else choice

    def call(
        self,
        function: Callable[..., Value],
        *arguments: Any,
        writes: str | None = None,
        saves: bool = False,
        chooses: bool = False,
        **keywords: Any,
    ) -> Value:
        """The value of a collective function that takes `comm` and `progress`.

        It `writes` that file, and `saves` its work there when it is stopped. One that `chooses` settings says so.
        """
        with self._watching(chooses) as progress:
            if self._ranks == 1:
                return function(*arguments, comm=self._comm, progress=progress, **keywords)
            try:
                return on_local_ranks(self._ranks, function, *arguments, progress=progress, saves=saves, **keywords)
            finally:
                if writes:
                    _clear_away(writes)
