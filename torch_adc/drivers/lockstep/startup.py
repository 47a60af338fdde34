"""Builds the lock-step driver, so that either all ranks agree on the job or all raise."""

import secrets
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch

from ... import interrupts, shards, transport
from ...algorithms import SharedADC
from ...errors import PeerError
from ...exchanges.neighborhood import Neighborhood
from ...parameters import layout, plain
from ...parameters.base_optimizer import BaseOptimizer
from ...parameters.frozen import with_scales
from ...topology import Topology
from ...transport.base import gather_json
from ...wire import records
from ..options import Options, Plan, plan
from .collectives import LinkedCall
from .driver import LockstepDriver
from .peers import Peers
from .shared_driver import SharedDriver

_Result = TypeVar("_Result")


def start(
    models: Any, base: BaseOptimizer, world: transport.Rendezvous, options: Options
) -> LockstepDriver:
    def check_arguments(report: dict[str, Any]) -> Plan:
        planned = plan(models, base, options)
        report["count"], report["identifier"] = len(planned.models.modules), secrets.token_hex(8)
        report["terms"] = {
            "link version": transport.VERSION,
            **planned.full_config,
            "sync_init": bool(options.sync_init),
            "timeout": options.timeout.total_seconds(),
            "on_peer_failure": options.on_peer_failure,
        }
        return planned

    def build_graph(report: dict[str, Any]) -> Topology:
        default = "complete" if is_shared else "ring"
        graph = Topology(default if options.topology is None else options.topology, sum(counts))
        planned.algorithm.check_topology(graph)
        digest = records.digest([torch.from_numpy(column) for column in graph.edges[1:]])
        report["terms"] = {"topology": f"{graph} with weights {digest[:8]}"}
        # A shared model uses no weights, and its checkpoints fit any number of nodes.
        planned.config.update({"topology": default} if is_shared else report["terms"])
        return graph

    planned, reports = _agreed(world, check_arguments)
    is_shared = isinstance(planned.algorithm, SharedADC)
    counts, dtype = [report["count"] for report in reports], planned.models.like.dtype
    graph, _ = _agreed(world, build_graph)
    place = Neighborhood(
        graph, counts, world.rank, np.float64 if dtype.itemsize == 8 else np.float32
    )
    peers = _connect(world, place, options, dense=is_shared)
    try:
        kind = SharedDriver if is_shared else LockstepDriver
        driver = kind(planned, place, peers, reports[0]["identifier"])
        copied = _copy_first_node(planned.models.modules, peers) if options.sync_init else 0
        driver.traffic.startup_on_links = peers.transport.bytes_sent
        driver.traffic.startup_elsewhere = world.bytes_sent + copied
        driver.start(identical=options.sync_init)
    except BaseException:
        peers.close()
        raise
    return driver


def _agreed(
    world: transport.Rendezvous, work: Callable[[dict[str, Any]], _Result]
) -> tuple[_Result, list[dict[str, Any]]]:
    """Have `work` fill in a report on each rank, and return its result and all reports.

    All ranks raise if it fails on one, or if the reports' "terms" differ. Every release uses these
    keys, so that ranks of two releases can tell each other why they cannot work together.
    """
    report: dict[str, Any] = {"error": None}
    try:
        result = work(report)
    except Exception as error:
        gather_json(world, {"error": repr(error)})
        raise
    reports = gather_json(world, report)
    for rank, each in enumerate(reports):
        if each["error"]:
            raise ValueError(f"rank {rank} could not start: {each['error']}")
    for rank, each in enumerate(reports):
        if fault := layout.difference(reports[0]["terms"], each["terms"]):
            raise ValueError(
                f"the ranks disagree: {fault[0]} is {fault[1]} on rank 0 but {fault[2]} on rank "
                f"{rank}. Run the same release, model and arguments on all ranks"
            )
    return result, reports


def _connect(
    world: transport.Rendezvous, place: Neighborhood, options: Options, dense: bool
) -> Peers:
    tolerant, names = options.on_peer_failure == "continue", []
    for rank in range(world.size):
        first, last = np.flatnonzero(place.ranks == rank)[[0, -1]]
        nodes = f"node {first}" if first == last else f"nodes {first} to {last}"
        names.append(f"{nodes} (rank {rank})")
    bursts = {peer: len(nodes) for peer, nodes in place.sources.items()}
    return Peers(
        world.connect(bursts, options.timeout, dense),
        list(bursts),
        rank=world.rank,
        names=names,
        hops=world.size if tolerant else _diameter(place),
        timeout=options.timeout.total_seconds(),
        tolerant=tolerant,
    )


def _diameter(place: Neighborhood) -> int:
    """Return the most links between any two ranks."""
    import networkx

    _, sources, targets, _ = place.topology.edges
    pairs = set(zip(place.ranks[sources].tolist(), place.ranks[targets].tolist(), strict=True))
    return int(networkx.diameter(networkx.from_edgelist(pairs))) if pairs else 0


@interrupts.deferred
@torch.no_grad()
def _copy_first_node(modules: list[torch.nn.Module], peers: Peers) -> int:
    """Give every node the tensors of node 0, and return the bytes copied between local nodes."""
    tables = (with_scales(m, layout.parameters(m)) | layout.buffers(m) for m in modules)
    states, copied = list(map(shards.local_parts, tables)), 0
    first = states[0] | (_from_first_rank(peers, states[0]) if peers.live else {})
    for state in states:
        for name, tensor in state.items():
            if not plain.equal(tensor, first[name]):
                tensor.copy_(first[name].to_sparse() if tensor.is_sparse else first[name])
                copied += 0 if state is states[0] else tensor.nbytes
    return copied


def _from_first_rank(peers: Peers, table: layout.Table) -> layout.Table:
    """Fetch only the tensors that differ between ranks, as a frozen model's seldom do."""
    call = LinkedCall("start-up", peers)
    digests = {name: records.digest(tensor) for name, tensor in sorted(table.items())}
    if len(set(call.gather(records.digest(digests)).values())) == 1:
        return {}
    alike = call.reduce(digests, layout.common)
    offer = {name: table[name] for name in digests if name not in alike and peers.rank == 0}
    if not (given := call.reduce(offer, lambda a, b: a or b)):
        raise PeerError("node 0 was lost before it could share its parameters: start again")
    return given
