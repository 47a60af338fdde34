"""Several nodes' models in one process."""

from .replicas import Replicas, replicate

__all__ = ["Replicas", "replicate"]
