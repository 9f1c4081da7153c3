"""From a job's sections to the matrices of its Impurity. The Anderson keys are one way to write them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from inchworm_hpc.errors import LARGEST, InputError
from inchworm_hpc.job.drives import Drive
from inchworm_hpc.job.leads import Lead, hybridization_of
from inchworm_hpc.job.model import (
    SPINS,
    STATES,
    STEADY,
    Initial,
    Model,
    initial_list,
    is_anderson,
    mode_names,
    usual_observables,
)
from inchworm_hpc.job.operator_text import CONSTANT, INFINITE, read_operator
from inchworm_hpc.job.operators import Matrix
from inchworm_hpc.job.schema import KeyProblem, blaming
from inchworm_hpc.job.solver import Solver
from inchworm_hpc.physics import soundness
from inchworm_hpc.physics.drives import TimeOperator, is_constant, value_at
from inchworm_hpc.physics.hybridization import Hybridization, Line
from inchworm_hpc.physics.impurity import Impurity, fock_annihilators, fock_occupations, tensor_order
from inchworm_hpc.physics.steady_state import steady_sector

_ANDERSON_TERMS = {"U": "n(up)*n(down)", "epsilon": "n(up) + n(down)", "field": "n(up) - n(down)"}


#: A term's key in the job, its drive and its matrix.
_Term = tuple[str, Drive, np.ndarray]


class _Space:
    """Turns what a job says into matrices over all states."""

    def __init__(self, model: Model) -> None:
        self.modes = mode_names(model)
        self._order = tensor_order(len(self.modes))
        if not self.modes:
            first = model.hamiltonian[0].operator if isinstance(model.hamiltonian, tuple) else model.hamiltonian
            if not isinstance(first, Matrix):
                raise KeyProblem("model.modes", "this key is required, unless the hamiltonian is a matrix")
            self._order = np.arange(len(first.real))
        self.size = len(self._order)
        self.occupations = fock_occupations(len(self.modes)) if self.modes else np.zeros((self.size, 0), int)

    def _reordered(self, data: Matrix) -> np.ndarray:
        array = data.as_array()
        if len(array) != self.size:
            raise InputError(f"has {len(array)} rows, and the model has {self.size} states")
        return array[self._order][:, self._order if array.shape[1] > 1 else [0]]

    def terms(self, key: str, data: str | Matrix) -> list[_Term]:
        """Split an operator into drives times matrices. A part that is infinite has the drive inf."""
        with blaming(key):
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
        return np.all(self.occupations == filled, axis=1).astype(complex)

    def density(self, key: str, state: Initial) -> np.ndarray:
        with blaming(key):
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


class _Channel(NamedTuple):
    key: str
    matrix: np.ndarray
    lead: Hybridization


def _channels(leads: Sequence[Lead], space: _Space) -> Iterator[_Channel]:
    for n, lead in enumerate(leads):
        hybridization = hybridization_of(lead)
        if lead.channels is None and not space.modes:
            raise KeyProblem(f"leads.{n}.channels", "this key is required, since the model has no modes")
        for index, data in enumerate(lead.channels or [f"c({mode})" for mode in space.modes]):
            key = f"leads.{n}.channels.{index}"
            yield _Channel(key, space.constant(key, data, ": give the lead a `coupling` or a `voltage`"), hybridization)


def _starts_coupled(lead: Hybridization) -> bool:
    return bool(value_at(lead.coupling, 0.0) and lead.scales().weight)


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
    with blaming(key):
        return soundness.hermitian_and_even(TimeOperator(keys, drives, np.array(matrices)), parity, times)


def _parity(space: _Space, model: Model, observables: dict, terms: list[_Term], channels: list[_Channel]) -> np.ndarray:
    """[state]. A model that is given by matrices alone has the parity that its Fermi channels change."""
    if space.modes:
        return space.occupations.sum(1) % 2
    odd = [channel.matrix for channel in channels if channel.lead.is_fermionic]
    even = [channel.matrix for channel in channels if not channel.lead.is_fermionic]
    given = [space.density("model.initial", state) for state in initial_list(model) if state != STEADY]
    given += [space.constant(f"observables.{name}", data) for name, data in observables.items()]
    return soundness.inferred_parity([*even, *(matrix for _, _, matrix in terms)], odd, given)


def _lines(channels: list[_Channel], parity: np.ndarray, kept: np.ndarray) -> Iterator[Line]:
    """Each channel has its own copy of its lead's band, so its line joins it to itself."""
    for key, matrix, lead in channels:
        with blaming(key):
            operator = soundness.channel(matrix, parity, lead.is_fermionic)[np.ix_(kept, kept)]
        yield Line(operator, operator, lead)


def _steady_mixture(
    hamiltonian: TimeOperator, lines: Sequence[Line], parity: np.ndarray, given: list[np.ndarray]
) -> np.ndarray:
    """The even mixture of the states that the steady state lives in. A `given` initial state may choose them."""
    if len(given) > 1:
        raise InputError("a steady state has no use for a list of initial states")
    coupled_leads = set(filter(_starts_coupled, {line.hybridization for line in lines}))
    channels = [line.right for line in lines if line.hybridization in coupled_leads]
    return steady_sector(hamiltonian.at(np.zeros(1))[0], channels, parity, given[0] if given else None)


def build_impurity(model: Model, leads: Sequence[Lead], observables: dict, solver: Solver) -> Impurity:
    """The matrices that these sections stand for. An operator that is unsound is refused, with its key."""
    space = _Space(model)
    terms, channels = _hamiltonian_terms(model, space), list(_channels(leads, space))
    parity = _parity(space, model, observables, terms, channels)
    kept = _finite_states(terms, space.size)
    times = np.linspace(0, solver.duration, 7 * solver.steps + 1)

    lines = tuple(_lines(channels, parity, kept))
    if not any(line.right.any() for line in lines):
        raise KeyProblem("leads", "every channel is 0 on the states of the model")
    with blaming("model.initial"):
        states = [state for state in initial_list(model) if state != STEADY]
        densities = [soundness.initial_state(space.density("model.initial", state), parity, kept) for state in states]
    hamiltonian = _time_operator("model.hamiltonian", terms, parity, times).within(kept)
    if solver.is_steady or not densities:
        with blaming("solver.t_max" if solver.is_steady else "model.initial"):
            densities = [_steady_mixture(hamiltonian, lines, parity[kept], densities)]

    if not (space.modes or observables):
        raise KeyProblem("observables", "this section is required, since the model has no modes")
    measured = {}
    for name, data in (usual_observables(model) | observables).items():
        key = f"observables.{name}"
        own = space.terms(key, data)
        if any(drive == math.inf for _, drive, _ in own):
            raise KeyProblem(key, "must be finite")
        measured[name] = _time_operator(key, own, parity, times).within(kept)
    return Impurity(
        modes=space.modes,
        occupations=space.occupations[kept],
        parity=parity[kept],
        annihilators=np.array([matrix[np.ix_(kept, kept)] for matrix in fock_annihilators(len(space.modes))]),
        hamiltonian=hamiltonian,
        densities=np.array(densities),
        lines=lines,
        observables=measured,
    )
