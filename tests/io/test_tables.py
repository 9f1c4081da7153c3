"""Tables of Γ(ω), as people and other programs write them."""

import json

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REFERENCE, ROOT, STATIC, job_of, reference_job

import inchworm_hpc as iw
from inchworm_hpc.expressions.numerals import join_complex, parse_number
from inchworm_hpc.io.bands.table import read_table
from inchworm_hpc.job.leads import hybridization_of

FAULTS = ROOT / "tests" / "faults"
CLEAN = "-2.0 0.0\n-0.5 0.25\n1.5 0.001\n"
TABLE_FORMS = {
    "tabs": CLEAN.replace(" ", "\t"),
    "aligning tabs": "-2.0\t\t0.0\n-0.5\t0.25\n\t1.5\t0.001\n",
    "commas": CLEAN.replace(" ", ", "),
    "quoted": '"omega","Gamma"\n"-2","0"\n"-0,5","0,25"\n"1,5","0,001"\n',
    "semicolons and decimal commas": "sep=;\n" + CLEAN.replace(" ", ";").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(".", ","),
    "comments": "# a\n! b\n% c\n" + CLEAN.replace("0.25", "0.25 # peak") + "# end",
    "title and header": "Hybridization of sample 12, 2024\n\nomega (eV)  Gamma (eV)\n" + CLEAN,
    "a short title": "#HYBRIDIZATION\nSample 7\n" + CLEAN,
    "banners of stars": "*" * 40 + "\n*** run 7 ***\n* 1.0 2.0\n" + "*" * 40 + "\n" + CLEAN,
    "a date": "12.03.2024\n" + CLEAN,
    "numpy": "(-2+0j) (1+0j)\n(-5e-01+0j) (1.0e-01+-2.5e-01j)\n(1.5+0j) -0.001j",
    "pairs": "-2.0 (1.0,0.0)\n-0.5 ( 1.0D-01 , -2.5D-01 )\n1.5 (1.0-100,-1.0E-003)",
    "pairs and commas": 'w,Delta(w,T)\n-2,(1,0)\n-0.5,"(1,-0.25)"\n1.5, (1, -0.001)',
    "julia": "-2.0\t1.0 + 0.0im\n-0.5\t1.0f0 - 2.5f-1im\n1.5\t-1.0e-5 - 0.001im",
    "matlab": "-2,1\n-0.5,0.1-0.25i\n1.5,0-0.001i",
    "matlab's display": " -2.0000 + 0.0000i   1.0000 + 0.0000i\n -0.5 + 0i  -1 - 0.25i\n 1.5 + 0i  1 - 0.001i",
    "mathematica": "-2. 0.\n-0.5 0.1 - 0.25*I\n1.5 0. - 1.*^-3 I",
    "rounding below zero": CLEAN.replace(" 0.0\n", " -1e-17\n"),
    "row count": "3\n" + CLEAN,
    "empty rows and cells": ",,\n\n" + CLEAN.replace(" ", ",").replace("\n", ",\n,,\n"),
    "fortran": " -2.0D+00 0.\n -5.d-1 .25E0\n +1.5 1.0D-03",
    "unicode minus": CLEAN.replace("-", "−"),
    "named in the other order": "Gamma,omega\n0,-2\n0.25,-0.5\n0.001,1.5",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("text", TABLE_FORMS.values(), ids=TABLE_FORMS)
def test_forms_of_a_table(text, end, encoding, tmp_path):
    (tmp_path / "t").write_bytes(text.replace("\n", end).encode(encoding))
    assert read_table(tmp_path / "t") == ([-2, -0.5, 1.5], [0, 0.25, 0.001])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1 2\n1 1 2\n", "line 1.*columns"),
        ("0,5,1,5\n1,5,2,5\n", "line 1.*columns"),
        ("0 1\n1 1 7\n", "line 2.*columns"),
        ("# h\n0 1\n1 -1\n", "line 3.*negative"),
        ("0 NaN\n1 1\n2 1", "line 1.*finite"),
        ("0 1\n1 1\n1 2\n1 3\n", "line 4.*repeated"),
        ("1 1\n1 2\n", "different ω"),
        ("0 1\n1.0000002 1\n1.0000001 1\n", "line 3.*1.0000001 is out of order"),
        ("0 1\n1 -1e-5\n", "line 2.*more than rounding"),
        ("0 1e-20\n1 -1e-21\n", "line 2.*negative"),
        ("0 1e-17\n1 -1\n", "line 2.*scale = -1$"),
        ("0 (1,0.3)\n1 (1,0.3)\n", "line 1.*negative"),
        ("0 (0.3+0j)\n1 (0.3+0j)\n", "no imaginary part"),
        ("0.1j -0.3j\n0.3j -0.2j\n", "line 1.*real frequencies"),
        ("0 (nan-0.3j)\n1 -0.3j\n2 -0.3j\n", "line 1.*finite"),
        ("0 1\n1 1e31\n", "line 2.*finite"),
        ("******* *******\n 0.0000  1.0000\n 1.0000  1.0000\n", "line 1.*too wide"),
        ("**************\n 0.0000 1.0000\n 1.0000 1.0000\n", "line 1.*too wide"),
        ("0 1\n1 1\n  ***** 1.0E-03\n", "line 3.*too wide"),
        ("-2.000*******\n0 1\n1 1\n", "line 1.*too wide"),
        ("***** 0.3 up\n0 1 up\n1 1 up\n", "line 1.*too wide"),
        ("***,0.3\n0,1\n1,1\n", "line 1.*too wide"),
        ("***** (0.1,-0.3)\n0 (0,-1)\n1 (0,-1)\n", "line 1.*too wide"),
        ("????? ?????\n0 1\n1 1\n", "line 1.*too wide"),
        ("######\t0.3\n0\t1\n1\t1\n", "line 1.*too wide"),
        ("0 ######\n1 1\n2 1\n", "line 1.*too wide"),
        ("-10.000-12.500\n -9.000 -1.000\n -8.000 -1.000\n", "line 1.*run together"),
        ("-10.000112.500\n -9.000  1.000\n -8.000  1.000\n", "line 1.*run together"),
        ("-1.0E+01-1.2E+01\n-9.0E+00-1.0E+00\n", "line 1.*run together"),
        ("2*0.0\n1. 1.\n2. 1.\n", "line 1.*run together"),
        ("0 1\n1 1.#INF00\n", "line 2.*finite"),
        ("nan(ind) 1\n0 1\n1 1\n", "line 1.*finite"),
        ("0 1\n1 1" + " " * 9998, "line 2 has 10001 characters"),
        ("0 1\n2 1\n1 2\n", "line 3.*order"),
        ("0 1.O\n1 1\n2 1\n", "line 1.*finite"),
        ("0;\n1;1\n2;1\n", "line 1.*missing"),
        ("0 1\n1\n2 1\n", "line 2.*missing"),
        ("0 1\n1 1\nnext block\n2 1\n", "line 3"),
        ("0;1,5\n1.000;2\n", "line 2.*mixed"),
        ("w,G\n#DIV/0!,0\n1,1\n2,1\n", "line 2.*finite"),
        ("n/a 0\n1 1\n2 1\n", "line 1.*finite"),
        ("(2) 0\n(1) 1\n0 1\n1 0\n", "line 1.*finite"),
        ("w,G\nabout -6,0\n1,1\n2,1\n", "line 2.*finite"),
        ("0 1\n", "two rows"),
        ("", "no row"),
    ],
    ids=lambda value: value[:20],
)
def test_a_doubtful_table_is_refused_with_its_line(text, message, tmp_path):
    (tmp_path / "t").write_text(text)
    with pytest.raises(iw.InputError, match=message):
        read_table(tmp_path / "t")


@pytest.mark.parametrize("columns", [[1, 3], ["w", "IM"]])
def test_chosen_columns_descending_rows_and_the_stored_table(columns, tmp_path):
    clean = reference_job("free_table", max_order=1)
    rows = [f"{w} 7 {g}" for w, g in zip(clean.leads[0].omega, clean.leads[0].gamma, strict=True)]
    (tmp_path / "t").write_text("\n".join(["# w re im", *rows[::-1]]))
    settings = {"leads.0.file": str(tmp_path / "t"), "leads.0.columns": columns, "solver.max_order": 1}
    iw.solve(iw.load_job(REFERENCE / "free_table.toml", settings), tmp_path / "r.h5")
    (tmp_path / "t").unlink()
    assert iw.load_result(tmp_path / "r.h5").job == clean


def lead_of(path, **keys):
    settings = {f"leads.0.{key}": value for key, value in {"file": str(path), **keys}.items()}
    return iw.load_job(FAULTS / "table_complex.toml", settings).leads[0]


def bath_of(lead):
    return hybridization_of(lead).correlations(np.array([0, 0.3, 2.0]), np.zeros(1))


@pytest.mark.parametrize(("name", "scale"), [("complex", 1), ("im_delta", -1), ("rounding", 1)])
def test_a_box_band_in_three_forms(name, scale):
    result = iw.solve(iw.load_job(FAULTS / f"table_{name}.toml", {"leads.0.scale": scale}))
    assert result.mean("empty")[-1] == pytest.approx(0.3172, abs=1e-3)


@pytest.mark.parametrize(("name", "text"), [("im_delta", "scale = -1"), ("overflow", "line 1:")])
def test_a_faulty_table_is_refused_with_its_remedy(cli, name, text):
    status, out, err = cli("run", FAULTS / f"table_{name}.toml")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert text in err


def test_fields_that_run_together_do_not_shift_the_columns(tmp_path):
    (tmp_path / "t").write_text("0.0 1.0 2.0 3.0 4.0\n1.0 1.0-12.0 3.0 4.0\n")
    with pytest.raises(iw.InputError, match=r"line 2.*run together"):
        read_table(tmp_path / "t", [1, 3])


@given(st.complex_numbers(allow_nan=False, allow_infinity=False))
def test_any_complex_number_is_read_back(z):
    sign = "-" if z.imag < 0 else "+"
    for text in (repr(z), f"{z:.17e}", f"( {z.real:.17E}, {z.imag:.17E})", f"{z.real} {sign} {abs(z.imag)}im"):
        assert parse_number(join_complex(text)) == z


@pytest.mark.parametrize(
    "keys",
    [
        {"gamma": [-1, -2], "scale": -1},
        {"gamma": [1 / np.pi, 2 / np.pi], "scale": "pi"},
        {"gamma": np.array([3 - 0.5j, -1j]), "scale": 2},
        {"gamma": ["3 - 1im", "(0, -2)"]},
        {"gamma": [-1j, -2j], "omega": np.array([-1, 1], complex)},
    ],
)
def test_scale_and_complex_values_count_once(keys):
    expected = bath_of(iw.TableLead(omega=[-1, 1], gamma=[1, 2], beta=1))
    job = job_of(STATIC, [iw.TableLead(**{"omega": [-1, 1], "beta": 1} | keys)])
    stored = iw.Job(**json.loads(job.model_dump_json()))
    for copy in (job, stored, job.with_settings({}), job.with_settings({"leads.0.scale": keys.get("scale", 1)})):
        assert copy == job
        assert bath_of(copy.leads[0]) == pytest.approx(expected, rel=1e-14)


def test_a_job_stored_without_scale_equals_its_job_file():
    job = reference_job("free_table")
    stored = json.loads(job.model_dump_json())
    del stored["leads"][0]["scale"]
    assert iw.Job(**stored) == job


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"omega": [0, 1, 1, 1], "gamma": [1, 1, 2, 3]}, "^omega.*third value"),
        ({"omega": [1, 0, 2, 1], "gamma": [1, 1, 1, 2]}, "^omega.*sort the rows"),
        ({"omega": [1j, 3j]}, "^omega: ω.*not real"),
        ({"gamma": [-1, -1]}, "^gamma.*scale = -1"),
        ({"gamma": [-1j, -1j], "scale": -1}, "^gamma.*scale = 1"),
        ({"gamma": [1 + 0j, 1]}, "^gamma: complex.*no imaginary part"),
        ({"gamma": [-1j, complex("nan")]}, "^gamma"),
        ({"scale": 1j}, "^scale.*real"),
        ({"scale": "1 + t"}, "^scale.*time"),
        ({"scale": 1e20, "gamma": [1e20, 0]}, "^scale.*large"),
    ],
)
def test_doubtful_lists_are_refused(keys, message):
    with pytest.raises(iw.InputError, match=message):
        iw.TableLead(**{"omega": [0, 1], "gamma": [1, 1], "beta": 1} | keys)


@given(st.floats(-20, 20))
def test_rounding_and_equal_rows_in_any_unit(exponent):
    unit = 10**exponent
    lead = iw.TableLead(omega=unit * np.array([0, 1, 1]), gamma=unit * np.array([-1e-8, 1, 1]), beta=1)
    assert (lead.omega, lead.gamma) == ((0, unit), (0, unit))
    with pytest.raises(iw.InputError, match="negative"):
        iw.TableLead(omega=[0, unit], gamma=[-1e-4 * unit, unit], beta=1)


def test_a_descending_file_keeps_the_sides_of_its_jump(tmp_path):
    (tmp_path / "t").write_text("2 1\n0 1\n0 3\n0 3\n-2 3\n")
    lead = lead_of(tmp_path / "t")
    assert (lead.omega, lead.gamma) == ((-2, 0, 0, 2), (3, 3, 1, 1))


OMEGA = np.linspace(-2, 2, 5)
GAMMA = np.array([0, 0.25, 1, 0.5, 0.125])
DELTA = OMEGA - 1j * GAMMA
ARRAYS = {
    "columns": (np.column_stack([OMEGA, GAMMA]), {}),
    "rows": (np.array([OMEGA, GAMMA]), {}),
    "single precision, big-endian": (np.array([OMEGA, GAMMA], ">f4"), {}),
    "complex": (np.column_stack([OMEGA, DELTA]), {}),
    "three columns": (np.column_stack([OMEGA, DELTA.real, DELTA.imag]), {"columns": [1, 3], "scale": -1}),
    "records": (np.rec.fromarrays([GAMMA, OMEGA], names="gamma,omega"), {}),
    "chosen records": (np.rec.fromarrays([OMEGA, OMEGA, DELTA], names="x,w,D"), {"columns": ["W", 3]}),
}


def assert_is_the_band(lead):
    assert np.array_equal(lead.omega, OMEGA)
    assert np.array_equal(lead.scale * np.array(lead.gamma), GAMMA)


@pytest.mark.parametrize(("array", "keys"), ARRAYS.values(), ids=ARRAYS)
def test_arrays_in_npy_and_hdf5(array, keys, tmp_path):
    np.save(tmp_path / "t.npy", array)
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["loop/7/delta"] = array
    assert_is_the_band(lead_of(tmp_path / "t.npy", **keys))
    assert_is_the_band(lead_of(tmp_path / "t.h5", dataset="/loop/7/delta", **keys))


@pytest.mark.parametrize(
    ("array", "keys", "message"),
    [
        (GAMMA, {}, "shape"),
        (np.ones((5, 3)), {}, "3 columns; say which"),
        (np.ones((5, 3)), {"columns": [1, 4]}, "no column 4"),
        (np.ones((5, 3)), {"columns": ["a", "b"]}, "by position"),
        (np.ones((5, 2)), {"dataset": "a"}, "not an HDF5 file"),
        (np.ones((200_001, 2), "i1"), {}, "200001 rows"),
        (np.array([[0, 1], [1, np.nan], [2, 1]]), {}, "row 2.*finite"),
        (np.array([[0, 1], [1, None]]), {}, "no array of numbers"),
        (np.array([["0", "1"]] * 3), {}, "not numbers"),
    ],
)
def test_a_doubtful_array_is_refused(array, keys, message, tmp_path):
    np.save(tmp_path / "t.npy", array)
    with pytest.raises(iw.InputError, match=message):
        lead_of(tmp_path / "t.npy", **keys)


def test_a_square_array_says_how_it_is_read(tmp_path, caplog):
    np.save(tmp_path / "t.npy", [[-2, 0.3], [2, 0.3]])
    assert lead_of(tmp_path / "t.npy").omega == (-2, 2)
    assert "square" in caplog.text


def write_gf(parent, name, data, mesh="MeshReFreq", kind="Gf", tag="Format"):
    gf = parent.create_group(name)
    gf.attrs[tag] = np.bytes_(kind)
    gf["data"] = np.stack([data.real, data.imag], -1)
    gf["data"].attrs["__complex__"] = "1" if mesh else 1
    if mesh == "MeshReFreqPts":
        gf["mesh/points"] = OMEGA
    else:
        gf["mesh/min"], gf["mesh/max"], gf["mesh/size"] = -2.0, 2.0, 5
    if mesh:
        gf["mesh"].attrs[tag] = mesh


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    path, matrix = tmp_path_factory.mktemp("triqs") / "a.h5", DELTA[:, None, None]
    with h5py.File(path, "w") as file:
        write_gf(file, "matrix", matrix)
        write_gf(file, "scalar", DELTA)
        write_gf(file, "points", matrix, "MeshReFreqPts")
        write_gf(file, "legacy", matrix, None, "GfReFreq", "TRIQS_HDF5_data_scheme")
        write_gf(file, "degenerate", matrix * np.eye(2))
        write_gf(file, "split", matrix * np.diag([2, 1]))
        write_gf(file, "mixed", matrix * np.array([[1, 0.1], [0.1, 1]]))
        write_gf(file, "matsubara", matrix, "MeshImFreq")
        write_gf(file, "legacy_matsubara", matrix, None, "GfImFreq", "TRIQS_HDF5_data_scheme")
        write_gf(file, "time", matrix, "MeshReTime")
        write_gf(file, "short", matrix[1:])
        for name, factor in (("paramagnet", 1), ("magnet", 1.01)):
            file.create_group(name).attrs["Format"] = "BlockGf"
            file[name]["block_names"] = [b"up", b"down"]
            write_gf(file[name], "up", matrix)
            write_gf(file[name], "down", factor * matrix)
        file["apart/w"], file["apart/D"] = OMEGA, DELTA
        file.create_dataset("huge", (10**9, 2), float, chunks=(100, 2))
    return path


@pytest.mark.parametrize(
    ("dataset", "keys"),
    [
        *((name, {}) for name in ("matrix", "scalar", "points", "legacy", "degenerate", "paramagnet", "magnet/up")),
        ("split", {"orbital": 1}),
        ("mixed", {"orbital": 0}),
        ("apart", {"columns": ["w", "D"]}),
    ],
)
def test_groups_in_hdf5(archive, dataset, keys):
    assert_is_the_band(lead_of(archive, dataset=dataset, **keys))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "`dataset`: apart, degenerate"),
        ({"dataset": "magnet/upp"}, "did you mean 'up'"),
        ({"dataset": "magnet"}, 'blocks that differ.*"magnet/up"'),
        ({"dataset": "split"}, "diagonal elements differ.*orbital"),
        ({"dataset": "mixed"}, "off-diagonal.*orbital"),
        ({"dataset": "split", "orbital": 2}, "from 0 to 1"),
        ({"dataset": "split", "orbital": -1}, "leads.0.orbital"),
        ({"dataset": "split", "columns": [1, 2]}, "no `columns`"),
        ({"dataset": "matsubara"}, "Matsubara"),
        ({"dataset": "legacy_matsubara"}, "Matsubara"),
        ({"dataset": "time"}, "MeshReTime"),
        ({"dataset": "short"}, "shape"),
        ({"dataset": "scalar/data"}, 'dataset = "scalar"'),
        ({"dataset": "apart"}, "is a group"),
        ({"dataset": "huge"}, "16000000000 bytes"),
        ({"dataset": 3}, "leads.0.dataset"),
    ],
)
def test_a_doubtful_dataset_is_refused(archive, keys, message):
    with pytest.raises(iw.InputError, match=message):
        lead_of(archive, **keys)


def test_cut_and_foreign_files_are_refused(archive, tmp_path):
    np.save(tmp_path / "t.npy", np.ones((9, 2)))
    np.savez(tmp_path / "t.npz", np.ones((9, 2)))
    (tmp_path / "cut.npy").write_bytes((tmp_path / "t.npy").read_bytes()[:-8])
    (tmp_path / "cut.h5").write_bytes(archive.read_bytes()[:3000])
    for name, message in (("cut.npy", "damaged"), ("cut.h5", "damaged"), ("t.npz", "zip"), ("none", "cannot read")):
        with pytest.raises(iw.InputError, match=message):
            lead_of(tmp_path / name)


def test_a_lead_in_python_reads_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "delta.dat").write_text("w f ImDelta\n-1 1 -0.5\n2 0 -1\n")
    keys = {"columns": ["w", "ImDelta"], "occupation": 2}
    expected = iw.TableLead(omega=[-1, 2], gamma=[-0.5, -1], occupation=[1, 0], scale=-2)
    for file in (path, "delta.dat"):
        assert iw.TableLead(file=file, scale=-2, **keys) == expected
    waiting = iw.TableLead(file=path, scale="-g", **keys)
    job = iw.Job(parameters={"g": 2}, model=job_of(STATIC).model, leads=[waiting], solver=job_of(STATIC).solver)
    assert job.leads[0].model_dump() == expected.model_dump()
    for wrong, reason in (({}, "line 2.*negative"), ({"omega": [0, 1]}, "omega: is read from the table")):
        with pytest.raises(iw.InputError, match=reason):
            iw.TableLead(file=path, **keys, **wrong)
