"""A server's save is whole or absent, and is never lost to another."""

import errno
from pathlib import Path
from unittest import mock

import pytest
import torch

from benchmarks.swarm.virtual import Network
from tests.support.jobs import same
from tests.support.servers import Rich, held, laptop, serve
from tests.support.shared_swarms import train
from torch_adc.serving import exporting, saves
from torch_adc.serving.saves import SaveFolder

pytestmark = pytest.mark.slow

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1" / "server"


def save_a_run(folder, seed=0):
    network = Network()
    server = serve(network, model=Rich())
    train(network, [laptop(network, seed, model=Rich())], 30)
    folder.begin(saved := server.saved())
    return held(server), folder.finish(saved.version.run_id)


def test_a_save_of_format_1_is_exported_and_resumed():
    """The fixture was written once, and must never be rewritten."""
    expected = torch.load(FIXTURE / "state_dict.pt")
    same(exporting.from_save(FIXTURE).state_dict, expected)
    serve(network := Network(), saved=saves.read(saves.find(FIXTURE)))
    member = laptop(network, 0, model=Rich())
    same(dict(member.model.state_dict()), expected)
    assert member.clock == 30


def test_a_save_outlasts_another_way_of_cutting_the_model():
    saved = saves.read(saves.find(FIXTURE))
    saved = saved._replace(heads={f"other{k}": head for k, head in saved.heads.items()})
    server = serve(network := Network(), saved=saved)
    assert torch.equal(laptop(network, 0, model=Rich()).weight.flatten(), saved.model)
    assert server.saved().heads.popitem()[1].work == min(h.work for h in saved.heads.values())


def test_the_save_of_another_run_is_put_aside(tmp_path):
    with SaveFolder(tmp_path) as folder:
        (first, nothing), (second, replaced) = save_a_run(folder), save_a_run(folder, 1)
    assert nothing is None
    same(exporting.from_save(replaced).state_dict, first)
    same(exporting.from_save(tmp_path).state_dict, second)


def test_a_full_disk_leaves_the_last_save(tmp_path):
    with SaveFolder(tmp_path) as folder:
        first, _ = save_a_run(folder)
        with (
            mock.patch("torch.save", side_effect=OSError(errno.ENOSPC, "No space left")),
            pytest.raises(OSError, match="No space left"),
        ):
            save_a_run(folder, 1)
    same(exporting.from_save(tmp_path).state_dict, first)
    assert not list(tmp_path.glob("*.partial"))


@pytest.mark.parametrize("damage", ["a bit", "the end", "all"])
def test_a_damaged_save_is_refused_and_left_alone(tmp_path, damage):
    data = bytearray(saves.find(FIXTURE).read_bytes())
    data[len(data) // 2] ^= 1
    data = {"a bit": data, "the end": data[:-100], "all": b""}[damage]
    saves.find(tmp_path).write_bytes(data)
    with SaveFolder(tmp_path) as folder, pytest.raises(ValueError, match=r"damaged.*move it away"):
        folder.read()
    assert saves.find(tmp_path).read_bytes() == data


def test_two_servers_cannot_share_a_folder(tmp_path):
    with SaveFolder(tmp_path), pytest.raises(ValueError, match="another server saves in"):
        SaveFolder(tmp_path)
