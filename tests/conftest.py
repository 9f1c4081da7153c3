import pytest
import support
from hypothesis import settings

from inchworm_hpc.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """A file that imports `start` runs commands in new processes, so its tests count as slow."""
    for item in items:
        if getattr(item.module, "start", None) is support.start:
            item.add_marker("slow")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process and in an empty folder. Returns its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return call
