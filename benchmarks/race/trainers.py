"""Set up each method on one of several test hosts, using its own package's code.

All hosts build the model from the same seed. A package that would begin by broadcasting the model
is told not to.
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

_TIMEOUT = timedelta(minutes=10)  # Sending a whole model takes half a minute at 1 Mbit/s.
_LIGHTHOUSE_PORT, _STORE_PORT, _SWARM_PORT = 29510, 29511, 7447
# hivemind polls its peers' progress at these intervals, in seconds. A host that polls too late has
# to download a whole model.
_REFRESH_PERIODS = {
    "min_refresh_period": 0.25,
    "default_refresh_period": 0.5,
    "max_refresh_period": 1,
}
# Each call of hivemind's `step` signs and sends a report of 5 kB, so the steps between reports call
# the base optimizer instead.
_STEPS_PER_REPORT = 10
_IDLE_SECONDS = 0.2  # A host that has finished waits this long between its empty steps.


def _from_rank_0(value: Any) -> Any:
    dist.broadcast_object_list(box := [value])
    return box[0]


def _ddp(job: Job, seed: int, rank: int | None = None) -> Any:
    return methods.ddp(rank, job, seed)


def compressor_for(algorithm: Any) -> Any:
    """Return the paper's compressor for ADC, and otherwise None, which selects the default."""
    return compressors.RandomRounding() if algorithm is algorithms.ADC else None


def _gossip(algorithm: Any, job: Job, seed: int, **settings: Any) -> Any:
    if algorithm is algorithms.SparseLoCo:
        settings["error_from"] = job.steps // 20
    topology = "complete" if algorithm is algorithms.SparseLoCo else None
    options = {"topology": topology, "timeout": _TIMEOUT}
    return methods.gossip(algorithm(**settings), compressor_for(algorithm), job, seed, **options)


def _swarm(algorithm: Any, job: Job, seed: int, ratio: float) -> Any:
    addresses = [f"{hosts.address(rank)}:{_SWARM_PORT}" for rank in range(job.nodes)]
    address, key = addresses[dist.get_rank()], _from_rank_0(secrets.token_urlsafe(32))
    swarm = torch_adc.Swarm(address, addresses[:1] if dist.get_rank() else [], key=key)
    return methods.gossip(algorithm(ratio), None, job, seed, swarm=swarm)


@contextlib.contextmanager
def _diloco(
    job: Job, seed: int, exchanges: int, outer_lr: float, momentum: float, overlap: float = 0
) -> Iterator[Trainer]:
    """Train with torchft's DiLoCo, whose Lighthouse server runs on the first host.

    Args:
        overlap: The fraction of the local steps that are taken while an exchange is under way.
            Their result is then mixed in with a weight of one half, as in Streaming DiLoCo.
    """
    import torchft
    from torchft.coordination import LighthouseServer
    from torchft.local_sgd import DiLoCo

    model, address = job.model(seed), hosts.address(dist.get_rank())
    inner = job.optimizer(model.parameters())
    outer = torch.optim.SGD(model.parameters(), outer_lr, momentum, nesterov=momentum > 0)
    with contextlib.ExitStack() as cleanup:
        if dist.get_rank() == 0:
            cleanup.callback(LighthouseServer(f"{address}:{_LIGHTHOUSE_PORT}", job.nodes).shutdown)
        store = dist.TCPStore(address, _STORE_PORT, is_master=True, wait_for_workers=False)
        dist.barrier()
        manager = torchft.Manager(
            torchft.ProcessGroupGloo(_TIMEOUT),
            model.load_state_dict,
            model.state_dict,
            min_replica_size=job.nodes,
            use_async_quorum=False,
            timeout=_TIMEOUT,
            quorum_timeout=_TIMEOUT,
            rank=0,
            world_size=1,
            store_addr=address,
            store_port=store.port,
            lighthouse_addr=f"http://{hosts.address(0)}:{_LIGHTHOUSE_PORT}",
            replica_id=str(dist.get_rank()),
            hostname=address,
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
            yield Trainer([model], methods.make_step(job, [model], inner), lambda: 0)


@contextlib.contextmanager
def _hivemind(job: Job, seed: int, exchanges: int, matchmaking: float = 3) -> Iterator[Trainer]:
    """Train with hivemind in its mode for slow links: local updates, and blocking 8-bit averaging.

    hivemind starts an exchange when the hosts together have seen enough samples, and hosts finish
    at different times. A host that has finished therefore takes empty steps until the last
    exchange. It starts no further exchange, because no other host would join it.
    """
    import hivemind
    from hivemind.compression import Uniform8BitQuantization

    def start(peers: list[str]) -> Any:
        listen = [f"/ip4/{hosts.address(dist.get_rank())}/tcp/0"]
        private = {"auto_nat": False, "nat_port_map": False, "use_relay": False}
        return hivemind.DHT(peers, host_maddrs=listen, start=True, **private)

    # A fork invalidates torch's thread pool. Threads that race to recreate it would stall the
    # first exchange.
    os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))
    dht = None if dist.get_rank() else start([])
    peers = _from_rank_0(dht and list(map(str, dht.get_visible_maddrs())))
    dht, model = dht or start(peers), job.model(seed)
    base = job.optimizer(model.parameters())
    scheduler = LambdaLR(base, job.schedule)
    optimizer = hivemind.Optimizer(
        dht=dht,
        run_id="race",
        optimizer=base,
        batch_size_per_step=_STEPS_PER_REPORT * job.batch_size,
        target_batch_size=job.steps // exchanges * job.batch_size * job.nodes,
        use_local_updates=True,
        state_averaging_compression=Uniform8BitQuantization(),
        load_state_compression=Uniform8BitQuantization(),
        matchmaking_time=matchmaking,
        next_chunk_timeout=60,
        averager_opts={"request_timeout": matchmaking / 2, "target_group_size": job.nodes},
        tracker_opts=_REFRESH_PERIODS,
    )

    def update() -> None:
        (optimizer if optimizer.local_epoch < exchanges else base).step()
        optimizer.state_averager.step(wait_for_delayed_updates=True, apply_delayed_updates=True)

    def step(batches: list[Split]) -> None:
        optimizer.zero_grad()
        job.loss(model(batches[0].inputs), batches[0].targets).backward()
        (base.step if (scheduler.last_epoch + 1) % _STEPS_PER_REPORT else update)()
        scheduler.step()
        while scheduler.last_epoch == job.steps and optimizer.local_epoch < exchanges:
            time.sleep(_IDLE_SECONDS)
            base.zero_grad()
            update()

    # hivemind's shutdown can hang, so it is left to end with the process.
    yield Trainer([model], step, lambda: 0)


SWARMS = {"Swarm": "LowRankADC", "SharedSwarm": "SharedADC"}
TRAINERS: dict[str, Callable[..., Any]] = {
    "Alone": partial(methods.periodic_averaging, None),
    "DDP": _ddp,
    "PowerSGD": _ddp,
    "DiLoCo": _diloco,
    "hivemind": _hivemind,
    **{
        name: partial(_gossip, getattr(algorithms, name))
        for name in ("SparseLoCo", "ADC", "LatticeADC", "LowRankADC", "SharedADC")
    },
    **{method: partial(_swarm, getattr(algorithms, name)) for method, name in SWARMS.items()},
}
