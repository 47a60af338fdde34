"""What mnist.py shows: a progress bar, TensorBoard curves and a summary."""

import argparse
from typing import Self

import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import TensorDataset
from tqdm import tqdm

import torch_adc


class Report:
    """Every rank makes one, and only the rank of node 0 prints."""

    def __init__(
        self,
        optimizer: torch_adc.DecentralizedOptimizer,
        replicas: torch_adc.Replicas,
        test: TensorDataset,
        steps: int,
        options: argparse.Namespace,
    ) -> None:
        self.optimizer, self.replicas, self.test = optimizer, replicas, test
        self.log_dir, self.speaks = options.log_dir, 0 in optimizer.local_nodes
        done = optimizer.stats().step
        if done and self.speaks:
            print(f"Resumed from {options.checkpoint} at step {done}", flush=True)
        self.progress = tqdm(total=steps, initial=done, unit="step", disable=not self.speaks)
        self.monitor = torch_adc.TensorBoardMonitor(optimizer, self.log_dir, every=20)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.progress.close()
        self.monitor.close()

    @torch.no_grad()
    def accuracy(self, model: nn.Module) -> float:
        images, labels = self.test.tensors
        return 100 * (model(images).argmax(1) == labels).float().mean().item()

    def evaluate(self) -> None:
        scores = [self.accuracy(replica) for replica in self.replicas]
        self.monitor.log("test_accuracy", scores)
        ratio = self.optimizer.stats().compression_ratio
        self.progress.set_postfix_str(f"{scores[0]:.1f}%, {ratio:.0f}x")

    def summarise(self, mean_accuracy: float) -> None:
        stats, nodes = self.optimizer.stats(), len(self.optimizer.topology)
        mine = sum(map(self.accuracy, self.replicas)), stats.bytes_sent, stats.bytes_uncompressed
        totals = torch.tensor(mine, dtype=torch.float64)
        if dist.is_initialized():
            dist.all_reduce(totals)
        scores, sent, whole = totals.tolist()
        if self.speaks:
            own = scores / nodes
            print(f"Test accuracy: {own:.2f}% on a node, {mean_accuracy:.2f}% for the mean model")
            print(f"Bytes sent:    {sent:,.0f} by {nodes} nodes, in place of {whole:,.0f}")
            print(f"Ratio:         {whole / sent if sent else 1:.1f}x")
            print(f"Dashboard:     tensorboard --logdir {self.log_dir}")
