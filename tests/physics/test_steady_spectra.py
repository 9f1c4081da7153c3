"""Spectra, self-energies and distributions of steady states, and the commands on them."""

import csv
import dataclasses
import io

import h5py
import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.special import loggamma
from support import largest

import inchworm_hpc as iw
from inchworm_hpc.results import statistics

OMEGA = np.linspace(-4, 4, 33)
JOB = """
[model]
U = 3.0
epsilon = -1.0

[[leads]]
band = "lorentzian"
gamma = 0.3
width = 3.0
beta = 1.0

[solver]
t_max = inf
dt = 0.1
max_order = 2
samples = 4
runs = 4
"""


def lead(**keys):
    return iw.LorentzianLead(**{"gamma": 0.3, "width": 3, "beta": 1} | keys)


def steady_job(model, leads, **solver):
    solver = {"t_max": np.inf, "dt": 0.1, "max_order": 1, "memory_cutoff": 8, "samples": 16} | solver
    return iw.Job(model=iw.Model(**model), leads=leads, solver=iw.Solver(**solver))


def green_of(job):
    return iw.green_functions(iw.solve(job), samples=1024)


def hybridization(omega, gamma=0.3, width=3):
    return gamma * width / (omega + 1j * width)


def fermi(omega, beta):
    return 1 / (1 + np.exp(beta * omega))


def table_of(text):
    return {name: np.array(values, float) for name, *values in zip(*csv.reader(io.StringIO(text)), strict=True)}


@pytest.mark.slow
def test_a_free_level_between_two_leads():
    leads = [lead(name="left", gamma=0.2, mu=1), lead(name="right", gamma=0.1, mu=-1)]
    exact = 1 / (OMEGA - 0.4 - hybridization(OMEGA))
    distances = []
    for order in (1, 2, 3):
        green = green_of(steady_job({"U": 0, "epsilon": 0.4}, leads, max_order=order))
        distances.append(largest([np.abs(green.retarded(OMEGA).mean - exact)]) / np.abs(exact).max())
    assert distances[0] > 2 * distances[1] > 4 * distances[2] and distances[2] < 0.06
    assert not green.self_energy(OMEGA).mean.any()
    near = OMEGA[8:25]
    filled = green.distribution(near)
    assert largest([np.abs(filled.mean - (2 * fermi(near - 1, 1) + fermi(near + 1, 1)) / 3) - 4 * filled.error]) < 0.01
    assert green.sum_rules().violation is None and green.sum_rules().thermal_occupation is None


@pytest.mark.slow
def test_the_self_energy_of_a_weak_interaction_is_that_of_second_order():
    U, epsilon, gamma, width = 0.6, -0.3, 0.5, 3
    job = steady_job({"U": U, "epsilon": epsilon}, [lead(gamma=gamma)], max_order=4, runs=4)
    sigma = green_of(job).self_energy(OMEGA[8:25])
    omega, times = np.linspace(-40, 40, 4001), np.linspace(0, 20, 801)
    spectrum = -(1 / (omega - hybridization(omega, gamma, width))).imag / np.pi
    holes = np.exp(-1j * np.outer(times, omega)) @ (spectrum * fermi(-omega, 1)) * 0.02
    in_time = -2j * U**2 * (holes**3).real * np.where(times > 0, 0.025, 0.0125)
    second_order = np.exp(1j * np.outer(sigma.omega, times)) @ in_time
    assert np.abs(second_order).max() > 0.05
    assert largest([np.abs(sigma.mean - U / 2 - second_order) - 4 * np.abs(sigma.error)]) < 0.004


@pytest.mark.slow
def test_the_self_energy_turns_with_the_modes():
    def sigma(hamiltonian):
        green = green_of(steady_job({"modes": ["a", "b"], "hamiltonian": hamiltonian}, [lead()]))
        return np.array([[green.self_energy(OMEGA, mode=(a, b)).mean for b in "ab"] for a in "ab"])

    diagonal = sigma("2*n(a)*n(b) - 0.5*n(a) - 1.5*n(b)")
    turned = sigma("2*n(a)*n(b) - n(a) - n(b) + 0.5j*cdag(a)*c(b) - 0.5j*cdag(b)*c(a)")
    vectors = np.array([[1, 1], [-1j, 1j]]) / np.sqrt(2)  # of the levels −0.5 and −1.5
    assert np.abs(turned[0, 1]).max() > 0.1
    assert np.allclose(turned, np.einsum("ai,ijw,bj->abw", vectors, diagonal, vectors.conj()), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_equilibrium_obeys_the_sum_rules_and_has_the_fermi_function(unit):
    bath = iw.SemicircleLead(gamma=0.5 * unit, half_width=3 * unit, beta=3 / unit, mu=0.4 * unit)
    job = steady_job({"U": 2 * unit, "epsilon": -0.5 * unit}, [bath], dt=0.1 / unit, memory_cutoff=60 / unit)
    result = iw.solve(job)
    green = iw.green_functions(result)
    rules, occupation = green.sum_rules(), result.mean("up")[0] + result.mean("double")[0]
    assert rules.weight[0] == pytest.approx(1, abs=1e-6) and rules.occupation[0] == pytest.approx(occupation, abs=1e-6)
    assert rules.thermal_occupation[0] == pytest.approx(occupation, abs=3e-4) and rules.violation[0] < 1e-3
    assert largest([np.abs(green.distribution(unit * OMEGA[8:25]).mean - fermi(OMEGA[8:25] - 0.4, 3))]) < 2e-3
    assert np.isnan(green.distribution(20 * unit).mean).all() and not green.warnings()
    colder = dataclasses.replace(green, equilibrium=green.equilibrium._replace(beta=6 / unit))
    assert "fluctuation-dissipation" in colder.warnings()[0]
    cut = dataclasses.replace(green, lags=green.lags[:15], values=green.values[..., :15])
    assert "too sharp to resolve" in cut.warnings()[0]


def test_a_peak_above_the_bound_of_its_width_warns():
    result = iw.solve(steady_job({"U": 0, "epsilon": 0.4}, [lead(voltage=0.5, coupling=0.8)], max_order=3, runs=4))
    green = iw.green_functions(result, samples=1024)
    assert not green.warnings()
    higher = dataclasses.replace(result, green=dataclasses.replace(green, values=1.2 * green.values))
    assert "no exact one passes 1" in higher.warnings()[0]


def test_the_jackknife_of_a_ratio():
    above, below = np.random.default_rng(1).normal([[2], [4]], 0.1, (2, 400))
    runs = statistics.jackknife(np.divide, above, below)
    assert statistics.mean(runs) == pytest.approx(above.mean() / below.mean())
    assert statistics.standard_error(runs) == pytest.approx(0.5 * np.hypot(0.1 / 2, 0.1 / 4) / 20, rel=0.1)


def phonons(alpha, channels):
    return iw.OhmicLead(name="phonons", alpha=alpha, cutoff=2, beta=1, channels=channels)


@pytest.mark.slow
def test_the_self_energy_of_independent_bosons(tmp_path):
    """An empty level with no Fermi lead has G(t) = −i exp(−iεt − Φ(t)), and Φ of an ohmic band is known."""
    job = steady_job({"modes": ["a"], "hamiltonian": "0.4*n(a)", "initial": "empty"}, [phonons(0.1, "n(a)")])
    green = green_of(job.with_settings({"solver.max_order": 3, "solver.runs": 4}))
    t = np.linspace(0, 120, 12001)
    exponent = 0.05 * (np.log(1 + 2j * t) - 2j * t + 2 * (loggamma(1.5) - loggamma(1.5 + 1j * t).real))
    exact = OMEGA - 0.4 - 1 / simpson(-1j * np.exp(1j * np.outer(OMEGA - 0.4, t) - exponent), x=t)
    sigma = green.self_energy(OMEGA)
    assert np.abs(exact).max() > 0.15 and largest([np.abs(sigma.mean - exact)]) < 1e-3
    iw.write_triqs(green, tmp_path / "g.h5", OMEGA)
    with h5py.File(tmp_path / "g.h5") as file:
        assert np.array_equal(file["Sigma_w/a/data"][:, 0, 0] @ [1, 1j], sigma.mean)


@pytest.mark.slow
def test_the_self_energy_of_weak_phonons_is_that_of_hartree_and_fock():
    alpha, near = 0.05, OMEGA[10:23]
    leads = [lead(gamma=0.2), phonons(alpha, "n(a)")]
    sigma = green_of(steady_job({"modes": ["a"], "hamiltonian": "0.4*n(a)"}, leads, max_order=4, runs=8)).self_energy(
        near
    )
    omega, t = np.linspace(-40, 40, 4001), np.linspace(0, 20, 401)
    spectrum = -(1 / (omega - 0.4 - hybridization(omega, 0.2))).imag / np.pi * 0.02
    holes, particles = (np.exp(-1j * np.outer(t, omega)) @ (spectrum * fermi(sign * omega, 1)) for sign in (-1, 1))
    nu = np.arange(0.01, 40, 0.02)
    weights = alpha / 2 * nu * np.exp(-nu / 2) * 0.02
    bosons = np.cos(np.outer(t, nu)) @ (weights / np.tanh(nu / 2)) - 1j * np.sin(np.outer(t, nu)) @ weights
    fock = simpson(-1j * np.exp(1j * np.outer(near, t)) * (holes * bosons + particles * bosons.conj()), x=t)
    hartree = -2 * particles[0].real * np.sum(weights / nu)
    assert np.abs(fock).max() > 0.05 and 0 < np.abs(sigma.error).max() < 0.003
    assert largest([np.abs(sigma.mean - hartree - fock) - 4 * np.abs(sigma.error)]) < 0.005


@pytest.mark.slow
def test_dysons_equation_gives_the_same_self_energy_for_modes_that_a_lead_mixes():
    model = {"modes": ["a", "b"], "hamiltonian": "n(a)*n(b) - n(b) + 0.3j*cdag(a)*c(b) - 0.3j*cdag(b)*c(a)"}
    leads = [lead(gamma=0.1), lead(name="both", gamma=0.1, center=1, voltage=0.3, channels="c(a) + exp(0.8j)*c(b)")]
    green = green_of(steady_job(model, leads, max_order=3, runs=4))
    for pair in green.elements.values():
        of_ratio = green.self_energy(OMEGA[10:23], mode=pair)
        of_dyson = dataclasses.replace(green, interaction=None).self_energy(OMEGA[10:23], mode=pair)
        assert largest([np.abs(of_dyson.mean - of_ratio.mean) - 4 * np.abs(of_dyson.error)]) < 0.01


@pytest.mark.parametrize(
    ("hamiltonian", "other", "cause"),
    [
        ("cdag(a)*cdag(b) + c(b)*c(a)", phonons(0.1, "n(a)"), "conserve particles"),
        ("n(a)", phonons(0.1, "cdag(a)*cdag(b) + c(b)*c(a)"), "conserve particles"),
        ("n(a)", lead(name="other", channels="c(a)*n(b)"), "not a sum of c"),
    ],
)
def test_a_file_for_triqs_says_why_it_has_no_self_energy(hamiltonian, other, cause, tmp_path, caplog):
    green = green_of(steady_job({"modes": ["a", "b"], "hamiltonian": hamiltonian}, [lead(), other]))
    iw.write_triqs(green, tmp_path / "g.h5", warnings=[])
    with h5py.File(tmp_path / "g.h5") as file:
        assert "Sigma_w" not in file and cause in file["warnings"][()].decode() and cause in caplog.text


def test_what_has_no_self_energy_says_so(tmp_path):
    green = green_of(steady_job({"U": np.inf, "epsilon": -0.5}, [lead()]))
    assert 0.5 < green.sum_rules().weight[0] < 0.9
    with pytest.raises(iw.InputError, match="no self-energy, since an infinite energy"):
        green.self_energy()
    iw.solve(steady_job({"U": 1, "epsilon": 0, "initial": "up"}, [lead()], t_max=0.5), tmp_path / "r.h5")
    with pytest.raises(iw.InputError, match="needs a steady state"):
        iw.green_functions(tmp_path / "r.h5").retarded()


@pytest.fixture
def solved(cli, tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    status, out, err = cli("run", "job.toml", "--progress=lines")
    assert status == 0 and "in the steady state" in out and "growth rate κ" in out and "inf" not in out + err
    status, out, _ = cli("green", "job.h5", "--samples=256")
    assert status == 0 and "fluctuation-dissipation" in out
    return iw.load_result(tmp_path / "job.h5")


@pytest.mark.slow
def test_every_view_is_exported_and_drawn(cli, solved, tmp_path):
    green = solved.green
    expected = {
        "--spectrum": ("A_up", green.spectrum(OMEGA).mean),
        "--self-energy": ("Sigma_up_im", green.self_energy(OMEGA).mean.imag),
        "--distribution": ("f_down", green.distribution(OMEGA, mode="down").mean),
    }
    for view, (column, values) in expected.items():
        status, out, _ = cli("export", "job.h5", view, "--omega", -4, 4, 33)
        assert status == 0 and np.array_equal(table_of(out)[column], values)
        assert np.all(table_of(out)[f"{column}_err"] > 0)
    assert table_of(cli("export", "job.h5")[1])["t"] == [np.inf]
    assert np.array_equal(table_of(cli("export", "job.h5", "--green")[1])["lag"], green.lags)
    for view in (*expected, "--green", "--initial=0"):
        assert cli("plot", "job.h5", view)[0] == 0
    assert len(list(tmp_path.glob("*.png"))) == 5
    for words in (("fit", "job.h5"), ("export", "job.h5", "--green", "--time=3")):
        status, _, err = cli(*words)
        assert status == 2 and "steady state" in err


@pytest.mark.slow
def test_a_file_for_triqs_is_read_back_as_a_band(cli, solved, tmp_path):
    words = "export", "job.h5", "--triqs", "g.h5", "--omega", -4, 4, 33
    assert cli(*words)[0] == 0 and cli(*words)[0] == 2 and cli(*words, "--overwrite")[0] == 0
    assert cli("export", "job.h5", "--triqs", "job.h5", "--overwrite")[0] == 2
    with h5py.File(tmp_path / "g.h5") as file:
        assert file["Sigma_w"].attrs["Format"] == b"BlockGf" and file["G_w/block_names"][()].tolist() == [
            b"up",
            b"down",
        ]
        assert np.array_equal(file["Sigma_w/up/data"][:, 0, 0] @ [1, 1j], solved.green.self_energy(OMEGA).mean)
    band = JOB.replace('"lorentzian"\ngamma = 0.3\nwidth = 3.0', '"table"\nfile = "g.h5"\ndataset = "G_w"')
    (tmp_path / "next.toml").write_text(band)
    assert np.allclose(iw.load_job(tmp_path / "next.toml").leads[0].gamma, np.pi * solved.green.spectrum(OMEGA).mean)
    with pytest.raises(iw.InputError, match="even steps"):
        iw.write_triqs(solved.green, tmp_path / "uneven.h5", [0, 1, 3])


@pytest.mark.slow
def test_merged_steady_states_keep_their_self_energy(cli, solved, tmp_path):
    assert (
        cli("run", "job.toml", "-o", "b.h5", "--set=solver.seed=2")[0] == 0 == cli("green", "b.h5", "--samples=256")[0]
    )
    assert cli("merge", "job.h5", "b.h5", "-o", "both.h5")[0] == 0
    both, other = iw.load_result(tmp_path / "both.h5"), iw.load_result(tmp_path / "b.h5")
    assert both.complete and both.mean("up") == pytest.approx((solved.mean("up") + other.mean("up")) / 2)
    halves = [part.green.self_energy(OMEGA).mean for part in (solved, other)]
    assert len(both.green.values) == 8 and np.allclose(
        both.green.self_energy(OMEGA).mean, np.mean(halves, 0), atol=2e-3
    )
    assert cli("green", "both.h5", "--overwrite", "--samples=16")[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("settings", [[], ["--set=model.initial=steady", "--set=solver.t_max=2"]])
def test_plan(cli, tmp_path, settings):
    (tmp_path / "job.toml").write_text(JOB)
    status, out, _ = cli("plan", "job.toml", *settings)
    assert status == 0 and "a steady state with a memory of" in out and ("20 steps" in out) == bool(settings)


@pytest.mark.thorough
def test_converge_sees_that_a_spectrum_is_further_off_than_the_populations(monkeypatch):
    monkeypatch.setattr("inchworm_hpc.tasks.green._LEAST_SAMPLES", 1)
    job = steady_job({"U": 0, "epsilon": 0.4}, [lead()], max_order=2, runs=4, samples=8)
    report = iw.converge(job, 0.02, green=True)
    assert set(report.results) == {"job", *(f"order {n}" for n in range(1, 5)), "half step", "double memory"}
    bound, spectral_bound = (
        sum(each.bound for each in kinds.values()) for kinds in (report.errors, report.spectrum_errors)
    )
    omega = np.linspace(-30, 30, 6001)
    exact = -(1 / (omega - 0.4 - hybridization(omega))).imag / np.pi
    found = report.results["job"]
    assert abs(found.mean("up")[0] + found.mean("double")[0] - 0.01 * exact @ fermi(omega, 1)) < bound < 0.02
    error = np.abs(found.green.spectrum(omega).mean - exact).max() / exact.max()
    assert report.spectrum_errors["truncation"].seen > 0.02 and 0.02 < error < spectral_bound
    assert not report.converged and "of a spectrum's peak" in report.advice[0]


@pytest.mark.thorough
@pytest.mark.parametrize("settings", [["--estimator=dyson"], ["--set=model.initial=steady", "--set=solver.t_max=0.5"]])
def test_the_converge_command(cli, tmp_path, monkeypatch, settings):
    monkeypatch.setattr("inchworm_hpc.tasks.green._LEAST_SAMPLES", 1)
    (tmp_path / "job.toml").write_text(JOB)
    status, out, _ = cli("converge", "job.toml", "--green", "--set=solver.memory_cutoff=2", *settings)
    assert ("spectra, by Dyson's equation" in out) == ("--estimator=dyson" in settings)
    assert status == 0 and out.count("\nmemory ") == 3 and "for spectra" in out
    assert (tmp_path / "job_convergence.png").exists()
