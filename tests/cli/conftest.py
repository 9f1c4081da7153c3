import pytest


@pytest.fixture
def ok(cli):
    """Runs a command that has to succeed. Returns its output and messages."""

    def call(*words):
        status, out, err = cli(*words)
        assert status == 0, err
        return out, err

    return call
