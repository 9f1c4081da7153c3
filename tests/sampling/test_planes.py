"""The tables over complex lags, against the sums of waves that they stand for."""

import numpy as np
import pytest

from inchworm_hpc.jit import lean_kernel, simd
from inchworm_hpc.sampling import planes


@lean_kernel
def look_up(tables, plane, points, values):
    place, x, y = planes.locate(plane, simd.load(points, 0), simd.load(points, 1))
    real, imaginary = planes.read(tables, place, x, y)
    simd.store(values, 0, real)
    simd.store(values, 1, imaginary)


@pytest.mark.parametrize(("reach", "depth", "per_step"), [(100, 0, 1), (300, 3.4, 1), (257, 60, 4), (2000, 500, 1)])
def test_a_table_is_right_at_any_depth(reach, depth, per_step):
    random, plane = np.random.default_rng(reach), planes.plane_for(reach, depth, per_step)
    omega = plane.frequencies
    spectrum = random.random(len(omega)) * (-1 / (1 + depth) < omega) * np.exp(-np.abs(omega) / (0.1 * per_step))
    spectrum /= spectrum.sum()
    tables = np.zeros((1, plane.size), np.complex64)
    planes.tabulate(spectrum[None], planes.taylor_factors(plane, np.where(spectrum, 0, -np.inf)), tables)
    for _ in range(20):
        points = (random.random((2, simd.LANES)) ** 4 * [[reach], [depth]]).astype(np.float32)
        points[:, :4] = [[0, 0, reach, reach], [0, depth, 0, depth]]
        values, inside = np.zeros_like(points), spectrum > 0
        look_up(tables, plane, points, values)
        exact = np.exp(-1j * np.outer(points[0] - 1j * points[1], omega[inside])) @ spectrum[inside]
        assert np.abs(values[0] + 1j * values[1] - exact).max() < 1e-4
