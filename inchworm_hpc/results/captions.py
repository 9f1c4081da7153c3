"""A job's parameters in few words, for figures and notebooks."""

from collections.abc import Iterable, Sequence
from typing import Any

from inchworm_hpc.job.drives import Curve
from inchworm_hpc.job.job import Job
from inchworm_hpc.job.leads import Lead
from inchworm_hpc.job.model import is_anderson
from inchworm_hpc.job.solver import Solver, capabilities_of
from inchworm_hpc.wording import counted

#: Texts such as "μ = 0.5", each with the formula by which it follows from the job's parameters, or else "".
Entries = dict[str, str]
#: Entries by their heading, such as "model".
Caption = dict[str, Entries]

_SYMBOLS = {"epsilon": "ε", "gamma": "Γ", "beta": "β", "mu": "μ", "nu": "ν", "alpha": "α", "temperature": "T"}
#: These keys of a lead are left out, or are worded apart.
_UNLISTED = ("name", "band", "statistics", "heat", "omega")
#: More leads than this are described together.
_MOST_LEADS = 4
_LONGEST_TEXT, _LONGEST_LIST = 320, 4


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


def _entry(job: Job, section: str, key: str, *values: Any) -> Entries:
    """The entry for a key of a section such as "model.": its value, or its range, or that it differs between leads."""
    symbol = key if section == "parameters." else (_SYMBOLS | {"hamiltonian": "H"}).get(key, key)
    if all(value == values[0] for value in values[1:]):
        text = f"{symbol} = {_text_of(values[0])}"
    elif all(isinstance(value, float) for value in values):
        text = f"{symbol} = {_text_of(min(values))} to {_text_of(max(values))}"
    else:
        text = f"{symbol} differs"
    ends = (".beta", ".temperature") if symbol in ("β", "T") else f".{key}"  # each of these gives the other
    formulas = [formula for path, formula in job.formulas.items() if path.startswith(section) and path.endswith(ends)]
    return {text: f"{symbol} = {formulas}" if formulas else ""}


def _model_values(job: Job) -> dict[str, Any]:
    model = job.model
    if is_anderson(model):
        return {"U": model.U, "epsilon": model.epsilon} | ({"field": model.field} if model.field != 0 else {})
    if not isinstance(model.hamiltonian, tuple):
        return {"hamiltonian": job.formulas.get("model.hamiltonian", model.hamiltonian)}
    terms = (
        _text_of(term.operator) if term.drive == 1 else f"({_text_of(term.drive)}) × ({_text_of(term.operator)})"
        for term in model.hamiltonian
    )
    return {"hamiltonian": " + ".join(terms)}


def _lead_values(lead: Lead) -> dict[str, Any]:
    """The keys that differ from their defaults, with those of the band first."""
    fields = type(lead).model_fields
    keys = sorted(fields, key=lambda key: key in Lead.model_fields)
    keys.insert(keys.index("beta") + 1, "temperature")
    values = {key: getattr(lead, key) for key in keys if key not in _UNLISTED}
    defaults = {key: field.default for key, field in fields.items()}
    return {key: value for key, value in values.items() if value is not None and value != defaults.get(key)}


def _lead_entries(job: Job, section: str, leads: Sequence[Lead]) -> Entries:
    """What the leads share, and the range of what they do not."""
    bands = (lead.band + " of bosons" * (lead.statistics == "bose" and lead.band != "ohmic") for lead in leads)
    entries = {" or ".join(dict.fromkeys(bands)): ""}
    for key in dict.fromkeys(key for lead in leads for key in _lead_values(lead)):
        values = [getattr(lead, key, None) for lead in leads]
        entries |= _entry(job, section, key, *(value for value in values if value is not None))
    return entries


def order_text(solver: Solver) -> str:
    return f"order {solver.max_order}" if solver.max_order else "all orders"


def _solver_texts(solver: Solver) -> list[str]:
    texts = [] if solver.method == Solver.model_fields["method"].default else [solver.method]
    texts += [order_text(solver), f"Δt = {solver.dt:g}"]
    texts += [f"memory {solver.memory_cutoff:g}"] if solver.memory_cutoff else []
    has_noise = capabilities_of(solver).has_noise(solver.max_order)
    return [*texts, f"{counted(solver.runs, 'run')} of {solver.samples} samples" if has_noise else "no sampling"]


def with_texts(caption: Caption, heading: str, *texts: str) -> Caption:
    """A copy with these further entries, which follow from no formula."""
    return caption | {heading: caption.get(heading, {}) | dict.fromkeys(texts, "")} if texts else caption


def with_tolerance(caption: Caption, met_tolerance: float | None) -> Caption:
    """A tolerance that is missed is a warning, and so is in no caption."""
    return with_texts(caption, "solver", f"within a tolerance of {met_tolerance:g}") if met_tolerance else caption


def caption_of(job: Job | None, initial: str | None = None) -> Caption:
    """`initial` is the label of the initial state, if a figure shows only one."""
    if job is None:
        return {}
    caption: Caption = {}
    for heading, values in (("parameters", job.parameters), ("model", _model_values(job))):
        for key, value in values.items():
            caption.setdefault(heading, {}).update(_entry(job, f"{heading}.", key, value))
    if initial and not job.solver.is_steady:
        caption = with_texts(caption, "model", f"from {shortened(initial)}")
    if len(job.leads) > _MOST_LEADS:
        caption[f"{len(job.leads)} leads"] = _lead_entries(job, "leads.", job.leads)
    else:
        for index, lead in enumerate(job.leads):
            caption[f"lead {lead.name}"] = _lead_entries(job, f"leads.{index}.", [lead])
    return with_texts(caption, "solver", *_solver_texts(job.solver))


def common_caption(captions: Iterable[Caption]) -> Caption:
    """What holds for all, such as the points of a sweep."""
    common, *others = captions
    for other in others:
        common = {
            name: {text: own[text] for text in own if text in other.get(name, ())} for name, own in common.items()
        }
    return {name: entries for name, entries in common.items() if entries}


def distinction(own: Caption, common: Caption, captions: Sequence[Caption]) -> list[str]:
    """The texts that set one of the captions apart, without those that follow from the parameters in all alike."""
    found = []
    for heading, entries in own.items():
        for text, formula in entries.items():
            follows = formula and all(formula in other.get(heading, {}).values() for other in captions)
            if not follows and text not in common.get(heading, ()):
                found.append(f"{heading.removeprefix('lead ')} {text}" if heading.startswith("lead ") else text)
    return found


def key_symbol(key: str) -> str:
    """What a figure calls a key: V for parameters.V, and left μ for leads.left.mu."""
    section, *middle, name = key.split(".") if "." in key else ("", key)
    if section == "parameters":
        return name
    owner = [f"lead {part}" if part.isdecimal() else part for part in middle]
    return " ".join([*owner, _SYMBOLS.get(name, name)]) if section in ("model", "leads") else key
