"""A server holds the model of members behind NAT, on the in-memory network."""

import copy

import pytest
import torch

from benchmarks.swarm.virtual import Network
from tests.support.jobs import same
from tests.support.servers import Rich, config_of, held, laptop, serve
from tests.support.shared_swarms import Member, error, one_model, train
from torch_adc import load_checkpoint, save_checkpoint
from torch_adc.algorithms import LowRankADC
from torch_adc.drivers.swarm import view
from torch_adc.serving.member import servable

pytestmark = pytest.mark.slow


def trained(steps=250, count=2, model=lambda: None):
    network = Network(latency=0.02, jitter=0.01)
    server = serve(network, model=model())
    members = [laptop(network, n, part=n, model=model()) for n in range(count)]
    train(network, members, steps)
    return network, server, members


def leave(network, members):
    for member in members:
        member.optimizer.close()
    network.run(2)


def test_members_learn_from_each_other_through_it_and_it_outlasts_them(caplog):
    network, server, members = trained()
    final = one_model(members)
    assert error(final) < 0.2 and not any(member.owned for member in members)
    leave(network, members)
    network.run(60)
    assert torch.equal(held(server)["weight"], final) and not server.is_deserted
    late = laptop(network, 5)
    assert torch.equal(late.weight, final) and late.clock >= 200 and not caplog.text


@pytest.mark.parametrize("asks_for_the_mean", [True, False])
def test_it_has_the_last_buffers_and_small_frozen_weights(asks_for_the_mean):
    network, server, members = trained(130, model=Rich)
    model = members[-1].model
    expected = copy.deepcopy(model.state_dict())
    if asks_for_the_mean:
        with members[-1].optimizer.averaged():
            expected = copy.deepcopy(model.state_dict())
    else:
        expected["first.weight"] = expected["again.weight"] = members[0].shared.view(96, 96).clone()
    leave(network, members)
    same(held(server), dict(expected))
    same(laptop(network, 7, model=Rich()).model.state_dict(), expected)


def test_its_buffers_keep_up_with_members_that_are_killed():
    network, server, members = trained(400, model=Rich)
    for member in members:
        member.swarm.kill()
    network.run(1)
    assert held(server)["norm.num_batches_tracked"] > 100


def test_large_frozen_weights_stay_with_the_members_and_must_match(monkeypatch):
    monkeypatch.setattr(view, "_KEPT_BYTES", 100)
    network, pretrained = Network(), Rich()
    server = serve(network, model=Rich())
    first = laptop(network, 0, model=copy.deepcopy(pretrained))
    train(network, [first], 30)
    assert "base" not in held(server)
    assert laptop(network, 1, model=copy.deepcopy(pretrained)).clock >= 30
    with pytest.raises(ValueError, match=r"frozen weights differ.*same pretrained weights"):
        laptop(network, 2, model=Rich())
    listener = Member(network.host("listener", ["server"]), model=copy.deepcopy(pretrained))
    network.run(3)
    assert torch.equal(laptop(network, 3, model=Rich()).model.base, listener.model.base)


def test_a_large_frozen_weight_that_training_has_changed_is_kept(monkeypatch):
    monkeypatch.setattr(view, "_KEPT_BYTES", 100)
    network, server, (member,) = trained(30, 1, Rich)
    pretrained = copy.deepcopy(member.model)
    member.model.base.data += 1  # as when an adapter is merged
    train(network, [member], 40)
    leave(network, [member])
    assert torch.equal(held(server)["base"], member.model.base)
    assert torch.equal(laptop(network, 1, model=pretrained).model.base, member.model.base)


def test_a_member_that_finishes_early_waits_until_the_server_has_the_model():
    network = Network(rate=4000)
    server = serve(network)
    member = laptop(network, 0)
    member.step()
    assert not server.has_model
    leave(network, [member])
    assert server.has_model and torch.equal(held(server)["weight"].flatten(), member.shared)


def test_a_second_member_gets_the_model_while_the_server_is_still_getting_it():
    network = Network(rate=1500)  # That takes longer than the timeout.
    server = serve(network)
    first = laptop(network, 0)
    network.run(1)
    assert server.run_id and not server.has_model
    assert torch.equal(laptop(network, 1).weight, first.weight)


def test_a_server_with_half_a_model_and_nobody_to_ask_knows_it():
    network = Network(rate=1500)
    server = serve(network)
    _member = laptop(network, 0)
    network.run(8)
    network.apart = lambda *_: True
    network.run(45)
    assert server.is_deserted


@pytest.mark.parametrize("has_a_save", [True, False])
def test_members_train_on_while_it_is_down_and_it_catches_up(has_a_save):
    network, server, members = trained(40)
    saved = copy.deepcopy(server.saved()) if has_a_save else None
    train(network, members, 100)
    server.mesh.kill()
    before = error(members[0].shared)
    train(network, members, 140)
    server = serve(network, saved=saved)
    train(network, members, 400)
    final = one_model(members)
    assert torch.equal(held(server)["weight"], final) and error(final) < min(before, 0.2)


def test_a_resumed_run_is_not_replaced_by_a_younger_one():
    network, server, members = trained(400)
    leave(network, members)
    saved, final = copy.deepcopy(server.saved()), held(server)["weight"]
    server.mesh.kill()
    young = Member(network.host("young", ["young", "server"]), 9)
    train(network, [young], 150)
    server = serve(network, saved=saved)
    network.run(20)
    assert torch.equal(held(server)["weight"], final) and torch.equal(young.averaged(), final)


def test_a_members_checkpoint_restarts_a_run_on_a_new_server(tmp_path):
    network, server, members = trained()
    save_checkpoint(tmp_path, members[0].optimizer)
    final = one_model(members)
    server = serve(network := Network())
    load_checkpoint(tmp_path, (member := laptop(network, 0)).optimizer)
    network.run(5)
    assert torch.equal(held(server)["weight"], final) and server.mesh.clock.now == member.clock


def test_two_servers_share_the_tiles_and_either_may_go():
    network, first, members = trained(50)
    second = serve(network, "second", ["server"])
    train(network, members, 200)
    with second.replica() as replica:
        assert 0 < sum(share.source == 0 for share in replica.shares) < len(replica.shares)
    first.mesh.kill()
    train(network, members, 400)
    assert torch.equal(held(second)["weight"], final := one_model(members)) and error(final) < 0.2


def test_what_it_cannot_hold_is_refused():
    with pytest.raises(ValueError, match=r"LowRankADC.*needs SharedADC"):
        servable(config_of(algorithm=LowRankADC()))
    for damage in {"model parameter": {"weight": "nn[3]"}}, {"shared": 3}, {"tied weight": None}:
        with pytest.raises(ValueError, match="malformed"):
            servable(config_of() | damage)
