"""From a constructor's arguments to a running job, with all ranks agreeing or all raising."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from .. import interrupts, shards, transport
from ..algorithms import Algorithm, LinkAlgorithm
from ..compressors import Compressor
from ..errors import PeerError
from ..settings import describe
from ..topology import Topology
from ..wire import messages, records
from . import reshaping
from .agreement import Agreement
from .base import Base, Table
from .broadcast.scheme import Broadcast
from .job import Job
from .network import collectives
from .network.neighborhood import Neighborhood
from .network.peers import Peers
from .options import Options
from .pairwise.scheme import Pairwise
from .parameters import layout, plain
from .parameters.frozen import FrozenChanges, with_scales
from .parameters.hyperparameters import hyperparameters
from .parameters.roster import Roster
from .parameters.vectors import Vectors, real, working_type
from .scheme import Scheme
from .state import RuleState
from .stopping import Stop


class Plan(NamedTuple):
    """The arguments, once they are known to fit each other.

    Attributes:
        like: as `working_type` gives it.
        rule: the algorithm, the compressor and any shard, in words.
        terms: those, and all else that nodes must have in common on any network.
    """

    modules: list[nn.Module]
    base: Base
    algorithm: Algorithm
    compressor: Compressor
    like: torch.Tensor
    rule: dict[str, str]
    terms: dict[str, Any]


def plan(models: Any, base: Base, options: Options) -> Plan:
    modules = layout.node_models(models)
    base.check(len(modules))
    options.check()
    algorithm, compressor = options.rule()
    tables = [layout.parameters(model) for model in modules]
    names = layout.trained_names(tables, base)
    if not names:
        raise ValueError("the base optimizer has nothing to train: unfreeze a parameter")
    reshaping.require_size(sum(real(tables[0][name]).numel() for name in names))
    rule = {"algorithm": describe(algorithm), "compressor": describe(compressor)}
    terms = {
        "wire version": messages.VERSION,
        "model parameter": layout.outline(tables[0]),
        "model buffer": layout.outline(layout.buffers(modules[0])),
        "trained parameter": {name: f"number {index}" for index, name in enumerate(names)},
        "model setting": hyperparameters(modules[0]),
        **rule,
    }
    if site := shards.site_of(tables[0].values()):
        if len(modules) > 1:
            raise ValueError("a sharded model is one node: pass it alone")
        rule["shard"], terms = site.name, {"shard": site.name} | terms
    like = working_type([tables[0][name] for name in names], options.offload)
    return Plan(modules, base, algorithm, compressor, like, rule, terms)


def start(models: Any, base: Base, world: transport.Rendezvous, options: Options) -> Job:
    with Agreement(world) as first:
        planned = plan(models, base, options)
        algorithm = planned.algorithm
        scheme = (
            Pairwise(algorithm)
            if isinstance(algorithm, LinkAlgorithm)
            else Broadcast(algorithm, planned.compressor)
        )
        first.count = len(planned.modules)
        first.terms = {
            "link version": transport.VERSION,
            **planned.terms,
            "sync_init": bool(options.sync_init),
            "timeout": options.timeout.total_seconds(),
            "on_peer_failure": options.on_peer_failure,
        }
    with Agreement(world) as second:
        graph = Topology(options.topology, sum(first.counts))
        algorithm.check_topology(graph)
        edges = [torch.from_numpy(column) for column in graph.edges[1:]]
        second.terms = {"topology": f"{graph} with weights {records.digest(edges)[:8]}"}

    place = neighborhood(planned, graph, first.counts, world.rank)
    return assemble(planned, scheme, place, world, options, second.terms, first.identifier)


def neighborhood(planned: Plan, graph: Topology, counts: list[int], rank: int) -> Neighborhood:
    dtype = np.float64 if planned.like.dtype == torch.float64 else np.float32
    return Neighborhood(graph, counts, rank, dtype)


def assemble(
    planned: Plan,
    scheme: Scheme,
    place: Neighborhood,
    world: transport.Rendezvous,
    options: Options,
    graph_terms: dict[str, str],
    identifier: str,
) -> Job:
    """Open the links, and make the job ready for its first step. Collective."""
    modules, base, like = planned.modules, planned.base, planned.like
    peers = _connect(world, place, options)
    try:
        job = Job(
            models=modules,
            base=base,
            scheme=scheme,
            terms=planned.rule | graph_terms,
            settings=planned.terms["model setting"],
            identifier=identifier,
            run=identifier,
            place=place,
            peers=peers,
            channel=scheme.channel(place, peers),
            stop=Stop(peers),
            state=RuleState(
                seed=options.seed % 2**63, estimates=like.new_empty(scheme.rows(place), 0)
            ),
            vectors=Vectors([], [[] for _ in modules], base, like),
            roster=Roster(modules, base),
            frozen_changes=[FrozenChanges() for _ in modules],
        )
        job.channel.traffic.startup_elsewhere = world.bytes_sent
        _begin(job, options.sync_init)
    except BaseException:
        peers.close()
        raise
    return job


def _connect(world: transport.Rendezvous, place: Neighborhood, options: Options) -> Peers:
    tolerant = options.on_peer_failure == "continue"
    bursts = {peer: len(nodes) for peer, nodes in place.sources.items()}
    return Peers(
        world.connect(bursts, options.timeout),
        list(bursts),
        rank=world.rank,
        names=place.rank_names(),
        hops=world.size if tolerant else place.diameter(),
        timeout=options.timeout.total_seconds(),
        tolerant=tolerant,
    )


@interrupts.deferred
@torch.no_grad()
def _begin(job: Job, sync_init: bool) -> None:
    if sync_init:
        _copy_first_node(job)
    reshaping.follow(job, identical=sync_init)
    for changes, frozen in zip(job.frozen_changes, job.frozen(), strict=True):
        changes.note(frozen)


def _unlike(peers: Peers, table: Table) -> list[str]:
    """The tensors that differ between ranks. A frozen, pretrained model's seldom do."""
    mine = {name: records.digest(tensor) for name, tensor in sorted(table.items())}
    if len(set(collectives.gather(peers, "start-up", records.digest(mine)).values())) == 1:
        return []
    alike = collectives.fold(peers, "start-up", mine, layout.common)
    return [name for name in mine if name not in alike]


def _copy_first_node(job: Job) -> None:
    """Give every node the parameters and buffers of node 0, sending them only if need be."""
    tables = (with_scales(m, layout.parameters(m)) | layout.buffers(m) for m in job.models)
    states = list(map(shards.local_parts, tables))
    first, peers = states[0], job.peers
    with job.channel.counted_as_startup():
        if peers.live and (unlike := _unlike(peers, first)):
            offer = {name: first[name] for name in unlike} if peers.rank == 0 else {}
            if not (given := collectives.fold(peers, "start-up", offer, lambda a, b: a or b)):
                raise PeerError("node 0 was lost before it could share its parameters: start again")
            first = first | given
    for state in states:
        for name, tensor in state.items():
            if not plain.equal(tensor, first[name]):
                tensor.copy_(first[name].to_sparse() if tensor.is_sparse else first[name])
                job.channel.traffic.startup_elsewhere += 0 if state is states[0] else tensor.nbytes
