"""Holding BLAS to one thread. More would take the cores of other ranks, and sum in another order, which changes bits.

This module loads quickly, and without numpy.
"""

import contextlib
import importlib
import os
from collections.abc import Iterator
from typing import Any

#: A library reads these as it is loaded, so they suit a process of our own. Apple's Accelerate heeds nothing else.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

#: For each `one_thread` that is open, threadpoolctl's controller of the libraries that it holds.
_controllers: list[Any] = []


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Hold the libraries of a process that may be the user's, and give them their threads back afterwards."""
    from threadpoolctl import ThreadpoolController

    if any(os.environ.get(name) != "1" for name in ONE_THREAD):
        importlib.import_module("scipy.linalg")  # it may bring its own BLAS, and only a loaded one can be held
    controller = ThreadpoolController()
    with controller.limit(limits=1):
        _controllers.append(controller)
        try:
            yield
        finally:
            _controllers.remove(controller)


def hold_new_thread() -> None:
    """Extend any `one_thread` to the calling thread, for good. MKL and OpenMP keep a limit for each thread."""
    for controller in _controllers[-1:]:
        controller.limit(limits=1)
