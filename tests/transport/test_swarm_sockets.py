"""Checks `Swarm` over ZeroMQ on loopback, with all members in this process."""

import contextlib
import copy
import gc
import os
import socket
import time

import pytest
import torch
import zmq
from torch import nn

from tests.support.swarms import KEY, WIDTH, Learner, free_port, until
from torch_adc import PeerError, Swarm, save_checkpoint
from torch_adc.transport.swarm import addresses, keys
from torch_adc.wire import frames, membership

pytestmark = [pytest.mark.slow, pytest.mark.timeout(90)]


def port_of(learner):
    return addresses.split(learner.swarm.address)[1]


def has_ipv6():
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET6) as probe:
        probe.bind(("::1", 0))
        return True
    return False


@pytest.mark.parametrize(
    ("listen", "host"),
    [
        ("127.0.0.1", "127.0.0.1"),
        ("127.0.0.1", "localhost"),
        ("localhost", "localhost"),
        pytest.param("[::1]", "[::1]", marks=pytest.mark.skipif(not has_ipv6(), reason="no IPv6")),
    ],
)
def test_a_newcomer_gets_a_model_of_many_frames(member, listen, host, capsys):
    founder = member(f"{listen}:0", model=nn.Linear(3000, 1000))
    newcomer = member(None, [f"{host}:{port_of(founder)}"], 1, nn.Linear(3000, 1000))
    assert torch.equal(newcomer.weight, founder.weight)
    assert "Weights: 100%" in capsys.readouterr().err
    until(lambda: len(founder.swarm.members()) == 2)
    me, other = founder.swarm.members()
    assert (other.id, other.address, other.neighbor) == (newcomer.swarm.members()[0].id, None, True)
    newcomer.optimizer.close()
    until(lambda: founder.swarm.members() == [me], seconds=2)
    assert newcomer.swarm.members() == []


def test_members_find_each_other_through_one_seed(member):
    first = member()
    others = [member(peers=[first.swarm.address], seed=seed) for seed in (1, 2)]
    first.optimizer.close()
    until(lambda: [[m.neighbor for m in o.swarm.members()] for o in others] == [[False, True]] * 2)


def test_the_advertised_address_is_the_one_that_others_learn(member):
    first = member()
    advertised = f"127.0.0.1:{free_port()}"
    member(peers=[first.swarm.address], advertise=advertised)
    until(lambda: [each.address for each in first.swarm.members()[1:]] == [advertised])


def test_a_member_that_lists_itself_founds_the_swarm_if_no_other_is_there(member):
    ports = free_port(), free_port()
    peers = [f"localhost:{port}" for port in ports]
    late, early = (member(f"127.0.0.1:{port}", peers, port) for port in reversed(ports))
    assert torch.equal(early.weight, late.weight)


def test_each_failure_to_join_says_which_it_is_and_disturbs_nobody(member):
    founder = member()
    other = member(peers=[founder.swarm.address])
    began, peers = time.monotonic(), [founder.swarm.address]
    with pytest.raises(PeerError, match="different key") as caught:
        member(peers=peers, key=KEY.upper(), seconds=60)
    with pytest.raises(ValueError, match=r"another model.*weight"):
        member(peers=peers, model=nn.Linear(WIDTH, 2), seconds=60)
    assert time.monotonic() - began < 30 and KEY not in str(caught.value).lower()
    with pytest.raises(PeerError, match=r"timeout=1 s. 127.0.0.1:\d+ did not answer"):
        member(peers=[f"127.0.0.1:{free_port()}"], seconds=1)
    assert len(founder.swarm.members()) == len(other.swarm.members()) == 2


def test_a_name_that_cannot_be_resolved_is_named(member, monkeypatch):
    def fail(*_arguments, **_options):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", fail)
    with pytest.raises(PeerError, match=r"lab.invalid:1 has a host name that cannot be resolved"):
        member(None, ["lab.invalid:1"], seconds=1)


def answer_to_hello(port, configure, wait_ms=500):
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger = 0
        configure(dealer)
        dealer.connect(f"tcp://127.0.0.1:{port}")
        (hello,) = frames.split(*membership.encode(membership.Hello("a", "", "", True)))
        with contextlib.suppress(zmq.Again):
            dealer.send(hello, zmq.DONTWAIT)
        return dealer.poll(wait_ms) and dealer.recv()


def test_only_the_key_gets_an_answer(member):
    port, (server, client) = port_of(member()), keys.pairs(KEY.encode())

    def curve(public, secret):
        def configure(dealer):
            dealer.curve_serverkey = server.public
            dealer.curve_publickey, dealer.curve_secretkey = public, secret

        return configure

    assert b"LowRankADC" in answer_to_hello(port, curve(client.public, client.secret), 20_000)
    assert not answer_to_hello(port, curve(*zmq.curve_keypair()))
    assert not answer_to_hello(port, lambda _dealer: None)


def test_a_stranger_cannot_announce_a_long_frame(member):
    founder = member(seconds=60)
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"CURVE".ljust(52, b"\0")
    for data in greeting + b"\x06" + (1 << 28).to_bytes(8), os.urandom(4096):
        with socket.create_connection(("127.0.0.1", port_of(founder)), timeout=20) as stranger:
            stranger.sendall(data)
            with contextlib.suppress(ConnectionResetError):
                while stranger.recv(4096):  # This ends when the member closes the connection.
                    pass
    assert torch.equal(member(None, [founder.swarm.address], 1).weight, founder.weight)


def test_the_key_shows_nowhere(member, tmp_path, caplog):
    caplog.set_level("DEBUG")
    founder = member()
    newcomer = member(peers=[founder.swarm.address])
    newcomer.step()
    save_checkpoint(tmp_path, newcomer.optimizer)
    shown = [newcomer.swarm, vars(newcomer.swarm), newcomer.optimizer.state_dict(), caplog.text]
    everything = repr(shown).encode() + b"".join(p.read_bytes() for p in tmp_path.rglob("*.pt"))
    secrets = [KEY.encode(), *(pair.secret for pair in keys.pairs(KEY.encode()))]
    assert not any(secret in everything for secret in secrets)
    for each in newcomer.swarm, newcomer.optimizer:
        with pytest.raises(TypeError, match="cannot be copied"):
            copy.deepcopy(each)


def test_a_forgotten_optimizer_leaves(member):
    founder = member()
    Learner(Swarm(peers=[founder.swarm.address], key=KEY))
    gc.collect()
    until(lambda: len(founder.swarm.members()) == 1, seconds=3)


def test_a_port_is_taken_until_its_swarm_closes(member):
    first = member()
    with pytest.raises(OSError, match=r"cannot listen on 127.0.0.1.*Choose a free port"):
        member(first.swarm.address)
    with pytest.raises(ValueError, match="already has an optimizer"):
        Learner(first.swarm)
    first.swarm.close()
    with pytest.raises(RuntimeError, match="the swarm is closed"):
        first.step()
    assert member(first.swarm.address).swarm.address == first.swarm.address


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"key": "hunter2"}, ValueError, "too short.*torch-adc key"),
        ({"key": None}, TypeError, "key is a NoneType"),
        ({"listen": "7447"}, ValueError, "write a host and a port"),
        ({"listen": "::1:7447"}, ValueError, "write a host and a port"),
        ({"listen": "127.0.0.1:70000"}, ValueError, "write a host and a port"),
        ({"listen": None}, ValueError, "no peers to dial"),
        ({"peers": "localhost:1"}, TypeError, "pass a list"),
        ({"peers": ["0.0.0.0:1"]}, ValueError, "nobody can dial"),
        ({"advertise": "localhost:0"}, ValueError, "nobody can dial"),
        ({"timeout": 5}, ValueError, "timedelta"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message) as caught:
        Swarm(**{"listen": "127.0.0.1:0", "key": KEY} | options)
    assert "hunter2" not in str(caught.value)
