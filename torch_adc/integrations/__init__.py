"""Provides trainers that gossip in place of all-reduce. Each imports its package on first use."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .accelerate import GossipAccelerator
    from .lightning import GossipStrategy
    from .transformers import GossipTrainer

__all__ = ["GossipAccelerator", "GossipStrategy", "GossipTrainer"]

_PACKAGES = dict(zip(__all__, ("accelerate", "lightning", "transformers"), strict=True))


def __getattr__(name: str) -> Any:
    if name not in _PACKAGES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(importlib.import_module(f".{_PACKAGES[name]}", __name__), name)
    except ModuleNotFoundError as error:
        missing = (error.name or _PACKAGES[name]).partition(".")[0]
        raise ImportError(f"{name} needs {missing}: run `pip install {missing}`") from error
