"""Compilation of kernels, with a cache on disk that cannot go stale."""

import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def cache_folder() -> str | None:
    """A writable folder named after the kernels' sources, or None to compile in memory.

    numba checks only the file that defines a kernel, so it would miss a change to one that it calls.
    """
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    digest = hashlib.sha256(
        b"".join(
            text for text in sources if b"inchworm_hpc.jit" in text or b"import numba" in text or b"from numba" in text
        )
    )
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = os.path.join(os.path.expanduser(root), "inchworm-hpc", digest.hexdigest()[:16])
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def ready_marker(name: str) -> Path | None:
    """A file to create once a set of kernels is cached. Its name covers what else makes numba recompile."""
    installation = f"{__file__} {os.path.getmtime(__file__)} {numba.__version__} {sys.version} {get_host_cpu_name()}"
    folder = cache_folder()
    return Path(folder, f"{name}-{hashlib.sha256(installation.encode()).hexdigest()[:8]}.ready") if folder else None


class _ForgivingCache(FunctionCache):
    """A damaged entry or a full disk costs a compilation, not the job."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


def _compile(function: Function, **options: Any) -> Function:
    compiled = numba.njit(function, error_model="numpy", **options)
    if folder := cache_folder():
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
        try:
            compiled._cache = _ForgivingCache(function)
        except RuntimeError:  # numba could not write there after all
            pass
        finally:
            numba.config.CACHE_DIR = previous
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """Compile a function that Python calls, without numba's allocator: it cannot create arrays."""
    return _compile(function, _nrt=False)


def helper(function: Function, **options: Any) -> Function:
    """Compile a function that only kernels call. It creates no arrays and counts no references."""
    options |= {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(function, error_model="numpy", **options))


def inlined(function: Function) -> Function:
    """A helper for the innermost loops, merged into its callers."""
    return helper(function, forceinline=True)


def reordered(function: Function) -> Function:
    """A helper whose sums may be regrouped for SIMD. The grouping depends on their length alone."""
    return helper(function, fastmath={"reassoc", "contract"})


def view(function: Function) -> Function:
    """A helper that returns a slice. numba allows that without reference counts only by inlining it."""
    return cast(Function, numba.njit(function, inline="always"))
