"""Addresses, which are written "host:port"."""

import ipaddress
import re
from collections.abc import Iterable
from typing import Any

_FORM = re.compile(r"(?:\[([0-9A-Za-z:.%_-]+)\]|([0-9A-Za-z._-]{1,253})):([0-9]{1,5})")


def split(address: str) -> tuple[str, int]:
    found = _FORM.fullmatch(address)
    if not found or int(found[3]) >= 2**16 or (found[1] and not _number(found[1])):
        raise ValueError(f"{address!r} is no address")
    return found[1] or found[2], int(found[3])


def joined(host: str, port: int) -> str:
    """An IPv4 address that an IPv6 socket has reported is written as IPv4."""
    host = str(getattr(_number(host), "ipv4_mapped", None) or host)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def checked(name: str, address: Any, *, to_dial: bool) -> str:
    """An argument of the user's."""
    try:
        host, port = split(address if isinstance(address, str) else "")
    except ValueError:
        raise ValueError(
            f"{name} has {address!r}, which is no address: write a host and a port, as in "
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
    """With the zone of a link-local address, which the system reports apart."""
    host, zone = str(socket_address[0]), socket_address[3:]
    return f"{host}%{zone[0]}" if any(zone) and "%" not in host else host


def in_zones(host: str, own_hosts: Iterable[str]) -> list[str]:
    """A host that another machine has named, as this one may reach it.

    The zone of a link-local address is an interface of whoever wrote it. It gives way to each zone
    among `own_hosts`, which are written for this machine.
    """
    zones = sorted({each.partition("%")[2] for each in own_hosts} - {""})
    if not zones or not _is_link_local(host):
        return [host]
    return [f"{host.partition('%')[0]}%{zone}" for zone in zones]


def _number(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _is_link_local(host: str) -> bool:
    return ":" in host and getattr(_number(host), "is_link_local", False)


def is_wildcard(host: str) -> bool:
    return getattr(_number(host), "is_unspecified", False)


def is_loopback(host: str) -> bool:
    return getattr(_number(host), "is_loopback", host == "localhost")
