"""Checks constructor arguments, and formats them as text that ranks can compare."""

import math
import numbers
from typing import Any


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, closed: bool = False
) -> float:
    """Return `value` as a finite float in (low, high], or in [low, high] if `closed`, or raise."""
    real = type(value) is float or (isinstance(value, numbers.Real) and type(value) is not bool)
    if (
        not real
        or not math.isfinite(value)
        or not (low <= value if closed else low < value)
        or value > high
    ):
        bounds = f"{'at least' if closed else 'above'} {low:g}"
        bounds += f" and at most {high:g}" if high < math.inf else ""
        raise ValueError(f"{name}={value!r} is invalid: pass a finite number {bounds}")
    return float(value)


def integer(name: str, value: Any, low: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < low:
        raise ValueError(f"{name}={value!r} is invalid: pass an integer of at least {low}")
    return int(value)


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, numbers.Real | str)


def settings(instance: object) -> str:
    """Return an object's public numbers, strings and lists of them, as keyword arguments."""
    return ", ".join(
        f"{name}={value!r}"
        for name, value in vars(instance).items()
        if not name.startswith("_") and name != "training" and _is_plain(value)
    )


def describe(instance: object) -> str:
    return f"{type(instance).__name__}({settings(instance)})"
