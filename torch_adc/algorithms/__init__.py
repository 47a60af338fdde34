"""Provides the algorithms that decide what nodes send, and how they combine what they receive."""

from .adc import ADC
from .base import Algorithm
from .choco import CHOCO
from .dgd import DGD
from .ecd import ECD
from .lattice import LatticeADC
from .lead import LEAD
from .links import Link, LinkAlgorithm
from .lowrank import LowRankADC
from .naive import NaiveCompressedDGD
from .nodes import Nodes
from .qdgd import QDGD
from .shared import SharedADC
from .sparseloco import SparseLoCo

__all__ = [
    "ADC",
    "CHOCO",
    "DGD",
    "ECD",
    "LEAD",
    "QDGD",
    "Algorithm",
    "LatticeADC",
    "Link",
    "LinkAlgorithm",
    "LowRankADC",
    "NaiveCompressedDGD",
    "Nodes",
    "SharedADC",
    "SparseLoCo",
]
