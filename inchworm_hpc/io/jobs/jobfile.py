"""Reading a job file."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from h5py import is_hdf5

from inchworm_hpc.errors import InputError, suggestion
from inchworm_hpc.expressions import formula
from inchworm_hpc.io.bands.table import read_occupation, read_table
from inchworm_hpc.io.text import UNREADABLE, read_text
from inchworm_hpc.job.job import MAX_LEADS, Job, refuse_idle_parameters
from inchworm_hpc.job.leads import TableFile
from inchworm_hpc.job.parameters import parameter_values
from inchworm_hpc.job.schema import KeyProblem, blaming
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


def _occupation_column(path: Path, source: TableFile, column: Any) -> list[float]:
    if not (isinstance(column, str) or (type(column) is int and column > 0)):
        raise KeyProblem("occupation", "must be a list of values, or a column by its position from 1 or its name")
    omega_column, gamma_column = source.columns or (1, 2)
    if column in (omega_column, gamma_column):
        raise KeyProblem("occupation", f"the column {column!r} holds ω or Γ, and f needs one of its own")
    with blaming("occupation"):
        return read_occupation(path, omega_column, column, source.dataset)


def _read_band(lead: dict[str, Any], folder: Path, parameters: Mapping[str, float]) -> None:
    """Replace a table's file by its contents, so that the job, and the result, hold them."""
    keys = {key.strip().lower() for key in lead}
    if "file" not in keys:
        if "omega" in keys:
            return
        typo = next((key for key in lead if suggestion(key, ["file", "name"]).startswith("did you mean 'f")), None)
        if typo:
            raise KeyProblem(typo, "unknown key; did you mean 'file'?")
        raise KeyProblem("file", "this key is required")
    if clash := keys & {"omega", "gamma"}:
        raise KeyProblem(min(clash), "is read from the table, so it cannot be given as well")
    given = {key: lead.pop(key) for key in list(lead) if key.strip().lower() in TableFile.model_fields}
    scale = given.get(find_key(given, "scale"), 1.0)
    with blaming("scale"):
        given[find_key(given, "scale")] = formula.evaluated("scale", scale, parameters)
    source = TableFile(**given)
    path = folder / os.path.expanduser(source.file)
    if not os.path.exists(path):
        path = folder / source.file.replace("\\", "/")
    lead["scale"] = scale
    with blaming("file"):
        lead["omega"], lead["gamma"] = read_table(
            path, source.columns, scale=source.scale, dataset=source.dataset, orbital=source.orbital
        )
    key = find_key(lead, "occupation")
    if np.isscalar(lead.get(key)):
        lead[key] = _occupation_column(path, source, lead[key])


def load_job(path: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> Job:
    """Read and check a job file. `settings` replaces or adds keys, as in {"solver.dt": 0.025}."""
    data = _parse(Path(path))
    own = data.get(find_key(data, "parameters"))
    known = list(own) if isinstance(own, dict) else []
    apply_settings(data, settings or {})
    parameters = parameter_values(data.get(find_key(data, "parameters"), {}))
    leads = data.get(find_key(data, "leads"))
    for index, lead in enumerate(leads if isinstance(leads, list) and len(leads) <= MAX_LEADS else [leads]):
        if isinstance(lead, dict) and str(lead.get(find_key(lead, "band"))).strip().lower() == "table":
            try:
                _read_band(lead, Path(path).parent, parameters)
            except KeyProblem as error:
                raise KeyProblem(f"leads.{index}.{error.key}", error.reason) from None
    job = Job(**data)
    refuse_idle_parameters(job, known)
    return job
