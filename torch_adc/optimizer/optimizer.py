"""Implements the torch.optim interface on top of a driver."""

import contextlib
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
from .joining import KeepGossiping
from .wrappers import AllReduceGuard

# torch.distributed.checkpoint steps a stateless optimizer there at rate 0, perhaps on one rank.
_MAKES_STATE = "torch.distributed.checkpoint.state_dict", "_init_optim_state"


_drivers: weakref.WeakKeyDictionary[Any, Driver] = weakref.WeakKeyDictionary()
_paused: weakref.WeakSet[Driver] = weakref.WeakSet()


def unwrapped(optimizer: Any) -> "DecentralizedOptimizer":
    """The optimizer itself, taken out of Lightning's or Accelerate's wrapper if need be."""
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


def _of_base(name: str) -> Any:
    """Looked up on each use, since the base optimizer replaces these when it loads a state."""
    return property(
        lambda self: getattr(self._base, name), lambda self, value: setattr(self._base, name, value)
    )


def _close_unreferenced(driver: Driver) -> None:
    """The garbage collector may call this in a link's own thread, which closing has to wait for."""
    if threading.current_thread() is threading.main_thread():
        driver.close()
    else:
        threading.Thread(target=driver.close, daemon=False).start()


class DecentralizedOptimizer(Optimizer, Joinable):
    """Steps any torch optimizer, and then gossips compressed parameters with graph neighbours.

    With `torch.distributed` initialised, the nodes of all ranks form one graph, numbered in rank
    order, and constructing the optimizer is collective. Without it, the graph is this process.
    With a `swarm`, this process is one member of that, and no call is collective.

    It is a `torch.optim.Optimizer`. `param_groups`, `state`, `zero_grad` and hooks are as in any
    other, and the base optimizer's own members are reached through it.

    Args:
        models: this process's node, or several as `Replicas`, a list or a tuple. Never DDP.
            Of a model under FSDP2's `fully_shard`, this rank gossips its own shard.
        optimizer: the base optimizer, over the parameters of all of `models`.
        topology: a `Topology`, or a name, graph or matrix as its constructor takes them.
        algorithm: the update rule, by default `ADC()`.
        compressor: by default the algorithm's own.
        seed: for compression noise, which differs between nodes and leaves the global RNG alone.
        sync_init: start all nodes from node 0's parameters and buffers. If false, nodes keep their
            own, and neighbours exchange them once, uncompressed.
        process_group: the ranks that take part, by default all. Any backend will do. For a
            sharded model, those that hold the same shard at each site.
        timeout: how long a neighbour may give no sign of life. One that is alive but busy
            elsewhere is given ten times as long, and one that waits for others has no limit.
        on_peer_failure: "raise" a `PeerError`, or "continue" without the neighbour.
        swarm: a `Swarm` to found or join, in place of `torch.distributed`. A newcomer waits here
            for the swarm's weights. It needs one model and a link rule, keeps its own graph, and
            always continues without a neighbour that failed.
        offload: keep the state of gossip in host memory, and work on it there, although the model
            is on CUDA. The parameters then cross to the host and back in most steps.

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
    state = _of_base("state")
    defaults = _of_base("defaults")

    def __init__(
        self,
        models: nn.Module | list[Any] | tuple[nn.Module, ...],
        optimizer: Optimizer,
        *,
        topology: Any = "ring",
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
    _joining: KeepGossiping | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_driver": self._driver, "_base": self._base, "_process_group": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        # This sets up torch's hooks. Optimizer.__init__ would also make groups of our own.
        Optimizer.__setstate__(self, attributes)
        Joinable.__init__(self)
        _drivers[self] = self._driver

    def __getattr__(self, name: str) -> Any:
        """Whatever else the base optimizer has, such as `train()` and `eval()`."""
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
        """The graph of all nodes, as it was at the start."""
        return self._driver.placement.topology

    @property
    def local_nodes(self) -> range:
        """The numbers of this process's nodes."""
        return self._driver.placement.local

    @disable_dynamo
    @interrupts.deferred
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step the base optimizer, mix in the neighbours' last messages, and start sending ours."""
        at_rest = not self._base.state and not self._base.param_groups[0].get("lr")
        if at_rest and callers.nearest(*_MAKES_STATE, depth=10):
            return self._base.step()
        if self._driver in _paused:
            return self._update(closure)
        if self._guard:
            self._guard.check()
        if self._joining:
            Join.notify_join_context(self)
            self._joining.count_step()
        return self._driver.step(partial(self._update, closure))

    def _update(self, closure: Callable[[], Any] | None) -> Any:
        # GradScaler sets these two attributes for the length of its call.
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
        """As in torch.optim. All ranks must add the same parameters before the same step."""
        self._base.add_param_group(param_group)

    def stats(self) -> Stats:
        """What this process has sent so far. Local."""
        return self._driver.stats()

    def request_stop(self) -> None:
        """Ask all ranks to leave their loops. It only sets a flag, so a signal handler may."""
        self._driver.stop_requested = True

    def should_stop(self) -> bool:
        """Turns true on all ranks after the same step, once any has called `request_stop`. Local.

        That takes one step more than there are links between the two farthest ranks, or under
        `on_peer_failure="continue"` than there are ranks. Under a link rule, each of those counts
        as the steps between a link's turns plus the delay. It then stays true. In a swarm it
        concerns this member alone, and turns true at once.
        """
        return self._driver.should_stop()

    def consensus_error(self) -> float:
        """√(Σ_i ‖x_i − x̄‖²) over all nodes. Collective, and sends whole models."""
        return self._driver.consensus_error()

    def averaged(self) -> AbstractContextManager[None]:
        """Give every local model the mean of all nodes for the length of a `with` block.

        Floating-point buffers, such as BatchNorm statistics, are averaged too. A matrix that is
        unlike between nodes, such as a codebook that each filled from its own data, is taken from
        the lowest node with a warning. Everything is put back exactly afterwards. Entering is
        collective, and sends whole models. In a swarm, any member may enter at any time.
        """
        return averaging.averaged(self._driver.models, self._driver.mean_model)

    @interrupts.deferred
    def state_dict(self) -> dict[str, Any]:
        """The base optimizer's state dict, and under "nodes" this process's gossip state. Local."""
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        result = state_dicts.export(self._driver, self._base)
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            result = post_hook(self, result) or result
        return result

    def consolidate_state_dict(self, to: int = 0) -> None:
        """Until the next step, make rank `to`'s `state_dict()` hold every node, models included.

        Any rank can load such a state. Lightning calls this before it saves. Collective.
        """
        if not 0 <= to < (size := self._driver.placement.ranks[-1] + 1):
            raise ValueError(f"to={to} is invalid: pass a rank below {size}")
        self._driver.consolidate(to)

    @interrupts.deferred
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state, or raise and change nothing. All ranks must load one of the same step."""
        self._driver.models.require_own_parameters("load_state_dict()")
        state_dict = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        if "nodes" in state_dict:
            state_dicts.load(self._driver, self._base, state_dict)
        else:
            state_dicts.warm_start(self._driver, self._base, state_dict)
            warnings.warn(
                "this state has only the base optimizer's part, so training goes on from it but "
                "not bit for bit: use this optimizer's state_dict() or save_checkpoint for that",
                stacklevel=3,
            )
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def close(self) -> None:
        """Finish sending and close the links. Also done by `with`, and at exit."""
        self._driver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self._driver.close(error)

    def join_hook(self, **_options: Any) -> JoinHook:
        """Under torch's `Join`, a rank that is out of batches gossips on until all are.

        It also takes part in the collective calls that the others make meanwhile.
        """
        self._joining = self._joining or KeepGossiping(self, self._driver)
        self._joining.count_join()
        return self._joining

    @property
    def join_device(self) -> torch.device:
        return ranks.collective_device(self.join_process_group, parameter_device(self._base))

    @property
    def join_process_group(self) -> Any:
        return self._process_group or torch.distributed.group.WORLD
