"""All that precedes the first row is stopped, saved and resumed: compiling, order 1, the pilot and the trial."""

import os
import signal
import threading
from collections import Counter

import h5py
import numpy as np
import pytest
from support import DRIVEN, STATIC, job_of

import inchworm_hpc as iw
from inchworm_hpc import jit
from inchworm_hpc.io.results.resultfile import Stored
from inchworm_hpc.methods import differential
from inchworm_hpc.methods.differential import Differential
from inchworm_hpc.parallel import scheduler
from inchworm_hpc.runner import checkpoints, compiling
from inchworm_hpc.sampling.qmc import pilot

SMALL = {"max_order": 2, "runs": 2, "t_max": 0.2, "samples": 64}
JOBS = {
    "static": job_of(STATIC, **SMALL),
    "driven": job_of(DRIVEN, **SMALL),
    "target": job_of(STATIC, **SMALL | {"t_max": 0.1, "target_error": 4e-7}),
}


def stop():
    os.kill(os.getpid(), signal.SIGUSR1)


class Allocation:
    """Counts the pieces of work, each a row or a stratum of the pilot, and signals after every so many."""

    def __init__(self, monkeypatch):
        self.pieces, self.length = Counter(), None
        monkeypatch.setattr(scheduler, "_LONGEST_SECONDS", 0)  # one stratum to a chunk
        self._watch(monkeypatch, pilot, "train", lambda *_: "pilot")
        self._watch(monkeypatch, Differential, "advance", lambda method, *_: "row" if method.sampler else "order 1")

    def _watch(self, monkeypatch, owner, name, kind):
        original = getattr(owner, name)

        def watched(*arguments):
            value = original(*arguments)
            self.pieces[kind(*arguments)] += 1
            if self.length and self.pieces.total() % self.length == 0:
                stop()
            return value

        monkeypatch.setattr(owner, name, watched)

    def solve(self, *arguments, length=None, **options):
        """The result, and the pieces that it took."""
        self.pieces, self.length = Counter(), length
        return iw.solve(*arguments, **options), self.pieces


@pytest.fixture
def allocation(monkeypatch):
    iw.solve(JOBS["static"])  # compiles, which would count as work
    return Allocation(monkeypatch)


@pytest.mark.thorough
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_allocations_of_one_piece_repeat_nothing_and_give_the_same_bits(job, allocation, tmp_path):
    whole, needed = allocation.solve(job)
    done = Counter()
    for _ in range(needed.total()):
        result, pieces = allocation.solve(job, tmp_path / "r.h5", resume=True, length=1)
        done += pieces
    assert result.complete and done == needed and len(needed) == 3
    assert result.job == whole.job and np.array_equal(result.curves, whole.curves)


def test_timed_checkpoints_hold_the_preparation(allocation, tmp_path, monkeypatch):
    """The process dies without a signal, as it begins the third stratum."""
    job = JOBS["static"].with_settings({"checkpoint.every_seconds": 1e-9})
    whole, needed = allocation.solve(job)
    train = pilot.train

    def die(*arguments):
        if allocation.pieces["pilot"] == 2:
            raise SystemExit
        train(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(pilot, "train", die)
        allocation.solve(job, tmp_path / "r.h5")
    result, pieces = allocation.solve(job, tmp_path / "r.h5", resume=True)
    assert (pieces["order 1"], pieces["pilot"]) == (0, needed["pilot"] - 2)
    assert np.array_equal(result.curves, whole.curves)


@pytest.mark.slow
@pytest.mark.parametrize("length", [2, 7], ids=["early", "late"])
@pytest.mark.parametrize("name", ["static", "target"])
def test_a_preparation_for_another_t_max_is_ignored(allocation, tmp_path, name, length):
    longer = JOBS[name].with_settings({"solver.t_max": JOBS[name].solver.t_max + 0.05})
    allocation.solve(JOBS[name], tmp_path / "r.h5", length=length)
    (result, pieces), (whole, needed) = (
        allocation.solve(longer, tmp_path / "r.h5", resume=True),
        allocation.solve(longer),
    )
    assert pieces == needed and np.array_equal(result.curves, whole.curves)


def test_a_pilot_for_other_strata_is_ignored(allocation, tmp_path, monkeypatch):
    job, strata_of = JOBS["static"], differential.self_energy_strata
    whole, needed = allocation.solve(job)

    def fewer(tapes):
        return {key: tape for key, tape in tapes.items() if key != (2, 1, 1)}

    with monkeypatch.context() as patch:
        patch.setattr(
            differential, "self_energy_strata", lambda tapes, *rest, **more: strata_of(fewer(tapes), *rest, **more)
        )
        allocation.solve(job, tmp_path / "r.h5", length=7)
    result, pieces = allocation.solve(job, tmp_path / "r.h5", resume=True)
    assert pieces == needed and np.array_equal(result.curves, whole.curves)


def test_green_functions_and_more_runs_keep_the_pilot(allocation, tmp_path):
    allocation.solve(JOBS["static"], path := tmp_path / "r.h5")
    iw.green_functions(path, samples=16)
    _, pieces = allocation.solve(JOBS["static"].with_settings({"solver.runs": 3}), path, resume=True)
    assert list(pieces) == ["row"]


def test_a_finished_trial_leaves_the_file(allocation, tmp_path):
    allocation.solve(JOBS["target"], path := tmp_path / "r.h5", length=1)
    assert Stored(path).trial() and iw.load_result(path).timings["samples"] == 0
    allocation.solve(JOBS["target"], path, resume=True)
    with h5py.File(path) as file:
        assert "trial" not in file


@pytest.fixture
def endless():
    """Work that gets a signal, and then lasts until the test has ended."""
    ended = threading.Event()

    def work(*_arguments):
        stop()
        assert ended.wait(60), "the signal had to wait"

    yield work
    ended.set()


@pytest.mark.parametrize("job", [JOBS["target"], job_of(STATIC, method="bare", **SMALL)], ids=["target", "bare"])
def test_a_signal_does_not_wait_for_the_compiler(job, endless, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jit, "ready_marker", lambda _method: tmp_path / "missing")
        patch.setattr(compiling, "_compile", endless)
        assert not iw.solve(job, tmp_path / "r.h5").complete
    whole = iw.solve(job)
    assert np.array_equal(iw.load_result(tmp_path / "r.h5").curves, whole.curves[:, :1])
    assert np.array_equal(iw.solve(job, tmp_path / "r.h5", resume=True).curves, whole.curves)


def test_a_signal_during_set_up_leaves_the_file_as_it_was(endless, tmp_path, monkeypatch):
    iw.solve(JOBS["static"], path := tmp_path / "r.h5")
    before = path.read_bytes()
    monkeypatch.setattr(checkpoints, "problem_of", endless)
    assert not iw.solve(JOBS["static"].with_settings({"solver.t_max": 0.3}), path, resume=True).complete
    assert path.read_bytes() == before
