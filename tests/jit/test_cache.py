"""The kernel cache: that a second launch really finds its kernels, and that it says so if it cannot."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from support import finish, start

import inchworm_hpc as iw
from inchworm_hpc import jit

KERNEL = """
import json
import sys

half = 21
exec(sys.argv[1])
from inchworm_hpc import jit

@jit.lean_kernel
def twice(x):
    return 2 * x

print(json.dumps([twice(half), sum(twice.stats.cache_hits.values()), sum(twice.stats.cache_misses.values())]))
"""


@pytest.fixture
def launch(tmp_path):
    """Runs a small kernel in a new process. Returns whether it came from the cache, and the messages."""
    script, environment = tmp_path / "kernel.py", {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    script.write_text(KERNEL)

    def call(interference="", **variables):
        status, out, err = finish(start(script, interference, program=(sys.executable,), env=environment | variables))
        assert status == 0, err
        value, hits, misses = json.loads(out)
        assert value == 42 and hits + misses == 1
        return bool(hits), err

    return call


@pytest.mark.slow
def test_the_second_launch_finds_the_kernel_in_silence(launch):
    assert launch() == (False, "")
    assert launch() == (True, "")


@pytest.mark.slow
def test_a_renamed_private_call_is_reported_and_the_public_one_serves(launch):
    launch()
    renamed = """
from numba.core.caching import Cache
moved = Cache._load_overload
del Cache._load_overload
Cache.load_overload = lambda self, signature, context: context.refresh() or moved(self, signature, context)
"""
    is_hit, messages = launch(renamed)
    assert is_hit and "has changed a private part" in messages and "_load_overload" in messages


@pytest.mark.slow
def test_a_numba_that_ignores_our_cache_is_reported(launch):
    ignored = """
from numba.core.caching import NullCache
from numba.core.dispatcher import Dispatcher
Dispatcher._cache = property(lambda self: NullCache(), lambda self, cache: None)
"""
    is_hit, messages = launch(ignored)
    assert not is_hit and "compiled at every launch" in messages


@pytest.mark.slow
def test_a_damaged_entry_is_reported_and_replaced(launch, tmp_path):
    launch()
    (entry,) = (tmp_path / "cache").rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:100])
    is_hit, messages = launch()
    assert not is_hit and "cannot be read" in messages and "private" not in messages
    assert launch() == (True, "")


@pytest.mark.slow
def test_two_kinds_of_processor_share_no_file(launch, tmp_path):
    """numba writes a kernel's index without a lock, so any file that both wrote could name the other's code."""
    launch()
    first = {path: path.read_bytes() for path in (tmp_path / "cache").rglob("*.nb?")}
    assert launch(NUMBA_CPU_NAME="generic") == (False, "")
    assert len(first) == 2 and all(path.read_bytes() == data for path, data in first.items())
    assert len(list((tmp_path / "cache").rglob("*.nb?"))) == 4


@pytest.mark.slow
def test_the_code_for_other_types_is_never_run(launch, tmp_path):
    """Two jobs that compile at once can give their entries the same number."""
    launch()
    launch("half = 21.0")
    for_integers, for_floats = sorted((tmp_path / "cache").rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    is_hit, messages = launch("half = 21.0")
    assert not is_hit and "cannot be read" in messages


def test_the_cache_key_follows_imports(tmp_path):
    package = tmp_path / "inchworm_hpc"
    files = {
        "a/kernel.py": "from inchworm_hpc.jit import kernel\nfrom inchworm_hpc.b import module\nfrom .near import X",
        "a/near.py": "import inchworm_hpc.b.far",
        "b/module.py": "from inchworm_hpc.c import (\n    Y,\n)",
        "b/far.py": "import numpy",
        "c/__init__.py": "Y = 1",
        "b/unused.py": "from inchworm_hpc.a.kernel import f",
    }
    for name, text in files.items():
        (package / name).parent.mkdir(parents=True, exist_ok=True)
        (package / name).write_text(text)
    assert {str(path.relative_to(package)) for path in jit.kernel_sources(package)} == set(files) - {"b/unused.py"}


def test_a_changed_constant_changes_the_cache(tmp_path, monkeypatch):
    package = shutil.copytree(Path(iw.__file__).parent, tmp_path / "inchworm_hpc")
    sources = jit.kernel_sources(package)
    monkeypatch.setattr(jit, "kernel_sources", lambda: sources)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    before = jit.cache_folder.__wrapped__()
    with open(package / "contour" / "step" / "quadrature.py", "a") as file:
        file.write("STENCIL = 4\n")
    assert jit.cache_folder.__wrapped__() != before
