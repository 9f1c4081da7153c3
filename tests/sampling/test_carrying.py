"""Carrying Σ_K from row to row changes the noise and not the mean; and the pilot knows which errors last."""

import h5py
import numpy as np
import pytest
from support import REFERENCE
from test_walker import MadeUp

import inchworm_hpc as iw
from inchworm_hpc.methods.walkers.effects import Relaxation
from inchworm_hpc.runner.problem import problem_of
from inchworm_hpc.sampling.qmc import walker
from inchworm_hpc.sampling.qmc.pilot import Lifetimes
from inchworm_hpc.sampling.qmc.plan import Plan, carry_length
from inchworm_hpc.sampling.tables import Front

BIASED = iw.load_job(
    REFERENCE / "heom_biased.toml",
    {"solver.max_order": 2, "solver.dt": 0.1, "solver.t_max": 6.0, "solver.samples": 32, "solver.runs": 12},
)


def never_carry(monkeypatch):
    monkeypatch.setattr(Plan, "carry", lambda self, row: 0.0)


@pytest.mark.parametrize(("row", "reach"), [(7, 7), (12, 12), (12, 8)], ids=["early", "later", "with a cutoff"])
def test_the_walkers_leave_out_just_what_is_carried(row, reach):
    model, blocks, carry = MadeUp("ring with a flux", (2,), 12), 2048, 0.8

    def sigma_k(*front):
        sums, _ = model.walk(blocks, 0, blocks * len(model.strata.table), front=Front(*front))
        return model.of_all_leads(walker.as_complex(sums))[model.problem.layout.g_size :]

    whole, rest = sigma_k(row, row, reach), sigma_k(row, row, reach, carry)
    before = sigma_k(row - 1, row - 1, min(row - 1, reach))
    assert np.abs(whole - before).max() > 0.1 * np.abs(whole).max()
    assert np.abs(rest + carry * before - whole).max() < 5e-3 * np.abs(whole).max()


def test_a_current_keeps_its_mean_and_loses_most_of_its_noise(monkeypatch):
    carried = iw.solve(BIASED)
    never_carry(monkeypatch)
    plain = iw.solve(BIASED.with_settings({"solver.seed": 2}))
    for column in ("current_left", "empty"):
        shifts = (carried.mean(column) - plain.mean(column))[1:] / np.hypot(carried.error(column), plain.error(column))[
            1:
        ]
        assert np.mean(shifts**2) < 2.5
    assert np.mean(carried.error("current_left")[40:] ** 2) < np.mean(plain.error("current_left")[40:] ** 2) / 4


@pytest.mark.slow
def test_green_functions_at_all_times_do_too(monkeypatch):
    result = iw.solve(BIASED.with_settings({"solver.samples": 256, "solver.runs": 8}))
    carried = iw.green_functions(result, "all", samples=16)
    never_carry(monkeypatch)
    plain = iw.green_functions(result, "all", samples=16, overwrite=True)
    (first, first_error), (second, second_error) = (
        (green.mean("lesser")[40:, 1:30].imag, green.error("lesser")[40:, 1:30].imag) for green in (carried, plain)
    )
    assert np.mean(((first - second) / np.hypot(first_error, second_error)) ** 2) < 2
    assert np.mean(first_error**2) < np.mean(second_error**2) / 3


@pytest.mark.slow
def test_a_checkpoint_without_the_carried_sums_resumes(tmp_path):
    """Then one row is sampled whole. Taking the sums for 0 would be off by many times the errors."""
    iw.solve(BIASED.with_settings({"solver.t_max": 4.0}), path := tmp_path / "r.h5")
    with h5py.File(path, "r+") as file:
        for state in file["state"].values():
            del state["sigma_k"]
    resumed, whole = iw.solve(BIASED, path, resume=True), iw.solve(BIASED)
    column = "current_left"
    shifts = (resumed.mean(column) - whole.mean(column))[41:] / np.hypot(resumed.error(column), whole.error(column))[
        41:
    ]
    assert np.abs(shifts).max() < 4.5


def test_sums_are_carried_longer_for_currents_and_not_at_all_if_they_change_fast():
    def length(change, has_currents, row=1000):
        return carry_length(row, np.ones(2), np.full(2, change), Lifetimes(3.0, 100.0, has_currents))

    assert 1 == length(1.0, True) < length(1e-3, False) < length(1e-3, True) < length(1e-5, True)
    assert length(0.0, True, row=30) <= 5


@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_a_blocked_spin_is_what_lasts(unit):
    job = iw.Job(
        model=iw.Model(U=8 * unit, epsilon=-4 * unit, initial="up"),
        leads=[iw.FlatLead(gamma=unit, cutoff=10 * unit, nu=10 / unit, beta=50 / unit)],
        solver=iw.Solver(t_max=10 / unit, dt=0.05 / unit, max_order=2),
    )
    problem = problem_of(job)
    relaxation = Relaxation(problem, np.zeros(1))
    empty, up, down = np.diag(problem.layout.slots[1])[:3]
    rho = np.zeros(problem.layout.size)
    rho[[up, down]] = 0.5
    weights, lifetime = relaxation.responses(rho)
    assert weights[0, up] == pytest.approx(-weights[0, down]) and abs(weights[0, empty]) < 1e-9
    assert abs(weights[0, up]) == pytest.approx(1) and np.abs(weights[1]).max() < 0.8
    # An empty level fills at the rate 4Γ, so a square of its error lasts for 1 / (8Γ).
    assert relaxation.shortest_life == pytest.approx(1 / (8 * 0.05), rel=0.05) and lifetime > 20
