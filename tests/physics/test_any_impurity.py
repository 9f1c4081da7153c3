"""Any impurity against exact solutions."""

import exact_whole as exact
import numpy as np
import pytest
from impurities import FLOW, HOP, IMPURITIES, bosons, fermions, general_job, system
from scipy.integrate import quad
from support import deviation, largest

import inchworm_hpc as iw

#: The rows that are compared.
EVERY = slice(None, None, 4)
#: What order 3 leaves out for these couplings and times, with the error of the time step.
TRUNCATION = 3e-4


def distance(result, truth, sigmas=0):
    assert set(truth) <= set(result.columns)
    return largest(
        np.abs(result.mean(name)[EVERY] - values) - sigmas * result.error(name)[EVERY] for name, values in truth.items()
    )


def green_distance(green, truth, sigmas=0):
    """At the last time, over all elements, whether they are stored or not."""
    found = []
    for name, values in truth.items():
        for pair in np.ndindex(values.shape[:2]):
            mean, error = green.mean(name, pair)[-1, EVERY], green.error(name, pair)[-1, EVERY]
            found.append(np.abs(mean - values[pair][-1, ::-1]) - sigmas * np.abs(error))
    return largest(found)


def assert_converges(data, truth, true_green, folder):
    """Order 3 must do much better than order 2, so that the diagrams of both are seen to be right."""
    curves, greens = [], []
    for order in (2, 3):
        result = iw.solve(general_job(data, max_order=order, samples=512), path := folder / f"{order}.h5")
        green = iw.green_functions(path, samples=10000)
        curves.append(distance(result, truth, sigmas=3))
        greens.append(green_distance(green, true_green, sigmas=3))
    assert curves[0] > 5 * curves[1] and greens[0] > 5 * greens[1]
    assert distance(result, truth) < TRUNCATION
    assert greens[1] < 5 * TRUNCATION and green_distance(green, true_green) < 10 * TRUNCATION
    assert not result.warnings()


TIMES = np.linspace(0, 1, 21)[EVERY]


@pytest.mark.slow
@pytest.mark.parametrize("data", IMPURITIES.values(), ids=IMPURITIES)
def test_curves_and_green_functions_converge_to_the_whole_system(data, tmp_path):
    assert_converges(data, *exact.solve_whole(data, TIMES), tmp_path)


def test_an_infinite_energy_removes_states(tmp_path):
    finite, lead = f"0.5*n(a) - 0.7*n(b) + 0.6*{HOP}", fermions("bath", -0.4, 0.7, mu=0.5, heat=True)
    truth = exact.solve_whole(system("ab", finite, "cdag(a)", lead, flow=FLOW), TIMES, forbidden="n(a)*n(b)")
    assert_converges(system("ab", f"{finite} + inf*n(a)*n(b)", "cdag(a)", lead, flow=FLOW), *truth, tmp_path)


@pytest.mark.parametrize(("u", "forbidden"), [(np.inf, "n(up)*n(down)"), (2.0, 0)])
def test_the_anderson_keys_with_channels_and_observables(u, forbidden):
    lead = fermions("bath", -0.4, 0.5, ["c(up) + 0.5j*c(down)", "c(down)"], mu=0.5, heat=True)
    observables = {"sx": "cdag(up)*c(down) + cdag(down)*c(up)", "both": "n(up)*n(down)"}
    hamiltonian, initial = "2*n(up)*n(down) - 0.3*n(up) - 0.7*n(down)", "cdag(up) - cdag(down)"
    data = system(["up", "down"], hamiltonian, initial, lead, **observables)
    truth, _ = exact.solve_whole(data, TIMES, forbidden)
    truth |= {"magnetization": truth.pop("n_up") - truth.pop("n_down"), "double": truth["both"]}
    model = {"U": u, "epsilon": -0.5, "field": 0.2, "initial": initial}
    assert distance(iw.solve(general_job(data | {"model": model}, max_order=3)), truth, sigmas=3) < TRUNCATION


@pytest.mark.slow
def test_two_kanamori_orbitals():
    modes = ["a_up", "a_down", "b_up", "b_down"]
    interaction = iw.kanamori(["a", "b"], U=2.0, J=0.5)
    hamiltonian = str(interaction - 1.5 * sum(map(iw.n, modes)))
    lead = fermions("bath", 0.3, 0.5, ["c(a_up) + 0.5*c(b_up)", "c(a_down) + 0.5*c(b_down)"], mu=-0.2)
    data = system(modes, hamiltonian, "cdag(a_up)*cdag(b_down)", lead, interaction=str(interaction / 4))
    truth, _ = exact.solve_whole(data, TIMES)
    first, second, third = (distance(iw.solve(general_job(data, max_order=n)), truth, sigmas=3) for n in (1, 2, 3))
    assert first > 4 * second > 16 * third and third < TRUNCATION


@pytest.mark.slow
@pytest.mark.parametrize(("s", "beta"), [(1, 2.0), (0.5, np.inf), (0.5, 4.0), (3, 1.0)])
def test_pure_dephasing(s, beta):
    """⟨σx⟩ = cos(t) exp(−4 ∫ Γ/π coth(βω/2) (1 − cos ωt)/ω² dω), as for any independent-boson model."""
    lead = {"name": "bath", "band": "ohmic", "alpha": 0.04, "cutoff": 2, "s": s, "beta": beta, "heat": True}
    data = system("ab", "0.5*(n(a) - n(b))", "cdag(a) + cdag(b)", lead | {"channels": ["n(a) - n(b)"]}, sx=HOP)

    def integral(function):
        return quad(lambda w: 0.02 * w**s * 2 ** (1 - s) * np.exp(-w / 2) * function(w), 0, 80, limit=200)[0]

    result = iw.solve(general_job(data, max_order=3))
    decay = [integral(lambda w, t=t: 8 * (np.sin(w * t / 2) / w) ** 2 / np.tanh(beta * w / 2)) for t in result.times]
    heat = [-2 * integral(lambda w, t=t: np.sin(w * t)) for t in result.times]
    truth = {"sx": np.cos(result.times) * np.exp(-np.array(decay)), "heat_bath": heat, "n_a": 0.5}
    assert deviation(result, truth, sigmas=3) < 1e-4 < deviation(iw.solve(general_job(data, max_order=1)), truth) / 5


def as_matrices(data):
    """The same system with every operator and state as an array, in the order of a tensor product."""
    model = data["model"]
    read = exact.reader(model["modes"])
    usual = [f"c({mode})" for mode in model["modes"]]
    return {
        "model": model | {"hamiltonian": read(model["hamiltonian"]), "initial": exact.density(model["initial"], read)},
        "leads": [lead | {"channels": [read(text) for text in lead.get("channels", usual)]} for lead in data["leads"]],
        "observables": {name: read(text) for name, text in data["observables"].items()},
    }


WITHOUT_MODES = {name: IMPURITIES[name] for name in ("three modes", "pairing", "vibration beside fermions")} | {
    "two sectors in superposition": system(
        "ab", "n(a)*n(b) + 0.3*n(b)", "cdag(a) + cdag(b)", fermions("bath", 0.3, 0.5, ["c(a)"]), hop=HOP
    ),
    "no fermions": system("ab", HOP, "cdag(a)", bosons("bath", 1.0, 0.4, ["n(a)"], heat=True), flow=FLOW),
}


@pytest.mark.parametrize("data", WITHOUT_MODES.values(), ids=WITHOUT_MODES)
def test_matrices_with_and_without_modes_are_the_same_as_text(data):
    matrices = as_matrices(data)
    text, with_modes = (iw.solve(general_job(each, max_order=1)) for each in (data, matrices))
    assert np.abs(with_modes.curves - text.curves).max() < 1e-12
    del matrices["model"]["modes"]
    without = iw.solve(general_job(matrices, max_order=1))
    assert without.columns == tuple(name for name in text.columns if not name.startswith("n_"))
    assert deviation(without, {name: text.mean(name) for name in without.columns}) < 1e-5


def test_matrices_without_modes_at_higher_order():
    matrices = as_matrices(data := IMPURITIES["ring with a flux"])
    del matrices["model"]["modes"]
    truth = {name: values for name, values in exact.solve_whole(data, TIMES)[0].items() if not name.startswith("n_")}
    assert distance(iw.solve(general_job(matrices, max_order=3)), truth, sigmas=3) < TRUNCATION


def test_a_list_of_operators_and_callables_is_the_same_as_text():
    data, read = IMPURITIES["driven spin valve"], exact.reader("ab")
    terms = [
        -iw.n("a"),
        ("n(a)*n(b)", lambda t: 2 + np.sin(3 * t)),
        [read(HOP), lambda t: 0.9 * np.cos(2 * t)],
        (FLOW, "0.9*sin(2*t)"),
    ]
    listed = data | {"model": data["model"] | {"hamiltonian": terms}}
    first, second = (iw.solve(general_job(each, max_order=1)).curves for each in (data, listed))
    assert np.abs(first - second).max() < 1e-7
