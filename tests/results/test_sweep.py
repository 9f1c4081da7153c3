"""What a sweep keeps of its points. Release 2 wrote data/format1_sweep.h5: never regenerate it."""

import dataclasses
import pickle
import shutil

import pytest
from support import ROOT

import inchworm_hpc as iw
from inchworm_hpc.cautions import Caution
from inchworm_hpc.views.text.display import warning_texts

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


def test_warnings_are_one_line_only_with_one_code_and_one_cause(old, tmp_path):
    own = [
        [("step-unresolved", "the band at 3.5"), ("sign-lost", "the same words")],
        [("step-unresolved", "the dot at 20"), ("step-unresolved", "the band at 7"), ("not-settled", "the same words")],
    ]
    points = [
        dataclasses.replace(point, warnings=[Caution(*pair) for pair in pairs])
        for point, pairs in zip(old.points, own, strict=True)
    ]
    dataclasses.replace(old, points=points).save(tmp_path / "S.h5")
    assert [(caution.code, caution) for caution in iw.load_sweep(tmp_path / "S.h5").all_cautions()] == [
        ("step-unresolved", "at parameters.V = 0 (and likewise at 1 other point): the band at 3.5"),
        ("sign-lost", "at parameters.V = 0: the same words"),
        ("step-unresolved", "at parameters.V = 1: the dot at 20"),
        ("not-settled", "at parameters.V = 1: the same words"),
    ]


def test_a_summary_of_many_warnings_names_each_cause():
    causes = [f"the band of lead '{name}'" for name in "abcd"] + ["the dot", "the drive model.field"]
    assert warning_texts([Caution("step-unresolved", cause) for cause in causes]) == [
        "Warning: the band of lead 'a' (and 3 more like it)",
        "Warning: the dot",
        "Warning: the drive model.field",
    ]


def test_the_values_of_a_sweep_open_from_a_pickle_of_release_2(old):
    as_then = pickle.dumps(old.values, protocol=2).replace(
        b"inchworm_hpc.results.sweep", b"inchworm_hpc.analysis.sweep"
    )
    assert b"analysis" in as_then and pickle.loads(as_then)["V"].tolist() == [0, 1]


@pytest.mark.slow
def test_a_stored_caption_keeps_its_formulas(job, tmp_path):
    fresh = iw.sweep(job, {"model.U": [1, 2]}, tmp_path / "S.h5")
    assert iw.load_sweep(tmp_path / "S.h5").caption == fresh.caption
    assert "V/2" in fresh.caption["lead left"]["μ = 0.5"]


def test_values_know_a_key_as_the_rest_of_the_sweep_does(old):
    assert old.values["V"].tolist() == old.values["v"].tolist() == old.values["parameters.V"].tolist() == [0, 1]
    with pytest.raises(KeyError, match="does not vary 'U'"):
        old.values["U"]
