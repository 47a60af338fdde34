"""What a node has of its own, where a trainer takes all ranks for copies of the first.

A trainer saves rank 0's model and optimizer, and loads those on all. Beside them, each rank
writes a file with its own weights and state. docs/trainers.md has the format.
"""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..optimizer import DecentralizedOptimizer, job_of
from ..runtime import views
from ..runtime.parameters import layout
from ..runtime.saved import exporting

_FORMAT = 1
_PATTERN = "torch_adc-node-{}.pt"


def _own_tensors(optimizer: DecentralizedOptimizer) -> dict[str, Tensor]:
    """All that can differ between nodes. Frozen parameters may be most of the model."""
    return views.own_tensors(job_of(optimizer))


@torch.no_grad()
def _assign(tensors: dict[str, Tensor], values: dict[str, Tensor]) -> None:
    for name, tensor in tensors.items():
        tensor.copy_(values[name])


def take_the_mean(optimizer: DecentralizedOptimizer) -> None:
    """Give the model the mean of all nodes for good. Collective."""
    with optimizer.averaged():
        mean = {k: v.detach().to("cpu", copy=True) for k, v in _own_tensors(optimizer).items()}
    _assign(_own_tensors(optimizer), mean)


@contextlib.contextmanager
def base_state_only(optimizer: DecentralizedOptimizer) -> Iterator[None]:
    """Meanwhile, state dicts are the base optimizer's, and loading one leaves the gossip be."""

    def without_nodes(_optimizer: Any, state: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in state.items() if key != "nodes"}

    def with_nodes(_optimizer: Any, state: dict[str, Any]) -> dict[str, Any]:
        return state if "nodes" in state else state | {"nodes": present()}

    def present() -> Any:
        return exporting.sealed(job_of(optimizer), whole=False)

    with (
        optimizer.register_state_dict_post_hook(without_nodes),
        optimizer.register_load_state_dict_pre_hook(with_nodes),
    ):
        yield


def save(folder: str | os.PathLike[str], optimizer: DecentralizedOptimizer) -> None:
    """Local. Nothing crosses the network."""
    state = optimizer.state_dict()
    if "nodes" not in state:
        state["nodes"] = exporting.sealed(job_of(optimizer), whole=False)
    tensors = {name: tensor.detach() for name, tensor in _own_tensors(optimizer).items()}
    path = Path(folder, _PATTERN.format(optimizer.local_nodes[0]))
    path.parent.mkdir(parents=True, exist_ok=True)
    torch.save({"format": _FORMAT, "model": tensors, "optimizer": state}, path.with_suffix(".part"))
    path.with_suffix(".part").replace(path)


def load(folder: str | os.PathLike[str], optimizer: DecentralizedOptimizer) -> None:
    """After the trainer's own load. If the folder has no node at all, that one stands."""
    path = Path(folder, _PATTERN.format(optimizer.local_nodes[0]))
    if not any(Path(folder).glob(_PATTERN.format("*"))):
        warnings.warn(
            f"{folder} has no state of any node, so all go on from its one model and optimizer. "
            "If it should have, copy the other hosts' files of it here",
            stacklevel=1,
        )
        return
    if not path.exists():
        raise FileNotFoundError(
            f"{path} is missing: resume on as many ranks as saved, each with its own file. To go "
            f"on from the folder's one model instead, remove all its {_PATTERN.format('*')}"
        )
    saved, tensors = torch.load(path, "cpu", weights_only=True), _own_tensors(optimizer)
    if saved["format"] != _FORMAT:
        raise ValueError(f"{path} has format {saved['format']}: upgrade torch_adc")
    if fault := layout.difference(layout.outline(saved["model"]), layout.outline(tensors)):
        raise ValueError(
            f"{path} is for another model: {fault[0]} is {fault[1]} there but {fault[2]} here"
        )
    optimizer.load_state_dict(saved["optimizer"])
    _assign(tensors, saved["model"])
