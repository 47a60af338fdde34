"""From a constructor's arguments to a running job, with all ranks agreeing or all raising."""

import json
from datetime import timedelta
from typing import Any

import numpy as np
import torch
from torch.optim import Optimizer

from ..algorithms import ADC, Algorithm
from ..algorithms.channel import Channel
from ..algorithms.neighborhood import Neighborhood
from ..compressors import Compressor
from ..settings import describe, integer
from ..topology import Topology
from ..transport import link
from ..transport.rendezvous import World
from ..transport.transport import Transport
from ..wire import messages, records
from . import layout, wrappers
from .job import Job
from .vectors import working_type


def start(
    models: Any,
    base: Optimizer,
    *,
    topology: Any,
    algorithm: Algorithm | None,
    compressor: Compressor | None,
    seed: int,
    sync_init: bool,
    process_group: Any,
    timeout: timedelta,
    on_peer_failure: str,
) -> Job:
    world = World(process_group, layout.device(base))
    with _Agreement(world) as first:
        modules = layout.node_models(models)
        _check_options(base, len(modules), seed, timeout, on_peer_failure)
        wrappers.refuse_sharded_base(base, process_group)
        algorithm, compressor = _paired(algorithm, compressor)
        table = layout.parameters(modules[0])
        names = layout.trained_names([layout.parameters(model) for model in modules], base)
        if not names:
            raise ValueError("the base optimizer has nothing to train: unfreeze a parameter")
        rule = {"algorithm": describe(algorithm), "compressor": describe(compressor)}
        first.count = len(modules)
        first.terms = {
            "wire version": messages.VERSION,
            "link version": link.VERSION,
            "model parameter": layout.outline(table),
            "model buffer": layout.outline(layout.buffers(modules[0])),
            "trained parameter": {name: f"number {index}" for index, name in enumerate(names)},
            **rule,
            "sync_init": bool(sync_init),
            "timeout": timeout.total_seconds(),
            "on_peer_failure": on_peer_failure,
        }
    with _Agreement(world) as second:
        graph = Topology(topology, sum(first.counts))
        edges = [torch.from_numpy(column) for column in graph._edges[1:]]
        second.terms = {"topology": f"{graph} with weights {records.digest(edges)[:8]}"}

    like = working_type([table[name] for name in names])
    dtype = np.float64 if like.dtype == torch.float64 else np.float32
    place = Neighborhood(graph, first.counts, world.rank, dtype)
    tolerant = on_peer_failure == "continue"
    transport = Transport(
        world.rank,
        world.connect(place.sources, timeout),
        {peer: len(nodes) for peer, nodes in place.sources.items()},
        names=_rank_names(first.counts),
        hops=world.size if tolerant else _diameter(place),
        timeout=timeout.total_seconds(),
        tolerant=tolerant,
    )
    try:
        terms = rule | second.terms
        job = Job(
            modules,
            base,
            algorithm,
            compressor,
            Channel(place, transport),
            seed,
            like,
            terms,
            world.identifier,
        )
        job.begin(sync_init, world.bytes_sent)
    except BaseException:
        transport.close()
        raise
    return job


class _Agreement:
    """On leaving the block, every rank learns whether all ranks got through with equal `terms`."""

    def __init__(self, world: World) -> None:
        self.world, self.count = world, 0
        self.terms: dict[str, Any] = {}
        self.counts: list[int] = []

    def __enter__(self) -> "_Agreement":
        return self

    def __exit__(self, _kind: Any, error: BaseException | None, _traceback: Any) -> None:
        if error is not None and not isinstance(error, Exception):
            return
        mine = {"error": error and repr(error), "count": self.count, "terms": self.terms}
        reports = [json.loads(data) for data in self.world.gather(json.dumps(mine).encode())]
        if error is not None:
            return
        for rank, report in enumerate(reports):
            if report["error"]:
                raise ValueError(f"rank {rank} could not start: {report['error']}")
        for rank, report in enumerate(reports):
            if fault := layout.difference(reports[0]["terms"], report["terms"]):
                raise ValueError(
                    f"the ranks disagree: {fault[0]} is {fault[1]} on rank 0 but {fault[2]} on "
                    f"rank {rank}. Run the same release, model and arguments on all ranks"
                )
        self.counts = [report["count"] for report in reports]


def _check_options(base: Any, nodes: int, seed: int, timeout: Any, on_peer_failure: str) -> None:
    if not isinstance(base, Optimizer) or hasattr(base, "_job"):
        raise TypeError(
            f"optimizer is a {type(base).__name__}: pass a plain torch optimizer, such as "
            "torch.optim.SGD(model.parameters(), lr=0.1)"
        )
    if isinstance(base, torch.optim.LBFGS) and nodes > 1:
        raise ValueError(
            "LBFGS treats all its parameters as one problem, which would couple the replicas: run "
            "one node a process, or use another optimizer"
        )
    if integer("seed", seed, 0) >= 2**64:
        raise ValueError(f"seed={seed} is too large: pass an integer below 2**64")
    if not isinstance(timeout, timedelta) or timeout <= timedelta(0):
        raise ValueError(f"timeout={timeout!r} is invalid: pass a positive datetime.timedelta")
    if on_peer_failure not in ("raise", "continue"):
        raise ValueError(
            f"on_peer_failure={on_peer_failure!r} is unknown: use 'raise' or 'continue'"
        )


def _paired(algorithm: Any, compressor: Any) -> tuple[Algorithm, Compressor]:
    algorithm = ADC() if algorithm is None else algorithm
    if not isinstance(algorithm, Algorithm):
        raise TypeError(
            f"algorithm={algorithm!r} is invalid: pass an instance, like algorithms.ADC()"
        )
    compressor = algorithm.default_compressor() if compressor is None else compressor
    if not isinstance(compressor, Compressor):
        raise TypeError(
            f"compressor={compressor!r} is invalid: pass an instance, like compressors.Sign()"
        )
    bound = getattr(compressor, "error_bound", None)
    if not hasattr(compressor, "unbiased") or bound not in ("absolute", "relative"):
        raise TypeError(
            f"{type(compressor).__name__} must declare `unbiased` as True or False, and "
            '`error_bound` as "absolute" or "relative"'
        )
    algorithm.check(compressor)
    return algorithm, compressor


def _rank_names(counts: list[int]) -> list[str]:
    names, first = [], 0
    for rank, count in enumerate(counts):
        nodes = f"node {first}" if count == 1 else f"nodes {first} to {first + count - 1}"
        names.append(f"{nodes} (rank {rank})")
        first += count
    return names


def _diameter(place: Neighborhood) -> int:
    """The most links between any two ranks."""
    import networkx

    _, sources, targets, _ = place.topology._edges
    pairs = set(zip(place.owners[sources].tolist(), place.owners[targets].tolist(), strict=True))
    return int(networkx.diameter(networkx.from_edgelist(pairs))) if pairs else 0
