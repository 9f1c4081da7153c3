"""Strong and weak scaling of a job, measured here or collected from jobs/slurm/submit_scaling.sh."""

import argparse
import compileall
import time
from pathlib import Path

import numpy as np
from common import REFERENCE, launch, table, warm_up
from matplotlib.figure import Figure

import inchworm_hpc as iw

PARTS = ("sampling", "stepping", "communication", "waiting")


def measure(folder: Path, job: Path, samples: int, counts: list[int], repeats: int) -> dict[str, float]:
    """The seconds of each launch, start-up included. Machines drift, so whole rounds are repeated and compared
    within themselves, and the round with the median strong speed-up is kept."""
    warm_up()
    compileall.compile_dir(Path(iw.__file__).parent, quiet=1)  # as an installation does
    cases, rounds = [("strong", n) for n in counts] + [("weak", n) for n in counts[1:] if not arguments.strong], []
    for _ in range(repeats):
        walls, files = {}, {}
        for kind, ranks in cases:
            path, start = folder / f"{kind}_{ranks}.h5", time.perf_counter()
            solver = {"samples": samples * (ranks // counts[0] if kind == "weak" else 1)}
            launch(path, ranks, job, watch=False, **solver | ({"t_max": arguments.t_max} if arguments.t_max else {}))
            walls[path.stem], files[path.stem] = time.perf_counter() - start, path.read_bytes()
        for found in () if arguments.strong else (walls, files):
            found[f"weak_{counts[0]}"] = found[f"strong_{counts[0]}"]
        speed_up = walls[f"strong_{counts[0]}"] / walls[f"strong_{counts[-1]}"]
        weak = (
            ""
            if arguments.strong
            else f", weak efficiency {walls[f'weak_{counts[0]}'] / walls[f'weak_{counts[-1]}']:.0%}"
        )
        print(f"a round: speed-up {speed_up:.2f}{weak}", flush=True)
        rounds.append((speed_up, walls, files))
    _, walls, files = sorted(rounds, key=lambda each: each[0])[repeats // 2]
    for name, content in files.items():
        (folder / f"{name}.h5").write_bytes(content)
    return walls


def report(folder: Path, walls: dict[str, float]) -> None:
    figure, rows = Figure(figsize=(8, 3.2), layout="constrained"), []
    for kind, axes in zip(("strong", "weak"), figure.subplots(1, 2), strict=True):
        found = {path.stem: iw.load_result(path).timings for path in folder.glob(f"{kind}_*.h5")}
        first = None
        for place, (name, timings) in enumerate(sorted(found.items(), key=lambda item: item[1]["ranks"])):
            ranks, wall = int(timings["ranks"]), walls.get(name, timings["wall"])
            spent = wall * (ranks if kind == "strong" else 1)
            first = first or spent
            parts = [timings[part] / ranks for part in PARTS]
            parts.append(max(wall - sum(parts), 0.0))
            rows.append(
                (kind, ranks, wall, f"{first / spent:.0%}", *parts, 1e9 * timings["sampling"] / timings["samples"])
            )
            bars = axes.bar(str(ranks), parts, 0.6, np.cumsum(parts) - parts, color=[f"C{n}" for n in range(5)])
            if place == 0:
                axes.legend(bars, [*PARTS, "the rest"], fontsize="small", loc="lower right")
        axes.set(title=f"{kind} scaling", xlabel="ranks", ylabel="seconds")
    table(["", "ranks", "wall s", "efficiency", *PARTS, "the rest", "ns a sample"], rows)
    figure.savefig(folder / "scaling.png", dpi=110)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
parser.add_argument("--job", type=Path, default=REFERENCE / "kondo_order4.toml")
parser.add_argument("--samples", type=int, default=4096, help="in all (strong), or for each rank (weak)")
parser.add_argument("--t-max", type=float, help="in place of the job's")
parser.add_argument("--strong", action="store_true", help="leave out weak scaling")
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--collect", type=Path, metavar="FOLDER", help="report on these results, without running")
arguments = parser.parse_args()
output = arguments.collect or Path("out/scaling")
output.mkdir(parents=True, exist_ok=True)
report(
    output,
    {} if arguments.collect else measure(output, arguments.job, arguments.samples, arguments.ranks, arguments.repeats),
)
