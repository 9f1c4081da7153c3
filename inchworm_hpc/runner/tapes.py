"""A problem's tapes, built by all ranks together or taken from the cache."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.diagrams.expansion import MAX_TERMS, TooManyTerms
from inchworm_hpc.diagrams.sums import green_tape, self_energy_tape
from inchworm_hpc.diagrams.tape import Tape
from inchworm_hpc.errors import InputError, log
from inchworm_hpc.io.tapecache import TapeCache
from inchworm_hpc.methods.green import Probes
from inchworm_hpc.methods.tilted.branches import branches_of
from inchworm_hpc.methods.tilted.pieces import tape_keys
from inchworm_hpc.methods.wavefront import tape_bytes
from inchworm_hpc.parallel.ram import Need, require_ram
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import TapeKey, Tapes, green_keys, self_energy_keys

_SILENT_SECONDS = 5.0
_NO_ARRAYS = Need(shared=0, private=0, transit=0)


class _TooLarge(InputError):
    """A tape of this order cannot be built."""


@contextlib.contextmanager
def _announced_if_slow(order: int, world: Team) -> Iterator[None]:
    message = f"building the tapes up to order {order}, which can take minutes; later jobs find them in the cache"
    timer = threading.Timer(_SILENT_SECONDS, log.info, [message])
    if world.rank == 0:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _built(
    build: Callable[..., Tape],
    arrays: Sequence[np.ndarray],
    keys: list[TapeKey],
    world: Team,
    stopper: Stopper,
    need: Need = _NO_ARRAYS,
) -> Tapes:
    """The dearest come first, so that a model that is too large is refused at once.

    They have to fit beside `need` before every rank is sent them all.
    """
    if not keys:
        return {}
    cache = TapeCache(arrays)
    keys = sorted(keys, key=lambda key: (-key[0], abs(key[1] - key[0])))

    def own_share() -> Tapes:
        try:
            return {key: cache.get(key, partial(build, *key)) for key in keys[world.rank :: world.size]}
        except TooManyTerms:
            raise _TooLarge(
                f"solver.max_order: order {keys[0][0]} of this model does not fit in memory, since a vertex has more "
                f"than {MAX_TERMS:,} partial diagrams. Lower the order, or use fewer modes, channels or initial states"
            ) from None

    world.on_root(cache.make_room)
    with _announced_if_slow(keys[0][0], world):
        own = stopper.interruptibly(own_share, world)
        total_bytes = sum(world.gather(tape_bytes(own)))
    require_ram(world, need._replace(tapes=total_bytes), world.node)
    return {key: tape for share in world.gather(own) for key, tape in share.items()}


def _sampled_orders(problem: Problem) -> range:
    return range(2, (problem.max_order or 1) + 1)


def self_energy_tapes(problem: Problem, world: Team, stopper: Stopper, tilted: bool = False) -> Tapes:
    """Collective. There are none at order 1. A stop raises Abandoned."""
    rules, keys_of = (branches_of(problem).rules, tape_keys) if tilted else (problem.rules, self_energy_keys)
    keys = [key for order in _sampled_orders(problem) for key in keys_of(order)]
    return _built(partial(self_energy_tape, rules), rules, keys, world, stopper)


def green_tapes(
    problem: Problem, probes: Probes, world: Team, stopper: Stopper, need: Need, tilted: bool = False
) -> Tapes:
    """Collective. `need` is that of the arrays beside which they must fit. A stop raises Abandoned."""
    rules, keys_of = (branches_of(problem).rules, tape_keys) if tilted else (problem.rules, green_keys)
    keys = [key for order in _sampled_orders(problem) for key in keys_of(order)]
    modes = probes.operators, probes.pairs
    return _built(partial(green_tape, rules, *modes), (*rules, *modes), keys, world, stopper, need)


def steady_tapes(build: Callable[[bool], Tapes], tilted: bool) -> tuple[Tapes, bool]:
    """Collective. The tapes of a steady state from build(tilted), and whether they are those of tilted gaps.

    These are far smaller. So they also serve where a tilt does not pay, if those of real gaps would be too large.
    """
    if not tilted:
        with contextlib.suppress(_TooLarge):
            return build(False), False
    return build(True), True
