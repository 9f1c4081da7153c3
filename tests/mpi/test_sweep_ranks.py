import numpy as np
import pytest
from support import SWEPT_JOB, finish, patched, start

import inchworm_hpc as iw

pytestmark = pytest.mark.slow

VARY = {"parameters.V": np.linspace(0, 3, 13)}
#: The second rank kills itself, or asks for a stop, as it begins its third point.
AT_THE_THIRD_POINT = """
import os, signal
from mpi4py import MPI
import inchworm_hpc.tasks.sweep as sweeping
solve_on, count = sweeping.solve_on, 0
def watched(*arguments, **options):
    global count
    count += 1
    if count == 3 and MPI.COMM_WORLD.rank == 1:
        os.kill(os.getpid(), signal.{})
    return solve_on(*arguments, **options)
sweeping.solve_on = watched
"""


@pytest.mark.thorough
def test_a_killed_sweep_resumes_to_the_same_bits_on_any_ranks(tmp_path):
    job, output = tmp_path / "job.toml", tmp_path / "S.h5"
    job.write_text(SWEPT_JOB.replace("max_order = 1", "max_order = 2"))
    expected = iw.sweep(job, VARY)
    words = "sweep", job, "--vary", "parameters.V=0:3:13", "--output", output, "--resume"

    assert finish(start(*words, ranks=2, program=patched(AT_THE_THIRD_POINT.format("SIGKILL"))))[0] not in (0, 75)
    kept = len(iw.load_sweep(output).solved)
    assert 0 < kept < 13
    status, _, err = finish(start(*words, ranks=3, program=patched(AT_THE_THIRD_POINT.format("SIGUSR1"))))
    assert (status in (0, 75), f"keeping {kept} point" in err) == (True, True)
    assert finish(start(*words, "--groups", 1, ranks=2))[0] == 0
    assert np.array_equal(iw.load_sweep(output).runs("current_left"), expected.runs("current_left"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["S.h5", "job.toml"]
