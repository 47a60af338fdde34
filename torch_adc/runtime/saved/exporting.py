"""From a job to its nodes' records."""

from typing import Any

import numpy as np
import torch

from .. import reshaping
from ..job import Job
from ..meeting import collective
from ..network import collectives
from ..parameters import layout
from . import models
from .record import NodeRecord, Sealed


def terms(job: Job) -> dict[str, Any]:
    """What a record must match in order to be loaded."""
    return {
        **job.terms,
        "base optimizer": job.base.kind,
        "model parameter": layout.outline(layout.parameters(job.models[0])),
    }


def export(job: Job, *, whole: bool, rates: list[float | None] | None = None) -> list[NodeRecord]:
    """Records of the local nodes. `whole` adds their models and base optimizer state.

    Args:
        rates: to save in place of the present ones.
    """
    reshaping.track(job)
    job.note_jumps()
    state, channel, tables = job.state, job.channel, job.tables()
    shared, peak, samples = terms(job), state.peak(), job.edits.samples
    shared["compressor"] = state.former_compressor or shared["compressor"]
    for name, rows in state.scalars.items():
        if not isinstance(rows, np.ndarray) or rows.shape[:1] != (len(tables),):
            raise TypeError(
                f"nodes.scalars[{name!r}] cannot be saved: make it a NumPy array with a row for "
                f"each of the {len(tables)} local nodes"
            )
    bases = job.base.export(tables, rates) if whole else None
    trained = list(map(layout.names_of, job.vectors.tensors, tables))
    states = list(map(models.state, job.models)) if whole else []
    unlisted = list(map(models.unlisted, job.models, states, trained))
    return [
        NodeRecord(
            node=node,
            terms=shared,
            run=job.run,
            settings=job.settings or None,
            step=state.step,
            sequence=channel.sequence,
            seed=int(state.seed),
            trained=trained[row],
            **job.scheme.export(job, row),
            memory={name: rows[row].clone() for name, rows in state.memory.items()},
            scalars={name: torch.tensor(rows[row]) for name, rows in state.scalars.items()},
            bytes_sent=int(channel.traffic.sent[row]),
            bytes_uncompressed=int(channel.traffic.uncompressed[row]),
            max_transmitted=float(peak),
            amplification=float(state.amplification),
            copies=dict(sorted(job.base.copy_keys.items())) or None,
            samples=[torch.tensor(rows[row]) for rows in samples] if samples else None,
            model=states[row] if whole else None,
            unlisted=unlisted[row] or None if whole else None,
            optimizer=bases[row] if bases else None,
        )
        for row, node in enumerate(job.place.local)
    ]


def sealed(job: Job, *, whole: bool) -> dict[int, Sealed]:
    return {record.node: record.seal() for record in export(job, whole=whole)}


@collective("consolidate_state_dict()")
def consolidate(job: Job, to: int) -> None:
    mine = sealed(job, whole=True)
    nodes = collectives.fold(job.peers, "consolidate_state_dict()", mine, dict.__or__, to=to)
    job.consolidated = dict(sorted(nodes.items())) if job.peers.rank == to else None
