"""Tests that run the examples as a user would."""

import gzip
import importlib
import os
import re
import runpy
import signal
import struct
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pydoc_data.topics import topics

import psutil
import pytest
import torch

from examples import change_point, mnist_data
from tests.support.digits import digits
from tests.support.processes import ROOT, python, torchrun
from tests.support.swarms import KEY, free_port

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "examples"
MNIST, LANGUAGE_MODEL = EXAMPLES / "mnist.py", EXAMPLES / "language_model.py"


@pytest.fixture
def run_here(monkeypatch, tmp_path, capsys):
    """Return a function that runs a script in this process, which saves importing torch again."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(script, *arguments):
        monkeypatch.setattr("sys.argv", [str(script), *arguments])
        runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    return run


def summary(output):
    return re.search(
        r"Test accuracy: (.*)%.* (.*)%.*\nBytes sent: +(\S+).*\nRatio: +(.*)x", output
    ).groups()


def test_mnist_gives_the_same_result_simulated_and_under_torchrun_with_a_killed_worker(
    run_here, tmp_path
):
    simulated = summary(run_here(MNIST, "--epochs=6"))
    assert float(simulated[0]) > 92 and float(simulated[3]) > 25
    assert list(tmp_path.glob("runs/mnist-adc/node-3/events*"))

    def kill_a_worker(agent):
        deadline = time.monotonic() + 120
        while not list(tmp_path.glob("checkpoints/*/save-000002")):
            assert time.monotonic() < deadline and agent.poll() is None
            time.sleep(0.005)
        os.kill(psutil.Process(agent.pid).children()[0].pid, signal.SIGKILL)

    command = torchrun(2, "--max-restarts=1", MNIST, "--epochs=6", "--nodes=2")
    output = python(*command, cwd=tmp_path, while_running=kill_a_worker)
    assert "Resumed from" in output
    assert summary(output) == simulated
    assert not list(tmp_path.glob("checkpoints/*"))


def write_idx(folder, pack=bytes, name="{}-idx{}-ubyte"):
    images, labels = digits()
    for prefix in "train", "t10k":
        for kind, array in (
            ("images", images[:50].reshape(50, 28, 28) * 255),
            ("labels", labels[:50]),
        ):
            header = struct.pack(f">{1 + array.ndim}I", 0x800 + array.ndim, *array.shape)
            path = folder / name.format(f"{prefix}-{kind}", array.ndim)
            path.write_bytes(pack(header + array.round().astype("uint8").tobytes()))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", ["{}-idx{}-ubyte", "{}-idx{}-ubyte.gz", "{}.idx{}-ubyte"])
def test_idx_files_are_read_under_any_usual_name_and_compression(tmp_path, pack, name):
    write_idx(tmp_path, pack, name)
    for images, labels in mnist_data.load(str(tmp_path), tmp_path):
        torch.testing.assert_close(images.view(50, -1) / 255, torch.tensor(digits()[0][:50]))
        assert labels.tolist() == digits()[1][:50].tolist()


@pytest.mark.parametrize(
    "pack", [lambda data: data[:-1], lambda data: gzip.compress(data)[:-9], lambda data: b"<html>"]
)
def test_damaged_or_missing_idx_files_are_explained(tmp_path, pack):
    with pytest.raises(mnist_data.DataError, match="has no train-images"):
        mnist_data.load(str(tmp_path), tmp_path)
    write_idx(tmp_path, pack)
    with pytest.raises(mnist_data.DataError, match="download it again"):
        mnist_data.load(str(tmp_path), tmp_path)


@pytest.mark.parametrize(("source", "folder"), [("mnist", "MNIST"), ("fashion", "FashionMNIST")])
def test_torchvision_data_is_loaded_and_a_failed_download_is_explained(
    tmp_path, monkeypatch, source, folder
):
    def offline(*_, **__):
        raise urllib.error.URLError("no network")

    monkeypatch.setattr(urllib.request, "urlopen", offline)
    with pytest.raises(mnist_data.DataError, match="Instead, pass --data a folder"):
        mnist_data.load(source, tmp_path)
    write_idx(tmp_path / folder / "raw")
    assert mnist_data.load(source, tmp_path)[1][0].shape == (50, 28, 28)


def test_logistic_regression_approaches_scikit_learns_optimum(run_here, tmp_path):
    output = run_here(EXAMPLES / "logistic_regression.py", "--steps=300")
    gaps = {
        (skew, name): float(gap)
        for skew, name, gap in re.findall(r"(\w+) +(\w+) +(\S+) above", output)
    }
    assert len(gaps) == 10 and all(0 < gap < 0.2 for gap in gaps.values())
    assert gaps["sorted", "LEAD"] < 1e-4 < gaps["iid", "DGD"] < gaps["sorted", "DGD"]
    assert (tmp_path / "results" / "logistic_regression.png").stat().st_size > 10_000
    assert list(tmp_path.glob("runs/logistic_regression/sorted-ADC/rank-0/events*"))


def test_sensors_agree_on_the_change_point(capsys):
    change_point.main()
    pooled, agreed = re.findall(r"(?:place|gossip): \[(\d+)\]", capsys.readouterr().out)
    assert pooled == agreed and abs(int(agreed) - change_point.CHANGE) <= 2


@pytest.mark.processes
def test_the_language_model_gives_the_same_loss_simulated_and_under_torchrun(run_here, tmp_path):
    (tmp_path / "text").write_text("".join(topics.values()), encoding="utf-8")
    arguments = LANGUAGE_MODEL, "text", "--steps=60", "--width=32", "--lr=0.01"
    simulated = run_here(*arguments, "--nodes=2")
    real = python(*torchrun(2, *arguments), cwd=tmp_path)
    loss = re.search(r"Held-out loss: (\S+)", simulated)
    sent, two_models = re.search(
        r"(\d+) bytes per step.* (\d+)", simulated.replace(",", "")
    ).groups()
    assert float(loss[1]) < 3.2 and loss[0] in real and "60/60" in real
    assert 300 <= int(two_models) / int(sent) < 330
    assert len(simulated.rpartition("two full models")[2]) > 300


@pytest.mark.processes
def test_the_language_model_trains_in_a_swarm_from_one_command_line(tmp_path):
    (tmp_path / "text").write_text("".join(topics.values()), encoding="utf-8")
    peers = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    arguments = LANGUAGE_MODEL, "text", "--steps=250", "--width=32", "--lr=0.01", "--peers", *peers

    def member(address):
        return python(*arguments, "--listen", address, cwd=tmp_path, env={"TORCH_ADC_KEY": KEY})

    with ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(member, peers))
    (loss,) = {re.search(r"Held-out loss: (\S+)", output)[1] for output in outputs}
    assert float(loss) < 3 and all("members=2" in each and KEY not in each for each in outputs)


@pytest.fixture
def language_model(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module("language_model")


def read(language_model, monkeypatch, *arguments):
    monkeypatch.setattr("sys.argv", ["language_model.py", *map(str, arguments)])
    options = language_model.parse_options()
    return language_model.read_text(options.text, options.encoding)


@pytest.mark.parametrize(
    ("encoding", "named"),
    [("utf-8", False), ("utf-8-sig", False), ("utf-16", True), ("cp1252", True)],
)
def test_text_is_read_in_its_encoding(language_model, monkeypatch, tmp_path, encoding, named):
    (path := tmp_path / "text").write_bytes("“naïve”\r\n5 €\r".encode(encoding))
    option = ["--encoding", encoding] if named else []
    assert read(language_model, monkeypatch, path, *option) == "“naïve”\n5 €\n"


@pytest.mark.parametrize(
    ("data", "option", "text"),
    [
        (None, [], "cannot read"),
        (b"", [], "at least"),
        ("“naïve”".encode("cp1252"), [], "0x93.*--encoding"),
        ("plain".encode("utf-16"), [], "--encoding"),
        (b"plain", ["--encoding=ansi-ish"], "unknown encoding.*--encoding"),
    ],
)
def test_unusable_text_is_explained(language_model, monkeypatch, tmp_path, data, option, text):
    if data is not None:
        (tmp_path / "text").write_bytes(data)
    with pytest.raises(SystemExit, match=text):
        language_model.split_text(read(language_model, monkeypatch, tmp_path / "text", *option), 4)
