"""Figures, tables and summaries of results, from Python."""

import dataclasses
import gc
import io
import json
import re
import sys
import weakref
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import inchworm_hpc as iw
from inchworm_hpc.cautions import KINDS, Caution
from inchworm_hpc.views.text.display import value_text, warning_texts

ODD = "_<b>$\\oops{$"


def lead(**keys):
    return iw.LorentzianLead(**{"gamma": 0.5, "width": 3, "beta": 2} | keys)


def solved(model, leads=None, observables=None, **solver):
    solver = iw.Solver(**{"t_max": 1, "dt": 0.1, "max_order": 1, "samples": 32, "runs": 4} | solver)
    return iw.solve(
        iw.Job(model=iw.Model(**model), leads=leads or [lead()], solver=solver, observables=observables or {})
    )


ANDERSON = {"U": 3.5, "epsilon": -1, "initial": "up"}


@pytest.fixture(scope="module")
def quench():
    """It has two initial states, noise, Green's functions, and a warning that holds an odd name."""
    leads = [lead(name="left", mu=1, heat=True), lead(name=ODD, width=50)]
    result = solved(ANDERSON | {"initial": ["up", "empty"]}, leads, {"total": "n(up) + n(down)"}, max_order=2)
    iw.green_functions(result, [0.5, 1], samples=16)
    assert any("oops" in message for message in result.warnings())
    return result


@pytest.fixture(scope="module")
def steady():
    result = solved({"U": 3.5, "epsilon": -1}, t_max=np.inf, memory_cutoff=4)
    iw.green_functions(result, samples=1)
    return result


@pytest.fixture(scope="module")
def views(quench, steady):
    """One of everything that can be shown."""
    spectrum, fit = quench.green.spectrum(), iw.fit(quench, "n", initial="empty", fix={"A": 1, "gamma": 2})
    return [quench, quench.green, spectrum, fit, steady, steady.green, steady.green.self_energy()]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def words_in(figure):
    picture = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture, format="svg")
    return " ".join(" ".join(ElementTree.fromstring(picture.getvalue()).itertext()).split())


def names_in(axes):
    return [text.get_text().replace("\n", " ") for text in axes.get_legend().get_texts()]


def test_the_occupation_is_that_of_its_operator_in_every_run(quench):
    assert "n" not in quench.columns and quench.error("n", "empty")[-1] > 0
    for initial in quench.initial_states:
        assert np.allclose(quench.runs("n", initial), quench.runs("total", initial), atol=1e-12)
    assert np.allclose(quench.runs("n_up") - quench.runs("n_down"), quench.runs("magnetization"), atol=1e-12)


@pytest.mark.parametrize(
    ("model", "operator"),
    [
        (ANDERSON | {"U": np.inf}, "n(up) + n(down)"),
        ({"modes": ["a", "b"], "hamiltonian": "n(a)*n(b) + n(b)", "initial": "cdag(a)"}, "n(a) + n(b)"),
    ],
)
def test_the_occupation_of_other_models(model, operator):
    result = solved(model, observables={"total": operator})
    assert np.allclose(result.mean("n"), result.mean("total"), atol=1e-12) and np.ptp(result.mean("n")) > 0.01


def test_an_observable_of_the_same_name_wins():
    result = solved(ANDERSON, observables={"n": "7*n(up)", "n_down": "0*n(up)"})
    assert result.mean("n")[0] == 7 and not result.mean("n_down").any() and result.mean("n_up")[0] == 1


@pytest.mark.slow
def test_frames_are_the_exported_tables(quench, steady, cli):
    pandas = pytest.importorskip("pandas")
    quench.save("q.h5")
    steady.save("s.h5")
    for frame, words in (
        (quench.to_pandas(), ["q.h5"]),
        (quench.to_pandas(["n", "up"], initial=1), ["q.h5", "--column", "n", "--column", "up", "--initial", 1]),
        (quench.green.to_pandas(), ["q.h5", "--green"]),
        (quench.green.spectrum(mode="down").to_pandas(), ["q.h5", "--spectrum", "--initial", 0]),
        (steady.to_pandas(), ["s.h5"]),
        (steady.green.self_energy().to_pandas(), ["s.h5", "--self-energy"]),
    ):
        table = pandas.read_csv(io.StringIO(cli("export", *words)[1]), engine="python")
        pandas.testing.assert_frame_equal(frame, table[list(frame)], rtol=1e-12, atol=0, check_dtype=False)
        assert len(words) > 1 or list(frame) == list(table)
    assert quench.to_pandas().attrs["warnings"].splitlines() == quench.warnings()


def test_datasets_survive_netcdf(quench, views, tmp_path):
    xarray = pytest.importorskip("xarray")
    for n, view in enumerate(views):
        data = view.to_xarray()
        data.to_netcdf(tmp_path / f"{n}.nc")
        xarray.testing.assert_identical(xarray.load_dataset(tmp_path / f"{n}.nc"), data)
        assert iw.Job(**json.loads(data.attrs["job"])).model.U == 3.5
        assert ("oops" in data.attrs["warnings"]) == (n < 4)
    assert np.array_equal(quench.to_xarray("n").n_err.sel(initial="empty"), quench.error("n", "empty"))
    green = quench.green.to_xarray().sel(initial="empty", mode="down")
    assert np.array_equal(green.lesser_im_err[1], quench.green.error("lesser", "down", "empty")[1].imag)
    assert np.isnan(green.retarded_im.sel(t=0.5, lag=0.6)) and green.retarded_im.sel(t=0.5, lag=0) == pytest.approx(-1)


@pytest.mark.slow
def test_any_name_survives_netcdf(tmp_path):
    xarray = pytest.importorskip("xarray")
    names = ["n/2", "n_2", "<n>", "-n ", "."]
    job = iw.Job(
        model=iw.Model(modes=["a"], hamiltonian="n(a)", initial="empty"),
        leads=[iw.LorentzianLead(name="L/R", gamma=1, width=1, beta=1)],
        observables={name: f"{factor}*n(a)" for factor, name in enumerate(names, 2)},
        solver=iw.Solver(t_max=0.4, dt=0.1, max_order=1),
    )
    result, sweep = iw.solve(job), iw.sweep(job, {"leads.L/R.mu": [0, 1, 2]})
    for source, data in ((result, result.to_xarray()), (sweep, sweep.to_xarray(derivative=True))):
        data.to_netcdf(tmp_path / "data.nc")
        assert all(np.array_equal(data[name], source.mean(name)) and not data[name].attrs for name in names)
        stored = xarray.load_dataset(tmp_path / "data.nc")
        # The rule of the netCDF library, which scipy's writer does not enforce.
        assert all(re.fullmatch(r"\w([^/]*[^/ ])?", name) for name in stored.variables)
        assert stored.attrs == data.attrs and len(stored.variables) == len(data.variables)
        by_name = {array.attrs.get("long_name", name): array for name, array in stored.variables.items()}
        assert all(np.array_equal(by_name[name], source.mean(name)) for name in [*names, "current_L/R"])
    assert "leads.L/R.mu" in by_name and "d(n_a)_d(leads.L_R.mu)" in stored


def test_a_table_is_a_copy(quench):
    pytest.importorskip("xarray")
    spectrum = quench.green.spectrum()
    frame, before = spectrum.to_pandas(), spectrum.omega.copy()
    frame.loc[:, "omega"] *= 2
    assert np.array_equal(spectrum.omega, before)


@pytest.mark.parametrize("package", ["pandas", "xarray"])
def test_a_missing_package_is_named(quench, monkeypatch, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        getattr(quench, f"to_{package}")()


def test_summaries_are_short_and_escaped(views):
    for n, view in enumerate(views):
        assert len(repr(view)) < 300 and "\n" not in repr(view)
        tags, texts, parser = set(), [], HTMLParser()
        parser.handle_starttag, parser.handle_data = lambda tag, _, tags=tags: tags.add(tag), texts.append
        parser.feed(view._repr_html_())
        assert "b" not in tags and "U = 3.5" in "".join(texts)
        assert (ODD in "".join(texts) and "Warning" in "".join(texts)) == (n < 4)


@pytest.mark.slow
def test_every_figure_is_labelled_and_says_what_it_shows(views):
    settings = dict(matplotlib.rcParams.copy()) | {"backend": None}
    for n, view in enumerate(views):
        own, given = view.plot(), Figure().subplots()
        assert view.plot(ax=given) is given and pyplot.get_fignums() == [own.figure.number]
        for figure in (own.figure, given.figure):
            assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)
        assert "U = 3.5" in own.figure.get_suptitle() and "U = 3.5" in given.get_title("left")
        assert (
            ("oops" in own.figure.get_supxlabel()) == any("oops" in text.get_text() for text in given.texts) == (n < 4)
        )
        pyplot.close(own.figure)
    assert dict(matplotlib.rcParams.copy()) | {"backend": None} == settings


def test_a_curve_and_its_band_are_the_mean_and_its_error(quench):
    axes = quench.plot("n", Figure().subplots(), initial="empty", caption=False, warnings=False, c="red")
    mean, error = quench.mean("n", "empty"), quench.error("n", "empty")
    assert np.array_equal(axes.lines[0].get_xydata().T, [quench.times, mean]) and axes.lines[0].get_color() == "red"
    assert set(axes.collections[0].get_paths()[0].vertices[:, 1]) == {*(mean - error), *(mean + error)}
    assert not axes.get_title("left") and not axes.texts


def test_names_stay_text(quench):
    axes = quench.plot(f"current_{ODD}", initial=0)
    assert f"current_{ODD}" in words_in(axes.figure) and f"lead {ODD}" in words_in(axes.figure)


@pytest.mark.slow
def test_each_colour_has_one_meaning_and_32_leads_have_their_legend():
    result = solved(ANDERSON, [lead(name=f"lead{n}", gamma=0.03, mu=n / 9, width=50) for n in range(32)])
    own, given = result.plot().figure, result.plot(result.columns[5:], Figure().subplots()).figure
    for figure, count in ((own, 37), (given, 32)):
        figure.draw_without_rendering()
        assert len({to_hex(line.get_color()) for axes in figure.axes for line in axes.lines}) == count
        axes = figure.axes[-1]
        legend, panel = axes.get_legend().get_window_extent(), axes.get_window_extent()
        assert names_in(axes) == list(result.columns[5:]) and panel.width > 2 * figure.dpi
        assert panel.x1 <= legend.x0 and legend.x1 <= figure.bbox.x1 and 0 <= legend.y0 < legend.y1 <= figure.bbox.y1
    assert own.get_supxlabel().count("Warning") < 4 and "31 more like it" in " ".join(own.get_supxlabel().split())


@pytest.mark.parametrize("is_ours", [True, False])
def test_results_in_one_panel_are_told_apart(is_ours):
    axes = None if is_ours else Figure().subplots()
    for interaction in (1, 2):
        axes = solved(ANDERSON | {"U": interaction}).plot("n", axes)
    caption = axes.figure.get_suptitle() + axes.get_title("left")
    assert names_in(axes) == ["n, U = 1", "n, U = 2"] and "ε = -1" in caption and "U =" not in caption
    assert axes.lines[0].get_color() != axes.lines[1].get_color()


def test_a_closed_figure_is_freed(quench):
    figures = [weakref.ref(quench.plot("n", ax).figure) for ax in (None, Figure().subplots())]
    pyplot.close("all")
    gc.collect()
    assert not any(figure() for figure in figures)


def test_bad_arguments_are_named_and_leave_no_figure(quench):
    for call, words in (
        (lambda: quench.plot("magnetisation"), "did you mean 'magnetization'"),
        (lambda: quench.plot([]), "a name or a list"),
        (lambda: quench.plot(ax=Figure()), "must be matplotlib axes"),
        (lambda: quench.plot(["n", "up"], Figure().subplots(3)), "takes one, or 2"),
        (lambda: quench.green.plot(time=0.7), "no Green's functions at t = 0.7"),
    ):
        with pytest.raises(iw.InputError, match=words):
            call()
    assert not pyplot.get_fignums()


def test_the_warnings_of_green_functions_wait_until_they_are_asked_for(steady, monkeypatch):
    calls = []
    monkeypatch.setattr(
        "inchworm_hpc.results.green.green_warnings", lambda _: calls.append(1) or (Caution("", "found"),)
    )
    copy = dataclasses.replace(steady)
    assert not calls
    assert "found" in copy.warnings() and "found" in copy.warnings() and len(calls) == 1


@given(st.floats(-1e20, 1e20), st.floats(1e-20, 1e20))
def test_a_value_is_written_within_a_tenth_of_its_error(mean, error):
    text = value_text(mean, error)
    if "±" not in text:
        assert error < 1e-11 * abs(mean) and float(text) == pytest.approx(mean, rel=1e-5)
        return
    digits, _, exponent = text.lstrip("(").partition(")e")
    shown_mean, shown_error = (float(part) * 10.0 ** int(exponent or 0) for part in digits.split("±"))
    assert abs(shown_mean - mean) <= 0.1 * error and abs(shown_error - error) <= 0.1 * error


def test_many_like_warnings_do_not_crowd_out_another():
    texts = warning_texts([f"the band of lead 'l{n}' has {n / 7:.3g}" for n in range(32)] + ["the dot's noise"])
    assert len(texts) == 2 and "31 more" in texts[0] and "the dot's noise" in texts[1]


def test_a_legend_has_what_differs_beside_a_parameter_and_not_what_follows_from_it():
    solver = iw.Solver(t_max=0.5, dt=0.1, max_order=1)
    job = iw.Job(parameters={"V": 1}, model=iw.Model(**ANDERSON), leads=[lead(mu="V/2")], solver=solver)
    axes = iw.solve(job).plot("n")
    iw.solve(job.with_settings({"parameters.V": 3, "model.U": 8, "solver.dt": 0.05})).plot("n", axes)
    assert names_in(axes) == ["n, V = 1, U = 3.5, Δt = 0.1", "n, V = 3, U = 8, Δt = 0.05"]
    iw.solve(job.with_settings({"leads.0.mu": "V"})).plot("n", axes)
    assert "bath μ = 0.5" in names_in(axes)[0] and "bath μ = 1" in names_in(axes)[2]


@pytest.mark.parametrize("all_panels", [False, True])
def test_every_panel_of_an_overlaid_overview_says_whose_curves_it_has(all_panels):
    first = solved(ANDERSON, max_order=2).plot()
    panels = first.figure.axes
    solved(ANDERSON | {"U": 1}, max_order=2).plot(ax=panels if all_panels else first)
    for axes in panels:
        owners = {name.rpartition("U = ")[2] for name in names_in(axes)}
        assert owners == ({"3.5", "1"} if all_panels or axes is first else {"3.5"})
    assert [axes.xaxis.label.get_visible() for axes in panels] == [False] * (len(panels) - 1) + [True]


def test_every_warning_has_a_code_and_is_given_out_as_plain_text(views, steady):
    ringing = dataclasses.replace(steady.green, values=steady.green.values[..., :9], lags=steady.green.lags[:9])
    outrun = dataclasses.replace(views[1], result_time=2.0).spectrum()
    assert "spectrum-rings" in [caution.code for caution in ringing.all_cautions()]
    assert outrun.all_cautions()[-1].code == "green-outdated"
    for view in (*views, ringing, outrun):
        assert all(caution.code in KINDS.keys() - {"unknown"} for caution in view.all_cautions())
        assert view.warnings() == view.all_cautions() and all(type(text) is str for text in view.warnings())
