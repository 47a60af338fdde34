"""Train a small GPT-2 on a text file, with hundreds of times less traffic than all-reduce.

Each node trains its own copy of the model, and exchanges compressed updates with the others.
The nodes can be simulated, run under torchrun, or form a swarm that machines may join and leave.

python examples/language_model.py book.txt                        # Simulate four nodes.
torchrun --nproc-per-node 4 examples/language_model.py book.txt   # Run four processes.
python examples/language_model.py book.txt --listen 0.0.0.0:7447  # Start a swarm.
python examples/language_model.py book.txt --peers lab:7447       # Join that swarm.
"""

import argparse
import math
import secrets
import sys
from pathlib import Path

import launching
import torch
import torch.distributed as dist
from torch.optim.lr_scheduler import LambdaLR
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm
from transformers import GPT2Config, GPT2LMHeadModel

import torch_adc
from torch_adc.algorithms import LowRankADC, SharedADC

CONTEXT, BATCH_SIZE, HEADS = 64, 8, 4
HOLD_OUT_EVERY = 20  # Every 20th window of the text is held out for evaluation.


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add, positive = parser.add_argument, launching.positive_int
    add("text", type=Path, help="a text file, preferably of a megabyte or more")
    add("--encoding", default="utf-8-sig", help="the text's encoding (default: UTF-8)")
    add(
        "--ratio",
        type=float,
        default=300,
        help="a node sends about 2 / RATIO of the model's size per step",
    )
    add("--delay", type=int, default=1, help="steps between sending a message and applying it")
    add(
        "--topology",
        choices=["ring", "complete", "star", "torus", "exponential"],
        help="gossip on this graph with LowRankADC, in place of SharedADC",
    )
    add(
        "--nodes",
        type=positive,
        help="nodes per process (default: 4, or 1 under torchrun or in a swarm)",
    )
    add("--steps", type=positive, default=800)
    add(
        "--lr",
        type=float,
        default=4e-3,
        help="use DDP's rate, or under LowRankADC on n nodes about sqrt(n) / 2 times that",
    )
    add("--width", type=positive, default=96, help=f"the embedding size, a multiple of {HEADS}")
    add("--seed", type=int, default=0)
    launching.add_swarm_options(parser)
    return parser.parse_args()


def read_text(path: Path, encoding: str) -> str:
    try:
        return path.read_text(encoding)
    except OSError as error:
        raise SystemExit(f"error: cannot read {path}: {error.strerror}") from None
    except (UnicodeError, LookupError) as error:
        raise SystemExit(
            f"error: cannot decode {path} ({error}): name its encoding with --encoding, such as "
            "cp1252 or utf-16 for text from Windows"
        ) from None


def split_text(text: str, nodes: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Cut the text into windows of bytes, and return the training and the held-out windows."""
    data, minimum = bytearray(text.encode()), CONTEXT * max(HOLD_OUT_EVERY, 2 * nodes)
    if len(data) < minimum:
        raise SystemExit(f"error: the text has {len(data)} bytes: give it at least {minimum}")
    windows = torch.frombuffer(data, dtype=torch.uint8).unfold(0, CONTEXT, CONTEXT)
    held_out = torch.arange(len(windows)) % HOLD_OUT_EVERY == 0
    return windows[~held_out], windows[held_out][:512].long()


def build_model(width: int) -> GPT2LMHeadModel:
    """Return a two-layer GPT-2 whose tokens are bytes."""
    config = GPT2Config(
        vocab_size=256,
        n_positions=CONTEXT,
        n_embd=width,
        n_layer=2,
        n_head=HEADS,
        bos_token_id=None,
        eos_token_id=None,
        resid_pdrop=0.0,
        embd_pdrop=0.0,
        attn_pdrop=0.0,
    )
    return GPT2LMHeadModel(config)


def next_byte_loss(model: torch.nn.Module, windows: torch.Tensor) -> torch.Tensor:
    logits = model(windows[:, :-1]).logits
    return torch.nn.functional.cross_entropy(logits.flatten(0, 1), windows[:, 1:].flatten())


def lr_factor(step: int, steps: int) -> float:
    """Warm up linearly for a tenth of the steps, and then decay along a cosine."""
    warm_up = steps // 10
    if step < warm_up:
        return step / warm_up
    return (1 + math.cos(math.pi * min((step - warm_up) / (steps - warm_up), 1))) / 2


@torch.no_grad()
def sample(model: torch.nn.Module, prompt: torch.Tensor, length: int = 300) -> str:
    """Return the prompt followed by `length` bytes that the model generates."""
    tokens = prompt
    for _ in range(length):
        logits = model(tokens[None, 1 - CONTEXT :]).logits[0, -1]
        tokens = torch.cat([tokens, torch.multinomial((logits / 0.7).softmax(0), 1)])
    text = bytes(tokens.tolist()).decode(errors="replace")
    return "".join(each if each.isprintable() or each == "\n" else " " for each in text)


@torch.no_grad()
def print_summary(
    model: torch.nn.Module, optimizer: torch_adc.DecentralizedOptimizer, held_out: torch.Tensor
) -> None:
    stats = optimizer.stats()
    sent = stats.bytes_sent / len(optimizer.local_nodes) / max(stats.step, 1)
    two_models = 2 * sum(parameter.nbytes for parameter in model.parameters())
    print(f"Held-out loss: {next_byte_loss(model, held_out):.4f} nats per byte")
    print(f"A node sent:   {sent:,.0f} bytes per step (two full models are {two_models:,})")
    print(f"\n{sample(model, held_out[-1, :32])}")


def main() -> None:
    options = parse_options()
    sys.stdout.reconfigure(errors="replace")  # The sample may contain any character.
    text = read_text(options.text, options.encoding)
    split_text(text, 1)  # Reject a text that is too short before connecting to anyone.

    torch.manual_seed(options.seed)
    try:
        if not (swarm := launching.make_swarm(options)):
            launching.connect()
        model = build_model(options.width)
        distributed = swarm or dist.is_initialized()
        replicas = torch_adc.replicate(model, options.nodes or (1 if distributed else 4))
        kind = LowRankADC if options.topology else SharedADC
        optimizer = torch_adc.DecentralizedOptimizer(
            replicas,
            torch.optim.AdamW(replicas.parameters(), options.lr, betas=(0.9, 0.99)),
            topology=options.topology,
            algorithm=kind(options.ratio, options.delay),
            seed=options.seed,
            swarm=swarm,
        )
    except (ValueError, OSError, torch_adc.PeerError) as error:
        raise SystemExit(f"error: {error}") from None

    def current_step() -> int:
        """Return the number of steps taken. In a swarm, it is that of the fastest member."""
        return optimizer.stats().swarm_step

    scheduler = LambdaLR(optimizer, lambda _: lr_factor(current_step(), options.steps))

    nodes, total_nodes = optimizer.local_nodes, len(optimizer.topology)
    train, held_out = split_text(text, total_nodes)
    # Every member of a swarm is node 0 of its own process, so only its seed sets its batches apart.
    seed = secrets.randbits(60) if swarm else options.seed
    generators = [torch.Generator().manual_seed(hash((seed, node))) for node in nodes]
    progress = tqdm(
        total=options.steps, initial=current_step(), unit="step", miniters=1, disable=0 not in nodes
    )
    with optimizer, progress, logging_redirect_tqdm():
        while current_step() < options.steps:
            optimizer.zero_grad()
            for node, replica, generator in zip(nodes, replicas, generators, strict=True):
                shard = train[node::total_nodes]
                batch = shard[torch.randint(len(shard), (BATCH_SIZE,), generator=generator)]
                loss = next_byte_loss(replica, batch.long())
                loss.backward()
            optimizer.step()
            optimizer.report_loss(loss)
            scheduler.step()
            members = {"members": len(swarm.members())} if swarm else {}
            progress.set_postfix(loss=f"{loss.item():.3f}", **members, refresh=False)
            progress.update(min(current_step(), options.steps) - progress.n)
        progress.close()

        # In this block, every replica holds the mean of all nodes' models.
        with optimizer.averaged():
            if 0 in nodes:
                print_summary(replicas[0].eval(), optimizer, held_out)
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        raise SystemExit(130) from None
