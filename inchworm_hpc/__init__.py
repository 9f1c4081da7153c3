"""Real-time dynamics of quantum impurity models by inchworm quantum Monte Carlo.

The names below are the public interface. The subpackages are internal, and may change.
Each name is loaded at its first use, so that the command can catch signals before the slow imports.
"""

import importlib
from typing import TYPE_CHECKING

from inchworm_hpc._version import __version__

if TYPE_CHECKING:
    from inchworm_hpc.analysis.convergence import Convergence
    from inchworm_hpc.analysis.derivative import Derivative
    from inchworm_hpc.analysis.estimate import ErrorBudget
    from inchworm_hpc.analysis.fitted import Fit
    from inchworm_hpc.analysis.frequencies import FrequencyFunction
    from inchworm_hpc.analysis.green import GreenFunctions, Spectrum
    from inchworm_hpc.analysis.result import Result
    from inchworm_hpc.analysis.steady import SteadyState
    from inchworm_hpc.analysis.sum_rules import SumRules
    from inchworm_hpc.analysis.sweep import Sweep
    from inchworm_hpc.api.computing import converge, green_functions, solve, sweep
    from inchworm_hpc.api.reading import fit, load_job, load_result, load_sweep, merge, write_triqs
    from inchworm_hpc.errors import InchwormError, InputError
    from inchworm_hpc.model.dot import Model
    from inchworm_hpc.model.job import Job, Solver
    from inchworm_hpc.model.leads import FlatLead, LevelsLead, LorentzianLead, OhmicLead, SemicircleLead, TableLead
    from inchworm_hpc.model.operators import Operator, c, cdag, kanamori, n

_NAMES_BY_MODULE = {
    "analysis.convergence": ("Convergence",),
    "analysis.derivative": ("Derivative",),
    "analysis.estimate": ("ErrorBudget",),
    "analysis.fitted": ("Fit",),
    "analysis.frequencies": ("FrequencyFunction",),
    "analysis.green": ("GreenFunctions", "Spectrum"),
    "analysis.result": ("Result",),
    "analysis.steady": ("SteadyState",),
    "analysis.sum_rules": ("SumRules",),
    "analysis.sweep": ("Sweep",),
    "api.computing": ("converge", "green_functions", "solve", "sweep"),
    "api.reading": ("fit", "load_job", "load_result", "load_sweep", "merge", "write_triqs"),
    "errors": ("InchwormError", "InputError"),
    "model.dot": ("Model",),
    "model.job": ("Job", "Solver"),
    "model.leads": ("FlatLead", "LevelsLead", "LorentzianLead", "OhmicLead", "SemicircleLead", "TableLead"),
    "model.operators": ("Operator", "c", "cdag", "kanamori", "n"),
}

__all__ = [
    "Convergence",
    "Derivative",
    "ErrorBudget",
    "Fit",
    "FlatLead",
    "FrequencyFunction",
    "GreenFunctions",
    "InchwormError",
    "InputError",
    "Job",
    "LevelsLead",
    "LorentzianLead",
    "Model",
    "OhmicLead",
    "Operator",
    "Result",
    "SemicircleLead",
    "Solver",
    "Spectrum",
    "SteadyState",
    "SumRules",
    "Sweep",
    "TableLead",
    "__version__",
    "c",
    "cdag",
    "converge",
    "fit",
    "green_functions",
    "kanamori",
    "load_job",
    "load_result",
    "load_sweep",
    "merge",
    "n",
    "solve",
    "sweep",
    "write_triqs",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # a type checker would accept any name

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
