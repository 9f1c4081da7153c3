"""A stop leaves the thread of the set-up running, while the main thread saves and warns."""

from support import DRIVEN, job_of

from inchworm_hpc.job.job import impurity_of


def test_a_lead_outlives_the_remembered_impurity_that_it_came_from():
    """That thread makes jobs of its own, so a job's impurity may be forgotten and built anew between any two lines."""
    job = job_of(DRIVEN)
    first = impurity_of(job)
    for steps in range(1, 10):
        job_of(DRIVEN, t_max=0.05 * steps)
    assert impurity_of(job) is not first
    assert [impurity_of(job).channel_size(lead) for lead in first.leads] == [1, 1]
