"""The setup of mnist.py: its command line, its process group and its data."""

import argparse
import os
import shutil
from pathlib import Path

import launching
import mnist_data
import torch
import torch.distributed as dist
from torch.utils.data import TensorDataset

from torch_adc import algorithms

ALGORITHMS = {
    "adc": algorithms.ADC,
    "lattice": algorithms.LatticeADC,
    "low-rank": algorithms.LowRankADC,
    "shared": algorithms.SharedADC,
    "dgd": algorithms.DGD,
}


def parse_options(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add(
        "--data",
        default="digits",
        help="digits (bundled), mnist, fashion, or a folder of IDX files",
    )
    add("--algorithm", choices=ALGORITHMS, default="adc")
    add(
        "--topology",
        choices=["ring", "complete", "star", "torus", "exponential"],
        help="the graph (default: ring, or complete for shared)",
    )
    add(
        "--shards",
        choices=["iid", "dirichlet", "sorted"],
        default="iid",
        help="how the data is split among the nodes",
    )
    add(
        "--nodes",
        type=launching.positive_int,
        help="nodes per process (default: 4, or 1 under torchrun)",
    )
    add("--epochs", type=launching.positive_int, default=15)
    add("--seed", type=int, default=0)
    add("--log-dir", type=Path, help="TensorBoard folder (default: runs/mnist-ALGORITHM)")
    add("--checkpoint", type=Path, help="save here after each epoch, and resume from here")
    return parser.parse_args()


def load_data(source: str) -> tuple[TensorDataset, TensorDataset]:
    """Return the normalized training and test sets.

    One process on each machine loads the data before the others, so that it is downloaded only
    once.
    """
    first = os.environ.get("LOCAL_RANK", "0") == "0"
    for my_turn in first, not first:
        if my_turn:
            try:
                splits = mnist_data.load(source, download_to=Path("data"))
            except mnist_data.DataError as error:
                raise SystemExit(f"error: {error}") from None
        if dist.is_initialized():
            dist.barrier()
    std, mean = torch.std_mean(splits[0][0].float())
    train, test = (TensorDataset((x.flatten(1) - mean) / std, y) for x, y in splits)
    return train, test


def start(description: str) -> argparse.Namespace:
    """Parse the options, fill in their defaults, and join the process group if there is one."""
    options = parse_options(description)
    launching.connect()
    options.nodes = options.nodes or (1 if dist.is_initialized() else 4)
    options.log_dir = options.log_dir or f"runs/mnist-{options.algorithm}"
    options.algorithm = ALGORITHMS[options.algorithm]()
    # If torchrun may restart the job, keep a temporary checkpoint from which to resume.
    restarts = int(os.environ.get("TORCHELASTIC_MAX_RESTARTS", 0))
    options.temporary_checkpoint = restarts > 0 and not options.checkpoint
    if options.temporary_checkpoint:
        options.checkpoint = Path("checkpoints", f"mnist-{os.environ['TORCHELASTIC_RUN_ID']}")
    return options


def finish(options: argparse.Namespace) -> None:
    """Leave the process group, and delete the checkpoint if it was temporary."""
    if dist.is_initialized():
        dist.destroy_process_group()
    if options.temporary_checkpoint:
        shutil.rmtree(options.checkpoint, ignore_errors=True)
