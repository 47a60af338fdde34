"""Checking constructor arguments, and spelling them out so that ranks can compare them."""

import math
import numbers
from typing import Any


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, closed: bool = False
) -> float:
    """`value` as a finite float in (low, high], or in [low, high] if `closed`."""
    real = type(value) is float or (isinstance(value, numbers.Real) and type(value) is not bool)
    if (
        not real
        or not math.isfinite(value)
        or not (low <= value if closed else low < value)
        or value > high
    ):
        rule = f"{'at least' if closed else 'above'} {low:g}"
        rule += f" and at most {high:g}" if high < math.inf else ""
        raise ValueError(f"{name}={value!r} is invalid: pass a finite number {rule}")
    return float(value)


def integer(name: str, value: Any, low: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < low:
        raise ValueError(f"{name}={value!r} is invalid: pass an integer of at least {low}")
    return int(value)


def _plain(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_plain, value))
    return value is None or isinstance(value, numbers.Real | str)


def settings(instance: object) -> str:
    """The plain public attributes of an object, written as keyword arguments."""
    return ", ".join(
        f"{name}={value!r}"
        for name, value in vars(instance).items()
        if not name.startswith("_") and name != "training" and _plain(value)
    )


def describe(instance: object) -> str:
    return f"{type(instance).__name__}({settings(instance)})"
