"""Train with Hugging Face Accelerate, using torch_adc in place of DDP's all-reduce.

The only change to a usual script is `GossipAccelerator`, which replaces `Accelerator`. Run it with:

    torchrun --nproc-per-node 2 examples/with_accelerate.py
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_adc.integrations import GossipAccelerator


def fit(epochs: int) -> tuple[GossipAccelerator, float]:
    accelerator = GossipAccelerator(
        cpu=not torch.cuda.is_available(), gradient_accumulation_steps=2
    )
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    data = TensorDataset(pixels.float() / 16, labels)

    model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    # With Adam on n nodes, use sqrt(n) times the learning rate that suits DDP.
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    loader = DataLoader(data, batch_size=16, shuffle=True)
    model, optimizer, loader = accelerator.prepare(model, optimizer, loader)

    for _ in range(epochs):
        for inputs, targets in loader:
            with accelerator.accumulate(model):
                accelerator.backward(nn.functional.cross_entropy(model(inputs), targets))
                optimizer.step()
                optimizer.zero_grad()
    with accelerator.gossip.averaged():  # In this block, the model is the mean of all nodes'.
        predictions = model(data.tensors[0].to(accelerator.device)).argmax(1).cpu()
    return accelerator, (predictions == labels).float().mean().item()


if __name__ == "__main__":
    accelerator, accuracy = fit(epochs=5)
    ratio = accelerator.gossip.stats().compression_ratio
    accelerator.print(f"Training accuracy {accuracy:.1%}, compression ratio {ratio:.1f}x")
