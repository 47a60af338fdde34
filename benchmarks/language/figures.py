"""Make the language benchmark's tables and plot from its stored results."""

from pathlib import Path

from .. import report
from ..store import Record, mean
from .experiments import EXPERIMENTS, Experiment
from .training import JOBS
from .tuning import tuned_results

_SETTING_FORMATS = {
    "lr": "lr {:g}",
    "outer_lr": "outer lr {:g}",
    "momentum": "momentum {:g}",
    "local_steps": "every {:g} steps",
    "error_decay": "error decay {:g}",
}
_EXCESS = "Loss above all-reduce"
_HEADER = ["Loss", "Range", _EXCESS, "Bytes per step", report.SAVING, "Settings"]
_LARGER_JOBS = {
    "million": "Width 192: 920,000 parameters",
    "sixteen": "16 nodes",
    "sixty-four": "64 nodes",
}
_BY_NODES = "small", "sixteen", "sixty-four"
_HEADLINE = [
    "All-reduce",
    "All-reduce with Muon",
    "DiLoCo",
    "SparseLoCo",
    "LowRankADC",
    "SharedADC",
]

Results = list[tuple[Experiment, list[Record]]]


def _results(job: str, tuned: bool = True) -> Results:
    """Return a job's tuned or untuned experiments with their results. All-reduce comes first."""
    chosen = (e for e in EXPERIMENTS if e.job == job and ("lr" not in e.fixed) == tuned)
    return [(experiment, tuned_results(experiment)) for experiment in chosen]


def _rows(results: Results) -> list[list[str]]:
    rows, baseline = [], results[0][1]
    for experiment, records in results:
        loss, losses = mean(records, "loss"), [record["loss"] for record in records]
        rows.append(
            [
                str(experiment),
                f"{loss:.3f}",
                f"{min(losses):.3f}–{max(losses):.3f}" if len(losses) > 1 else "One seed",
                "" if records is baseline else report.percent_above(loss, mean(baseline, "loss")),
                f"{mean(records, 'bytes'):,.0f}",
                report.format_ratio(mean(baseline, "bytes") / mean(records, "bytes")),
                ", ".join(
                    _SETTING_FORMATS[name].format(records[0]["settings"][name])
                    for name in experiment.tunable | (experiment.borrowed or {})
                ),
            ]
        )
    return rows


def _against_nodes() -> dict[str, dict[int, list[Record]]]:
    """Return the main methods' records by the number of nodes, at their default settings."""
    found: dict[str, dict[int, list[Record]]] = {method: {} for method in _HEADLINE}
    for job in _BY_NODES:
        for (_, method, fixed, *_), records in _results(job):
            if method in found and fixed.get("ratio", 300) == 300 and "delay" not in fixed:
                found[method][JOBS[job]["nodes"]] = records
    return found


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
        [
            label,
            *(f"{mean(by_nodes[n], 'loss'):.3f}" if n in by_nodes else "" for n in (4, 16, 64)),
            f"{mean(by_nodes[4], 'bytes'):,.0f}",
        ]
        for label, by_nodes in _against_nodes().items()
    ]
    header = [
        "Test loss of a small GPT",
        "4 nodes",
        "16 nodes",
        "64 nodes",
        "Bytes per node per step, on 4",
    ]
    return {
        "language": report.table(["Method", *_HEADER], _rows(small)),
        "language, larger": report.table(["Job", "Method", *_HEADER], larger),
        "language, rates": report.table(["Method", "Learning rate", "Loss", _EXCESS], rates),
        "language, headline": report.table(header, headline),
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
    figure, (axes,) = report.panels(1, 1)
    for method, by_nodes in _against_nodes().items():
        losses = [mean(records, "loss") for records in by_nodes.values()]
        axes.plot(list(by_nodes), losses, label=method, **report.style(method))
    axes.set(xscale="log", xlabel="nodes", ylabel="test loss", title="Character GPT, 1,500 steps")
    axes.set_xticks([4, 16, 64], ["4", "16", "64"])
    axes.minorticks_off()
    axes.legend(fontsize=8, loc="lower left")
    report.save(figure, folder / "nodes.png")
