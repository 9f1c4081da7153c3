"""Lines between two different operators. That of a channel A + B is the sum of (A, A), (A, B), (B, A) and (B, B)."""

import dataclasses
import itertools

import numpy as np
import pytest
from impurities import FLOW, HOP, PAIR, bosons, fermions, general_job, system

import inchworm_hpc as iw
from inchworm_hpc.contour.problem import discretise, find_structure
from inchworm_hpc.job.job import impurity_of
from inchworm_hpc.methods.differential import Differential
from inchworm_hpc.methods.wavefront import Wavefront
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.physics.hybridization import Line
from inchworm_hpc.runner.problem import settings_of
from inchworm_hpc.runner.tapes import self_energy_tapes

HAMILTONIAN = f"0.4*n(a) + 0.4*n(b) + n(a)*n(b) + 0.5*{HOP}"
#: The lead and the two parts of its channel. H and ρ(0) are symmetric in a and b, and only the first channel is.
CASES = {
    "symmetric": (fermions, "c(a)", "c(b)"),
    "with a phase": (fermions, "c(a)", "exp(0.7j)*c(b)"),
    "unequal": (fermions, "2*c(a)", "-0.5*c(b)"),
    "anomalous": (fermions, "c(a)", "0.6j*cdag(b)"),
    "bosons": (bosons, "n(a)", f"0.7*{FLOW}"),
}


def job_with(lead, channels, order):
    leads = lead("split", 0.8, 0.45, channels, heat=True), fermions("plain", -0.5, 0.4, mu=0.6)
    data = system("ab", HAMILTONIAN, {"cdag(a) + cdag(b)": 0.7, "empty": 0.3}, *leads, flow=FLOW, pair=PAIR)
    return general_job(data, max_order=order, t_max=0.8, runs=8)


def curves_with_cross_lines(job):
    """[run, time, initial, column], with the first lead's two channels joined in all four ways."""
    impurity = impurity_of(job)
    lead = impurity.leads[0]
    crossed = [Line(left, right, lead) for left, right in itertools.permutations(impurity.channels(lead))]
    impurity = dataclasses.replace(impurity, lines=(*impurity.lines, *crossed))
    problem = discretise(find_structure(impurity, settings_of(job)))
    wavefront = Wavefront(Differential, problem, self_energy_tapes(problem, Team(), Stopper()), Team())
    wavefront.run(Stopper())
    return wavefront.method.records["curves"]


@pytest.mark.parametrize("order", [1, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_cross_lines_add_up_to_the_line_of_the_sum(name, order):
    lead, first, second = CASES[name]
    apart = job_with(lead, [first, second], order)
    whole, crossed = iw.solve(job_with(lead, [f"{first} + {second}"], order)).curves, curves_with_cross_lines(apart)
    noise = np.hypot(whole.std(0), crossed.std(0)).max() / np.sqrt(len(whole) - 1)
    effect_of_cross_lines = np.abs(whole.mean(0) - iw.solve(apart).curves.mean(0)).max()
    assert np.abs(whole.mean(0) - crossed.mean(0)).max() < 1e-12 + 5 * noise < effect_of_cross_lines / 20
