import pytest


def pytest_itemcollected(item):
    """pytest-mpi would take this folder's name for its mark, and so skip every test here outside mpirun."""
    item.getparent(pytest.Dir).keywords = {}
