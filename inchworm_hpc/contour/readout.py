"""From ρ(t) = K(t, t) and its memory integral D(t, t) to the columns of a result."""

from collections.abc import Callable

import numpy as np

from inchworm_hpc.contour.channels import Flow
from inchworm_hpc.contour.layout import Layout
from inchworm_hpc.physics.impurity import Impurity


def _vanishes(layout: Layout, flow: Flow) -> np.ndarray:
    """[initial]: whether the flow's operator is the same in all states once equal ones are averaged.

    Particle-hole symmetry does that. The current is then a multiple of Re Tr D, which is 0.
    """
    weights, trace = layout.trace_weights(flow.operator).real, layout.trace_weights(np.eye(len(flow.operator))).real
    return np.array([not np.ptp(own[unit != 0] / unit[unit != 0]) for own, unit in zip(weights, trace, strict=True)])


class Readout:
    """Reads off each observable as Tr(O ρ), and each current as Re Tr(O D)."""

    def __init__(self, impurity: Impurity, layout: Layout, flows: list[Flow], times: np.ndarray, divides: bool) -> None:
        """If it `divides`, all columns are divided by the trace. That is 1 but for the noise, which they share."""
        leads, observables = len(impurity.leads), list(impurity.observables.values())
        matrices = [np.eye(len(impurity.parity)), *(matrix for each in observables for matrix in each.matrices)]
        #: These are by term: first the trace, and then each observable's.
        self._weights = np.array([layout.trace_weights(matrix) for matrix in matrices])
        self._coefficients = np.vstack([np.ones_like(times), *(each.coefficients(times) for each in observables)])
        self._first_terms = np.cumsum([0, 1, *(len(each.drives) for each in observables)])[:-1]
        self._divides = divides
        self._flows = [(flow.line, layout.trace_weights(flow.operator), flow.line < leads) for flow in flows]
        self._flowing = [~_vanishes(layout, flow) | (flow.line >= leads) for flow in flows]

    @property
    def has_currents(self) -> bool:
        """Whether there is one that no symmetry makes vanish."""
        return bool(np.any(self._flowing))

    def currents(self, rho: np.ndarray, integral_of: Callable[[int], np.ndarray]) -> np.ndarray:
        """[flow, initial], from rho[slot] and integral_of(line), which is D(t, t) as [slot].

        Re Tr D of a lead's plain lines is 0 but for its noise. So any number may be taken from the flow's operator,
        and its mean takes most of that noise with it.
        """
        trace, found = self._weights[0], np.zeros((len(self._flows), len(self._weights[0])))
        for current, flowing, (line, weights, is_plain) in zip(found, self._flowing, self._flows, strict=True):
            if flowing.any():
                mean = (weights * rho).sum(-1).real / (trace * rho).sum(-1).real if is_plain else np.zeros(len(trace))
                current[flowing] = ((weights - mean[:, None] * trace) * integral_of(line)).sum(-1).real[flowing] + 0.0
        return found

    def records(self, row: int, rho: np.ndarray, currents: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The "curves" as [initial, column], and any "trace", from rho[slot] and currents[flow, initial]."""
        terms = self._coefficients[:, row, None] * (self._weights * rho).sum(-1).real
        trace, *columns = np.add.reduceat(terms, self._first_terms) + 0.0
        columns += list(np.zeros((len(self._flows), 1)) * trace + 0.0 if currents is None else currents)
        curves = np.reshape(columns, (len(columns), len(trace))).T
        if not self._divides:
            return {"curves": curves}
        with np.errstate(all="ignore"):  # a run that has run away is stopped elsewhere
            return {"curves": curves / trace[:, None], "trace": trace}
