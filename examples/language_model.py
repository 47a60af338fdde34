"""Train a small GPT-2 on a text file, on nodes that send a three-hundredth of all-reduce's bytes.

python examples/language_model.py book.txt                        # four simulated nodes
torchrun --nproc-per-node 4 examples/language_model.py book.txt   # four processes
python examples/language_model.py book.txt --listen 0.0.0.0:7447  # found a swarm
python examples/language_model.py book.txt --peers lab:7447       # join it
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
from transformers import GPT2Config, GPT2LMHeadModel

import torch_adc

CONTEXT, BATCH_SIZE, HEADS = 64, 8, 4
HELD_OUT = 20  # one window in so many


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add, positive = parser.add_argument, launching.positive
    add("text", type=Path, help="a text file, best of a megabyte or more")
    add("--encoding", default="utf-8-sig", help="of the text: UTF-8, or else cp1252, utf-16, ...")
    add("--ratio", type=float, default=300, help="two models a step, over what a node may send")
    add("--delay", type=int, default=1, help="steps that a message has to arrive")
    add("--topology", choices=["ring", "complete", "star", "torus", "exponential"], default="ring")
    add(
        "--nodes", type=positive, help="nodes in each process: 4, or 1 under torchrun or in a swarm"
    )
    add("--steps", type=positive, default=800)
    add("--lr", type=float, default=4e-3, help="for n nodes, about sqrt(n) / 2 times DDP's")
    add("--width", type=positive, default=96, help=f"a multiple of {HEADS}")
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


def split(text: str, nodes: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Windows of bytes to train on, and others to score with."""
    data, least = bytearray(text.encode()), CONTEXT * max(HELD_OUT, 2 * nodes)
    if len(data) < least:
        raise SystemExit(f"error: the text has {len(data)} bytes: give it at least {least}")
    windows = torch.frombuffer(data, dtype=torch.uint8).unfold(0, CONTEXT, CONTEXT)
    held_out = torch.arange(len(windows)) % HELD_OUT == 0
    return windows[~held_out], windows[held_out][:512].long()


def loss_of(model: torch.nn.Module, windows: torch.Tensor) -> torch.Tensor:
    logits = model(windows[:, :-1]).logits
    return torch.nn.functional.cross_entropy(logits.flatten(0, 1), windows[:, 1:].flatten())


def schedule(step: int, steps: int) -> float:
    """A tenth of warm-up, and then a cosine."""
    warm_up = steps // 10
    if step < warm_up:
        return step / warm_up
    return (1 + math.cos(math.pi * min((step - warm_up) / (steps - warm_up), 1))) / 2


@torch.no_grad()
def sample(model: torch.nn.Module, prompt: torch.Tensor, length: int = 300) -> str:
    written = prompt
    for _ in range(length):
        logits = model(written[None, 1 - CONTEXT :]).logits[0, -1]
        written = torch.cat([written, torch.multinomial((logits / 0.7).softmax(0), 1)])
    text = bytes(written.tolist()).decode(errors="replace")
    return "".join(each if each.isprintable() or each == "\n" else " " for each in text)


def main() -> None:
    options = parse_options()
    sys.stdout.reconfigure(errors="replace")  # the sample may hold anything
    text = read_text(options.text, options.encoding)
    split(text, 1)  # so that a bad text is refused before anybody is called

    torch.manual_seed(options.seed)
    shape = {"n_positions": CONTEXT, "n_embd": options.width, "n_layer": 2, "n_head": HEADS}
    unused = dict.fromkeys(["bos_token_id", "eos_token_id"])
    dropout = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
    try:
        if not (swarm := launching.swarm(options)):
            launching.connect()
        model = GPT2LMHeadModel(GPT2Config(vocab_size=256, **shape, **unused, **dropout))
        real = swarm or dist.is_initialized()
        replicas = torch_adc.replicate(model, options.nodes or (1 if real else 4))
        optimizer = torch_adc.DecentralizedOptimizer(
            replicas,
            torch.optim.AdamW(replicas.parameters(), options.lr, betas=(0.9, 0.99)),
            topology=options.topology,
            algorithm=torch_adc.algorithms.LowRankADC(options.ratio, options.delay),
            seed=options.seed,
            swarm=swarm,
        )
    except (ValueError, OSError, torch_adc.PeerError) as error:
        raise SystemExit(f"error: {error}") from None

    def clock() -> int:
        """The steps taken or, in a swarm, those of its fastest member."""
        return optimizer.stats().swarm_step

    scheduler = LambdaLR(optimizer, lambda _: schedule(clock(), options.steps))

    nodes, total = optimizer.local_nodes, len(optimizer.topology)
    train, held_out = split(text, total)
    seed = secrets.randbits(60) if swarm else options.seed  # members must draw different batches
    orders = [torch.Generator().manual_seed(hash((seed, node))) for node in nodes]
    bar = {"total": options.steps, "initial": clock(), "unit": "step", "disable": 0 not in nodes}
    with optimizer, tqdm(**bar, miniters=1) as progress:
        while clock() < options.steps:
            optimizer.zero_grad()
            for node, replica, order in zip(nodes, replicas, orders, strict=True):
                shard = train[node::total]
                batch = shard[torch.randint(len(shard), (BATCH_SIZE,), generator=order)]
                loss = loss_of(replica, batch.long())
                loss.backward()
            optimizer.step()
            scheduler.step()
            members = {"members": len(swarm.members())} if swarm else {}
            progress.set_postfix(loss=f"{loss.item():.3f}", **members, refresh=False)
            progress.update(min(clock(), options.steps) - progress.n)
        progress.close()

        with optimizer.averaged(), torch.no_grad():
            if 0 in nodes:
                sent = optimizer.stats().bytes_sent / len(nodes) / max(optimizer.stats().step, 1)
                whole = 8 * sum(p.numel() for p in model.parameters())
                print(f"Held-out loss: {loss_of(replicas[0].eval(), held_out):.4f} nats a byte")
                print(f"A node sent:   {sent:,.0f} bytes a step, where two models are {whole:,}")
                print(f"\n{sample(replicas[0], held_out[-1, :32])}")
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        raise SystemExit(130) from None
