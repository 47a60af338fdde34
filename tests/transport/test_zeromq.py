"""Checks a lock-step job on the ZeroMQ links that macOS and Windows use."""

import os
import sys
from unittest import mock

import pytest
import torch

from tests.drivers.test_failures import SIGNALS, TIMEOUT, raising
from tests.support.jobs import build, same, train
from tests.support.processes import launch
from torch_adc import PeerError, load_checkpoint, save_checkpoint
from torch_adc.transport import zeromq


def on_loopback(rank, links, function, *arguments):
    os.environ.update(TORCH_ADC_LINKS=links[rank % len(links)], MASTER_ADDR="127.0.0.1")
    return function(rank, *arguments)


def with_one_mac(rank, folder):
    with mock.patch.object(sys, "platform", "darwin" if rank == 1 else "linux"):
        replicas, optimizer = build(1, "low-rank-late")
    assert isinstance(optimizer._driver.peers.transport, zeromq.ZeroMQTransport)
    with optimizer:
        train(replicas, optimizer, 7)
        save_checkpoint(folder, optimizer)
        train(replicas, optimizer, 2)
        load_checkpoint(folder, optimizer)
        return train(replicas, optimizer, 13), optimizer.stats().bytes_sent


def test_one_mac_moves_all_ranks_to_zeromq_and_no_bit_changes(tmp_path):
    ends, sent = zip(*launch(on_loopback, 3, [""], with_one_mac, tmp_path), strict=True)
    replicas, optimizer = build(3, "low-rank-late")
    same(torch.cat(ends), train(replicas, optimizer, 20))
    assert sum(sent) == optimizer.stats().bytes_sent


@pytest.mark.parametrize("fault", SIGNALS)
def test_every_survivor_names_the_dead_node(fault, tmp_path):
    waits = launch(on_loopback, 4, ["zeromq"], raising, fault, tmp_path, casualties=[1])
    assert max(waits) < {"kill": TIMEOUT / 2, "stop": TIMEOUT + 1}[fault]


def failing(rank):
    refusal = mock.patch.object(zeromq, "Sockets", side_effect=OSError("no port"))
    if rank == 1:
        refusal.start()
    with pytest.raises(PeerError, match=r"rank 1 could not open its links: no port"):
        build(1)
    mock.patch.stopall()

    with (
        mock.patch.dict(os.environ, {"GLOO_SOCKET_IFNAME": "absent0"} if rank else {}),
        pytest.raises(PeerError, match=r"rank 1 could not open its links: .* absent0 does not"),
    ):
        build(1)

    os.environ["TORCH_ADC_LINKS"] = "tcp" if rank else ""
    with pytest.raises(ValueError, match="TORCH_ADC_LINKS is 'tcp' on rank 1"):
        build(1)
    return True


def test_a_rank_that_cannot_link_makes_all_ranks_raise_with_the_remedy():
    assert launch(on_loopback, 2, ["zeromq"], failing) == [True, True]
