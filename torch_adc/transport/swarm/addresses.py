"""Parses, checks and resolves addresses, which are written "host:port"."""

import ipaddress
import re
import socket
from collections.abc import Iterable
from typing import Any

_FORM = re.compile(r"(?:\[([0-9A-Za-z:.%_-]+)\]|([0-9A-Za-z._-]{1,253})):([0-9]{1,5})")
_MAX_HOSTS = 4  # So many of the IP addresses of one name are tried.


def split(address: str) -> tuple[str, int]:
    found = _FORM.fullmatch(address)
    if not found or int(found[3]) >= 2**16 or (found[1] and not _ip(found[1])):
        raise ValueError(f"{address!r} is not an address")
    return found[1] or found[2], int(found[3])


def joined(host: str, port: int) -> str:
    """Format an address. One that an IPv6 socket reports for an IPv4 host is written as IPv4."""
    host = str(getattr(_ip(host), "ipv4_mapped", None) or host)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def checked(name: str, address: Any, *, to_dial: bool) -> str:
    """Validate the user's argument `name`, and return its address in normal form."""
    try:
        host, port = split(address if isinstance(address, str) else "")
    except ValueError:
        raise ValueError(
            f"{name} has {address!r}, which is not an address: write a host and a port, as in "
            '"lab.example.org:7447", "192.0.2.1:7447" or "[2001:db8::1]:7447"'
        ) from None
    if to_dial and (not port or is_wildcard(host)):
        raise ValueError(
            f"{name} has {address!r}, which nobody can dial: name the host and the port as other "
            "machines reach them"
        )
    if name != "advertise" and _is_link_local(host) and "%" not in host:
        raise ValueError(
            f"{name} has the link-local address {address!r} with no zone: add this machine's "
            f'interface, as in "[{host}%eth0]:{port}"'
        )
    return joined(host, port)


def host_of(socket_address: tuple[Any, ...]) -> str:
    """Return the host, with the zone of a link-local address, which the system reports apart."""
    host, zone = str(socket_address[0]), socket_address[3:]
    return f"{host}%{zone[0]}" if any(zone) and "%" not in host else host


def resolve(host: str) -> list[str]:
    """Look a name up, which may take seconds. ZeroMQ would stall all links, and try one result."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    return list(dict.fromkeys(host_of(each[4]) for each in found))[:_MAX_HOSTS]


def in_zones(host: str, own_hosts: Iterable[str]) -> list[str]:
    """Return the ways in which this machine may reach a host that another machine has named.

    The zone of a link-local address names an interface of the machine that wrote it. So it is
    replaced by each zone among `own_hosts`, which were written for this machine.
    """
    zones = sorted({each.partition("%")[2] for each in own_hosts} - {""})
    if not zones or not _is_link_local(host):
        return [host]
    return [f"{host.partition('%')[0]}%{zone}" for zone in zones]


def _ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _is_link_local(host: str) -> bool:
    return ":" in host and getattr(_ip(host), "is_link_local", False)


def is_wildcard(host: str) -> bool:
    return getattr(_ip(host), "is_unspecified", False)


def is_loopback(host: str) -> bool:
    return getattr(_ip(host), "is_loopback", host == "localhost")
