"""Real and complex numbers, as programs print them."""

import re

_MANTISSA = r"(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)"
_EXPONENT_MARK = r"(?:[edqf]|\*\^)"  # D and Q are Fortran's, f is Julia's and *^ is Mathematica's
_UNSIGNED = rf"(?:{_MANTISSA}(?:{_EXPONENT_MARK}[+-]?\d+)?|nan|inf(?:inity)?)"
_IMAGINARY_UNIT = r"\*?(?:im|i|j)"
_FLAGS = re.IGNORECASE | re.ASCII

# Fortran drops the letter before an exponent of three digits.
_REAL = re.compile(rf"([+-]?{_MANTISSA})(?:{_EXPONENT_MARK}([+-]?\d+)|([+-]\d{{3}}))?", _FLAGS)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", _FLAGS)
_COMPLEX = re.compile(rf"(?:([+-]?{_UNSIGNED})(?=[+-]))?(?:\+(?=-))?([+-]?{_UNSIGNED}){_IMAGINARY_UNIT}", _FLAGS)
_PAIR = re.compile(r"\(\s*([^\s(),]+)\s*,\s*([^\s(),]+)\s*\)")
_SPACED_SIGN = re.compile(rf"(?<=[\w.]) *([+-]) +({_UNSIGNED}) ?({_IMAGINARY_UNIT})\b", _FLAGS)


def _real(text: str) -> float | None:
    if found := _REAL.fullmatch(text):
        mantissa, exponent = found[1].replace(",", "."), found[2] or found[3] or 0
        return float(f"{mantissa}e{exponent}")
    return float(text) if _NOT_FINITE.fullmatch(text) else None


def parse_number(word: str) -> float | complex | None:
    """The value of a word such as 1.5D-3, 0.1-0.3j or (0.1-0.3j), or None if it is no number."""
    if (value := _real(word)) is not None:
        return value
    if found := _COMPLEX.fullmatch(word[1:-1] if word.startswith("(") and word.endswith(")") else word):
        return complex(_real(found[1] or "0") or 0, _real(found[2]) or 0)
    return None


def join_complex(text: str) -> str:
    """The text with each complex number as one word: (0.1, -0.3) and 0.1 - 0.3im hold what also parts columns."""

    def join_pair(pair: re.Match[str]) -> str:
        real, imaginary = _real(pair[1]), _real(pair[2])
        return pair[0] if real is None or imaginary is None else f"({real}{imaginary:+}j)"

    return _SPACED_SIGN.sub(r"\1\2\3", _PAIR.sub(join_pair, text))


def are_floats(values: object) -> bool:
    """Whether it is a list of nothing but floats. That spares a long table a look at each of its values."""
    return isinstance(values, list | tuple) and set(map(type, values)) == {float}
