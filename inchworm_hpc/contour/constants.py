"""The constants of the step, from a problem."""

import numpy as np

from inchworm_hpc.contour.channels import Measure
from inchworm_hpc.contour.problem import Grid, Problem
from inchworm_hpc.contour.quadrature import STENCIL, plain_moments, product_weights
from inchworm_hpc.contour.scheme import FUNCTIONS, LINK, Opening, Scheme, Scratch, Terms
from inchworm_hpc.diagrams.circuit import add_by
from inchworm_hpc.diagrams.rules import NONE
from inchworm_hpc.diagrams.tape import records
from inchworm_hpc.model.time_operator import support
from inchworm_hpc.sampling.tables import FINE


def first_order_links(problem: Problem) -> np.ndarray:
    """Σ_G = −Σ line × A G A† and Σ_K = Σ line × A K A†, over the operators A at the tip."""
    layout, channels, found = problem.layout, problem.channels, []
    kinds, rows, columns = layout.elements
    for n, operator in enumerate(channels.operators):
        # The elements A[row, i] X[i, j] A[column, j]* of each slot.
        target, i = np.nonzero(operator[rows])
        which, j = np.nonzero((operator[columns[target]] != 0) & (layout.slots[kinds[target], i] != NONE))
        target, i = target[which], i[which]
        source, is_k = (kinds[target], i, j), kinds[target] > 0
        weight = operator[rows[target], i] * layout.signs[source] * operator[columns[target], j].conj()
        function = np.where(is_k, channels.lowers[channels.adjoint[n]], channels.lowers[n])
        for number, tip in enumerate(problem.tips):
            if strength := channels.weights[tip.lead, n]:
                sign = np.where(is_k & (tip.measure is Measure.NOTHING), 1, -1)
                fields = [target, np.full_like(target, number), function, layout.slots[source]]
                found.append((np.array(fields), sign * strength * weight))
    names, index = np.unique(np.hstack([names for names, _ in found]), axis=1, return_inverse=True)
    weight = add_by(index.ravel(), np.concatenate([weight for _, weight in found]), names.shape[1])
    return records(LINK, target=names[0], tip=names[1], function=names[2], source=names[3], weight=weight)


def make_scheme(problem: Problem, grid: Grid) -> Scheme:
    """The scheme, with no corrections to its first rows yet."""
    layout, lags = problem.layout, grid.memory + 1

    def grouped(items: np.ndarray, field: str) -> Terms:
        return Terms(items, np.searchsorted(items[field], np.arange(layout.size + 1)))

    tips, _, cells, _ = grid.bath.moments.shape
    sampled = np.broadcast_to(grid.dt * plain_moments(), (tips, 1, cells, STENCIL))
    moments = np.concatenate([grid.bath.moments, sampled], axis=1).reshape(tips * FUNCTIONS, cells, STENCIL)
    _, rows, columns = layout.elements
    is_mixed = support(problem.hamiltonian.elements & ~np.eye(problem.hamiltonian.size, dtype=bool))
    shapes = (tips * FUNCTIONS, lags), lags, lags, (lags, 2, STENCIL), (3, layout.size)
    return Scheme(
        dt=grid.dt,
        invariant=problem.invariant,
        turns=grid.turns,
        drives=np.ascontiguousarray(grid.bath.drives[..., ::FINE]),
        weights=product_weights(moments, lags),
        links=grouped(first_order_links(problem), "target"),
        g_times_x=grouped(layout.products(g_first=True), "left"),
        x_times_g=grouped(layout.products(g_first=False), "left"),
        transposes=layout.transposes,
        is_identity=rows == columns,
        is_level=(rows == columns) & ~is_mixed[rows],
        opening=Opening(*np.zeros((3, layout.size, STENCIL, STENCIL), complex)),
        scratch=Scratch(*(np.zeros(shape, complex) for shape in shapes)),
    )
