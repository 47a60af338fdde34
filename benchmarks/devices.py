"""What a step asks of an accelerator: `python -m benchmarks.devices`.

One node of a ring of four holds a ResNet-18. Counts come from a stand-in for the device, and the
time from running the same torch code on the CPU.
"""

import contextlib
import statistics
from unittest import mock

import torch
import torch.distributed as dist
from torchvision.models import resnet18

import torch_adc
from torch_adc import algorithms, compressors
from torch_adc.kernels import runtime

from . import fake_device, report
from .ledger import Ledger, Line
from .overhead.large import on_ranks
from .overhead.measure import medians, noise_gradients, seconds

RULES = {  # with their compressors, and the steps before messages settle
    "LowRankADC(1000)": (algorithms.LowRankADC(1000), None, 4),
    "LowRankADC(300)": (algorithms.LowRankADC(300), None, 4),
    "ADC(), compressor=RandomRounding()": (algorithms.ADC(), compressors.RandomRounding(), 40),
    "LatticeADC()": (algorithms.LatticeADC(), None, 120),
}


def _node(name: str) -> Line:
    """Only rank 0 takes the torch path, once the compiled one has settled the messages' size."""
    torch.manual_seed(0)
    model, (rule, compressor, settling) = resnet18(), RULES[name]
    measured = 16 if isinstance(rule, algorithms.LowRankADC) else 4  # to include all coasting
    first, refresh = dist.get_rank() == 0, noise_gradients(model, dist.get_rank(), 0.03)

    def wrap(alike: bool) -> torch_adc.DecentralizedOptimizer:
        return torch_adc.DecentralizedOptimizer(
            model, base, algorithm=rule, compressor=compressor, sync_init=alike
        )

    def step() -> float:
        """The ranks take turns, so that each has the machine to itself and never waits."""
        refresh()
        for turn in range(4):
            if turn == dist.get_rank():
                took = seconds(optimizer.step)
            dist.barrier()
        return took

    base = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
    with wrap(alike=True) as optimizer:
        for _ in range(settling):
            refresh()
            optimizer.step()
        with mock.patch.object(runtime, "USE_LOOPS", not first):
            whole = statistics.fmean([step() for _ in range(measured + 2)][2:])
        state = optimizer.state_dict()
    spare = torch.optim.SGD(resnet18().parameters(), lr=0.05, momentum=0.9)
    for parameter in spare.param_groups[0]["params"]:
        parameter.grad = torch.ones_like(parameter)
    dist.barrier()
    added = whole / medians(9, spare.step)[0] - 1 if first else 0
    dist.barrier()
    device = fake_device.Device("cuda")
    with fake_device.cpu_generators(), device if first else contextlib.nullcontext():
        if first:
            refresh = noise_gradients(fake_device.move(model), 0, 0.03)
        with wrap(alike=False) as optimizer:
            optimizer.load_state_dict(state)
            optimizer.step()  # which resumes, with all ranks
            step()
            return {"rule": name, "added": added} | device.costs(model, step, measured)._asdict()


def tables() -> dict[str, str]:
    columns = {
        "Algorithm": "`{rule}`",
        "Host-device syncs per step": "{waits:g}",
        "Transfers per step, in model sizes": "{carried:.3f}",
        "Temporary memory, in model sizes": "{temporary:.2f}",
        "Added time, in SGD steps": "{added:.0f}",
    }
    return {"devices": report.listed(columns, Ledger("devices").lines())}


if __name__ == "__main__":
    Ledger("devices").replace([on_ranks(4, _node, name) for name in RULES])
    report.show(*tables().values())
