"""Writing a dataset whose names netCDF cannot hold, such as `n/2` or `<n>`. Importing this needs xarray."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import xarray

#: netCDF takes names of 255 bytes, and this leaves room to tell them apart.
_LONGEST_NAME = 240


def netcdf_names(names: Sequence[str]) -> dict[str, str]:
    """Another name for each that netCDF refuses or changes, which differs from all the others."""
    changed: dict[str, str] = {}
    for name in names:
        allowed = re.sub("/| $", "_", unicodedata.normalize("NFC", name))
        allowed = allowed.encode()[-_LONGEST_NAME:].decode(errors="ignore")
        if allowed[0].isascii() and not re.match(r"\w", allowed):
            allowed = f"_{allowed}"
        while allowed != name and (allowed in names or allowed in changed.values()):
            allowed = f"_{allowed}"
        if allowed != name:
            changed[name] = allowed
    return changed


class DatasetWithAnyNames(xarray.Dataset):
    """It keeps the user's names, and changes them only in a netCDF file. There they are the attribute `long_name`."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **keywords: Any) -> Any:
        changed = netcdf_names([str(name) for name in self.variables])
        labelled = self.copy()
        for name in changed:
            labelled[name].attrs["long_name"] = name
        return xarray.Dataset.to_netcdf(labelled.rename(changed), *arguments, **keywords)
