"""Distinguishes the user's hooks from a trainer's own."""

from typing import Any

_LIBRARIES = {"lightning", "pytorch_lightning", "torch_adc", "transformers"}


def is_user_defined(callback: Any, hook: str) -> bool:
    """Return whether the user wrote this hook, which may then read or export the weights."""
    module = getattr(getattr(callback, hook, None), "__module__", None) or ""
    return hasattr(callback, hook) and module.partition(".")[0] not in _LIBRARIES
