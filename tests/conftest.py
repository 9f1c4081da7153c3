import inspect
import signal

import pytest
import support
from hypothesis import settings

from inchworm_hpc.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# A shell makes its background jobs ignore Ctrl-C, which some tests press.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """Slow are the files that import `start` to run new processes, and the tests that call the module `exact`."""
    for item in items:
        starts_processes = getattr(item.module, "start", None) is support.start
        solves_exactly = "exact" in inspect.unwrap(item.function).__code__.co_names
        if starts_processes or solves_exactly:
            item.add_marker("slow")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process and in an empty folder. Returns its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return call
