"""Sets up a test's two processes as torchrun or a swarm would for a trainer."""

import os
from datetime import timedelta

import torch
import torch.distributed as dist

import torch_adc
from tests.support.swarms import KEY, until

_COLLECTIVES = "gloo:all_reduce", "gloo:broadcast", "gloo:all_gather"


def as_under_torchrun(rank, folder):
    os.chdir(folder)
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(
        GROUP_RANK="0", TORCHELASTIC_RUN_ID="test", MASTER_ADDR="127.0.0.1", MASTER_PORT="1"
    )
    torch.manual_seed(0)


def on_a_disk_of_its_own(rank, folder):
    """Change to a directory that the other rank does not see."""
    (folder / f"disk-{rank}").mkdir(exist_ok=True)
    os.chdir(folder / f"disk-{rank}")


def of_both_ranks(value):
    dist.all_gather_object(values := [None, None], value)
    return values


def meet(folder, name, rank):
    """Wait until the other process has come here too, without any process group."""
    (folder / f"{name}-{rank}").touch()
    until((folder / f"{name}-{1 - rank}").exists, 90)


def lone_swarm():
    return torch_adc.Swarm("127.0.0.1:0", key=KEY)


def as_members(rank, folder):
    """Leave the process group, change to a private directory, and return this rank's `Swarm`."""
    (folder / str(rank)).mkdir()
    os.chdir(folder / str(rank))
    founder = None if rank else torch_adc.Swarm("127.0.0.1:0", key=KEY)
    dist.broadcast_object_list(address := [founder and founder.address])
    dist.destroy_process_group()
    torch.manual_seed(0)
    return founder or torch_adc.Swarm(peers=address, key=KEY, timeout=timedelta(seconds=90))


def await_the_other(swarm):
    until(lambda: len(swarm.members()) == 2, 40)


def collectives_of(run):
    """Return the result of `run()` and the size of each collective call, including DDP's in C++."""
    with torch.profiler.profile(record_shapes=True) as profile:
        dist.all_reduce(torch.zeros(7))
        result = run()
    counts = {name: [] for name in _COLLECTIVES}
    for event in profile.profiler.kineto_results.events():  # `profile.events()` takes a minute
        if event.name() in counts:
            counts[event.name()].append(torch.Size(event.shapes()[0]).numel())
    assert 7 in counts["gloo:all_reduce"]  # shows that the count works
    return result, {name.removeprefix("gloo:"): sizes for name, sizes in counts.items()}
