"""Converts tensors to ternary terms and back."""

import numpy as np
import torch

from torch_adc.compressors import sketch
from torch_adc.kernels import terms
from torch_adc.kernels.tiles import Tiling


def tiled(tensors, cuts=(1, 1)):
    return Tiling([each.shape for each in tensors], [cuts] * len(tensors))


def compressed(tensors, counts, precise=False, tiling=None):
    zeros, count = [torch.zeros_like(each) for each in tensors], len(tensors)
    difference = sketch.Difference(tensors, zeros, (), (), [0] * count, [1] * count)
    generator, tiling = torch.Generator().manual_seed(0), tiling or tiled(tensors)
    return sketch.compress(difference, tiling, np.array(counts), generator, precise)[0]


def expanded(parts, like, tiling=None):
    tiling, sums = tiling or tiled(like), [torch.zeros_like(each) for each in like]
    terms.add(tiling, [terms.Target(sums, 1)], sketch.unpack(parts, tiling, like[0]))
    return sums
