"""Tables of bosons near ω = 0, against the closed form of pure dephasing."""

import h5py
import numpy as np
import pytest
from scipy.integrate import quad

import inchworm_hpc as iw
from inchworm_hpc.checks.bose_tables import table_warnings
from inchworm_hpc.job.leads import hybridization_of

Z, X, TIME = np.diag([1, -1]), np.array([[0, 1], [1, 0]]), 2.0
GRIDS = {
    "even": np.linspace(0, 30, 1001),
    "even, with no row at 0": np.linspace(0.03, 30, 1000),
    "even, from nearly 0": np.linspace(1e-10, 30, 1001),
    "logarithmic": np.geomspace(1e-5, 30, 400),
    "logarithmic, with a row at 0": np.append(0, np.geomspace(1e-3, 30, 400)),
}


def ohmic(s, alpha=0.002):
    return lambda w: np.pi / 2 * alpha * 2 * (w / 2) ** s * np.exp(-w / 2)


def drude(s):
    return lambda w: 0.006 * w**s / (1 + w * w / 4) ** 2


def exact_exponent(gamma, beta, low=1e-290):
    """Φ = 4 ∫ dω Γ coth(βω/2) (1 − cos ωt) / πω², over ln ω. The coherence is exp(−Φ)."""

    def integrand(logarithm):
        w = np.exp(logarithm)
        return 8 / np.pi * gamma(w) * (w / np.tanh(beta * w / 2)) * (np.sin(w * TIME / 2) / w) ** 2

    return quad(integrand, np.log(low), np.log(30), points=[-100, -30, -10, -3, 0, 2], limit=300)[0]


def exponent_of(lead, time=TIME):
    omega, weights = hybridization_of(lead).waves(time)
    return 8 * weights.sum(0) @ (np.sin(omega * time / 2) / omega) ** 2


def table(omega, gamma, beta=1.0, **keys):
    return iw.TableLead(omega=omega, gamma=gamma, statistics="bose", beta=beta, channels=[Z], **keys)


def job_of(lead, unit=1.0, **solver):
    solver = {"t_max": TIME / unit, "dt": 0.05 / unit, "max_order": 1} | solver
    return iw.Job(model=iw.Model(hamiltonian=0 * Z, initial=[1, 1]), leads=[lead], observables={"x": X}, solver=solver)


def codes(lead, unit=1.0):
    return [caution.code for caution in table_warnings(job_of(lead, unit))]


@pytest.mark.slow
def test_a_subohmic_function_dephases_as_its_closed_form():
    lead = iw.TableLead.from_function(ohmic(0.1), 0, 30, statistics="bose", beta=1, channels=[Z])
    result = iw.solve(job_of(lead, max_order=4, samples=16, runs=2))
    assert np.exp(-exact_exponent(ohmic(0.1), 1)) == pytest.approx(0.74774, abs=1e-5)
    assert result.mean("x")[-1] == pytest.approx(0.74774, abs=5e-4) and not codes(lead)


def test_a_function_may_start_below_zero():
    lead = iw.TableLead.from_function(
        lambda w: 0.006 * max(w, 0) ** 0.1, -1, 30, statistics="Bose", beta=1, channels=[Z]
    )
    assert exponent_of(lead) == pytest.approx(exact_exponent(lambda w: 0.006 * w**0.1, 1), rel=1e-4)


@pytest.mark.parametrize("omega", GRIDS.values(), ids=GRIDS)
@pytest.mark.parametrize(("s", "beta"), [(0.03, 1), (0.1, 1), (0.1, np.inf), (0.5, 1e-3), (1, 1), (3, 20)])
def test_a_table_is_continued_as_its_power_law(omega, s, beta):
    for gamma in (ohmic(s), drude(s)):
        assert exponent_of(table(omega, gamma(omega), beta)) == pytest.approx(exact_exponent(gamma, beta), rel=2e-3)
    assert not codes(table(omega, ohmic(s)(omega), beta))


@pytest.mark.parametrize("beta", [0.01, 1, np.inf])
@pytest.mark.parametrize("s", [0.1, 0.3])
def test_the_ohmic_band_has_all_its_weight(s, beta):
    lead = iw.OhmicLead(alpha=0.002, cutoff=2, s=s, beta=beta, channels=[Z])
    assert exponent_of(lead) == pytest.approx(exact_exponent(ohmic(s), beta), rel=1e-7)


def test_a_file_of_seven_digits(tmp_path):
    omega = GRIDS["even"]
    np.savetxt(tmp_path / "bath.dat", np.column_stack([omega, -ohmic(0.2)(omega)])[::-1], "%.6e")
    lead = table(*np.loadtxt(tmp_path / "bath.dat").T, scale=-1)
    assert exponent_of(lead) == pytest.approx(exact_exponent(ohmic(0.2), 1), rel=1e-4) and not codes(lead)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_what_the_rows_leave_open_gets_a_warning_in_any_unit(unit):
    def lead(omega, gamma, beta=1):
        return table(unit * omega, unit * gamma, beta / unit)

    even, late = GRIDS["even"], np.linspace(0.1, 30, 3000)
    noise = 1 + 0.02 * np.cos(np.arange(even.size) ** 2)
    sound = lead(even, ohmic(0.1)(even))
    assert exponent_of(sound, TIME / unit) == pytest.approx(exact_exponent(ohmic(0.1), 1), rel=1e-5)
    assert not codes(sound, unit)
    for doubtful in (
        lead(even, noise * ohmic(0.1)(even)),
        lead(even, ohmic(0.1)(even) + ohmic(0.4)(even)),  # two powers
        lead(even[1:], ohmic(0)(even[1:])),  # its weight diverges
        lead(late, ohmic(0.1)(late)),  # it may have been cut off on purpose
    ):
        assert codes(doubtful, unit) == ["table-near-zero"]
    assert not codes(lead(even, 1e-4 * noise * ohmic(0.1)(even)), unit)
    assert not codes(lead(even, noise * ohmic(1)(even), beta=np.inf), unit)


@pytest.mark.parametrize(
    ("omega", "gamma"),
    [
        ([0, 1, 2, 30], [0, 1, 1.2, 0]),
        ([0, 1, 2, 3, 4, 5, 6, 30], [0, 1, 2, 3, 4, 2, 1, 0]),
        ([1e-9, 1e-9, 30], [0, 1, 1]),
        (np.linspace(20, 30, 50), np.ones(50)),
    ],
    ids=["few rows", "straight from 0", "cut off on purpose", "far from 0"],
)
def test_a_polygon_stays_as_it_is(omega, gamma):
    lead = table(omega, gamma, scale=0.01)
    exact = exact_exponent(lambda w: 0.01 * np.interp(w, omega, gamma, left=0), 1, low=max(omega[0], 1e-50))
    assert exponent_of(lead) == pytest.approx(exact, rel=1e-5) and not codes(lead)


def test_the_warning_stays_with_the_result(tmp_path):
    omega = GRIDS["even"]
    job = job_of(table(omega, ohmic(0.1)(omega) + ohmic(0.4)(omega)))
    iw.solve(job, tmp_path / "r.h5")
    iw.solve(job.with_settings({"solver.t_max": 2.5}), tmp_path / "r.h5", resume=True)
    assert [caution.code for caution in iw.load_result(tmp_path / "r.h5").cautions] == ["table-near-zero"]


@pytest.mark.parametrize(("s", "count"), [(0.1, 1), (1, 0)])
def test_a_file_of_release_2_is_warned_of_if_it_lost_weight(tmp_path, s, count):
    omega = GRIDS["even"]
    assert not iw.solve(job_of(table(omega, ohmic(s)(omega))), tmp_path / "r.h5").cautions
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        file.attrs["format_version"] = 2
    assert sum("release 2" in caution for caution in iw.load_result(tmp_path / "r.h5").cautions) == count
