"""`python -m inchworm_hpc.io.results.digest FILE` prints a word that changes when the work saved in FILE does.

The scripts in jobs/slurm compare it between launches, and do not requeue a job that gets no further. A file's bytes
would not tell, since each launch adds its timings. Those are attributes, and all that is computed is in datasets.
"""

import contextlib
import hashlib
import sys
from pathlib import Path

import h5py

from inchworm_hpc.io.output import behind_link


def _checksums(path: Path) -> list[str]:
    """The stored checksum of each dataset, so that even a large file is read at once. A missing file has none."""
    found = []

    def note(name: str, member: h5py.HLObject) -> None:
        if isinstance(member, h5py.Dataset):
            found.append(f"{path.name} {name} {member.attrs.get('crc32')}")

    with contextlib.suppress(OSError), h5py.File(path, "r", locking=False) as file:
        file.visititems(note)
    return found


def digest(path: Path) -> str:
    """Of a result, with its trials and its pilot, or of a sweep, with the checkpoints of its unfinished points."""
    files = [path, *sorted(Path(f"{path}.points").glob("*"))]
    checksums = [checksum for file in files for checksum in _checksums(file)]
    return hashlib.sha256(repr(checksums).encode()).hexdigest()[:16]


if __name__ == "__main__":
    print(digest(behind_link(sys.argv[1])))
