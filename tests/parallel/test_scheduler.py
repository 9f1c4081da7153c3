"""How work is handed out, and how ranks form groups."""

from hypothesis import given
from hypothesis import strategies as st

from inchworm_hpc.parallel.scheduler import Schedule, group_count


@given(st.integers(0, 5000), st.floats(1e-7, 10), st.integers(1, 100), st.randoms())
def test_a_schedule_gives_out_every_unit_once(units, seconds, ranks, random):
    schedule = Schedule(units, seconds, ranks)
    given_out = [unit for rank in range(not schedule.static, ranks) for unit in schedule.opening(rank)]
    while not schedule.static and (chunk := schedule.take(random.random() < 0.5)):
        given_out += chunk
    assert given_out == list(range(units))


@given(st.integers(1, 5000), st.integers(1, 64))
def test_groups_get_equally_many_runs(ranks, runs):
    groups = group_count(ranks, runs)
    assert runs % groups == 0 and groups <= min(ranks, group_count(2 * ranks, runs))


def test_a_few_ranks_form_one_group_and_very_many_one_for_each_run():
    assert group_count(2, 8) == 1 < group_count(100, 8) < group_count(4096, 8) == 8
    assert group_count(4096, 7) == 7
