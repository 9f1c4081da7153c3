"""Bath correlation functions against adaptive quadrature and closed forms, to 1e-6 or better."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit, j1

import inchworm_hpc as iw
from inchworm_hpc.model.bath import correlations

TIMES = np.array([0, 1e-3, 0.05, 0.7, 9.0, 60.0])


def transform(function, edges, t):
    """∫ function(ω) e^{−iωt} dω / π, where the outer edges may be infinite."""
    total = 0
    for a, b in pairwise(edges):
        sign = -1 if np.isinf(a) else 1
        a, b = (-b, np.inf) if sign < 0 else (a, b)

        def part(sign=sign, a=a, b=b, **weight):
            return quad(lambda w: function(sign * w), a, b, epsabs=1e-9, limit=500, **weight)[0]

        total += part(weight="cos", wvar=t) - 1j * sign * part(weight="sin", wvar=t) if t else part()
    return total / np.pi


BANDS = [
    (
        iw.FlatLead,
        {"gamma": 1, "cutoff": 10, "nu": 10},
        lambda w: expit(100 - 10 * w) * expit(100 + 10 * w),
        [-15, -10, 10, 15],
    ),
    (
        iw.LorentzianLead,
        {"gamma": 1, "width": 10, "center": 2},
        lambda w: 100 / ((w - 2) ** 2 + 100),
        [-np.inf, -3000, -50, 50, 3000, np.inf],
    ),
    (iw.SemicircleLead, {"gamma": 2, "half_width": 3}, lambda w: 2 * np.sqrt(max(1 - w * w / 9, 0)), [-3, 3]),
    (
        iw.TableLead,
        {"omega": [3, 0.5, -2], "gamma": [0, 2, 1]},
        lambda w: np.interp(w, [-2, 0.5, 3], [1, 2, 0]),
        [-2, 0.5, 3],
    ),
]


@pytest.mark.parametrize("beta", [0, 0.05, 50, np.inf])
@pytest.mark.parametrize(("kind", "keys", "gamma", "edges"), BANDS)
def test_against_quadrature(kind, keys, gamma, edges, beta):
    def filled(w):
        return float(w < 0.7) if np.isinf(beta) else expit(beta * (0.7 - w))

    found = correlations(kind(beta=beta, mu=0.7, **keys), TIMES, np.zeros(1))[..., 0]
    edges = sorted([*edges, 0.7 - 1e-12, 0.7 + 1e-12])
    edges = edges[: edges.index(0.7 - 1e-12) + 1], edges[edges.index(0.7 + 1e-12) :]
    for values, weight in zip(
        found, (lambda w: gamma(w) * (1 - filled(w)), lambda w: gamma(w) * filled(w)), strict=True
    ):
        assert np.abs(values - [sum(transform(weight, side, t) for side in edges) for t in TIMES]).max() < 1e-7


def test_the_whole_lorentzian():
    found = correlations(iw.LorentzianLead(gamma=0.5, width=200, center=-3, beta=np.inf), TIMES, np.zeros(1))
    assert np.abs(found.sum(0)[:, 0] - 100 * np.exp((3j - 200) * TIMES)).max() < 1e-7


def test_a_band_from_a_callable():
    lead = iw.TableLead.from_function(lambda w: np.sqrt(max(4 - w * w, 0)), -2, 2, beta=3)
    found = correlations(lead, TIMES[1:], np.zeros(1)).sum(0)[:, 0]
    assert np.abs(found - 2 * j1(2 * TIMES[1:]) / TIMES[1:]).max() < 1e-6
