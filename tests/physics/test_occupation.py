"""A table with an occupation function of its own."""

import json

import numpy as np
import pytest
from support import job_of

import inchworm_hpc as iw
from inchworm_hpc.job.difference import first_difference
from inchworm_hpc.job.job import as_data
from inchworm_hpc.runner.problem import structure_of

DOT = {"U": 3, "epsilon": -1, "initial": "up"}
SYMMETRIC_DOT = DOT | {"epsilon": -1.5}
#: A triangular band, whose occupation steps down at ω = ∓1.
DOUBLE_STEP = {"omega": [-4, -1, -1, 0, 1, 1, 4], "gamma": [0, 0.75, 0.75, 1, 0.75, 0.75, 0]}
DOUBLE_STEP["occupation"] = [1, 1, 0.5, 0.5, 0.5, 0, 0]


def solved(leads, dot=DOT, **solver):
    return iw.solve(job_of(dot, leads, **{"max_order": 1, "runs": 1} | solver))


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [{}, {"t_max": np.inf, "dt": 0.025, "memory_cutoff": 12}], ids=["transient", "steady"]
)
def test_a_tabulated_fermi_function_is_the_thermal_lead(solver):
    omega = np.linspace(-4, 4, 4001)
    band = {"omega": omega, "gamma": np.exp(-(omega**2) / 2), "mu": 0.3, "heat": True}
    own = solved([iw.TableLead(**band, occupation=1 / (1 + np.exp(2 * (omega - 0.3))))], **solver)
    assert own.curves == pytest.approx(solved([iw.TableLead(**band, beta=2)], **solver).curves, abs=1e-6)


@pytest.mark.parametrize("dot", [DOT, SYMMETRIC_DOT | {"initial": "empty"}])
def test_a_double_step_is_two_biased_leads(dot):
    half = {"omega": [-4, 0, 4], "gamma": [0, 0.5, 0], "beta": np.inf}
    two = solved([iw.TableLead(name="L", mu=1, **half), iw.TableLead(name="R", mu=-1, **half)], dot)
    one = solved([iw.TableLead(**DOUBLE_STEP)], dot)
    assert one.curves[..., :5] == pytest.approx(two.curves[..., :5], abs=1e-9)
    assert one.mean("current_bath") == pytest.approx(two.mean("current_L") + two.mean("current_R"), abs=1e-9)


def test_particle_hole_symmetry_follows_the_occupation_and_not_mu():
    def slots(**keys):
        return structure_of(job_of(SYMMETRIC_DOT, [iw.TableLead(**DOUBLE_STEP | keys)])).layout.size

    fuller = [1, 1, 0.6, 0.6, 0.6, 0, 0]
    assert slots() == slots(mu=2) < slots(occupation=fuller)
    assert solved([iw.TableLead(**DOUBLE_STEP | {"occupation": fuller})], SYMMETRIC_DOT).mean("current_bath")[5] > 0.01


def test_the_occupation_stays_with_its_rows():
    lead = iw.TableLead(omega=[1, -1, 0, 1], gamma=[3, 1, 2, 3], occupation=[-1e-9, 1 + 1e-9, 0.4, 0])
    assert (lead.omega, lead.gamma, lead.occupation, lead.beta) == ((-1, 0, 1), (1, 2, 3), (1, 0.4, 0), None)
    assert iw.TableLead(**{key: values[::-1] for key, values in DOUBLE_STEP.items()}) == iw.TableLead(**DOUBLE_STEP)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"occupation": [1, 1.01]}, "occupation: f = 1.01 at ω = 2.0 must lie from 0 to 1"),
        ({"occupation": [1, np.nan]}, "occupation.1: must be a number"),
        ({"occupation": [1]}, "occupation: has 1 values for 2"),
        ({"occupation": [1, 0], "beta": 1}, "beta: .* only one"),
        ({"occupation": [1, 0], "statistics": "bose", "channels": ["n(up)"]}, "occupation: only a Fermi lead"),
        ({}, "beta: this key is required"),
    ],
)
def test_a_bad_occupation_is_refused(keys, reason):
    with pytest.raises(iw.InputError, match=reason):
        iw.TableLead(omega=[1, 2], gamma=[1, 1], **keys)


def test_other_bands_still_need_a_temperature():
    with pytest.raises(iw.InputError, match="beta: this key is required"):
        iw.SemicircleLead(gamma=1, half_width=1, beta=None)


def test_the_occupation_is_stored_and_compared(tmp_path):
    job = job_of(DOT, [iw.TableLead(**DOUBLE_STEP)], max_order=1, runs=1)
    iw.solve(job, tmp_path / "r.h5")
    assert iw.load_result(tmp_path / "r.h5").job == job
    with pytest.raises(iw.InputError, match=r"leads\.0\.occupation"):
        iw.solve(job.with_settings({"leads.0.occupation": [1, 1, 0.6, 0.6, 0.6, 0, 0]}), tmp_path / "r.h5", resume=True)

    thermal = job.with_settings({"leads.0.occupation": None, "leads.0.beta": 1})
    as_in_format_1 = as_data(thermal)
    del as_in_format_1["leads"][0]["occupation"]
    assert first_difference(iw.Job(**as_in_format_1), thermal, ()) is None


def job_from_file(folder, occupation):
    rows = "\n".join(" ".join(map(str, row)) for row in zip(*DOUBLE_STEP.values(), strict=True))
    (folder / "band.dat").write_text(f"omega gamma f label\n{rows}\n".replace("\n", " 7\n").replace("label 7", "label"))
    (folder / "job.toml").write_text(
        'model = { U = 1, epsilon = 0, initial = "up" }\nsolver = { t_max = 1, dt = 0.1, max_order = 1 }\n'
        f'[[leads]]\nband = "table"\nfile = "band.dat"\ncolumns = [1, 2]\noccupation = {json.dumps(occupation)}\n'
    )
    return iw.load_job(folder / "job.toml")


@pytest.mark.parametrize("occupation", [3, "f", DOUBLE_STEP["occupation"]])
def test_a_job_file_gives_a_column_or_a_list(occupation, tmp_path):
    assert job_from_file(tmp_path, occupation).leads[0] == iw.TableLead(**DOUBLE_STEP)


@pytest.mark.parametrize(
    ("occupation", "reason"), [(4, "line 2: f = 7"), (2, "one of its own"), (0.5, "must be a list"), (9, "column")]
)
def test_a_bad_column_is_refused(occupation, reason, tmp_path):
    with pytest.raises(iw.InputError, match=rf"leads\.0\.occupation: .*{reason}"):
        job_from_file(tmp_path, occupation)
