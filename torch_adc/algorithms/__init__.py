"""Update rules."""

from .adc import ADC
from .base import Algorithm
from .choco import CHOCO
from .dgd import DGD
from .ecd import ECD
from .lattice import LatticeADC
from .lead import LEAD
from .naive import NaiveCompressedDGD
from .nodes import Nodes
from .qdgd import QDGD

__all__ = [
    "ADC",
    "CHOCO",
    "DGD",
    "ECD",
    "LEAD",
    "QDGD",
    "Algorithm",
    "LatticeADC",
    "NaiveCompressedDGD",
    "Nodes",
]
