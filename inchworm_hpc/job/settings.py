"""Changing a job's raw data by dotted keys, such as "leads.left.mu"."""

import copy
from collections.abc import Mapping
from typing import Any

from inchworm_hpc.errors import suggestion
from inchworm_hpc.job.schema import KeyProblem

#: Two ways to say one thing about a lead. Setting one removes the other.
_RIVALS = {"beta": "temperature", "temperature": "beta"}


def find_key(section: Mapping[str, Any], name: str) -> str:
    """The spelling that the section uses for this key, or the key itself."""
    return next((key for key in section if str(key).strip().lower() == name.lower()), name)


def _place(data: dict[str, Any], path: str) -> tuple[dict[str, Any], str]:
    """The section that a dotted key belongs to, and the key's last part. A lead goes by its position or its name."""
    *parents, last = [part.strip() for part in path.replace("[", ".").replace("]", "").split(".")]
    parameters = data.get(find_key(data, "parameters"))
    if not parents and isinstance(parameters, dict) and (name := find_key(parameters, last)) in parameters:
        raise KeyProblem(path, f"unknown key; did you mean 'parameters.{name}'?")
    node: Any = data
    for part in parents:
        if isinstance(node, list) and all(isinstance(lead, dict) for lead in node):
            leads = {str(index): lead for index, lead in enumerate(node)}
            leads |= {str(lead.get(find_key(lead, "name"), "bath")): lead for lead in node}
            if part not in leads:
                raise KeyProblem(path, f"no such lead; {suggestion(part, leads)}")
            node = leads[part]
        elif isinstance(node, dict):
            key = find_key(node, part)
            if last.lower() == "join" and key.lower() != "leads" and isinstance(node.get(key), list):
                node[key] = {"values": node[key]}
            if key.lower() == "leads" and isinstance(node.get(key), dict) and len(parents) > 1:
                node[key] = [node[key]]
            node = node.setdefault(key, {})
    if isinstance(node, list):
        raise KeyProblem(path, "say which one, by its position from 0 or its name, before the last part")
    if not isinstance(node, dict):
        raise KeyProblem(path, "is not a key of a section")
    return node, last


def _replace(section: dict[str, Any], key: str, value: Any) -> None:
    if key.lower() in _RIVALS and find_key(section, "band") in section:
        section.pop(find_key(section, _RIVALS[key.lower()]), None)
    section[find_key(section, key)] = value


def apply_settings(data: dict[str, Any], settings: Mapping[str, Any]) -> None:
    """Set each key in turn."""
    done: dict[tuple[int, str], str] = {}
    for path, value in settings.items():
        section, key = _place(data, path)
        rival = done.get((id(section), _RIVALS.get(key.lower(), "")))
        if rival and find_key(section, "band") in section:
            raise KeyProblem(path, f"says the same as {rival}, so give only one of them")
        _replace(section, key, copy.copy(value) if isinstance(value, dict | list) else value)
        done[id(section), key.lower()] = path


def same_key(data: dict[str, Any], first: str, second: str) -> bool:
    """Whether two spellings, such as leads.0.mu and leads.left.MU, are one key."""
    (first_section, first_key), (second_section, second_key) = _place(data, first), _place(data, second)
    return first_section is second_section and first_key.lower() == second_key.lower()


def restore_formulas(data: dict[str, Any]) -> None:
    """Write a stored job's formulas back in place of their values."""
    formulas = data.pop(find_key(data, "formulas"), {})
    try:
        for path, formula in formulas.items():
            name, key = path.split(".", 1)
            if name == "leads":
                index, key = key.split(".")
                data[name] = list(data[name])
                section = data[name][int(index)] = dict(data[name][int(index)])
            else:
                section = data[name] = dict(data[name])
            if name in ("observables", "parameters"):
                section[key] = formula
            else:
                _replace(section, key, formula)
    except (AttributeError, LookupError, TypeError, ValueError):
        raise KeyProblem("formulas", "belongs to a stored job: write each formula as the value of its key") from None
