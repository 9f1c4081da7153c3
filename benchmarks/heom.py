"""A lead as baths for QuTiP's hierarchical equations of motion. Needs the `heom` extra."""

import numpy as np
import qutip
from qutip.solver.heom import FermionicBath, LorentzianPadeBath

import inchworm_hpc as iw
from inchworm_hpc.job.leads import Lead, hybridization_of


def fitted_baths(lead: Lead, t_max: float, channels: list[qutip.Qobj], exponents: int) -> list:
    """A matrix-pencil fit of C(t). The rates come in conjugate pairs, as a symmetric band needs."""
    times = np.linspace(0, t_max, 201)
    values = hybridization_of(lead).correlations(times, np.zeros(1))[0, :, 0]
    windows = np.lib.stride_tricks.sliding_window_view(values, 100)
    basis = np.linalg.svd(np.vstack([windows.real, windows.imag]))[2][:exponents].T
    rates = -np.log(np.linalg.eigvals(np.linalg.pinv(basis[:-1]) @ basis[1:]).astype(complex)) / times[1]
    weights, partners = (np.linalg.lstsq(np.exp(-np.outer(times, r)), values)[0] for r in (rates, rates.conj()))
    return [FermionicBath(d, weights, rates, partners, rates.conj()) for d in channels]


def pade_baths(lead: iw.LorentzianLead, channels: list[qutip.Qobj], exponents: int) -> list:
    """One exponent for the Lorentzian, and the others for poles of the Fermi function."""
    return [LorentzianPadeBath(d, 2 * lead.gamma, lead.width, lead.mu, 1 / lead.beta, exponents - 1) for d in channels]
