"""Warnings as data. Verdicts are decided by a warning's code, so its text may be reworded at any time."""

import re

#: For each code, the kind of error that it implies: one of those in an error budget, "input" if the job may not say
#: what was meant, or "history" if the way in which the result was made leaves a doubt. Files store the codes.
KINDS = {
    "step-unresolved": "time step",
    "green-step-unresolved": "time step",
    "out-of-range": "time step",
    "trace-grows": "time step",
    "spectrum-negative": "any",
    "spectrum-not-thermal": "any",
    "spectrum-too-high": "truncation",
    "spectrum-rings": "memory",
    "memory-drops-bath": "memory",
    "steady-memory-short": "memory",
    "spectra-memory-short": "memory",
    "currents-memory-short": "memory",
    "slow-relaxation": "memory",
    "not-settled": "statistical",
    "propagators-scatter": "statistical",
    "noise-drowns": "statistical",
    "sign-lost": "statistical",
    "spline-overshoot": "input",
    "missed-quench": "input",
    "derivative-two-values": "input",
    "derivative-coarse": "input",
    "derivative-mixed-accuracy": "history",
    "green-outdated": "history",
    "sweep-unfinished": "history",
    "point-failed": "history",
    "unfinished": "history",
    "tolerance-unjudged": "history",
    "tolerance-missed": "any",  # the budget says which
    "variant-failed": "history",
    "extended-unbounded": "history",
    "merged-unfinished": "history",
    "merged-unequal-samples": "history",
    "merged-without-green": "history",
    "release-1-fault": "history",
    "unknown": "history",
}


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


def likeness(message: str) -> str:
    """What messages of one kind share: their code. The text of an exception has none, and is taken without numbers."""
    code = message.code if isinstance(message, Caution) else "unknown"
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "#", message) if code == "unknown" else code
