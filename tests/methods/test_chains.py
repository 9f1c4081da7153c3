"""The two Metropolis methods."""

import functools

import exact
import numpy as np
import pytest
from support import DRIVEN, STATIC, deviation, job_of, largest, reference_job

import inchworm_hpc as iw

CHAINS = {
    "bare": {"method": "bare", "max_order": None, "samples": 60000},
    "one step": {"method": "finite-step", "samples": 4000},
    "three steps": {"method": "finite-step", "samples": 4000, "inch_steps": 3},
    "from the start": {"method": "finite-step", "samples": 4000, "inch_steps": 16},
}
SYSTEMS = {"static": STATIC, "driven": DRIVEN}
GRID = {"t_max": 0.8, "dt": 0.1, "runs": 16}


@functools.cache
def answers(system):
    """From diagonalisation, and from the default method."""
    default = iw.solve(job_of(SYSTEMS[system], **GRID))
    truth, _ = exact.full_diagonalisation(SYSTEMS[system], default.times)
    return truth, {name: default.mean(name) for name in exact.STATES}


@pytest.mark.thorough
@pytest.mark.parametrize("settings", CHAINS.values(), ids=CHAINS)
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_methods_agree_with_each_other_and_with_diagonalisation(system, settings):
    result = iw.solve(job_of(SYSTEMS[system], **GRID, **settings))
    for other in answers(system):
        assert deviation(result, other, sigmas=4.5) < 1e-4
    assert largest(result.error(name) for name in exact.STATES) < 5e-3
    assert result.columns == (*exact.STATES, "magnetization")


@pytest.mark.slow
def test_finite_steps_approach_the_differential_method():
    def at_order_one(**solver):
        return iw.solve(reference_job("kondo_order1", t_max=0.8, **solver)).mean("down")[-1]

    limit = at_order_one(dt=0.025)
    off = [abs(at_order_one(method="finite-step", dt=dt, samples=8000) - limit) for dt in (0.2, 0.1, 0.05)]
    assert off[0] > 1.4 * off[1] > 1.4**2 * off[2]


@pytest.mark.slow
def test_the_bare_error_grows_exponentially_and_the_inchworm_error_does_not():
    bare = iw.solve(
        reference_job("kondo_order3", method="bare", max_order=100, t_max=0.9, dt=0.3, samples=20000, runs=32)
    )
    error, sign = bare.error("up"), bare.diagnostics["average_sign"].mean(0)
    assert error[3] > 2.5 * error[2] > 2.5**2 * error[1]
    assert sign[0] == 1 > 3 * sign[2] > 9 * sign[3]
    inchworm = iw.solve(reference_job("kondo_order2", t_max=6, samples=64, runs=16)).error("up")
    assert inchworm[120] < 4 * inchworm[40]


def test_a_lost_sign_is_reported():
    result = iw.solve(reference_job("kondo_order3", method="bare", max_order=100, t_max=3, dt=3, samples=2000))
    assert any("sign" in text for text in result.warnings())


@pytest.mark.parametrize("method", ["bare", "finite-step"])
def test_the_statistics_of_the_chains_are_stored(method, tmp_path):
    iw.solve(job_of(STATIC, method=method, max_order=2, dt=0.2, runs=2, samples=3000), tmp_path / "r.h5")
    result = iw.load_result(tmp_path / "r.h5")
    orders, moves = result.diagnostics["order_histogram"].sum((0, 1)), result.diagnostics["move_counts"].sum((0, 1))
    assert orders[:3].all() and not orders[3:].any()
    assert orders.sum() == moves[:, 0].sum() and np.all((moves[:, 1] > 0) & (moves[:, 1] < moves[:, 0]))
    assert 0 < result.diagnostics["average_sign"][0, -1] < 1
    with pytest.raises(iw.InputError, match="no currents"):
        result.mean("current_bath")
