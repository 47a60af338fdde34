"""Derives the key pairs for ZeroMQ's CURVE encryption from the secret that all members share."""

import hashlib
from dataclasses import dataclass

import zmq.utils.z85


@dataclass(repr=False)
class KeyPair:
    """Both keys are in ZeroMQ's printable form. They stay out of `repr`, and so out of logs."""

    public: bytes
    secret: bytes


def pairs(secret: bytes) -> tuple[KeyPair, KeyPair]:
    """Return the key pair of every listening socket, and that of every dialling socket.

    A recorded handshake lets a stranger test guesses at the secret, so scrypt makes each one slow.
    """
    seed = hashlib.scrypt(secret, salt=b"torch_adc swarm", n=2**14, r=8, p=1, dklen=64)
    server, client = (zmq.utils.z85.encode(half) for half in (seed[:32], seed[32:]))
    return KeyPair(zmq.curve_public(server), server), KeyPair(zmq.curve_public(client), client)
