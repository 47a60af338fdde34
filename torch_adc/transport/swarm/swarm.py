"""Defines the public `Swarm`, which checks the user's arguments and owns a mesh."""

import importlib
import socket
import weakref
from collections.abc import Iterable
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Self

from ... import reporting
from ..mesh import Member, Mesh
from . import addresses

if TYPE_CHECKING:
    from .zeromq import ZeroMQMesh

_MIN_KEY_LENGTH, _MAX_NAME_LENGTH = 16, 64
_MAKE_A_KEY = "make one with `torch-adc key`"
_meshes: "weakref.WeakKeyDictionary[Swarm, ZeroMQMesh]" = weakref.WeakKeyDictionary()


def mesh_of(swarm: Any) -> Mesh:
    """Return the mesh of a `Swarm` that is open and has no optimizer yet."""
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
    """Trains with machines that join, leave and differ in speed, over encrypted links.

    Pass it to one `DecentralizedOptimizer`, whose constructor founds or joins the swarm. It needs
    the `swarm` extra, and does not use `torch.distributed`. See docs/swarm.md.

    Args:
        listen: the "host:port" at which to accept connections, such as "0.0.0.0:7447", or
            "[::]:7447" for IPv6 as well. Port 0 takes a free one. With None this member only dials
            out, as it must behind NAT.
        peers: addresses of members, of which one has to be live. With none, this member founds
            the swarm. It also does if it is among them itself and no other is live, so one list
            serves all hosts.
        key: the secret that all members share, of at least 16 characters.
        advertise: the address at which others reach `listen`, if its port is forwarded.
        timeout: how long `peers` are tried, and how long a neighbour may send no heartbeat.
        always_count: under SharedADC, have this member's updates counted even if they look faulty,
            as they do if its data is unlike that of all other members. They are still clipped.
        name: what other members and `torch-adc status` call this one. The default is the host's.

    Raises:
        OSError: the member cannot listen at `listen`.

    Example:
        >>> import secrets, torch, torch_adc
        >>> swarm = torch_adc.Swarm(listen="127.0.0.1:0", key=secrets.token_urlsafe())
        >>> model = torch.nn.Linear(200, 200)
        >>> base = torch.optim.SGD(model.parameters(), lr=0.1)
        >>> with torch_adc.DecentralizedOptimizer(model, base, swarm=swarm) as optimizer:
        ...     while optimizer.stats().swarm_step < 3:
        ...         optimizer.step()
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
        always_count: bool = False,
        name: str | None = None,
    ) -> None:
        secret, name = checked_key(key), checked_name(name)
        if isinstance(peers, str) or not isinstance(peers, Iterable | None):
            raise TypeError(f'peers is a {type(peers).__name__}: pass a list, like ["host:7447"]')
        seeds = [addresses.checked("peers", each, to_dial=True) for each in peers or ()]
        if listen is not None:
            listen = addresses.checked("listen", listen, to_dial=False)
        elif advertise is not None or not seeds:
            problem = "advertise names nothing" if seeds else "there are no peers to dial"
            raise ValueError(f'with listen=None, {problem}: pass listen="0.0.0.0:7447"')
        if advertise is not None:
            advertise = addresses.checked("advertise", advertise, to_dial=True)
        if not isinstance(timeout, timedelta) or not 1 <= timeout.total_seconds() <= 86_400:
            raise ValueError(
                f"timeout={timeout!r} is invalid: pass a datetime.timedelta of a second to a day"
            )
        if not isinstance(always_count, bool):
            raise TypeError(f"always_count={always_count!r} is invalid: pass True or False")
        _require_extra()
        from . import ports

        seeds = list(dict.fromkeys(seeds))
        mesh = ports.open_mesh(secret, listen, advertise, seeds, timeout.total_seconds(), name)
        reporting.show_events()
        _meshes[self], mesh.always_count = mesh, always_count
        self._listen = listen and addresses.joined(addresses.split(listen)[0], mesh.port or 0)
        weakref.finalize(self, lambda: mesh.entered or mesh.close())  # An optimizer closes its own.

    @property
    def address(self) -> str | None:
        """This is the address at which the member listens, with the port that it was given."""
        return self._listen

    def members(self) -> list[Member]:
        """Return the swarm's members, nearest first and beginning with this one.

        Each has an `id`, a `name`, an `address` or None, and says whether it is a `neighbor`. The
        call does not communicate, so the list may be a moment out of date. It is empty until an
        optimizer has joined the swarm, and once that has left.
        """
        mesh = _meshes[self]
        return [] if mesh.closed else mesh.members()

    def close(self) -> None:
        """Leave the swarm and free the port. Closing the optimizer does so too."""
        _meshes[self].close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a Swarm cannot be copied or saved: build one in each process")

    def __repr__(self) -> str:
        return f"Swarm(listen={self._listen!r}, peers={_meshes[self].seeds})"


def checked_key(key: Any) -> bytes:
    """Strip the spaces that copying may have added. No error shows any part of the key."""
    if not isinstance(key, str):
        raise TypeError(
            f"key is a {type(key).__name__}: pass a secret string that all members share, and "
            f"{_MAKE_A_KEY}"
        )
    if len(key := key.strip()) < _MIN_KEY_LENGTH:
        raise ValueError(f"key is too short, at under {_MIN_KEY_LENGTH} characters: {_MAKE_A_KEY}")
    return key.encode(errors="surrogatepass")


def checked_name(name: Any) -> str:
    if name is None:
        name = socket.gethostname()[:_MAX_NAME_LENGTH] or "unnamed"
    if not isinstance(name, str) or not 0 < len(name.strip()) <= _MAX_NAME_LENGTH:
        raise ValueError(
            f"name={name!r} is invalid: pass a text of 1 to {_MAX_NAME_LENGTH} characters"
        )
    return reporting.printable(name.strip())


def _require_extra() -> None:
    try:
        importlib.import_module("tqdm")
    except ImportError as error:
        raise ImportError("Swarm needs the `swarm` extra: run `pip install tqdm`") from error
