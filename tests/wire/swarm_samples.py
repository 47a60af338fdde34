"""Provides one sample of each of a swarm's messages, and a check for parsing arbitrary bytes."""

import contextlib

import torch

from torch_adc import MessageError
from torch_adc.wire import frames, membership, owner_messages, peer_messages

ROLE = membership.Role(10**15, True, True, 1, ("b",), (("c", "long"),), True, True, 250)
RECORDS = (membership.MemberRecord("a", 3, ("[::1]:7447",), ("b", "c"), ROLE, "é"),)
REPORT = membership.Report("a", 1, 2, 3, 0.5, -1.5, 4, 0.1, 5, ("late",))
TABLE = {"#0": torch.ones(2, 2), "count": torch.tensor(3)}
VERSION = peer_messages.ModelVersion(10**15, 3, 100, 10**15 + 1, 2)
MEMBERSHIP = [
    membership.Hello("a", "digest", "lab:7447", True),
    membership.Refuse('{"model": 1}'),
    membership.Welcome("a", "127.0.0.1", True, False, RECORDS),
    membership.LinkRequest(True),
    membership.LinkGrant(),
    membership.Records(RECORDS),
    membership.RecordRequest(("a", "b")),
    membership.Ping(10**12, 5, 4, 10**15),
    membership.Pong(10**12),
    membership.Bye(),
    membership.Data(b"\x00\xff"),
    membership.Reports((REPORT,)),
    membership.StatusRequest(),
    membership.Status(7, (membership.Standing("a", "é", None, False, 0.5, REPORT),)),
    membership.Probe(),
    membership.Padding(bytes(9)),
    membership.ProbeResult(0.25),
]
PEER_MESSAGES = [
    peer_messages.Reset(),
    peer_messages.Offer(VERSION, b"f" * 32, b"o" * 32),
    peer_messages.FullWeights(VERSION, 4, 5, TABLE),
    peer_messages.RoundedWeights(TABLE),
    peer_messages.Ready(),
    peer_messages.Turn(3, 0.25, 4, 5, b"payload"),
    peer_messages.MeanRequest(9),
    peer_messages.MeanDeclined(9),
    peer_messages.PartialMean(VERSION, 9, True, 16, 4, 2, 0.5, TABLE),
    peer_messages.Waiting(101),
    peer_messages.BatchDigest(2**47, b"b" * 32),
]
HEAD = owner_messages.Head(7, 2**55, 100, 9, 50)
MOVE = owner_messages.Move(95, 2**32 - 1, 10**6, 100, 100, 6400, 65535, 64, 0x3F80, bytes(300), 1)
OWNER_MESSAGES = [
    owner_messages.Run(VERSION, b"f" * 32, 5),
    owner_messages.TensorRequest({"weight": "digest"}),
    owner_messages.Tensors(b"table"),
    owner_messages.Update(95, 10**5, 10**6, 100, bytes(300)),
    MOVE,
    owner_messages.Follow(1, 10**15, 2, HEAD, True),
    owner_messages.Pull(1, 2, HEAD),
    owner_messages.Copy(1, 2, HEAD, 3, 4, b"c", (MOVE,), b"values"),
    owner_messages.Unfollow(1),
    owner_messages.Replaced(1),
    owner_messages.Acknowledgement(1, 7),
    owner_messages.Seal(1, 9),
    owner_messages.Sealed(1, 9),
    owner_messages.OthersRequest(),
    owner_messages.Others(10**15, 9, b"f" * 32, True, b"table"),
]


def parse_anything(data):
    """Check that each parser raises MessageError, or returns a message that survives encoding."""
    with contextlib.suppress(MessageError):
        if whole := frames.Reassembler(10**6).add(data):
            message = membership.decode(*whole)
            assert membership.decode(*membership.encode(message)) == message
    with contextlib.suppress(MessageError):
        message, generation = peer_messages.decode(data)
        assert repr(peer_messages.decode(peer_messages.encode(message, generation))) == repr(
            (message, generation)
        )
