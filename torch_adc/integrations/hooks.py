"""Telling a user's hooks from a trainer's own."""

from typing import Any

_LIBRARIES = {"lightning", "pytorch_lightning", "torch_adc", "transformers"}


def is_users_own(callback: Any, hook: str) -> bool:
    """Whether the user has written this hook, which may then read or export the weights."""
    module = getattr(getattr(callback, hook, None), "__module__", None) or ""
    return hasattr(callback, hook) and module.partition(".")[0] not in _LIBRARIES
