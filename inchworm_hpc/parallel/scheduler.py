"""How the master, rank 0, cuts the units of some work into chunks for the other ranks, the workers.

A unit is the least work that a rank can be given. Nothing here uses MPI, so it can be tested and replayed.
"""

#: Chunks last between these times. Short ones let the ranks end together, and a stop has to wait for a long one.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 2e-4, 0.25
#: What one request costs the master. Even the last chunks are long enough for it to serve half the workers.
REQUEST_SECONDS = 2e-5
#: Above this many ranks the master only schedules.
_WORKING_MASTER_RANKS = 32
#: A group of ranks with its own master and runs is no smaller than this.
_GROUP_RANKS = 32


class Schedule:
    """Guided self-scheduling of the units 0..units−1: each chunk is a fraction of what is left.

    Every rank builds the same schedule, so a worker knows its first chunk without asking.
    """

    def __init__(self, units: int, unit_seconds: float, ranks: int) -> None:
        self._units, self._ranks, self._unit_seconds = units, ranks, unit_seconds
        self._shortest = self._units_in(max(_SHORTEST_SECONDS, ranks * REQUEST_SECONDS / 2))
        #: Whether there is so little work that equal shares, without any message, finish first.
        self.static = ranks > 1 and units < 2 * ranks * self._shortest and unit_seconds < _SHORTEST_SECONDS
        self.master_works = ranks <= _WORKING_MASTER_RANKS
        self._next = 0
        self._first_size = self._chunk_size()
        self._next = min(units, self._first_size * (ranks - 1))

    def _units_in(self, seconds: float) -> int:
        return max(1, int(seconds / self._unit_seconds))

    def _chunk_size(self) -> int:
        share = (self._units - self._next) // (4 * self._ranks)
        return min(max(share, self._shortest), self._units_in(_LONGEST_SECONDS))

    def opening(self, rank: int) -> range:
        """A worker's first chunk, or any rank's whole share if the schedule is static."""
        if self.static:
            return even_share(self._units, rank, self._ranks)
        return range(self._units)[(rank - 1) * self._first_size : rank * self._first_size]

    def take(self, for_master: bool = False) -> range:
        """The next chunk. It is empty when nothing is left."""
        size = self._chunk_size()
        if for_master and self._ranks > 1:
            size = max(size // 2, 1)  # it is back at its messages before a worker runs out
        chunk = range(self._next, min(self._next + size, self._units))
        self._next = chunk.stop
        return chunk


def even_share(units: int, rank: int, ranks: int) -> range:
    return range(units * rank // ranks, units * (rank + 1) // ranks)


def by_item(chunk: range, size: int) -> list[tuple[int, int, int]]:
    """Split a chunk of units over items of `size` units each, as (item, first, stop) within the item."""
    items = range(chunk.start // size, (chunk.stop - 1) // size + 1) if chunk else ()
    return [(n, max(chunk.start - n * size, 0), min(chunk.stop - n * size, size)) for n in items]


def group_count(ranks: int, runs: int) -> int:
    """The most groups that get equally many runs and enough ranks each."""
    return max(count for count in range(1, max(ranks // _GROUP_RANKS, 1) + 1) if runs % count == 0)
