"""Runs `examples/finetune.py` on distilgpt2, which it downloads from the Hugging Face hub."""

import re
import subprocess
import sys
from pydoc_data.topics import topics

import pytest
import torch
from safetensors.torch import load_file

from tests.project.test_examples import EXAMPLES, run_script
from tests.support.processes import python, torchrun
from tests.support.servers import command, serving
from tests.support.swarms import KEY, until

pytestmark = pytest.mark.slow

SCRIPT, MODEL = EXAMPLES / "finetune.py", "distilbert/distilgpt2"
SMALL = "text.txt", "--batch-size=2", "--context=16"


@pytest.fixture(scope="module")
def pretrained():
    """Return the option that names the model, which is in the hub's cache from now on."""
    fetch = f"import huggingface_hub as hub; hub.snapshot_download({MODEL!r}, allow_patterns=%r)"
    wanted = ["config.json", "*token*.json", "vocab.json", "merges.txt", "model.safetensors"]
    env = "import os; del os.environ['HF_HUB_OFFLINE']; "
    subprocess.run([sys.executable, "-c", env + fetch % wanted], check=True, timeout=200)
    return f"--model={MODEL}"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "text.txt").write_text(topics["specialnames"][:8000], "utf-8")
    return tmp_path


def losses(output):
    return [float(each) for each in re.findall(r"Held-out loss \w+: (\S+)", output)]


def held_out_loss(folder):
    from transformers import AutoModelForCausalLM, AutoTokenizer

    model = AutoModelForCausalLM.from_pretrained(folder / "finetuned")
    tokenizer = AutoTokenizer.from_pretrained(folder / "finetuned")
    tokens = tokenizer((folder / "text.txt").read_text("utf-8")).input_ids
    windows = torch.tensor(tokens).unfold(0, 16, 16)[::20]
    return model(windows, labels=windows).loss.item()


def test_lora_alone_learns_resumes_and_writes_a_model_that_loads(folder, pretrained):
    options = SCRIPT, *SMALL, pretrained, "--lora", "--save-every=4"
    before, after = losses(run_script(*options, "--steps=8", cwd=folder))
    assert after < before - 0.05 and held_out_loss(folder) == pytest.approx(after, abs=1e-3)
    (folder / "finetuned/checkpoints/checkpoint-8/complete").unlink()  # as if it was cut off
    output = run_script(*options, "--steps=8", cwd=folder)
    assert "checkpoint-4" in output and losses(output) == [before, after]
    with pytest.raises(SystemExit, match="use those settings to resume"):
        run_script(*options, "--lora-rank=4", cwd=folder)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (None, [], "No such file"),
        (b"caf\xe9", [], "--encoding cp1252"),
        ("text".encode("utf-16-le"), [], "not plain text"),
        (b"text", ["--peers=127.0.0.1:1"], "set TORCH_ADC_KEY"),
        (b"text", ["--model=nowhere"], "check --model"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, monkeypatch, text, options, message):
    monkeypatch.delenv("TORCH_ADC_KEY", raising=False)
    if text:
        (tmp_path / "text.txt").write_bytes(text)
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        run_script(SCRIPT, "text.txt", *options, cwd=tmp_path)


@pytest.mark.soak
def test_the_whole_model_under_torchrun(folder, pretrained):
    output = python(*torchrun(2, SCRIPT, *SMALL, pretrained, "--steps=16"), cwd=folder)
    before, after = losses(output)
    assert after < before - 0.05 and held_out_loss(folder) == pytest.approx(after, abs=1e-3)


@pytest.mark.soak
@pytest.mark.processes
def test_a_member_is_killed_and_resumes_and_the_server_has_its_adapters(folder, pretrained):
    def kill_after_a_save(process):
        until(lambda: any(folder.glob("finetuned/checkpoints/*/complete")), 150)
        process.kill()

    with serving(folder) as server:
        options = *SMALL, pretrained, "--lora", "--steps=60", "--save-every=20"
        run = SCRIPT, *options, "--peers", server.address
        env = {"TORCH_ADC_KEY": KEY}
        python(*run, cwd=folder, env=env, while_running=kill_after_a_save, status=-9)
        output = python(*run, cwd=folder, env=env)
        assert command("export", server.address, folder / "m.safetensors").exit_code == 0
        adapters = load_file(folder / "finetuned/adapter/adapter_model.safetensors")
        (folder / "again").mkdir()
        for place in (
            folder,
            folder / "again",
        ):  # One has finished, and one has missed the whole run.
            (place / "text.txt").write_bytes((folder / "text.txt").read_bytes())
            late = losses(python(*run, cwd=place, env=env))
            assert late == pytest.approx(losses(output), abs=0.02)
    assert "Resuming" in output and "accepted" in output and losses(output)[1] < losses(output)[0]
    exported = {
        k.replace(".default", ""): v for k, v in load_file(folder / "m.safetensors").items()
    }
    torch.testing.assert_close(exported, adapters, rtol=0, atol=0)
