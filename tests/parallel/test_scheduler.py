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


def test_groups_get_equally_many_runs():
    assert [group_count(*case) for case in ((2, 8), (64, 8), (100, 8), (4096, 8), (4096, 7))] == [1, 2, 2, 8, 7]
