"""Green's functions, spectra, and driven leads on a continuous band."""

import dataclasses

import exact
import numpy as np
import pytest
from support import DRIVEN, STATIC, deviation, job_of, largest

import inchworm_hpc as iw
from inchworm_hpc.results.frequencies import transform

SOME_TIMES = [0, 0.05, 0.25, 0.6, 1.2]


def green_deviation(green, truth):
    steps = np.rint(green.times / green.lags[1]).astype(int)
    times, lags = np.nonzero(np.arange(len(green.lags)) <= steps[:, None])
    return largest(
        np.abs(green.mean(name, spin)[times, lags] - values[n, steps[times], steps[times] - lags])
        for name, values in truth.items()
        for n, spin in enumerate(("up", "down"))
    )


@pytest.mark.thorough
@pytest.mark.parametrize(("system", "times"), [(STATIC, "all"), (DRIVEN, SOME_TIMES)], ids=["static", "driven"])
def test_against_full_diagonalisation(system, times, tmp_path):
    result = iw.solve(job_of(system), tmp_path / "r.h5")
    green = iw.green_functions(tmp_path / "r.h5", times)
    truth = exact.full_diagonalisation(system, result.times)[1]
    assert green_deviation(green, truth) < 1e-3
    assert np.abs(green.mean("retarded", "down")[:, 0] + 1j).max() < 1e-4
    stored = iw.load_result(tmp_path / "r.h5")
    assert np.array_equal(stored.green.values, green.values, equal_nan=True)
    assert np.array_equal(stored.curves, result.curves)

    spoilt = green.values.copy()
    spoilt[:, -1] = np.nan
    with pytest.raises(AssertionError, match="not finite"):
        green_deviation(dataclasses.replace(green, values=spoilt), truth)


@pytest.mark.thorough
def test_driven_leads_against_free_fermions(tmp_path):
    table = {"omega": [-4, -1, 2, 4], "gamma": [0, 0.3, 0.25, 0]}
    band = exact.discretised(lambda w: np.interp(w, table["omega"], table["gamma"]), table["omega"], 10)
    left = {"name": "left", "beta": 2, "mu": 0.5, "voltage": lambda t: 1.5 * np.sin(3 * t)}
    right = {"name": "right", "beta": 1, "coupling": lambda t: 1 - np.exp(-3 * t)}
    system = {"U": 0, "epsilon": 0.3, "field": lambda t: np.cos(2 * t), "initial": "up"}
    written = [left | {"voltage": "1.5*sin(3*t)"}, right | {"coupling": right["coupling"](np.linspace(0, 1.2, 25))}]
    result = iw.solve(job_of(system, [iw.TableLead(**table, **lead) for lead in written]), tmp_path / "r.h5")
    curves, truth = exact.free_fermions(system | {"leads": [left | band, right | band]}, result.times)
    assert deviation(result, curves) < 5e-4
    assert green_deviation(iw.green_functions(tmp_path / "r.h5", SOME_TIMES), truth) < 1e-3


def test_the_spectrum_of_a_sharp_level(tmp_path):
    lead = iw.LevelsLead(energies=[0], couplings=[0], beta=1)
    iw.solve(job_of({"U": 3, "epsilon": -1, "initial": "up"}, [lead], t_max=10, max_order=1), tmp_path / "r.h5")
    green, omega = iw.green_functions(tmp_path / "r.h5"), np.linspace(-6, 6, 2401)
    for spin, level, window in (("up", -1, "hann"), ("down", 2, "none")):
        spectrum = green.spectrum(omega, spin=spin, window=window)
        assert omega[spectrum.mean.argmax()] == pytest.approx(level)
        assert np.ptp(omega[spectrum.mean > spectrum.mean.max() / 2]) == pytest.approx(spectrum.resolution, abs=0.011)
        assert np.trapezoid(spectrum.mean, omega) == pytest.approx(1, abs=0.02)


def test_many_even_frequencies_give_what_few_do():
    lags, omega = 0.05 * np.arange(20001), np.linspace(-15, 14, 5001)
    values = np.exp(np.outer([-0.01 - 1j, -0.3 + 2j], lags))
    assert transform(lags, values, omega)[:, ::50] == pytest.approx(transform(lags, values, omega[::50]), abs=1e-8)


def test_refusals(tmp_path):
    path = tmp_path / "r.h5"
    iw.solve(job_of(STATIC, max_order=2), path)
    for time, text in ((5, "between 0 and 1.2"), (0.51, "no multiple"), ("some", "'all'")):
        with pytest.raises(iw.InputError, match=text):
            iw.green_functions(path, time)
    assert iw.green_functions(path, [0, 0.5], samples=64).error("lesser")[1, 5].imag > 0
    with pytest.raises(iw.InputError, match="overwrite"):
        iw.green_functions(path)
