"""Train a digit classifier on nodes that exchange only compressed differences.

python examples/mnist.py                        # four simulated nodes
torchrun --nproc-per-node 4 examples/mnist.py   # four processes
"""

import argparse
import os
import shutil
from pathlib import Path

import mnist_data
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from tqdm import tqdm

import torch_adc
from torch_adc import algorithms

ALGORITHMS = {"adc": algorithms.ADC, "lattice": algorithms.LatticeADC, "dgd": algorithms.DGD}
BATCH_SIZE = 32


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is too small: pass 1 or more")
    return int(text)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add(
        "--data",
        default="digits",
        help="digits (bundled), mnist, fashion, or a folder of IDX files",
    )
    add("--algorithm", choices=ALGORITHMS, default="adc")
    add("--topology", choices=["ring", "complete", "star", "torus", "exponential"], default="ring")
    add("--shards", choices=["iid", "dirichlet", "sorted"], default="iid")
    add("--nodes", type=positive, help="nodes in each process: 4, or 1 under torchrun")
    add("--epochs", type=positive, default=15)
    add("--seed", type=int, default=0)
    add("--log-dir", type=Path, help="for TensorBoard: runs/mnist-ALGORITHM")
    add("--checkpoint", type=Path, help="save here after each epoch, and resume from here")
    return parser.parse_args()


def connect() -> None:
    """`init_process_group("gloo")`, made safe for `torchrun --max-restarts`.

    torchrun's store outlives its workers, and gloo would dial the dead ones' addresses in it.
    """
    store, rank, size = next(dist.rendezvous("env://"))
    if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        store = dist.PrefixStore(f"attempt-{os.environ['TORCHELASTIC_RESTART_COUNT']}", store)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size)


def load_data(source: str) -> tuple[TensorDataset, TensorDataset]:
    """One process a host goes first, so that a download happens once."""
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


@torch.no_grad()
def accuracy(model: nn.Module, data: TensorDataset) -> float:
    images, labels = data.tensors
    return 100 * (model(images).argmax(1) == labels).float().mean().item()


def main() -> None:
    options = parse_options()
    if "RANK" in os.environ:
        connect()
    train, test = load_data(options.data)

    torch.manual_seed(options.seed)
    pixels, classes = train.tensors[0].shape[1], int(train.tensors[1].max()) + 1
    model = nn.Sequential(nn.Linear(pixels, 128), nn.ReLU(), nn.Linear(128, classes))
    replicas = torch_adc.replicate(model, options.nodes or (1 if dist.is_initialized() else 4))
    optimizer = torch_adc.DecentralizedOptimizer(
        replicas,
        torch.optim.SGD(replicas.parameters(), lr=0.05, momentum=0.9),
        topology=options.topology,
        algorithm=ALGORITHMS[options.algorithm](),
        seed=options.seed,
    )
    nodes, speaks = len(optimizer.topology), 0 in optimizer.local_nodes
    shards = torch_adc.data.partition(train, nodes, options.shards, seed=options.seed)
    loaders = {
        node: DataLoader(shards[node], BATCH_SIZE, shuffle=True, generator=torch.Generator())
        for node in optimizer.local_nodes
    }
    steps_per_epoch = -(-len(shards[0]) // BATCH_SIZE)
    steps = options.epochs * steps_per_epoch
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    # A job that torchrun may restart keeps a checkpoint of its own until it is done.
    checkpoint = options.checkpoint
    if not checkpoint and int(os.environ.get("TORCHELASTIC_MAX_RESTARTS", 0)):
        checkpoint = Path("checkpoints", f"mnist-{os.environ['TORCHELASTIC_RUN_ID']}")
    if checkpoint:
        try:
            saved = torch_adc.load_checkpoint(checkpoint, optimizer)
        except FileNotFoundError:
            pass
        else:
            if saved["T_max"] != steps:
                raise SystemExit(f"error: {checkpoint} is from a run with other --epochs or --data")
            scheduler.load_state_dict(saved)
            if speaks:
                print(f"Resumed from {checkpoint} at step {optimizer.stats().step}", flush=True)

    done, log_dir = optimizer.stats().step, options.log_dir or f"runs/mnist-{options.algorithm}"
    progress = tqdm(total=steps, initial=done, unit="step", disable=not speaks)
    with optimizer, torch_adc.TensorBoardMonitor(optimizer, log_dir, every=20) as monitor:
        for epoch in range(done // steps_per_epoch, options.epochs):
            for node, loader in loaders.items():
                loader.generator.manual_seed(hash((options.seed, epoch, node)))
            for batches in zip(*loaders.values(), strict=True):
                optimizer.zero_grad()
                for node, replica, (images, labels) in zip(loaders, replicas, batches, strict=True):
                    loss = nn.functional.cross_entropy(replica(images), labels)
                    loss.backward()
                    monitor.log("loss", loss, node)
                optimizer.step()
                scheduler.step()
                progress.update()
            scores = [accuracy(replica, test) for replica in replicas]
            monitor.log("test_accuracy", scores)
            progress.set_postfix_str(
                f"{scores[0]:.1f}%, {optimizer.stats().compression_ratio:.0f}x"
            )
            if checkpoint:
                torch_adc.save_checkpoint(checkpoint, optimizer, extra=scheduler.state_dict())
        progress.close()

        stats, own = optimizer.stats(), sum(accuracy(replica, test) for replica in replicas)
        totals = torch.tensor(
            [own, stats.bytes_sent, stats.bytes_uncompressed], dtype=torch.float64
        )
        with optimizer.averaged():
            averaged = accuracy(replicas[0], test)

    if dist.is_initialized():
        dist.all_reduce(totals)
        dist.destroy_process_group()
    if checkpoint and not options.checkpoint:
        shutil.rmtree(checkpoint, ignore_errors=True)
    if speaks:
        own, sent, whole = totals.tolist()
        print(f"Test accuracy: {own / nodes:.2f}% on a node, {averaged:.2f}% for the mean model")
        print(f"Bytes sent:    {sent:,.0f} by {nodes} nodes, in place of {whole:,.0f}")
        print(f"Ratio:         {whole / sent if sent else 1:.1f}x")
        print(f"Dashboard:     tensorboard --logdir {log_dir}")


if __name__ == "__main__":
    main()
