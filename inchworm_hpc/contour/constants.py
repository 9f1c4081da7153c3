"""The constants of the step, from a problem."""

import numpy as np

from inchworm_hpc.contour.channels import Measure
from inchworm_hpc.contour.layout import Layout
from inchworm_hpc.contour.problem import Grid, Problem
from inchworm_hpc.contour.quadrature import STENCIL, plain_moments, product_weights
from inchworm_hpc.contour.scheme import FUNCTIONS, LINK, Opening, Products, Scheme, Scratch, Terms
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


def _products(layout: Layout) -> Products:
    g_times_x, x_times_g = layout.products(g_first=True), layout.products(g_first=False)

    def with_adjoint(terms: np.ndarray) -> np.ndarray:
        changed, transposes = terms.copy(), layout.transposes[terms["right"]]
        changed["right"], changed["weight"] = transposes["slot"], terms["weight"] * transposes["sign"]
        return changed

    gives_k = g_times_x["target"] >= layout.g_size
    return Products(
        g_g=g_times_x[~gives_k],
        g_k=g_times_x[gives_k],
        g_k_adjoint=with_adjoint(g_times_x[gives_k]),
        k_g_adjoint=with_adjoint(x_times_g[x_times_g["target"] >= layout.g_size]),
    )


def _scratch(layout: Layout, tips: int, lags: int) -> Scratch:
    shapes = {
        "factors": (tips * FUNCTIONS, lags),
        "interior": (lags,),
        "whole": (lags,),
        "ends": (1, 2, STENCIL),
        "moving_end": (STENCIL, lags),
        "sigma": (layout.size, lags),
        "open_sigma_g": (layout.g_size, lags),
        "matrices": (3, layout.size),
    }
    return Scratch(**{name: np.zeros(shape, complex) for name, shape in shapes.items()})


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
    weights = product_weights(moments, lags)
    return Scheme(
        dt=grid.dt,
        invariant=problem.invariant,
        turns=grid.turns,
        drives=np.ascontiguousarray(grid.bath.drives[..., ::FINE]),
        weights=weights,
        end_weights=np.ascontiguousarray(np.array([weights.lower, weights.upper]).swapaxes(2, 3)),
        links=grouped(first_order_links(problem), "target"),
        g_times_x=grouped(layout.products(g_first=True), "left"),
        x_times_g=grouped(layout.products(g_first=False), "left"),
        products=_products(layout),
        transposes=layout.transposes,
        is_identity=rows == columns,
        is_level=(rows == columns) & ~is_mixed[rows],
        opening=Opening(*np.zeros((3, layout.size, STENCIL, STENCIL), complex)),
        scratch=_scratch(layout, tips, lags),
    )
