"""Builds the swarm driver, and waits until the member has founded a swarm or has its weights."""

import contextlib
from dataclasses import replace
from typing import Any

from ... import shards
from ...algorithms import LinkAlgorithm, SharedADC
from ...errors import PeerError
from ...parameters import layout
from ...parameters.base_optimizer import BaseOptimizer
from ...reporting import printable
from ...transport.mesh import ConfigMismatch, Mesh
from ...wire.membership import VERSION, VERSION_KEY, other_version
from ..options import Options, plan
from . import description
from .driver import SwarmDriver
from .pairwise.driver import PairwiseDriver
from .shared.driver import SharedSwarmDriver

_POLL = 0.05  # The progress is looked at after so many seconds.
_GRAPHS = None, "ring", "complete"  # These are the defaults of lock-step.
_COPIES = 8  # With a base optimizer's copies, a message may be so many times as long as the model.


def start(models: Any, base: BaseOptimizer, mesh: Mesh, options: Options) -> SwarmDriver:
    """Enter a swarm. Wrong arguments leave the mesh as it was, and any later failure closes it."""
    if any(shards.site_of(model.parameters()) for model in layout.node_models(models)):
        raise ValueError(
            "the ranks of a sharded model have to step together, which members of a swarm do "
            "not: link the sites with process_group=, or give each device a whole model"
        )
    if options.algorithm is None:
        options = replace(options, algorithm=SharedADC("auto"))
    planned = plan(models, base, options)
    if not isinstance(algorithm := planned.algorithm, SharedADC | LinkAlgorithm):
        raise ValueError(
            f"{planned.config['algorithm']} needs all nodes in lock-step, which a swarm's are not: "
            "leave out algorithm= for SharedADC, pass LowRankADC(), or use torch.distributed "
            "without swarm="
        )
    if (nodes := len(planned.models.modules)) > 1:
        raise ValueError(f"a member of a swarm is one node, not {nodes}: pass a single model")
    if not isinstance(options.topology, str | None) or options.topology not in _GRAPHS:
        raise ValueError("a swarm keeps its own graph: leave out topology=")
    if not options.sync_init:
        raise ValueError("a newcomer always takes the swarm's weights: leave out sync_init=")
    planned.config["topology"] = "a swarm"
    config = planned.full_config | description.additions(planned.models.modules[0], algorithm)
    driver: SwarmDriver
    if isinstance(algorithm, SharedADC):
        driver = SharedSwarmDriver(planned, algorithm, mesh)
    else:
        driver = PairwiseDriver(planned, algorithm, mesh)
    try:
        tensors = driver.models.tables()[0] | layout.buffers(driver.models.modules[0])
        nbytes = sum(each.numel() * each.element_size() for each in tensors.values())
        mesh.enter(config, longest_message(nbytes), driver.listener)
        _await_weights(driver, mesh, options.timeout.total_seconds())
    except BaseException as error:
        driver.close()
        if isinstance(error, ConfigMismatch):
            raise ValueError(how_it_differs(error)) from None
        raise
    return driver


def longest_message(model_bytes: int) -> int:
    return _COPIES * model_bytes


def _await_weights(driver: SwarmDriver, mesh: Mesh, patience: float) -> None:
    """Wait `patience` seconds for a neighbour in a long step, or the mesh's timeout for a link."""
    with contextlib.ExitStack() as stack:
        bar, last, since = None, driver.download(), mesh.now()
        while not driver.try_to_enter():
            now = driver.download()
            if now != last or mesh.founded() is None:
                last, since = now, mesh.now()
            elif mesh.now() - since > (mesh.timeout if now is None else patience):
                raise PeerError(
                    "this member was let in, but no neighbour gave it the weights: they have "
                    "left, or have none that are finite. Start again, naming a member that trains"
                )
            if now is not None and mesh.watched:
                if bar is None:
                    from tqdm import tqdm

                    bar = stack.enter_context(tqdm(desc="Weights", unit="B", unit_scale=True))
                bar.total = now[1] or bar.total or driver.models.vectors.nbytes
                bar.update(now[0] - bar.n if now[1] else 0)
            mesh.wait(_POLL)
        if bar is not None:
            bar.update(bar.total - bar.n)


def how_it_differs(other: ConfigMismatch) -> str:
    version = other.theirs.get(VERSION_KEY) if isinstance(other.theirs, dict) else None
    if version != VERSION:
        return other_version(other.address, version)
    fault = layout.difference(other.theirs, other.own)
    detail = f"{fault[0]} is {fault[1]} there but {fault[2]} here" if fault else "its order differs"
    return printable(
        f"the swarm at {other.address} trains another model, or in another way: {detail}. Run the "
        "same model and algorithm on all members, or start another swarm"
    )
