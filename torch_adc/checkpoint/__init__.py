"""Checkpoints of a whole job, which a kill at any moment leaves usable.

Each save is a new folder with one file a node. It counts once all its files are there, and only
then is the run's last save removed. Ranks need not share a file system, and several programs may.
"""

from .loading import load_checkpoint
from .saving import save_checkpoint

__all__ = ["load_checkpoint", "save_checkpoint"]
