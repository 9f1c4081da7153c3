"""Tapes against the plain sum over pairings, for random values of their leaves; and their cache."""

import numpy as np
import pytest
from impurities import HOP, IMPURITIES, fermions, general_job, system
from pairings import all_pairings, clusters, kept_pairings
from slow_diagrams import Way, matrix_sum
from support import STATIC, job_of

import inchworm_hpc as iw
from inchworm_hpc import jit
from inchworm_hpc.diagrams import expansion, sums
from inchworm_hpc.diagrams.rules import LINE, G, K, stored_elements
from inchworm_hpc.diagrams.sums import green_tape, self_energy_tape
from inchworm_hpc.io.tapecache import TapeCache
from inchworm_hpc.runner.problem import problem_of

SYMMETRIC = system("ab", f"n(a)*n(b) + {HOP}", ["empty", "cdag(a) - cdag(b)"], fermions("bath", 0.3, 0.5))
JOBS = {name: general_job(data, t_max=0.1) for name, data in (IMPURITIES | {"symmetric": SYMMETRIC}).items()}
JOBS["one orbital"] = job_of(STATIC | {"field": 0.3}, t_max=0.1)


class RandomLeaves:
    """Values for all leaves, and the sums that the rules make of them."""

    def __init__(self, rules, order, bra):
        self.rules, self.order, self.bra = rules, order, bra
        sources = max(rules.slots.max(), rules.last_lines.max(), rules.lines.max()) + 1
        self.values = np.exp(2j * np.pi * np.random.default_rng(bra).random((2 * order + 1, 2 * order, 3, sources)))

    def run(self, tape, count):
        """The tape's sums as [mirror, vertex, sum], in the single precision of the walkers."""
        registers, terms = np.full(tape.registers, np.nan, np.complex64), tape.terms
        leaves = self.values[tuple(tape.leaves[name] for name in ("earlier", "later", "shape", "source"))]
        registers[: 2 + len(leaves)] = [1, 1j, *leaves]
        for (target, length), end in zip(tape.steps.tolist(), np.cumsum(tape.steps["terms"]).tolist(), strict=True):
            own = terms[end - length : end]
            registers[target] = (own["scale"] * registers[own["left"]]) @ registers[own["right"]]
        sums, outputs = np.zeros((2, 2 * self.order, count), complex), tape.outputs
        places = (outputs["flip"] < 0).astype(int), outputs["vertex"], outputs["sum"]
        np.add.at(sums, places, outputs["scale"] * registers[outputs["register"]])
        return sums

    def propagator(self, earlier, later, kind):
        return self.values[earlier, later, K if kind else G][self.rules.slots[kind]] * self.rules.signs[kind]

    def ways(self, a, b, lines, weights):
        rules, found = self.rules, []
        for first, second in enumerate(rules.partner):
            value = weights[second] * self.values[a, b, LINE, lines[first if a < self.bra <= b else second]]
            found.append(Way(rules.operators[first], rules.operators[second], rules.fermionic[first], value))
        return found

    def diagrams(self, pairings, kind, last_ways, to_the_tip=True):
        """The sum as a matrix, if last_ways(a, b) are those of the line that ends in the tip."""
        last, ones = 2 * self.order - 1, np.ones(len(self.rules.lines))
        between = [self.propagator(n, n + 1, kind * (n + 1 == self.bra)) for n in range(last)]
        between[-1] = between[-1] if to_the_tip else np.eye(len(between[-1]))

        def ways(a, b):
            return last_ways(a, b) if b == last else self.ways(a, b, self.rules.lines, ones)

        return matrix_sum(pairings, self.bra, between, ways)


def assert_close(found, expected):
    assert np.abs(expected).max() > 0 and np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()


def check_self_energy(rules, order, bra):
    leaves, (kinds, rows, columns) = RandomLeaves(rules, order, bra), stored_elements(rules.slots)
    expected, last = np.zeros((2, 2 * order, len(rules.last_lines), len(kinds)), complex), 2 * order - 1
    identity = np.eye(len(rules.parity))
    for tip, (lines, weights) in enumerate(zip(rules.last_lines, rules.last_weights, strict=True)):

        def last_ways(a, b, lines=lines, weights=weights, is_odd=rules.last_is_odd[tip]):
            return leaves.ways(a, b, lines, -weights if is_odd and a < bra else weights)

        for kind in range(1, len(rules.slots)) if bra else [0]:
            matrix = leaves.diagrams(kept_pairings(order), kind, last_ways)
            expected[0, 0, tip, kinds == kind] = matrix[rows, columns][kinds == kind]
            assert not matrix[rules.slots[kind] < 0].any(), "a diagram has left the blocks"
            for first, second in enumerate(rules.partner if 0 < bra < last and order < 5 else ()):
                # The tip is on the bra branch, so its operator acts first.
                def without_tip(a, b, first=first, last_ways=last_ways):
                    way = last_ways(a, b)[first]
                    return [Way(way[0], identity, *way[2:])]

                inner = leaves.diagrams(kept_pairings(order), kind, without_tip, to_the_tip=False)
                matrix = inner @ leaves.propagator(-1, 0, 0) @ rules.operators[second]
                sign = 1 if rules.last_is_odd[tip] else -1
                expected[1, last - 1, tip, kinds == kind] += sign * matrix[columns, rows][kinds == kind]
    found = sum(leaves.run(self_energy_tape(rules, order, bra, parity), expected[0, 0].size) for parity in (0, 1))
    images = 2 if order < 5 else 1
    assert_close(found[:images], expected.reshape(found.shape)[:images])


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_the_self_energy(job):
    rules = problem_of(job).rules
    for order, bra in [(2, 0), (2, 1), (2, 2), (2, 3), (3, 0), (3, 2), (3, 5)]:
        check_self_energy(rules, order, bra)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "order", "bra"),
    [
        ("vibration beside fermions", 4, 3),
        ("one orbital", 4, 0),
        ("one orbital", 5, 4),
        ("one orbital", 6, 7),
    ],
)
def test_the_self_energy_at_high_orders(name, order, bra):
    check_self_energy(problem_of(JOBS[name]).rules, order, bra)


@pytest.mark.slow
def test_order_seven():
    """A third of the lines are 0, which leaves the slow sum a few thousand of the 38,232 pairings."""
    rules, order, bra = problem_of(JOBS["one orbital"]).rules, 7, 6
    leaves, is_zero = RandomLeaves(rules, order, bra), np.random.default_rng(7).random((15, 14)) < 1 / 3
    leaves.values[is_zero, LINE] = 0
    zero_lines = set(zip(*is_zero.nonzero(), strict=True))
    pairings = [each for each in all_pairings(order) if zero_lines.isdisjoint(each) and len(clusters(each)) == 1]
    matrix = leaves.diagrams(pairings, 1, lambda a, b: leaves.ways(a, b, rules.last_lines[0], rules.last_weights[0]))
    kinds, rows, columns = stored_elements(rules.slots)
    found = sum(leaves.run(self_energy_tape(rules, order, bra, parity), len(kinds)) for parity in (0, 1))
    assert len(pairings) > 1000
    assert_close(found[0, 0], matrix[rows, columns] * kinds)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ring with a flux", "pairing", "vibration beside fermions", "symmetric"])
@pytest.mark.parametrize(("order", "bra"), [(2, 1), (2, 3), (3, 1), (3, 4), (4, 3)])
def test_the_green_functions(name, order, bra):
    problem = problem_of(JOBS[name])
    rules, c, pairs = problem.rules, problem.impurity.annihilators, problem.mode_pairs
    leaves = RandomLeaves(rules, order, bra)
    expected = np.zeros((2, 2 * order, len(rules.slots) - 1, len(pairs), 2), complex)
    for mirror, partner, initial, pair in np.ndindex(expected.shape[:-1]):
        if pairings := [pairing for pairing in kept_pairings(order) if (partner, 2 * order - 1) in pairing]:
            a, b = c[pairs[pair]]
            ends = [Way(b, a.T, True, -1.0) if mirror else Way(b.T, a, True, 1.0)]
            matrix = leaves.diagrams(pairings, initial + 1, lambda _a, _b, ends=ends: ends)
            is_greater = int(partner >= bra) ^ mirror
            expected[mirror, partner, initial, pair, is_greater] = np.trace(leaves.propagator(-1, 0, 0) @ matrix)
    found = sum(leaves.run(green_tape(rules, c, pairs, order, bra, parity), expected[0, 0].size) for parity in (0, 1))
    assert_close(found, expected.reshape(found.shape))


def test_a_trace_that_is_too_large_is_taken_in_parts(monkeypatch):
    problem, parts, build = problem_of(JOBS["one orbital"]), [], sums._green_layers
    arguments = problem.rules, problem.impurity.annihilators, problem.mode_pairs, 3, 2, 1
    leaves, whole = RandomLeaves(problem.rules, 3, 2), green_tape(*arguments)

    def from_single_states(expansion_, *rest):
        parts.append(len(expansion_.partials.start))
        if parts[-1] > 1:
            raise expansion.TooManyTerms
        return build(expansion_, *rest)

    monkeypatch.setattr(sums, "_green_layers", from_single_states)
    assert_close(leaves.run(green_tape(*arguments), 16), leaves.run(whole, 16))
    assert parts == [2, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("small", [1e-6, 1e-12, 6e-17, 1e-40])
@pytest.mark.parametrize("channel", ["{}*c(a) + c(b)", "c(a)*({} + n(b))", "c(a) + {}*cdag(b)"])
def test_elements_of_very_different_sizes_stay_within_single_precision(channel, small):
    """6e-17 is cos(π/2)."""
    leads = [fermions("left", 0.3, 0.5, [channel.format(small)]), fermions("right", 0.1, 0.5, ["c(a)"])]
    rules = problem_of(general_job(system("ab", "n(a)", "cdag(a)", *leads), t_max=0.1)).rules
    check_self_energy(rules, 4, 3)
    tape = self_energy_tape(rules, 4, 3, 0)
    assert np.abs(np.append(tape.terms["scale"], tape.outputs["scale"])).max() < 1e3


@pytest.fixture
def cached(tmp_path, monkeypatch):
    """Gets a tape through a new cache in an empty folder. Returns it, and whether it had to be built."""
    monkeypatch.setattr(jit, "cache_folder", lambda: str(tmp_path))

    def get(rules, key=(2, 1, 0)):
        built = []
        tape = TapeCache(rules).get(key, lambda: built.append(key) or self_energy_tape(rules, *key))
        return [np.asarray(part).tobytes() for part in tape], bool(built)

    return get


def test_the_cache_gives_the_same_tape_and_only_for_the_same_rules(cached):
    rules = problem_of(JOBS["pairing"]).rules
    tape, built = cached(rules)
    assert built and cached(rules) == (tape, False)
    assert cached(rules, (2, 1, 1))[1]
    assert cached(rules._replace(operators=rules.operators * (1 + 1e-15)))[1]
    assert cached(rules._replace(signs=-rules.signs))[1]


def test_a_damaged_entry_is_built_again(cached, tmp_path):
    rules = problem_of(JOBS["pairing"]).rules
    tape, _ = cached(rules)
    (path,) = tmp_path.rglob("*.npz")
    whole = path.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2]):
        path.write_bytes(damaged)
        assert cached(rules) == (tape, True) and cached(rules) == (tape, False)
    for place in range(0, len(whole), len(whole) // 40):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        assert cached(rules)[0] == tape


@pytest.mark.slow
def test_a_model_too_large_for_its_order_is_refused_before_any_tape_is_made(monkeypatch, tmp_path):
    modes = [f"m{k}" for k in range(6)]
    ring = sum(iw.cdag(a) * iw.c(b) for a, b in zip(modes, modes[1:] + modes[:1], strict=True))
    data = system(modes, ring + ring.dag() + 0.3 * iw.n("m0") + 0.1 * iw.n("m1"), "cdag(m0)", fermions("bath", 0.3, 1))
    iw.solve(JOBS["one orbital"])  # compiling the kernels takes a tape
    monkeypatch.setattr(sums, "simplify", lambda _layers: pytest.fail("time was spent on a tape"))
    with pytest.raises(iw.InputError, match=f"max_order: order 5 .* {expansion.MAX_TERMS:,} partial diagrams"):
        iw.solve(general_job(data, max_order=5, t_max=0.1), tmp_path / "r.h5")
