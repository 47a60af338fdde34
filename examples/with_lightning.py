"""Train with Lightning, using torch_adc in place of DDP's all-reduce.

The only change to a usual script is `GossipStrategy`, which is passed as the strategy. Run it with:

    torchrun --nproc-per-node 2 examples/with_lightning.py
"""

import os
from typing import Any

import lightning
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_adc.integrations import GossipStrategy


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))

    def training_step(self, batch: list[Tensor], _index: int) -> Tensor:
        return nn.functional.cross_entropy(self.layers(batch[0]), batch[1])

    def configure_optimizers(self) -> Any:
        # With Adam on n nodes, use sqrt(n) times the learning rate that suits DDP.
        return torch.optim.AdamW(self.parameters(), lr=0.01)


def fit(
    epochs: int, resume_from: str | None = None, **options: Any
) -> tuple[lightning.Trainer, float]:
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    data, model = TensorDataset(pixels.float() / 16, labels), Classifier()
    devices = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    trainer = lightning.Trainer(
        strategy=GossipStrategy(), devices=devices, max_epochs=epochs, **options
    )
    trainer.fit(model, DataLoader(data, batch_size=32, shuffle=True), ckpt_path=resume_from)
    return trainer, (model.layers(data.tensors[0]).argmax(1) == labels).float().mean().item()


if __name__ == "__main__":
    trainer, accuracy = fit(epochs=5)
    ratio = trainer.strategy.gossip.stats().compression_ratio
    trainer.print(f"Training accuracy {accuracy:.1%}, compression ratio {ratio:.1f}x")
