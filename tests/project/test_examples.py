"""Tests that run the examples as a user would."""

import contextlib
import gzip
import importlib
import os
import re
import runpy
import signal
import struct
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pydoc_data.topics import topics
from unittest import mock

import psutil
import pytest
import torch
import torch.distributed as dist

from examples import change_point, mnist_data
from tests.support.marks import soak
from tests.support.processes import ROOT, launch, python, torchrun
from tests.support.swarms import KEY, free_port

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "examples"
MNIST, LANGUAGE_MODEL = EXAMPLES / "mnist.py", EXAMPLES / "language_model.py"


def run_script(script, *arguments, cwd):
    """Run a script in this process, which saves importing torch again, and return its output."""
    with (
        tempfile.TemporaryFile("w+") as log,
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(log),
        contextlib.redirect_stderr(log),
        mock.patch.object(sys, "path", [str(EXAMPLES), *sys.path]),
        mock.patch.object(sys, "argv", [str(script), *arguments]),
    ):
        runpy.run_path(str(script), run_name="__main__")
        log.seek(0)
        return log.read()


def run_script_on_rank(rank, commands, environments, cwd):
    dist.barrier()  # A rank that left the group at once could break one that is still connecting.
    dist.destroy_process_group()  # The script has to connect by itself.
    os.environ.update(environments[rank])
    return run_script(*commands[rank], cwd=cwd)


@pytest.fixture(scope="module")
def digits():
    """Return 1,000 of the bundled digits, with 100 of each class."""
    return mnist_data.load("digits", download_to=None)[1]


@pytest.fixture(scope="module")
def fifty_digits(digits):
    return tuple(tensor[::20] for tensor in digits)


def write_idx(folder, digits, pack=bytes, name="{}-idx{}-ubyte"):
    for prefix in "train", "t10k":
        for kind, tensor in zip(("images", "labels"), digits, strict=True):
            header = struct.pack(f">{1 + tensor.ndim}I", 0x800 + tensor.ndim, *tensor.shape)
            path = folder / name.format(f"{prefix}-{kind}", tensor.ndim)
            path.write_bytes(pack(header + tensor.byte().numpy().tobytes()))


def summary(output):
    return re.search(
        r"Test accuracy: (.*)%.* (.*)%.*\nBytes sent: +(\S+).*\nRatio: +(.*)x", output
    ).groups()


@pytest.mark.soak
def test_mnist_reaches_its_accuracy_on_the_bundled_digits(tmp_path):
    accuracy, _, _, ratio = summary(python(MNIST, "--epochs=6", cwd=tmp_path))
    assert float(accuracy) > 92 and float(ratio) > 25


@pytest.mark.parametrize("killed", [False, soak(True)])
def test_mnist_gives_the_same_result_simulated_and_under_torchrun(tmp_path, digits, killed):
    write_idx(tmp_path, digits)
    arguments = MNIST, "--epochs=8", "--data=."
    simulated = summary(run_script(*arguments, cwd=tmp_path))
    assert float(simulated[0]) > 85 and float(simulated[3]) > 20
    assert list(tmp_path.glob("runs/mnist-adc/node-3/events*"))

    def kill_a_worker(agent):
        deadline = time.monotonic() + 120
        while not list(tmp_path.glob("checkpoints/*/save-00000[2-8]")):
            assert time.monotonic() < deadline and agent.poll() is None
            time.sleep(0.005)
        os.kill(psutil.Process(agent.pid).children()[0].pid, signal.SIGKILL)

    command = torchrun(2, "--max-restarts=1", *arguments, "--nodes=2")
    output = python(*command, cwd=tmp_path, while_running=kill_a_worker if killed else None)
    assert ("Resumed from" in output) == killed
    assert summary(output) == simulated
    assert not list(tmp_path.glob("checkpoints/*"))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", ["{}-idx{}-ubyte", "{}-idx{}-ubyte.gz", "{}.idx{}-ubyte"])
def test_idx_files_are_read_under_any_usual_name_and_compression(
    tmp_path, fifty_digits, pack, name
):
    write_idx(tmp_path, fifty_digits, pack, name)
    for split in mnist_data.load(str(tmp_path), tmp_path):
        torch.testing.assert_close(split, fifty_digits)


@pytest.mark.parametrize(
    "pack", [lambda data: data[:-1], lambda data: gzip.compress(data)[:-9], lambda data: b"<html>"]
)
def test_damaged_or_missing_idx_files_are_explained(tmp_path, fifty_digits, pack):
    with pytest.raises(mnist_data.DataError, match="has no train-images"):
        mnist_data.load(str(tmp_path), tmp_path)
    write_idx(tmp_path, fifty_digits, pack)
    with pytest.raises(mnist_data.DataError, match="download it again"):
        mnist_data.load(str(tmp_path), tmp_path)


@pytest.mark.parametrize(("source", "folder"), [("mnist", "MNIST"), ("fashion", "FashionMNIST")])
def test_torchvision_data_is_loaded_and_a_failed_download_is_explained(
    tmp_path, monkeypatch, fifty_digits, source, folder
):
    def offline(*_, **__):
        raise urllib.error.URLError("no network")

    monkeypatch.setattr(urllib.request, "urlopen", offline)
    with pytest.raises(mnist_data.DataError, match="Instead, pass --data a folder"):
        mnist_data.load(source, tmp_path)
    write_idx(tmp_path / folder / "raw", fifty_digits)
    assert mnist_data.load(source, tmp_path)[1][0].shape == (50, 28, 28)


def logistic_regression_gaps(folder, steps):
    output = run_script(EXAMPLES / "logistic_regression.py", f"--steps={steps}", cwd=folder)
    rows = re.findall(r"(\w+) +(\w+) +(\S+) above", output)
    assert len(rows) == 10
    return {(skew, name): float(gap) for skew, name, gap in rows}


def test_logistic_regression_trains_every_method_and_writes_its_plot_and_logs(tmp_path):
    gaps = logistic_regression_gaps(tmp_path, steps=25)
    assert all(0 < gap < 0.6 for gap in gaps.values())
    assert max(gaps["iid", "DGD"], gaps["sorted", "LEAD"]) < gaps["sorted", "DGD"]
    assert (tmp_path / "results" / "logistic_regression.png").stat().st_size > 10_000
    assert list(tmp_path.glob("runs/logistic_regression/sorted-ADC/rank-0/events*"))


@pytest.mark.soak
def test_logistic_regression_approaches_scikit_learns_optimum(tmp_path):
    gaps = logistic_regression_gaps(tmp_path, steps=300)
    assert all(0 < gap < 0.2 for gap in gaps.values())
    assert gaps["sorted", "LEAD"] < 1e-4 < gaps["iid", "DGD"] < gaps["sorted", "DGD"]


def test_sensors_agree_on_the_change_point(capsys):
    change_point.main()
    pooled, agreed = re.findall(r"(?:place|gossip): \[(\d+)\]", capsys.readouterr().out)
    assert pooled == agreed and abs(int(agreed) - change_point.CHANGE) <= 2


preload_gpt2 = pytest.mark.preload("transformers.models.gpt2.modeling_gpt2")


@pytest.fixture
def language_command(tmp_path):
    (tmp_path / "text").write_text("".join(topics.values()), encoding="utf-8")
    return LANGUAGE_MODEL, "text", "--width=32", "--lr=0.01"


def held_out_loss(output):
    return float(re.search(r"Held-out loss: (\S+)", output)[1])


def under_torchrun(command, folder):
    return python(*torchrun(2, *command), cwd=folder)


def under_torchruns_variables(command, folder):
    """Run two ranks with the environment that torchrun would set, which is far quicker to start."""
    shared = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    environments = [shared | {"RANK": str(rank)} for rank in range(2)]
    return "".join(launch(run_script_on_rank, 2, [command] * 2, environments, folder))


@preload_gpt2
@pytest.mark.processes
@pytest.mark.parametrize("run", [under_torchruns_variables, soak(under_torchrun)])
def test_the_language_model_gives_the_same_loss_simulated_and_distributed(
    tmp_path, language_command, run
):
    command = *language_command, "--steps=60"
    simulated, real = run_script(*command, "--nodes=2", cwd=tmp_path), run(command, tmp_path)
    assert held_out_loss(simulated) == held_out_loss(real) < 3.2 and "60/60" in real
    sizes = re.search(r"(\d+) bytes per step.* (\d+)", simulated.replace(",", ""))
    sent, two_models = map(int, sizes.groups())
    assert 300 <= two_models / sent < 330
    assert len(simulated.rpartition("two full models")[2]) > 300


@preload_gpt2
@pytest.mark.parametrize(("steps", "max_loss"), [(120, 3.3), soak(250, 3)])
def test_the_language_model_trains_in_a_swarm_from_one_command_line(
    tmp_path, language_command, steps, max_loss
):
    peers = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    command = *language_command, f"--steps={steps}", "--peers", *peers
    commands = [(*command, "--listen", address) for address in peers]
    outputs = launch(run_script_on_rank, 2, commands, [{"TORCH_ADC_KEY": KEY}] * 2, tmp_path)
    (loss,) = set(map(held_out_loss, outputs))
    assert loss < max_loss and all("members=2" in each and KEY not in each for each in outputs)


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


@pytest.mark.soak
def test_the_gpu_report_runs_on_a_cpu():
    output = python("-m", "benchmarks.gpu_report", cwd=ROOT, env={"CUDA_VISIBLE_DEVICES": ""})
    losses = dict(re.findall(r"^\| ([\w ()-]+) \| (\d\.\d{3}) \|", output, re.MULTILINE))
    assert len(re.findall(r"ADC\(300\) .*% \|", output)) == 2
    assert len(losses) == 3 and max(map(float, losses.values())) < 5.5  # ln 256 is untrained.
