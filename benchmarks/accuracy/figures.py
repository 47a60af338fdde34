"""Make the accuracy benchmark's tables and plot from its stored results."""

import re
from pathlib import Path

from .. import report
from ..methods import PAPERS_ADC
from ..store import Record, mean
from .runs import REPORTED, SEEDS, result

_OTHER_JOBS = {
    "sorted": "Reference job, label-sorted shards",
    "sorted-adamw": "Reference job, label-sorted shards, AdamW",
    "cnn": "CNN with BatchNorm, 4 nodes",
    "transformer": "Character transformer with AdamW and warm-up, 4 nodes",
    "finetune": "Fine-tuning a trained MLP with AdamW at 5e-5, 4 nodes",
}
_FAMILY_NAMES = {"Averaging": "Periodic averaging", "Paper's": PAPERS_ADC}
_HEADLINE = [
    *("DDP", "PowerSGD rank 4", "PowerSGD rank 2", "CHOCO sign, η=0.45"),
    *("ADC", "LatticeADC", "LowRankADC(1000)", "SharedADC(1000)"),
]


def _records(job: str, method: str) -> list[Record]:
    return [result(job, method, seed) for seed in SEEDS]


def _saving(records: list[Record]) -> float:
    return mean(records, "all-reduce bytes") / mean(records, "bytes")


def _row(job: str, method: str) -> list[str]:
    records = _records(job, method)
    accuracies = [record["accuracy"] for record in records]
    return [
        method,
        f"{mean(records, 'accuracy'):.2f}",
        f"{min(accuracies):.2f}–{max(accuracies):.2f}",
        f"{mean(records, 'loss'):.3f}",
        f"{mean(records, 'bytes'):,.0f}",
        report.format_ratio(_saving(records)),
    ]


def tables() -> dict[str, str]:
    header = ["Method", "Accuracy, %", "Range", "Loss", "Bytes per step", report.SAVING]
    reference = {method: _row("reference", method) for method in REPORTED["reference"]}
    others = [
        ["" if index else title, *_row(job, method)]
        for job, title in _OTHER_JOBS.items()
        for index, method in enumerate(REPORTED[job])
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
    """Plot accuracy against bytes on the reference job, with a line for each family of methods."""
    families: dict[str, list[tuple[float, float]]] = {}
    for method in REPORTED["reference"]:
        records = _records("reference", method)
        point = mean(records, "bytes"), mean(records, "accuracy")
        first_word = re.split(r"[ (]", method)[0]
        families.setdefault(_FAMILY_NAMES.get(first_word, first_word), []).append(point)
    figure = report.plot_against_bytes(
        families, "Fashion-MNIST, 8 nodes", ylabel="test accuracy, %", legend="lower right"
    )
    report.save(figure, folder / "accuracy.png")
