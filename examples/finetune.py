"""Fine-tune a pretrained language model on your own text, alone or together with others.

python finetune.py book.txt                                # Train alone.
torchrun --nproc-per-node 2 finetune.py book.txt           # Train on two processes.
python finetune.py book.txt --lora --peers server:7447     # Join a swarm. Set TORCH_ADC_KEY first.

Run the same command again to resume. This file needs only `pip install "torch_adc[finetune]"`.
"""

import argparse
import json
import os
import warnings
from pathlib import Path

import peft
import torch
import transformers
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

import torch_adc
from torch_adc.algorithms import SharedADC
from torch_adc.integrations import GossipTrainer

HOLD_OUT_EVERY = 20  # At most every 20th window of the text is held out for evaluation.
HELD_OUT_TOKENS = 8192


def positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text} is not a whole number of 1 or more")
    return int(text)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, shown = parser.add_argument, "(default: %(default)s)"
    add("text", type=Path, help="a text file")
    add("--encoding", default="utf-8-sig", help="the text's encoding (default: UTF-8)")
    add("--model", default="HuggingFaceTB/SmolLM2-135M", help=f"a hub name or a folder {shown}")
    add("--output", type=Path, default="finetuned", help=f"the folder for the result {shown}")
    add("--lora", action="store_true", help="train adapters, in place of the whole model")
    add("--lora-rank", type=positive, default=8, help=shown)
    add("--steps", type=positive, default=1000, help=f"in a swarm, the fastest member's {shown}")
    add("--batch-size", type=positive, default=4, help=f"windows in a step, per process {shown}")
    add("--context", type=positive, default=128, help=f"tokens in a window {shown}")
    add("--lr", type=float, help="the learning rate (default: 1e-4, or 1e-3 with --lora)")
    add("--save-every", type=positive, default=100, help=f"steps between checkpoints {shown}")
    add("--ratio", type=float, help="SharedADC's (default: 300, or measured in a swarm)")
    add = parser.add_argument_group("swarm options, with the key in TORCH_ADC_KEY").add_argument
    add("--peers", metavar="HOST:PORT", nargs="+", default=[], help="a server, or other members")
    add("--listen", metavar="HOST:PORT", help="accept connections, as at 0.0.0.0:7447")
    add("--advertise", metavar="HOST:PORT", help="the public address of a forwarded port")
    add("--name", help="what the others call this member (default: the host's name)")
    return parser.parse_args()


def make_swarm(options: argparse.Namespace) -> torch_adc.Swarm | None:
    if not (options.peers or options.listen or options.advertise):
        return None
    if not (key := os.environ.get("TORCH_ADC_KEY")):
        raise ValueError("set TORCH_ADC_KEY to the swarm's key. `torch-adc key` prints a new one")
    return torch_adc.Swarm(
        options.listen, options.peers, key=key, advertise=options.advertise, name=options.name
    )


def read_text(options: argparse.Namespace) -> str:
    try:
        text = options.text.read_text(options.encoding)
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"cannot decode {options.text} ({error}): name its encoding, as in --encoding cp1252"
        ) from None
    if "\0" in text:
        raise ValueError(f"{options.text} is not plain text. For UTF-16, pass --encoding utf-16-le")
    return text


def split_windows(tokens: list[int], context: int) -> tuple[list[dict], torch.Tensor]:
    """Cut the tokens into windows. Return those to train on, and a few from all over the text."""
    if len(tokens) < (least := HOLD_OUT_EVERY * context):
        raise ValueError(
            f"the text has {len(tokens):,} tokens, and needs {least:,}: give it more, or lower "
            "--context"
        )
    windows = torch.tensor(tokens).unfold(0, context, context)
    every = max(HOLD_OUT_EVERY, len(windows) * context // HELD_OUT_TOKENS)
    train = [{"input_ids": each, "labels": each} for n, each in enumerate(windows) if n % every]
    return train, windows[::every]


def load_model(options: argparse.Namespace) -> tuple[torch.nn.Module, object]:
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
        model = transformers.AutoModelForCausalLM.from_pretrained(options.model, dtype="float32")
    except (OSError, ValueError) as error:
        raise ValueError(
            f"cannot load {options.model}: check --model and the connection to the Hugging Face "
            f"hub. {str(error).splitlines()[0]}"
        ) from None
    longest = getattr(model.config, "max_position_embeddings", options.context)
    if not 2 <= options.context <= longest:
        raise ValueError(f"--context must be from 2 to {longest} for this model")
    if options.lora:
        torch.manual_seed(0)  # Members with equal adapters need not download them at the start.
        rank = options.lora_rank
        warnings.filterwarnings("ignore", "fan_in_fan_out")  # peft sets it right for GPT-2.
        config = peft.LoraConfig(
            task_type="CAUSAL_LM", r=rank, lora_alpha=2 * rank, target_modules="all-linear"
        )
        model = peft.get_peft_model(model, config)
    return model, tokenizer


@torch.no_grad()
def held_out_loss(model: torch.nn.Module, windows: torch.Tensor, batch_size: int) -> float:
    model.eval()
    batches = windows.to(model.device).split(batch_size)
    return sum(len(x) * model(x, labels=x).loss.item() for x in batches) / len(windows)


def last_checkpoint(options: argparse.Namespace, in_swarm: bool) -> str | None:
    """Return the latest whole checkpoint, after checking that it is of a run like this one."""
    folder, found = options.output / "checkpoints", {}
    for path in folder.glob("checkpoint-*/complete"):
        found[int(path.parent.name.rpartition("-")[2])] = str(path.parent)
    settings = {
        "model": options.model,
        "LoRA rank": options.lora and options.lora_rank,
        "swarm": in_swarm,
    }
    if not found:
        if (options.output / "config.json").exists():
            raise ValueError(f"{options.output} already holds a model: pass another --output")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "settings.json").write_text(json.dumps(settings))
        return None
    if (earlier := json.loads((folder / "settings.json").read_text())) != settings:
        raise ValueError(
            f"{options.output} has checkpoints of a run with {earlier}: use those settings to "
            "resume it, or pass another --output"
        )
    return found[max(found)]


class Progress(transformers.TrainerCallback):
    """Shows one bar, which in a swarm counts the swarm's steps, and marks whole checkpoints."""

    def __init__(self, trainer: GossipTrainer) -> None:
        self.trainer = trainer

    def on_train_begin(self, args, state, control, **_others):
        first, is_quiet = self.step(state), not state.is_world_process_zero
        self.bar = tqdm(total=state.max_steps, initial=first, unit="step", disable=is_quiet)

    def step(self, state) -> int:
        return min(self.trainer.gossip.stats().swarm_step, state.max_steps)

    def on_step_end(self, args, state, control, **_others):
        self.bar.update(self.step(state) - self.bar.n)

    def on_log(self, args, state, control, logs, **_others):
        if "loss" in logs:
            members = {"members": logs["swarm_members"]} if "swarm_members" in logs else {}
            self.bar.set_postfix(loss=f"{logs['loss']:.3f}", **members)

    def on_save(self, args, state, control, **_others):
        self.trainer.accelerator.wait_for_everyone()
        Path(args.output_dir, f"checkpoint-{state.global_step}", "complete").touch()

    def on_train_end(self, args, state, control, **_others):
        self.bar.close()


def main() -> None:
    options = parse_options()
    transformers.logging.set_verbosity_error()
    text, swarm = read_text(options), make_swarm(options)
    model, tokenizer = load_model(options)
    train, held_out = split_windows(tokenizer(text, verbose=False).input_ids, options.context)
    checkpoint = last_checkpoint(options, swarm is not None)
    arguments = transformers.TrainingArguments(
        options.output / "checkpoints",
        max_steps=options.steps,
        per_device_train_batch_size=options.batch_size,
        learning_rate=options.lr or (1e-3 if options.lora else 1e-4),
        lr_scheduler_type="cosine",
        warmup_steps=options.steps // 20,
        logging_steps=10,
        save_steps=options.save_every,
        save_total_limit=2,
        use_cpu=not torch.accelerator.is_available(),
        disable_tqdm=True,
        report_to="none",
    )
    algorithm = SharedADC(options.ratio or ("auto" if swarm else 300))
    trainer = GossipTrainer(
        model,
        arguments,
        train_dataset=train,
        algorithm=algorithm,
        swarm=swarm,
    )
    trainer.remove_callback(transformers.PrinterCallback)
    trainer.add_callback(Progress(trainer))
    say = trainer.accelerator.print

    say(
        f"Held-out loss before: {held_out_loss(model, held_out, options.batch_size):.4f}",
        flush=True,
    )
    if checkpoint:
        say(f"Resuming from {checkpoint}", flush=True)
    with logging_redirect_tqdm():
        trainer.train(checkpoint)
    say(
        f"Held-out loss after: {held_out_loss(model, held_out, options.batch_size):.4f}", flush=True
    )
    trainer.gossip.close()

    if trainer.is_world_process_zero():
        if options.lora:
            model.save_pretrained(options.output / "adapter")
            model = model.merge_and_unload()
        model.save_pretrained(options.output)
        tokenizer.save_pretrained(options.output)
        say(f"Saved the model in {options.output}")
    trainer.accelerator.end_training()


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError, torch_adc.PeerError) as error:
        raise SystemExit(f"error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None
