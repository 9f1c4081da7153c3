import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import inchworm_hpc as iw
from inchworm_hpc.job.difference import first_difference
from inchworm_hpc.job.job import initial_steady_job, require_grid_and_order

TEXT = """
[parameters]
V = 1.0
T = 0.25
half = "V/2"
lambda = 0.3
order = 2

[model]
modes = ["a", "b"]
hamiltonian = "V*n(a) + lambda*cos(v*t)*(cdag(a)*c(b) + cdag(b)*c(a))  # V is the bias"
initial = { empty = "lambda", "cdag(a) + V*cdag(b)" = "1 - lambda" }

[[leads]]
name = "V"
band = "levels"
energies = ["-V", 1e-1]
couplings = [0.5, "lambda"]
mu = "-half^2"
temperature = "T"
voltage = { times = [0, "4*T"], values = [0, "half"], join = "linear" }
channels = ["c(a) + exp(1j*V)*c(b)"]

[observables]
"x.y" = "V*n(b)"

[solver]
t_max = "4*T"
dt = "T/5"
max_order = "order"
"""


def by_hand(V):
    hop = iw.cdag("a") * iw.c("b") + iw.cdag("b") * iw.c("a")
    return iw.Job(
        model=iw.Model(
            modes=["a", "b"],
            hamiltonian=V * iw.n("a") + f"0.3*cos({V}*t)" * hop,
            initial={"empty": 0.3, f"cdag(a) + {V}*cdag(b)": 0.7},
        ),
        leads=iw.LevelsLead(
            name="V",
            energies=[-V, 0.1],
            couplings=[0.5, 0.3],
            mu=-((V / 2) ** 2),
            beta=4,
            voltage={"times": [0, 1], "values": [0, V / 2], "join": "linear"},
            channels=[f"c(a) + exp(1j*{V})*c(b)"],
        ),
        observables={"x.y": V * iw.n("b")},
        solver=iw.Solver(t_max=1, dt=0.05, max_order=1),
    )


@pytest.fixture
def path(tmp_path):
    (tmp_path / "job.toml").write_text(TEXT)
    return tmp_path / "job.toml"


def dot(parameters=None, lead=None, solver=None, **model):
    return iw.Job(
        parameters=parameters or {},
        model=iw.Model(**{"U": 1, "epsilon": 0, "initial": "up"} | model),
        leads=[iw.FlatLead(**{"gamma": 1, "cutoff": 5, "nu": 2} | (lead or {"beta": 1}))],
        solver=iw.Solver(**solver or {"t_max": 1, "dt": 0.1, "max_order": 1}),
    )


def test_parameters_reach_every_kind_of_key_and_stay_in_the_result(path, tmp_path):
    stored = iw.solve(iw.load_job(path, {"parameters.order": 1}), tmp_path / "r.h5").job
    changed = iw.load_result(tmp_path / "r.h5").job.with_settings({"parameters.v": -0.7})
    assert iw.load_result(tmp_path / "r.h5").job == stored
    assert changed == iw.load_job(path, {"parameters.V": -0.7, "parameters.order": 1})
    assert changed.parameters == {"V": -0.7, "T": 0.25, "half": -0.35, "lambda": 0.3, "order": 1}
    assert iw.solve(changed).curves == pytest.approx(iw.solve(by_hand(-0.7)).curves, abs=1e-12)


def test_a_setting_replaces_its_own_formula_only(path):
    job = iw.load_job(path).with_settings({"leads.V.mu": 3}).with_settings({"parameters.V": 2})
    assert (job.leads[0].mu, job.leads[0].energies) == (3, (-2, 0.1))
    job = job.with_settings({"leads.0.mu": "W*V", "parameters.W": 5}).with_settings({"parameters.V": 3})
    assert job.leads[0].mu == 15


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e6))
def test_sections_made_in_python_wait_for_their_parameters(E, T):
    lead = {"mu": "-E**2", "temperature": "T"}
    job = dot({"E": 1, "T": np.float32(1)}, lead, epsilon="E", field=lambda t: t)
    job = pickle.loads(pickle.dumps(job)).with_settings({"parameters.E": E, "parameters.T": T})
    assert (job.model.epsilon, job.leads[0].beta) == (E, 1 / T)
    assert job.leads[0].mu == pytest.approx(-E * E)


def test_formulas_beside_matrices_and_callables():
    terms = [np.diag([0, 1.0]), (np.diag([0, 2.0]), "g*sin(t)"), ("g*n(a)", np.cos)]
    job = dot({"g": 1}, U=None, epsilon=None, modes=["a"], hamiltonian=terms, initial="empty")
    first, second, third = job.with_settings({"parameters.g": 3}).model.hamiltonian
    assert (first, second.drive, third.operator) == (job.model.hamiltonian[0], "(3)*sin(t)", "(3)*n(a)")
    assert third.drive == job.model.hamiltonian[2].drive


def test_a_parameter_may_be_infinite_and_may_scale_a_table(tmp_path):
    job = dot({"u": np.inf}, {"beta": "2*u"}, U="u")
    job = iw.Job(**json.loads(job.model_dump_json()))
    assert job.model.U == job.leads[0].beta == np.inf
    (tmp_path / "band.dat").write_text("-1 -1\n1 -1\n")
    lead = '[leads]\nband = "table"\nfile = "band.dat"\nscale = "-g"\ntemperature = 0'
    text = f'[parameters]\ng = 1\n[model]\nU = 0\nepsilon = 0\ninitial = "up"\n{lead}\n[solver]\nt_max = 1'
    (tmp_path / "job.toml").write_text(text)
    lead = iw.load_job(tmp_path / "job.toml").with_settings({"parameters.g": 2}).leads[0]
    assert (lead.scale, lead.beta) == (-2, np.inf)


def test_a_steady_start_holds_a_drive_with_parameters():
    assert initial_steady_job(dot({"u": 3}, U="u + u*(t > 0)", initial="steady")).model.U == 3


def test_jobs_are_compared_by_value():
    assert first_difference(dot({"u": 1}, U="u"), dot(), ()) is None
    assert "model.U" in first_difference(dot({"u": 2}, U="u"), dot(), ())


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"leads.0.mu": "Vv/2"}, "leads.0.mu: unknown name 'Vv'; did you mean 'V'"),
        ({"model.hamiltonian": "J*n(a)"}, r"model.hamiltonian: unknown name 'J'.*\[parameters\]"),
        ({"parameters.Vv": 2}, "parameters.Vv: the job has no such parameter; did you mean 'V'"),
        ({"V": 2}, "did you mean 'parameters.V'"),
        ({"parameters.pi": 3}, "taken, as a constant"),
        ({"parameters.Sin": 3}, "taken, as a function"),
        ({"parameters.a": 3}, "taken, as a mode"),
        ({"parameters.2x": 3}, "does not begin with a digit"),
        ({"parameters.V": "2*half"}, "(V needs half needs V|half needs V needs half)"),
        ({"parameters.V": "sin(t)"}, "parameters.V: .*depend on time"),
        ({"parameters.V": [1, 2]}, "inchworm sweep"),
        ({"parameters.V": True}, "real number"),
        ({"parameters.V": "nan"}, "must be a number"),
        ({"parameters.V": "__import__('os').getcwd()"}, "not arithmetic"),
        ({"leads.0.mu": "V*t"}, "leads.0.mu: .*depend on time"),
        ({"leads.0.mu": "sqrt(-V)"}, "has no value"),
        ({"parameters.order": 1.5}, "solver.max_order: .*integer.*written as 'order'"),
        ({"leads.0.temperature": -1}, "temperature: .*greater than or equal to 0"),
        ({"leads.0.temperature": 1, "leads.V.beta": 1}, "only one of them"),
        ({"formulas": 1}, "stored job"),
    ],
)
def test_refusals(path, settings, text):
    for make in (lambda: iw.load_job(path, settings), lambda: iw.load_job(path).with_settings(settings)):
        with pytest.raises(iw.InputError, match=text):
            make()


def test_the_time_cannot_be_a_parameter():
    with pytest.raises(iw.InputError, match="taken, as the time"):
        dot({"t": 1})


def test_temperature_and_beta_replace_each_other(path):
    job = iw.load_job(path, {"leads.0.beta": 2})
    assert job.with_settings({"parameters.T": 0.5}).leads[0].temperature == 0.5 == job.leads[0].temperature
    assert job.with_settings({"leads.0.Temperature": 0}).leads[0].beta == np.inf
    assert dot(lead={"temperature": 0.1}) == dot(lead={"beta": 10})
    with pytest.raises(iw.InputError, match="only one of them"):
        dot(lead={"temperature": 0.1, "beta": 10})


def test_a_job_knows_what_it_leaves_to_a_tolerance():
    job = dot(solver={"t_max": 20, "samples": 1024}, field=lambda t: np.sin(40 * t))
    assert job.solver.left_out == ("dt", "max_order", "memory_cutoff")
    with pytest.raises(iw.InputError, match=r"solver.dt: .*--tolerance"):
        require_grid_and_order(job)
    job = job.with_settings({"solver.dt": 0.005, "solver.samples": None})
    assert job.solver.left_out == ("max_order", "samples", "memory_cutoff")
    times = np.linspace(0, 20, 7919)
    assert job.model.field.at(times) == pytest.approx(np.sin(40 * times), abs=1e-5)
