"""Checks the messages about a swarm's shared model, both whole and damaged."""

import contextlib
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.wire.swarm_samples import OWNER_MESSAGES, PEER_MESSAGES
from torch_adc import MessageError
from torch_adc.wire import owner_messages as wire
from torch_adc.wire import peer_messages


def test_every_kind_round_trips_and_is_told_from_the_others():
    assert {type(each) for each in OWNER_MESSAGES} == set(wire.Message.__args__)
    for message in OWNER_MESSAGES:
        assert wire.decode(data := wire.encode(message)) == message and wire.is_one(data)
        assert wire.is_about_share(data) == isinstance(message, wire.AboutShare)
    assert not any(wire.is_one(peer_messages.encode(each, 0)) for each in PEER_MESSAGES)


def test_the_budget_allows_for_the_headers_of_a_long_run_of_many_members():
    for message in OWNER_MESSAGES:
        if isinstance(message, wire.Update | wire.Move):
            assert len(wire.encode(message)) <= len(message.payload) + wire.MOST_HEADER


@given(st.sampled_from(OWNER_MESSAGES), st.integers(0), st.integers(1, 255))
def test_damage_is_refused_and_a_checksum_vouches_for_no_field(message, place, flip):
    data = bytearray(wire.encode(message))
    data[place % min(len(data) - 4, 40)] ^= flip
    with pytest.raises(MessageError, match="checksum"):
        wire.decode(bytes(data))
    with contextlib.suppress(MessageError):
        parsed = wire.decode(bytes(data[:-4]) + zlib.crc32(data[:-4]).to_bytes(4, "little"))
        assert wire.decode(wire.encode(parsed)) == parsed
