"""Each method as one of several test hosts runs it, on its own package's code.

All start from one seed, and are told so where they would otherwise send the model first.
"""

import contextlib
import os
import secrets
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch.optim.lr_scheduler import LambdaLR

import torch_adc
from torch_adc import algorithms, compressors

from .. import hosts, methods
from ..jobs import Job, Split
from ..methods import Trainer

_PATIENCE = timedelta(minutes=10)  # a whole model takes half a minute at 1 Mbit/s
_LIGHTHOUSE, _STORE, _SWARM = 29510, 29511, 7447  # ports
# Seconds between hivemind's looks at its peers. One that looks too late downloads a whole model.
_LOOKS = {"min_refresh_period": 0.25, "default_refresh_period": 0.5, "max_refresh_period": 1}
# Each call of its `step` signs and sends a report of 5 kB, so most steps are the base optimizer's.
_REPORT, _IDLE = 10, 0.2  # steps to a call, and seconds to an empty one


def _from_the_first(value: Any) -> Any:
    dist.broadcast_object_list(box := [value])
    return box[0]


def _ddp(job: Job, seed: int, rank: int | None = None) -> Any:
    return methods.ddp(rank, job, seed)


def compressor_of(rule: Any) -> Any:
    """ADC runs with the paper's operator, and every other rule with its own default."""
    return compressors.RandomRounding() if rule is algorithms.ADC else None


def _gossip(rule: Any, job: Job, seed: int, **settings: Any) -> Any:
    if rule is algorithms.SparseLoCo:
        settings["error_from"] = job.steps // 20
    topology = "complete" if rule is algorithms.SparseLoCo else "ring"
    options = {"topology": topology, "timeout": _PATIENCE}
    return methods.gossip(rule(**settings), compressor_of(rule), job, seed, **options)


def _swarm(job: Job, seed: int, ratio: float) -> Any:
    addresses = [f"{hosts.address(rank)}:{_SWARM}" for rank in range(job.nodes)]
    own, key = addresses[dist.get_rank()], _from_the_first(secrets.token_urlsafe(32))
    swarm = torch_adc.Swarm(own, addresses[:1] if dist.get_rank() else [], key=key)
    return methods.gossip(algorithms.LowRankADC(ratio), None, job, seed, swarm=swarm)


@contextlib.contextmanager
def _diloco(
    job: Job, seed: int, exchanges: int, outer_lr: float, momentum: float, overlap: float = 0
) -> Iterator[Trainer]:
    """torchft's, with its Lighthouse on the first host.

    Args:
        overlap: the share of a round's steps that are taken while its exchange is under way. Their
            outcome is then mixed in by half, as in Streaming DiLoCo.
    """
    import torchft
    from torchft.coordination import LighthouseServer
    from torchft.local_sgd import DiLoCo

    model, own = job.model(seed), hosts.address(dist.get_rank())
    inner = job.optimizer(model.parameters())
    outer = torch.optim.SGD(model.parameters(), outer_lr, momentum, nesterov=momentum > 0)
    with contextlib.ExitStack() as cleanup:
        if dist.get_rank() == 0:
            cleanup.callback(LighthouseServer(f"{own}:{_LIGHTHOUSE}", job.nodes).shutdown)
        store = dist.TCPStore(own, _STORE, is_master=True, wait_for_workers=False)
        dist.barrier()
        manager = torchft.Manager(
            torchft.ProcessGroupGloo(_PATIENCE),
            model.load_state_dict,
            model.state_dict,
            min_replica_size=job.nodes,
            use_async_quorum=False,
            timeout=_PATIENCE,
            quorum_timeout=_PATIENCE,
            rank=0,
            world_size=1,
            store_addr=own,
            store_port=store.port,
            lighthouse_addr=f"http://{hosts.address(0)}:{_LIGHTHOUSE}",
            replica_id=str(dist.get_rank()),
            hostname=own,
            heartbeat_interval=timedelta(seconds=1),
            init_sync=False,
        )
        cleanup.callback(manager.shutdown, wait=False)
        local_steps = job.steps // exchanges
        options = {
            "use_bucketization": True,
            "fragment_sync_delay": int(overlap * local_steps),
            "fragment_update_alpha": 0.5 if overlap else 0.0,
        }
        with DiLoCo(manager, [model], inner, outer, local_steps, **options):
            yield Trainer([model], methods.stepper(job, [model], inner), lambda: 0)


@contextlib.contextmanager
def _hivemind(job: Job, seed: int, exchanges: int, matchmaking: float = 3) -> Iterator[Trainer]:
    """In its mode for slow links: local updates, and 8-bit averaging, for which training waits.

    Its rounds count the samples of all hosts, which finish at different times. So a host that is
    done takes empty steps until the last exchange, and begins no other: nobody would come.
    """
    import hivemind
    from hivemind.compression import Uniform8BitQuantization

    def start(peers: list[str]) -> Any:
        listen = [f"/ip4/{hosts.address(dist.get_rank())}/tcp/0"]
        private = {"auto_nat": False, "nat_port_map": False, "use_relay": False}
        return hivemind.DHT(peers, host_maddrs=listen, start=True, **private)

    # A fork voids torch's pool. Threads that race to renew it would stall the first exchange.
    os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))
    dht = None if dist.get_rank() else start([])
    peers = _from_the_first(dht and list(map(str, dht.get_visible_maddrs())))
    dht, model = dht or start(peers), job.model(seed)
    base = job.optimizer(model.parameters())
    scheduler = LambdaLR(base, job.schedule)
    optimizer = hivemind.Optimizer(
        dht=dht,
        run_id="race",
        optimizer=base,
        batch_size_per_step=_REPORT * job.batch_size,
        target_batch_size=job.steps // exchanges * job.batch_size * job.nodes,
        use_local_updates=True,
        state_averaging_compression=Uniform8BitQuantization(),
        load_state_compression=Uniform8BitQuantization(),
        matchmaking_time=matchmaking,
        next_chunk_timeout=60,
        averager_opts={"request_timeout": matchmaking / 2, "target_group_size": job.nodes},
        tracker_opts=_LOOKS,
    )

    def update() -> None:
        (optimizer if optimizer.local_epoch < exchanges else base).step()
        optimizer.state_averager.step(wait_for_delayed_updates=True, apply_delayed_updates=True)

    def step(batches: list[Split]) -> None:
        optimizer.zero_grad()
        job.loss(model(batches[0].inputs), batches[0].targets).backward()
        (base.step if (scheduler.last_epoch + 1) % _REPORT else update)()
        scheduler.step()
        while scheduler.last_epoch == job.steps and optimizer.local_epoch < exchanges:
            time.sleep(_IDLE)
            base.zero_grad()
            update()

    yield Trainer([model], step, lambda: 0)  # its shutdown can hang, so it ends with the host


RUNNERS: dict[str, Callable[..., Any]] = {
    "Alone": partial(methods.periodic, None),
    "DDP": _ddp,
    "PowerSGD": _ddp,
    "DiLoCo": _diloco,
    "hivemind": _hivemind,
    **{
        name: partial(_gossip, getattr(algorithms, name))
        for name in ("SparseLoCo", "ADC", "LatticeADC", "LowRankADC")
    },
    "Swarm": _swarm,
}
