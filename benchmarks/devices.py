"""Count what a step costs on an accelerator: `python -m benchmarks.devices`.

Each node of a ring of four holds a ResNet-18. The counts come from a fake device, and the time
comes from running the same torch code on the CPU.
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
from .overhead.measure import medians, noise_gradients, run_on_ranks, seconds_in_turn
from .store import Record, ResultStore

# Each has an algorithm, a compressor, and the steps that it takes for message sizes to settle.
ALGORITHMS = {
    "LowRankADC(1000)": (algorithms.LowRankADC(1000), None, 4),
    "LowRankADC(300)": (algorithms.LowRankADC(300), None, 4),
    "ADC(), compressor=RandomRounding()": (algorithms.ADC(), compressors.RandomRounding(), 40),
    "LatticeADC()": (algorithms.LatticeADC(), None, 120),
}


def _measure(name: str) -> Record:
    """Measure one algorithm on rank 0.

    All ranks warm up with the compiled kernels. Then rank 0 alone switches to the torch fallback.
    """
    torch.manual_seed(0)
    model, (algorithm, compressor, warm_up) = resnet18(), ALGORITHMS[name]
    # In 16 steps, LowRankADC applies its outer momentum once to every matrix.
    measured = 16 if isinstance(algorithm, algorithms.LowRankADC) else 4
    is_rank_0, refresh = dist.get_rank() == 0, noise_gradients(model, dist.get_rank(), 0.03)

    def wrap(sync_init: bool) -> torch_adc.DecentralizedOptimizer:
        return torch_adc.DecentralizedOptimizer(
            model, base, algorithm=algorithm, compressor=compressor, sync_init=sync_init
        )

    def step() -> float:
        refresh()
        return seconds_in_turn(optimizer.step)

    base = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
    with wrap(sync_init=True) as optimizer:
        for _ in range(warm_up):
            refresh()
            optimizer.step()
        with mock.patch.object(runtime, "USE_LOOPS", not is_rank_0):
            step_seconds = statistics.fmean([step() for _ in range(measured + 2)][2:])
        state = optimizer.state_dict()
    plain_sgd = torch.optim.SGD(resnet18().parameters(), lr=0.05, momentum=0.9)
    for parameter in plain_sgd.param_groups[0]["params"]:
        parameter.grad = torch.ones_like(parameter)
    dist.barrier()
    added = step_seconds / medians(9, plain_sgd.step)[0] - 1 if is_rank_0 else 0
    dist.barrier()
    device = fake_device.Device("cuda")
    with fake_device.runtime(), device if is_rank_0 else contextlib.nullcontext():
        if is_rank_0:
            refresh = noise_gradients(fake_device.move(model), 0, 0.03)
        with wrap(sync_init=False) as optimizer:
            optimizer.load_state_dict(state)
            optimizer.step()  # The first step after loading is a collective call.
            step()
            costs = device.costs(model, step, measured)
    return {"algorithm": name, "added": added} | costs._asdict()


def tables() -> dict[str, str]:
    columns = {
        "Algorithm": "`{algorithm}`",
        "Host-device syncs per step": "{waits:g}",
        "Transfers per step, in model sizes": "{carried:.3f}",
        "Temporary memory, in model sizes": "{temporary:.2f}",
        "Added time, in SGD steps": "{added:.0f}",
    }
    return {"devices": report.records_table(columns, ResultStore("devices").find())}


if __name__ == "__main__":
    ResultStore("devices").replace([run_on_ranks(4, _measure, name) for name in ALGORITHMS])
    report.show(*tables().values())
