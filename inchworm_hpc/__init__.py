"""Real-time dynamics of quantum impurity models by inchworm quantum Monte Carlo.

The names below are the public interface. The subpackages are internal, and may change.
Each name is loaded at its first use, so that the command can catch signals before the slow imports.
"""

import importlib
import sys
from typing import TYPE_CHECKING

from inchworm_hpc._version import __version__
from inchworm_hpc.io.results.pickles import FormerModules

if TYPE_CHECKING:
    from inchworm_hpc.api.computing import converge, green_functions, solve, sweep
    from inchworm_hpc.api.reading import fit, load_job, load_result, load_sweep, merge, write_triqs
    from inchworm_hpc.errors import InchwormError, InputError
    from inchworm_hpc.expressions.operators import Operator, c, cdag, kanamori, n
    from inchworm_hpc.job.job import Job
    from inchworm_hpc.job.leads import FlatLead, LevelsLead, LorentzianLead, OhmicLead, SemicircleLead, TableLead
    from inchworm_hpc.job.model import Model
    from inchworm_hpc.job.solver import Solver
    from inchworm_hpc.results.budget import ErrorBudget
    from inchworm_hpc.results.convergence import Convergence
    from inchworm_hpc.results.derivative import Derivative
    from inchworm_hpc.results.fit import Fit
    from inchworm_hpc.results.frequencies import FrequencyFunction
    from inchworm_hpc.results.green import GreenFunctions, Spectrum
    from inchworm_hpc.results.result import Result
    from inchworm_hpc.results.steady import SteadyState
    from inchworm_hpc.results.sum_rules import SumRules
    from inchworm_hpc.results.sweep import Sweep

__all__ = [
    "Convergence", "Derivative", "ErrorBudget", "Fit", "FlatLead", "FrequencyFunction", "GreenFunctions",
    "InchwormError", "InputError", "Job", "LevelsLead", "LorentzianLead", "Model", "OhmicLead", "Operator", "Result",
    "SemicircleLead", "Solver", "Spectrum", "SteadyState", "SumRules", "Sweep", "TableLead", "__version__", "c", "cdag",
    "converge", "fit", "green_functions", "kanamori", "load_job", "load_result", "load_sweep", "merge", "n", "solve",
    "sweep", "write_triqs",
]  # fmt: skip


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # a type checker would accept any name

    def __getattr__(name: str) -> object:
        """Carry out the one import above that gives this name."""
        import ast

        for node in ast.walk(ast.parse(__spec__.loader.get_source(__name__))) if name in __all__ else ():
            if isinstance(node, ast.ImportFrom) and any(alias.name == name for alias in node.names):
                globals()[name] = getattr(importlib.import_module(node.module), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


sys.meta_path.append(FormerModules())
