"""Keeps our sockets out of forked children, such as a DataLoader's workers.

A child's copy keeps a port taken, and a connection open after its process has died. Neither gloo
nor ZeroMQ gives out its descriptors, so they are recognised by their addresses.
"""

import contextlib
import os
import socket
import stat
import weakref
from collections.abc import Iterator
from typing import NamedTuple, Protocol


class Endpoints(NamedTuple):
    """This holds the host and port at each end of a TCP socket. A listener has no `remote`."""

    local: tuple[str, int]
    remote: tuple[str, int] | None


class Owner(Protocol):
    def owns(self, endpoints: Endpoints) -> bool: ...


owners: weakref.WeakSet[Owner] = weakref.WeakSet()  # A forked child closes their sockets.


def tcp_sockets() -> dict[int, Endpoints]:
    """Return this process's TCP sockets by descriptor, or none on Windows, which cannot fork."""
    found = {}
    for descriptor in _descriptors():
        with contextlib.suppress(OSError), _borrowed(descriptor) as each:
            is_stream = each.getsockopt(socket.SOL_SOCKET, socket.SO_TYPE) == socket.SOCK_STREAM
            if is_stream and each.family in (socket.AF_INET, socket.AF_INET6):
                found[descriptor] = Endpoints(each.getsockname()[:2], None)
                found[descriptor] = found[descriptor]._replace(remote=each.getpeername()[:2])
    return found


@contextlib.contextmanager
def freeing_the_port(owner: Owner) -> Iterator[None]:
    """Close the owner's sockets in this block. Its port is then free even if a child has a copy.

    A child that was just forked has yet to close its copy, and one forked from C code never does.
    """
    with contextlib.ExitStack() as stack:
        for descriptor, endpoints in tcp_sockets().items():
            if endpoints.remote is None and owner.owns(endpoints):
                with contextlib.suppress(OSError):
                    copy = stack.enter_context(socket.socket(fileno=os.dup(descriptor)))
                    if (
                        copy.getsockname()[:2] == endpoints.local
                    ):  # The number may have been reused.
                        stack.callback(_shut_down, copy)
        yield


def _shut_down(listener: socket.socket) -> None:
    with contextlib.suppress(OSError):
        listener.shutdown(socket.SHUT_RDWR)


def _descriptors() -> list[int]:
    for folder in "/proc/self/fd", "/dev/fd":
        with contextlib.suppress(OSError):
            return list(map(int, os.listdir(folder)))
    return []


@contextlib.contextmanager
def _borrowed(descriptor: int) -> Iterator[socket.socket]:
    """Wrap a descriptor. Under `setdefaulttimeout`, Python would also make it non-blocking."""
    if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
        raise OSError("it is not a socket")
    blocking, kind = os.get_blocking(descriptor), getattr(socket, "SOCK_NONBLOCK", -1)
    each = socket.socket(type=kind, fileno=descriptor)
    try:
        if blocking and not os.get_blocking(descriptor):
            os.set_blocking(descriptor, True)
        yield each
    finally:
        each.detach()


def _close_in_child() -> None:
    """Keep each descriptor's number in use, since the library that had it may yet close it."""
    inherited = list(owners)
    owners.clear()
    for descriptor, endpoints in tcp_sockets().items() if inherited else ():
        if any(owner.owns(endpoints) for owner in inherited):
            with contextlib.suppress(OSError), socket.socket() as unused:
                os.dup2(unused.fileno(), descriptor, inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)
