import gc
import os
import signal

import pytest
from hypothesis import settings

from inchworm_hpc.cli.main import main
from inchworm_hpc.parallel.threads import ONE_THREAD

# Before numpy is loaded: the exact solutions would else take the core of the other worker.
os.environ.update(ONE_THREAD)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# A shell makes its background jobs ignore Ctrl-C, which some tests press.
signal.signal(signal.SIGINT, signal.default_int_handler)


#: These tests need few of the solver's kernels or none, and together take as long as compiling them all.
FEW_KERNELS = (
    "tests/jit/",
    "tests/test_layout.py",
    "tests/physics/test_hybridization.py",
    "tests/sampling/test_kernels.py",
    "tests/mpi/test_faults.py::test_a_cold_a_damaged",
    "tests/diagrams/",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The first worker of pytest-xdist starts with those, in their order, while the second compiles."""
    for item in items:
        if item.get_closest_marker("thorough"):
            item.add_marker("slow")
    items.sort(key=lambda item: [*map(item.nodeid.startswith, FEW_KERNELS), True].index(True))


def pytest_collection_finish():
    """Searching all the loaded modules for garbage, again and again, would take a twentieth of the time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def kernels():
    """With a cold cache, each worker would else compile every kernel for itself."""
    if os.environ.get("PYTEST_XDIST_WORKER") == "gw1":
        from inchworm_hpc.parallel.team import Team
        from inchworm_hpc.runner.compiling import KERNELS, compile_once

        for name in KERNELS:
            compile_once(name, Team())


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process and in an empty folder. Returns its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return call
