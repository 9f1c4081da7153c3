"""Reading a job file."""

import functools
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from h5py import is_hdf5

from inchworm_hpc.errors import InputError
from inchworm_hpc.io.bands.table import put_in_rows, read_columns
from inchworm_hpc.io.text import UNREADABLE, read_text
from inchworm_hpc.job.job import MAX_LEADS, Job, refuse_idle_parameters
from inchworm_hpc.job.parameters import parameter_values
from inchworm_hpc.job.schema import KeyProblem
from inchworm_hpc.job.settings import apply_settings, find_key

MAX_MEGABYTES = 4
_WORD_VALUE = re.compile(r"(?im)(^[^#\"'\n=]*=[ \t]*[+-]?)(inf|nan)(?:inity)?\b")
_HEADER = re.compile(r"(?m)^[ \t]*\[\[?[ \t]*[A-Za-z]+[ \t]*\]")


def _parse(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".h5" and os.access(path, os.R_OK) and is_hdf5(path):
        raise InputError(f"{path} is not a text file: a job is TOML, and this may be a result or a sweep")
    text = re.sub(
        r"(?m)^([\w \t\xa0]{1,80})=[ \xa0]*", lambda key: key[1].strip() + " = ", read_text(path, MAX_MEGABYTES)
    )
    text = _WORD_VALUE.sub(lambda found: found[1] + found[2].lower(), text)
    text = _HEADER.sub(lambda found: found[0].lower(), text)
    text = re.sub(r"(?m)^[ \t\xa0]+|(?<![ \t\xa0])[ \t\xa0]+$", "", text)
    try:
        data = tomllib.loads(text)
        unreadable = UNREADABLE in repr(data)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rsplit("\n", 1)[-1]
        raise InputError(f"{path} is not valid TOML: {error}: {line!r:.80}") from None
    if unreadable:
        raise InputError(f"{path} has a value in an unknown encoding; save it as UTF-8")
    return data


def parse_setting(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is TOML or else a bare word."""
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise InputError(f"--set takes KEY=VALUE, as in solver.dt=0.025, not {text!r:.60}")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value.strip()


def _own_copy(data: Any) -> Any:
    """New sections and lists of sections, which settings may change. Other values are shared."""
    if isinstance(data, dict):
        return {key: _own_copy(value) for key, value in data.items()}
    is_sections = isinstance(data, list) and data and isinstance(data[0], dict)
    return list(map(_own_copy, data)) if is_sections else data


class JobReader:
    """Makes the jobs of a file with any settings. It reads the file, and each table that it names, only once."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._folder, self._data, self._read = Path(path).parent, _parse(Path(path)), functools.cache(read_columns)

    def with_settings(self, settings: Mapping[str, Any]) -> Job:
        data = _own_copy(self._data)
        own = data.get(find_key(data, "parameters"))
        known = list(own) if isinstance(own, dict) else []
        apply_settings(data, settings)
        parameters = parameter_values(data.get(find_key(data, "parameters"), {}))
        leads = data.get(find_key(data, "leads"))
        for index, lead in enumerate(leads if isinstance(leads, list) and len(leads) <= MAX_LEADS else [leads]):
            if isinstance(lead, dict) and str(lead.get(find_key(lead, "band"))).strip().lower() == "table":
                try:
                    put_in_rows(lead, self._folder, parameters, self._read)
                except KeyProblem as error:
                    raise KeyProblem(f"leads.{index}.{error.key}", error.reason) from None
        job = Job(**data)
        refuse_idle_parameters(job, known)
        return job


def load_job(path: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> Job:
    """Read and check a job file. `settings` replaces or adds keys, as in {"solver.dt": 0.025}."""
    return JobReader(path).with_settings(settings or {})
