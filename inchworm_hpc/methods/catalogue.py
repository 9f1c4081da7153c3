"""The methods that there are, and what each of them can do.

The layers above ask a method's `Capabilities`, and never compare its name. This module loads no kernel, so that jobs
are checked and results are read without numba. What a method costs is answered by its class: see method.py.
"""

import importlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from inchworm_hpc.methods.method import Method

#: A memory cutoff spans at least this many steps, which the six-point formulas at its two ends need.
MIN_MEMORY_STEPS = 12


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    name: str  #: as in solver.method
    implementation: str  #: its class, as "module:Class" within this package
    highest_order: int
    #: Whether it builds longer propagators from shorter ones. If not, it solves each time alone: it then needs no
    #: max_order, has no error of the time step and no Green's functions, and is normalised by its average sign.
    inches: bool = True
    solves_any_model: bool = False  #: if not, it solves only the paper's Anderson model
    gives_currents: bool = False
    divides_by_trace: bool = False  #: whether its columns are divided by Tr ρ, which it records beside them
    takes_memory_cutoff: bool = False
    has_high_order_step: bool = False  #: whether its error falls faster than in proportion to the time step
    integrates_first_order: bool = False  #: whether its order 1 is computed without samples, and so without noise
    affords_trials: bool = False  #: whether it is cheap enough for the trials that a tolerance takes
    trial_samples: int  #: enough for a first estimate of its noise
    miniature: tuple[int, int]  #: the steps and samples of a job that is small, and yet tells its speed

    def has_noise(self, max_order: int | None) -> bool:
        return not (self.integrates_first_order and max_order == 1)

    def load(self) -> "type[Method]":
        module, name = self.implementation.split(":")
        return getattr(importlib.import_module(f"{__package__}.{module}"), name)


DIFFERENTIAL = Capabilities(
    name="differential",
    implementation="differential:Differential",
    highest_order=7,
    solves_any_model=True,
    gives_currents=True,
    divides_by_trace=True,
    takes_memory_cutoff=True,
    has_high_order_step=True,
    integrates_first_order=True,
    affords_trials=True,
    trial_samples=256,
    miniature=(100, 512),
)
FINITE_STEP = Capabilities(
    name="finite-step",
    implementation="metropolis.finite_step:FiniteStep",
    highest_order=5,
    trial_samples=2048,
    miniature=(24, 2048),
)
BARE = Capabilities(
    name="bare",
    implementation="metropolis.bare:Bare",
    highest_order=900,
    inches=False,
    trial_samples=32768,
    miniature=(8, 16384),
)
STEADY_DIFFERENTIAL = replace(DIFFERENTIAL, implementation="steady.steady:Steady", highest_order=9, miniature=(12, 64))

#: By the value of solver.method, for a finite t_max and for t_max = inf.
TRANSIENT_METHODS = {method.name: method for method in (DIFFERENTIAL, FINITE_STEP, BARE)}
STEADY_METHODS = {method.name: method for method in (STEADY_DIFFERENTIAL,)}
