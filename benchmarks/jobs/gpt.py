"""A character GPT on the King James Bible, which is in the public domain."""

import functools
import math
import re
import subprocess
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor, nn

from .job import Job, Split

_CONTEXT = 32
# The text is dealt into folds, in passages of consecutive windows. One fold is the validation
# split, and one is the test split.
_PASSAGE_WINDOWS, _FOLDS = 16, 40


class _CappedCosineJob(Job):
    """A job whose cosine decay starts at step 0, and is capped by the linear warm-up."""

    def schedule(self, step: int) -> float:
        return min((step + 1) / self.warmup, 0.5 * (1 + math.cos(math.pi * step / self.steps)))


class _MuonWithAdamW(torch.optim.Optimizer):
    """Steps the hidden matrices with torch's Muon, and the rest with AdamW, at one rate."""

    def __init__(self, parameters: Iterable[nn.Parameter], width: int, lr: float) -> None:
        hidden, rest = [], []
        for p in parameters:
            is_hidden = p.ndim == 2 and not any(side % width for side in p.shape)
            (hidden if is_hidden else rest).append(p)
        muon = torch.optim.Muon(hidden, lr, weight_decay=0.01, adjust_lr_fn="match_rms_adamw")
        self.parts = muon, _adamw(rest, lr)
        super().__init__([group for part in self.parts for group in part.param_groups], {})

    def step(self, closure: None = None) -> None:
        for part in self.parts:
            part.step()


def _adamw(parameters: Iterable[nn.Parameter], lr: float) -> torch.optim.Optimizer:
    return torch.optim.AdamW(parameters, lr, betas=(0.9, 0.99), weight_decay=0.01, fused=True)


def gpt(
    *, tuning: bool = False, width: int = 48, nodes: int = 4, lr: float = 0.012, muon: bool = False
) -> Job:
    """Return the GPT job, which has 64,000 parameters at width 48, and 920,000 at width 192.

    Neither the test text nor the validation text is ever trained on.
    """
    windows, vocabulary = _windows()
    train, held_out = splits(windows, tuning)
    return _CappedCosineJob(
        build_model=partial(GPT, vocabulary, width),
        optimizer=partial(_MuonWithAdamW, width=width, lr=lr) if muon else partial(_adamw, lr=lr),
        nodes=nodes,
        steps=1500,
        batch_size=8,
        train=train,
        held_out=held_out,
        metric="loss",
        warmup=100,
    )


@functools.cache
def _windows() -> tuple[Tensor, int]:
    """Return the text as overlapping windows of character codes, and the vocabulary's size."""
    text = torch.frombuffer(bytearray(king_james()), dtype=torch.uint8)
    alphabet, codes = text.unique(return_inverse=True)
    return codes.unfold(0, _CONTEXT + 1, _CONTEXT), len(alphabet)


def king_james() -> bytes:
    try:
        listing = subprocess.check_output(["bible", "-l100000", "gen1:1-rev22:21"])
    except FileNotFoundError:
        raise SystemExit("this job needs the `bible` command: install Debian's bible-kjv") from None
    verses = (re.sub(rb"^ +\d+ ", b"", line) for line in listing.splitlines(keepends=True))
    return b"".join(verse for verse in verses if verse.strip())


def splits(windows: Tensor, tuning: bool) -> tuple[Split, Split]:
    """Return the training and the held-out windows, with targets one token ahead of the inputs."""
    fold = torch.arange(len(windows)) // _PASSAGE_WINDOWS % _FOLDS
    train, held_out = windows[fold % (_FOLDS // 2) > 0], windows[fold == tuning * _FOLDS // 2]
    return Split(train[:, :-1], train[:, 1:]), Split(held_out[:, :-1], held_out[:, 1:])


def _linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, bias=False)
    nn.init.normal_(layer.weight, std=0.6 / inputs**0.5)
    return layer


class _Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.queries = nn.Sequential(nn.LayerNorm(width, bias=False), _linear(width, 3 * width))
        self.merge = _linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width, bias=False),
            _linear(width, 4 * width),
            nn.ReLU(),
            _linear(4 * width, width),
        )

    def forward(self, hidden: Tensor) -> Tensor:
        heads = self.queries(hidden).unflatten(2, (3 * self.heads, -1)).transpose(1, 2)
        attended = nn.functional.scaled_dot_product_attention(*heads.chunk(3, 1), is_causal=True)
        hidden = hidden + self.merge(attended.transpose(1, 2).flatten(2))
        return hidden + self.mlp(hidden)


class GPT(nn.Module):
    def __init__(
        self, vocabulary: int, width: int, layers: int = 2, heads: int = 4, context: int = _CONTEXT
    ) -> None:
        super().__init__()
        self.tokens = nn.Embedding.from_pretrained(0.3 * torch.randn(vocabulary, width), False)
        self.positions = nn.Parameter(0.3 * torch.randn(context, width))
        self.layers = nn.Sequential(
            *(_Block(width, heads) for _ in range(layers)),
            nn.LayerNorm(width, bias=False),
            _linear(width, vocabulary),
        )

    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(self.tokens(inputs) + self.positions)
