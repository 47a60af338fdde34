"""Tests that members which start from the same weights need no state sync."""

import pytest
import torch
from torch import nn

from benchmarks.swarm.virtual import Network
from tests.support.marks import soak
from tests.support.swarms import FAST_LR, WIDTH, Learner
from torch_adc import load_checkpoint, save_checkpoint
from torch_adc.drivers.swarm.pairwise.sync import FRESH

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]

MODEL = 4 * WIDTH * (WIDTH + 1)  # bytes


def member(network, name, seed=0, dtype=None, **options):
    """Return a member whose weights depend on `seed`, and whose batches depend on `name`."""
    torch.manual_seed(seed)
    model = nn.Linear(WIDTH, WIDTH, dtype=dtype)
    return Learner(network.host(name, "a"[: name > "a"]), ord(name), model=model, **options)


def sent(members):
    return sum(each.optimizer.stats().startup_bytes for each in members)


def run(network, members, until):
    for each in members:
        each.train(until)
    network.run((until - min(each.clock for each in members)) * 0.1 + 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, soak(torch.float64)])
def test_no_link_among_them_carries_a_model(dtype):
    network = Network()
    members = [member(network, name, dtype=dtype, part=ord(name), lr=FAST_LR) for name in "abc"]
    run(network, members, 100)
    assert all(peer.neighbor for each in members for peer in each.swarm.members()[1:])
    assert sent(members) < MODEL / 4 and max(each.error for each in members) < 0.3


def test_weights_that_were_given_before_any_step_are_not_sent_again():
    network = Network()
    members = [member(network, name, ord(name), part=ord(name), lr=FAST_LR) for name in "abc"]
    synced = sent(members)
    run(network, members, 100)
    assert synced > 2 * MODEL and sent(members) - synced < MODEL / 4
    assert max(each.error for each in members) < 0.3


def test_a_member_that_joins_a_little_late_catches_up_through_gossip():
    errors = []
    for seed in 0, 1:
        network = Network()
        members = [member(network, "a", lr=0.1)]
        run(network, members, FRESH)
        members.append(member(network, "b", seed, lr=0.1))
        assert (sent(members) > MODEL) == bool(seed) and members[1].clock == FRESH
        run(network, members, 300)
        errors.append(max(each.error for each in members))
    assert errors[0] < 1.2 * errors[1]


def test_a_member_that_joins_much_later_gets_the_current_weights():
    network = Network()
    founder = member(network, "a")
    run(network, [founder], FRESH + 1)
    assert torch.equal(member(network, "b").weight, founder.weight)


@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize("how", ["edited", "checkpoint"])
def test_weights_that_were_loaded_after_wrapping_are_the_ones_given(how, steps, tmp_path):
    network, other = Network(), member(Network(), "a", 1)
    founder = member(network, "a")
    if how == "edited":
        founder.model.load_state_dict(other.model.state_dict())
    else:
        other.step()
        save_checkpoint(tmp_path, other.optimizer)
        load_checkpoint(tmp_path, founder.optimizer)
    for _ in range(steps):
        founder.step()
    assert torch.equal(member(network, "b").weight, founder.weight)


def test_an_offer_that_is_answered_late_does_not_bring_back_the_first_weights():
    network = Network()
    network.apart = lambda a, b: a != b
    first, second = (Learner(network.host(name, "ab"), lr=0.05) for name in "ab")
    network.apart = lambda a, b: False
    while len(first.swarm.members()) < 2:
        network.run(0.1)
    run(network, [first], 80)
    second.train(90)
    network.run(0.35)
    assert second.error < 1.05 * first.error
