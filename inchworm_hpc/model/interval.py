"""Interval arithmetic on arrays: each result holds every value that its operands allow.

Rounding is not directed, since the bounds are compared with tolerances far above it. A bound that is nan is unknown.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Interval:
    low: Any
    high: Any

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(self.low + other.low, self.high + other.high)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __sub__(self, other: "Interval") -> "Interval":
        return self + -other

    def __mul__(self, other: "Interval") -> "Interval":
        low, high = np.array(np.inf), np.array(-np.inf)
        for left in (self.low, self.high):
            for right in (other.low, other.high):
                product = np.where((left == 0) | (right == 0), 0.0, left * right)  # 0 × ∞ counts as 0
                low, high = np.minimum(low, product), np.maximum(high, product)
        return Interval(low, high)

    def __abs__(self) -> "Interval":
        return Interval(np.maximum(np.maximum(self.low, -self.high), 0.0), np.maximum(-self.low, self.high))

    @property
    def width(self) -> Any:
        return self.high - self.low

    def through(self, monotonic: Callable[[Any], Any]) -> "Interval":
        """The image under a function that only rises or only falls."""
        first, last = monotonic(self.low), monotonic(self.high)
        return Interval(np.minimum(first, last), np.maximum(first, last))

    def hull(self, other: "Interval") -> "Interval":
        return Interval(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def nonnegative(self) -> "Interval":
        """The part on which roots and logarithms are real."""
        return Interval(np.maximum(self.low, 0.0), np.maximum(self.high, 0.0))

    def reciprocal(self) -> "Interval":
        avoids_zero = (self.low > 0) | (self.high < 0)
        return choose(avoids_zero, self.through(np.reciprocal), EVERYTHING)

    def power(self, exponent: float) -> "Interval":
        if exponent < 0:
            return self.power(-exponent).reciprocal()
        if exponent % 2 == 0:
            base = abs(self)
        elif exponent % 2 == 1:
            base = self
        else:
            base = self.nonnegative()
        return base.through(lambda x: np.power(x, exponent))

    def reaches(self, point: float, period: float) -> Any:
        """Whether it holds point + n × period, for any whole n."""
        return np.floor((self.high - point) / period) >= np.ceil((self.low - point) / period)

    def cos(self) -> "Interval":
        ends = self.through(np.cos)
        low = np.where(self.reaches(np.pi, 2 * np.pi), -1.0, ends.low)
        high = np.where(self.reaches(0.0, 2 * np.pi), 1.0, ends.high)
        return Interval(low, high)

    def sin(self) -> "Interval":
        return (self - exactly(np.pi / 2)).cos()


def exactly(number: float) -> Interval:
    return Interval(np.float64(number), np.float64(number))


def choose(condition: Any, if_true: Interval, if_false: Interval) -> Interval:
    return Interval(np.where(condition, if_true.low, if_false.low), np.where(condition, if_true.high, if_false.high))


EVERYTHING = Interval(-np.inf, np.inf)
ZERO, ONE = exactly(0), exactly(1)
