"""A job as one self-contained record for each node, and back. docs/checkpoints.md has the format.

A record holds the node's own estimate and its message in flight, never its neighbours'. So saving
waits for nobody, and records fit any arrangement of nodes into processes.
"""

import contextlib
import copy
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.memory import zeros
from ..transport import collectives
from ..wire import records, stand_ins
from . import base_state, layout
from .copies import Copies
from .edits import Edits
from .job import Job
from .meeting import collective
from .vectors import real

FORMAT = 1

Record = dict[str, Any]

_REBUILD = "build the model as it was, with the same pruning and parametrizations"


def _terms(job: Job) -> dict[str, Any]:
    return {
        **job.terms,
        "base optimizer": type(job.base).__name__,
        "model parameter": layout.outline(layout.parameters(job.models[0])),
    }


def seal(record: Record) -> Record:
    content, kinds = stand_ins.flatten(record)
    content |= {"kinds": kinds} if kinds else {}
    return content | {"digest": records.digest(content)}


def sealed(exported: dict[int, Record]) -> dict[int, Record]:
    return {node: seal(record) for node, record in exported.items()}


def export(job: Job, *, whole: bool) -> dict[int, Record]:
    """Unsealed records of the local nodes. `whole` adds their models and base optimizer state."""
    job.track()
    nodes, channel, tables = job.nodes, job.channel, job.tables()
    terms, peak = _terms(job), nodes._peak()
    bases = base_state.split(job.base, tables) if whole else []
    exported = {}
    for row, node in enumerate(job.place.local):
        message = bytearray(channel.outbox[row]) if channel.outbox else None
        exported[node] = {
            "format": FORMAT,
            "node": node,
            "terms": terms,
            "step": nodes.step,
            "sequence": channel.sequence,
            "seed": int(nodes._seed),
            "trained": layout.names_of(job.vectors.tensors[row], tables[row]),
            "estimate": nodes.estimates[row].clone(),
            "memory": {name: rows[row].clone() for name, rows in nodes._memory.items()},
            "scalars": {name: torch.tensor(rows[row]) for name, rows in nodes._scalars.items()},
            "message": message and torch.frombuffer(message, dtype=torch.uint8),
            "bytes_sent": int(channel.bytes_sent[row]),
            "bytes_uncompressed": int(channel.bytes_uncompressed[row]),
            "max_transmitted": float(peak),
            "amplification": float(nodes._amplification),
        }
        if job.copies.verdicts:
            exported[node]["copies"] = dict(sorted(job.copies.verdicts.items()))
        if job.edits.samples:
            exported[node]["samples"] = [torch.tensor(rows[row]) for rows in job.edits.samples]
        if whole:
            model = job.models[row].state_dict()
            exported[node]["model"] = {
                layout.plain_name(key): value for key, value in model.items()
            }
            exported[node]["optimizer"] = bases[row]
    return exported


@collective("consolidate_state_dict()")
def consolidate(job: Job, to: int) -> None:
    mine = sealed(export(job, whole=True))
    nodes = collectives.fold(job.transport, "consolidate_state_dict()", mine, dict.__or__, to=to)
    job.consolidated = dict(sorted(nodes.items())) if job.transport.rank == to else None


def verify(record: Any, node: int, source: str) -> Record:
    """Check that a sealed record is whole, in a known format and the given node's, and open it."""
    if not isinstance(record, dict) or "format" not in record:
        raise ValueError(f"{source} is damaged, or was not written by torch_adc")
    if record["format"] != FORMAT:
        raise ValueError(
            f"{source} has format {record['format']}, and this release reads format {FORMAT}: "
            "upgrade torch_adc"
        )
    content = {key: value for key, value in record.items() if key != "digest"}
    if records.digest(content) != record.get("digest"):
        raise ValueError(f"{source} is damaged: its contents do not match their digest")
    if record["node"] != node:
        raise ValueError(f"{source} belongs to node {record['node']}, not to node {node}")
    kinds = content.pop("kinds", {})
    return stand_ins.restore(content, kinds) | {"digest": record["digest"]}


def fits(job: Job, record: Record, node: int) -> bool:
    """Whether a whole record is of a job like this one. It need not have been verified."""
    table = job.tables()[node - job.place.local.start if node in job.place.local else 0]
    given = {id(p) for group in job.base.param_groups for p in group["params"]}
    names = {name for name, p in table.items() if id(p) in given}
    return record["terms"] == _terms(job) and set(record["optimizer"]["group_of"]) == names


def check_terms(job: Job, record: Record) -> None:
    if fault := layout.difference(record["terms"], _terms(job)):
        raise ValueError(
            f"the saved state is for another job: {fault[0]} is {fault[1]} there but {fault[2]} "
            "here. Build the same job, with any pruning or parametrization that it had by then, "
            "or load only the models' weights and start a new optimizer"
        )


def _mark(record: Record) -> tuple[Any, ...]:
    return record["step"], record["sequence"], record["terms"], len(record["estimate"])


def _trained(record: Record, table: dict[str, Tensor]) -> list[Tensor]:
    """A format 1 record may call a parameter what it was before pruning or a parametrization."""
    tensors = []
    for name in record["trained"]:
        path, dot, last = name.rpartition(".")
        names = name, f"{name}_orig", f"{path}{dot}parametrizations.{last}.original"
        found = [table[each] for each in (*names, name.removesuffix("_orig")) if each in table]
        if not found:
            raise ValueError(f"the saved state trains {name}, which this model lacks: {_REBUILD}")
        tensors.append(found[0])
    if sum(real(tensor).numel() for tensor in tensors) != len(record["estimate"]):
        raise ValueError(f"the saved state trains parameters of other sizes: {_REBUILD}")
    return tensors


@contextlib.contextmanager
def loading(job: Job) -> Iterator[contextlib.ExitStack]:
    """Yields where to note how each change is undone, which happens if the block fails."""
    with torch.inference_mode(False), contextlib.ExitStack() as undo:
        nodes_were = job.nodes.estimates
        yield undo
        undo.pop_all()
    for listener in job.on_load if job.nodes.estimates is not nodes_were else ():
        listener()


def prepare(job: Job, saved: list[Record]) -> Callable[[contextlib.ExitStack], None]:
    """Check that verified records, one a local node, fit the job. Returns what loads them."""
    first = saved[0]
    check_terms(job, first)
    for record in saved:
        if _mark(record) != _mark(first):
            raise ValueError(
                f"the saved state is mixed: node {first['node']} is at step {first['step']} "
                f"and node {record['node']} at step {record['step']} of another. Load one save"
            )
    if first["estimate"].dtype != job.nodes.estimates.dtype:
        raise ValueError(
            f"the saved state was kept in {first['estimate'].dtype}, and this optimizer keeps "
            f"{job.nodes.estimates.dtype}: wrap the model in the dtype it was first wrapped in"
        )
    trained = [_trained(record, table) for record, table in zip(saved, job.tables(), strict=True)]
    if "model" not in first:
        return partial(_load_gossip, job, saved, trained)
    base = base_state.join(job.base, job.tables(), [record["optimizer"] for record in saved])
    weights = [_fitted(model, r["model"]) for model, r in zip(job.models, saved, strict=True)]

    def load(undo: contextlib.ExitStack) -> None:
        base_state.load(job.base, copy.deepcopy(base), undo)
        for model, state in zip(job.models, weights, strict=True):
            _load_model(model, state, undo)
        _load_gossip(job, saved, trained, undo)

    return load


def _fitted(model: torch.nn.Module, saved: Mapping[str, Any]) -> dict[str, Any]:
    """Shapes are left to the model's own loading, as some modules resize their buffers there."""
    current, buffers = model.state_dict(), layout.buffers(model)
    plain = {layout.plain_name(key): value for key, value in current.items()}
    entries = (
        {
            key: getattr(value, "dtype", None) if key in buffers else "present"
            for key, value in state.items()
        }
        for state in (saved, plain)
    )
    if fault := layout.difference(*entries):
        raise ValueError(
            f"the saved state is for another model: {fault[0]} is {fault[1]} there but "
            f"{fault[2]} here. To load it, {_REBUILD}"
        )
    fitted = OrderedDict((key, saved[layout.plain_name(key)]) for key in current)
    vars(fitted).update(getattr(current, "__dict__", {}))  # the modules' versions
    return fitted


def _load_model(model: torch.nn.Module, state: dict[str, Any], undo: contextlib.ExitStack) -> None:
    before = copy.deepcopy(model.state_dict())

    @torch.no_grad()
    def put_back() -> None:
        try:
            model.load_state_dict(before)
        except Exception:  # what failed the load fails again, and is about to be raised
            for key, tensor in model.state_dict().items():
                if isinstance(tensor, Tensor) and tensor.shape == before[key].shape:
                    tensor.copy_(before[key])

    undo.callback(put_back)
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        raise ValueError(f"the model refused its saved state: {error}") from error


def _load_gossip(
    job: Job, saved: list[Record], trained: list[list[Tensor]], undo: contextlib.ExitStack
) -> None:
    """Attributes are rebound and never changed in place, which makes this easy to undo."""
    nodes, channel, first = job.nodes, job.channel, saved[0]
    like, size = nodes.estimates, len(first["estimate"])
    for part in job, nodes, channel:
        undo.callback(vars(part).update, dict(vars(part)))
    job.train(trained)
    nodes.step, nodes._seed = first["step"], first["seed"]
    nodes.estimates = zeros(like, len(like), size)
    for row, record in enumerate(saved):
        nodes.estimates[row] = record["estimate"]
    nodes._memory = {
        name: torch.stack([record["memory"][name] for record in saved]).to(like.device)
        for name in first["memory"]
    }
    nodes._scalars = {
        name: np.stack([record["scalars"][name].cpu().numpy() for record in saved])
        for name in first["scalars"]
    }
    job.copies = Copies(job.base, first.get("copies"))
    job.edits, nodes._jumps = Edits(), None
    nodes._sends_differences = all("samples" in record for record in saved)
    if nodes._sends_differences:
        earlier, last = (np.stack([r["samples"][i].cpu().numpy() for r in saved]) for i in (0, 1))
        job.edits = Edits((earlier, last))
    nodes._amplification = first["amplification"]
    nodes._peak = partial(float, max(record["max_transmitted"] for record in saved))
    outbox = [r["message"].cpu().numpy().tobytes() for r in saved if r["message"] is not None]
    channel.restore(first["sequence"], outbox, size)
    channel.bytes_sent = np.array([record["bytes_sent"] for record in saved])
    channel.bytes_uncompressed = np.array([record["bytes_uncompressed"] for record in saved])
    job.resuming, job.consolidated = bool(job.place.sources), None


def load(job: Job, state_dict: Mapping[str, Any]) -> None:
    """Load the output of `DecentralizedOptimizer.state_dict`, or change nothing."""
    held, local = state_dict["nodes"], job.place.local
    for node, record in list(held.items())[:1]:
        check_terms(job, verify(record, node, f"the state of node {node}"))
    if missing := [node for node in local if node not in held]:
        raise ValueError(
            f"this is the state of nodes {list(held)}, and node {missing[0]} needs its own: save "
            "and load one state_dict() a rank, or use save_checkpoint"
        )
    saved = [verify(held[node], node, f"the state of node {node}") for node in local]
    finish, whole = prepare(job, saved), "model" in saved[0]
    if not whole and list(held) != list(local):
        raise ValueError(
            f"this state_dict() has nodes {list(held)} and this process has nodes "
            f"{list(local)}: use save_checkpoint to arrange nodes anew"
        )
    with loading(job) as undo:
        if not whole:
            base_state.load(job.base, {k: v for k, v in state_dict.items() if k != "nodes"}, undo)
            current = (seal(record)["digest"] for record in export(job, whole=False).values())
            if all(digest == r["digest"] for digest, r in zip(current, saved, strict=True)):
                return  # a round trip, as Accelerate makes, need not involve the neighbours
        finish(undo)


def warm_start(job: Job, state_dict: dict[str, Any]) -> None:
    """Load a state of the base optimizer alone, or change nothing."""
    with loading(job) as undo:
        base_state.load(job.base, state_dict, undo, keep_dtypes=False)
