"""G = 1 / (ω − h − Δ − Σ), against free levels, and against second order in the interaction."""

import csv
import dataclasses
import io

import numpy as np
import pytest
from stationary import VIBRATING, steady_job, with_model

import inchworm_hpc as iw
from inchworm_hpc.accuracy.verdict import judge
from inchworm_hpc.results.convergence import gap_between_estimators

OMEGA = np.linspace(-2, 2, 17)
LEAD = {"name": "bath", "band": "lorentzian", "gamma": 0.5, "width": 3.0, "beta": 1.0}
FREE = {"model": {"U": 0, "epsilon": 0.4}, "leads": [LEAD]}


def delta(omega):
    return 1.5 / (omega + 3j)


def solved(system, **solver):
    result = iw.solve(steady_job(system, **{"max_order": 1, "memory_cutoff": 8} | solver))
    iw.green_functions(result, samples=1024)
    return result


def test_it_is_exact_for_free_modes_that_mix_even_at_order_1():
    model = {"modes": ["a", "b"], "hamiltonian": "0.2*n(a) - n(b) + 0.3j*cdag(a)*c(b) - 0.3j*cdag(b)*c(a)"}
    green = solved({"model": model, "leads": [LEAD, LEAD | {"name": "both", "channels": ["c(a) + 0.5j*c(b)"]}]}).green
    levels, weights = np.array([[0.2, 0.3j], [-0.3j, -1]]), np.eye(2) + np.outer([1, -0.5j], [1, 0.5j])
    exact = np.array([np.linalg.inv(omega * np.eye(2) - levels - weights * delta(omega)) for omega in OMEGA])
    for pair in green.elements.values():
        assert green.retarded(OMEGA, mode=pair, estimator="dyson").mean == pytest.approx(exact[:, *pair], abs=1e-9)
    assert green.spectrum(OMEGA, mode="b", estimator="dyson").mean == pytest.approx(-exact[:, 1, 1].imag / np.pi)
    assert np.abs(green.retarded(OMEGA).mean - exact[:, 0, 0]).max() > 0.1


@pytest.mark.slow
def test_it_is_closer_to_a_weakly_interacting_level_and_has_the_error_of_its_self_energy():
    interaction, omega, times = 0.6, np.linspace(-40, 40, 4001), np.linspace(0, 20, 801)
    empty_states = -(1 / (omega - delta(omega))).imag / np.pi / (1 + np.exp(-omega))
    holes = np.exp(-1j * np.outer(times, omega)) @ empty_states * 0.02
    in_time = -2j * interaction**2 * (holes**3).real * np.where(times > 0, 0.025, 0.0125)
    exact = 1 / (OMEGA - delta(OMEGA) - np.exp(1j * np.outer(OMEGA, times)) @ in_time)
    green = solved(with_model(FREE, U=interaction, epsilon=-interaction / 2), max_order=3, runs=8).green
    direct, dyson = (green.retarded(OMEGA, estimator=estimator) for estimator in ("direct", "dyson"))
    assert np.abs(dyson.mean - exact).max() < np.abs(direct.mean - exact).max() / 3
    propagated = np.abs(dyson.mean) ** 2 * np.abs(green.self_energy(OMEGA).error)
    assert np.abs(dyson.error) == pytest.approx(propagated, rel=0.02) and propagated.all()


def test_it_keeps_the_order_of_its_matrices():
    model = {"modes": ["a", "b"], "hamiltonian": "2*n(a)*n(b) - n(b) + 0.3j*cdag(a)*c(b) - 0.3j*cdag(b)*c(a)"}
    green = solved({"model": model, "leads": [LEAD, LEAD | {"name": "one", "channels": ["c(a)"]}]}).green
    sigma = np.array([[green.self_energy([0.5], mode=(a, b)).mean[0] for b in "ab"] for a in "ab"])
    exact = np.linalg.inv(np.array([[0.5 - 2 * delta(0.5), -0.3j], [0.3j, 1.5 - delta(0.5)]]) - sigma)
    assert green.retarded([0.5], mode=("a", "b"), estimator="dyson").mean[0] == pytest.approx(exact[0, 1])


def test_orders_that_agree_are_not_converged_while_the_estimators_differ():
    result = solved(FREE)
    omega = result.green.spectrum().omega
    direct, exact = result.green.spectrum().mean, -(1 / (omega - 0.4 - delta(omega))).imag / np.pi
    error = np.abs(direct - exact).max() / direct.max()
    assert error > 0.05 and gap_between_estimators(result.green) == pytest.approx(error)
    orders = {f"order {n}": dataclasses.replace(result, job=steady_job(FREE, max_order=n)) for n in range(4, 8)}
    report = judge(orders | {"job": orders["order 7"]}, 0.01, {})
    assert not report.converged and report.spectrum_errors["truncation"].bound == pytest.approx(error)


@pytest.mark.parametrize(
    ("system", "solver", "cause"),
    [
        (with_model(FREE, initial="up"), {"t_max": 2}, "needs a steady state"),
        (with_model(FREE, U=np.inf), {}, "an infinite energy"),
        (VIBRATING, {}, "Bose lead"),
    ],
)
def test_it_is_refused_where_it_does_not_exist(system, solver, cause):
    result = solved(system, **solver | {"memory_cutoff": 2})
    with pytest.raises(iw.InputError, match=cause):
        result.green.spectrum(estimator="dyson")
    with pytest.raises(iw.InputError, match=cause):
        iw.converge(result.job, green=True, estimator="dyson")


def test_the_commands_take_it(cli):
    (result := solved(FREE)).save("r.h5")
    status, out, err = cli("export", "r.h5", "--spectrum", "--estimator=dyson", "--omega", -2, 2, 17)
    spectrum = [float(row["A_up"]) for row in csv.DictReader(io.StringIO(out))]
    assert status == 0 and spectrum == pytest.approx(-(1 / (OMEGA - 0.4 - delta(OMEGA))).imag / np.pi)
    assert "by Dyson's equation" in err and "by Dyson's equation" in repr(result.green.retarded(estimator="dyson"))
    assert "needs --spectrum" in cli("export", "r.h5", "--estimator=dyson")[2]
    assert "takes no window" in cli("export", "r.h5", "--spectrum", "--estimator=dyson", "--window=hann")[2]
    with pytest.raises(iw.InputError, match="must be 'direct' or 'dyson'"):
        result.green.spectrum(estimator="Dyson")
    with pytest.raises(iw.InputError, match="ask for them too"):
        iw.converge(result.job, estimator="dyson")
