"""What must hold for every impurity, tried on random small ones; and the blocks and symmetries that are found."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from impurities import FLOW, HOP, IMPURITIES, PAIR, bosons, fermions, general_job, system
from scipy.integrate import cumulative_simpson
from scipy.stats import unitary_group
from support import largest

import inchworm_hpc as iw
from inchworm_hpc.contour import layout
from inchworm_hpc.contour.blocks import Partition
from inchworm_hpc.contour.store import Store
from inchworm_hpc.io.results.resultfile import Stored
from inchworm_hpc.runner.problem import problem_of, structure_of

SEEDS = st.integers(0, 2**32 - 1)


def random_system(seed, rotation=None, vibrating=False, modes="ab"):
    """It is written in the modes d = rotation × c."""
    random, count = np.random.default_rng(seed), len(modes)
    rotation = np.eye(count) if rotation is None else rotation
    d = [sum(factor * iw.c(mode) for factor, mode in zip(row, modes, strict=True)) for row in rotation]

    def any_mode():
        weights = random.normal(size=count) + 1j * random.normal(size=count)
        return sum(weight * each for weight, each in zip(weights / np.linalg.norm(weights), d, strict=True))

    def any_hopping():
        one_way = any_mode().dag() * any_mode()
        return (one_way + one_way.dag()) / 2

    first, second = (each.dag() * each for each in d[:2])
    hamiltonian = any_hopping() + any_hopping() + random.uniform(-2, 2) * first * second
    leads = [
        fermions(name, random.uniform(-1, 1), 0.6, [any_mode()], mu=random.uniform(-1, 1), heat=True)
        for name in ("left", "right")
    ]
    leads += [bosons("vibration", 1.2, 0.4, [any_hopping()], heat=True)] * vibrating
    return system(modes, hamiltonian, any_mode().dag(), *leads, first=first, hop=any_hopping(), energy=hamiltonian)


def excess(one, other, columns, sigmas=4):
    """By how much two results differ beyond their noise."""
    return largest(
        np.abs(one.mean(name, n) - other.mean(name, n)) - sigmas * np.hypot(one.error(name, n), other.error(name, n))
        for name in columns
        for n in range(len(one.initial_states))
    )


@pytest.mark.slow
@settings(max_examples=4)
@given(SEEDS, st.sampled_from(["ab", "abd"]), st.booleans())
def test_rotating_the_modes_changes_nothing(seed, modes, vibrating):
    rotation = unitary_group.rvs(len(modes), random_state=seed)
    systems = [random_system(seed, each, vibrating, modes) for each in (None, rotation)]
    for order, allowed in ((1, 1e-6), (2, 5e-5)):
        plain, rotated = (iw.solve(general_job(data, max_order=order, runs=8, t_max=0.8)) for data in systems)
        assert excess(plain, rotated, plain.columns[len(modes) :]) < allowed


@pytest.mark.slow
@settings(max_examples=2)
@given(SEEDS)
def test_two_uncoupled_orbitals_give_the_product_as_the_order_grows(seed):
    """Lines of the two orbitals cross, so no finite order factorises."""
    levels, energies = np.random.default_rng(seed).uniform(-1, 1, (2, 2)).tolist()
    leads = [fermions(mode, energy, 0.7, [f"c({mode})"]) for mode, energy in zip("ab", energies, strict=True)]
    data = system("ab", f"{levels[0]}*n(a) + {levels[1]}*n(b)", "cdag(a)", *leads, both="n(a)*n(b)")

    def filling(n):
        values, vectors = np.linalg.eigh([[levels[n], 0.7], [0.7, energies[n]]])
        staying = np.abs(np.exp(-1j * np.outer(np.linspace(0, 1, 21), values)) @ vectors[0] ** 2) ** 2
        return staying * (n == 0) + (1 - staying) / (1 + np.exp(1.5 * energies[n]))

    results = [iw.solve(general_job(data, max_order=order)) for order in (1, 2, 4)]
    off = [np.abs(result.mean("both") - filling(0) * filling(1)).max() for result in results]
    assert off[0] > 3 * off[1] > 9 * off[2] and off[2] < 3e-4


@pytest.mark.slow
@settings(max_examples=4)
@given(SEEDS, st.booleans())
def test_the_density_matrix_is_hermitian_and_gives_the_columns(tmp_path_factory, seed, vibrating):
    job, path = general_job(random_system(seed, vibrating=vibrating), runs=2), tmp_path_factory.mktemp("rho") / "r.h5"
    result, problem = iw.solve(job, path), problem_of(job)
    store = Store(problem, 1, np.zeros, [0])
    store.unpack(0, problem.steps, Stored(path).state(0))
    rho = np.array([problem.layout.matrices(store.row(0, row, 1)[:, 0])[1] for row in range(problem.steps + 1)])
    assert np.abs(rho - rho.conj().swapaxes(1, 2)).max() < 1e-13 < np.abs(rho.imag).max()
    assert np.linalg.eigvalsh(rho).min() > -1e-3
    trace = np.trace(rho, axis1=1, axis2=2).real
    assert np.allclose(trace, result.runs("trace")[0], atol=1e-13, rtol=0)
    assert np.allclose((rho[:, 1, 1] + rho[:, 3, 3]).real / trace, result.runs("n_a")[0], atol=1e-13, rtol=0)


@pytest.mark.slow
@settings(max_examples=4)
@given(SEEDS, st.booleans())
def test_particles_balance(seed, vibrating):
    result = iw.solve(general_job(random_system(seed, vibrating=vibrating)))
    charge = result.mean("n_a") + result.mean("n_b")
    inflow = cumulative_simpson(result.mean("current_left") + result.mean("current_right"), dx=0.05, initial=0)
    assert np.abs(charge - charge[0] - inflow).max() < 2e-5 < np.abs(inflow).max() / 100


@pytest.mark.slow
@settings(max_examples=3)
@given(SEEDS, st.booleans())
def test_energy_balances(seed, vibrating):
    """A weak coupling that is switched on and off slowly holds no energy in the end, and has done almost no work.

    So what the leads have lost, as heat and as μ for each particle, the impurity has gained.
    """
    data = random_system(seed, vibrating=vibrating)
    band = {"band": "semicircle", "gamma": 0.02, "half_width": 6}
    ohmic = {"band": "ohmic", "alpha": 0.02, "cutoff": 2}
    for lead in data["leads"]:
        del lead["energies"], lead["couplings"]
        lead |= (ohmic if "statistics" in lead else band) | {"coupling": "sin(pi*t/30)**2", "beta": 0.5}
    result = iw.solve(general_job(data, max_order=1, t_max=30, dt=0.125, memory_cutoff=10))
    heats = [result.mean(f"heat_{lead['name']}") for lead in data["leads"]]
    works = [lead["mu"] * result.mean(f"current_{lead['name']}") for lead in data["leads"][:2]]
    losses = np.sum([*heats, *works], 1) * 0.125
    gain = result.mean("energy")[-1] - result.mean("energy")[0]
    assert abs(gain - losses.sum()) < 0.02 * np.abs(losses).sum()


@pytest.mark.slow
@settings(max_examples=3)
@given(SEEDS, st.booleans())
def test_each_particle_of_a_single_level_carries_its_energy(seed, vibrating):
    data = random_system(seed, vibrating=vibrating)
    result = iw.solve(general_job(data, runs=8))
    for lead in data["leads"][:2]:
        quantum, name = lead["energies"][0] - lead["mu"], lead["name"]
        difference = result.runs(f"heat_{name}") - quantum * result.runs(f"current_{name}")
        assert np.all(np.abs(difference.mean(0)) < 4 * difference.std(0) / np.sqrt(7) + 2e-5)


def without_shortcuts(monkeypatch):
    """One block of all states of a parity, in which no two elements are taken to be equal."""

    def all_distinct(_impurity, _fixed, _leads, present):
        return np.arange(present.size).reshape(present.shape).T, np.ones(present.shape, int)

    def by_parity(mixing, _channels):
        parity = np.array([state.bit_count() % 2 for state in range(len(mixing))])
        return Partition(np.zeros_like(parity), parity)

    monkeypatch.setattr(layout, "equal_elements", all_distinct)
    monkeypatch.setattr(layout, "partition", by_parity)


EVEN = {"name": "bath", "band": "levels", "energies": [-0.8, 0.8], "couplings": [0.4, 0.4], "beta": 2.0, "heat": True}
HALF_FILLED = "2*(n(a) - 0.5)*(n(b) - 0.5)"
#: Each with the number of distinct elements of its G.
SYMMETRIC = {
    "exchange": (system("ab", f"n(a)*n(b) + 0.6*{HOP}", ["empty", "cdag(a)", "cdag(a) - cdag(b)"], EVEN, hop=HOP), 4),
    "exchange with a sign": (
        system("ab", f"n(a)*n(b) + 0.6*{FLOW}", ["empty", "cdag(a) + 1j*cdag(b)"], EVEN, flow=FLOW),
        4,
    ),
    "holes": (system("ab", f"{HALF_FILLED} + 0.6*{HOP}", ["cdag(a)", "cdag(a) + cdag(b)"], EVEN, hop=HOP), 3),
    "holes and pairs": (
        system("ab", f"{HALF_FILLED} + 0.6*{PAIR}", ["1 + cdag(a)*cdag(b)", "cdag(a)", "empty"], EVEN, pair=PAIR),
        3,
    ),
    "one mode": (system("a", "0*n(a)", [{"empty": 0.5, "cdag(a)": 0.5}, "empty"], EVEN), 1),
    "three modes": (
        system(
            "abd",
            "(n(a) + n(b) - 1)*(n(d) - 0.5) + 0.5*(cdag(d)*(c(a) - c(b)) + (cdag(a) - cdag(b))*c(d))",
            ["cdag(d)", {"cdag(a)*cdag(b)": 0.5, "cdag(d)": 0.5}, "cdag(a)"],
            EVEN | {"channels": ["c(a)", "c(b)"]},
            hop=HOP,
            inner="cdag(d)*c(a) + cdag(a)*c(d)",
        ),
        6,
    ),
    "bosons that change sign": (
        system(
            "ab",
            f"{HALF_FILLED} + 0.6*{HOP}",
            ["cdag(a) + cdag(b)", "cdag(a)"],
            EVEN,
            bosons("vibration", 1.0, 0.5, ["n(a) - n(b)"], heat=True),
            hop=HOP,
        ),
        3,
    ),
    "leads that are each other's image": (
        system("ab", f"0.6*{HOP}", "empty", fermions("l", 0.3, 0.6, ["c(a)"]), fermions("r", 0.3, 0.6, ["c(b)"])),
        6,
    ),
    "a channel that mixes c and cdag": (
        system("ab", HALF_FILLED, ["cdag(a)", "empty"], EVEN | {"channels": ["c(a) + cdag(b)"]}, pair=PAIR, hop=HOP),
        4,
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize(("data", "distinct"), SYMMETRIC.values(), ids=SYMMETRIC)
def test_blocks_and_symmetries_change_nothing(data, distinct, monkeypatch, tmp_path):
    def solve_all(name):
        results = [iw.solve(general_job(data, max_order=n, t_max=0.8, runs=8), tmp_path / f"{name}{n}") for n in (1, 2)]
        return *results, iw.green_functions(tmp_path / f"{name}1")

    found = structure_of(general_job(data)).layout.g_size
    first, second, green = solve_all("short")
    without_shortcuts(monkeypatch)
    plain_first, plain_second, plain_green = solve_all("plain")
    assert structure_of(plain_first.job).layout.g_size == 4 ** len(data["model"]["modes"]) // 2
    assert np.abs(first.curves - plain_first.curves).max() < 1e-6
    assert np.abs(green.values - plain_green.values).max() < 1e-6
    assert excess(second, plain_second, first.columns) < 5e-5
    assert found == distinct


def block_sizes(data):
    present = structure_of(general_job(data)).layout.slots[0] >= 0
    return sorted(np.unique(present, axis=0).sum(1).tolist())


def test_the_blocks_are_the_smallest():
    assert block_sizes(IMPURITIES["superposition under a diagonal H"]) == [1, 1, 1, 1]
    assert block_sizes(IMPURITIES["ring with a flux"]) == [1, 1, 2]
    assert block_sizes(IMPURITIES["pairing"]) == [1, 1, 2]
    assert block_sizes(IMPURITIES["three modes"]) == [1, 1, 3, 3]
    modes = ["a_up", "a_down", "b_up", "b_down"]
    assert block_sizes(system(modes, iw.kanamori(["a", "b"], 3, 0.5), "empty", EVEN)) == [1] * 12 + [2, 2]


def probed(gamma, mu, order):
    """The current of a probe beside a strong lead, where all else has particle-hole symmetry."""
    band = {"cutoff": 4, "nu": 3, "beta": 2}
    leads = [iw.FlatLead(name="strong", gamma=0.5, **band), iw.FlatLead(name="probe", gamma=gamma, mu=mu, **band)]
    result = iw.solve(general_job({"model": {"U": 2, "epsilon": -1, "initial": "up"}, "leads": leads}, max_order=order))
    return result.mean("current_probe")[-1], result.error("current_probe")[-1]


@pytest.mark.parametrize("gamma", [1e-14, 1e-40])
def test_a_very_weak_probe_has_its_current(gamma):
    (usual, error), (weak, weak_error) = probed(1e-5, 1.0, 2), probed(gamma, 1.0, 2)
    assert usual > 20 * error > 0 and weak_error > 0
    assert abs(weak / gamma - usual / 1e-5) < 4 * np.hypot(weak_error / gamma, error / 1e-5) + 1e-5


def test_a_tiny_bias_has_its_current():
    assert probed(0.5, 1e-9, 1)[0] / 1e-9 == pytest.approx(probed(0.5, 1e-4, 1)[0] / 1e-4, rel=1e-3)
    assert probed(0.5, 0, 2) == (0, 0)


def test_a_very_weak_channel_breaks_a_symmetry_too():
    def current(size):
        probe = fermions("probe", 0.5, 0.5, [f"{size}*c(a)"], mu=1.0)
        data = system("ab", HALF_FILLED, {"cdag(a)": 0.5, "cdag(b)": 0.5}, EVEN, probe)
        return iw.solve(general_job(data)).mean("current_probe")[-1] / size**2

    assert current(1e-12) == pytest.approx(current(1e-3), rel=1e-2) and current(1e-3) > 0.01
