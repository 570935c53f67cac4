"""What every layer shares: the exception, the limits, and warnings that point at the caller."""

import os
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any, Generic, TypeVar

T = TypeVar("T")

MAX_COLUMNS = 10_000
MAX_CLASSES = 1_000_000
MAX_CATEGORIES = 1_000
MAX_PATTERNS = 100_000
MAX_FACTOR_CELLS = 2**28
MAX_WEIGHT = 1e60  # with values up to 1e100, no weighted sum of squares can overflow


class NotEnoughDataError(ValueError):
    """The rows seen so far cannot answer this query. More data may."""

    __module__ = "streamlda"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def brief(value: object) -> str:
    """A `repr` short enough for a message."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def number_between(name: str, value: Any, low: float, high: float, *, ends: str = "[]") -> float:
    """Check an argument against an interval, whose brackets are `ends`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, float | Real)
        or not low <= float(value) <= high
        or (value == low and ends[0] == "(")
        or (value == high and ends[1] == ")")
    ):
        interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
        raise ValueError(f"{name} must be a number in {interval}, not {brief(value)}")
    return float(value)


class lazy(Generic[T]):
    """`functools.cached_property` without Python 3.11's class-wide lock, which a fork can strand.

    Two threads may both compute the value. They get equal ones.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.compute.__name__] = self.compute(instance)
        return value


@contextmanager
def extra(name: str) -> Iterator[None]:
    """Around the imports that an extra provides: say how to install it if they fail."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"this needs {error.name or 'another package'}, which comes with an extra: "
            f"pip install 'streamlda[{name}]'",
            name=error.name,
        ) from error


def printable(text: object) -> str:
    """Text with its control and direction-changing characters written as escapes."""
    text = str(text)
    if text.isprintable():
        return text
    return "".join(
        c.encode("unicode_escape").decode()
        if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or c in _DIRECTIONS
        else c
        for c in text
    )


_DIRECTIONS = frozenset(map(chr, [*range(0x202A, 0x202F), *range(0x2066, 0x206A)]))
