"""Drives, and the warnings that follow from a job alone."""

import json
import re

import exact
import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, STATIC, job_of, reference_job

import inchworm_hpc as iw
from inchworm_hpc.checks import resolution
from inchworm_hpc.checks.resolution import advised_step, memory_warnings, resolution_warnings
from inchworm_hpc.expressions import arithmetic, enclosure
from inchworm_hpc.job.difference import first_difference
from inchworm_hpc.job.drives import Curve
from inchworm_hpc.job.leads import hybridization_of
from inchworm_hpc.physics.drives import values_at
from inchworm_hpc.physics.outline import outline
from inchworm_hpc.sampling.tables import FINE
from inchworm_hpc.views.text.reports import describe_drives

FAULTS = ROOT / "tests" / "faults"
RESUMING = ("solver.t_max",)


def driven(epsilon, **solver):
    return job_of(STATIC | {"epsilon": epsilon}, **{"t_max": 2, "max_order": 1, "runs": 1} | solver)


def coupled(coupling, **solver):
    return driven(-0.8, **solver).with_settings({"leads.0.coupling": coupling})


def warned(job):
    return "\n".join(resolution_warnings(job))


def advice(text, key):
    (value,) = set(re.findall(rf"solver\.{key} to ([\d.e-]*\d)", text))
    return {f"solver.{key}": float(value)}


# Joins


@pytest.mark.parametrize(
    ("join", "expected"), [("spline", [0, 0.25, 2.25, 4]), ("Linear", [0, 0.5, 2.5, 4]), ("step", [0, 0, 1, 4])]
)
def test_joins(join, expected):
    for job in (
        driven({"times": [0, 1, 2], "values": [0, 1, 4], "join": join}),
        driven({"values": [0, 1, 4], "join": join}),
        driven([0, 1, 4]).with_settings({"model.epsilon.join": join}),
        iw.load_job(FAULTS / "drive_overshoot.toml", {"model.epsilon": [0, 1, 4], "model.epsilon.join": join}),
    ):
        assert values_at(job.model.epsilon, np.array([0, 0.5, 1.5, 2])) == pytest.approx(expected)


def test_an_overshooting_spline_is_warned_of_and_a_linear_join_is_right():
    job = iw.load_job(FAULTS / "drive_overshoot.toml")
    assert "join" in warned(job)
    linear = job.with_settings({"model.epsilon.join": "linear"})
    assert warned(linear) == ""
    assert iw.solve(linear).mean("empty")[-1] == pytest.approx(0.4753, abs=3e-4)


@pytest.mark.parametrize(
    ("drive", "overshoots"),
    [
        ([0, 0, 1, 1], True),
        ([0, 1, 1, 0], True),
        (lambda t: 6.0 * (t > 1), True),
        ([2, 4, 6], False),
        (np.sin(np.linspace(0, 9, 30)), False),
        (lambda t: abs(t - 1.01), False),
    ],
)
def test_overshoot_of_lists_and_callables(drive, overshoots):
    assert ("join" in warned(driven(drive))) == overshoots


def test_a_stored_curve_without_a_join_is_a_spline(tmp_path):
    job = driven([0, 1, 4])
    iw.solve(job, tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        stored = json.loads(file["job"][()])
    del stored["model"]["epsilon"]["join"]
    assert iw.Job(**stored) == job


def test_the_summary_names_each_drive():
    job = driven("sin(t)").with_settings({"model.U": [2, 4, 6]})
    assert describe_drives(job) == [
        "model.U depends on time: the values 2, 4, 6 at t = 0, 1, 2, joined by a spline",
        "model.epsilon depends on time: sin(t)",
    ]


# Bounds on expressions


def test_every_operation_has_a_rule():
    assert set(enclosure.RULES) == {*arithmetic._FUNCTIONS, *arithmetic._OPERATORS}


UNARY = [name for name, (count, _) in arithmetic._FUNCTIONS.items() if count == 1] + ["-", "+"]
BINARY = [f"({{}}) {sign} ({{}})" for sign in ("+", "-", "*", "/", "^", "%", "<", "<=", ">", ">=")]
BINARY += ["min({}, {})", "max({}, {})"]
LEAVES = ["t", "3*t - 2", "1 - t", "2", "3", "-1", "0.5"]


def assert_enclosed(text, starts, width):
    times = starts + width * np.linspace(0, 1, 9)[:, None]
    values = arithmetic.evaluate(text, times)
    value, slope = enclosure.enclose(text, times[0], times[-1])
    real = (np.abs(values) < 1e6).all(0)
    with np.errstate(all="ignore"):
        rounding = 1e-9 * (1 + np.abs(values).max(0))
        slopes = np.diff(values, axis=0) / (width / 8)
        assert not (real & ((values < value.low - rounding) | (values > value.high + rounding))).any(), text
        rounding /= width
        assert not (real & ((slopes < slope.low - rounding) | (slopes > slope.high + rounding))).any(), text


def test_each_rule_bounds_the_value_and_the_slope():
    texts = [f"{name}(3*t - 2)" for name in UNARY]
    texts += [form.format(a, b) for form in BINARY for a in LEAVES[:3] for b in LEAVES]
    for text in [*texts, "(-1)^floor(3*t)", "2^t"]:
        assert_enclosed(text, np.linspace(0.001, 3, 40), 0.21)


@settings(max_examples=150)
@given(
    st.recursive(
        st.sampled_from(LEAVES),
        lambda part: (
            st.builds("{}({})".format, st.sampled_from(UNARY), part)
            | st.builds(str.format, st.sampled_from(BINARY), part, part)
        ),
        max_leaves=5,
    ),
    st.sampled_from([0.013, 0.31]),
)
def test_any_expression_stays_within_its_bounds(text, width):
    assert_enclosed(text, np.linspace(0.001, 3, 40), width)


@pytest.mark.parametrize(
    "drive",
    [
        "sin(40*t)*cos(3*t)",
        "sqrt(t) + t % 0.3",
        "1/(1 + exp(5000*(t - 1)))",
        "sin(t - 1.0037)/(t - 1.0037)",
        Curve(times=[-1, 0.3, 0.31, 1, 5], values=[0, 1, -1, 2, 0]),
        Curve(times=[0, 0.3, 0.31, 2], values=[0, 1, -1, 2], join="step"),
    ],
)
def test_the_outline_follows_the_drive(drive):
    times = np.random.default_rng(1).uniform(0, 2, 20000)
    values = values_at(drive, times)
    assert np.abs(outline(drive, 2.0).at(times) - values).max() < 6e-4 * np.ptp(values)


# The time step


def test_the_check_knows_the_fine_grid():
    assert resolution.FINE_POINTS == FINE


def test_the_short_pulse_is_warned_of():
    assert "model.epsilon, which jumps at t = 1.001 and again 0.005 later" in warned(
        iw.load_job(FAULTS / "drive_short_pulse.toml")
    )


PULSES = {
    "comparisons": lambda a, w: f"8*(t > {a})*(t < {a + w})",
    "steps": lambda a, w: f"8*(step(t - {a}) - step(t - {a + w}))",
    "gaussian": lambda a, w: f"sin(t) + 8*exp(-((t - {a})/{w})^2)",
    "triangle": lambda a, w: f"8*max(0, 1 - abs(t - {a})/{w})",
    "a root's domain": lambda a, w: f"8*(sqrt({w} - abs(t - {a})) >= 0)",
    "knots": lambda a, w: {"times": [0, a, a + w / 2, a + w, 2], "values": [0, 0, 8, 0, 0], "join": "linear"},
    "held": lambda a, w: {"times": [0, a, a + w, 2], "values": [0, 8, 0, 0], "join": "step"},
}


@pytest.mark.parametrize("pulse", PULSES.values(), ids=PULSES)
@settings(max_examples=5)
@given(start=st.floats(0.01, 1.9), digits=st.floats(2, 10))
def test_a_pulse_of_any_width_and_place_is_found(pulse, start, digits):
    assert "the drive model.epsilon" in warned(driven(pulse(start, 10**-digits)))


@pytest.mark.parametrize("periods_a_step", [1, 7, 32, 128])
def test_a_sinusoid_in_phase_with_a_grid_is_found(periods_a_step):
    assert "the drive model.epsilon" in warned(driven(f"cos({periods_a_step}*2*pi*t/0.05)"))


def test_a_ripple_on_a_coupling_is_found():
    assert "leads.0.coupling" in warned(coupled("tanh(t) + 0.005*cos(2*pi*t/0.05)"))


@pytest.mark.parametrize(
    "function",
    [lambda t: np.cos(2 * np.pi * 16 * t / 0.05), lambda t: 8.0 * (1.001 < t < 1.003)],
    ids=["wave", "pulse"],
)
def test_what_the_even_samples_of_a_callable_miss_is_found(function):
    assert "model.epsilon" in warned(driven(function))


@pytest.mark.parametrize(
    "drive",
    [
        "2*sin(11*t)",
        "-1 - 5*(t > 0)",
        "(t > 1)",
        "min(t, 1)",
        "5*(t < 1) + 5*(t > 1)",
        "sin(t)^2 + cos(t)^2",
        "t - t",
        "sqrt(t)",
        "3*tanh((t - 1)/0.2)",
        lambda t: 2 * np.sin(5 * t),
    ],
)
def test_harmless_drives_get_no_warning(drive):
    assert (warned(driven(drive)), advised_step(driven(drive))) == ("", None)


def test_a_jump_is_called_a_jump_and_the_advice_mends_its_error():
    job = coupled("0.5 + 0.5*(t > 0.5)", t_max=1)
    assert "leads.0.coupling, which jumps by 0.5 at t = 0.5" in warned(job)
    lead = STATIC["leads"][0] | {"coupling": lambda t: 0.5 + 0.5 * (t > 0.5)}
    truth = exact.full_diagonalisation(STATIC | {"leads": [lead]}, np.array([0, 1.0]))[0]["down"][-1]
    job = job.with_settings({"solver.max_order": 3, "solver.samples": 16})
    finer = job.with_settings({"solver.dt": advised_step(job)})
    assert abs(iw.solve(finer).mean("down")[-1] - truth) < 1e-3 < abs(iw.solve(job).mean("down")[-1] - truth)


def test_a_coupling_that_is_off_at_one_instant_is_named():
    assert ">=" in warned(coupled("(t > 0)"))
    assert warned(coupled("(t >= 0)")) == ""


@settings(max_examples=25)
@given(
    steps=st.integers(13, 90),
    cutoff=st.none() | st.integers(12, 100),
    dt=st.sampled_from([0.05, 0.07, 1 / 30]),
    drive=st.sampled_from([37.0, 211.0, "5*sin(47*t)", "9*(t > 0.3)", "20*exp(-((t - 0.3)/0.004)^2)"]),
)
def test_the_advised_step_is_accepted_and_ends_the_warning(steps, cutoff, dt, drive):
    job = driven(drive, t_max=steps * dt, dt=dt, memory_cutoff=cutoff and cutoff * dt)
    text = warned(job)
    assert advice(text, "dt") == {"solver.dt": advised_step(job)}
    assert "time step" not in warned(job.with_settings(advice(text, "dt")))
    if "memory_cutoff" in text:
        job.with_settings(advice(text, "dt") | advice(text, "memory_cutoff"))


@pytest.mark.slow
@pytest.mark.parametrize("drive", [1e5, "1/(t - 1.0037)", "sin(1e7*t)"])
def test_what_no_allowed_step_resolves_is_said_so(drive):
    assert "no allowed solver.dt" in warned(driven(drive))
    assert advised_step(driven(drive)) is None


@pytest.mark.slow
def test_the_bare_method_is_judged_on_its_fine_grid():
    assert warned(driven("20*sin(30*t)", method="bare")) == ""
    for drive in ("600*(t > 1.001)*(t < 1.0015)", "sin(2*pi*32*t/0.05)", 300):
        job = driven(drive, method="bare")
        assert "does not resolve" in warned(job)
    assert warned(job.with_settings({"solver.dt": advised_step(job)})) == ""


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_no_warning_depends_on_the_unit(unit):
    def causes(unit, height):
        coupling = f"1 + {height / 50}*(t*{unit} > 1)"
        job = iw.Job(
            model=iw.Model(
                U=np.array([0, 0, height, height]) * unit / 100, epsilon=f"{height * unit}*(t*{unit} > 1)", initial="up"
            ),
            leads=[iw.LorentzianLead(gamma=unit, width=4 * unit, beta=1 / unit, coupling=coupling)],
            solver=iw.Solver(t_max=4 / unit, dt=0.05 / unit, max_order=1, memory_cutoff=(3.5 - height / 2) / unit),
        )
        return [re.sub(r"-?\d[\d.e+-]*", "", text) for text in resolution_warnings(job)]

    assert causes(unit, 0.2) == causes(1, 0.2) == []
    assert causes(unit, 5) == causes(1, 5)
    assert len(causes(1, 5)) == 4


# The memory cutoff


@pytest.mark.parametrize(
    "lead",
    [
        iw.FlatLead(gamma=1, cutoff=10, nu=10, beta=np.inf, mu=1),
        iw.LorentzianLead(gamma=1, width=3, center=1, beta=2),
        iw.LevelsLead(energies=[-90, 0.3], couplings=[1, 2], beta=1),
    ],
    ids=lambda lead: lead.band,
)
def test_the_quick_bath_function_is_the_plain_sum(lead):
    plain = np.abs(hybridization_of(lead).correlations(0.05 * np.arange(301), np.zeros(1))).sum(0)[:, 0]
    assert hybridization_of(lead).magnitude(0.05, 300) == pytest.approx(plain, abs=1e-8 * plain[0])


@pytest.mark.parametrize(
    ("name", "cutoff", "column", "leads"),
    [("converge_recurrence", 2, "up", ["bath"]), ("converge_small_current", 1.2, "current_L", ["L", "R"])],
)
def test_a_short_cutoff_is_warned_of_and_the_advised_one_is_enough(name, cutoff, column, leads):
    job = iw.load_job(FAULTS / f"{name}.toml", {"solver.memory_cutoff": cutoff, "solver.max_order": 1})
    assert re.findall("bath function of lead '(.*?)'", warned(job)) == leads
    longer = job.with_settings(advice(warned(job), "memory_cutoff"))
    assert memory_warnings(longer) == []
    whole = iw.solve(job.with_settings({"solver.memory_cutoff": None})).mean(column)
    short, advised = (np.abs(iw.solve(each).mean(column) - whole).max() for each in (job, longer))
    assert advised < 0.01 * short


def test_a_decayed_or_uncoupled_bath_gets_no_warning():
    assert memory_warnings(reference_job("heom_lorentzian", dt=0.05, t_max=5000, memory_cutoff=2.5)) == []
    assert memory_warnings(coupled(0, memory_cutoff=1)) == []


def test_a_memory_that_no_cutoff_holds_is_said_so():
    assert "no allowed solver.memory_cutoff" in warned(driven(0, t_max=2500, memory_cutoff=1))


# Resuming


def test_resuming_refuses_a_spline_that_further_points_bend(tmp_path):
    job = iw.load_job(FAULTS / "resume_changed_drive.toml", {"solver.max_order": 1})
    longer = {"solver.t_max": 3, "model.epsilon.times": [0, 2, 3], "model.epsilon.values": [-2, 1, -2]}
    iw.solve(job, tmp_path / "r.h5")
    with pytest.raises(iw.InputError, match=r"model\.epsilon"):
        iw.solve(job.with_settings(longer), tmp_path / "r.h5", resume=True)
    linear = job.with_settings(longer | {"model.epsilon.join": "linear"})
    resumed = iw.solve(linear, tmp_path / "r.h5", resume=True)
    assert resumed.mean("empty") == pytest.approx(iw.solve(linear).mean("empty"), abs=1e-9)


def wave_then_jump(t):
    return np.sin(3 * t) + 4 * (t > 2)


def points(join, *values):
    return {"times": range(len(values)), "values": values, "join": join}


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        (np.sin, np.sin, True),
        (wave_then_jump, wave_then_jump, True),
        (np.sin, lambda t: np.sin(1.001 * t), False),
        (points("linear", 0, 1, 0), points("linear", 0, 1, 0, 9), True),
        (points("step", 0, 1, 1), points("step", 0, 1, 5, 9), True),
        (points("spline", 0, 1, 0), points("linear", 0, 1, 0, 9), False),
        ([0, 1], [0, 1], False),
        ("sin(t)", "sin(t) + (t > 2)", True),
        ("sin(t)", "sin(t) + (t > 1.0001)*(t < 1.0002)", False),
        (1, "1 + (t > 2)", False),
    ],
)
def test_drives_are_compared_as_functions_over_the_old_times(old, new, same):
    assert (first_difference(driven(old), driven(new, t_max=3), RESUMING) is None) == same


def test_merging_needs_the_very_same_drive():
    for join in ("spline", "linear"):
        old, new = driven(points(join, 0, 1, 0)), driven(points(join, 0, 1, 0, 9))
        assert "model.epsilon" in first_difference(old, new, ("solver.seed",))
