"""A problem's tapes, built by all ranks together or taken from the cache."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from inchworm_hpc.contour.probes import Probes
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.diagrams.sums import green_tape, self_energy_tape
from inchworm_hpc.diagrams.sweep import MAX_TERMS, TooManyTerms
from inchworm_hpc.diagrams.tape import Tape
from inchworm_hpc.errors import InputError
from inchworm_hpc.io.tapecache import TapeCache
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.strata import TapeKey, Tapes, green_keys, self_energy_keys


def _built(
    build: Callable[..., Tape], arrays: Sequence[np.ndarray], keys: list[TapeKey], world: Team, stopper: Stopper
) -> Tapes:
    """The dearest come first, so that a model that is too large is refused at once."""
    if not keys:
        return {}
    cache = TapeCache(arrays)
    keys = sorted(keys, key=lambda key: (-key[0], abs(key[1] - key[0])))

    def own_share() -> Tapes:
        try:
            return {key: cache.get(key, partial(build, *key)) for key in keys[world.rank :: world.size]}
        except TooManyTerms:
            raise InputError(
                f"solver.max_order: order {keys[0][0]} of this model does not fit in memory, since a vertex has more "
                f"than {MAX_TERMS:,} partial diagrams. Lower the order, or use fewer modes, channels or initial states"
            ) from None

    world.on_root(cache.make_room)
    shares = world.gather(stopper.interruptibly(own_share, world))
    return {key: tape for share in shares for key, tape in share.items()}


def _sampled_orders(problem: Problem) -> range:
    return range(2, (problem.solver.max_order or 1) + 1)


def self_energy_tapes(problem: Problem, world: Team, stopper: Stopper) -> Tapes:
    """Collective. There are none unless the differential method samples. A stop raises Abandoned."""
    orders = _sampled_orders(problem) if problem.solver.method == "differential" else ()
    rules, keys = problem.rules, [key for order in orders for key in self_energy_keys(order)]
    return _built(partial(self_energy_tape, rules), rules, keys, world, stopper)


def green_tapes(problem: Problem, probes: Probes, world: Team, stopper: Stopper) -> Tapes:
    """Collective. A stop raises Abandoned."""
    rules, modes = problem.rules, (probes.operators, probes.pairs)
    keys = [key for order in _sampled_orders(problem) for key in green_keys(order)]
    return _built(partial(green_tape, rules, *modes), (*rules, *modes), keys, world, stopper)
