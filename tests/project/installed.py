"""Trains with only the wheel and its requirements. `make test-wheel` runs this under torchrun."""

import os
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

import torch_adc

package = Path(torch_adc.__file__).parent
assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists()

os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
dist.init_process_group("gloo")
torch.manual_seed(0)
teacher, held_out = nn.Linear(128, 64), torch.randn(256, 128)
seen = torch.arange(128) % 2 == dist.get_rank()  # so neither node can learn it alone

for algorithm in torch_adc.algorithms.ADC(), torch_adc.algorithms.LowRankADC(100):
    model = nn.Linear(128, 64)
    first = nn.functional.mse_loss(model(held_out), teacher(held_out))
    base = torch.optim.SGD(model.parameters(), lr=2)
    with torch_adc.DecentralizedOptimizer(model, base, algorithm=algorithm) as optimizer:
        for _ in range(400):
            x = torch.randn(32, 128) * seen
            optimizer.zero_grad()
            nn.functional.mse_loss(model(x), teacher(x).detach()).backward()
            optimizer.step()
        left = nn.functional.mse_loss(model(held_out), teacher(held_out)) / first
        print(f"{algorithm}: {left:.2%} of the loss is left")
        assert left < 0.02 and optimizer.stats().compression_ratio > 10
dist.destroy_process_group()
