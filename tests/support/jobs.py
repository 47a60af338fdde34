"""Builds and trains small jobs whose gradients depend only on the node, step and parameters."""

import torch
from torch import nn

import torch_adc
from torch_adc import algorithms, compressors

# Each preset pairs an algorithm with a compressor. Every conformance test runs on all of them.
ALGORITHMS = {
    "adc": (algorithms.ADC(), None),
    "adc-paper": (algorithms.ADC(), compressors.RandomRounding()),
    "adc-levels": (algorithms.ADC(0.8), compressors.LowPrecisionQuantizer([-1, -0.2, 0, 0.3])),
    "adc-sparsifier": (algorithms.ADC(), compressors.QuantizationSparsifier([0.1, 0.2])),
    "lattice": (algorithms.LatticeADC(0.2), None),
    "dgd": (algorithms.DGD(), None),
    "dgd-3": (algorithms.DGD(rounds=3), None),
    "naive": (algorithms.NaiveCompressedDGD(), compressors.RandomRounding(0.1)),
    "qdgd": (algorithms.QDGD(0.2), compressors.QSGD()),
    "ecd": (algorithms.ECD(), compressors.RandomRounding(0.1)),
    "choco-sign": (algorithms.CHOCO(0.4), None),
    "choco-top": (algorithms.CHOCO(0.1), compressors.TopK(0.2)),
    "choco-random": (algorithms.CHOCO(0.1), compressors.RandomK(0.3)),
    "lead": (algorithms.LEAD(), None),
    "lead-ternary": (algorithms.LEAD(0.5), compressors.TernGrad(bucket=8)),
    "sparseloco": (algorithms.SparseLoCo(1, 0.2, error_from=3), None),
    "low-rank": (algorithms.LowRankADC(20), None),
    "low-rank-now": (algorithms.LowRankADC(5, delay=0), None),
    "low-rank-late": (algorithms.LowRankADC(30, delay=5), None),
    "shared": (algorithms.SharedADC(5), None),
    "shared-now": (algorithms.SharedADC(10, delay=0), None),
    "shared-late": (algorithms.SharedADC(20, delay=3), None),
}
SHARED = [name for name in ALGORITHMS if name.startswith("shared")]


def mlp(dtype=torch.float32, seed=0):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(9, 31), nn.Tanh(), nn.Linear(31, 3)).to(dtype)


def build(nodes, preset="adc", model=None, base=None, **options):
    replicas = torch_adc.replicate(mlp() if model is None else model, nodes)
    base = base or (lambda parameters: torch.optim.SGD(parameters, lr=0.05, momentum=0.9))
    options = dict(zip(("algorithm", "compressor"), ALGORITHMS[preset], strict=True)) | options
    if isinstance(options["algorithm"], algorithms.SparseLoCo | algorithms.SharedADC):
        options["topology"] = "complete"
    return replicas, torch_adc.DecentralizedOptimizer(
        replicas, base(replicas.parameters()), **options
    )


def set_gradients(model, node, step):
    """Set the gradients to those of ‖x − target‖² / 2, for a target drawn anew at each step."""
    generator = torch.Generator().manual_seed(1_000_003 * node + step)
    for parameter in model.parameters():
        target = torch.randn(parameter.shape, generator=generator, dtype=parameter.dtype)
        target = target.to(parameter.device)
        if parameter.requires_grad:
            parameter.grad = torch.empty_like(parameter).copy_(parameter.detach() - target)


def train(replicas, optimizer, steps):
    start = optimizer.stats().step
    for step in range(start, start + steps):
        for node, model in zip(optimizer.local_nodes, replicas, strict=True):
            set_gradients(model, node, step)
        optimizer.step()
    return flat(replicas)


def flat(models):
    def real(p):
        return torch.view_as_real(p) if p.is_complex() else p

    return torch.stack(
        [torch.cat([real(p.detach()).flatten() for p in m.parameters()]) for m in models]
    )


def same(a, b):
    torch.testing.assert_close(a, b, rtol=0, atol=0)


class Point(nn.Module):
    def __init__(self, size=1, dtype=torch.float64):
        super().__init__()
        self.x = nn.Parameter(torch.zeros(size, dtype=dtype))
