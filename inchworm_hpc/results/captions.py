"""A job's parameters in few words, for figures and notebooks."""

from collections.abc import Iterable, Sequence
from typing import Any

from inchworm_hpc.job.drives import Curve
from inchworm_hpc.job.job import Job
from inchworm_hpc.job.leads import Lead
from inchworm_hpc.job.model import is_anderson
from inchworm_hpc.job.solver import Solver

#: By a heading such as "model", entries such as "U = 8".
Caption = dict[str, list[str]]

_SYMBOLS = {"epsilon": "ε", "gamma": "Γ", "beta": "β", "mu": "μ", "nu": "ν", "alpha": "α", "temperature": "T"}
#: These keys of a lead are left out, or are worded apart.
_UNLISTED = ("name", "band", "statistics", "heat", "omega")
#: More leads than this are described together.
_MOST_LEADS = 4
_LONGEST_TEXT, _LONGEST_LIST = 320, 4


class Derived(str):
    """An entry whose value follows from the job's parameters, by this `formula`."""

    formula: str


def shortened(text: str, length: int = _LONGEST_TEXT) -> str:
    text = " ".join(text.split())
    return text if len(text) <= length else f"{text[: length - 1]}…"


def _text_of(value: Any) -> str:
    if isinstance(value, int | float):
        return f"{value:g}".replace("inf", "∞")
    if isinstance(value, str):
        return shortened(value)
    if isinstance(value, Curve):
        return f"a curve within [{min(value.values):.3g}, {max(value.values):.3g}]"
    if isinstance(value, tuple):
        return f"[{', '.join(map(_text_of, value))}]" if len(value) <= _LONGEST_LIST else f"{len(value)} values"
    return "a matrix"


def _entry(key: str, value: Any) -> str:
    return f"{_SYMBOLS.get(key, key)} = {_text_of(value)}"


def _model_entries(job: Job) -> list[str]:
    model = job.model
    if is_anderson(model):
        keys = ["U", "epsilon", *(["field"] if model.field != 0 else [])]
        return [_entry(key, getattr(model, key)) for key in keys]
    if not isinstance(model.hamiltonian, tuple):
        return [_entry("H", job.formulas.get("model.hamiltonian", model.hamiltonian))]
    terms = (
        _text_of(term.operator) if term.drive == 1 else f"({_text_of(term.drive)}) × ({_text_of(term.operator)})"
        for term in model.hamiltonian
    )
    return [_entry("H", " + ".join(terms))]


def _lead_values(lead: Lead) -> dict[str, Any]:
    """The keys that differ from their defaults, with those of the band first."""
    fields = type(lead).model_fields
    keys = sorted(fields, key=lambda key: key in Lead.model_fields)
    keys.insert(keys.index("beta") + 1, "temperature")
    values = {key: getattr(lead, key) for key in keys if key not in _UNLISTED}
    defaults = {key: field.default for key, field in fields.items()}
    return {key: value for key, value in values.items() if value is not None and value != defaults.get(key)}


def _band_of(lead: Lead) -> str:
    return lead.band + " of bosons" * (lead.statistics == "bose" and lead.band != "ohmic")


def _entries_of_all(leads: Sequence[Lead]) -> list[str]:
    """What they share, and the range of what they do not."""
    entries = [" or ".join(dict.fromkeys(map(_band_of, leads)))]
    for key in dict.fromkeys(key for lead in leads for key in _lead_values(lead)):
        values = [value for lead in leads if (value := getattr(lead, key, None)) is not None]
        if all(value == values[0] for value in values):
            entries.append(_entry(key, values[0]))
        elif all(isinstance(value, float) for value in values):
            entries.append(f"{_entry(key, min(values))} to {_text_of(max(values))}")
        else:
            entries.append(f"{_SYMBOLS.get(key, key)} differs")
    return entries


def _solver_entries(solver: Solver) -> list[str]:
    entries = [] if solver.method == "differential" else [solver.method]
    entries += [f"order {solver.max_order}" if solver.max_order else "all orders", f"Δt = {solver.dt:g}"]
    if solver.memory_cutoff:
        entries.append(f"memory {solver.memory_cutoff:g}")
    if solver.method == "differential" and solver.max_order == 1:
        return [*entries, "no sampling"]
    return [*entries, f"{solver.runs} run{'s' * (solver.runs > 1)} of {solver.samples} samples"]


def _marked(entries: list[str], job: Job, section: str) -> list[str]:
    """With those as `Derived` that a formula under this section gives."""
    formulas: dict[str, list[Any]] = {}
    for path, formula in job.formulas.items():
        key = path.rpartition(".")[2]
        symbols = {"beta": "βT", "temperature": "βT", "hamiltonian": "H"}.get(key) or [_SYMBOLS.get(key, key)]
        for symbol in symbols if path.startswith(section) else ():
            formulas.setdefault(symbol, []).append(formula)

    def mark(entry: str) -> str:
        if (symbol := entry.partition(" ")[0]) not in formulas:
            return entry
        derived = Derived(entry)
        derived.formula = f"{symbol} = {formulas[symbol]}"
        return derived

    return [mark(entry) for entry in entries]


def caption_of(job: Job | None) -> Caption:
    if job is None:
        return {}
    parameters = [f"{name} = {_text_of(value)}" for name, value in job.parameters.items()]
    caption = {"parameters": _marked(parameters, job, "parameters.")} if parameters else {}
    caption["model"] = _marked(_model_entries(job), job, "model.")
    if len(job.leads) > _MOST_LEADS:
        caption[f"{len(job.leads)} leads"] = _marked(_entries_of_all(job.leads), job, "leads.")
    else:
        for index, lead in enumerate(job.leads):
            caption[f"lead {lead.name}"] = _marked(_entries_of_all([lead]), job, f"leads.{index}.")
    return caption | {"solver": _solver_entries(job.solver)}


def common_caption(captions: Iterable[Caption]) -> Caption:
    """What holds for all, such as the points of a sweep."""
    common, *others = captions
    for other in others:
        common = {name: [entry for entry in own if entry in other.get(name, ())] for name, own in common.items()}
    return {name: entries for name, entries in common.items() if entries}


def distinction(own: Caption, captions: Sequence[Caption]) -> list[str]:
    """The entries that set one of the captions apart, without those that follow from the parameters in all alike."""
    common = common_caption(captions)

    def follows(heading: str, entry: str) -> bool:
        formulas = ([getattr(each, "formula", None) for each in other.get(heading, ())] for other in captions)
        return isinstance(entry, Derived) and all(entry.formula in found for found in formulas)

    return [
        f"{heading.removeprefix('lead ')} {entry}" if heading.startswith("lead ") else entry
        for heading, entries in own.items()
        for entry in entries
        if entry not in common.get(heading, ()) and not follows(heading, entry)
    ]


def key_symbol(key: str) -> str:
    """What a figure calls a key: V for parameters.V, and left μ for leads.left.mu."""
    section, *middle, name = key.split(".") if "." in key else ("", key)
    if section == "parameters":
        return name
    owner = [f"lead {part}" if part.isdecimal() else part for part in middle]
    return " ".join([*owner, _SYMBOLS.get(name, name)]) if section in ("model", "leads") else key


def caption_lines(caption: Caption) -> list[str]:
    return [f"{heading}: {', '.join(entries)}" for heading, entries in caption.items()]
