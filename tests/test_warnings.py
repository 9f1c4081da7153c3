"""Jobs and results that would be wrong in silence without a warning."""

from support import STATIC, job_of

from inchworm_hpc.model.resolution import is_resolved, resolution_warnings


def test_only_the_step_decides_whether_a_job_is_resolved():
    forgetful = job_of(STATIC, memory_cutoff=0.6)
    assert is_resolved(forgetful) and resolution_warnings(forgetful)
    assert not is_resolved(job_of(STATIC | {"U": 100}))
