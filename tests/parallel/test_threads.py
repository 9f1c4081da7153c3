"""BLAS has one thread, wherever and whenever it is called."""

import json
import sys
import threading

import pytest
import threadpoolctl
from support import finish, start

from inchworm_hpc.parallel import local
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import open_team
from inchworm_hpc.parallel.threads import ONE_THREAD

TWO_THREADS = dict.fromkeys(ONE_THREAD, "2")


class LimitedByThread(threading.local):
    """Stands for MKL, or an OpenBLAS with OpenMP: each thread has its own limit."""

    user_api = internal_api = prefix = filepath = "blas"
    num_threads = 8

    def info(self, **_options):
        return {"user_api": self.user_api, "prefix": self.prefix, "num_threads": self.num_threads}

    def set_num_threads(self, count):
        self.num_threads = count


def test_the_thread_of_the_set_up_is_held_too(monkeypatch):
    library = LimitedByThread()
    monkeypatch.setattr(
        threadpoolctl.ThreadpoolController, "__init__", lambda self: setattr(self, "lib_controllers", [library])
    )

    def in_background():
        thread, limit = Stopper(1e3).interruptibly(lambda: (threading.current_thread(), library.num_threads))
        assert thread is not threading.current_thread()
        return limit

    with open_team(None):
        assert (library.num_threads, in_background()) == (1, 1)
    assert (library.num_threads, in_background()) == (8, 8)


def printed_by(code):
    status, out, err = finish(start("-c", code, program=[sys.executable], env=TWO_THREADS))
    assert status == 0, err
    return json.loads(out)


@pytest.mark.slow
def test_a_library_that_a_solve_loads_is_held_and_then_released():
    within, afterwards, at_first = printed_by(
        """
from threadpoolctl import threadpool_info
from inchworm_hpc.parallel.team import open_team
def limits():
    return sorted({library["num_threads"] for library in threadpool_info()})
at_first = limits()
with open_team(None):
    import scipy.linalg, scipy.optimize, scipy.special
    within = limits()
print([within, limits(), at_first])"""
    )
    assert set(within) <= {1} and afterwards == at_first


def test_the_command_tells_the_libraries_before_it_loads_them():
    """That is the only way to hold Apple's Accelerate."""
    environment, has_numpy = printed_by(
        """
import json, os, sys
from inchworm_hpc.cli import main
main.main = lambda: print(json.dumps([dict(os.environ), "numpy" in sys.modules]))
main.command()"""
    )
    assert environment["VECLIB_MAXIMUM_THREADS"] == environment["OMP_NUM_THREADS"] == "1" and not has_numpy


def test_local_ranks_are_told_whatever_the_caller_has(monkeypatch):
    for name, value in TWO_THREADS.items():
        monkeypatch.setenv(name, value)
    assert ONE_THREAD.items() <= local._local_environment().items()
