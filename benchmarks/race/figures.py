"""Make the tables and the plot of times to the target loss from the stored results."""

from pathlib import Path
from typing import Any

from .. import report
from ..methods import PAPERS_ADC
from ..store import Record, ResultStore
from . import comparison
from .experiments import HOSTS, RATES
from .timed_run import total_seconds

_HEADER = [
    *("Seconds", "Range", "× ideal", "Loss", "Steps"),
    *("ms per step", "kB per step", "Settings"),
]
_NAMES = {
    comparison.IDEAL: "Ideal (all-reduce at no cost)",
    "Swarm": "LowRankADC, swarm",
    "SharedSwarm": "SharedADC, swarm",
    "DiLoCo": "DiLoCo, torchft",
    "Alone": "Each host alone",
    "ADC": PAPERS_ADC,
}
_HEADLINE = [
    *("SharedADC", "SharedADC, swarm", "LowRankADC", "SparseLoCo"),
    *("DiLoCo, torchft", "hivemind", "PowerSGD", "DDP"),
]


def _comparisons(store: ResultStore) -> dict[tuple[int, str], list[Record]]:
    """Return the records of each network that has been measured."""
    return {
        (hosts, rate): records
        for hosts in HOSTS
        for rate in RATES
        if (records := store.find(hosts=hosts, rate=rate))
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


def _ratio(ratio: float) -> str:
    return f"{ratio:.2f}" if ratio < 10 else f"{ratio:,.0f}"


def _cells(record: Record, ideal: float) -> list[str]:
    if record["steps"] is None:
        return ["Target not reached", *[""] * (len(_HEADER) - 1)]
    settings, ratio = {"lr": record["lr"]} | record["settings"], total_seconds(record) / ideal
    return [
        _time(record),
        f"{min(record['times']):,.0f}–{max(record['times']):,.0f}" if record["times"][1:] else "",
        _ratio(ratio),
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


def _times_ideal(records: list[Record]) -> dict[str, float]:
    done = (r for r in _ranked(records) if r["steps"] and r["method"] != comparison.IDEAL)
    return {_name(record): total_seconds(record) / _ideal_seconds(records) for record in done}


def _combined() -> dict[tuple[int, str], dict[str, float]]:
    """Return each method's time over the ideal's in the same comparison, the closest if it has."""
    closest = _comparisons(comparison.CLOSEST)
    return {
        network: _times_ideal(records) | _times_ideal(closest.get(network, []))
        for network, records in _comparisons(comparison.STORE).items()
    }


def _headline() -> str:
    combined = _combined()
    header = [
        "Time to the target loss, × ideal",
        *(f"{n} hosts, {RATES[r]} Mbit/s" for n, r in combined),
    ]
    rows = (
        [name, *(_ratio(each[name]) if name in each else "" for each in combined.values())]
        for name in _HEADLINE
    )
    return report.table(header, rows)


def tables() -> dict[str, str]:
    return {"race, headline": _headline()} | {
        f"{name}, {hosts} at {rate}": table(records)
        for name, store in (("race", comparison.STORE), ("closest", comparison.CLOSEST))
        for (hosts, rate), records in _comparisons(store).items()
    }


def _draw(axes: Any, ratios: dict[str, float], title: str) -> None:
    names, values = zip(*sorted(ratios.items(), key=lambda pair: pair[1]), strict=True)
    colors = ["black" if name.startswith("SharedADC") else "0.65" for name in names]
    axes.bar_label(axes.barh(names, values, color=colors), map(_ratio, values), padding=3, size=8)
    axes.axvline(1, color="tab:red", linestyle=":", label=_NAMES[comparison.IDEAL])
    axes.set(
        xscale="log", xlabel="time to the target over the ideal", xlim=(0.5, values[-1] ** 1.3)
    )
    axes.set_title(title, fontsize=11)
    axes.invert_yaxis()
    axes.yaxis.grid(False)
    axes.legend(fontsize=8, loc="upper right")


def plot(folder: Path) -> None:
    if combined := _combined():
        figure, panels = report.panels(len(HOSTS), len(RATES))
        for axes, ((hosts, rate), ratios) in zip(panels, combined.items(), strict=False):
            _draw(axes, ratios, f"{hosts} hosts at {RATES[rate]} Mbit/s")
        report.save(figure, folder / "race.png")
