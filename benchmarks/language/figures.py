"""Make the language benchmark's tables and plot from its stored results."""

from pathlib import Path

from .. import report
from ..store import Record, mean
from .experiments import EXPERIMENTS, Experiment
from .tuning import tuned_results

_SETTING_FORMATS = {
    "lr": "lr {:g}",
    "outer_lr": "outer lr {:g}",
    "momentum": "momentum {:g}",
    "local_steps": "every {:g} steps",
    "error_decay": "error decay {:g}",
}
_EXCESS = "Loss above all-reduce"
_HEADER = ["Loss", "Range", _EXCESS, "Bytes per step", report.SAVING, "Tuned settings"]
_LARGER_JOBS = {"million": "Width 192: 920,000 parameters", "sixteen": "16 nodes"}
_HEADLINE = ["All-reduce", "ADC", "DiLoCo", "SparseLoCo", "LowRankADC"]

Results = list[tuple[Experiment, list[Record]]]


def _results(job: str, tuned: bool = True) -> Results:
    """Return a job's tuned or untuned experiments with their results. All-reduce comes first."""
    return [(e, tuned_results(e)) for e in EXPERIMENTS if e.job == job and bool(e.tunable) == tuned]


def _rows(results: Results) -> list[list[str]]:
    rows, baseline = [], results[0][1]
    for experiment, records in results:
        loss, losses = mean(records, "loss"), [record["loss"] for record in records]
        rows.append(
            [
                str(experiment),
                f"{loss:.3f}",
                f"{min(losses):.3f}–{max(losses):.3f}",
                "" if records is baseline else report.percent_above(loss, mean(baseline, "loss")),
                f"{mean(records, 'bytes'):,.0f}",
                report.format_ratio(mean(baseline, "bytes") / mean(records, "bytes")),
                ", ".join(
                    _SETTING_FORMATS[name].format(records[0]["settings"][name])
                    for name in experiment.tunable
                ),
            ]
        )
    return rows


def tables() -> dict[str, str]:
    small, untuned = _results("small"), _results("small", tuned=False)
    larger = [
        ["" if index else title, *row]
        for job, title in _LARGER_JOBS.items()
        for index, row in enumerate(_rows(_results(job)))
    ]
    rates = [
        [experiment.method, experiment.fixed["lr"], row[1], row[3]]
        for (experiment, _), row in zip(untuned, _rows(untuned), strict=True)
    ]
    headline = [
        [row[0], row[1], row[4]]
        for (experiment, _), row in zip(small, _rows(small), strict=True)
        if experiment.method in _HEADLINE and "delay" not in experiment.fixed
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
    for experiment, records in _results("small"):
        if "delay" not in experiment.fixed:
            point = mean(records, "bytes"), mean(records, "loss")
            points.setdefault(experiment.method, []).append(point)
    figure = report.plot_against_bytes(
        points, "Character GPT, 4 nodes", ylabel="test loss", legend="upper left"
    )
    report.save(figure, folder / "language.png")
