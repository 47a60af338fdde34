"""Make the tables and the plot of times to the target loss from the stored results."""

from pathlib import Path
from typing import Any

from .. import report
from ..methods import PAPERS_ADC
from ..store import Record
from . import comparison
from .experiments import HOSTS, RATES
from .timed_run import total_seconds

_HEADER = [
    *("Seconds", "Range", "× ideal", "Loss", "Steps"),
    *("ms per step", "kB per step", "Tuned settings"),
]
_NAMES = {
    comparison.IDEAL: "Ideal (all-reduce at no cost)",
    "Swarm": "LowRankADC, swarm",
    "DiLoCo": "DiLoCo, torchft",
    "Alone": "Each host alone",
    "ADC": PAPERS_ADC,
}


def _comparisons() -> dict[tuple[int, str], list[Record]]:
    """Return the records of each network that has been measured."""
    return {
        (hosts, rate): records
        for hosts in HOSTS
        for rate in RATES
        if (records := comparison.STORE.find(hosts=hosts, rate=rate))
    }


def _title(records: list[Record]) -> str:
    hosts, rate, target = (records[0][key] for key in ("hosts", "rate", "target"))
    return f"{hosts} hosts at {RATES[rate]} Mbit/s, to a loss of {target:.3f}"


def _name(record: Record) -> str:
    return _NAMES.get(record["method"], record["method"])


def _ranked(records: list[Record]) -> list[Record]:
    """Return each method's median run, fastest first, with all its runs' seconds under "times".

    The median of two runs is taken to be the slower one.
    """
    runs: dict[str, list[Record]] = {}
    for record in sorted(records, key=total_seconds):
        runs.setdefault(record["method"], []).append(record)
    medians = (
        repeats[len(repeats) // 2] | {"times": list(map(total_seconds, repeats))}
        for repeats in runs.values()
    )
    return sorted(medians, key=total_seconds)


def _ideal_seconds(records: list[Record]) -> float:
    (ideal,) = (
        total_seconds(record) for record in _ranked(records) if record["method"] == comparison.IDEAL
    )
    return ideal


def _time(record: Record) -> str:
    return f"{total_seconds(record):,.0f}{' (extrapolated)' if record['stop'] else ''}"


def _cells(record: Record, ideal: float) -> list[str]:
    if record["steps"] is None:
        return ["Target not reached", *[""] * (len(_HEADER) - 1)]
    settings, ratio = {"lr": record["lr"]} | record["settings"], total_seconds(record) / ideal
    return [
        _time(record),
        f"{min(record['times']):,.0f}–{max(record['times']):,.0f}" if record["times"][1:] else "",
        f"{ratio:.2f}" if ratio < 10 else f"{ratio:,.0f}",
        f"{record['loss']:.3f}" if record["loss"] else "",
        f"{record['steps']:,}",
        f"{1000 * (total_seconds(record) - record['start-up']) / record['steps']:,.0f}",
        f"{record['kernel bytes'] / 1000:,.1f}",
        ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in settings.items()),
    ]


def table(records: list[Record]) -> str:
    rows = (
        [_name(record), *_cells(record, _ideal_seconds(records))] for record in _ranked(records)
    )
    return report.table([_title(records), *_HEADER], rows)


def tables() -> dict[str, str]:
    return {
        f"race, {hosts} at {rate}": table(records)
        for (hosts, rate), records in _comparisons().items()
    }


def _draw(axes: Any, records: list[Record]) -> None:
    done = [
        record
        for record in _ranked(records)
        if record["steps"] and record["method"] != comparison.IDEAL
    ]
    ideal = _ideal_seconds(records)
    bars = axes.barh(
        list(map(_name, done)),
        list(map(total_seconds, done)),
        color=["black" if _name(record).startswith("LowRankADC") else "0.65" for record in done],
        hatch=["//" if record["stop"] else "" for record in done],
        edgecolor="white",
    )
    axes.bar_label(bars, list(map(_time, done)), padding=3, fontsize=8)
    axes.axvline(ideal, color="tab:red", linestyle=":", label=_NAMES[comparison.IDEAL])
    axes.set(xscale="log", xlabel="seconds, with a round trip of 100 ms")
    axes.set_xlim(ideal / 2, total_seconds(done[-1]) ** 1.7 / ideal**0.7)
    axes.set_title(_title(records), fontsize=11)
    axes.invert_yaxis()
    axes.yaxis.grid(False)
    axes.legend(fontsize=8, loc="upper right")


def plot(folder: Path) -> None:
    """Plot the results for two hosts, where each host has a core to itself."""
    comparisons = [records for (hosts, _), records in _comparisons().items() if hosts == HOSTS[0]]
    if comparisons:
        figure, panels = report.panels(1, len(comparisons))
        for axes, records in zip(panels, comparisons, strict=True):
            _draw(axes, records)
        report.save(figure, folder / "race.png")
