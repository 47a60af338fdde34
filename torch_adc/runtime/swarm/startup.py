"""From a constructor's arguments to a member that has founded a swarm, or has its weights."""

import contextlib
from typing import Any

from ... import interrupts, shards
from ...algorithms import LinkAlgorithm
from ...errors import PeerError
from ...topology import Topology
from ...transport import Alone
from ...transport.mesh import Mesh, OtherTerms
from .. import startup
from ..base import Base
from ..job import Job
from ..options import Options
from ..parameters import layout
from .scheme import Swarming

_POLL = 0.05  # seconds between looks at the progress
_COPIES = 8  # times its bytes, that a model's tally may take with a base optimizer's own copies


def start(models: Any, base: Base, mesh: Mesh, options: Options) -> Job:
    """A mistake in the arguments leaves the mesh as it was. Any later failure closes it."""
    if any(shards.site_of(model.parameters()) for model in layout.node_models(models)):
        raise ValueError(
            "the ranks of a sharded model have to step together, which members of a swarm do "
            "not: link the sites with process_group=, or give each device a whole model"
        )
    plan = startup.plan(models, base, options)
    if not isinstance(plan.algorithm, LinkAlgorithm):
        raise ValueError(
            f"{plan.rule['algorithm']} needs all nodes in lock-step, which a swarm's are not: pass "
            "algorithm=torch_adc.algorithms.LowRankADC(), or use torch.distributed without swarm="
        )
    _refuse_what_has_no_meaning(len(plan.modules), options)
    scheme = Swarming(plan.algorithm, mesh)
    place = startup.neighborhood(plan, Topology("complete", 1), [1], 0)
    place.alone = False
    job = startup.assemble(
        plan, scheme, place, Alone(), options, {"topology": "a swarm"}, identifier=mesh.id
    )
    scheme.bind(job)
    try:
        tensors = job.tables()[0] | layout.buffers(plan.modules[0])
        longest = _COPIES * sum(each.numel() * each.element_size() for each in tensors.values())
        mesh.enter(plan.terms, longest, scheme.post)
        _await_weights(job, scheme, mesh, options.timeout.total_seconds())
    except OtherTerms as other:
        job.close()
        raise ValueError(_how_it_differs(other)) from None
    except BaseException:
        job.close()
        raise
    return job


def _refuse_what_has_no_meaning(models: int, options: Options) -> None:
    if models > 1:
        raise ValueError(f"a member of a swarm is one node, not {models}: pass a single model")
    if not isinstance(options.topology, str) or options.topology != "ring":
        raise ValueError("a swarm keeps its own graph: leave out topology=")
    if not options.sync_init:
        raise ValueError("a newcomer always takes the swarm's weights: leave out sync_init=")


def _await_weights(job: Job, scheme: Swarming, mesh: Mesh, patience: float) -> None:
    """A neighbour may be in a long step. With none, it is the mesh's timeout that counts."""
    with contextlib.ExitStack() as stack:
        bar, last, since = None, scheme.download(), mesh.now()
        while not interrupts.deferred(scheme.try_to_enter)(job):
            now = scheme.download()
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
                bar.total = now[1] or bar.total or job.vectors.nbytes
                bar.update(now[0] - bar.n if now[1] else 0)
            mesh.wait(_POLL)
        if bar is not None:
            bar.update(bar.total - bar.n)


def _how_it_differs(other: OtherTerms) -> str:
    fault = layout.difference(other.terms, other.own)
    detail = f"{fault[0]} is {fault[1]} there but {fault[2]} here" if fault else "its order differs"
    return (
        f"the swarm at {other.address} trains another model, or in another way: {detail}. Run the "
        "same release, model and algorithm on all members"
    )
