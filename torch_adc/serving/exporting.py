"""Gets a swarm's model from a member or a save, and writes it as safetensors."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import safetensors.torch
from torch import Tensor

from ..drivers.swarm.description import Description
from ..drivers.swarm.shared.tensors import table_in
from ..drivers.swarm.startup import longest_message
from ..errors import MessageError, PeerError
from ..exchanges.shared.swarm.replica import Replica
from ..parameters.layout import Table
from ..parameters.vectors import real
from ..transport.swarm.visiting import Visit
from ..wire import owner_messages as wire
from ..wire.membership import Data
from . import saves

_LINK = 1


class Model(NamedTuple):
    """`left_out` has the names of the frozen parameters that are not in `state_dict`."""

    state_dict: Table
    swarm_step: int
    left_out: list[str]


def _model(description: Description, vector: Tensor, others: Table, step: int) -> Model:
    state = description.state_dict(vector, others)
    return Model(state, step, [name for name in description.forms if name not in state])


def from_save(path: Path) -> Model:
    if not (file := saves.find(path)).exists():
        raise ValueError(
            f"{path} has no save yet: name the folder of `torch-adc serve --save`, which is filled "
            "once a member has joined"
        )
    saved = saves.read(file)
    return _model(Description.of(saved.config), saved.model, saved.others, saved.version.model_step)


def from_member(visit: Visit, on_progress: Callable[[int, int], None]) -> Model:
    """Download the model while training goes on. `on_progress` gets bytes done and in all."""
    if not visit.config:
        raise PeerError(f"the server at {visit.address} has no model yet: let a member join first")
    description = Description.of(visit.config)
    visit.allow(longest_message(description.nbytes))
    visit.send(Data(wire.encode(wire.OthersRequest())))
    if not isinstance(others := _receive(visit), wire.Others):
        raise MessageError(f"{visit.address} sent something else than it was asked for")
    if not others.run:
        raise PeerError(f"{visit.address} does not have the whole model yet: try again later")
    vector, table = description.zeros(), table_in(others.table)
    if description.algorithm:
        replica = Replica("0", description.shaped(vector), trains=False)
        step = _follow(visit, replica, others.run, on_progress)
        return _model(description, vector, table, max(step, others.clock))
    for number, values in enumerate(description.shaped(vector)):
        values.copy_(real(table[f"#{number}"]))
    return _model(description, vector, table, others.clock)


def _follow(
    visit: Visit, replica: Replica, run: int, on_progress: Callable[[int, int], None]
) -> int:
    """Shares that have come get each later move, so that all are equally new at the end."""
    replica.links[_LINK], copies = "source", [share.copy for share in replica.shares]
    replica.join_run(run)
    replica.route([None] * len(copies), [_LINK])
    while True:
        on_progress(sum(c.nbytes for c in copies if c.valid), sum(c.nbytes for c in copies))
        if replica.is_complete:
            return replica.clock
        while replica.outbox:
            visit.send(Data(wire.encode(replica.outbox.pop(0).message)))
        if isinstance(message := _receive(visit), wire.AboutShare):
            replica.receive(_LINK, message)


def _receive(visit: Visit) -> wire.Message:
    if not isinstance(message := visit.receive(), Data):
        raise MessageError(f"{visit.address} sent something else than it was asked for")
    return wire.decode(message.payload)


def write(model: Model, path: Path) -> None:
    """Replace the file only once the new one is whole."""
    tensors = {name: tensor.contiguous() for name, tensor in model.state_dict.items()}
    metadata = {"format": "pt", "swarm_step": str(model.swarm_step)}
    partial = path.with_name(f"{path.name}.partial")
    try:
        safetensors.torch.save_file(tensors, partial, metadata)
        partial.replace(path)
    except KeyError as error:
        raise ValueError(f"safetensors cannot hold {error}: save the model in a member") from None
    except safetensors.SafetensorError as error:
        raise OSError(f"cannot write {path}: {error}. Make room, or name another place") from None
    finally:
        partial.unlink(missing_ok=True)
