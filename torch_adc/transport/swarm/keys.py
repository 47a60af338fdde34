"""CURVE's key pairs, from the secret that all members share."""

import hashlib
from typing import Any, NamedTuple

SHORTEST = 16  # characters
_REMEDY = 'make one with `python -c "import secrets; print(secrets.token_urlsafe())"`'


class Pair(NamedTuple):
    """In ZeroMQ's printable form."""

    public: bytes
    secret: bytes

    def __repr__(self) -> str:
        return "Pair(...)"


def checked(key: Any) -> bytes:
    """No error shows any of it. Spaces around it are taken for a slip of copying."""
    if not isinstance(key, str):
        raise TypeError(
            f"key is a {type(key).__name__}: pass a secret string that all members share, and "
            f"{_REMEDY}"
        )
    if len(key := key.strip()) < SHORTEST:
        raise ValueError(f"key is too short, at under {SHORTEST} characters: {_REMEDY}")
    return key.encode(errors="surrogatepass")


def pairs(secret: bytes) -> tuple[Pair, Pair]:
    """For whoever listens, and for whoever dials.

    A recorded handshake lets a stranger test guesses at the secret, so each guess is made slow.
    """
    import zmq.utils.z85

    seed = hashlib.scrypt(secret, salt=b"torch_adc swarm", n=2**14, r=8, p=1, dklen=64)
    server, client = (zmq.utils.z85.encode(half) for half in (seed[:32], seed[32:]))
    return Pair(zmq.curve_public(server), server), Pair(zmq.curve_public(client), client)
