"""Checks on the numbers that callers pass."""

import math
import operator
from numbers import Real
from typing import Any

import numpy as np

from mri_rffast.errors import RffastError


def whole_number(name: str, value: Any, low: int, high: float = np.inf) -> int:
    """`value` as an int. A float such as `1e12` passes if it is whole."""
    try:
        is_whole = isinstance(value, float) and value.is_integer()
        number = int(value) if is_whole else operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or not low <= number <= high:
        span = f"from {low} to {high}" if high < np.inf else f"of at least {low}"
        raise RffastError(f"{name} must be a whole number {span}, not {one_line(value)}")
    return number


def whole_numbers(name: str, values: Any, low: int, high: float = np.inf) -> list[int]:
    if isinstance(values, str) or not np.iterable(values) or not (values := list(values)):
        raise RffastError(f"{name} must be a list of whole numbers, not {one_line(values)}")
    return [whole_number(f"each of {name}", value, low, high) for value in values]


def one_line(value: Any) -> str:
    return " ".join(repr(value).split())[:60]


def real_number(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, Real) and math.isfinite(value) and low <= float(value) <= high:
        return float(value)
    span = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
    raise RffastError(f"{name} must be a finite number {span}, not {one_line(value)}")
