"""Warnings as data. Verdicts are decided by a warning's code, so its text may be reworded at any time."""

import re
from collections.abc import Iterable

from inchworm_hpc.errors import log

#: The codes, by the kind of error that they imply. That is a kind of an error budget, or "any" of them; "input" if the
#: job may not say what was meant; or "history" if the way in which the result was made leaves a doubt.
CODES = {
    "time step": "step-unresolved green-step-unresolved steady-step-long out-of-range trace-grows",
    "any": "spectrum-negative spectrum-not-thermal tolerance-missed",
    "truncation": (
        "order-far-off green-order-ahead spectrum-too-high self-energy-acausal current-impossible entropy-falls"
    ),
    "memory": (
        "spectrum-rings memory-drops-bath steady-memory-short spectra-memory-short currents-memory-short "
        "slow-relaxation spectra-blurred"
    ),
    "statistical": "not-settled propagators-scatter noise-drowns sign-lost",
    "tilt": "tilt-inexact",
    "window": "window-loses",
    "input": "spline-overshoot table-near-zero missed-quench derivative-two-values derivative-coarse",
    "history": (
        "derivative-mixed-accuracy green-outdated sweep-unfinished point-failed unfinished tolerance-unjudged "
        "variant-failed extended-unbounded merged-unfinished merged-unequal-samples merged-without-green "
        "release-1-fault unknown"
    ),
}
KINDS = {code: kind for kind, codes in CODES.items() for code in codes.split()}


class Caution(str):
    """A reason to distrust a result. It is its own text, so it serves wherever a string does."""

    code: str

    def __new__(cls, code: str, text: str) -> "Caution":
        caution = super().__new__(cls, text)
        caution.code = code
        return caution

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return Caution, (self.code, self.text)

    @property
    def kind(self) -> str:
        return KINDS.get(self.code, KINDS["unknown"])

    @property
    def text(self) -> str:
        return str(self)

    @property
    def awaits_green(self) -> bool:
        """Whether it is found with the result, but is said only of its Green's functions."""
        return self.code == "spectra-blurred"


#: How the warnings begin that release 2 stored as plain sentences.
_SENTENCES_OF_RELEASE_2 = {
    "step-unresolved": "a time step of",
    "spline-overshoot": "the spline of",
    "missed-quench": "the steady state already has the value",
    "memory-drops-bath": "a memory cutoff of",
    "steady-memory-short": r"the memory of \S+ is too short for the steady state",
    "spectra-memory-short": r"the memory of \S+ is too short for spectra",
    "currents-memory-short": r"the memory of \S+ is too short for the currents",
    "slow-relaxation": "something relaxes too slowly",
    "not-settled": "the iteration for the steady state has not settled",
    "propagators-scatter": "the propagators of the steady state scatter",
    "trace-grows": "the trace of the steady state would grow",
    "out-of-range": ".* outside its range: check",
    "noise-drowns": "noise drowns",
    "sign-lost": "a run's average sign is lost",
    "unfinished": "the result is unfinished",
    "tolerance-missed": r"the tolerance of \S+ is NOT met",
    "tolerance-unjudged": r"the tolerance of \S+ is not shown",
    "extended-unbounded": "no error is bounded beyond",
    "merged-unfinished": "the part .* was unfinished",
    "merged-unequal-samples": "the parts differ in solver.samples",
    "merged-without-green": "the parts' Green's functions were left out",
    "release-1-fault": "release 1 computed this result",
}


def as_caution(text: str) -> Caution:
    """A sentence that release 2 stored, with its code. A Caution stays as it is."""
    if isinstance(text, Caution):
        return text
    codes = (code for code, beginning in _SENTENCES_OF_RELEASE_2.items() if re.match(beginning, text))
    return Caution(next(codes, "unknown"), text)


def logged(cautions: Iterable[Caution]) -> list[Caution]:
    """Send each of the warnings to the log once, and return those."""
    distinct = list(dict.fromkeys(cautions))
    for caution in distinct:
        log.warning(caution)
    return distinct


def likeness(message: str) -> tuple[str, str]:
    """What messages share that may be shown as one: any code, and the text without its numbers."""
    return getattr(message, "code", ""), re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "#", message)
