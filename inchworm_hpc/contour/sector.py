"""Holding a stationary K within one sector of an impurity that has several.

Every mixture of the sectors' steady states is steady too, so the equations alone do not decide. The sector is stated
by K = P K P, with its projector P. Where P is not diagonal, as for a dark state, the layout does not see to that.
"""

import numpy as np

from inchworm_hpc.contour.layout import Layout


def sector_projector(layout: Layout, mixture: np.ndarray) -> np.ndarray | None:
    """[slot, slot]: projects K on the sector that has this even mixture. None if that has all the states."""
    projector = mixture / np.linalg.norm(mixture, 2)
    if np.allclose(projector, np.eye(len(projector))):
        return None
    units = np.eye(layout.size)[layout.g_size :]
    overlaps = [layout.trace_weights(projector @ layout.matrices(unit)[1].T @ projector)[0] for unit in units]
    outside = np.diag(layout.copies)[layout.g_size :] - overlaps  # the quadratic form |K − P K P|²
    sizes, vectors = np.linalg.eigh(outside[:, layout.g_size :])
    within = np.pad(vectors[:, sizes < 1e-9], ((layout.g_size, 0), (0, 0)))
    return within @ within.conj().T
