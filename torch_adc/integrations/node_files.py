"""Saves and loads each node's own state beside a trainer's checkpoint.

A trainer assumes that all ranks are copies of rank 0, so it saves rank 0's model and optimizer and
loads them on every rank. Here each rank also writes a file with its own weights and state, which
docs/checkpoint-format.md describes.
"""

import contextlib
import os
import shutil
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..optimizer import DecentralizedOptimizer, driver_of
from ..parameters import layout
from . import ranks

_FORMAT = 1
_PATTERN = "torch_adc-node-{}.pt"

Folder = str | os.PathLike[str]


def _path(folder: Folder, optimizer: DecentralizedOptimizer) -> Path:
    return Path(folder, _PATTERN.format(optimizer.local_nodes[0]))


@contextlib.contextmanager
def base_state_only(optimizer: DecentralizedOptimizer) -> Iterator[None]:
    """Leave the gossip state out of the state dicts that are saved or loaded in the block."""

    def without_nodes(_optimizer: Any, state: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in state.items() if key != "nodes"}

    def with_nodes(_optimizer: Any, state: dict[str, Any]) -> dict[str, Any]:
        return state if "nodes" in state else state | {"nodes": present()}

    def present() -> Any:
        return driver_of(optimizer).sealed(whole=False)

    with (
        optimizer.register_state_dict_post_hook(without_nodes),
        optimizer.register_load_state_dict_pre_hook(with_nodes),
    ):
        yield


def _export(optimizer: DecentralizedOptimizer) -> dict[str, Any]:
    driver, state = driver_of(optimizer), optimizer.state_dict()
    if "nodes" not in state:
        state["nodes"] = driver.sealed(whole=False)
    return {
        "model": {k: v.detach() for k, v in driver.models.own_tensors().items()},
        "optimizer": state,
    }


def save(
    folder: Folder, first: DecentralizedOptimizer, *others: DecentralizedOptimizer, start: int = 0
) -> None:
    """Write this node's file. Nothing crosses the network.

    Args:
        start: the swarm step at which the trainer's current run began.
    """
    path = _path(folder, first)
    path.parent.mkdir(parents=True, exist_ok=True)
    content = {"format": _FORMAT, "others": list(map(_export, others)), "start": start}
    torch.save(content | _export(first), path.with_suffix(".part"))
    path.with_suffix(".part").replace(path)


def load(folder: Folder, first: DecentralizedOptimizer, *others: DecentralizedOptimizer) -> int:
    """Load this node's file after the trainer's own load, and return the saved `start`.

    All ranks must call this. If only rank 0 wrote a node's file, or no rank did, the state that the
    trainer loaded is kept.
    """
    path, driver = _path(folder, first), driver_of(first)
    here = [each.name for each in Path(folder).glob(_PATTERN.format("*"))]
    reports = ranks.all_gather(driver, (str(path), path.exists(), here))
    if missing := [name for name, exists, _ in reports if not exists]:
        found = {name for _, _, names in reports for name in names}
        if found - {_PATTERN.format(0)}:
            raise FileNotFoundError(
                f"{missing[0]} is missing: resume on as many ranks as saved, each with its own "
                f"file. To resume from the folder's single model instead, remove all its "
                f"{_PATTERN.format('*')}"
            )
        warnings.warn(
            f"{folder} has no state of any node{' but the first' if found else ''}, so all nodes "
            "resume from its single model and optimizer. To resume exactly, save on every rank, "
            "and give each host its own files",
            stacklevel=1,
        )
        return 0
    saved, optimizers = torch.load(path, "cpu", weights_only=True), [first, *others]
    if saved["format"] != _FORMAT:
        raise ValueError(f"{path} has format {saved['format']}: upgrade torch_adc")
    parts = [saved, *saved.get("others", [])]
    if len(parts) != len(optimizers):
        raise ValueError(
            f"{path} is for {len(parts)} optimizers, and there are {len(optimizers)} here: prepare "
            "the same optimizers in the same order before loading"
        )
    targets = [_targets(path, o, part["model"]) for o, part in zip(optimizers, parts, strict=True)]
    for optimizer, part, tensors in zip(optimizers, parts, targets, strict=True):
        with driver_of(optimizer).lock, torch.no_grad():
            optimizer.load_state_dict(part["optimizer"])
            for name, tensor in tensors.items():
                tensor.copy_(part["model"][name])
    return int(saved.get("start", 0))


def _targets(
    path: Path, optimizer: DecentralizedOptimizer, saved: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Return the tensors to load `saved` into. A frozen parameter is saved only if it changed."""
    driver = driver_of(optimizer)
    frozen = {name: p for name, p in driver.models.frozen()[0].items() if name in saved}
    tensors = driver.models.learned()[0] | frozen | layout.buffers(driver.models.modules[0])
    if fault := layout.difference(layout.outline(saved), layout.outline(tensors)):
        raise ValueError(
            f"{path} is for another model: {fault[0]} is {fault[1]} there but {fault[2]} here"
        )
    return tensors


def remove_old_checkpoints(checkpoints: Iterable[Path], optimizer: DecentralizedOptimizer) -> None:
    """Remove this node's checkpoints that rank 0 no longer has. All ranks must call this.

    A trainer limits the number of checkpoints only on rank 0's disk, which other hosts may not
    share.
    """
    checkpoints = list(checkpoints)
    kept = ranks.all_gather(driver_of(optimizer), [folder.name for folder in checkpoints])[0]
    for folder in checkpoints:
        if folder.name not in kept and _path(folder, optimizer).exists():
            shutil.rmtree(folder, ignore_errors=True)  # Another rank may be removing it too.
