"""Writing G(ω) and Σ(ω) as the BlockGf of TRIQS, on a MeshReFreq."""

import os
from collections.abc import Iterable, Sequence

import h5py
import numpy as np
from numpy.typing import ArrayLike

from inchworm_hpc.errors import InputError, log
from inchworm_hpc.io.output import behind_link, claimed, replacing
from inchworm_hpc.results import statistics
from inchworm_hpc.results.green import GreenFunctions, blocks_of, frequency_matrices, lack_of_self_energy


def _group(parent: h5py.Group, name: str, kind: str) -> h5py.Group:
    """TRIQS 3 looks for the first attribute, and TRIQS 2 for the second."""
    group = parent.create_group(name)
    group.attrs.update(dict.fromkeys(("Format", "TRIQS_HDF5_data_scheme"), np.bytes_(kind)))
    return group


def _texts(texts: Iterable[str]) -> np.ndarray:
    """Of one length, with room for a closing zero."""
    encoded = [text.encode() for text in texts]
    return np.array(encoded, f"S{max(map(len, encoded)) + 1}")


def _write_gf(group: h5py.Group, omega: np.ndarray, matrix: np.ndarray) -> None:
    """From matrix[mode, mode, ω]."""
    by_frequency = np.moveaxis(matrix, -1, 0)
    group["data"] = np.stack([by_frequency.real, by_frequency.imag], -1)
    group["data"].attrs["__complex__"] = np.bytes_("1")
    _group(group, "mesh", "MeshReFreq").update(min=omega[0], max=omega[-1], size=len(omega))
    labels = _texts(map(str, range(len(matrix))))
    _group(group, "indices", "GfIndices").update(left=labels, right=labels)


def write_triqs(
    green: GreenFunctions,
    path: str | os.PathLike[str],
    omega: ArrayLike | None,
    overwrite: bool,
    warnings: Sequence[str] | None,
) -> None:
    """Write `G_w`, `Sigma_w` and their errors. The public `write_triqs` explains the arguments."""
    lack = lack_of_self_energy(green)
    omega, functions = frequency_matrices(green, omega, with_self_energy=not lack)
    steps = np.diff(omega)
    if not (len(steps) and steps.min() > 0 and np.ptp(steps) <= 1e-6 * steps.min()):
        raise InputError("omega: a TRIQS mesh needs at least two frequencies, which rise in even steps")
    blocks = {":".join(green.modes[mode] for mode in modes): modes for modes in blocks_of(green)}
    target = behind_link(path)
    with claimed(target, overwrite), replacing(target) as draft, h5py.File(draft, "w") as file:
        for name, runs in zip(("G_w", "Sigma_w"), functions, strict=False):
            for suffix, values in (("", statistics.mean(runs)), ("_error", statistics.standard_error(runs))):
                group = _group(file, name + suffix, "BlockGf")
                group["block_names"] = _texts(blocks)
                for block, modes in blocks.items():
                    _write_gf(_group(group, block, "Gf"), omega, values[np.ix_(modes, modes)])
        omissions = [f"Sigma_w is left out: {lack}"] if lack else []
        if messages := [*(green.warnings() if warnings is None else warnings), *omissions]:
            file["warnings"] = "\n".join(messages)
    for message in omissions:
        log.warning(message)
