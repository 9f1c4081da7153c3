"""Nanoseconds a sample for each order, against this core's peak, and the SIMD in the generated code.

For AVX2 on a newer processor, set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES to nothing.
"""

import re
import time
from collections import Counter

import numba
import numpy as np
from common import fastest, reference_job, table
from walking import prepared_method, walk_arguments

from inchworm_hpc.jit import simd
from inchworm_hpc.methods import differential
from inchworm_hpc.sampling.qmc import walker
from inchworm_hpc.sampling.qmc.strata import Strata

ROW = 100


def peak_of(chains: int) -> float:
    """GFLOP/s of so many independent chains of multiply-adds. Too few leave the units idle, and too many spill."""

    @numba.njit
    def multiply_adds(out: np.ndarray, count: int) -> None:
        x = a = simd.load(out, 0)
        b, c, d, e, f, g, h, i, j = a + 1, a + 2, a + 3, a + 4, a + 5, a + 6, a + 7, a + 8, a + 9
        for _ in range(count):
            a, b, c = simd.fma(a, x, x), simd.fma(b, x, x), simd.fma(c, x, x)
            if chains > 3:
                d, e = simd.fma(d, x, x), simd.fma(e, x, x)
            if chains > 5:
                f, g, h = simd.fma(f, x, x), simd.fma(g, x, x), simd.fma(h, x, x)
                i, j = simd.fma(i, x, x), simd.fma(j, x, x)
        simd.store(out, 1, a + b + c + d + e + f + g + h + i + j)

    out, count = np.full(2 * simd.LANES, 0.5, np.float32), 10**6
    return 1e-9 * 2 * chains * simd.LANES * count / fastest(multiply_adds, out, count)


def without(strata: Strata, *parts: str) -> Strata:
    """The strata with these parts of every program left out."""
    programs = strata.programs.table.copy()
    for part in parts:
        programs[part] = 0
    return strata._replace(programs=strata.programs._replace(table=programs))


def rows(label: str, field: object, order: int) -> list:
    job = reference_job(max_order=order, samples=512 if order < 6 else 1, runs=1, t_max=ROW * 0.05).with_settings(
        {"model.field": field}
    )
    began = time.process_time()
    method = prepared_method(job)
    set_up = time.process_time() - began
    strata, quota = method.sampler.strata, method.sampler.plan.quota(ROW)
    method.sampler = None  # the propagators of order 1 will do
    for row in range(1, ROW + 1):
        method.advance(row, [0], bool)
    blocks = np.diff(quota.ends, prepend=0) * (strata.table["vertices"] == 2 * order) * (4 if order < 6 else 1)
    terms_by_program = np.diff(strata.programs.table["terms"])[:, 0]
    terms = np.average(terms_by_program[strata.table["program"]], weights=blocks)
    _, *rest = walk_arguments(method, strata, quota._replace(ends=np.cumsum(blocks)), ROW)
    variants = [strata, without(strata, "steps"), without(strata, "steps", "spans")]
    # In turns, so that a drift of the machine touches all alike.
    seconds = [[fastest(walker.walk, variant, *rest) for variant in variants] for _ in range(12 if order < 6 else 2)]
    whole, without_tape, without_look_ups = 1e9 * np.min(seconds, 0) / (simd.LANES * blocks.sum())
    parts = without_look_ups, without_tape - without_look_ups, whole - without_tape
    SIGNATURE[:] = numba.typeof((strata, *rest))
    return [label, order, set_up, whole, *parts, 10 * terms / peak]  # a term of the tape is 10 operations


differential.may_pay = lambda *_: False  # so that all strata are plain
SIGNATURE: list = []
peak = max(map(peak_of, (3, 5, 10)))
print(f"peak: {peak:.0f} single-precision GFLOP/s\n")
cases = [("Kondo", 0, order) for order in range(2, 8)] + [("driven", "2*sin(5*t)", 4)]
table(
    ["job", "order", "set-up s", "ns a sample", "draw and add", "look-ups", "tape", "tape at peak"],
    (rows(*c) for c in cases),
)

fresh = numba.njit(tuple(SIGNATURE), _nrt=False, error_model="numpy")(walker.walk.py_func)
code = fresh.inspect_asm(fresh.signatures[0])
counts = Counter(re.findall(r"^\s+(\w+)\s.*(?:[yz]mm|\.4s)", code, re.M))
print(f"{counts.total()} wide vector instructions, led by {dict(counts.most_common(6))}")
print(f"{code.count('gather')} gathers, {code.count('NRT_MemInfo_alloc')} allocations")
