"""What a sweep keeps of its points. Release 2 wrote data/format1_sweep.h5: never regenerate it."""

import dataclasses
import shutil

import pytest
from support import ROOT

import inchworm_hpc as iw
from inchworm_hpc.cautions import Caution

OLD = ROOT / "tests" / "data" / "format1_sweep.h5"
#: What release 2 said of that file.
SAID = [
    f"at parameters.V = 0 (and likewise at 1 other point): a time step of 0.1 does not resolve {what}, which has a "
    f"frequency of {frequency}: lower solver.dt to 0.01, or check with `inchworm converge`"
    for what, frequency in (
        ("the band of lead 'left'", 48.9),
        ("the band of lead 'right'", 48.9),
        ("the coupling to the leads", 14.1),
    )
]


@pytest.fixture(scope="module")
def old():
    return iw.load_sweep(OLD)


@pytest.fixture(scope="module")
def job():
    """That of the file."""
    band = {"gamma": 0.5, "width": 50, "beta": 2}
    return iw.Job(
        parameters={"V": 1},
        model=iw.Model(U=3.5, epsilon=-1, initial="up"),
        leads=[iw.LorentzianLead(name="left", mu="V/2", **band), iw.LorentzianLead(name="right", mu="-V/2", **band)],
        solver=iw.Solver(t_max=0.4, dt=0.1, max_order=1, samples=32, runs=2),
    )


def test_a_file_of_format_1_has_the_same_warnings_and_now_their_codes(old):
    assert old.warnings() == SAID
    assert {caution.code for caution in old.all_cautions()} == {"step-unresolved"}
    assert "U = 3.5" in old._repr_html_()


@pytest.mark.slow
def test_a_file_of_format_1_resumes(old, job, tmp_path):
    path = shutil.copy(OLD, tmp_path)
    resumed = iw.sweep(job, {"parameters.V": [0, 1, 2]}, path, resume=True)
    said = [text.replace("1 other point", "2 other points") for text in SAID]
    assert resumed.complete and resumed.warnings() == iw.load_sweep(path).warnings() == said
    assert (resumed.runs("n")[:, :2] == old.runs("n")).all()


def test_warnings_are_grouped_by_their_stored_codes_however_they_are_worded(old, tmp_path):
    points = [
        dataclasses.replace(point, warnings=[Caution("noise-drowns", text), Caution(code, "the same words")])
        for point, text, code in zip(old.points, ("so", "or so"), ("sign-lost", "not-settled"), strict=True)
    ]
    dataclasses.replace(old, points=points).save(tmp_path / "S.h5")
    assert iw.load_sweep(tmp_path / "S.h5").warnings() == [
        "at parameters.V = 0 (and likewise at 1 other point): so",
        "at parameters.V = 0: the same words",
        "at parameters.V = 1: the same words",
    ]


@pytest.mark.slow
def test_a_stored_caption_keeps_its_formulas(job, tmp_path):
    fresh = iw.sweep(job, {"model.U": [1, 2]}, tmp_path / "S.h5")
    assert iw.load_sweep(tmp_path / "S.h5").caption == fresh.caption
    assert "V/2" in fresh.caption["lead left"]["μ = 0.5"]


def test_values_know_a_key_as_the_rest_of_the_sweep_does(old):
    assert old.values["V"].tolist() == old.values["v"].tolist() == old.values["parameters.V"].tolist() == [0, 1]
    with pytest.raises(KeyError, match="does not vary 'U'"):
        old.values["U"]
