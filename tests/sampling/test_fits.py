"""Fits with tilted gaps change the noise of a quench and not its mean, and are used only where they pay."""

import os
import signal

import numpy as np
import pytest
from impurities import IMPURITIES, bosons
from support import REFERENCE, deviation, reference_job
from test_walker import MadeUp

import inchworm_hpc as iw
from inchworm_hpc.methods import differential
from inchworm_hpc.methods.differential import Differential
from inchworm_hpc.methods.walkers import fitting
from inchworm_hpc.sampling.qmc import pilot, walker
from inchworm_hpc.sampling.qmc.strata import PLAIN, REMAINDER, TILTED, with_fits
from inchworm_hpc.sampling.tables import Front

pytestmark = pytest.mark.slow

KONDO = reference_job("kondo_order4", t_max=4.0, dt=0.1, samples=1024, runs=2)
WITH_BOSONS = IMPURITIES["pairing"] | {
    "leads": [*IMPURITIES["pairing"]["leads"][:1], bosons("vibration", 1.3, 0.4, ["n(a)"], heat=True)]
}


@pytest.mark.parametrize(
    ("name", "front"),
    [("ring with a flux", Front(24, 24, 24)), ("with bosons", Front(24, 24, 20, carry=0.6))],
    ids=["ring", "with bosons, a cutoff and a carry"],
)
def test_tilted_strata_and_remainders_add_up_to_the_plain_ones_however_poor_the_fits(name, front, monkeypatch):
    monkeypatch.setitem(IMPURITIES, "with bosons", WITH_BOSONS)
    monkeypatch.setattr(fitting, "_depth_for", lambda _lines: 4.0)
    model, blocks = MadeUp(name, (3,), front.row), 2048
    model.fits = fitting.Fitter(model.problem).fits_of_rows(model.store, np.array([front.row]))
    candidates = with_fits(model.strata)

    def sigma_k(kind):
        table = candidates.table
        model.strata = candidates._replace(table=table[(table["kind"] == kind) & (table["bra"] > 0)])
        sums, is_sound = model.walk(blocks, 0, blocks * len(model.strata.table), front=front)
        assert is_sound
        return walker.as_complex(sums).cumsum(1)

    plain = sigma_k(PLAIN)
    size = np.abs(plain).max()
    if not front.carry:
        assert np.abs(sigma_k(REMAINDER)).max() < 0.05 * size
    model.fits.k[..., 1, 2] += 0.3j
    model.fits.g[:] *= 0.9
    remainder, tilted = sigma_k(REMAINDER), sigma_k(TILTED)
    assert np.abs(model.space.heights).max() > 2 and np.abs(remainder).max() > 0.2 * size
    assert np.abs(tilted + remainder - plain).max() < 0.01 * size  # the noise is up to 0.003


def without_fits(job, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(differential, "may_pay", lambda *_: False)
        return iw.solve(job)


def test_a_cold_quench_keeps_its_mean_and_loses_most_of_its_noise(monkeypatch):
    job = KONDO.with_settings({"solver.runs": 12})
    tilted, plain = iw.solve(job), without_fits(job, monkeypatch)
    for column in ("up", "empty"):
        shifts, errors = tilted.mean(column) - plain.mean(column), np.hypot(tilted.error(column), plain.error(column))
        assert np.mean((shifts[1:] / errors[1:]) ** 2) < 3
    assert np.mean(tilted.error("up")[20:] ** 2) < np.mean(plain.error("up")[20:] ** 2) / 3
    heom = np.genfromtxt(REFERENCE / "kondo_order4.csv", delimiter=",", skip_header=2, names=True)[:9]
    assert np.abs(tilted.mean("up")[::5] - heom["up"]).max() < 0.012


def test_a_job_in_which_they_do_not_pay_keeps_its_bits(monkeypatch):
    job, kinds, train = KONDO.with_settings({"model.field": "3*sin(5*t)"}), set(), pilot.train

    def watched(strata, n, *rest):
        kinds.add((strata.table["kind"][n], strata.table["vertices"][n] // 2))
        train(strata, n, *rest)

    monkeypatch.setattr(pilot, "train", watched)
    assert np.array_equal(iw.solve(job).curves, without_fits(job, monkeypatch).curves)
    assert (TILTED, 3) in kinds and (TILTED, 4) not in kinds


def test_stops_in_the_pilot_and_between_rows_keep_the_bits(tmp_path, monkeypatch):
    def solve_until(owner, name, is_time):
        original = getattr(owner, name)

        def stopping(*arguments):
            if is_time(*arguments):
                os.kill(os.getpid(), signal.SIGUSR1)
            return original(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(owner, name, stopping)
            assert not iw.solve(job, tmp_path / "r.h5", resume=True).complete

    job = KONDO.with_settings({"solver.memory_cutoff": 3.0})
    solve_until(pilot, "train", lambda strata, n, *_: strata.table["kind"][n] == TILTED)
    solve_until(
        Differential, "advance", lambda method, step, *_: step == 33 and method.sampler and method.sampler.needs_fits
    )
    assert np.array_equal(iw.solve(job, tmp_path / "r.h5", resume=True).curves, iw.solve(job).curves)


def test_a_job_is_extended_from_where_it_ended(tmp_path):
    longer = KONDO.with_settings({"solver.t_max": 5.0, "solver.runs": 6})
    first = iw.solve(longer.with_settings({"solver.t_max": 4.0}), tmp_path / "r.h5")
    extended = iw.solve(longer, tmp_path / "r.h5", resume=True)
    assert np.array_equal(extended.curves[:, :41], first.curves)
    assert deviation(extended, {"up": iw.solve(longer).mean("up")}, sigmas=4) < 5e-4
