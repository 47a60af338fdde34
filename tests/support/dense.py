"""Implements every broadcast algorithm with a dense matrix, as its equations are written.

Each function yields the parameters x after each step. `u(x)` is the base optimizer's update, and
`C(z)` compresses each node's row.
"""

from itertools import count

import numpy as np
import torch

from torch_adc.compressors import RandomRounding
from torch_adc.kernels import noise
from torch_adc.wire import messages


def compress(compressor, seed):
    """Return the function C, with the noise that the library gives the same node and message."""
    sequence = count()

    def apply(z):
        keys = noise.keys(seed, 0, len(z), next(sequence))
        if type(compressor) is RandomRounding:
            z = z / compressor.step
            up = noise.uniform_in_torch(keys, z.shape[1], z.device) < z - z.floor()
            return (z.floor() + up) * compressor.step
        generators = [torch.Generator().manual_seed(int(key)) for key in keys]
        rows = zip(z, generators, strict=True)
        return torch.stack([compressor.decode(*compressor.encode(*row)) for row in rows])

    return apply


def adc(algorithm, x, w, u, C, omega, lr):
    estimate = x
    for k in count(1):
        x = w @ estimate + u(x)
        yield x
        estimate = estimate + C(k**algorithm.gamma * (x - estimate)) / k**algorithm.gamma


def _floats_in_flight(optimizer, size):
    step = optimizer.stats().step
    sent = [
        messages.decode(record["message"].numpy().tobytes(), size, node, step).floats[0]
        for node, record in optimizer.state_dict()["nodes"].items()
    ]
    return torch.tensor(np.stack(sent))


def _sizes(optimizer):
    return torch.tensor([p.numel() for p in optimizer._driver.models.modules[0].parameters()])


def adc_by_default(optimizer, x, w, u, C, omega, lr):
    """Run ADC with the grids in the optimizer's messages, which the equations do not determine."""
    estimate = x
    while True:
        x = w @ estimate + u(x) + (x - estimate)
        grid = _floats_in_flight(optimizer, x.shape[1]).repeat_interleave(_sizes(optimizer), 1)
        yield x
        steps = (x - estimate) / grid
        estimate = estimate + grid * steps.sign() * (steps.abs() + 0.05).floor()


def dgd(algorithm, x, w, u, C, omega, lr):
    while True:
        x = torch.linalg.matrix_power(w, algorithm.rounds) @ x + u(x)
        yield x


def naivecompresseddgd(algorithm, x, w, u, C, omega, lr):
    x = w @ x + u(x)
    while True:
        yield x
        x = w @ C(x) + u(x)


def qdgd(algorithm, x, w, u, C, omega, lr):
    eps, own = algorithm.consensus_step, w.diag()[:, None]
    x = x + u(x)
    while True:
        yield x
        x = (1 - eps + eps * own) * x + eps * (w - w.diag().diag()) @ C(x) + u(x)


def ecd(algorithm, x, w, u, C, omega, lr):
    estimate = x
    for t in count(2):
        before, x = x, w @ estimate + u(x)
        yield x
        estimate = (1 - 2 / t) * estimate + 2 / t * C((1 - t / 2) * before + t / 2 * x)


def choco(algorithm, x, w, u, C, omega, lr):
    estimate = x
    while True:
        x = x + u(x) + algorithm.consensus_step * (w @ estimate - estimate)
        yield x
        estimate = estimate + C(x - estimate) / (1 + omega)


def lead(algorithm, x, w, u, C, omega, lr):
    h, dual, alpha = x, torch.zeros_like(x), min(algorithm.estimate_step, 1 / (1 + omega))
    while True:
        x = x + u(x)
        estimate = h + C(x - lr * dual - h)
        h = (1 - alpha) * h + alpha * estimate
        dual = dual + algorithm.dual_step / (2 * lr) * (estimate - w @ estimate)
        x = x - lr * dual
        yield x


def sparseloco(algorithm, x, w, u, C, omega, lr):
    anchor, error = x, torch.zeros_like(x)
    for k in count(1):
        x = x + u(x)
        if k % algorithm.local_steps == 0:
            q = C(wanted := algorithm.error_decay * error + x - anchor)
            error = wanted - q if k >= algorithm.error_from else error
            x = anchor = w @ anchor + algorithm.outer_lr * q.sum(0) / (q != 0).sum(0).clamp(min=1)
        yield x


def latticeadc(optimizer, x, w, u, C, omega, lr):
    """Run LatticeADC with the grids and gains in the optimizer's messages."""
    estimate, drift, gains = x, torch.zeros_like(x), torch.zeros(len(x)).double()
    hidden, sizes = 0, _sizes(optimizer)
    while True:
        g = w * torch.maximum(gains[:, None], gains)
        m = 0.65 * (w @ estimate - estimate)
        drift = 0.996 * drift + 0.65 * (g @ estimate - g.sum(1, keepdim=True) * estimate)
        x = x + hidden + u(x) + m + drift
        floats, y = _floats_in_flight(optimizer, x.shape[1]), x + m / 2
        gains, grid = floats[:, 0], floats[:, 1:].repeat_interleave(sizes, 1)
        assert (grid.log2() % 1 == 0).all()
        point = torch.where(y > estimate, (y / grid).floor(), (y / grid).ceil()) * grid
        moves = (y - estimate).abs() >= grid
        mantissa, exponent = torch.frexp(torch.where(moves, 0, (x - estimate) / 2).float())
        hidden = torch.ldexp((256 * mantissa).trunc() / 256, exponent)
        x, estimate = x - hidden, torch.where(moves, point, estimate)
        yield x
