"""A symmetry of H and ρ(0) is used only if every lead has it too."""

import random

import numpy as np
import pytest
from impurities import HOP, bosons, fermions, general_job, system

import inchworm_hpc as iw
from inchworm_hpc.contour import symmetry
from inchworm_hpc.runner.problem import structure_of

EVEN = {"name": "even", "band": "levels", "energies": [-0.7, 0.7], "couplings": [0.3, 0.3], "beta": 2.0}
HALF = {"empty": 0.5, "cdag(a)": 0.5}
PROJECTED = ["c(a)*(1 - n(b))", "c(b)*(1 - n(a))"]


def on_and_off(data, monkeypatch):
    """The largest change of a curve when symmetries are not used, and how many slots they save."""
    jobs = [general_job(data, max_order=1, runs=1, t_max=0.8, dt=0.1) for _ in range(2)]
    size, result = structure_of(jobs[0]).layout.size, iw.solve(jobs[0])
    with monkeypatch.context() as patch:
        patch.setattr(symmetry, "_candidates", lambda impurity: [])
        plain_size, plain = structure_of(jobs[1]).layout.size, iw.solve(jobs[1])
    return np.abs(result.curves - plain.curves).max(), plain_size - size


#: H and ρ(0) are symmetric, and a lead is not. Its channels have one matrix element each.
BROKEN = {
    "a biased level": system("a", "0*n(a)", HALF, EVEN | {"mu": 1.0}),
    "a level with a vibration": system("a", "0*n(a)", "empty", EVEN, bosons("vibration", 1.5, 0.5, ["n(a)"])),
    "a vibration on one dot": system(
        "ab", f"inf*n(a)*n(b) + 0.5*{HOP}", "cdag(a) + cdag(b)", bosons("vibration", 1.5, 0.5, ["n(a)"])
    ),
    "a polarised lead": system("ab", "inf*n(a)*n(b)", "empty", EVEN | {"channels": ["1.3*c(a)", "0.4*c(b)"]}),
    "projected channels": system(
        "ab", "0*n(a)", "empty", fermions("l", -0.7, 0.5, PROJECTED[:1]), fermions("r", 0.7, 0.5, PROJECTED[1:])
    ),
}


@pytest.mark.parametrize("data", BROKEN.values(), ids=BROKEN)
def test_a_lead_alone_breaks_a_symmetry(data, monkeypatch):
    change, _ = on_and_off(data, monkeypatch)
    assert change < 1e-6


@pytest.mark.parametrize("channels", [["c(a)", "c(b)"], ["0.6*c(a) + 0.8j*c(b)", "0.8*c(a) - 0.6j*c(b)"], PROJECTED])
def test_a_symmetry_that_mixes_the_channels_is_used(channels, monkeypatch):
    change, saved = on_and_off(system("ab", "inf*n(a)*n(b)", "empty", fermions("l", 0.3, 0.5, channels)), monkeypatch)
    assert change < 1e-6 and saved > 0


def nearly_symmetric(seed):
    """All terms have equal sizes, so that most models have a symmetry, or lack it through one lead only."""
    choose = random.Random(seed).choice
    modes = choose(["a", "ab", "ab", "ab", "abd"])
    if modes == "a":
        terms, even, odd = ["0"], ["n(a)", "n(a) - 0.5"], ["c(a)", "cdag(a)", "c(a) + cdag(a)"]
        states = ["empty", HALF]
    else:
        terms = ["0", "inf*n(a)*n(b)", "(n(a) - 0.5)*(n(b) - 0.5)", f"inf*n(a)*n(b) + cos(t)*{HOP}", f"0.5*{HOP}"]
        even = ["n(a)", "n(a) - n(b)", "n(a) + n(b)", "n(a)*(1 - n(b))", HOP]
        odd = ["c(a)", "c(b)", "cdag(b)", "c(a) + c(b)", "c(a) - 1j*c(b)", "c(a) + cdag(b)", *PROJECTED]
        states = ["empty", "cdag(a) + cdag(b)", "cdag(a) + 1j*cdag(b)", {"cdag(a)": 0.5, "cdag(b)": 0.5}]

    def lead(name):
        keys = {"name": name, "mu": choose([0, 0, 0.5]), "voltage": choose([0, 0, "t"]), "heat": choose([False, True])}
        fermi = EVEN | keys | {"channels": choose([None, [choose(odd)], [choose(odd), choose(odd)]])}
        return choose([fermi, fermi, bosons(name, 1.0, 0.4, [choose(even)], heat=True)])

    return system(modes, choose(terms), choose(states), *map(lead, choose(["l", "lr"])))


@pytest.mark.slow
def test_symmetries_change_nothing_in_random_models(monkeypatch):
    changes, saved = np.array([on_and_off(nearly_symmetric(seed), monkeypatch) for seed in range(60)]).T
    assert changes.max() < 1e-6, f"seed {changes.argmax()}"
    assert 10 < np.count_nonzero(saved) < 60
