"""A cache for what follows from a job. Jobs hold dicts and cannot be hashed, so they are known by identity."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


class _Identity:
    """It keeps its subject alive, so that the number cannot pass to another."""

    def __init__(self, subject: Any) -> None:
        self.subject = subject

    def __hash__(self) -> int:
        return id(self.subject)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.subject is self.subject


def remembered(function: Callable[[Any], Value]) -> Callable[[Any], Value]:
    """The function, with its values for the last few jobs kept."""
    cached = functools.lru_cache(maxsize=4)(lambda key: function(key.subject))
    return functools.wraps(function)(lambda job: cached(_Identity(job)))
