"""The language-modelling job, on the prose of the Python language reference.

The text ships with the interpreter and changes a little from one version to the next, so compare
losses only between runs on the same Python version.
"""

from functools import partial
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn

from .job import Job, Split

_CONTEXT = 32
_WIDTH = 64
_HEADS = 4
_VOCABULARY = 96  # The tokens are printable ASCII, and one for all characters above it.
_FOLDS = 10


def transformer(*, tuning: bool = False) -> Job:
    """Return the job that trains a two-layer character transformer on 4 nodes, with AdamW.

    Every tenth paragraph is test data. When tuning, another tenth is the validation split.
    """
    paragraphs = _paragraphs()
    held_out_fold = 1 if tuning else 0
    train = [text for i, text in enumerate(paragraphs) if i % _FOLDS > held_out_fold]
    return Job(
        build_model=_CharacterModel,
        optimizer=partial(torch.optim.AdamW, lr=3e-3, weight_decay=0.01),
        nodes=4,
        steps=1000,
        batch_size=8,
        train=_windows(train),
        held_out=_windows(paragraphs[held_out_fold::_FOLDS]),
        metric="loss",
        warmup=100,
    )


class _CharacterModel(nn.Module):
    """Predicts each next character from the ones before it."""

    def __init__(self) -> None:
        super().__init__()
        self.tokens = nn.Embedding(_VOCABULARY, _WIDTH)
        self.positions = nn.Parameter(torch.randn(_CONTEXT, _WIDTH))
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(
                _WIDTH, _HEADS, 2 * _WIDTH, dropout=0.0, batch_first=True, norm_first=True
            )
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, _VOCABULARY))

    def forward(self, inputs: Tensor) -> Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(_CONTEXT, device=inputs.device)
        hidden = self.tokens(inputs) + self.positions
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        logits: Tensor = self.head(hidden)
        return logits


def _paragraphs() -> list[str]:
    """Return each paragraph once: topics repeat each other, which would leak across splits."""
    raw = (text for name in sorted(topics) for text in topics[name].split("\n\n"))
    return list(dict.fromkeys(" ".join(text.split()) for text in raw if text.strip()))


def _windows(paragraphs: list[str]) -> Split:
    """Cut the text into consecutive windows, with targets one character ahead of the inputs."""
    codes = torch.tensor([ord(character) - ord(" ") for character in " ".join(paragraphs)])
    windows = codes.clamp(0, _VOCABULARY - 1).unfold(0, _CONTEXT + 1, _CONTEXT)
    return Split(windows[:, :-1], windows[:, 1:])
