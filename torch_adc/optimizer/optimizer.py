"""Implements the torch.optim interface on top of a driver."""

import contextlib
import numbers
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from datetime import timedelta
from functools import partial
from typing import Any, Literal, Self

import torch
from torch import nn
from torch.distributed.algorithms.join import Join, Joinable, JoinHook
from torch.optim import Optimizer

from .. import interrupts
from ..algorithms import Algorithm
from ..compressors import Compressor
from ..drivers import averaging
from ..drivers.base import Driver
from ..drivers.lockstep import startup as lockstep
from ..drivers.options import Options
from ..drivers.statistics import Stats
from ..drivers.swarm import startup as swarm_startup
from ..internals import disable_dynamo
from ..topology import Topology
from ..transport import ranks
from ..transport.swarm import Swarm, mesh_of
from . import callers, scaling, state_dicts
from .base import TorchBase, parameter_device
from .joining import GossipJoinHook
from .wrappers import AllReduceGuard

# To create missing state, this function calls `step()` with a learning rate of 0, perhaps on only
# one rank.
_STATE_INITIALIZER = "torch.distributed.checkpoint.state_dict", "_init_optim_state"


_drivers: weakref.WeakKeyDictionary[Any, Driver] = weakref.WeakKeyDictionary()
_paused: weakref.WeakSet[Driver] = weakref.WeakSet()


def unwrapped(optimizer: Any) -> "DecentralizedOptimizer":
    """Return the `DecentralizedOptimizer`, without any wrapper of Lightning or Accelerate."""
    for candidate in optimizer, getattr(optimizer, "optimizer", None):
        if isinstance(candidate, DecentralizedOptimizer) and candidate in _drivers:
            return candidate
    raise TypeError(f"optimizer is a {type(optimizer).__name__}: pass the DecentralizedOptimizer")


def driver_of(optimizer: Any) -> Driver:
    """Return the driver of an optimizer, for checkpoints, the monitor and the trainers."""
    return _drivers[unwrapped(optimizer)]


@contextlib.contextmanager
def without_gossip(optimizer: "DecentralizedOptimizer") -> Iterator[None]:
    """Make `step()` step the base optimizer alone, and let no other node read the weights.

    This is for trial steps, which the caller undoes before the block ends.
    """
    driver = driver_of(optimizer)
    with driver.lock:
        _paused.add(driver)
        try:
            yield
        finally:
            _paused.discard(driver)


def _forwarded(name: str) -> Any:
    """Return a property that forwards to the base optimizer, whose loads replace the attribute."""
    return property(
        lambda self: getattr(self._base, name), lambda self, value: setattr(self._base, name, value)
    )


def _close_unreferenced(driver: Driver) -> None:
    """Close the driver of an optimizer that has been garbage collected.

    The collector may run in a link's own thread, which closing waits for. So anywhere but in the
    main thread, a new thread does the closing.
    """
    if threading.current_thread() is threading.main_thread():
        driver.close()
    else:
        threading.Thread(target=driver.close, daemon=False).start()


class DecentralizedOptimizer(Optimizer, Joinable):
    """Wraps a torch optimizer, and gossips compressed parameters with neighbours after each step.

    Use it in place of DDP. Each copy of the model is a node, which steps on its own gradients and
    then moves towards its neighbours in a graph.

    If `torch.distributed` is initialised, the nodes of all ranks form one graph and are numbered in
    rank order, and every rank must construct the optimizer. Otherwise the graph holds only this
    process's nodes. With a `swarm`, this process is one member of that swarm, and no call is
    collective.

    This class is a `torch.optim.Optimizer`, so `param_groups`, `state`, `zero_grad` and hooks work
    as usual. Other attributes are forwarded to the base optimizer.

    Args:
        models: this process's model, or several models as `Replicas`, a list or a tuple. Do not
            wrap them in DDP. If FSDP2's `fully_shard` has sharded the model, this rank gossips its
            own shard.
        optimizer: the base optimizer, which holds the parameters of all of `models`.
        topology: the graph of the nodes, as a `Topology` or as a name, graph or matrix that its
            constructor accepts. The default is "ring", or "complete" under `SharedADC`.
        algorithm: the algorithm that decides what nodes send and how they apply it. The default is
            `ADC()`, or `SharedADC()` in a swarm.
        compressor: the compressor of the messages. By default the algorithm chooses it.
        seed: the seed of the compression noise. The noise differs between nodes, and does not use
            the global random generator.
        sync_init: whether all nodes start from node 0's parameters and buffers. If false, each node
            keeps its own, and neighbours exchange them once, uncompressed.
        process_group: the ranks that take part, by default all of them. Any backend works. For a
            sharded model, pass the ranks that hold the same shard at each site.
        timeout: how long a neighbour may send no heartbeat before it counts as failed. A neighbour
            that is alive but busy with other work gets ten times as long, and one that is waiting
            for other ranks has no limit.
        on_peer_failure: what to do when a neighbour fails. "raise" raises a `PeerError`, and
            "continue" trains on without that neighbour.
        swarm: a `Swarm` to start or join, in place of `torch.distributed`. A new member waits in
            this constructor for the swarm's weights. A swarm needs one model in each process, and
            `SharedADC` or a pairwise algorithm. It builds its own graph, and always continues
            without a failed neighbour.
        offload: whether to keep the gossip state in host memory, and work on it there, when the
            model is on CUDA. The parameters are then copied to the host and back in most steps.

    Example:
        >>> import torch
        >>> from torch_adc import DecentralizedOptimizer, replicate
        >>> replicas = replicate(torch.nn.Linear(4, 1), 3)
        >>> base = torch.optim.SGD(replicas.parameters(), lr=0.1)
        >>> optimizer = DecentralizedOptimizer(replicas, base)
        >>> replicas(torch.randn(3, 8, 4)).square().mean((1, 2)).sum().backward()
        >>> optimizer.step()
        >>> optimizer.stats().step
        1
    """

    _step_supports_amp_scaling = True
    state = _forwarded("state")
    defaults = _forwarded("defaults")

    def __init__(
        self,
        models: nn.Module | list[Any] | tuple[nn.Module, ...],
        optimizer: Optimizer,
        *,
        topology: Any = None,
        algorithm: Algorithm | None = None,
        compressor: Compressor | None = None,
        seed: int = 0,
        sync_init: bool = True,
        process_group: Any = None,
        timeout: timedelta = timedelta(minutes=3),
        on_peer_failure: Literal["raise", "continue"] = "raise",
        swarm: Swarm | None = None,
        offload: bool = False,
    ) -> None:
        options = Options(
            topology=topology,
            algorithm=algorithm,
            compressor=compressor,
            seed=seed,
            sync_init=sync_init,
            timeout=timeout,
            on_peer_failure=on_peer_failure,
            offload=offload,
        )
        base = TorchBase(optimizer, process_group, isinstance(optimizer, DecentralizedOptimizer))
        driver: Driver
        if swarm is None:
            world = ranks.rendezvous(process_group, parameter_device(optimizer))
            driver = lockstep.start(models, base, world, options)
        elif process_group is None:
            driver = swarm_startup.start(models, base, mesh_of(swarm), options)
        else:
            raise ValueError("a swarm takes the place of a process_group: pass only one of them")
        self.__setstate__({"_driver": driver, "_base": optimizer, "_process_group": process_group})
        if driver.has_peers:
            self._guard = AllReduceGuard(driver.models.modules, process_group)
        if driver.has_peers or swarm is not None:
            # This also runs at exit, before threads are torn down.
            weakref.finalize(self, _close_unreferenced, driver)

    _driver: Driver
    _base: Optimizer
    _process_group: Any
    _overflows: list[bool] | None = None
    _guard: AllReduceGuard | None = None
    _join_hook: GossipJoinHook | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_driver": self._driver, "_base": self._base, "_process_group": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        # This sets up torch's hooks. Optimizer.__init__ would also create parameter groups.
        Optimizer.__setstate__(self, attributes)
        Joinable.__init__(self)
        _drivers[self] = self._driver

    def __getattr__(self, name: str) -> Any:
        """Forward other attributes, such as `train()` and `eval()`, to the base optimizer."""
        if name == "_base" or name.startswith("__"):
            raise AttributeError(name)
        found = getattr(self._base, name)
        if callable(found) and name.endswith("_step") and not name.startswith("_"):
            raise AttributeError(
                f"the base optimizer's {name}() would change the parameters without any gossip: "
                "call step(), with a closure if the base optimizer needs one"
            )
        return found

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        self._overflows = (
            scaling.overflows_if_unscaling(self._driver.models.modules, self._base)
            or self._overflows
        )
        return self._base.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self._base.param_groups = groups

    @property
    def topology(self) -> Topology:
        """This is the graph of all nodes, as it was at the start of training."""
        return self._driver.placement.topology

    @property
    def local_nodes(self) -> range:
        """These are the numbers of this process's nodes."""
        return self._driver.placement.local

    @disable_dynamo
    @interrupts.deferred
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step the base optimizer, apply the neighbours' messages, and start sending new ones."""
        may_be_initializing = not self._base.state and not self._base.param_groups[0].get("lr")
        if may_be_initializing and callers.find_frame(*_STATE_INITIALIZER, depth=10):
            return self._base.step()
        if self._driver in _paused:
            return self._update(closure)
        if self._guard:
            self._guard.check()
        if self._join_hook:
            Join.notify_join_context(self)
            self._join_hook.count_step()
        return self._driver.step(partial(self._update, closure))

    def _update(self, closure: Callable[[], Any] | None) -> Any:
        # GradScaler sets these two attributes while it calls `step()`.
        found_inf, scale = vars(self).get("found_inf"), vars(self).get("grad_scale")
        overflows, self._overflows = self._overflows, None
        if found_inf is not None:
            return scaling.scaled_step(
                self._driver.models.modules, self._base, scale, found_inf, overflows
            )
        if closure is None:
            return self._base.step()
        return self._base.step(partial(interrupts.allowed, closure))

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._base.zero_grad(set_to_none)

    @interrupts.deferred
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a parameter group. All ranks must add the same parameters before the same step."""
        self._base.add_param_group(param_group)

    def stats(self) -> Stats:
        """Return this process's traffic and other statistics so far. This sends nothing."""
        return self._driver.stats()

    def report_loss(self, loss: torch.Tensor | float) -> None:
        """Report a training loss to the swarm, for `torch-adc status` and its TensorBoard curves.

        Call this as often as you like. Others see a mean over the last few seconds, and a tensor
        on a GPU is read only once a second. Without a swarm, this does nothing.
        """
        if isinstance(loss, torch.Tensor) and loss.numel() == 1:
            value = loss.detach().reshape(()).float()
            self._driver.report_loss(float(value) if value.is_cpu else value)
        elif isinstance(loss, numbers.Real):
            self._driver.report_loss(float(loss))
        else:
            raise TypeError(
                f"loss is a {type(loss).__name__} that is not one number: pass its mean"
            )

    def request_stop(self) -> None:
        """Ask all ranks to stop, which they learn from `should_stop()`.

        This only sets a flag, so it is safe to call from a signal handler.
        """
        self._driver.stop_requested = True

    def should_stop(self) -> bool:
        """Return whether to leave the training loop because a rank has called `request_stop()`.

        The result turns true after the same step on all ranks, and then stays true. The call itself
        sends nothing.

        The request takes d + 1 steps to have effect, where d is the number of links between the two
        farthest ranks, or the number of ranks under `on_peer_failure="continue"`. Under a pairwise
        algorithm, multiply that by the sum of the delay and the steps between a link's turns.
        Under `SharedADC`, multiply it by the sum of the delay and twice the steps between a tile's
        rounds. In a swarm, a request concerns only this member, and has effect at once.
        """
        return self._driver.should_stop()

    def consensus_error(self) -> float:
        """Return √(Σ_i ‖x_i − x̄‖²), the distance of all nodes' parameters from their mean x̄.

        This is a collective call, and it sends whole models. In a swarm under `SharedADC`, the
        shared model takes the place of x̄, and none is sent.
        """
        return self._driver.consensus_error()

    def averaged(self) -> AbstractContextManager[None]:
        """Return a context manager inside which every local model holds the mean of all nodes.

        Floating-point buffers, such as BatchNorm statistics, are averaged too. A matrix whose
        values are unrelated between nodes, such as a codebook that each node filled from its own
        data, is taken from the lowest node with a warning. Leaving the block restores every value
        exactly.

        Entering the block is a collective call, and it sends whole models. Under `SharedADC` the
        parameters get the shared model, and only buffers and your own edits since the last step are
        sent. In a swarm, any member may enter at any time.
        """
        return averaging.averaged(self._driver.models, self._driver.mean_model)

    @interrupts.deferred
    def state_dict(self) -> dict[str, Any]:
        """Return the base optimizer's state dict, with this process's gossip state under "nodes".

        This sends nothing, so each rank has to save its own result.
        """
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        result = state_dicts.export(self._driver, self._base)
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            result = post_hook(self, result) or result
        return result

    def consolidate_state_dict(self, to: int = 0) -> None:
        """Gather every node's state and model into the `state_dict()` of rank `to`.

        This is a collective call, and its effect lasts until the next step. Any rank can load the
        resulting state dict. Lightning calls this before it saves a checkpoint.
        """
        if not 0 <= to < (size := self._driver.placement.ranks[-1] + 1):
            raise ValueError(f"to={to} is invalid: pass a rank below {size}")
        self._driver.consolidate(to)

    @interrupts.deferred
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state dict, or raise and change nothing. All ranks must load the same step."""
        self._driver.models.require_own_parameters("load_state_dict()")
        state_dict = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        if "nodes" in state_dict:
            state_dicts.load(self._driver, self._base, state_dict)
        else:
            state_dicts.warm_start(self._driver, self._base, state_dict)
            warnings.warn(
                "this state has only the base optimizer's part, so training resumes, but not bit "
                "for bit: to resume exactly, use this optimizer's state_dict() or save_checkpoint",
                stacklevel=3,
            )
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def close(self) -> None:
        """Finish sending and close the links. Leaving a `with` block or exiting does this too."""
        self._driver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self._driver.close(error)

    def join_hook(self, **_options: Any) -> JoinHook:
        """Return the hook with which a rank that is out of batches keeps gossiping under `Join`.

        That rank also takes part in the other ranks' collective calls, until all have finished.
        """
        self._join_hook = self._join_hook or GossipJoinHook(self, self._driver)
        self._join_hook.count_join()
        return self._join_hook

    @property
    def join_device(self) -> torch.device:
        return ranks.collective_device(self.join_process_group, parameter_device(self._base))

    @property
    def join_process_group(self) -> Any:
        return self._process_group or torch.distributed.group.WORLD
