"""Uses `torch-adc` as a user would, on loopback."""

import copy
import json
import logging
import signal
import time
from datetime import timedelta
from unittest import mock

import pytest
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torch_adc
from tests.support.jobs import same
from tests.support.servers import Rich, command, serving, status_of
from tests.support.shared_swarms import WIDTH, Member, error
from tests.support.swarms import KEY, free_port, until
from torch_adc.algorithms import LowRankADC
from torch_adc.transport.swarm import visiting
from torch_adc.wire import membership

pytestmark = pytest.mark.slow

HOSTILE = "\x1b[2J[red]x[/red]\n../\u202e<b>é"


def member_of(*peers, seed=0, name=None, **options):
    listen, timeout = None if peers else "127.0.0.1:0", timedelta(seconds=30 if peers else 3)
    swarm = torch_adc.Swarm(listen, peers, key=KEY, name=name, timeout=timeout)
    return Member(swarm, seed, **options)


def step_until(condition, members, seconds=60):
    def step():
        for member in members:
            member.step()
            member.optimizer.report_loss(error(member.weight))
        return condition()

    until(step, seconds)


def failure(*arguments, **options):
    result = command(*arguments, **options)
    assert result.exit_code == 1 and not result.stdout and result.stderr.count("\n") == 1
    return result.stderr


def test_keys_are_new_and_fit_a_swarm():
    first, second = (command("key").stdout for _ in range(2))
    assert first != second and first.strip().isalnum()
    torch_adc.Swarm("127.0.0.1:0", key=first).close()


@pytest.mark.processes
def test_a_run_from_an_empty_server_to_an_exported_model(tmp_path, caplog):
    options = "--save", "run", "--save-every", 1, "--name", "hub", "--tensorboard", "curves"
    with serving(tmp_path, *options) as server:
        address, out = server.address, tmp_path / "model.safetensors"
        assert [each["problem"] for each in status_of(address)["members"]] == [
            "waiting for a model"
        ]
        assert "has no model yet" in failure("export", address, out)
        with pytest.raises(ValueError, match=r"SharedADC, as on any server.*LowRankADC"):
            member_of(address, algorithm=LowRankADC())
        names = "ann", HOSTILE
        members = [
            member_of(address, seed=n, name=names[n], part=n, model=Rich(), algorithm=None)
            for n in range(2)
        ]
        with pytest.raises(ValueError, match=r"another model.*base is .* there but absent"):
            member_of(address)
        step_until(lambda: members[0].clock > 200, members)
        step_until(lambda: all(m["share"] for m in status_of(address)["members"][1:]), members)

        hub, hostile, ann = status_of(address)["members"]
        assert (hub["name"], hub["role"], hub["loss"], hub["share"]) == ("hub", "server", None, 0)
        assert (ann["name"], ann["role"], ann["problem"]) == ("ann", "trainer", None)
        assert 0.3 < ann["share"] < 0.7 and 0 < ann["loss"] < 1.2 and ann["steps_per_second"] > 0
        assert 0 < ann["bytes_sent"] <= members[0].optimizer._driver.mesh.bytes_sent
        table = command("status", address).stdout
        assert hostile["name"] in table and "[red]x[/red]\\n" in table and "hub (server)" in table
        assert all(line.isprintable() for line in (table + server.log.read_text()).split("\n"))
        assert len(members[0].swarm.members()) == 3
        assert caplog.text.count("first update was accepted") == 2

        with members[1].optimizer.averaged():
            final = copy.deepcopy(dict(members[1].model.state_dict()))
        for member in members:
            member.optimizer.close()
        until(lambda: "has 1 member" in server.log.read_text())
        assert command("export", address, out).exit_code == 0
        same(load_file(out), final)
        Rich().load_state_dict(load_file(out))
        step = status_of(address)["swarm_step"]
        until(lambda: f"saved swarm step {step} " in server.log.read_text())
        assert "member ann (" in server.log.read_text()
        until(lambda: any((tmp_path / "curves" / "swarm").iterdir()))
        server.terminate()
        assert server.wait(30) == 0

    assert command("export", tmp_path / "run", out, key=None).exit_code == 0
    same(load_file(out), final)
    tags = EventAccumulator(str(tmp_path / "curves" / "swarm")).Reload().Tags()["scalars"]
    assert {"swarm/members", "member_share/ann", "member_bytes_sent/hub"} <= set(tags)
    assert all(tag.count("/") == 1 and tag.isprintable() and "<" not in tag for tag in tags)


@pytest.mark.processes
@pytest.mark.parametrize(
    "how", [signal.SIGKILL, pytest.param(signal.SIGTERM, marks=pytest.mark.soak)]
)
def test_a_server_resumes_after_it_is_stopped(tmp_path, how):
    options = "--save", "run", "--save-every", 1 if how == signal.SIGKILL else 1000
    out = tmp_path / "model.safetensors"
    with serving(tmp_path, *options) as server:
        member = member_of(server.address)
        step_until(lambda: member.clock > 150, [member])
        final = member.averaged()
        if how == signal.SIGKILL:
            until(lambda: f"saved swarm step {member.clock} " in server.log.read_text())
            time.sleep(1.5)
        assert "another server saves in" in failure(
            "serve", "--listen", "127.0.0.1:0", "--save", tmp_path / "run"
        )
        server.send_signal(how)
        server.wait(30)
        member.optimizer.close()
    with serving(tmp_path, *options, listen=server.address) as server:
        assert command("export", server.address, out).exit_code == 0
        assert torch.equal(load_file(out)["weight"], final) and error(final) < 0.7
        with (late := member_of(server.address, seed=1)).optimizer:
            assert torch.equal(late.weight, final) and late.clock == member.clock


@pytest.mark.processes
def test_a_server_joins_a_swarm_that_is_under_way(tmp_path):
    with (founder := member_of()).optimizer:
        step_until(lambda: founder.clock > 20, [founder])
        with serving(tmp_path, "--peers", "127.0.0.1:1", founder.swarm.address) as server:
            until(lambda: "has the model" in server.log.read_text(), 60)
            final = founder.averaged()
            founder.optimizer.close()
            assert command("export", server.address, tmp_path / "m.safetensors").exit_code == 0
    assert torch.equal(load_file(tmp_path / "m.safetensors")["weight"], final)


@pytest.mark.parametrize("algorithm", [None, LowRankADC()])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64, torch.complex64])
def test_any_member_exports_its_model_in_its_dtypes(tmp_path, algorithm, dtype):
    model = nn.Sequential(nn.Linear(WIDTH, WIDTH, dtype=dtype), nn.BatchNorm1d(3))
    with (member := member_of(model=torch.compile(model), algorithm=algorithm)).optimizer:
        assert command("export", member.swarm.address, tmp_path / "m.safetensors").exit_code == 0
        assert len(member.swarm.members()) == len(status_of(member.swarm.address)["members"]) == 1
    same(load_file(tmp_path / "m.safetensors"), dict(model.state_dict()))


def test_adapters_are_exported_without_their_pretrained_weights(tmp_path, monkeypatch):
    import peft

    def adapted():
        torch.manual_seed(0)
        layers = nn.Sequential(nn.Linear(WIDTH, WIDTH))
        return peft.get_peft_model(layers, peft.LoraConfig(target_modules=["0"]))

    monkeypatch.setattr("torch_adc.drivers.swarm.view._KEPT_BYTES", 100)
    model, out, x = adapted(), tmp_path / "m.safetensors", torch.randn(2, WIDTH)
    nn.init.normal_(model.base_model.model[0].lora_B["default"].weight)
    with (member := member_of(model=model)).optimizer:
        assert "leaves out 2 frozen" in command("export", member.swarm.address, out).stdout
    assert not (again := adapted()).load_state_dict(load_file(out), strict=False).unexpected_keys
    assert torch.equal(again(x), model(x))


def test_a_watch_prints_a_line_for_each_update_and_outlasts_a_lost_connection():
    answers, wait = [None, None, KeyboardInterrupt], visiting.Visit.wait

    def waits(visit, _seconds):
        if len(answers) == 2:
            visit.send(membership.Pong(0))  # A member hangs up on a visitor that sends this.
        wait(visit, 0.3)
        if stop := answers.pop(0):
            raise stop

    with (member := member_of()).optimizer, mock.patch.object(visiting.Visit, "wait", waits):
        result = command("status", member.swarm.address, "--watch", "--json")
    assert result.exit_code == 0 and "Trying again" in result.stderr
    assert [len(json.loads(line)["members"]) for line in result.stdout.splitlines()] == [1] * 3


@pytest.mark.parametrize("name", ["status", "export", "serve"])
def test_each_mistake_has_its_own_message(tmp_path, name, monkeypatch):
    def ask(address, **options):
        arguments = {
            "status": [address],
            "export": [address, tmp_path / "m.safetensors"],
            "serve": ["--listen", "127.0.0.1:0", "--peers", address],
        }
        return failure(name, *arguments[name], "--timeout", 3, **options)

    monkeypatch.setattr(logging, "basicConfig", lambda **_: None)
    with (member := member_of()).optimizer:
        address = member.swarm.address
        assert "TORCH_ADC_KEY is not set" in ask(address, key=None)
        assert "too short" in ask(address, key="short")
        assert "different key" in (text := ask(address, key=KEY.upper())) and "KEY THAT" not in text
        assert "not an address" in ask("127.0.0.1:port")
        if name != "serve":  # A server waits for its peers.
            assert "did not answer. Start" in ask(f"127.0.0.1:{free_port()}")
        monkeypatch.setattr(membership, "VERSION", 1000)
        assert "another release" in ask(address)
    assert not list(tmp_path.iterdir())


def test_places_that_cannot_be_used_are_named(tmp_path):
    (text := tmp_path / "notes.txt").write_text("mine")
    out = tmp_path / "m.safetensors"
    assert "has no save yet" in failure("export", tmp_path, out)
    assert "does not exist" in failure("export", tmp_path / "run", out)
    assert "not saved by" in failure("export", text, out)
    assert "make the folder" in failure("export", tmp_path, tmp_path / "new" / out.name)
    assert "is no .safetensors file" in failure("export", tmp_path, text)
    assert "cannot save in" in failure("serve", "--listen", "127.0.0.1:0", "--save", text)
    with torch_adc.Swarm("127.0.0.1:0", key=KEY) as swarm:
        assert "Choose a free port" in failure("serve", "--listen", swarm.address)
    assert text.read_text() == "mine"
