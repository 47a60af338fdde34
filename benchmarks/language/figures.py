"""The language benchmark's tables and plot, from its ledger."""

from pathlib import Path

from .. import report
from ..ledger import Line, mean
from .entries import ENTRIES, Entry
from .tuning import tested

_DIALS = {
    "lr": "lr {:g}",
    "outer_lr": "outer lr {:g}",
    "momentum": "momentum {:g}",
    "local_steps": "every {:g} steps",
    "error_decay": "error decay {:g}",
}
_EXCESS = "Loss above all-reduce"
_HEADER = ["Loss", "Range", _EXCESS, "Bytes per step", report.SAVING, "Tuned settings"]
_LARGER = {"million": "Width 192: 920,000 parameters", "sixteen": "16 nodes"}
_HEADLINE = ["All-reduce", "ADC", "DiLoCo", "SparseLoCo", "LowRankADC"]

Results = list[tuple[Entry, list[Line]]]


def _results(job: str, tuned: bool = True) -> Results:
    """All-reduce comes first."""
    return [(e, tested(e)) for e in ENTRIES if e.job == job and bool(e.dials) == tuned]


def _rows(results: Results) -> list[list[str]]:
    rows, baseline = [], results[0][1]
    for entry, lines in results:
        loss, losses = mean(lines, "loss"), [line["loss"] for line in lines]
        rows.append(
            [
                str(entry),
                f"{loss:.3f}",
                f"{min(losses):.3f}–{max(losses):.3f}",
                "" if lines is baseline else report.percent(loss, mean(baseline, "loss")),
                f"{mean(lines, 'bytes'):,.0f}",
                report.times(mean(baseline, "bytes") / mean(lines, "bytes")),
                ", ".join(_DIALS[dial].format(lines[0]["settings"][dial]) for dial in entry.dials),
            ]
        )
    return rows


def tables() -> dict[str, str]:
    small, untuned = _results("small"), _results("small", tuned=False)
    larger = [
        ["" if place else title, *row]
        for job, title in _LARGER.items()
        for place, row in enumerate(_rows(_results(job)))
    ]
    rates = [
        [entry.method, entry.fixed["lr"], row[1], row[3]]
        for (entry, _), row in zip(untuned, _rows(untuned), strict=True)
    ]
    headline = [
        [row[0], row[1], row[4]]
        for (entry, _), row in zip(small, _rows(small), strict=True)
        if entry.method in _HEADLINE and "delay" not in entry.fixed
    ]
    title = "A small GPT on 4 nodes, mean of 3 seeds, each method tuned"
    return {
        "language": report.table(["Method", *_HEADER], _rows(small)),
        "language, larger": report.table(["Job", "Method", *_HEADER], larger),
        "language, rates": report.table(["Method", "Learning rate", "Loss", _EXCESS], rates),
        "language, headline": report.table(
            [title, "Test loss", "Bytes per node per step"], headline
        ),
    }


def plot(folder: Path) -> None:
    points: dict[str, list[tuple[float, float]]] = {}
    for entry, lines in _results("small"):
        if "delay" not in entry.fixed:
            points.setdefault(entry.method, []).append((mean(lines, "bytes"), mean(lines, "loss")))
    figure, (axes,) = report.panels(1, 1)
    for method, its in points.items():
        style = report.OURS if method == "LowRankADC" else {"marker": "o"}
        axes.plot(*zip(*sorted(its), strict=True), label=method, **style)
    axes.set(xscale="log", xlabel="bytes sent per node per step", ylabel="test loss")
    axes.set_title("Character GPT, 4 nodes")
    axes.legend(fontsize=8, loc="upper left")
    report.save(figure, folder / "language.png")
