"""A character GPT on the King James Bible, which is in the public domain."""

import functools
import math
import re
import subprocess
from functools import partial

import torch
from torch import Tensor, nn

from .job import Job, Split

_CONTEXT, _HEADS, _LAYERS = 32, 4, 2
# The text is dealt into folds, in passages of consecutive windows. One fold is the validation
# split, and one is the test split.
_PASSAGE_WINDOWS, _FOLDS = 16, 40


class _CappedCosineJob(Job):
    """A job whose cosine decay starts at step 0, and is capped by the linear warm-up."""

    def schedule(self, step: int) -> float:
        return min((step + 1) / self.warmup, 0.5 * (1 + math.cos(math.pi * step / self.steps)))


def gpt(*, tuning: bool = False, width: int = 48, nodes: int = 4, lr: float = 0.012) -> Job:
    """Return the GPT job, which has 64,000 parameters at width 48, and 920,000 at width 192.

    Neither the test text nor the validation text is ever trained on.
    """
    windows, vocabulary = _windows()
    fold = torch.arange(len(windows)) // _PASSAGE_WINDOWS % _FOLDS
    train, held_out = windows[fold % (_FOLDS // 2) > 0], windows[fold == tuning * _FOLDS // 2]
    return _CappedCosineJob(
        build_model=partial(_GPT, vocabulary, width),
        optimizer=partial(
            torch.optim.AdamW, lr=lr, betas=(0.9, 0.99), weight_decay=0.01, fused=True
        ),
        nodes=nodes,
        steps=1500,
        batch_size=8,
        train=Split(train[:, :-1], train[:, 1:]),
        held_out=Split(held_out[:, :-1], held_out[:, 1:]),
        metric="loss",
        warmup=100,
    )


@functools.cache
def _windows() -> tuple[Tensor, int]:
    """Return the text as overlapping windows of character codes, and the vocabulary's size."""
    try:
        listing = subprocess.check_output(["bible", "-l100000", "gen1:1-rev22:21"])
    except FileNotFoundError:
        raise SystemExit("this job needs the `bible` command: install Debian's bible-kjv") from None
    verses = (re.sub(rb"^ +\d+ ", b"", line) for line in listing.splitlines(keepends=True))
    text = bytearray().join(verse for verse in verses if verse.strip())
    alphabet, codes = torch.frombuffer(text, dtype=torch.uint8).unique(return_inverse=True)
    return codes.unfold(0, _CONTEXT + 1, _CONTEXT), len(alphabet)


def _linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, bias=False)
    nn.init.normal_(layer.weight, std=0.6 / inputs**0.5)
    return layer


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.queries = nn.Sequential(nn.LayerNorm(width, bias=False), _linear(width, 3 * width))
        self.merge = _linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width, bias=False),
            _linear(width, 4 * width),
            nn.ReLU(),
            _linear(4 * width, width),
        )

    def forward(self, hidden: Tensor) -> Tensor:
        heads = self.queries(hidden).unflatten(2, (3 * _HEADS, -1)).transpose(1, 2)
        attended = nn.functional.scaled_dot_product_attention(*heads.chunk(3, 1), is_causal=True)
        hidden = hidden + self.merge(attended.transpose(1, 2).flatten(2))
        return hidden + self.mlp(hidden)


class _GPT(nn.Module):
    def __init__(self, vocabulary: int, width: int) -> None:
        super().__init__()
        self.tokens = nn.Embedding.from_pretrained(0.3 * torch.randn(vocabulary, width), False)
        self.positions = nn.Parameter(0.3 * torch.randn(_CONTEXT, width))
        self.layers = nn.Sequential(
            *(_Block(width) for _ in range(_LAYERS)),
            nn.LayerNorm(width, bias=False),
            _linear(width, vocabulary),
        )

    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(self.tokens(inputs) + self.positions)
