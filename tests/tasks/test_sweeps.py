import csv
import io
import shutil
import signal

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.special import expit
from support import SWEPT_JOB

import inchworm_hpc as iw
from inchworm_hpc.io.jobs.vary import parse_vary
from inchworm_hpc.parallel.errands import best_group_count
from inchworm_hpc.results.derivative import coarseness, slopes_along
from inchworm_hpc.tasks import sweep

GRID = {"parameters.V": [0, 2, 0.5], "model.U": [0, 1, 2]}
STEADY = {"solver.t_max": np.inf, "solver.memory_cutoff": 6}
VARY = "--vary", "parameters.V=0,2,0.5", "--vary", "model.U=0:2:3"


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweeps") / "job.toml"
    path.write_text(SWEPT_JOB)
    return path


@pytest.fixture(scope="module")
def grid(job):
    return iw.sweep(job, GRID, job.with_name("grid.h5"))


@pytest.fixture
def stored(job, grid, tmp_path):
    return shutil.copy(job.with_name("grid.h5"), tmp_path / "S.h5")


def table(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def watch_points(monkeypatch, action=lambda count: None):
    """The jobs that are solved from now on. The action comes before each."""
    jobs, solve_on = [], sweep.solve_on

    def watched(job, *arguments, **options):
        jobs.append(job)
        action(len(jobs))
        return solve_on(job, *arguments, **options)

    monkeypatch.setattr(sweep, "solve_on", watched)
    return jobs


@pytest.mark.slow
def test_the_conductance_of_a_free_level_is_landauers(job):
    """Order 3 at this coupling errs by about 1e-3, and the grid of voltages is uneven."""
    voltages = np.array([0.0, 0.4, 1.0, 1.4, 2.0])
    steady = iw.load_job(job, STEADY | {"solver.max_order": 3, "solver.samples": 2})
    slope = iw.sweep(steady, {"parameters.V": voltages}).derivative("current_left")

    omega, step = np.linspace(-30, 30, 6001, retstep=True)
    gamma = 0.1 * expit(4 - omega) * expit(4 + omega)  # of one lead
    shift = np.array(
        [2 * step / np.pi * np.sum(gamma[n % 2 == 0 :: 2] / (w - omega[n % 2 == 0 :: 2])) for n, w in enumerate(omega)]
    )
    transmission = 4 * gamma**2 / ((omega - 0.5 - 2 * shift) ** 2 + 4 * gamma**2)
    windows = sum(0.125 / np.cosh((omega - sign * voltages[:, None] / 2) / 2) ** 2 for sign in (1, -1))
    exact = 2 * step * (windows @ transmission) / (2 * np.pi)

    assert not slope.warnings()
    assert np.all((slope.error > 0) & (slope.error < 3e-3 * exact))
    assert np.all(np.abs(slope.mean - exact) < 4 * slope.error + 2 * slope.grid_error + 3e-3 * exact)
    assert slope.grid_error.max() < 0.02 * exact.max()


def test_each_point_is_the_result_of_its_job(job, grid):
    alone = iw.solve(iw.load_job(job, {"parameters.V": 2, "model.U": 1}))
    assert (grid.shape, grid.mean("n").shape, grid.complete, grid.warnings()) == ((3, 3), (3, 3, 5), True, [])
    assert np.array_equal(grid.runs("n")[:, 1, 1], alone.runs("n"))
    assert np.array_equal(grid.result(V=2, U=1).curves, alone.curves)
    assert grid.results[4].job == alone.job
    assert np.array_equal(grid.at(U=1).mean("up", time=0.2), grid.mean("up")[:, 1, 2])
    assert sorted(path.name for path in job.parent.iterdir()) == ["grid.h5", "job.toml"]


def test_export_has_the_keys_first_and_derivatives_on_request(cli, grid, stored):
    status, out, _ = cli("export", stored)
    columns = table(out)
    assert (status, list(columns)[:5]) == (0, ["parameters.V", "model.U", "t", "empty", "empty_err"])
    assert np.array_equal(np.array(columns["double"], float), grid.mean("double").ravel())
    assert list(grid.to_pandas()) == list(columns)
    columns = table(cli("export", stored, "--derivative", "V", "--at", "U=2", "--time", 0.4, "--column", "n")[1])
    assert list(columns) == [
        "parameters.V",
        "t",
        "n",
        "n_err",
        *(f"d(n)/d(parameters.V){end}" for end in ("", "_err", "_grid_err")),
    ]
    expected = np.gradient(grid.mean("n")[[0, 2, 1], 2, -1], [0, 0.5, 2], edge_order=2)[[0, 2, 1]]
    assert np.array(columns["d(n)/d(parameters.V)"], float) == pytest.approx(expected, abs=1e-12)
    assert grid.to_xarray()["up"].sel({"parameters.V": 0.5, "model.U": 1, "t": 0.4}) == grid.mean("up")[2, 1, -1]


@pytest.mark.slow
def test_points_may_differ_in_their_times_and_states(cli, job):
    vary = "--vary", "solver.dt=0.1,0.2", "--vary", "model.initial=up,-cdag(down)"
    assert cli("sweep", job, *vary)[0] == 0
    columns, found = table(cli("export", "job_sweep.h5")[1]), iw.load_sweep("job_sweep.h5")
    assert (len(columns["t"]), columns["model.initial"][-1], columns["down"][-3]) == (16, "'-cdag(down)", "1.0")
    assert np.isnan(found.mean("up")[1, 0]).tolist() == [False, True, False, True, False]
    assert "at solver.dt = 0.2, model.initial = up (and likewise at 1 other point): " in found.warnings()[0]
    assert (found.results[0].warnings(), bool(found.results[2].warnings())) == ([], True)
    assert cli("plot", "job_sweep.h5")[0] == 0


def test_figures_name_their_axes(cli, grid, stored, tmp_path):
    axes = grid.plot("n", Figure().subplots(), derivative="V")
    names = axes.get_xlabel(), axes.get_ylabel(), axes.figure.axes[1].get_ylabel()
    assert names == ("V", "U", "d(n)/d(V)")
    drawn = axes.collections[0].get_array().reshape(3, 3)
    assert np.array_equal(drawn, grid.derivative("n", "V", time=0.4).mean[[0, 2, 1]].T)
    axes = grid.at(V=2).plot("up", Figure().subplots())
    assert np.array_equal([line.get_ydata() for line in axes.lines], grid.mean("up")[1])
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["0", "1", "2"]
    assert cli("plot", stored, "--derivative", "V")[0] == 0
    assert (tmp_path / "S_derivative.png").exists()
    assert "9 of 9 points" in repr(grid)
    assert "left.mu = V/2, right.mu = -V/2" in grid._repr_html_()


@pytest.mark.slow
def test_a_failed_point_is_recorded_and_tried_again(cli, job, grid, monkeypatch):
    jobs = watch_points(monkeypatch, lambda count: 1 / (count != 2))
    status, out, err = cli("sweep", job, *VARY, "-o", "S.h5")
    assert (status, "8 of 9 points" in out, "failed at parameters.V = 0, model.U = 1: ZeroDiv" in err) == (
        1,
        True,
        True,
    )
    found = iw.load_sweep("S.h5")
    assert [settings for settings, _ in found.failures] == [{"parameters.V": 0, "model.U": 1}]
    assert np.isnan(found.derivative("n", "U", time=0.4).mean).sum() == 1
    assert "failed" in cli("export", "S.h5")[2]
    assert (cli("sweep", job, *VARY, "-o", "S.h5", "--resume")[0], len(jobs)) == (0, 10)
    assert np.array_equal(iw.load_sweep("S.h5").runs("up"), grid.runs("up"))


@pytest.mark.slow
def test_a_sweep_that_is_stopped_or_killed_keeps_its_points(cli, job, grid, monkeypatch, tmp_path):
    def at_the_fourth(count):
        if count == 4:  # what is on the disk now is what a kill would leave
            shutil.copytree(tmp_path / "first", tmp_path / "killed")
            signal.raise_signal(signal.SIGUSR1)

    (tmp_path / "first").mkdir()
    jobs = watch_points(monkeypatch, at_the_fourth)
    assert cli("sweep", job, *VARY, "-o", "first/S.h5")[0] == 75
    assert len(iw.load_sweep("first/S.h5").solved) == 3
    status, out, err = cli("export", "killed/S.h5")
    assert (status, len(table(out)["t"]), "lacks 6 of 9 points" in err) == (0, 15, True)
    assert (cli("sweep", job, *VARY, "-o", "killed/S.h5", "--resume")[0], len(jobs)) == (0, 10)
    assert np.array_equal(iw.load_sweep("killed/S.h5").runs("up"), grid.runs("up"))
    assert [path.name for path in (tmp_path / "killed").iterdir()] == ["S.h5"]


def test_a_point_that_is_stopped_goes_on_from_its_own_checkpoint(job, tmp_path):
    job, fractions = iw.load_job(job, {"solver.max_order": 2}), []

    def stop_half_way(fraction, _time):
        if fraction > 0.2:
            signal.raise_signal(signal.SIGUSR1)

    assert not iw.sweep(job, {"model.U": [1]}, tmp_path / "S.h5", progress=stop_half_way).solved
    found = iw.sweep(job, {"model.U": [1]}, tmp_path / "S.h5", resume=True, progress=lambda f, _: fractions.append(f))
    assert 2 < len(fractions) < 6
    assert np.array_equal(found.results[0].curves, iw.solve(job.with_settings({"model.U": 1})).curves)


def test_resuming_may_add_values_and_saving_keeps_all(job, grid, tmp_path, monkeypatch):
    jobs = watch_points(monkeypatch)
    grid.save(tmp_path / "S.h5")
    finer = {"model.U": [0, 1, 2], "parameters.V": [0.0, 0.5, 1, 2]}
    found = iw.sweep(job, finer, tmp_path / "S.h5", resume=True)
    assert [job.parameters["V"] for job in jobs] == [1, 1, 1]
    assert np.array_equal(found.at(V=2).runs("up"), grid.at(V=2).runs("up"))


@pytest.mark.parametrize(
    ("words", "text"),
    [
        (["sweep", "JOB", *VARY, "-o", "S.h5"], "exists"),
        (["sweep", "JOB", *VARY, "-o", "S.h5", "--resume", "--set", "parameters.g=0.2"], "in leads.0.gamma (0.1 ag"),
        (["sweep", "JOB", *VARY[:2], "-o", "S.h5", "--resume"], "it varies parameters.V and model.U"),
        (["sweep", "JOB", *VARY[:3], "model.U=0,1", "-o", "S.h5", "--resume"], "model.U = 2 would be lost"),
        (["sweep", "JOB", "--vary", "parameters.g=1,-1"], "(at parameters.g = -1)"),
        (["sweep", "JOB", "--vary", "parameters.idle=1,2"], "nothing in the job depends on it"),
        (
            ["sweep", "JOB", "--vary", "parameters.V=1,2", "--vary", "leads.0.mu=0", "--vary", "leads.1.mu=0"],
            "nothing in",
        ),
        (["sweep", "JOB", "--vary", "leads.0.mu=1,2", "--vary", "leads.left.MU=1"], "varied twice"),
        (["sweep", "JOB", "--vary", "model.u=1,1.0"], "twice"),
        (["sweep", "JOB", "--vary", "model.V=1,2"], "unknown key"),
        (["sweep", "JOB", "--vary", "model.U=0:0.1:1"], "count of values"),
        (["sweep", "JOB", "--vary", "model.U=0:1:1000", "--vary", "model.field=0:1:1000"], "limit"),
        (["sweep", "JOB", "--vary", "model.U=1,,2"], "missing"),
        (["sweep", "JOB", "--vary", "model.U"], "KEY=VALUES"),
        (["export", "S.h5", "--derivative"], "by which key"),
        (["export", "S.h5", "--at", "V=0.6"], "the nearest is 0.5"),
        (["export", "S.h5", "--time", "0.24"], "the nearest is 0.2"),
        (["export", "S.h5", "--spectrum"], "is a sweep"),
        (["fit", "S.h5"], "is a sweep"),
        (["green", "S.h5"], "is a sweep"),
        (["run", "JOB", "-o", "S.h5", "--resume"], "is a sweep"),
        (["merge", "S.h5", "-o", "M.h5"], "is a sweep"),
    ],
)
def test_refusals_leave_all_as_it_was(cli, job, stored, words, text):
    before = stored.read_bytes()
    status, out, err = cli(*(job if word == "JOB" else word for word in words))
    assert (status, out) == (2, "")
    assert text in err
    assert (list(stored.parent.iterdir()), stored.read_bytes()) == ([stored], before)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0, .5, -1e-1, inf", [0, 0.5, -0.1, np.inf]),
        ("[0,1]", [0, 1]),
        ("-0.3:0.3:7", [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]),
        ("1:100:3:log,0:pi:2", [1, 10, 100, 0, 3.1415926535898]),
        ('up,min(t, 1),"a,b:c",[0,1]', ["up", "min(t, 1)", "a,b:c", [0, 1]]),
    ],
)
def test_lists_and_ranges(text, values):
    assert parse_vary([f"key={text}"]) == {"key": values}


@given(st.lists(st.integers(-50, 50), min_size=3, max_size=9, unique=True), st.floats(1e-9, 1e9))
def test_slopes_of_parabolas_are_exact_on_any_grid(places, unit):
    x = np.array(places, float)
    slopes, _ = slopes_along(unit * x, (3 * x**2 - x)[None, :, None], 0)
    assert unit * slopes[0, :, 0] == pytest.approx(6 * x - 1, abs=1e-8)


@pytest.mark.parametrize("spacing", [0.1, 0.3, 0.6, 1, 2, 5])
@pytest.mark.parametrize("offset", [0, 0.3, 0.5])
def test_a_grid_that_blurs_a_step_is_noticed(spacing, offset):
    x = spacing * (np.arange(-40, 40) + offset)
    slopes, changes = slopes_along(x, np.tanh(x)[None, :, None], 0)
    true_error = np.abs(slopes[0, :, 0] - 1 / np.cosh(x) ** 2).max() / slopes.max()
    is_warned = bool(coarseness(slopes, changes, np.ptp(x), 1.0))
    assert is_warned if true_error > 0.1 else (not is_warned or true_error > 0.03)


@given(st.integers(1, 300), st.integers(1, 3000))
def test_no_group_lacks_a_point_or_a_rank(ranks, points):
    groups = best_group_count(ranks, points)
    assert 1 <= groups <= min(ranks, points)
    assert groups == ranks or points < 4 * ranks


@pytest.mark.thorough
def test_the_error_of_a_slope_is_its_scatter_between_seeds(job):
    noisy = iw.load_job(job, {"solver.max_order": 2, "solver.runs": 8, "solver.samples": 4, "model.U": 3})
    found = iw.sweep(noisy, {"solver.seed": range(24), "parameters.V": [1, 1.1]})
    slope = found.derivative("current_left", "V", time=0.4)
    # A seed whose two pilots differ has a far larger error, so each seed is held against its own.
    shifts = np.abs(slope.mean[:, 0] - np.median(slope.mean[:, 0])) / slope.error[:, 0]
    assert 0.6 < np.median(shifts) / scipy.stats.t(7).ppf(0.75) < 1.6
    assert np.sqrt(np.mean(slope.error**2)) < 0.3 * found.error("current_left", time=0.4).mean() / 0.1
    assert "rest on two values" in slope.warnings()[0]


@pytest.mark.slow
def test_each_point_is_solved_to_the_tolerance(job, tmp_path, monkeypatch):
    jobs, vary, path = watch_points(monkeypatch), {"parameters.g": [0.01, 0.02]}, tmp_path / "S.h5"
    open_job = iw.load_job(job, {"solver.max_order": None, "solver.dt": None, "solver.runs": 8})
    with pytest.raises(iw.InputError, match="--tolerance"):
        iw.sweep(open_job, vary)
    found = iw.sweep(open_job, vary, path, tolerance=0.02)
    assert [result.budget.met for result in found.results] == [True, True]
    with pytest.raises(iw.InputError, match=r"the tolerance is 0.02 there, and 0.01 now"):
        iw.sweep(open_job, vary, path, tolerance=0.01, resume=True)
    again = iw.sweep(open_job, vary, path, tolerance=0.02, resume=True)
    assert (len(jobs), again.results[1].budget) == (2, found.results[1].budget)


def test_a_coarse_grid_is_warned_of_with_the_derivative(job):
    found = iw.sweep(job, {"parameters.V": [-20, -10, 0, 10, 20]})
    assert "too far apart for d(current_left)/d(parameters.V)" in found.to_pandas(derivative=True).attrs["warnings"]
