"""Tests members behind NAT that reach each other only through a listener that takes no steps."""

import pytest
import torch
from torch import nn

from benchmarks.swarm.virtual import Network
from tests.support.marks import soak
from tests.support.swarms import FAST_LR, WIDTH, Learner
from torch_adc import load_checkpoint, save_checkpoint
from torch_adc.algorithms import LowRankADC

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


def behind_nat(network, number, **options):
    host = network.host(f"laptop{number}", ["hub"], listens=False)
    return Learner(host, number + 1, **{"part": number} | options)


@pytest.mark.parametrize(("own_steps", "ratio"), [(0, 20), (5, 5)])
def test_they_learn_from_each_other_and_the_listeners_model_is_left_alone(own_steps, ratio):
    network, options = Network(), {"algorithm": LowRankADC(ratio), "lr": FAST_LR}
    hub = Learner(network.host("hub"), **options)
    laptops = [behind_nat(network, number, **options).train(200) for number in range(2)]
    for _ in range(own_steps):
        hub.step()
    untouched = hub.weight.clone()
    network.run(22)
    assert max(each.error for each in laptops) < 0.4  # 0.7 alone
    assert torch.equal(hub.weight, untouched)
    stats = hub.optimizer.stats()
    assert stats.step == own_steps and stats.bytes_sent < 200 * 8 * WIDTH * (WIDTH + 1) / ratio
    assert stats.bytes_sent + stats.startup_bytes + stats.control_bytes == hub.swarm.bytes_sent
    with hub.optimizer.averaged():
        torch.testing.assert_close(hub.weight, (laptops[0].weight + laptops[1].weight) / 2)


def test_a_newcomer_and_the_listener_itself_start_from_the_current_weights():
    network = Network()
    hub = Learner(network.host("hub"))
    laptops = [behind_nat(network, number).train(10**6) for number in range(2)]
    network.run(20)
    before = max(each.error for each in laptops)
    assert behind_nat(network, 2).error < 1.1 * before < 0.8
    hub.train(10**6)
    network.run(0.15)
    assert hub.error < 1.1 * before
    network.run(5)
    assert max(each.error for each in (hub, *laptops)) < before


@pytest.mark.parametrize("alone_for", [3, soak(14), 40])
def test_a_member_that_trained_alone_is_not_held_back_and_passes_on_its_weights(alone_for):
    network, lone = Network(), Learner(Network().host("lone"), 1, lr=0.1)
    _hub = Learner(network.host("hub"))
    first = behind_nat(network, 0, part=None, lr=0.1).train(10**6)
    network.run(alone_for)
    for _ in range(first.optimizer.stats().step):
        lone.step()
    assert (before := first.error) < 1.1 * lone.error
    second = behind_nat(network, 1, part=None, lr=0.1).train(10**6)
    network.run(8)
    assert max(first.error, second.error) < before


def test_buffers_and_frozen_weights_pass_through_the_listener():
    def model():
        made = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH).requires_grad_(False))
        made.register_buffer("level", torch.zeros(3))
        return made

    network = Network()
    hub = Learner(network.host("hub"), model=model())
    first = behind_nat(network, 0, model=model()).train(10**6)
    first.model[1].weight.data += 0.1
    first.model.level.fill_(7)
    network.run(30)
    second = behind_nat(network, 1, model=model()).train(10**6)
    network.run(5)
    hub.step()
    for each in second, hub:
        assert torch.equal(each.model[1].weight, first.model[1].weight)
        assert each.model.level.tolist() == [7] * 3


def test_the_listeners_save_does_not_pass_for_a_trained_one(tmp_path):
    network = Network()
    hub = Learner(network.host("hub"))
    laptops = [behind_nat(network, number).train(10**6) for number in range(2)]
    network.run(20)
    save_checkpoint(tmp_path, hub.optimizer)
    before = max(each.error for each in laptops)
    load_checkpoint(tmp_path, hub.optimizer)
    hub.train(10**6)
    network.run(3)
    assert max(each.error for each in (hub, *laptops)) < before
