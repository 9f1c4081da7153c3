"""An impurity put on the time grid of the Keldysh contour, which is all that a method needs to know.

The contour goes back in time along the bra branch, passes ρ(0), and goes forward along the ket branch. G(t₁, t₂) is
the propagator within the ket branch, and K(t₁, t₂) the one from t₂ on the bra branch to t₁ on the ket branch. So
ρ(t) = K(t, t). A row is all values with one t₁, and a lag is t₁ − t₂, both counted in steps.

A `Structure` is quick to find, and tells what a job will cost. A `Problem` adds the tables that depend on time.
"""

import functools
from dataclasses import asdict, dataclass, field, fields, replace

import numpy as np

from inchworm_hpc.contour import evolution
from inchworm_hpc.contour.blocks import coupled_modes
from inchworm_hpc.contour.channels import Channels, Measure, MeasuredLine, find_channels, find_measurements
from inchworm_hpc.contour.fading import Fade, fade_of
from inchworm_hpc.contour.layout import Layout, find_layout
from inchworm_hpc.contour.lines import Bath, SampledLines, is_symmetric, sampled_lines, tabulate_lines
from inchworm_hpc.contour.readout import Readout
from inchworm_hpc.contour.step.quadrature import STENCIL
from inchworm_hpc.diagrams.rules import Rules
from inchworm_hpc.physics.drives import TimeOperator, is_constant, support, values_at
from inchworm_hpc.physics.impurity import Impurity, from_lowest_level
from inchworm_hpc.sampling.tables import FINE

#: The first rows are also solved on a grid this much finer: see startup.py.
REFINEMENT = 8


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keys of [solver] as plain numbers, and what is to be measured."""

    dt: float
    steps: int  #: after t = 0. For a steady state these are the lags of its memory
    memory_steps: int  #: the longest lag that is kept
    max_order: int | None
    samples: int = 1
    runs: int = 1
    seed: int = 1
    distinct_runs: int = 1  #: where there is no noise, one run stands for all
    inch_steps: int = 1
    keep_history: bool = True
    fades: bool = False  #: whether the lines of a steady state fade out towards the end of its memory
    follows_steady_state: bool = False  #: whether it starts from a steady state, and not from a given ρ(0)
    currents: tuple[int, ...] = ()  #: the leads whose particle current is measured
    heats: tuple[int, ...] = ()  #: the same for the heat current
    divides_by_trace: bool = True


@dataclass(frozen=True)
class Structure(Settings):
    """Which elements of the propagators there are, and how they lead to the columns of a result."""

    impurity: Impurity
    channels: Channels
    measured_lines: list[MeasuredLine]
    layout: Layout
    readout: Readout

    @property
    def leads(self) -> int:
        return len(self.impurity.leads)

    @property
    def zero_row(self) -> int:
        """The row of t = 0. Any rows before it hold the initial steady state."""
        return self.memory_steps + STENCIL if self.follows_steady_state else 0

    @functools.cached_property
    def time_invariant(self) -> bool:
        """Whether the problem is invariant under translations in time, so that G depends on the lag alone."""
        return all(map(is_constant, self.impurity.drives)) and not self.zero_row

    @property
    def start(self) -> np.ndarray:
        """[slot]: G and K at t = 0, which are the identity and ρ(0)."""
        identity = np.eye(len(self.impurity.parity))[None]
        return np.concatenate([identity, self.impurity.densities])[self.layout.elements]

    @functools.cached_property
    def mode_pairs(self) -> np.ndarray:
        """[pair, (a, b)]: the elements of the Green's functions that need not vanish."""
        mixing = self.impurity.hamiltonian.elements | support(self.impurity.densities)
        return coupled_modes(self.impurity.occupations, mixing, self.channels.supports)


def find_structure(impurity: Impurity, settings: Settings) -> Structure:
    """Find the operators at the vertices, the lines to measure, and the distinct elements of the propagators."""
    dt, steps = settings.dt, settings.steps
    channels = find_channels(impurity)
    measured_lines, flows = find_measurements(impurity, settings.currents, settings.heats)
    kept_by_symmetries = []
    for n, lead in enumerate(impurity.leads):
        measures = [line.measure for line in measured_lines if line.lead == n]
        kept_by_symmetries += channels.of_lead(n, is_symmetric(lead, measures, dt, settings.memory_steps))
    hamiltonians = impurity.hamiltonian.span(np.arange(2 * FINE * steps + 1) * (dt / FINE / 2))
    layout = find_layout(impurity, hamiltonians, channels.supports, kept_by_symmetries)
    readout = Readout(impurity, layout, flows, dt * np.arange(steps + 1), settings.divides_by_trace)
    return Structure(impurity, channels, measured_lines, layout, readout, **asdict(settings))


@dataclass(frozen=True)
class Grid:
    """What depends on the time step."""

    dt: float
    steps: int
    memory_steps: int
    bath: Bath
    bare: np.ndarray  #: see evolution.bare_propagators


@dataclass(frozen=True)
class Problem(Structure):
    """A structure, with its hybridization lines and bare propagators at all times of the grid."""

    hamiltonian: TimeOperator  #: counted from its lowest level: see physics/impurity.py
    grid: Grid
    opening: Grid  #: the first rows, refined
    sampled_lines: SampledLines
    fade: Fade  #: of the lines, and of sampled diagrams. Its length is 0 unless it `fades`
    #: For a start from a steady state: the records of its runs, and any corrections of runner/problem.py.
    initial_steady: dict[str, np.ndarray] = field(default_factory=dict)
    jump_defects: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def has_jump(self) -> bool:
        """Whether H or a lead jumps as it leaves the initial steady state.

        Beside a jump, a drive changes no more over a short time than over a thousandth of it.
        """
        times = self.dt * evolution.JUST_AFTER * np.array([0, 1, 1000])
        courses = [values_at(drive, times) for drive in self.impurity.drives] if self.zero_row else []
        return any(abs(just_after - start) > abs(later - just_after) for start, just_after, later in courses)

    @property
    def rules(self) -> Rules:
        """The rules of its diagrams."""
        weights = self.channels.weights[[line.lead for line in self.measured_lines]]
        largest = weights.max(1, keepdims=True)
        return Rules(
            operators=self.channels.operators,
            partner=self.channels.partner,
            fermionic=self.channels.fermionic,
            lines=self.sampled_lines.of_operator,
            last_lines=self.sampled_lines.of_measured,
            last_weights=weights / np.where(largest, largest, 1),
            last_is_odd=np.array([line.measure is not Measure.NOTHING for line in self.measured_lines]),
            parity=self.impurity.parity,
            slots=self.layout.slots,
            signs=self.layout.signs,
        )


def _fade_of(structure: Structure) -> Fade:
    """The fade of a steady state, which suits the sum of its leads."""
    impurity, sizes = structure.impurity, np.zeros(structure.memory_steps + 1)
    for lead in impurity.leads:
        sizes += (lead.coupling * impurity.channel_size(lead)) ** 2 * lead.magnitude(structure.dt, len(sizes) - 1)
    return fade_of(sizes)


def discretise(structure: Structure) -> Problem:
    """Tabulate the hybridization lines and the bare propagators."""
    impurity, measured_lines = structure.impurity, structure.measured_lines
    hamiltonian = from_lowest_level(impurity)
    fade = _fade_of(structure) if structure.fades else Fade(structure.memory_steps, 0.0)

    def fading(lags: np.ndarray) -> np.ndarray:
        return fade.at(lags / structure.dt)

    def grid(dt: float, steps: int, memory_steps: int, zero_row: int = 0) -> Grid:
        rows = zero_row + steps
        bath = tabulate_lines(impurity.leads, measured_lines, dt, rows, memory_steps, zero_row, fading)
        bare = evolution.bare_propagators(replace(hamiltonian, delay=zero_row * dt), structure.layout, dt, rows)
        return Grid(dt, rows, memory_steps, bath, bare)

    whole = grid(structure.dt, structure.steps, structure.memory_steps, structure.zero_row)
    fine_steps = REFINEMENT * min(STENCIL - 1, structure.steps)
    return Problem(
        **{part.name: getattr(structure, part.name) for part in fields(structure)},
        hamiltonian=hamiltonian,
        grid=whole,
        opening=grid(structure.dt / REFINEMENT, fine_steps, fine_steps),
        sampled_lines=sampled_lines(whole.bath, structure.channels, measured_lines, structure.dt),
        fade=fade,
    )
