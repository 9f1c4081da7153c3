"""The measures of distance that other tests rely on must not pass on what they cannot compare."""

import dataclasses

import numpy as np
import pytest
from support import STATIC, deviation, job_of, largest

import inchworm_hpc as iw


@pytest.fixture(scope="module")
def result():
    return iw.solve(job_of(STATIC, max_order=1, t_max=0.5))


def test_a_nan_in_any_column_fails(result):
    same = {name: result.mean(name) for name in result.columns}
    assert deviation(result, same) == 0
    for n, name in enumerate(result.columns):
        assert deviation(result, same | {name: same[name] + 0.25}) == pytest.approx(0.25)
        curves = result.curves.copy()
        curves[:, -1, :, n] = np.nan
        with pytest.raises(AssertionError, match="not finite"):
            deviation(dataclasses.replace(result, curves=curves), same)


def test_an_unknown_error_bar_fails_only_if_it_is_used(result):
    one_run, same = dataclasses.replace(result, curves=result.curves[:1]), {"up": result.mean("up")}
    assert deviation(one_run, same) == 0
    with pytest.raises(AssertionError, match="not finite"):
        deviation(one_run, same, sigmas=3)


def test_a_column_that_the_result_lacks_fails(result):
    for truth in ({"upp": 0}, {"up": 0, "current_left": 0}):
        with pytest.raises(iw.InputError, match="no column"):
            deviation(result, truth)
    with pytest.raises(AssertionError, match="nothing to compare"):
        deviation(result, {})
    with pytest.raises(AssertionError, match="nothing to compare"):
        largest([np.zeros(0)])
