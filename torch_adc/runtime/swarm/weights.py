"""A member's whole model, as it travels. Trained tensors go by number, as they may be renamed."""

import torch
from torch import Tensor

from ...errors import MessageError
from ...wire import peer_messages, records
from ..base import Table
from ..job import Job
from ..parameters import layout
from ..parameters.vectors import real

_LEVELS = 2**15 - 1  # Fewer would leave more in x − r than training does at a small rate.


def trained(job: Job) -> Table:
    return {f"#{number}": p for number, p in enumerate(job.vectors.tensors[0])}


def buffers(job: Job) -> Table:
    return {name: b for name, b in layout.buffers(job.models[0]).items() if not b.is_sparse}


def digest(table: Table) -> bytes:
    return records.digest(sorted(table.items())).encode()


def copied(table: Table) -> Table:
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in table.items()}


def are_sound(table: Table) -> bool:
    return all(
        peer_messages.is_finite(tensor) for name, tensor in table.items() if name.startswith("#")
    )


def flat(job: Job, table: Table) -> Tensor:
    """The trained tensors as a matrix of one row, where the job keeps its state."""
    row = job.state.estimates.new_empty(job.vectors.shape)
    for number, place in enumerate(job.vectors.shaped(row[0])):
        tensor = table.get(f"#{number}")
        if (
            tensor is None
            or not layout.can_be_gossiped(tensor)
            or real(tensor).shape != place.shape
        ):
            raise MessageError(f"its weights do not fit parameter {job.vectors.names[number]}")
        place.copy_(real(tensor))
    if not peer_messages.is_finite(row):
        raise MessageError("its weights are beyond the range of this member's")
    return row


def as_table(job: Job, row: Tensor) -> Table:
    """Undo `flat`. A tensor of the row's dtype is a view of it."""
    table = {}
    for (name, p), values in zip(trained(job).items(), job.vectors.shaped(row[0]), strict=True):
        table[name] = (torch.view_as_complex(values.clone()) if p.is_complex() else values).to(
            p.dtype
        )
    return table


def in_training(job: Job, table: Table, *, back: bool = False) -> Table:
    """Return a table with a schedule-free optimizer's weights as they are in training, or `back`.

    Members are asked for their weights in either mode, and the two must not be averaged.
    """
    table = dict(table)
    for name, beta in job.base.evaluating(trained(job)).items():
        if (z := table.get(f"z of {name}")) is not None and beta:
            table[name] = table[name].lerp(z.to(table[name]), 1 - 1 / beta if back else 1 - beta)
    return table


def rounded(table: Table) -> Table:
    """To 16 bits, on a grid for each tensor. Unlike bfloat16, that is fine enough around 1."""
    wide = [
        real(tensor).to(torch.promote_types(real(tensor).dtype, torch.float32))
        for tensor in table.values()
    ]
    grids = torch.stack([each.abs().max().double() / _LEVELS for each in wide]).clamp(min=1e-37)
    levels = [
        (each / grid).round().short().flatten() for each, grid in zip(wide, grids, strict=True)
    ]
    return {"grids": grids, "levels": torch.cat(levels)}


def unrounded(job: Job, table: Table) -> Tensor:
    """As `flat`."""
    expected = {
        "grids": f"float64[{len(job.vectors.names)}]",
        "levels": f"int16[{job.vectors.shape[1]}]",
    }
    if layout.outline(table) != expected:
        raise MessageError("its rounded weights do not fit this model")
    row = table["levels"].to(job.state.estimates)[None]
    for place, grid in zip(job.vectors.shaped(row[0]), table["grids"].tolist(), strict=True):
        place.mul_(grid)
    if not peer_messages.is_finite(row):
        raise MessageError("its weights are beyond the range of this member's")
    return row


def take_over(job: Job, row: Tensor, table: Table) -> None:
    """In the training thread, which then commits the job's vectors."""
    for x, values in zip(job.vectors.views(0), job.vectors.shaped(row[0]), strict=True):
        x.copy_(values)
    for name, tensor in (job.frozen()[0] | buffers(job)).items():
        if name in table and table[name].shape == tensor.shape:
            tensor.copy_(table[name])
