"""Steady states with sharp bands, long tails or levels outside the band, beside what is known of them."""

import time
from pathlib import Path

import inchworm_hpc as iw

FAULTS = Path(__file__).parents[1] / "tests" / "faults"
#: Each job's column, and the value that its file gives.
KNOWN = {
    "unstable_narrow_band": ("double", 0.00632),
    "unstable_subohmic": ("x", -0.4482),
    "unstable_box": ("double", 0.057),
    "unstable_two_orbitals": ("n1", 0.485),
}

iw.solve(iw.load_job(FAULTS / "unstable_narrow_band.toml", {"solver.samples": 1}))  # loads the kernels
print("| job | memory | CPU s | column | found | known |\n" + "| --- " * 6 + "|")
for name, (column, known) in KNOWN.items():
    start = time.process_time()
    result = iw.solve(iw.load_job(FAULTS / f"{name}.toml"))
    seconds, found = time.process_time() - start, f"{result.mean(column)[0]:.5f} ± {result.error(column)[0]:.0e}"
    print(f"| {name} | {result.steady.memory:g} | {seconds:.0f} | `{column}` | {found} | {known} |", flush=True)
