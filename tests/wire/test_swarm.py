"""Checks a swarm's frames and messages, both whole and damaged."""

import contextlib
import json
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.wire.swarm_samples import MEMBERSHIP, PEER_MESSAGES, VERSION, parse_anything
from torch_adc import MessageError
from torch_adc.wire import frames, membership, peer_messages

EDITS = st.lists(st.tuples(st.integers(0), st.integers(0, 255)), max_size=4)
JSON = st.sampled_from([None, True, -1, 7, 2**70, 0.5, "a", "\n", [], [[]], [1], ["a"], {}])


def test_the_samples_cover_every_kind():
    assert {type(each) for each in MEMBERSHIP} == set(membership.Message.__args__)
    assert {type(each) for each in PEER_MESSAGES} == set(peer_messages.Message.__args__)


def test_messages_round_trip():
    for message in MEMBERSHIP:
        assert membership.decode(*membership.encode(message)) == message
    for message in PEER_MESSAGES:
        data = peer_messages.encode(message, 7)
        decoded, generation = peer_messages.decode(data)
        assert (repr(decoded), generation) == (repr(message), 7)
        assert peer_messages.is_turn(data) == isinstance(message, peer_messages.Turn)


@pytest.mark.parametrize(
    "length", [0, 1, frames.FRAME_BYTES, frames.FRAME_BYTES + 1, 3 * frames.FRAME_BYTES]
)
def test_frames_round_trip(length):
    body, reassembler = (
        torch.randint(256, (length,)).byte().numpy().tobytes(),
        frames.Reassembler(10**6),
    )
    for _ in range(2):
        *parts, last = frames.split(5, body)
        assert (
            not any(map(reassembler.add, parts))
            and reassembler.progress[0] == len(parts) * frames.FRAME_BYTES
        )
        assert (
            reassembler.add(last) == (5, body) and max(map(len, [*parts, last])) <= frames.LONGEST
        )


def test_a_message_that_is_too_long_is_refused_at_its_first_frame():
    with pytest.raises(MessageError, match="declares 200000 bytes"):
        frames.Reassembler(10**5).add(next(frames.split(0, bytes(200_000))))


@given(st.sampled_from(PEER_MESSAGES), EDITS, st.integers(0, 9))
def test_a_damaged_link_message_is_refused_or_well_formed(message, edits, shorter):
    data = bytearray(peer_messages.encode(message, 0))
    for position, byte in edits:
        data[position % len(data)] = byte
    parse_anything(bytes(data[: len(data) - shorter * (shorter < 3)]))


@given(st.binary(max_size=80))
def test_any_bytes_are_refused_or_well_formed(data):
    parse_anything(data)


@given(
    st.sampled_from([each for each in MEMBERSHIP if not hasattr(each, "payload")]),
    st.integers(0),
    JSON,
)
def test_a_field_of_another_type_is_refused(message, place, value):
    kind, body = membership.encode(message)
    fields = json.loads(body) or [None]
    old, fields[place % len(fields)] = fields[place % len(fields)], value
    with contextlib.suppress(MessageError):
        membership.decode(kind, json.dumps(fields).encode())
        kinds = (int, float) if type(old) is float else (type(old),)  # JSON has one kind of number.
        assert type(value) in kinds and old is not None


@pytest.mark.parametrize(
    "message",
    [
        peer_messages.Turn(0, math.nan, 1, 1, b""),
        peer_messages.Turn(0, -1.0, 1, 1, b""),
        peer_messages.FullWeights(
            peer_messages.ModelVersion(1, 0, 0), 0, 0, {"#0": torch.tensor([math.inf])}
        ),
        peer_messages.FullWeights(peer_messages.ModelVersion(1, 0, 0), 0, 0, {"#0": 1}),
        peer_messages.RoundedWeights({"grids": torch.tensor([math.nan])}),
        peer_messages.RoundedWeights([]),
        peer_messages.Waiting(-1),
        peer_messages.BatchDigest(1, bytes(33)),
        peer_messages.PartialMean(VERSION, 0, False, 0, 0, 1, math.inf, {}),
    ],
)
def test_what_would_harm_a_model_is_refused(message):
    with pytest.raises(MessageError):
        peer_messages.decode(peer_messages.encode(message, 0))


def test_the_messages_that_compare_releases_are_encoded_as_in_version_0_2():
    hello, refuse = MEMBERSHIP[:2]
    assert membership.encode(hello) == (0, b'["a","digest","lab:7447",true]')
    assert membership.encode(refuse) == (1, rb'["{\"model\": 1}"]')


@pytest.mark.parametrize("turn", [(0, 0.0, 0, 0, b""), (2**32 - 1, 6e4, 2**16 - 1, 9, bytes(999))])
def test_a_turn_adds_a_constant_header_to_its_payload(turn):
    data = peer_messages.encode(peer_messages.Turn(*turn), 7)
    assert len(data) - len(turn[-1]) == peer_messages.TURN_HEADER == 13


@pytest.mark.parametrize(
    "message",
    [
        membership.Pong(-1),
        membership.Pong(2**62),
        membership.Refuse("ends a line\n"),
        membership.RecordRequest(("é",)),
        membership.Records((membership.MemberRecord("a", 1, ("\x1b[2J",), ()),)),
    ],
)
def test_a_number_out_of_range_or_an_unprintable_string_is_refused(message):
    with pytest.raises(MessageError, match=f"a {type(message).__name__} message is malformed"):
        membership.decode(*membership.encode(message))
