"""Decentralized training for PyTorch over slow networks."""

from . import algorithms, compressors, data, integrations
from .algorithms import Algorithm
from .checkpoint import load_checkpoint, save_checkpoint
from .compressors import Compressor
from .drivers.statistics import Stats
from .errors import MessageError, PeerError
from .monitor import TensorBoardMonitor
from .optimizer import DecentralizedOptimizer
from .replicas import Replicas, replicate
from .schedule import DiminishingLR
from .topology import Topology
from .transport.swarm import Swarm

__version__ = "0.3.0"

__all__ = [
    "Algorithm",
    "Compressor",
    "DecentralizedOptimizer",
    "DiminishingLR",
    "MessageError",
    "PeerError",
    "Replicas",
    "Stats",
    "Swarm",
    "TensorBoardMonitor",
    "Topology",
    "algorithms",
    "compressors",
    "data",
    "integrations",
    "load_checkpoint",
    "replicate",
    "save_checkpoint",
]
