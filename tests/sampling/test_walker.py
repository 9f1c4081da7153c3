"""The SIMD walker: its look-ups, its weights and its sums, and what it does with samples that are no numbers."""

from itertools import pairwise

import numba
import numpy as np
import pytest
from impurities import IMPURITIES, general_job
from pairings import kept_pairings
from scipy.integrate import quad
from slow_diagrams import Way, fermi_ways, matrix_sum
from support import ROOT

import inchworm_hpc as iw
from inchworm_hpc.contour.store import Store
from inchworm_hpc.diagrams.sums import self_energy_tape
from inchworm_hpc.expressions.arithmetic import evaluate
from inchworm_hpc.jit import simd
from inchworm_hpc.job.solver import MAX_LAGS
from inchworm_hpc.methods.walkers import sampler
from inchworm_hpc.runner.problem import problem_of
from inchworm_hpc.sampling.qmc import walker
from inchworm_hpc.sampling.qmc.fits import NO_FITS
from inchworm_hpc.sampling.qmc.leaves import workspace_for
from inchworm_hpc.sampling.qmc.strata import MAX_VERTICES, node_values, self_energy_keys, self_energy_strata
from inchworm_hpc.sampling.qmc.walker import draw_gap
from inchworm_hpc.sampling.tables import Front

T_MAX = 0.6


class MadeUp:
    """A job's walker with smooth propagators of the right form, and the same diagrams summed slowly."""

    def __init__(self, name, orders, row):
        self.row, self.dt = row, T_MAX / row
        self.job = general_job(IMPURITIES[name], t_max=T_MAX, dt=self.dt, max_order=max(orders))
        self.problem = problem = problem_of(self.job)
        self.levels, self.vectors = np.linalg.eigh(problem.hamiltonian.at(np.zeros(1))[0])
        store = Store(problem, 1, np.zeros, [0])
        for n in range(row + 1):
            earlier = self.dt * np.arange(n, -1, -1)[:, None, None]
            both = np.array([self.propagator(earlier, n * self.dt, across) for across in (False, True)])
            g, k = np.split(np.moveaxis(both, 1, -1)[problem.layout.elements], [problem.layout.g_size])
            store.g_row(n)[0, :, : n + 1], store.k[0, :, n, : n + 1] = g, k
            store.publish(0, n)
        self.store, self.tables, self.fits = store, store.tables[0], NO_FITS
        tapes = {key: self_energy_tape(problem.rules, *key) for order in orders for key in self_energy_keys(order)}
        self.strata = self_energy_strata(tapes, problem.time_invariant)
        self.space = workspace_for(self.strata.programs)

    def evolution(self, t):
        phase = t if self.problem.time_invariant else t + t * t
        return self.vectors * np.exp(-1j * self.levels * phase) @ self.vectors.conj().T

    def propagator(self, start, end, across):
        decay = np.exp(-0.5 * (end - start) ** 2)
        middle = self.problem.impurity.densities[0] if across else np.eye(len(self.levels))
        return self.evolution(end) @ middle @ self.evolution(start).conj().swapaxes(-1, -2) * decay

    @staticmethod
    def lead_ways(lead, channel, earlier, later, one_branch):
        def value(drive, t):
            return evaluate(str(drive), np.array([t]))[0]

        (energy,), (amplitude,) = lead.energies, lead.couplings
        strength = amplitude**2 * value(lead.coupling, earlier) * value(lead.coupling, later)
        if lead.statistics == "bose":
            n, turn = 1 / np.expm1(lead.beta * energy), np.exp(-1j * energy * (later - earlier) * (2 * one_branch - 1))
            return [Way(channel, channel, False, strength * ((n + 1) * turn + n / turn))]

        def correlation(greater, dagger, plain):
            f, shift = 1 / (1 + np.exp(lead.beta * (energy - lead.mu))), 0
            if lead.voltage:
                shift = quad(lambda t: value(lead.voltage, t), plain, dagger)[0]
            return strength * (1 - f if greater else f) * np.exp(-1j * (energy * (dagger - plain) + shift))

        return fermi_ways(channel, correlation, earlier, later, one_branch)

    def slow(self, times, bra):
        """[slot]: Σ's integrand, for real times in contour order."""

        def ways(a, b):
            leads = zip(self.job.leads, map(self.problem.impurity.channels, self.problem.impurity.leads), strict=True)
            ends = times[a], times[b], (a < bra) == (b < bra)
            return [way for lead, channels in leads for each in channels for way in self.lead_ways(lead, each, *ends)]

        between = [self.propagator(*ends, n == bra) for n, ends in enumerate(pairwise(times), 1)]
        matrix = matrix_sum(kept_pairings(len(times) // 2), bra, between, ways)
        kinds, rows, columns = self.problem.layout.elements
        return matrix[rows, columns] * (kinds == (bra > 0))

    def of_all_leads(self, sums):
        """From [sum, ...] to Σ as [slot, ...]."""
        leads, by_tip = len(self.job.leads), sums.reshape(len(self.problem.measured_lines), -1, *sums.shape[1:])
        return np.tensordot(self.problem.sampled_lines.sizes[:leads], by_tip[:leads], 1)

    def walk(self, blocks, first, stop, tail=1.0, front=None):
        """The integer sums of these blocks, if each stratum has so many, and whether all went well."""
        count = len(self.strata.table)
        maps = np.ones((count, MAX_VERTICES, 2)) * [2 * self.row, tail]
        quota = walker.Quota(blocks * np.arange(1, count + 1), np.zeros(count, np.int64), maps)
        sums = np.zeros((len(self.problem.measured_lines) * self.problem.layout.size, self.row + 1, 2), np.int64)
        front, key = front or Front(self.row, self.row, self.row), np.uint64(5)
        return sums, walker.walk(
            self.strata, quota, self.tables, self.fits, front, key, first, stop, self.space, sums, 0
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ring with a flux", "driven spin valve", "pairing", "vibration beside fermions"])
def test_the_look_ups(name):
    model = MadeUp(name, (2, 3), 120)
    problem, programs = model.problem, model.strata.programs
    for index in range(0, len(model.strata.table), 3):
        sums, _ = model.walk(1, index, index + 1)
        stratum, lane = model.strata.table[index], index % simd.LANES
        both = programs.outputs[slice(*programs.table[stratum["program"]]["outputs"])]
        registers = model.space.registers[::2, lane] + 1j * model.space.registers[1::2, lane]
        vertices, bra = stratum["vertices"], stratum["bra"]
        times = T_MAX - model.dt * model.space.ages[1 : vertices + 1, lane]
        # With both kinds of tip, a mirror image is shared between two strata.
        for flip in np.unique(both["flip"]) if problem.channels.fermionic.all() else [1]:
            outputs, values = both[both["flip"] == flip], np.zeros(len(sums), complex)
            values[outputs["sum"]] = outputs["scale"] * registers[outputs["register"]]
            found = model.of_all_leads(values) * (model.tables.lines.unit / model.dt) ** (vertices - 2)
            image = (times, bra) if flip > 0 else ([*times[-2::-1], T_MAX], vertices - 1 - bra)
            expected = model.slow(*image) if flip > 0 else model.slow(*image).conj()
            assert np.all(times[outputs["vertex"]] == image[0][0])
            parity = problem.impurity.parity[problem.layout.elements[1]]
            own = parity == parity[outputs["sum"][0] % problem.layout.size]
            # Tables are read at the nearest of 32 points a step, so a factor is good to about 1e-4. Terms may cancel.
            assert np.abs(found - own * expected).max() < 5e-3 * np.abs(expected).max()


def second_order_integral(model, lag):
    """[slot]: Σ_G and Σ_K, by Gauss's rule over the two inner vertices."""
    x, w = np.polynomial.legendre.leggauss(4)
    x, w, t, old, total = (x + 1) / 2, w / 2, T_MAX, T_MAX - lag * model.dt, 0
    for u, v, weight in zip(np.repeat(x, 4), np.tile(x, 4), np.outer(w, w).ravel(), strict=True):
        span = t - old
        total += weight * u * span**2 * model.slow([old, old + span * u * v, old + span * u, t], 0)
        total += weight * u * t**2 * model.slow([old, t * u * v, t * u, t], 1)
        total += weight * old * t * model.slow([old, old * u, t * v, t], 2)
        total += weight * u * old**2 * model.slow([old, old * u, old * u * v, t], 3)
    return total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tail"), [("ring with a flux", 0.5), ("ring with a flux", 1.0), ("vibration beside fermions", 2.0)]
)
def test_the_weights_and_sums_give_the_integral(name, tail):
    model, blocks = MadeUp(name, (2,), 30), 32768
    lags, g_slots = [0, 1, 17, 30], model.problem.layout.g_size
    expected = np.array([second_order_integral(model, lag) for lag in lags]).T
    if model.problem.time_invariant:  # earlier rows have sampled Σ_G at the other lags
        expected[:g_slots, :-1] = 0
    sums, is_sound = model.walk(blocks, 0, blocks * len(model.strata.table), tail)
    found, in_cells = model.of_all_leads(walker.as_complex(sums)), slice(g_slots * model.problem.time_invariant, None)
    found[in_cells] = node_values(found[in_cells])
    found = found[:, lags]
    for slots in np.split(np.arange(len(found)), [g_slots]):
        assert is_sound and np.abs(found - expected)[slots].max() < 5e-3 * np.abs(expected[slots]).max()


@pytest.mark.parametrize("top", [1, 2, 5, 6, 7, 20])
def test_cells_give_the_nodes_of_a_polynomial(top):
    polynomial = np.polynomial.Polynomial(np.random.default_rng(top).normal(size=min(top, 5) + 1), domain=[0, top])
    edges = np.clip(np.arange(top + 2) - 0.5, 0, top)
    assert node_values(np.diff(polynomial.integ()(edges))) == pytest.approx(polynomial(np.arange(top + 1)), abs=1e-9)


def test_the_sums_do_not_depend_on_how_the_blocks_are_split():
    model = MadeUp("pairing", (2,), 12)
    ends = [0, 1, 4, 5, 37, 5 * len(model.strata.table)]
    whole, _ = model.walk(5, 0, ends[-1])
    assert whole.any() and np.array_equal(whole, sum(model.walk(5, *part)[0] for part in pairwise(ends)))


@numba.njit
def drawn_gaps(rows, room, scale, tail):
    """Row 0 has the points, and gets the gaps. Row 1 gets the weights."""
    gap, weight = draw_gap(simd.load(rows, 0), simd.floats(room), scale, tail)
    simd.store(rows, 0, gap)
    simd.store(rows, 1, weight)


@pytest.mark.parametrize("tail", [0.5, 1.0, 2.0])
@pytest.mark.parametrize("scale", [1e-3, 0.3, 1.0, 50.0, 1e6])
@pytest.mark.parametrize("room", [0, 1e-6, 1, 9000, MAX_LAGS + 0.499])
def test_gaps_have_their_density_up_to_the_last_point(room, scale, tail):
    """Single precision may round the largest Sobol point to 1."""
    points = np.float32([0, 2**-33, *np.linspace(0.01, 0.99, simd.LANES - 5), 1 - 2**-23, 1 - 2**-24, 1])
    rows = np.array([points, points])
    drawn_gaps(rows, float(room), scale, tail)
    u, within = points.astype(float), -np.expm1(-tail * np.log1p(room / scale))
    rest = 1 - u + u * (1 + room / scale) ** -tail
    gaps = scale * np.expm1(-np.where(rest < 0.5, np.log(rest), np.log1p(-np.minimum(u * within, 0.5))) / tail)
    assert np.all((rows[0] >= 0) & (rows[0] <= np.float32(room)))
    assert np.allclose(rows, [gaps, within * scale / tail * (1 + gaps / scale) ** (1 + tail)], rtol=1e-5, atol=1e-30)


def test_the_scale_of_gamma_may_stand_in_the_coupling():
    job = iw.load_job(ROOT / "tests" / "faults" / "coupling_scale.toml")
    result = iw.solve(job)
    assert result.mean("up")[-1] == pytest.approx(0.7300, abs=3 * result.error("up")[-1])
    assert result.error("up")[-1] < 4e-4 and not result.warnings()


def spoil_the_tables(monkeypatch, value):
    """One element of K at one pair of times, as the walkers read it."""
    publish = Store.publish

    def spoiling(self, n, row):
        publish(self, n, row)
        self.tables[n].two_time[-1, 6, 3] = value

    monkeypatch.setattr(Store, "publish", spoiling)


@pytest.mark.slow
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e9, 1e30])
def test_a_sample_that_is_too_large_or_no_number_fails_aloud(value, monkeypatch, tmp_path):
    job = general_job(IMPURITIES["ring with a flux"], runs=2, t_max=0.6)
    iw.solve(job, path := tmp_path / "r.h5")
    spoil_the_tables(monkeypatch, value)
    with pytest.raises(iw.InchwormError, match="ran away"):
        iw.solve(job)
    with pytest.raises(iw.InchwormError, match="ran away"):
        iw.green_functions(path, samples=999)
    assert iw.load_result(path).green is None


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e9])
def test_the_walker_itself_reports_such_a_sample(value):
    """The sums alone need not show it: integers wrap around, so two overflows can add up to a modest number."""
    model = MadeUp("pairing", (2,), 12)
    model.tables.two_time[-1, 6, 3] = value
    assert not model.walk(8, 0, 8 * len(model.strata.table))[1]


def test_a_reported_sample_ends_the_run_even_if_the_sums_look_sound(monkeypatch):
    job = general_job(IMPURITIES["pairing"], runs=2, t_max=0.3)
    iw.solve(job)
    monkeypatch.setattr(sampler, "walk", lambda *arguments: not walker.walk(*arguments))
    with pytest.raises(iw.InchwormError, match="ran away"):
        iw.solve(job)
