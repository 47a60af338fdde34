"""Provides the compressors, which turn vectors into integer symbols and back."""

from .codec import Compressor
from .identity import Identity
from .levels import LowPrecisionQuantizer, QuantizationSparsifier
from .rounding import RandomRounding
from .scaled import QSGD, Sign, TernGrad
from .sparse import RandomK, TopK

__all__ = [
    "QSGD",
    "Compressor",
    "Identity",
    "LowPrecisionQuantizer",
    "QuantizationSparsifier",
    "RandomK",
    "RandomRounding",
    "Sign",
    "TernGrad",
    "TopK",
]
