"""Every update rule with a dense matrix and no cleverness, as its paper writes it.

Each function yields x after one step after another. `u(x)` is the base optimizer's displacement,
and `C(z)` compresses each node's row.
"""

from itertools import count

import torch

from torch_adc.compressors import RandomRounding
from torch_adc.kernels import noise


def compress(compressor, seed):
    """C, with the noise that the library gives the same node and message."""
    messages = count()

    def apply(z):
        keys = noise.keys(seed, 0, len(z), next(messages))
        if type(compressor) is RandomRounding:
            z = z / compressor.step
            up = noise.uniform_twin(keys, z.shape[1], z.device) < z - z.floor()
            return (z.floor() + up) * compressor.step
        generators = [torch.Generator().manual_seed(int(key)) for key in keys]
        rows = zip(z, generators, strict=True)
        return torch.stack([compressor.decode(*compressor.encode(*row)) for row in rows])

    return apply


def adc(rule, x, w, u, C, omega, lr):
    estimate = x
    for k in count(1):
        x = w @ estimate + u(x)
        yield x
        estimate = estimate + C(k**rule.gamma * (x - estimate)) / k**rule.gamma


def dgd(rule, x, w, u, C, omega, lr):
    while True:
        x = torch.linalg.matrix_power(w, rule.rounds) @ x + u(x)
        yield x


def naivecompresseddgd(rule, x, w, u, C, omega, lr):
    x = w @ x + u(x)
    while True:
        yield x
        x = w @ C(x) + u(x)


def qdgd(rule, x, w, u, C, omega, lr):
    eps, own = rule.consensus_step, w.diag()[:, None]
    x = x + u(x)
    while True:
        yield x
        x = (1 - eps + eps * own) * x + eps * (w - w.diag().diag()) @ C(x) + u(x)


def ecd(rule, x, w, u, C, omega, lr):
    estimate = x
    for t in count(2):
        before, x = x, w @ estimate + u(x)
        yield x
        estimate = (1 - 2 / t) * estimate + 2 / t * C((1 - t / 2) * before + t / 2 * x)


def choco(rule, x, w, u, C, omega, lr):
    estimate = x
    while True:
        x = x + u(x) + rule.consensus_step * (w @ estimate - estimate)
        yield x
        estimate = estimate + C(x - estimate) / (1 + omega)


def lead(rule, x, w, u, C, omega, lr):
    h, dual, alpha = x, torch.zeros_like(x), min(rule.estimate_step, 1 / (1 + omega))
    while True:
        x = x + u(x)
        estimate = h + C(x - lr * dual - h)
        h = (1 - alpha) * h + alpha * estimate
        dual = dual + rule.dual_step / (2 * lr) * (estimate - w @ estimate)
        x = x - lr * dual
        yield x
