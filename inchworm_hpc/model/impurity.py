"""A job's operators as matrices. The Anderson keys are one way to write them."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from inchworm_hpc.errors import InputError
from inchworm_hpc.model import bath, fock, soundness
from inchworm_hpc.model.dot import SPINS, STATES, STEADY, Initial, Model, initial_list, is_anderson, mode_names
from inchworm_hpc.model.drive import Drive, is_constant, values_at
from inchworm_hpc.model.leads import Lead
from inchworm_hpc.model.operator_data import Matrix
from inchworm_hpc.model.operator_text import CONSTANT, INFINITE, read_operator
from inchworm_hpc.model.remembering import remembered
from inchworm_hpc.model.schema import LARGEST, KeyProblem
from inchworm_hpc.model.time_operator import TimeOperator
from inchworm_hpc.model.uniqueness import steady_sector

if TYPE_CHECKING:
    from inchworm_hpc.model.job import Job

_ANDERSON_TERMS = {"U": "n(up)*n(down)", "epsilon": "n(up) + n(down)", "field": "n(up) - n(down)"}
_ANDERSON_COLUMNS = {
    "empty": "(1 - n(up))*(1 - n(down))",
    "up": "n(up)*(1 - n(down))",
    "down": "(1 - n(up))*n(down)",
    "double": "n(up)*n(down)",
    "magnetization": "n(up) - n(down)",
}

#: A term's key in the job, its drive and its matrix.
_Term = tuple[str, Drive, np.ndarray]


@dataclass(frozen=True)
class Impurity:
    """The states are those of the Fock space, less any that an infinite energy removes."""

    is_anderson: bool
    modes: tuple[str, ...]
    occupations: np.ndarray  #: [state, mode]
    parity: np.ndarray  #: [state]
    annihilators: np.ndarray  #: [mode, state, state]
    hamiltonian: TimeOperator
    densities: np.ndarray  #: [initial, state, state]: ρ(0), or for a steady state the even mixture of its states
    channels: list[np.ndarray]  #: for each lead, [channel, state, state]
    observables: dict[str, TimeOperator]  #: by column


def usual_observables(model: Model) -> dict[str, str]:
    """The operators of the columns that every job of this model has."""
    return _ANDERSON_COLUMNS if is_anderson(model) else {f"n_{mode}": f"n({mode})" for mode in mode_names(model)}


@contextlib.contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except KeyProblem:
        raise
    except InputError as error:
        raise KeyProblem(key, str(error)) from None


class _Space:
    """Turns what a job says into matrices over all states."""

    def __init__(self, model: Model) -> None:
        self.modes = mode_names(model)
        self._order = fock.tensor_order(len(self.modes))
        if not self.modes:
            first = model.hamiltonian[0].operator if isinstance(model.hamiltonian, tuple) else model.hamiltonian
            if not isinstance(first, Matrix):
                raise KeyProblem("model.modes", "this key is required, unless the hamiltonian is a matrix")
            self._order = np.arange(len(first.real))
        self.size = len(self._order)

    def _reordered(self, data: Matrix) -> np.ndarray:
        array = data.as_array()
        if len(array) != self.size:
            raise InputError(f"has {len(array)} rows, and the model has {self.size} states")
        return array[self._order][:, self._order if array.shape[1] > 1 else [0]]

    def terms(self, key: str, data: str | Matrix) -> list[_Term]:
        """With the drive inf for the part that is infinite."""
        with _blaming(key):
            if isinstance(data, str) and not self.modes:
                raise InputError("must be a matrix, since the model has no modes")
            parts = read_operator(data, self.modes) if isinstance(data, str) else {CONSTANT: self._reordered(data)}
            if any(matrix.shape != (self.size, self.size) for matrix in parts.values()):
                raise InputError("must be a square matrix, not a vector")
            if not all(np.all(np.abs(matrix) < LARGEST) for matrix in parts.values()):
                raise InputError(f"must be finite, and below {LARGEST:g} in size")
        drives = {CONSTANT: 1.0, INFINITE: math.inf}
        return [
            (key if function in drives else f"{key} [{function}]", drives.get(function, function), matrix)
            for function, matrix in parts.items()
        ]

    def constant(self, key: str, data: str | Matrix, remedy: str = "") -> np.ndarray:
        terms = self.terms(key, data)
        if any(drive != 1.0 for _, drive, _ in terms):
            raise KeyProblem(key, f"must be finite and cannot depend on t{remedy}")
        return terms[0][2]

    def _vector(self, key: str, text: str) -> np.ndarray:
        if text not in STATES:
            return self.constant(key, text)[:, 0]
        if not self.modes:
            raise InputError("must be a vector or a density matrix, since the model has no modes")
        if text == "empty":
            return np.eye(self.size, dtype=complex)[0]
        if sorted(map(str.lower, self.modes)) != sorted(SPINS):
            remedy = f"write it like 'cdag({self.modes[0]})'"
            raise InputError(f"{text!r} is a state of the modes up and down, with no others: {remedy}")
        filled = [text in (mode.lower(), "double") for mode in self.modes]
        return np.all(fock.occupations(len(self.modes)) == filled, axis=1).astype(complex)

    def density(self, key: str, state: Initial) -> np.ndarray:
        with _blaming(key):
            if isinstance(state, dict):
                return np.average([self.density(key, name) for name in state], 0, list(state.values()))
            given = self._reordered(state) if isinstance(state, Matrix) else self._vector(key, state)[:, None]
            return soundness.density_matrix(given)


def _hamiltonian_terms(model: Model, space: _Space) -> list[_Term]:
    if is_anderson(model):
        return [
            (f"model.{key}", getattr(model, key), space.constant(key, text)) for key, text in _ANDERSON_TERMS.items()
        ]
    if not isinstance(model.hamiltonian, tuple):
        return space.terms("model.hamiltonian", model.hamiltonian)
    terms: list[_Term] = []
    for index, term in enumerate(model.hamiltonian):
        key = f"model.hamiltonian.{index}"
        if term.drive == 1.0:
            terms += space.terms(key, term.operator)
        else:
            terms.append((f"{key}.drive", term.drive, space.constant(key, term.operator, ", since it has a drive")))
    return terms


def _channels(leads: Sequence[Lead], space: _Space) -> Iterator[tuple[int, str, np.ndarray]]:
    """Each channel's lead, key and matrix."""
    for n, lead in enumerate(leads):
        if lead.channels is None and not space.modes:
            raise KeyProblem(f"leads.{n}.channels", "this key is required, since the model has no modes")
        for index, data in enumerate(lead.channels or [f"c({mode})" for mode in space.modes]):
            key = f"leads.{n}.channels.{index}"
            yield n, key, space.constant(key, data, ": give the lead a `coupling` or a `voltage`")


def _is_coupled(lead: Lead) -> bool:
    """At t = 0."""
    return bool(values_at(lead.coupling, np.zeros(1))[0] and bath.scales(lead)[1])


def _finite_states(terms: list[_Term], size: int) -> np.ndarray:
    removed = np.zeros(size, bool)
    for key, drive, matrix in terms:
        if is_constant(drive) and math.isinf(drive):
            energies = np.diag(matrix).real
            if np.any(matrix != np.diag(energies)) or energies.min() < 0 or energies.all():
                raise KeyProblem(key, "inf can only remove some of the Fock states, as in inf*n(a)*n(b)")
            removed |= energies > 0
    return np.flatnonzero(~removed)


def _time_operator(key: str, terms: list[_Term], parity: np.ndarray, times: np.ndarray) -> TimeOperator:
    terms = [term for term in terms if term[1] != math.inf] or [(key, 0.0, terms[0][2])]
    keys, drives, matrices = zip(*terms, strict=True)
    with _blaming(key):
        return soundness.hermitian_and_even(TimeOperator(keys, drives, np.array(matrices)), parity, times)


@remembered
def impurity_of(job: "Job") -> Impurity:
    """Refuses operators that are unsound, naming their key."""
    space = _Space(job.model)
    terms, channels = _hamiltonian_terms(job.model, space), list(_channels(job.leads, space))
    occupations = fock.occupations(len(space.modes)) if space.modes else np.zeros((space.size, 0), int)
    is_fermi = [job.leads[lead].statistics == "fermi" for lead, _, _ in channels]
    parity = occupations.sum(1) % 2
    if not space.modes:
        odd = [matrix for (_, _, matrix), fermi in zip(channels, is_fermi, strict=True) if fermi]
        even = [matrix for (_, _, matrix), fermi in zip(channels, is_fermi, strict=True) if not fermi]
        given = [space.density("model.initial", state) for state in initial_list(job.model)]
        given += [space.constant(f"observables.{name}", data) for name, data in job.observables.items()]
        parity = soundness.inferred_parity([*even, *(matrix for _, _, matrix in terms)], odd, given)
    kept = _finite_states(terms, space.size)
    within, times = np.ix_(kept, kept), np.linspace(0, job.solver.duration, 7 * job.solver.steps + 1)

    by_lead: list[list[np.ndarray]] = [[] for _ in job.leads]
    for (lead, key, matrix), fermi in zip(channels, is_fermi, strict=True):
        with _blaming(key):
            by_lead[lead].append(soundness.channel(matrix, parity, fermi)[within])
    if not any(np.any(matrices) for matrices in by_lead):
        raise KeyProblem("leads", "every channel is 0 on the states of the model")
    densities = []
    for state in initial_list(job.model):
        with _blaming("model.initial"):
            if state != STEADY:
                densities.append(soundness.initial_state(space.density("model.initial", state), parity, kept))
    hamiltonian = _time_operator("model.hamiltonian", terms, parity, times).within(kept)
    if job.solver.is_steady or not densities:
        coupled = [matrix for lead, own in zip(job.leads, by_lead, strict=True) if _is_coupled(lead) for matrix in own]
        with _blaming("solver.t_max" if job.solver.is_steady else "model.initial"):
            if len(densities) > 1:
                raise InputError("a steady state has no use for a list of initial states")
            initial = densities[0] if densities else None
            densities = [steady_sector(hamiltonian.at(np.zeros(1))[0], coupled, parity[kept], initial)]
    if not (space.modes or job.observables):
        raise KeyProblem("observables", "this section is required, since the model has no modes")
    observables = {}
    for name, data in (usual_observables(job.model) | job.observables).items():
        key = f"observables.{name}"
        own = space.terms(key, data)
        if any(drive == math.inf for _, drive, _ in own):
            raise KeyProblem(key, "must be finite")
        observables[name] = _time_operator(key, own, parity, times).within(kept)
    return Impurity(
        is_anderson=is_anderson(job.model),
        modes=space.modes,
        occupations=occupations[kept],
        parity=parity[kept],
        annihilators=np.array([matrix[within] for matrix in fock.annihilators(len(space.modes))]),
        hamiltonian=hamiltonian,
        densities=np.array(densities),
        channels=[np.array(matrices) for matrices in by_lead],
        observables=observables,
    )
