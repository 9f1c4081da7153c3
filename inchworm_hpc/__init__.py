"""Real-time dynamics of quantum impurity models by inchworm quantum Monte Carlo.

The names below are the public interface. The subpackages are internal, and may change.
"""

from inchworm_hpc._version import __version__
from inchworm_hpc.analysis.convergence import Convergence
from inchworm_hpc.analysis.fit import Fit, fit
from inchworm_hpc.analysis.green import GreenFunctions, Spectrum
from inchworm_hpc.analysis.result import Result
from inchworm_hpc.errors import InchwormError, InputError
from inchworm_hpc.io.jobfile import load_job
from inchworm_hpc.io.resultfile import load_result
from inchworm_hpc.model.job import Job, Model, Solver
from inchworm_hpc.model.leads import FlatLead, LevelsLead, LorentzianLead, SemicircleLead, TableLead
from inchworm_hpc.workflow.converge import converge
from inchworm_hpc.workflow.green import green_functions
from inchworm_hpc.workflow.merge import merge
from inchworm_hpc.workflow.solve import solve

__all__ = [
    "Convergence",
    "Fit",
    "FlatLead",
    "GreenFunctions",
    "InchwormError",
    "InputError",
    "Job",
    "LevelsLead",
    "LorentzianLead",
    "Model",
    "Result",
    "SemicircleLead",
    "Solver",
    "Spectrum",
    "TableLead",
    "__version__",
    "converge",
    "fit",
    "green_functions",
    "load_job",
    "load_result",
    "merge",
    "solve",
]
