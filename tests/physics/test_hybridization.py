"""Bath correlation functions against adaptive quadrature and closed forms, to 1e-6 or better."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit, j1

import inchworm_hpc as iw
from inchworm_hpc.job.leads import hybridization_of


def correlations(lead, *arguments):
    return hybridization_of(lead).correlations(*arguments)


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
    (
        iw.TableLead,
        {"omega": [-2, -2, 0.5, 0.5, 3], "gamma": [0, -1, -1, -0.25, -0.25], "scale": -2},
        lambda w: 2 if w < 0.5 else 0.5,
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


@pytest.mark.parametrize(("kind", "keys", "gamma", "edges"), BANDS)
def test_the_retarded_function_against_principal_values(kind, keys, gamma, edges):
    def principal_value(w):
        def part(a, b):
            if a < w < b:
                return -quad(gamma, a, b, weight="cauchy", wvar=w, limit=200)[0]
            return quad(lambda x: gamma(x) / (w - x), a, b, limit=200)[0]

        return sum(part(a, b) for a, b in pairwise(edges)) / np.pi

    omega = np.array([-20, -9.9, -2.01, 0, 0.49, 2.9, 3.1])
    exact = [principal_value(w) - 1j * gamma(w) * (edges[0] < w < edges[-1]) for w in omega]
    found = hybridization_of(kind(beta=1, voltage=0.3, coupling=2, **keys)).retarded(omega + 0.3)
    assert np.abs(found / 4 - exact).max() < 1e-4


def test_the_whole_lorentzian():
    found = correlations(iw.LorentzianLead(gamma=0.5, width=200, center=-3, beta=np.inf), TIMES, np.zeros(1))
    assert np.abs(found.sum(0)[:, 0] - 100 * np.exp((3j - 200) * TIMES)).max() < 1e-7


@pytest.mark.parametrize("beta", [0.05, 3, np.inf])
@pytest.mark.parametrize("s", [0.1, 0.5, 1, 3, 10])
@pytest.mark.parametrize("heat", [False, True])
def test_an_ohmic_band_against_its_series(s, beta, heat):
    """With n = Σ e^{−kβω}, each term is a gamma function. The end of the series is summed as an integral."""
    power, k = s + 1 + heat, np.arange(1, 20001)
    factor, z = 0.5 * 0.3 * 2.5 ** (1 - s) * math.gamma(power), 1 / 2.5 + 1j * TIMES
    thermal = 0 * z
    if np.isfinite(beta):
        rest = (z + beta * (k[-1] + 0.5)) ** (1 - power) / (beta * (power - 1))
        thermal = factor * (np.sum((z[:, None] + beta * k) ** -power, 1) + rest)
    expected = np.array([factor * z**-power + thermal, thermal])
    found = correlations(iw.OhmicLead(alpha=0.3, cutoff=2.5, s=s, beta=beta, channels="n(a)"), TIMES, np.zeros(1), heat)
    assert np.abs(found[..., 0] - expected).max() < 1e-7 * np.abs(expected).max()


@pytest.mark.parametrize("beta", [0.5, 50, np.inf])
def test_the_heat_function_of_a_lorentzian(beta):
    """Its tails fall as 1/ω, so it exists only for t > 0."""

    def carried(w):
        return (w - 0.7) * 9 / ((w - 2) ** 2 + 9)

    def filled(w):
        return float(w < 0.7) if np.isinf(beta) else expit(beta * (0.7 - w))

    times, sides = TIMES[2:], ([-np.inf, -100, 0, 0.7 - 1e-12], [0.7 + 1e-12, 2, 100, np.inf])
    found = correlations(iw.LorentzianLead(gamma=1, width=3, center=2, beta=beta, mu=0.7), times, np.zeros(1), True)
    weights = lambda w: carried(w) * (1 - filled(w)), lambda w: carried(w) * filled(w)
    expected = [[sum(transform(weight, side, t) for side in sides) for t in times] for weight in weights]
    assert np.abs(found[..., 0] - expected).max() < 1e-7


def test_a_band_from_a_callable():
    lead = iw.TableLead.from_function(lambda w: np.sqrt(max(4 - w * w, 0)), -2, 2, beta=3)
    found = correlations(lead, TIMES[1:], np.zeros(1)).sum(0)[:, 0]
    assert np.abs(found - 2 * j1(2 * TIMES[1:]) / TIMES[1:]).max() < 1e-6


#: Peaks of height 1 and width 1, and their areas within ±x.
PEAKS = {
    "gaussian": (lambda x: math.exp(-x * x), lambda x: math.sqrt(math.pi)),
    "lorentzian": (lambda x: 1 / (1 + x * x), lambda x: 2 * math.atan(x)),
    "box": (lambda x: abs(x) < 0.5, lambda x: 1),
}


def weight_of(lead):
    return np.trapezoid(lead.gamma, lead.omega)


@pytest.mark.parametrize(("center", "background"), [(0.3, 0), (-617.283, 0), (41.1, 0.5)])
@pytest.mark.parametrize(("shape", "area"), PEAKS.values(), ids=PEAKS)
def test_a_narrow_peak_is_found(shape, area, center, background):
    lead = iw.TableLead.from_function(lambda w: background + shape((w - center) / 0.02), -1000, 1000, beta=1)
    assert weight_of(lead) - 2000 * background == pytest.approx(0.02 * area(1000 / 0.02), rel=1e-4)


def test_a_peak_below_the_scan_needs_its_position():
    def peak(w):
        return math.exp(-(((w - 41.1) / 1e-6) ** 2))

    with pytest.raises(iw.InputError, match=r"cannot find.*points"):
        iw.TableLead.from_function(peak, -1000, 1000, beta=1)
    for keys in ({"points": [41.1]}, {"mu": 41.1}):
        lead = iw.TableLead.from_function(peak, -1000, 1000, beta=1, **keys)
        assert weight_of(lead) == pytest.approx(1e-6 * math.sqrt(math.pi), rel=1e-4)


def test_a_callable_may_give_delta():
    # Outside the band this Δ is a real number, and no Γ.
    lead = iw.TableLead.from_function(lambda w: w - (w * w - 4) ** 0.5, -3, 3, beta=3, scale=0.5)
    assert correlations(lead, np.zeros(1), np.zeros(1)).sum() == pytest.approx(1, abs=1e-6)


def test_the_limit_on_rows_is_announced(caplog):
    iw.TableLead.from_function(lambda w: 1 + math.sin(500 * w), -1, 1, beta=1)
    assert "limit of 200000 rows" in caplog.text
    with pytest.raises(iw.InputError, match="limit of 200000 rows"):
        iw.TableLead.from_function(lambda w: 1 + math.sin(5e4 * w), -1, 1, beta=1)


def test_a_divergence_is_refused():
    with pytest.raises(iw.InputError, match=r"cannot resolve.*0\.(3|2999)"):
        iw.TableLead.from_function(lambda w: 1 / (abs(w - 0.3) + 1e-25), -1, 1, beta=1)


@pytest.mark.parametrize(("kind", "keys"), [band[:2] for band in BANDS])
def test_no_key_of_a_band_has_a_silent_default(kind, keys):
    for missing in keys.keys() - {"center", "scale"}:
        with pytest.raises(iw.InputError, match=f"{missing}: this key is required"):
            kind(beta=1, **{key: value for key, value in keys.items() if key != missing})


def test_correlations_that_are_asked_for_again_are_those_of_their_own_lead_and_unspoilt():
    warm, cold = (iw.LorentzianLead(gamma=1, width=2, beta=beta) for beta in (1, 5))
    first = correlations(warm, TIMES, np.zeros(1))
    expected = first.copy()
    first[:] = 0
    assert np.array_equal(correlations(warm, TIMES, np.zeros(1)), expected)
    assert not np.allclose(correlations(cold, TIMES, np.zeros(1)), expected)
    assert not np.allclose(correlations(warm, TIMES, np.zeros(1), True), expected)
