"""Compilation of kernels, with a cache on disk that cannot go stale."""

import ast
import contextlib
import functools
import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features

from inchworm_hpc.errors import log

Function = TypeVar("Function", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parents[1]
_DEFINES_KERNELS = re.compile(rb"(?m)^\s*(from inchworm_hpc\.jit import|import numba|from numba|@jit\.)")
#: An indented import is for type checkers or within a function, so no kernel has its values.
_IMPORT = re.compile(rb"(?m)^(from \S+ import (?:\([^)]*\)|.*)|import .*)")


def _import_statements(source: bytes) -> Iterator[ast.stmt]:
    """Parsing whole files would slow every launch."""
    for statement in _IMPORT.findall(source):
        with contextlib.suppress(SyntaxError):  # a line of prose
            yield from ast.parse(statement).body


def _imported_files(path: Path, package: Path) -> Iterator[Path]:
    """The package's own files that this one imports."""
    for node in _import_statements(path.read_bytes()):
        if isinstance(node, ast.Import):
            folder, names = package.parent, [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            folder = path.parents[node.level - 1] if node.level else package.parent
            names = [f"{node.module or ''}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            target = folder.joinpath(*name.split("."))
            if target.is_relative_to(package):  # it is a module or a package, or else a name in one
                files = [Path(f"{base}{end}") for base in (target, target.parent) for end in (".py", "/__init__.py")]
                yield from [file for file in files if file.is_file()][:1]


@functools.cache
def kernel_sources(package: Path = _PACKAGE) -> list[Path]:
    """The files that define kernels, and all that they import: a kernel may have any of their constants in it."""
    found = {path for path in package.rglob("*.py") if _DEFINES_KERNELS.search(path.read_bytes())}
    unread = list(found)
    while unread:
        new = set(_imported_files(unread.pop(), package)) - found
        found |= new
        unread += new
    return sorted(found)


def _writable(folder: str) -> str | None:
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


@functools.cache
def cache_folder() -> str | None:
    """A writable folder named after the kernels' sources, or None to compile in memory.

    numba checks only the file that defines a kernel, so it would miss a change to one that it uses.
    """
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in kernel_sources()))
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return _writable(os.path.join(os.path.expanduser(root), "inchworm-hpc", digest.hexdigest()[:16]))


@functools.cache
def _machine_code_folder() -> str | None:
    """The part of the cache for this kind of processor, this numba and this Python.

    numba numbers a kernel's files without a lock. In one folder, a processor could be given another's machine code.
    """
    processor = get_host_cpu_name(), get_host_cpu_features(), numba.config.CPU_NAME, numba.config.CPU_FEATURES
    digest = hashlib.sha256(f"{processor} {numba.__version__} {sys.version}".encode())
    folder = cache_folder()
    return folder and _writable(os.path.join(folder, digest.hexdigest()[:16]))


def ready_marker(name: str) -> Path | None:
    """A file to create once a set of kernels is cached. Its name covers what else makes numba recompile."""
    stamps = [path.stat().st_mtime for path in kernel_sources()]
    installation, folder = f"{__file__} {stamps}", _machine_code_folder()
    return Path(folder, f"{name}-{hashlib.sha256(installation.encode()).hexdigest()[:8]}.ready") if folder else None


@functools.cache
def _say_once(message: str) -> None:
    log.warning(message)


def _report_private_call(error: Exception, consequence: str) -> None:
    _say_once(
        f"numba {numba.__version__} has changed a private part that inchworm-hpc calls ({error}), so {consequence}. "
        "The results are not affected. Use an earlier numba, and please report this"
    )


class _KernelCache(FunctionCache):
    """A damaged entry or a full disk costs a compilation and a message, not the job."""

    def _load_quickly(self, signature: Any, context: Any) -> Any:
        """numba's public method first loads all that it takes to compile, which is a third of a launch."""
        try:
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except (ImportError, AttributeError, TypeError) as error:
            found = super().load_overload(signature, context)  # if this fails too, the entry is to blame
            _report_private_call(error, "each launch takes longer")
            return found

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = self._load_quickly(signature, context)
            if found and tuple(found.signature.args) != tuple(signature):
                raise LookupError("two jobs have saved the code for different types of arguments under one number")
            return found
        except Exception as error:  # unpickling a damaged file can raise anything
            _say_once(f"kernels in {cache_folder()} cannot be read ({type(error).__name__}), and are compiled again")
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception as error:
            reason = getattr(error, "strerror", None) or type(error).__name__
            _say_once(f"kernels cannot be saved in {cache_folder()} ({reason}), so the next launch compiles them again")


def _compile(function: Function, **options: Any) -> Function:
    """numba has no public way to give a function a cache of our own, so this sets the private attribute."""
    compiled, folder = numba.njit(function, error_model="numpy", **options), _machine_code_folder()
    if not folder or numba.config.DISABLE_JIT:
        return cast(Function, compiled)
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        compiled._cache = _KernelCache(function)
        if not str(compiled.stats.cache_path).startswith(folder):
            raise AttributeError("its functions ignore `_cache`")
    except (AttributeError, TypeError, RuntimeError) as error:
        _report_private_call(error, "kernels are compiled at every launch")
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


def view(function: Function) -> Function:
    """A helper that returns a slice. numba allows that without reference counts only by inlining it."""
    return cast(Function, numba.njit(function, inline="always"))
