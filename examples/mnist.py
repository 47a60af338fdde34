"""Train a digit classifier on several nodes, with compressed messages in place of all-reduce.

Each node has its own copy of the model and its own shard of the data. After every step it sends
its neighbours a compressed difference of its parameters, and moves towards their models.

python examples/mnist.py                        # Simulate four nodes in one process.
torchrun --nproc-per-node 4 examples/mnist.py   # Run one node in each of four processes.
"""

import contextlib
import math

import mnist_setup
import torch
from mnist_report import Report
from torch import nn
from torch.utils.data import DataLoader

import torch_adc

BATCH_SIZE = 32


def main() -> None:
    options = mnist_setup.start(__doc__)
    train, test = mnist_setup.load_data(options.data)

    torch.manual_seed(options.seed)
    pixels, classes = train.tensors[0].shape[1], int(train.tensors[1].max()) + 1
    model = nn.Sequential(nn.Linear(pixels, 128), nn.ReLU(), nn.Linear(128, classes))
    # This process holds one replica of the model for each of its nodes.
    replicas = torch_adc.replicate(model, options.nodes)
    optimizer = torch_adc.DecentralizedOptimizer(
        replicas,
        torch.optim.SGD(replicas.parameters(), lr=0.05, momentum=0.9),
        topology=options.topology,
        algorithm=options.algorithm,
        seed=options.seed,
    )

    nodes = optimizer.local_nodes  # These are the indices of this process's nodes.
    shards = torch_adc.data.partition(
        train, len(optimizer.topology), options.shards, seed=options.seed
    )
    steps_per_epoch = math.ceil(len(shards[0]) / BATCH_SIZE)
    steps = options.epochs * steps_per_epoch
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def batches(node: int, epoch: int) -> DataLoader:
        generator = torch.Generator().manual_seed(hash((options.seed, epoch, node)))
        return DataLoader(shards[node], BATCH_SIZE, shuffle=True, generator=generator)

    if options.checkpoint:
        with contextlib.suppress(FileNotFoundError):  # A first run has no checkpoint yet.
            scheduler.load_state_dict(torch_adc.load_checkpoint(options.checkpoint, optimizer))
        if scheduler.T_max != steps:
            raise SystemExit(
                f"error: {options.checkpoint} was saved with different --epochs or --data"
            )

    with optimizer, Report(optimizer, replicas, test, steps, options) as report:
        for epoch in range(optimizer.stats().step // steps_per_epoch, options.epochs):
            for batch in zip(*(batches(node, epoch) for node in nodes), strict=True):
                optimizer.zero_grad()
                for node, replica, (images, labels) in zip(nodes, replicas, batch, strict=True):
                    loss = nn.functional.cross_entropy(replica(images), labels)
                    loss.backward()
                    report.monitor.log("loss", loss, node)
                optimizer.step()
                scheduler.step()
                report.progress.update()
            report.evaluate()
            if options.checkpoint:
                torch_adc.save_checkpoint(options.checkpoint, optimizer, scheduler.state_dict())
        with optimizer.averaged():  # In this block, every replica holds the nodes' mean model.
            mean_accuracy = report.accuracy(replicas[0])
    report.print_summary(mean_accuracy)
    mnist_setup.finish(options)


if __name__ == "__main__":
    main()
