"""Jobs whose exact answers are known, from easy to hopeless. No answer shares code with the solver."""

import csv
import itertools
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path

import numpy as np
import scipy
from common import REFERENCE, ROOT

import inchworm_hpc as iw

sys.path.append(str(ROOT / "tests"))
import exact
import exact_whole
from series import kondo_job

SIGMA_X, SIGMA_Y, SIGMA_Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
_OHMIC_CUTOFF = 3.0
#: The exact columns at the times of a result, with nan where they are unknown. "green" is any pair of G< and G>
#: at the last time, as [mode, (lesser, greater), lag].
Answer = dict[str, np.ndarray]


@dataclass(frozen=True)
class Known:
    family: str
    name: str
    job: iw.Job  #: with its time step, and the highest order that the calibration solves
    answer: Callable[[iw.Result], Answer]
    has_green: bool = False
    effort: int = 1  #: a factor on the usual samples
    peak_weight: float | None = None  #: of a Kondo peak: see tests/series.py


def _both_spins(level: Callable[[float], Answer], fillings: list[float]) -> Answer:
    """The answer for one free level, or for two alike, which start with these fillings."""
    parts = [level(filling) for filling in fillings]
    answer = {name: sum(part[name] for part in parts) for name in parts[0] if name.startswith("current")}
    answer["green"] = np.array([part["green"] for part in parts])
    if len(parts) == 1:
        return answer | {"n_a": parts[0]["n"]}
    up, down = (part["n"] for part in parts)
    return answer | {
        "empty": (1 - up) * (1 - down),
        "up": up * (1 - down),
        "down": (1 - up) * down,
        "double": up * down,
    }


def _delta(lead: dict, omega: np.ndarray) -> np.ndarray:
    if lead["band"] == "lorentzian":
        return lead["gamma"] * lead["width"] / (omega + 1j * lead["width"])
    x = omega / lead["half_width"] + 0j
    return lead["gamma"] * (x - np.sqrt(x - 1) * np.sqrt(x + 1))


def _landauer(epsilon: float, leads: list[dict], result: iw.Result, _filling: float) -> Answer:
    """A free level between Lorentzian or semicircular leads in their steady state."""
    omega, spacing = np.linspace(-60, 60, 200_001, retstep=True)
    width = leads[0].get("width") or leads[0]["half_width"] / 50
    omega, spacing = omega * width, spacing * width
    deltas = [_delta(lead, omega) for lead in leads]
    fermis = [scipy.special.expit(lead["beta"] * (lead["mu"] - omega)) for lead in leads]
    density = np.abs(1 / (omega - epsilon - sum(deltas))) ** 2 / np.pi * spacing
    states = -density * sum(deltas).imag
    filled = -density * sum(delta.imag * fermi for delta, fermi in zip(deltas, fermis, strict=True))
    answer = {"n": np.array([filled.sum()])}
    for lead, delta, fermi in zip(leads, deltas, fermis, strict=True):
        answer[f"current_{lead['name']}"] = np.array([-2 * delta.imag @ (fermi * states - filled)])
    lags = result.green.lags if result.green else np.arange(2.0)
    sums = scipy.signal.czt([1j * filled, -1j * (states - filled)], len(lags), np.exp(-1j * spacing * lags[1]))
    return answer | {"green": sums * np.exp(-1j * omega[0] * lags)}


def _free_quench(epsilon: float, leads: list[dict], result: iw.Result, filling: float) -> Answer:
    """A free level that is joined to flat or semicircular bands at t = 0, from its one-particle wave functions."""
    baths = []
    for lead in leads:
        if lead["band"] == "flat":
            edge = lead["cutoff"] + 14 / lead["nu"]

            def gamma(omega: np.ndarray, lead: dict = lead) -> np.ndarray:
                below, above = (scipy.special.expit(lead["nu"] * (lead["cutoff"] + x)) for x in (omega, -omega))
                return lead["gamma"] * below * above
        else:
            edge = lead["half_width"]

            def gamma(omega: np.ndarray, lead: dict = lead) -> np.ndarray:
                return lead["gamma"] * np.sqrt(1 - (omega / lead["half_width"]) ** 2)

        baths.append(lead | exact.discretised(gamma, [-edge, lead["mu"], edge], 150))
    owner = np.repeat(np.arange(len(baths)), len(baths[0]["energies"]))
    energies, couplings = (np.concatenate([bath[key] for bath in baths]) for key in ("energies", "couplings"))
    hamiltonian = np.diag(np.append(epsilon, energies))
    hamiltonian[0, 1:] = hamiltonian[1:, 0] = couplings
    levels, vectors = np.linalg.eigh(hamiltonian)
    phases = np.exp(-1j * np.outer(result.times, levels))
    fillings = np.concatenate([[filling], *map(exact.occupations, baths)])
    level = (vectors[0] * phases) @ vectors.T  # c(t), by the operators at t = 0
    answer = {"n": np.abs(level) ** 2 @ fillings}
    for k, lead in enumerate(leads):
        neighbour = ((couplings * (owner == k)) @ vectors[1:] * phases) @ vectors.T
        answer[f"current_{lead['name']}"] = 2 * ((neighbour * level.conj()) @ fillings).imag
    lesser, greater = (level[::-1].conj() @ (level[-1] * weights) for weights in (fillings, 1 - fillings))
    return answer | {"green": np.array([1j * lesser, -1j * greater])}


def _free(epsilon: float, leads: list[dict], spins: int, has_green: bool, name: str, **solver: float) -> Known:
    model = {"U": 0, "epsilon": epsilon} if spins == 2 else {"modes": ["a"], "hamiltonian": f"{epsilon}*n(a)"}
    is_steady = solver["t_max"] == np.inf
    model |= {} if is_steady else {"initial": "up" if spins == 2 else "empty"}
    level = partial(_landauer if is_steady else _free_quench, epsilon, leads)
    return Known(
        "free, steady" if is_steady else "free, quench",
        name + ("" if spins == 2 else " spinless"),
        iw.Job(model=model, leads=leads, solver=solver),
        lambda result: _both_spins(partial(level, result), [1.0, 0.0] if spins == 2 else [0.0]),
        has_green,
    )


def _pair(band: dict, bias: float, beta: float) -> list[dict]:
    return [band | {"name": name, "mu": sign * bias / 2, "beta": beta} for name, sign in (("left", 1), ("right", -1))]


def free_steady(
    beta: float,
    epsilon: float,
    bias: float,
    width: float = 5,
    spins: int = 2,
    unit: float = 1,
    left: float = 0.5,
    green: bool = True,
) -> Known:
    """The two leads together give the level the half width Γ = 1, in this unit of energy. The left has this share."""
    band = {"band": "lorentzian", "width": width * unit}
    name = f"steady beta={beta:g} eps={epsilon:g} V={bias:g} W={width:g} unit={unit:g}"
    dt = min(0.5 / max(width, 2 * abs(epsilon), bias), 0.1) / unit
    leads = _pair(band, bias * unit, beta / unit)
    leads[0]["gamma"], leads[1]["gamma"] = left * unit, (1 - left) * unit
    name += "" if left == 0.5 else f" left={left:g}"
    return _free(epsilon * unit, leads, spins, green, name, t_max=np.inf, dt=dt, max_order=5)


def free_to_order_8(beta: float, epsilon: float, bias: float) -> Known:
    leads = _pair({"band": "semicircle", "gamma": 0.5, "half_width": 6.0}, bias, beta)
    name = f"high free beta={beta:g} eps={epsilon:g} V={bias:g}"
    known = _free(epsilon, leads, 2, True, name, t_max=np.inf, dt=0.1, max_order=8)
    return replace(known, family="free, to order 8", effort=4)


def kondo(interaction: float, beta: float, highest: int, weight: float, **columns: float) -> Known:
    """The symmetric model with the paper's band. Its answers are from segment Monte Carlo in imaginary time."""
    job = kondo_job(interaction, beta).with_settings({"solver.max_order": highest, "solver.memory_cutoff": None})
    arrays = {name: np.array([value]) for name, value in columns.items()}
    name = f"high Kondo U={interaction:g} beta={beta:g}"
    return Known("Kondo, to order 8 or 9", name, job, lambda _: arrays, has_green=True, effort=4, peak_weight=weight)


def free_quench(beta: float, epsilon: float, bias: float, t_max: float, spins: int = 2, unit: float = 1) -> Known:
    band = (
        {"band": "flat", "cutoff": 4 * unit, "nu": 2 / unit} if bias else {"band": "semicircle", "half_width": 4 * unit}
    )
    leads = _pair(band | {"gamma": (0.5 if bias else 1) * unit}, bias * unit, beta / unit)[: 2 if bias else 1]
    name = f"quench beta={beta:g} eps={epsilon:g} V={bias:g} t={t_max:g} unit={unit:g}"
    solver = {"t_max": t_max / unit, "dt": (0.05 if t_max < 1.5 else 0.1) / unit, "max_order": 7 - spins}
    return _free(epsilon * unit, leads, spins, True, name, **solver)


def _spin_job(hamiltonian: np.ndarray, initial: list[int], lead: dict, **solver: float) -> iw.Job:
    observables = {"x": SIGMA_X, "y": SIGMA_Y, "z": SIGMA_Z}
    model = {"hamiltonian": hamiltonian, "initial": initial}
    return iw.Job(model=model, leads=[lead], observables=observables, solver=solver)


def dephasing(alpha: float, beta: float, t_max: float, s: float = 1, lower: float = -1) -> Known:
    """The bath couples to diag(1, lower). With lower = 0 that is the independent-boson model."""
    cutoff = _OHMIC_CUTOFF

    def answer(result: iw.Result) -> Answer:
        root, weights = scipy.special.roots_legendre(2000)
        root = (root + 1) / 2
        omega, weights = 30 * cutoff * root**4, 60 * cutoff * root**3 * weights
        weights = weights * alpha / 2 * omega ** (s - 2) * cutoff ** (1 - s) * np.exp(-omega / cutoff)
        angles = np.outer(result.times, omega)
        decay = 2 * np.sin(angles / 2) ** 2 @ (weights / np.tanh(beta * omega / 2))
        phase = result.times + (1 - lower**2) * (np.sin(angles) - angles) @ weights
        coherence = np.exp(-((1 - lower) ** 2) * decay + 1j * phase)
        return {"x": coherence.real, "y": coherence.imag, "z": 0 * decay}

    lead = {"band": "ohmic", "alpha": alpha, "cutoff": cutoff, "s": s, "beta": beta, "channels": [np.diag([1, lower])]}
    job = _spin_job(SIGMA_Z / 2, [1, 1], lead, t_max=t_max, dt=min(t_max / 30, 0.1), max_order=5)
    return Known("dephasing", f"dephasing alpha={alpha:g} beta={beta:g} t={t_max:g} s={s:g} o={lower:g}", job, answer)


def independent_boson(alpha: float, beta: float, t_max: float) -> Known:
    """An empty level that an ohmic bath dresses. Its G> is the coherence of a spin that dephases alike."""
    spin = dephasing(alpha, beta, t_max, lower=0)
    model = {"modes": ["a"], "hamiltonian": "n(a)", "initial": "empty"}
    lead = {"band": "ohmic", "alpha": alpha, "cutoff": _OHMIC_CUTOFF, "beta": beta, "channels": ["n(a)"]}

    def answer(result: iw.Result) -> Answer:
        of_spin = spin.answer(result)
        greater = -1j * (of_spin["x"] - 1j * of_spin["y"])
        return {"n_a": 0 * result.times, "green": np.array([[0 * greater, greater]])}

    job = iw.Job(model=model, leads=[lead], solver=spin.job.solver)
    return Known(
        "dephasing", f"independent boson alpha={alpha:g} beta={beta:g} t={t_max:g}", job, answer, has_green=True
    )


def spin_and_modes(energies: list[float], coupling: float, beta: float, t_max: float) -> Known:
    """A spin that tunnels, and drags one or two oscillators along."""

    def answer(result: iw.Result) -> Answer:
        quanta = np.arange(60 if len(energies) == 1 else 22)
        lowering, one = np.diag(np.sqrt(quanta[1:]), 1), np.eye(len(quanta))

        def on_mode(k: int, matrix: np.ndarray) -> np.ndarray:
            return reduce(np.kron, [matrix if n == k else one for n in range(len(energies))])

        bath = sum(on_mode(k, np.diag(energy * quanta)) for k, energy in enumerate(energies))
        force = coupling * sum(on_mode(k, lowering + lowering.T) for k in range(len(energies)))
        identity, thermal = np.eye(len(bath)), np.exp(-beta * np.diag(bath))
        whole = np.kron(SIGMA_X / 2, identity) + np.kron(np.eye(2), bath) + np.kron(SIGMA_Z, force)
        levels, vectors = np.linalg.eigh(whole)
        rho = (vectors.T * np.kron([1, 0], thermal / thermal.sum())) @ vectors
        phases = np.exp(-1j * np.outer(result.times, levels))
        spins = {"x": SIGMA_X, "y": SIGMA_Y, "z": SIGMA_Z}
        weights = {name: rho * (vectors.T @ np.kron(spin, identity) @ vectors).T for name, spin in spins.items()}
        return {name: np.sum(phases @ each * phases.conj(), 1).real for name, each in weights.items()}

    lead = {"band": "levels", "statistics": "bose", "energies": energies, "couplings": [coupling] * len(energies)}
    lead |= {"beta": beta, "channels": [SIGMA_Z]}
    job = _spin_job(SIGMA_X / 2, [1, 0], lead, t_max=t_max, dt=0.1, max_order=5)
    return Known("spin and modes", f"modes {energies} g={coupling:g} beta={beta:g} t={t_max:g}", job, answer)


def interacting(seed: int) -> Known:
    """The Anderson model with two levels in its leads, and all else drawn by lot."""
    random = np.random.default_rng(seed)
    interaction, t_max = random.uniform(-2, 6), random.choice([1.5, 2, 3, 4])
    system = {"U": interaction, "epsilon": random.uniform(-1, 1) - interaction / 2, "field": random.uniform(0, 0.5)}
    system["initial"], strength = str(random.choice(["empty", "up", "double"])), random.uniform(0.25, 0.9)
    leads = [
        {"name": name, "energies": [random.uniform(-1.5, 1.5)], "couplings": [strength * random.uniform(0.7, 1)]}
        | {"beta": 10 ** random.uniform(-0.5, 1.5), "mu": random.uniform(-1, 1)}
        for name in ("left", "right")
    ]

    def answer(result: iw.Result) -> Answer:
        columns, green = exact.full_diagonalisation(system | {"leads": leads}, result.times)
        return columns | {"green": np.stack([green[name][:, -1, ::-1] for name in ("lesser", "greater")], 1)}

    solver = {"t_max": float(t_max), "dt": 0.1, "max_order": 5}
    job = iw.Job(model=system, leads=[iw.LevelsLead(**lead) for lead in leads], solver=solver)
    return Known("interacting", f"interacting {seed}", job, answer, has_green=True)


def vibrating(coupling: float, t_max: float) -> Known:
    """A level that exchanges electrons with two others, and shakes an oscillator."""
    electrons = {"name": "bath", "band": "levels", "energies": [-0.7, 0.9], "couplings": [0.5, 0.6], "beta": 8.0}
    mode = {"name": "mode", "band": "levels", "energies": [2.0], "couplings": [coupling], "beta": 3.0}
    system = {
        "model": {"modes": ["a"], "hamiltonian": "0.3*n(a)", "initial": "empty"},
        "leads": [electrons, mode | {"statistics": "bose", "channels": ["n(a) - 0.5"]}],
    }
    job = iw.Job(**system, solver={"t_max": t_max, "dt": 0.1, "max_order": 5})
    name = f"vibrating g={coupling:g} t={t_max:g}"
    return Known("interacting", name, job, lambda result: exact_whole.solve_whole(system, result.times)[0])


def exact_references() -> dict[str, Path]:
    """All but those whose answer is that of a fixed order."""
    paths = [*REFERENCE.rglob("*.toml"), *(ROOT / "benchmarks" / "reference").glob("*.toml")]
    named = {("steady_" if path.parent.name == "steady" else "") + path.stem: path for path in paths}
    return {name: named[name] for name in sorted(named) if "order" not in name and "nca" not in name}


def reference(name: str, path: Path) -> Known:
    def answer(result: iw.Result) -> Answer:
        lines = path.with_suffix(".csv").read_text().splitlines()
        rows = list(csv.DictReader(line for line in lines if not line.startswith("#")))
        columns = {column: np.full(len(result.times), np.nan) for column in rows[0] if column != "t"}
        for row, (column, values) in itertools.product(rows, columns.items()):
            values[np.isclose(result.times, float(row["t"]))] = float(row[column])
        return columns

    is_dear = "kanamori" in name or "ring" in name or name.startswith("steady")
    job = iw.load_job(path, {"solver.max_order": 4 if is_dear else 5, "solver.target_error": None})
    return Known("references", name, job, answer)


def ohmic_plateau() -> Known:
    """The spin-boson model at α = 1/2. HEOM at the depths 4 to 6 gives z(6) = 0.358, 0.364 and 0.372."""
    job = iw.load_job(ROOT / "tests" / "faults" / "plateau_ohmic.toml", {"solver.dt": 0.05, "solver.max_order": 5})
    return Known(
        "references", "plateau_ohmic", job, lambda result: {"z": np.where(result.times > 5.999, 0.372, np.nan)}
    )


def known_jobs() -> Iterator[Known]:
    for beta in (0.5, 1, 2, 4, 10, 50):
        yield free_steady(beta, 0, 0.01)
        yield free_steady(beta, 1.5, 0.5, green=False)
        yield free_steady(beta, 0.5, 4)
    for beta, epsilon, bias in ((0.25, 0, 1), (3, 0.7, 0.1), (20, 0.5, 0.1), (20, 0, 1.5), (10, 3, 0.5), (20, 5, 0.5)):
        yield free_steady(beta, epsilon, bias, green=bias != 0.5)
    yield from (free_steady(beta, 0.3, 0.2, width) for beta, width in ((1, 1), (6, 1), (25, 2), (0.7, 10), (6, 10)))
    yield from (free_steady(beta, epsilon, 0.1, spins=1) for beta, epsilon in ((1, 0), (5, 0), (30, 0), (15, 1)))
    yield from (free_steady(beta, 0.2, 0.05, unit=unit) for beta, unit in ((1.5, 1e-3), (7, 250)))
    yield free_steady(150, 0, 0.01, width=2.5)

    for beta, t_max in itertools.product((0.5, 3, np.inf), (1, 2, 3, 5)):
        yield free_quench(beta, 0, 0, t_max)
        yield free_quench(beta, 1, 2, t_max)
    yield from (free_quench(20, epsilon, 0.2, t_max) for epsilon, t_max in ((0, 3), (0, 7), (-2, 4)))
    yield from (free_quench(np.inf, 0.3, 0.5, t_max, spins=1) for t_max in (2, 6))
    yield from (free_quench(8, -0.5, 1, 2.5, unit=unit) for unit in (1e-3, 250))

    for alpha, (beta, t_max) in itertools.product((0.03, 0.1, 0.25, 0.5, 1), ((np.inf, 3), (1, 1.5))):
        yield dephasing(alpha, beta, t_max)
    yield from (dephasing(alpha, 10, t_max, lower=0) for alpha, t_max in ((0.1, 3), (0.4, 2), (1, 2), (2, 1), (0.5, 5)))
    yield from (dephasing(alpha, 20, 3, s) for alpha, s in ((0.03, 0.5), (0.15, 0.5), (0.1, 2), (0.3, 3)))
    yield dephasing(0.2, np.inf, 6)
    for energies, coupling, beta, t_max in (
        ([1.0], 0.15, 2, 3),
        ([1.0], 0.3, 10, 5),
        ([1.0], 0.5, 1, 2),
        ([2.0], 0.6, 10, 3),
        ([3.0], 1.0, 10, 3),
        ([4.0], 2.0, 10, 3),
        ([0.8, 2.5], 0.3, 3, 3),
        ([1.5, 4.0], 0.6, 10, 5),
        ([2.0, 4.5], 1.0, 10, 4),
    ):
        yield spin_and_modes(energies, coupling, beta, t_max)

    yield from map(interacting, range(18))
    yield from (vibrating(coupling, t_max) for coupling, t_max in ((0.5, 3), (1.2, 2), (1.2, 4)))
    yield from itertools.starmap(reference, exact_references().items())
    yield ohmic_plateau()
    yield from itertools.starmap(independent_boson, ((0.2, 10, 3), (1, np.inf, 3), (2, 2, 1.5), (0.6, 1, 4)))
    yield from (free_steady(beta, epsilon, 0.02) for beta, epsilon in ((50, 0.2), (30, 1.5), (15, 2.5)))
    yield free_quench(30, 0, 0.1, 12)
    for beta, epsilon, bias, width, left in (
        (8, 0, 0.05, 15, 0.5),
        (5, 0, 0.05, 3, 0.5),
        (14, 0, 0.4, 5, 0.5),
        (12, 0.4, 1, 5, 0.9),
        (2.5, 0.2, 0.1, 2, 0.7),
        (40, 0, 2.5, 8, 0.5),
    ):
        yield free_steady(beta, epsilon, bias, width, left=left, green=False)

    yield kondo(8, 50, 9, weight=0.0167, double=0.08084)
    yield kondo(8, 16, 8, weight=0.0349)
    yield kondo(4, 50, 8, weight=0.02068)
    yield from itertools.starmap(free_to_order_8, ((10, 0, 0.05), (50, 0, 0.05)))
