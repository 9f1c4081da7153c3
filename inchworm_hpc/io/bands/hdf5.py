"""Tables in HDF5 files: plain arrays, groups of columns, and the real-frequency Green's functions of TRIQS."""

from pathlib import Path

import h5py
import numpy as np

from inchworm_hpc.errors import InputError, suggestion
from inchworm_hpc.io.bands.columns import (
    Choice,
    Columns,
    array_columns,
    as_columns,
    check_row_count,
    check_size,
    choose_names,
)
from inchworm_hpc.job.table_rows import ROUNDING

_IMAGINARY_AXIS = ("ImFreq", "ImTime", "Legendre", "DLR", "Matsubara")
_MOST_LISTED = 20


def _where(node: h5py.HLObject) -> str:
    return f"{node.file.filename}, dataset {node.name.lstrip('/') or '/'!r}"


def _attribute(node: h5py.HLObject, name: str) -> str:
    """An attribute as text, whether it is stored as bytes, a string or a number."""
    value = np.ravel(node.attrs.get(name, ""))[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _triqs_type(node: h5py.HLObject) -> str:
    return _attribute(node, "Format") or _attribute(node, "TRIQS_HDF5_data_scheme")


def _is_gf(node: h5py.HLObject) -> bool:
    return isinstance(node, h5py.Group) and "mesh" in node and "data" in node and _triqs_type(node).startswith("Gf")


def _is_block_gf(node: h5py.HLObject) -> bool:
    return isinstance(node, h5py.Group) and _triqs_type(node).startswith(("BlockGf", "Block2Gf"))


def _array(node: h5py.Dataset) -> np.ndarray:
    """A dataset's values. Complex ones are a last axis of two in TRIQS, and two named fields elsewhere."""
    check_size(_where(node), (node.size or 0) * node.dtype.itemsize)
    array = np.asarray(node[()])
    if _attribute(node, "__complex__") == "1" and array.shape[-1:] == (2,):
        return array[..., 0] + 1j * array[..., 1]
    if [name.lower() for name in array.dtype.names or ()] in (["re", "im"], ["real", "imag"]):
        real, imaginary = array.dtype.names or ()
        return array[real] + 1j * array[imaginary]
    return array


def _frequencies(gf: h5py.Group) -> np.ndarray:
    mesh = gf["mesh"]
    kind = _triqs_type(mesh) or _triqs_type(gf)  # old files name only the function's type
    if any(word in kind for word in _IMAGINARY_AXIS):
        raise InputError(
            f"{_where(gf)} is on a Matsubara or imaginary-time mesh ({kind}), and a band needs real frequencies; "
            "continue it analytically first"
        )
    if not kind.startswith(("MeshReFreq", "GfReFreq")):
        raise InputError(f"{_where(gf)} is on a mesh of type {kind}, and a band needs real frequencies (MeshReFreq)")
    if "points" in mesh:
        return _array(mesh["points"])
    if "kind" in mesh and mesh["kind"][()] != 1:
        raise InputError(f"{_where(gf)} has an old mesh that may leave out its ends; save it with a newer TRIQS")
    size = int(mesh["size"][()])
    check_row_count(_where(gf), size)
    return np.linspace(float(mesh["min"][()]), float(mesh["max"][()]), size)


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two functions differ by more than rounding, beside the peak of the first one's Γ."""
    peak = np.abs(first.imag if np.iscomplexobj(first) else first).max()
    return not np.allclose(first, second, rtol=0, atol=ROUNDING * np.nan_to_num(peak), equal_nan=True)


def _gf_columns(gf: h5py.Group, orbital: int | None) -> Columns:
    """One diagonal element: the chosen one, or the only one that a multiple of the unit matrix has."""
    where, omega, data = _where(gf), _frequencies(gf), _array(gf["data"])
    check_row_count(where, omega.size)
    matrices = data[:, None, None] if data.ndim == 1 else data
    size = matrices.shape[-1]
    if matrices.shape != (omega.size, size, size):
        raise InputError(f"{where} has data of shape {data.shape}, not a square matrix at each of {omega.size} points")
    choices = f"from 0 to {size - 1}"
    if (orbital or 0) >= size:
        raise InputError(f"{where} has no orbital {orbital}; they run {choices}")
    element = matrices[:, orbital or 0, orbital or 0]
    if orbital is None and size > 1:
        off_diagonal = matrices[:, ~np.eye(size, dtype=bool)]
        if _differ(element[:, None], element[:, None] + off_diagonal):
            raise InputError(
                f"{where} is a {size}×{size} matrix with off-diagonal elements, which one band cannot hold; "
                f"to drop them and keep one diagonal element, set `orbital`, {choices}"
            )
        if _differ(element[:, None], np.diagonal(matrices, axis1=1, axis2=2)):
            raise InputError(
                f"{where} is a {size}×{size} matrix whose diagonal elements differ; "
                f"choose one with `orbital`, {choices}"
            )
    return as_columns(where, omega, element)


def _block_columns(group: h5py.Group, orbital: int | None) -> Columns:
    """The function that all blocks share."""
    blocks = [group[name] for name in group if not name.startswith("block_names") and name != "name"]
    if not blocks or not all(_is_gf(block) for block in blocks):
        raise InputError(f"{_where(group)} is a BlockGf whose blocks are missing, or are no Green's functions")
    first, *others = (_gf_columns(block, orbital) for block in blocks)
    for other in others:
        if not np.array_equal(first.omega, other.omega, equal_nan=True) or _differ(first.values, other.values):
            choices = " or ".join(f'"{block.name.lstrip("/")}"' for block in blocks[:_MOST_LISTED])
            raise InputError(f"{_where(group)} has blocks that differ; choose one, with dataset = {choices}")
    return first


def _group_columns(group: h5py.Group, columns: Choice) -> Columns:
    """Two datasets of one group. A group has no order of its own, so they go by name."""
    if columns is None or not all(isinstance(column, str) for column in columns):
        raise InputError(
            f"{_where(group)} is a group; set `dataset` to an array or a TRIQS Gf in it ({_contents(group)}), "
            'or name two of its arrays, as in columns = ["omega", "gamma"]'
        )
    names = [name for name in group if isinstance(group.get(name), h5py.Dataset)]
    omega_name, gamma_name = choose_names(_where(group), names, columns)
    return as_columns(_where(group), _array(group[omega_name]).squeeze(), _array(group[gamma_name]).squeeze())


def _contents(group: h5py.Group) -> str:
    paths = [f"{group.name}/{name}".lstrip("/") for name in group]
    return ", ".join(paths[:_MOST_LISTED] + ["..."] * (len(paths) > _MOST_LISTED)) or "it is empty"


def _find(file: h5py.File, dataset: str) -> h5py.HLObject:
    node = file
    for name in filter(None, dataset.strip().split("/")):
        members = list(node) if isinstance(node, h5py.Group) else []
        if name not in members:
            advice = suggestion(name, members[:1000]) if members else f"{node.name} has no members"
            raise InputError(f"{file.filename} has no dataset {dataset!r}; {advice}")
        node = node[name]
    return node


def _node_columns(node: h5py.HLObject, columns: Choice, orbital: int | None) -> Columns:
    if _is_gf(node) or _is_block_gf(node):
        if columns is not None:
            raise InputError(f"{_where(node)} is a TRIQS Gf, which has no `columns`; `orbital` chooses an element")
        return _gf_columns(node, orbital) if _is_gf(node) else _block_columns(node, orbital)
    if orbital is not None:
        raise InputError(f"{_where(node)} is no TRIQS Gf, so it has no `orbital`")
    if isinstance(node, h5py.Group):
        return _group_columns(node, columns)
    if _is_gf(node.parent):
        raise InputError(f'{_where(node)} is only a part of a TRIQS Gf; set dataset = "{node.parent.name.lstrip("/")}"')
    return array_columns(_where(node), _array(node), columns)


def read_hdf5(path: Path, dataset: str | None, columns: Choice, orbital: int | None) -> Columns:
    """The table at the path `dataset` within the file."""
    try:
        with h5py.File(path, "r") as file:
            if dataset is None and columns is None:
                raise InputError(f"{path} is an HDF5 file; say where the table is with `dataset`: {_contents(file)}")
            return _node_columns(_find(file, dataset or "/"), columns, orbital)
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"cannot read {path}, which is damaged, in use or of an unknown layout: {error}") from None
