"""Compare decentralized algorithms on logistic regression, where the exact optimum is known.

Eight simulated nodes on a ring fit scikit-learn's handwritten digits with full-batch gradients. The
data is split once at random (IID), and once sorted by label. With a constant learning rate,
decentralized gradient descent (DGD) and its compressed forms stop short of the optimum, and further
from it on sorted shards. LEAD converges to it on both.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import torch_adc
from torch_adc import algorithms, compressors

NODES, WEIGHT_DECAY, LEARNING_RATE = 8, 0.03, 0.3
METHODS = {
    "DGD": (algorithms.DGD(), None),
    "ADC": (algorithms.ADC(), compressors.RandomRounding(0.1)),
    "LatticeADC": (algorithms.LatticeADC(), None),
    "CHOCO": (algorithms.CHOCO(0.5), compressors.Sign()),
    "LEAD": (algorithms.LEAD(), None),
}


def objective(weights: Tensor, features: Tensor, labels: Tensor) -> float:
    loss = nn.functional.cross_entropy(features @ weights.T, labels)
    return (loss + WEIGHT_DECAY / 2 * weights.square().sum()).item()


def best_objective(features: Tensor, labels: Tensor) -> float:
    """Return the minimum of the objective, as found by scikit-learn's solver."""
    solver = LogisticRegression(
        C=1 / (WEIGHT_DECAY * len(labels)), fit_intercept=False, solver="newton-cholesky", tol=1e-12
    )
    return objective(torch.from_numpy(solver.fit(features, labels).coef_), features, labels)


def train(
    method: str, x: Tensor, y: Tensor, steps: int, log_dir: Path
) -> tuple[list[int], list[float]]:
    """Train with one method, where `x[i]` and `y[i]` are node i's data.

    Returns:
        For each logged step, the bytes that a node has sent so far, and the amount by which the
            nodes' mean objective exceeds the optimum.
    """
    model = nn.Linear(x.shape[-1], 10, bias=False, dtype=torch.float64)
    nn.init.zeros_(model.weight)
    replicas = torch_adc.replicate(model, NODES)
    base = torch.optim.SGD(replicas.parameters(), lr=LEARNING_RATE, weight_decay=WEIGHT_DECAY)
    algorithm, compressor = METHODS[method]
    optimizer = torch_adc.DecentralizedOptimizer(
        replicas, base, algorithm=algorithm, compressor=compressor
    )
    all_data = x.flatten(0, 1), y.flatten()
    best, sent, gaps = best_objective(*all_data), [], []
    with torch_adc.TensorBoardMonitor(optimizer, log_dir, every=25, node_runs=0) as monitor:
        for step in range(1, steps + 1):
            optimizer.zero_grad()
            logits = replicas(x)  # This runs every node's model in one batched call.
            loss = nn.functional.cross_entropy(logits.flatten(0, 1), y.flatten())
            (NODES * loss).backward()  # Each node gets the gradient of its own mean loss.
            optimizer.step()
            if step % 25 == 0 or step in (1, 3, 10, steps):
                excess = [objective(replica.weight, *all_data) - best for replica in replicas]
                monitor.log("suboptimality", excess)
                sent.append(optimizer.stats().bytes_sent // NODES)
                gaps.append(sum(excess) / NODES)
    return sent, gaps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--plot", type=Path, default=Path("results/logistic_regression.png"))
    parser.add_argument("--log-dir", type=Path, default=Path("runs/logistic_regression"))
    options = parser.parse_args()

    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    data = TensorDataset((pixels - pixels.mean(0)) / 16, labels)
    figure, panels = plt.subplots(1, 2, figsize=(10.8, 3.9), sharey=True, layout="constrained")
    for axes, skew in zip(panels, ("iid", "sorted"), strict=True):
        shards = torch_adc.data.partition(data, NODES, skew)
        x, y = data[torch.tensor([shard.indices for shard in shards])]
        for method in METHODS:
            sent, gaps = train(method, x, y, options.steps, options.log_dir / f"{skew}-{method}")
            result = f"{gaps[-1]:9.2e} above optimum, {sent[-1]:>9,} bytes per node"
            print(f"{skew:6} {method:10} {result}")
            axes.loglog(sent, [max(gap, 1e-16) for gap in gaps], label=method)
        axes.set(title=f"{skew} shards", xlabel="bytes sent by a node")
        axes.grid(alpha=0.25)
    panels[0].set(ylabel="objective above scikit-learn's optimum")
    panels[0].legend()
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.plot, dpi=100)
    print(f"Wrote {options.plot}. Dashboard: tensorboard --logdir {options.log_dir}")


if __name__ == "__main__":
    main()
