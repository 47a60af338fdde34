"""A member's way into a swarm, as the user gives it."""

import importlib
import weakref
from collections.abc import Iterable
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from ..mesh import Member, Mesh
from . import addresses, keys

if TYPE_CHECKING:
    from .zeromq import ZeroMQMesh

_meshes: "weakref.WeakKeyDictionary[Swarm, ZeroMQMesh]" = weakref.WeakKeyDictionary()


def mesh_of(swarm: Any) -> Mesh:
    """For the one optimizer that will use it."""
    if isinstance(swarm, Mesh):
        return swarm
    if not isinstance(swarm, Swarm):
        raise TypeError(f"swarm is a {type(swarm).__name__}: pass a torch_adc.Swarm")
    mesh = _meshes[swarm]
    if mesh.closed or mesh.entered:
        state = "is closed" if mesh.closed else "already has an optimizer"
        raise ValueError(f"this Swarm {state}: build a new one for each optimizer")
    return mesh


class Swarm:
    """Training with machines that come, go and differ in speed, over encrypted links.

    Pass it to one `DecentralizedOptimizer`, whose constructor founds or joins the swarm. It needs
    no `torch.distributed`, but the `swarm` extra. docs/swarm.md is its manual.

    Args:
        listen: the "host:port" at which to take calls, such as "0.0.0.0:7447", or "[::]:7447" for
            IPv6 as well. Port 0 takes a free one. With None this member only dials out, as it
            must behind NAT.
        peers: addresses of members, of which one has to be live. With none, this member founds
            the swarm. It also does if it is among them itself and no other is live, so one list
            serves all hosts.
        key: the secret that all members share, of at least 16 characters.
        advertise: the address at which others reach `listen`, if its port is forwarded.
        timeout: how long `peers` are tried, and how long a neighbour may give no sign of life.

    Raises:
        OSError: it cannot listen there.

    Example:
        >>> import secrets, torch, torch_adc
        >>> swarm = torch_adc.Swarm(listen="127.0.0.1:0", key=secrets.token_urlsafe())
        >>> model = torch.nn.Linear(200, 200)
        >>> base = torch.optim.SGD(model.parameters(), lr=0.1)
        >>> rule = torch_adc.algorithms.LowRankADC()
        >>> with torch_adc.DecentralizedOptimizer(model, base, algorithm=rule, swarm=swarm) as opt:
        ...     while opt.stats().swarm_step < 3:
        ...         opt.step()
        ...     len(swarm.members())
        1
    """

    def __init__(
        self,
        listen: str | None = None,
        peers: Iterable[str] = (),
        *,
        key: str,
        advertise: str | None = None,
        timeout: timedelta = timedelta(seconds=15),
    ) -> None:
        secret = keys.checked(key)
        if isinstance(peers, str) or not isinstance(peers, Iterable | None):
            raise TypeError(f'peers is a {type(peers).__name__}: pass a list, like ["host:7447"]')
        seeds = [addresses.checked("peers", each, to_dial=True) for each in peers or ()]
        if listen is not None:
            listen = addresses.checked("listen", listen, to_dial=False)
        elif advertise is not None or not seeds:
            fault = "advertise names nothing" if seeds else "there are no peers to dial"
            raise ValueError(f'with listen=None, {fault}: pass listen="0.0.0.0:7447"')
        if advertise is not None:
            advertise = addresses.checked("advertise", advertise, to_dial=True)
        if not isinstance(timeout, timedelta) or not 1 <= timeout.total_seconds() <= 86_400:
            raise ValueError(
                f"timeout={timeout!r} is invalid: pass a datetime.timedelta of a second to a day"
            )
        _require_extra()
        from . import ports
        from .zeromq import ZeroMQMesh

        seeds = list(dict.fromkeys(seeds))
        build = partial(ZeroMQMesh, secret, listen, advertise, seeds, timeout.total_seconds())
        mesh = _meshes[self] = ports.opened(build, listen)
        self._listen = listen and addresses.joined(addresses.split(listen)[0], mesh.where.port or 0)
        weakref.finalize(self, _close_unused, mesh)

    @property
    def address(self) -> str | None:
        """Where this member listens, with the port that it was given."""
        return self._listen

    def members(self) -> list[Member]:
        """Who is there, nearest first and beginning with this member. Local, and a moment late.

        Each has an `id`, an `address` or None, and says whether it is a `neighbor`. The list is
        empty until an optimizer has entered the swarm, and once it has left.
        """
        mesh = _meshes[self]
        return [] if mesh.closed else mesh.members()

    def close(self) -> None:
        """Leave, and free the port. Closing the optimizer does so too."""
        _meshes[self].close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a Swarm cannot be copied or saved: build one in each process")

    def __repr__(self) -> str:
        return f"Swarm(listen={self._listen!r}, peers={_meshes[self].where.seeds})"


def _close_unused(mesh: "ZeroMQMesh") -> None:
    if not mesh.entered:
        mesh.close()


def _require_extra() -> None:
    for module in "zmq", "tqdm":
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise ImportError(
                "Swarm needs pyzmq and tqdm, from the `swarm` extra: run `pip install pyzmq tqdm`"
            ) from error
