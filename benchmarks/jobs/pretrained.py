"""The jobs that fine-tune distilgpt2, from the Hugging Face hub, on the King James Bible."""

import functools
from functools import partial

import torch
from torch import Tensor, nn

from .gpt import king_james, splits
from .job import Job

_NAME, _CONTEXT, _HELD_OUT_WINDOWS = "distilbert/distilgpt2", 64, 64


def whole(*, tuning: bool = False) -> Job:
    """Return the job that trains all 82 million parameters on 2 nodes."""
    return _job(tuning, lora=False, nodes=2, batch_size=2, steps=120, lr=1e-4)


def lora(*, tuning: bool = False) -> Job:
    """Return the job that trains adapters of rank 8 on all linear layers, on 4 nodes."""
    return _job(tuning, lora=True, nodes=4, batch_size=1, steps=100, lr=5e-4)


def _job(tuning: bool, lora: bool, nodes: int, batch_size: int, steps: int, lr: float) -> Job:
    train, held_out = splits(_windows(), tuning)
    return Job(
        build_model=partial(_Pretrained, lora),
        optimizer=lambda each: torch.optim.AdamW(
            [p for p in each if p.requires_grad], lr, fused=True
        ),
        nodes=nodes,
        steps=steps,
        batch_size=batch_size,
        train=train,
        held_out=held_out.select(slice(None, None, len(held_out.inputs) // _HELD_OUT_WINDOWS)),
        metric="loss",
        warmup=steps // 10,
        clip=1.0,
    )


@functools.cache
def _windows() -> Tensor:
    from transformers import AutoTokenizer

    tokens = AutoTokenizer.from_pretrained(_NAME)(king_james().decode(), verbose=False).input_ids
    return torch.tensor(tokens).unfold(0, _CONTEXT + 1, _CONTEXT)


class _Pretrained(nn.Module):
    def __init__(self, lora: bool) -> None:
        from peft import LoraConfig, get_peft_model
        from transformers import AutoModelForCausalLM

        super().__init__()
        dropout = dict.fromkeys(("attn_pdrop", "embd_pdrop", "resid_pdrop"), 0.0)
        self.model = AutoModelForCausalLM.from_pretrained(_NAME, use_cache=False, **dropout)
        if lora:
            adapters = LoraConfig(r=8, target_modules="all-linear", fan_in_fan_out=True)
            self.model = get_peft_model(self.model, adapters)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.model(inputs).logits
