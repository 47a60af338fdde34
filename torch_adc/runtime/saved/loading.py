"""From records back to a job: first every check, then changes that can all be undone."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...kernels.memory import zeros
from .. import meeting, reshaping
from ..base import Load, Table, given
from ..job import Job
from ..parameters import layout
from ..parameters.edits import Edits
from ..parameters.vectors import real
from ..resuming import resume
from ..state import RuleState
from . import exporting, models
from .record import Label, NodeRecord, stacked

# A run of release 0.2.0 goes on with the default compressor that ADC had then.
_FORMER_DEFAULTS = {("RandomRounding(step=1.0)", "AdaptiveRounding(step=1.0)")}


def _expected_terms(job: Job, saved: dict[str, Any]) -> dict[str, Any]:
    terms = exporting.terms(job)
    if (saved["compressor"], terms["compressor"]) in _FORMER_DEFAULTS:
        terms["compressor"] = saved["compressor"]
    return terms


def fits(job: Job, label: Label, node: int) -> bool:
    """Whether a node's file is of a job like this one."""
    model = job.models[node - job.place.local.start if node in job.place.local else 0]
    trainable = set(map(id, given(job.base)))
    names = {name for name, p in layout.parameters(model).items() if id(p) in trainable}
    return label.terms == _expected_terms(job, label.terms) and label.given == names


def is_same_run(job: Job, label: Label) -> bool:
    return label.run == job.run


def check_terms(job: Job, record: NodeRecord) -> None:
    # Only settings that both have count, as another release of a library may name others.
    settings = {name: job.settings.get(name, v) for name, v in (record.settings or {}).items()}
    fault = layout.difference(record.terms, _expected_terms(job, record.terms))
    if fault := fault or layout.difference(record.settings or {}, settings):
        raise ValueError(
            f"the saved state is for another job: {fault[0]} is {fault[1]} there but {fault[2]} "
            "here. Build the same job, with any pruning or parametrization that it had by then, "
            "or load only the models' weights and start a new optimizer"
        )


@contextlib.contextmanager
def transaction(job: Job) -> Iterator[contextlib.ExitStack]:
    """Yields where to note how each change is undone, which happens if the block fails."""
    state = job.state
    with job.scheme.exclusive():
        with torch.inference_mode(False), contextlib.ExitStack() as undo:
            yield undo
            undo.pop_all()
        if job.state is not state:
            job.scheme.let_go(job)
            for listener in job.on_load:
                listener()


def load_together(job: Job, call: str, saved: list[NodeRecord]) -> None:
    """Within a collective call: load on all ranks, or on none."""
    with transaction(job) as undo:
        meeting.together(job, call, lambda: prepare(job, saved)(undo))
        resume(job)
        job.channel.settle()


def prepare(job: Job, saved: list[NodeRecord]) -> Load:
    """Check that records, one for each local node, fit the job. Returns what loads them."""
    first, tables = saved[0], job.tables()
    check_terms(job, first)
    for record in saved:
        if _mark(record) != _mark(first):
            raise ValueError(
                f"the saved state is mixed: node {first.node} is at step {first.step} and node "
                f"{record.node} at step {record.step} of another. Load one save"
            )
    if first.estimate.dtype != job.state.estimates.dtype:
        raise ValueError(
            f"the saved state was kept in {first.estimate.dtype}, and this optimizer keeps "
            f"{job.state.estimates.dtype}: wrap the model in the dtype it was first wrapped in"
        )
    trained = list(map(_trained, saved, tables))
    loads: list[Load] = []
    if first.model is not None:
        loads.append(job.base.prepare(tables, [record.optimizer or {} for record in saved]))
        for model, record in zip(job.models, saved, strict=True):
            loads.append(models.prepare(model, record.model or {}, record.unlisted or {}))

    def load(undo: contextlib.ExitStack) -> None:
        for each in loads:
            each(undo)
        _load_gossip(job, saved, trained, undo)

    return load


def _mark(record: NodeRecord) -> tuple[Any, ...]:
    return record.run, record.step, record.sequence, record.terms, len(record.estimate)


def _trained(record: NodeRecord, table: Table) -> list[Tensor]:
    """A format 1 record may call a parameter what it was before pruning or a parametrization."""
    tensors = []
    for name in record.trained:
        path, dot, last = name.rpartition(".")
        names = name, f"{name}_orig", f"{path}{dot}parametrizations.{last}.original"
        found = [table[each] for each in (*names, name.removesuffix("_orig")) if each in table]
        if not found:
            raise ValueError(f"the saved state trains {name}, which is missing: {models.REBUILD}")
        tensors.append(found[0])
    if sum(real(tensor).numel() for tensor in tensors) != len(record.estimate):
        raise ValueError(f"the saved state trains parameters of other sizes: {models.REBUILD}")
    return tensors


def _load_gossip(
    job: Job, saved: list[NodeRecord], trained: list[list[Tensor]], undo: contextlib.ExitStack
) -> None:
    """The job's parts are replaced and never changed, which makes this easy to undo."""
    first = saved[0]
    undo.callback(vars(job).update, dict(vars(job)))
    job.base.set_copy_keys(first.copies or {}, undo)
    state, channel = (
        _rule_state(saved, job.state.estimates),
        job.scheme.channel(job.place, job.peers),
    )
    channel.traffic = replace(
        job.channel.traffic,
        sent=np.array([record.bytes_sent for record in saved]),
        uncompressed=np.array([record.bytes_uncompressed for record in saved]),
    )
    if first.terms["compressor"] != job.terms["compressor"]:
        state.former_compressor = first.terms["compressor"]
    job.scheme.restore(job, saved, state, channel)
    job.state, job.channel, job.run = state, channel, first.run or job.run
    reshaping.gossip_on(job, trained)
    samples = zip(*(record.samples or () for record in saved), strict=False)
    job.edits = Edits(tuple(torch.stack(rows).cpu().numpy() for rows in samples))
    job.resuming, job.consolidated = bool(job.place.sources), None


def _rule_state(saved: list[NodeRecord], like: Tensor) -> RuleState:
    first = saved[0]
    memory, scalars = stacked([r.memory for r in saved]), stacked([r.scalars for r in saved])
    return RuleState(
        step=first.step,
        seed=first.seed,
        estimates=zeros(like, len(like), len(first.estimate)),
        memory={name: rows.to(like.device) for name, rows in memory.items()},
        scalars={name: rows.cpu().numpy() for name, rows in scalars.items()},
        amplification=first.amplification,
        peak=partial(float, max(record.max_transmitted for record in saved)),
        sends_differences=all(record.samples for record in saved),
    )
