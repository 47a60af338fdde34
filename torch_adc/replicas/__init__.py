"""Holds the models of several nodes in one process."""

from .replicas import Replicas, replicate

__all__ = ["Replicas", "replicate"]
