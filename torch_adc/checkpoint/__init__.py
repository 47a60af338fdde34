"""Saves and loads checkpoints of a whole job, which stay usable if it is killed at any moment.

Each save is a new folder with one file for each node. A save is complete once all its files exist,
and only then is the run's previous save removed. Ranks need not share a file system, and several
programs may share a directory.
"""

from .loading import load_checkpoint
from .saving import save_checkpoint

__all__ = ["load_checkpoint", "save_checkpoint"]
