"""Finding a result's propagators, wherever they are kept, and saving the result with them."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from inchworm_hpc.accuracy.trials import first_checkpoint
from inchworm_hpc.errors import InputError, log
from inchworm_hpc.io.output import behind_link, claimed
from inchworm_hpc.io.results.formats import Arrays
from inchworm_hpc.io.results.resultfile import Checkpoint, Stored, write_checkpoint
from inchworm_hpc.io.results.shelf import Shelf
from inchworm_hpc.job.solver import distinct_runs
from inchworm_hpc.parallel.team import Team, open_team
from inchworm_hpc.results.result import ON_RANK_ZERO, Result
from inchworm_hpc.runner.checkpoints import unstarted


class Lost(InputError):
    """A result's propagators are gone. The message says why."""


@contextlib.contextmanager
def holding(path: Path | None, comm: Any, may_exist: bool) -> Iterator[Team]:
    """The ranks of `comm`. The first of them holds any file against other writers, and all learn if it cannot."""
    with open_team(comm) as world, contextlib.ExitStack() as stack:
        if path:
            world.on_root(lambda: stack.enter_context(claimed(path, may_exist)))
        yield world


def located(result: Result, path: Path | None, world: Team) -> Result:
    """The result as a user gets it, knowing where its propagators are: in this file, if there is one."""
    if world.rank:
        return replace(result, propagators=ON_RANK_ZERO)
    return replace(result, propagators=path.absolute()) if path else result


def _version_of(path: Path) -> tuple[int, int] | None:
    try:
        return path.stat().st_ino, path.stat().st_mtime_ns
    except OSError:
        return None


class _OwnFile:
    """The file that a result came from. It may have been extended or replaced since, or be so at any moment."""

    def __init__(self, path: Path, result: Result) -> None:
        self._stored, self._version = Stored(path), _version_of(path)
        if not self._version:
            raise Lost(f"its file {path} is gone")
        try:
            self._checkpoint = self._stored.checkpoint()
            found = self._checkpoint.result
            if found.job != result.job or not np.array_equal(found.curves, result.curves, equal_nan=True):
                raise Lost(f"its file {path} holds another result by now")
            self._stored.state(0)
        except InputError as error:
            raise Lost(str(error)) from None

    def state(self, run: int) -> Arrays:
        state = self._stored.state(run)
        if _version_of(self._stored.path) != self._version:
            raise InputError(f"{self._stored.path} changed while it was read: load it again")
        return state

    def checkpoint(self, result: Result) -> Checkpoint:
        states = map(self.state, range(distinct_runs(result.job.solver)))
        return replace(self._checkpoint, result=result, states=states)


def propagators_of(result: Result) -> Shelf | _OwnFile:
    """The place from which the result's propagators can be read. Raises Lost if there is none."""
    place = result.propagators
    if isinstance(place, Path):
        return _OwnFile(place, result)
    if isinstance(place, Shelf):
        if loss := place.loss():
            raise Lost(loss)
        return place
    if place == ON_RANK_ZERO:
        raise Lost("rank 0 of its communicator has them, so call this on all ranks, with that comm")
    raise Lost("a part of a study does not keep them")


def _checkpoint_of(result: Result, path: Path) -> Checkpoint:
    try:
        return propagators_of(result).checkpoint(result)
    except Lost as loss:
        if result.is_steady and result.complete:  # all is in its records
            return unstarted(result)
        if not result.steps_done.any() and not result.timings["samples"]:
            return first_checkpoint(result)
        log.warning(
            f"{path} gets the curves but no propagators, since {loss}. It can be read and merged, but neither "
            "extended nor given new Green's functions"
        )
        return Checkpoint(result, [])


def save(result: Result, output: str | os.PathLike[str], overwrite: bool, comm: Any) -> None:
    """See `Result.save`."""
    if Path(output).suffix.lower() == ".csv":
        raise InputError(f"save writes HDF5, and {output} is named as a table: use to_pandas().to_csv")
    path = behind_link(output)
    if comm is None and result.propagators == ON_RANK_ZERO:
        log.warning(f"only rank 0 saves {path}, and this rank does not wait for it: give save the comm")
        return
    with holding(path, comm, overwrite) as world:
        world.on_root(lambda: write_checkpoint(path, _checkpoint_of(result, path)))
