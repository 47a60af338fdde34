"""Runs many models as one under `torch.vmap`, if that gives the same result as running each.

vmap runs the first model's code on stacked tensors. A simulation does this in every step for
hundreds of models, so the loops over models use builtins such as `map`, which run in C.
"""

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import interrupts
from ..internals import (
    FORWARD_HOOKS,
    copy_each,
    own_buffers,
    own_children,
    own_parameters,
    was_changed_in_place,
)

Layer = list[Any]  # A layer lists the same submodule of every model.

_PLAIN = bool, int, float, str, tuple, type(None)


def matching_layers(models: list[Any]) -> list[Layer] | None:
    """Return all layers, the models first, or None if the models differ in settings or hooks."""
    layers, seen = [models], {id(models[0])}
    try:
        for layer in layers:
            if not _is_uniform(layer):
                return None
            for name, child in own_children(layer[0]).items():
                if child is not None and id(child) not in seen:
                    seen.add(id(child))
                    layers.append(list(map(operator.itemgetter(name), map(own_children, layer))))
    except (KeyError, TypeError, RuntimeError):  # The models cannot be compared.
        return None
    return layers


def _is_uniform(layer: Layer) -> bool:
    every = list(map(vars, layer))
    public = [(name, value) for name, value in every[0].items() if name[0] != "_"]
    settings = operator.itemgetter(*FORWARD_HOOKS, *[k for k, v in public if isinstance(v, _PLAIN)])
    tensors = [(name, value) for name, value in public if isinstance(value, Tensor)]
    return (
        operator.countOf(map(type, layer), type(layer[0])) == len(layer)
        and operator.countOf(map(settings, every), settings(every[0])) == len(layer)
        and all(torch.equal(value, each[name]) for name, value in tensors for each in every)
    )


@interrupts.deferred  # The first model holds the stacked tensors during the call.
def try_vmap(
    layers: list[Layer], inputs: tuple[Any, ...], options: dict[str, Any]
) -> tuple[Any, str | None]:
    """Return the stacked outputs and None, or change nothing and return None and the reason."""
    attributes, generator = (
        _AttributeSnapshot([layer[0] for layer in layers]),
        torch.get_rng_state(),
    )
    try:
        # Activation checkpointing would only fail later, in the backward pass.
        with torch.autograd.graph.disable_saved_tensors_hooks("the model recomputes activations"):
            return _batched(layers, inputs, options, attributes), None
    except Exception as error:
        attributes.restore()
        torch.set_rng_state(generator)
        return None, str(error)


class _AttributeSnapshot:
    """Keeps a snapshot of modules' attributes, since vmap would change only the first model's."""

    def __init__(self, modules: list[nn.Module]) -> None:
        self._containers: list[Any] = [
            container
            for module in modules
            for container in (vars(module), *vars(module).values())
            if type(container) in (dict, list)
        ]
        self._copies = [container.copy() for container in self._containers]

    def changed(self) -> bool:
        def items(container: Any) -> Any:
            return container.values() if isinstance(container, dict) else container

        return not all(
            len(now) == len(then) and all(map(operator.is_, items(now), items(then)))
            for now, then in zip(self._containers, self._copies, strict=True)
        )

    def restore(self) -> None:
        for now, then in zip(self._containers, self._copies, strict=True):
            now.clear()
            now.update(then) if isinstance(now, dict) else now.extend(then)


class _Slot(NamedTuple):
    """Locates a tensor in the first model, and lists every model's tensor of that name."""

    table: dict[str, Any]
    name: str
    tensors: list[Tensor]
    is_buffer: bool


def _slots(layers: list[Layer]) -> Iterator[_Slot]:
    for layer in layers:
        if isinstance(layer[0], nn.RNNBase):  # It would keep the stacked weights in a list.
            raise RuntimeError("the model has a recurrent layer")
        for own in own_parameters, own_buffers:
            for name, tensor in own(layer[0]).items():
                if tensor is not None:
                    tensors = list(map(operator.itemgetter(name), map(own, layer)))
                    yield _Slot(own(layer[0]), name, tensors, own is own_buffers)


def _batched(
    layers: list[Layer],
    inputs: tuple[Any, ...],
    options: dict[str, Any],
    attributes: _AttributeSnapshot,
) -> Any:
    """Run the models on stacked copies, and update their buffers only once nothing can fail."""
    model, slots = layers[0][0], list(_slots(layers))
    # Tied tensors are stacked only once, so that they stay tied.
    unique = {id(slot.tensors[0]): slot for slot in slots}
    stacked = [torch.stack(slot.tensors) for slot in unique.values()]

    def run(*arguments: Any) -> Any:
        batched = dict(zip(unique, arguments, strict=False))
        try:
            for slot in slots:
                slot.table[slot.name] = batched[id(slot.tensors[0])]
            output = model(*arguments[len(stacked) :], **options)
            kept = all(slot.table[slot.name] is batched[id(slot.tensors[0])] for slot in slots)
        finally:
            for slot in slots:
                slot.table[slot.name] = slot.tensors[0]
        if not kept or attributes.changed():
            raise RuntimeError("the model assigns to a buffer or another attribute")
        return output

    dims = tuple(0 if isinstance(value, Tensor) else None for value in (*stacked, *inputs))
    result = torch.vmap(run, dims, randomness="different")(*stacked, *inputs)
    pairs = list(zip(unique.values(), stacked, strict=True))
    if any(was_changed_in_place(stack) for slot, stack in pairs if not slot.is_buffer):
        raise RuntimeError("the model changes a parameter in place")
    for slot, stack in pairs:
        if slot.is_buffer:
            with torch.no_grad():
                copy_each(slot.tensors, stack.unbind())
    return result
