"""Several nodes' models in one process."""

import copy
import logging
import operator
from typing import Any

import torch
from torch import Tensor, nn

from . import interrupts
from .internals import (
    copy_each,
    forward_hooks,
    own_buffers,
    own_children,
    own_parameters,
    tree_map,
    was_changed_in_place,
)
from .runtime.parameters.layout import NodeList
from .settings import integer

logger = logging.getLogger("torch_adc")

_PLAIN = bool, int, float, str, tuple, type(None)
_Table = dict[str, list[Tensor]]


class Replicas(NodeList):
    """An `nn.ModuleList` of independent copies of a model, one for each node of this process."""

    _looping: frozenset[bool] = frozenset()  # the values of `training` for which vmap has failed

    def forward(self, *inputs: Any, **options: Any) -> Any:
        """Run all replicas at once under `torch.vmap`, which is far faster for small models.

        Positional tensors have a first dimension of one entry a replica, and so has the result.
        Other arguments, and all keyword arguments, go to every replica as they are. Gradients and
        buffer updates reach each replica as they would from a loop.

        Replicas that vmap cannot run, that change their own attributes, or that differ in their
        settings or hooks, are run in a loop.
        """
        for position, value in enumerate(inputs):
            if isinstance(value, Tensor) and value.shape[:1] != (len(self),):
                raise ValueError(
                    f"input {position} has shape {tuple(value.shape)}: stack one batch for each of "
                    f"the {len(self)} replicas along the first dimension"
                )
        replicas = list(self)
        if len({replica.training for replica in replicas}) > 1:
            raise ValueError(
                "some replicas are in eval mode: call train() or eval() on all of them"
            )
        if replicas[0].training in self._looping or not _alike(replicas):
            return _looped(replicas, inputs, options)
        result, obstacle = _attempt(replicas, inputs, options)
        if obstacle is not None:  # if it is the user's own error, the loop raises it again
            result = _looped(replicas, inputs, options)
            logger.info("the replicas run in a loop, since vmap cannot run them: %s", obstacle)
            self._looping |= {replicas[0].training}
        return result


def _alike(modules: list[Any]) -> bool:
    """Whether the first replica's code can stand for all. The loops over replicas stay in C."""
    every = list(map(vars, modules))
    public = {name: value for name, value in every[0].items() if not name.startswith("_")}
    settings = operator.itemgetter(
        *(k for k, v in public.items() if isinstance(v, _PLAIN)), "training"
    )
    tensors = [name for name, value in public.items() if isinstance(value, Tensor)]
    hooks, children = list(map(forward_hooks, modules)), list(map(own_children, modules))
    try:
        return (
            len(set(map(type, modules))) == len(set(map(len, every))) == 1
            and list(map(settings, every)).count(settings(every[0])) == len(every)
            and hooks.count(hooks[0]) == len(hooks)
            and all(torch.equal(public[name], each[name]) for name in tensors for each in every)
            and all(
                _alike(list(map(operator.itemgetter(name), children)))
                for name, child in children[0].items()
                if child is not None
            )
        )
    except (KeyError, TypeError, RuntimeError):  # they cannot even be compared
        return False


@interrupts.held  # torch swaps stacked tensors into the first replica for the length of the call
def _attempt(
    replicas: list[Any], inputs: tuple[Any, ...], options: dict[str, Any]
) -> tuple[Any, str | None]:
    """The batched result, or else why there is none, with nothing changed."""
    attributes, generator = _Attributes(replicas[0]), torch.get_rng_state()
    try:
        # Activation checkpointing would only fail later, in the backward pass.
        with torch.autograd.graph.disable_saved_tensors_hooks("the model recomputes activations"):
            return _batched(replicas, inputs, options, attributes), None
    except Exception as error:
        attributes.put_back()
        torch.set_rng_state(generator)
        return None, str(error)


class _Attributes:
    """What a model's modules hold. Under vmap, a change would reach the first replica only."""

    def __init__(self, model: nn.Module) -> None:
        self._containers: list[Any] = [
            container
            for module in model.modules()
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

    def put_back(self) -> None:
        for now, then in zip(self._containers, self._copies, strict=True):
            now.clear()
            now.update(then) if isinstance(now, dict) else now.extend(then)


def _looped(replicas: list[Any], inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    def stack(*leaves: Any) -> Any:
        if isinstance(leaves[0], Tensor):
            return torch.stack(leaves)
        return None if all(leaf is None for leaf in leaves) else list(leaves)

    outputs = [
        replica(*(each[row] if isinstance(each, Tensor) else each for each in inputs), **options)
        for row, replica in enumerate(replicas)
    ]
    return tree_map(stack, *outputs)


def _batched(
    replicas: list[Any], inputs: tuple[Any, ...], options: dict[str, Any], attributes: _Attributes
) -> Any:
    """Works on copies, and changes the replicas' tensors only once nothing can fail."""
    parameters, buffers = _by_name(replicas, "", {}, {})
    stacked: dict[int, Tensor] = {}  # by identity, so that tied tensors stay tied
    for tensors in (*parameters.values(), *buffers.values()):
        if id(tensors[0]) not in stacked:
            stacked[id(tensors[0])] = torch.stack(tensors)
    state = {name: stacked[id(each[0])] for name, each in (parameters | buffers).items()}

    def run(own: dict[str, Tensor], *arguments: Any) -> Any:
        given = list(own.values())
        output = torch.func.functional_call(replicas[0], own, arguments, options, tie_weights=False)
        if attributes.changed() or not all(map(operator.is_, own.values(), given)):
            raise RuntimeError("the model assigns to a buffer or another attribute")
        return output

    dims = (0, *(0 if isinstance(value, Tensor) else None for value in inputs))
    result = torch.vmap(run, dims, randomness="different")(state, *inputs)
    if any(was_changed_in_place(state[name]) for name in parameters):
        raise RuntimeError("the model changes a parameter in place")
    with torch.no_grad():
        for name, tensors in buffers.items():
            copy_each(tensors, state[name].unbind())
    return result


def _by_name(
    modules: list[Any],
    prefix: str,
    parameters: _Table,
    buffers: _Table,
    seen: set[int] | None = None,
) -> tuple[_Table, _Table]:
    """Each name's tensor in every replica. One joint walk is much faster than one a replica."""
    first, seen = modules[0], set() if seen is None else seen
    seen.add(id(first))
    if isinstance(first, nn.RNNBase):  # it would keep the stacked weights in a list of its own
        raise RuntimeError("the model has a recurrent layer")
    for table, own in (parameters, own_parameters), (buffers, own_buffers):
        for name, tensor in own(first).items():
            if tensor is not None:
                table[prefix + name] = list(map(operator.itemgetter(name), map(own, modules)))
    for name, child in own_children(first).items():
        if child is not None and id(child) not in seen:
            children = list(map(operator.itemgetter(name), map(own_children, modules)))
            _by_name(children, f"{prefix}{name}.", parameters, buffers, seen)
    return parameters, buffers


def replicate(model: nn.Module, n: int) -> Replicas:
    """Make n independent copies of `model`, which is itself left out of training.

    Example:
        >>> import torch
        >>> from torch_adc import replicate
        >>> replicas = replicate(torch.nn.Linear(3, 2), 4)
        >>> replicas(torch.zeros(4, 16, 3)).shape
        torch.Size([4, 16, 2])
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model is a {type(model).__name__}: pass an nn.Module")
    # Pruning and the older norms keep a computed weight, which deepcopy refuses.
    computed = [
        value
        for module in model.modules()
        for value in (*vars(module).values(), *module.buffers(recurse=False))
        if isinstance(value, Tensor) and not value.is_leaf
    ]
    return Replicas(
        copy.deepcopy(model, {id(value): value.detach().clone() for value in computed})
        for _ in range(integer("n", n))
    )
