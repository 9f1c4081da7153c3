"""Operators as users write them: text, Python's algebra and matrices. And what is refused."""

import string
from itertools import product

import exact_whole
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from impurities import HOP, PAIR, bosons, fermions, general_job, system
from scipy import sparse
from support import ROOT

import inchworm_hpc as iw
from inchworm_hpc.contour import symmetry
from inchworm_hpc.job import operator_text
from inchworm_hpc.job.job import impurity_of

LEAD = fermions("bath", 0.3, 0.5)
TIMES = np.array([0, 0.37, 1.0])


def job_with(hamiltonian="n(a)", initial="empty", lead=LEAD, modes="ab", **observables):
    data = system(modes or (), hamiltonian, initial, lead, **observables)
    return general_job(data | {"model": data["model"] | {"modes": data["model"]["modes"] or None}})


def in_tensor_order(matrices):
    """The solver has the first mode in the lowest bit of a state's number."""
    bits = matrices.shape[-1].bit_length() - 1
    order = [int(f"{state:0{bits}b}"[::-1], 2) for state in range(1 << bits)]
    return matrices[..., order, :][..., order]


NUMBERS = st.sampled_from(["2", "0.5j", "(-1.5)", "t", "cos(2*t)", "exp(1j*t)", "exp((0.3 - 1j)*t)", "2**(1j*t)"])
EVEN = st.sampled_from(["n(a)", "n(d)", "(cdag(a)*c(d))", "(c(b)*c(a))", "(c(d)*cdag(b))"])


def combined(parts):
    pairs = st.builds("({} {} {})".format, parts, st.sampled_from("+-*"), parts)
    return pairs | st.builds(str.format, st.sampled_from(["dag({})", "(-{})", "({})**2", "({}/(2 + 1j*t))"]), parts)


@settings(max_examples=80)
@given(st.recursive(NUMBERS | EVEN | EVEN, combined, max_leaves=5))
def test_an_expression_means_what_python_makes_of_it(text):
    whole, read = f"{text} + dag({text})", exact_whole.reader("abd")
    found = impurity_of(job_with(whole, modes="abd")).hamiltonian.at(TIMES)
    assert np.allclose(in_tensor_order(found), [read(whole, t) for t in TIMES], atol=1e-11)


WORDS = ["c(a)", "cdag(b)", "n(a)", "n", "dag(", "exp(", "sin(", "max(", "log(", "t", "inf", "1j", "0", "2", "1e308"]
SIGNS = [*"()+-*/,<%.'[]#\n", "**", "a", "1e999j", "None", "lambda:", "if", "="]
ATOMS = st.sampled_from([word for word in WORDS if not word.endswith("(")] + ["1e999j", "9" * 400, "-1", "0.5"])


def nested(parts):
    calls = st.builds("{}({})".format, st.sampled_from(["dag", "exp", "log", "abs", "sign", "-", "c"]), parts)
    return calls | st.builds("({}{}{})".format, parts, st.sampled_from([*"+-*/%<", "**"]), parts)


@settings(max_examples=200)
@given(
    st.text(string.printable + "é−\0", max_size=20)
    | st.lists(st.sampled_from(WORDS + SIGNS), max_size=9).map("".join)
    | st.recursive(ATOMS, nested, max_leaves=5)
)
@example("(" * 150 + "n(a)" + ")" * 150)
@example("n(a)" + "*n(a)" * 3000)
@example("-" * 3000 + "n(a)")
@example("t" + "+t" * 2000)
@example("c('x')*c(('a'))")
def test_any_text_is_an_operator_or_a_refusal(text):
    try:
        impurity = impurity_of(job_with(text))
    except iw.InputError as error:
        assert "model.hamiltonian" in str(error) and len(str(error)) < 400
    else:
        values = impurity.hamiltonian.at(TIMES)
        assert np.isfinite(values).all() and np.allclose(values, values.conj().swapaxes(1, 2))


@pytest.mark.parametrize(
    "text", ["(" * 6 + "t*n(a)" + ")**16" * 6, "exp(1j*" * 14 + "t" + ")" * 14, "1/(1j + " * 12 + "t" + ")" * 12]
)
def test_an_expression_that_grows_exponentially_is_stopped(text):
    with pytest.raises(iw.InputError, match="when it is written out"):
        operator_text.read_operator(text, ("a", "b"))


def test_pythons_algebra_writes_the_same_operator():
    c, cdag, n = iw.c, iw.cdag, iw.n
    hop = np.complex128(0.3 - 0.2j) * cdag("a") @ c("b") * "cos(t) + 1"
    built = 1 - (n("a") - n("b")) ** 2 / (2 * np.float32(2)) - -(hop + hop.dag()) * -2 + sum(map(n, "ab")) / "1 + t"
    hop = "(0.3 - 0.2j)*cdag(a)*c(b)*(cos(t) + 1)"
    text = f"1 - (n(a) - n(b))**2/4 - 2*({hop} + dag({hop})) + (n(a) + n(b))/(1 + t)"
    found = in_tensor_order(impurity_of(job_with(built)).hamiltonian.at(TIMES))
    assert np.allclose(found, [exact_whole.reader("ab")(text, t) for t in TIMES], atol=1e-14)


@pytest.mark.parametrize(("orbitals", "triplets", "singlets"), [("ab", 3, 2), ("abd", 9, 5)])
def test_the_kanamori_interaction_has_its_multiplets_and_symmetries(orbitals, triplets, singlets):
    modes, (u, j) = [f"{orbital}_{spin}" for orbital in orbitals for spin in ("up", "down")], (3.0, 0.4)
    impurity = impurity_of(job_with(iw.kanamori(list(orbitals), u, j), modes=modes))
    h, c = impurity.hamiltonian.at(TIMES)[0], impurity.annihilators
    two = np.flatnonzero(impurity.occupations.sum(1) == 2)
    expected = [u - 3 * j] * triplets + [u - j] * singlets + [u + (len(orbitals) - 1) * j]
    assert np.allclose(np.linalg.eigvalsh(h[np.ix_(two, two)]), expected)
    spin_raising = sum(up.T @ down for up, down in zip(c[::2], c[1::2], strict=True))
    orbital_rotation = sum(c[spin].T @ c[2 + spin] - c[2 + spin].T @ c[spin] for spin in (0, 1))
    assert all(np.allclose(h @ generator, generator @ h) for generator in (spin_raising, orbital_rotation))


def test_kanamori_with_a_drive_and_its_own_u_prime():
    modes = [f"{orbital}_{spin}" for orbital, spin in product("ab", ("up", "down"))]
    h = impurity_of(job_with(iw.kanamori(["a", "b"], "3 + t", 0.4, U_prime=1), modes=modes)).hamiltonian.at(TIMES)[-1]
    assert np.allclose(np.diag(h)[[0b0011, 0b1001, 0b0101]], [4, 1, 0.6])


def assert_same_impurity(job, other):
    one, other = impurity_of(job), impurity_of(other)
    assert np.allclose(one.hamiltonian.at(TIMES), other.hamiltonian.at(TIMES), atol=1e-6)
    assert np.allclose(one.densities, other.densities) and np.allclose(one.channels(), other.channels())


def test_qutips_operators_and_states():
    qutip = pytest.importorskip("qutip")
    a, b, d = (qutip.fdestroy(3, site) for site in range(3))
    vacuum, hop = qutip.basis([2, 2, 2], [0, 0, 0]), 1j * a.dag() * d
    state = (a.dag() + 2j * b.dag()) * d.dag() * vacuum
    objects = job_with(
        [a.dag() * a, [hop + hop.dag(), np.cos]],
        [state, qutip.ket2dm(state.unit())],
        LEAD | {"channels": [b + 0.5 * d]},
        "abd",
    )
    text = "n(a) + 1j*cos(t)*(cdag(a)*c(d) - cdag(d)*c(a))", ["(cdag(a) + 2j*cdag(b))*cdag(d)"] * 2
    assert_same_impurity(objects, job_with(*text, LEAD | {"channels": ["c(b) + 0.5*c(d)"]}, "abd"))


def test_qutips_operators_that_depend_on_time():
    qutip = pytest.importorskip("qutip")
    a, b = (qutip.fdestroy(2, site) for site in range(2))
    wave = qutip.coefficient(lambda t, w: np.cos(w * t), args={"w": 2})
    evolving = qutip.QobjEvo([a.dag() * a, [b.dag() * b, wave]])
    for hamiltonian in (evolving, [evolving], [a.dag() * a, [b.dag() * b, wave]]):
        assert_same_impurity(job_with(hamiltonian), job_with("n(a) + cos(2*t)*n(b)"))
    with pytest.raises(iw.InputError, match="constant operators with real coefficients"):
        job_with(qutip.QobjEvo(lambda t: t * a.dag() * a))


class Evolving:
    """What is used of QuTiP's QobjEvo. Its coefficients give complex numbers."""

    def __init__(self, *terms):
        self.to_list = lambda: list(terms)

    def __call__(self, t):
        raise NotImplementedError


def test_an_operator_that_depends_on_time_stands_for_its_terms():
    read = exact_whole.reader("ab")
    evolving = Evolving(read("n(a)"), [read("n(b)"), lambda t: complex(np.cos(t))])
    assert_same_impurity(job_with(evolving), job_with("n(a) + cos(t)*n(b)"))
    with pytest.raises(iw.InputError, match=r"channels.0: a QobjEvo can only be the hamiltonian.*`coupling`"):
        job_with("n(a)", "empty", LEAD | {"channels": evolving})
    with pytest.raises(iw.InputError, match=r"Re f.*Im f"):
        job_with(Evolving([read("cdag(a)*c(b)"), lambda t: np.exp(1j * t)]))
    with pytest.raises(iw.InputError, match="function that returns operators"):
        job_with(Evolving([lambda t: read("n(a)"), {}]))


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_matrix, sparse.csr_array])
def test_forms_of_a_matrix(form):
    read = exact_whole.reader("ab")
    job = job_with(form(read(f"n(a) + {PAIR}")), [0, 1j, 2, 0], LEAD | {"channels": form(read("c(b)"))})
    assert_same_impurity(job, job_with(f"n(a) + {PAIR}", "2*cdag(a) + 1j*cdag(b)", LEAD | {"channels": "c(b)"}))


def test_a_list_of_vectors_is_a_list_of_states():
    """Even if there are as many as would make a square."""
    states = ["empty", "cdag(b)", "cdag(a)", "cdag(a)*cdag(b)"]
    for count in (1, 2, 4):
        assert_same_impurity(job_with(initial=list(np.eye(4)[:count])), job_with(initial=states[:count]))


def with_channels(*channels):
    return {"lead": LEAD | {"channels": list(channels)}}


SIGMA_Z, SPIN_BATH = np.diag([1.0, -1]), bosons("bath", 1.0, 0.3, [np.diag([1.0, -1])])
NO_MODES = {"modes": None, "hamiltonian": SIGMA_Z, "initial": [1, 1], "lead": SPIN_BATH, "z": SIGMA_Z}
REFUSALS = [
    ({"hamiltonian": "cdag(a)*c(b)"}, "model.hamiltonian: is not Hermitian"),
    ({"hamiltonian": "1j*n(a)"}, "model.hamiltonian: is not Hermitian"),
    ({"hamiltonian": f"exp(1j*t)*{HOP}"}, "model.hamiltonian: is not Hermitian"),
    ({"hamiltonian": "n(a) + (t > 0.9)*cdag(a)*c(b)"}, "model.hamiltonian: is not Hermitian"),
    ({"hamiltonian": "1e9*n(a)*n(b) + cdag(a)*c(b)"}, "model.hamiltonian: is not Hermitian"),
    ({"hamiltonian": "1e-30*cdag(a)*c(b)"}, "model.hamiltonian: is not Hermitian"),
    ({"hamiltonian": ["n(a)", ("cdag(a)*c(b)", np.cos)]}, "model.hamiltonian: is not Hermitian"),
    ({"hamiltonian": "c(a) + cdag(a)"}, "model.hamiltonian: .*parity"),
    ({"hamiltonian": "1e9*n(a)*n(b) + c(a) + cdag(a)"}, "model.hamiltonian: .*parity"),
    ({"hamiltonian": "n(x)"}, "model.hamiltonian: unknown mode 'x'"),
    ({"hamiltonian": "u*n(a)"}, "model.hamiltonian: unknown name 'u'"),
    ({"hamiltonian": "n(a)/t"}, "model.hamiltonian: .*not finite at t = 0"),
    ({"hamiltonian": "n(a)/0"}, "model.hamiltonian: must be finite"),
    ({"hamiltonian": "n(a)/inf"}, "model.hamiltonian: inf can only"),
    ({"hamiltonian": "exp(-inf)*n(a)"}, "model.hamiltonian: inf can only"),
    ({"hamiltonian": "exp(1e999j*t)*n(a)"}, "model.hamiltonian: must be finite"),
    ({"hamiltonian": "exp(n(a))"}, "model.hamiltonian: exp takes a number"),
    ({"hamiltonian": "1/n(a)"}, "model.hamiltonian: cannot divide by an operator"),
    ({"hamiltonian": "__import__('os').getcwd()"}, "model.hamiltonian: .*arithmetic"),
    ({"hamiltonian": f"inf*{HOP}"}, "model.hamiltonian: inf can only remove"),
    ({"hamiltonian": "-inf*n(a)"}, "model.hamiltonian: inf can only remove"),
    ({"hamiltonian": "t*inf*n(a)"}, "model.hamiltonian: inf can only"),
    ({"hamiltonian": np.eye(3)}, "model.hamiltonian: has 3 rows"),
    ({"hamiltonian": np.ones(4)}, "model.hamiltonian: must be a square matrix"),
    ({"hamiltonian": np.full((4, 4), np.nan)}, "model.hamiltonian.*finite"),
    ({"hamiltonian": [np.array(1.0)]}, "model.hamiltonian.0: has 1 rows"),
    ({"hamiltonian": [("t*n(a)", np.cos)]}, "model.hamiltonian.0: .*since it has a drive"),
    ({"hamiltonian": [("n(a)", lambda t: 1j * t)]}, "model.hamiltonian.0.drive: .*real"),
    ({"hamiltonian": [("n(a)", lambda t, args: t)]}, "model.hamiltonian.0.drive: .*one argument"),
    ({"hamiltonian": [HOP, "cos(t)"]}, "model.hamiltonian.1: holds no operator"),
    ({"hamiltonian": (np.eye(4), 0.5)}, "model.hamiltonian.1: holds no operator"),
    ({"hamiltonian": (iw.n("a"), np.cos)}, "model.hamiltonian.1: holds no operator"),
    ({"hamiltonian": ["n(b)", HOP, "sin(t)"]}, "model.hamiltonian.2: holds no operator"),
    ({"hamiltonian": (2, HOP)}, "model.hamiltonian.0: holds no operator"),
    ({"x": "cdag(a)*c(b)"}, "observables.x: is not Hermitian"),
    ({"x": "c(a) + cdag(a)"}, "observables.x: .*parity"),
    ({"x": "inf*n(a)"}, "observables.x: must be finite"),
    ({"n_a": "n(a)"}, "observables.n_a: .*such a column"),
    ({"current_bath_err": "n(a)"}, "observables.current_bath_err: .*such a column"),
    ({"t": "n(a)"}, "observables.t: .*such a column"),
    ({"a\nb": "n(a)"}, "observables.*one line"),
    (with_channels("c(a)", "n(a)"), "leads.0.channels.1: has the wrong parity"),
    (with_channels("c(a) + 1"), "leads.0.channels.0: has the wrong parity"),
    (with_channels("c(x)"), "leads.0.channels.0: unknown mode"),
    (with_channels("t*c(a)"), "leads.0.channels.0: .*cannot depend on t"),
    (with_channels("c(a)*c(a)*c(b)"), "every channel is 0"),
    ({"lead": bosons("bath", 1, 1, ["c(a) + cdag(a)"])}, "leads.0.channels.0: has the wrong parity"),
    ({"lead": bosons("bath", 1, 1, ["cdag(a)*c(b)"])}, "leads.0.channels.0: is not Hermitian"),
    ({"lead": bosons("bath", 0, 1, ["n(a)"])}, "leads.0.energies: must be greater than 0"),
    ({"lead": bosons("bath", 1, 1, ["n(a)"], mu=0.5)}, "leads.0.mu: a Bose lead has none"),
    ({"lead": bosons("bath", 1, 1, None)}, "leads.0.channels: a Bose lead needs them"),
    ({"initial": "c(a)"}, "model.initial: has norm zero"),
    ({"initial": "cdag(a)*cdag(b) + cdag(b)*cdag(a)"}, "model.initial: has norm zero"),
    ({"initial": "1 + cdag(a)"}, "model.initial: is a superposition of even and odd"),
    ({"initial": "up"}, "model.initial: 'up' is a state of the modes up and down"),
    ({"initial": "t*cdag(a)"}, "model.initial: .*cannot depend on t"),
    ({"initial": {"cdag(a)": 0.5, "cdag(b)": 0.6}}, "model.initial: .*add up to 1"),
    ({"initial": np.diag([1.5, -0.5, 0, 0])}, "model.initial: .*no negative eigenvalue"),
    ({"initial": np.eye(4)}, "model.initial: .*trace 1"),
    ({"hamiltonian": "inf*n(a)", "initial": "cdag(a) + cdag(b)"}, "model.initial: has weight in a state"),
    ({"modes": "aA"}, "model.modes: 'A' is given twice"),
    ({"modes": "abcdefghi"}, "model.modes: .*the limit is 8"),
    ({"modes": None}, "model.modes: this key is required"),
    (NO_MODES | {"initial": "empty"}, "model.initial: must be a vector"),
    (NO_MODES | {"z": "n(a)"}, "observables.z: must be a matrix"),
    (NO_MODES | {"lead": LEAD}, "leads.0.channels: this key is required"),
    (NO_MODES | with_channels(SIGMA_Z), "leads.0.channels.0: has the wrong parity"),
]


@pytest.mark.parametrize(("keys", "message"), REFUSALS, ids=range(len(REFUSALS)))
def test_a_refusal_names_its_key_and_cause(keys, message):
    with pytest.raises(iw.InputError, match=message):
        job_with(**keys)


@pytest.mark.parametrize("modes", [["down", "up"], ["Up", "Down"]])
def test_the_named_states_follow_the_names_of_the_modes(modes):
    named = impurity_of(job_with("0", ["empty", "up", "down", "double"], modes=modes))
    written = impurity_of(job_with("0", ["empty", "cdag(up)", "cdag(down)", "cdag(up)*cdag(down)"], modes=modes))
    assert np.array_equal(named.densities, written.densities)


@pytest.mark.parametrize("method", ["bare", "finite-step"])
def test_the_metropolis_methods_keep_to_the_papers_model(method):
    with pytest.raises(iw.InputError, match=r"solver.method: .*without a hamiltonian"):
        job_with().with_settings({"solver.method": method})


def test_a_job_too_large_for_memory_is_refused_without_trying_the_signs_of_each_symmetry(monkeypatch):
    tries, keeps_matrix = [], symmetry._keeps_matrix
    monkeypatch.setattr(symmetry, "_keeps_matrix", lambda *arguments: tries.append(1) or keeps_matrix(*arguments))
    modes = "abcdefgh"
    chain = sum(k * iw.cdag(modes[k - 1]) * iw.c(modes[k]) for k in range(1, 8))
    job = job_with(chain + chain.dag(), modes=modes).with_settings({"solver.t_max": 500})
    with pytest.raises(iw.InputError, match="memory"):
        iw.solve(job)
    assert len(tries) < 10


def test_matrices_need_no_initial_state_for_a_steady_state():
    """Order 1 in imaginary time gives −0.449715. The value in the file has the error of a shorter memory."""
    job = iw.load_job(ROOT / "tests" / "faults" / "matrix_steady.toml")
    assert iw.solve(job).mean("x")[0] == pytest.approx(-0.449715, abs=1e-4)
    start = job.with_settings({"model.initial": "steady", "solver.t_max": 1})
    assert np.array_equal(impurity_of(start).densities, impurity_of(job).densities)
