"""The output of mnist.py: a progress bar, TensorBoard curves and a final summary."""

import argparse
from typing import Self

import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import TensorDataset
from tqdm import tqdm

import torch_adc


class Report:
    """Reports on a run. Every process creates one, but only the process with node 0 prints."""

    def __init__(
        self,
        optimizer: torch_adc.DecentralizedOptimizer,
        replicas: torch_adc.Replicas,
        test: TensorDataset,
        steps: int,
        options: argparse.Namespace,
    ) -> None:
        self.optimizer, self.replicas, self.test = optimizer, replicas, test
        self.log_dir, self.is_main = options.log_dir, 0 in optimizer.local_nodes
        steps_done = optimizer.stats().step
        if steps_done and self.is_main:
            print(f"Resumed from {options.checkpoint} at step {steps_done}", flush=True)
        self.progress = tqdm(total=steps, initial=steps_done, unit="step", disable=not self.is_main)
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
        """Log the test accuracy of this process's nodes, and update the progress bar."""
        scores = [self.accuracy(replica) for replica in self.replicas]
        self.monitor.log("test_accuracy", scores)
        ratio = self.optimizer.stats().compression_ratio
        self.progress.set_postfix_str(f"{scores[0]:.1f}%, {ratio:.0f}x")

    def print_summary(self, mean_accuracy: float) -> None:
        """Print the accuracy and bytes of all nodes. Every process must call this."""
        stats, nodes = self.optimizer.stats(), len(self.optimizer.topology)
        local_totals = (
            sum(map(self.accuracy, self.replicas)),
            stats.bytes_sent,
            stats.bytes_uncompressed,
        )
        totals = torch.tensor(local_totals, dtype=torch.float64)
        if dist.is_initialized():
            dist.all_reduce(totals)
        scores, sent, dense = totals.tolist()
        if self.is_main:
            per_node = scores / nodes
            print(
                f"Test accuracy: {per_node:.2f}% per node, {mean_accuracy:.2f}% for the mean model"
            )
            print(f"Bytes sent:    {sent:,.0f} by {nodes} nodes, or {dense:,.0f} uncompressed")
            print(f"Ratio:         {dense / sent if sent else 1:.1f}x")
            print(f"Dashboard:     tensorboard --logdir {self.log_dir}")
