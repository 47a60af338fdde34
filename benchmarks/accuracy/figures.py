"""The accuracy benchmark's tables and plot, from its ledger."""

import re
from pathlib import Path

from .. import report
from ..ledger import Line, mean
from ..methods import PAPERS_ADC
from .runs import REPORTED, SEEDS, result

_OTHERS = {
    "sorted": "Reference job, label-sorted shards",
    "sorted-adamw": "Reference job, label-sorted shards, AdamW",
    "cnn": "CNN with BatchNorm, 4 nodes",
    "transformer": "Character transformer with AdamW and warm-up, 4 nodes",
    "finetune": "Fine-tuning a trained MLP with AdamW at 5e-5, 4 nodes",
}
_HEADLINE = [
    *("DDP", "PowerSGD rank 4", "PowerSGD rank 2", "CHOCO sign, η=0.45"),
    *("ADC", "LatticeADC", "LowRankADC(1000)"),
]


def _lines(job: str, method: str) -> list[Line]:
    return [result(job, method, seed) for seed in SEEDS]


def _fewer(lines: list[Line]) -> float:
    return mean(lines, "all-reduce bytes") / mean(lines, "bytes")


def _row(job: str, method: str) -> list[str]:
    lines = _lines(job, method)
    accuracies = [line["accuracy"] for line in lines]
    return [
        method,
        f"{mean(lines, 'accuracy'):.2f}",
        f"{min(accuracies):.2f}–{max(accuracies):.2f}",
        f"{mean(lines, 'loss'):.3f}",
        f"{mean(lines, 'bytes'):,.0f}",
        report.times(_fewer(lines)),
    ]


def tables() -> dict[str, str]:
    header = ["Method", "Accuracy, %", "Range", "Loss", "Bytes per step", report.SAVING]
    reference = {method: _row("reference", method) for method in REPORTED["reference"]}
    others = [
        ["" if place else title, *_row(job, method)]
        for job, title in _OTHERS.items()
        for place, method in enumerate(REPORTED[job])
    ]
    return {
        "accuracy": report.table(header, reference.values()),
        "accuracy, other jobs": report.table(["Job", *header], others),
        "accuracy, headline": report.table(
            ["Fashion-MNIST on 8 nodes, mean of 3 seeds", "Accuracy, %", report.SAVING],
            [[method, reference[method][1], reference[method][-1]] for method in _HEADLINE],
        ),
    }


def plot(folder: Path) -> None:
    """With a line for each family of methods."""
    families: dict[str, list[tuple[float, float]]] = {}
    for method in REPORTED["reference"]:
        lines = _lines("reference", method)
        point = mean(lines, "bytes"), mean(lines, "accuracy")
        families.setdefault(re.split(r"[ (]", method)[0], []).append(point)
    figure, (axes,) = report.panels(1, 1)
    for family, points in families.items():
        style = report.OURS if family == "LowRankADC" else {"marker": "o"}
        label = {"Averaging": "Periodic averaging", "Paper's": PAPERS_ADC}.get(family, family)
        axes.plot(*zip(*sorted(points), strict=True), label=label, **style)
    axes.set(xscale="log", xlabel="bytes sent per node per step", ylabel="test accuracy, %")
    axes.set_title("Fashion-MNIST, 8 nodes")
    axes.legend(fontsize=8, loc="lower right")
    report.save(figure, folder / "accuracy.png")
