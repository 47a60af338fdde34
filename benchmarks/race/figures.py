"""The results of the finals, as tables and a plot."""

from pathlib import Path
from typing import Any

from .. import report
from ..ledger import Line
from ..methods import PAPERS_ADC
from . import final
from .entries import HOSTS, RATES
from .heat import seconds

_HEADER = [
    *("Seconds", "Range", "× ideal", "Loss", "Steps"),
    *("ms per step", "kB per step", "Tuned settings"),
]
_NAMES = {
    final.FLOOR: "Ideal (all-reduce at no cost)",
    "Swarm": "LowRankADC, swarm",
    "DiLoCo": "DiLoCo, torchft",
    "Alone": "Each host alone",
    "ADC": PAPERS_ADC,
}


def _finals() -> dict[tuple[int, str], list[Line]]:
    """Those that have been held."""
    courses = ((hosts, rate) for hosts in HOSTS for rate in RATES)
    return {it: lines for it in courses if (lines := final.LEDGER.lines(hosts=it[0], rate=it[1]))}


def _title(lines: list[Line]) -> str:
    hosts, rate, target = (lines[0][key] for key in ("hosts", "rate", "target"))
    return f"{hosts} hosts at {RATES[rate]} Mbit/s, to a loss of {target:.3f}"


def _name(line: Line) -> str:
    return _NAMES.get(line["method"], line["method"])


def _ranked(lines: list[Line]) -> list[Line]:
    """Each method's median run (the slower of two), quickest first, with all its "times"."""
    runs: dict[str, list[Line]] = {}
    for line in sorted(lines, key=seconds):
        runs.setdefault(line["method"], []).append(line)
    medians = (its[len(its) // 2] | {"times": list(map(seconds, its))} for its in runs.values())
    return sorted(medians, key=seconds)


def _floor(lines: list[Line]) -> float:
    (floor,) = (seconds(line) for line in _ranked(lines) if line["method"] == final.FLOOR)
    return floor


def _time(line: Line) -> str:
    return f"{seconds(line):,.0f}{' (extrapolated)' if line['stop'] else ''}"


def _cells(line: Line, floor: float) -> list[str]:
    if line["steps"] is None:
        return ["Target not reached", *[""] * (len(_HEADER) - 1)]
    dials, ratio = {"lr": line["lr"]} | line["settings"], seconds(line) / floor
    return [
        _time(line),
        f"{min(line['times']):,.0f}–{max(line['times']):,.0f}" if line["times"][1:] else "",
        f"{ratio:.2f}" if ratio < 10 else f"{ratio:,.0f}",
        f"{line['loss']:.3f}" if line["loss"] else "",
        f"{line['steps']:,}",
        f"{1000 * (seconds(line) - line['start-up']) / line['steps']:,.0f}",
        f"{line['kernel bytes'] / 1000:,.1f}",
        ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in dials.items()),
    ]


def table(lines: list[Line]) -> str:
    rows = ([_name(line), *_cells(line, _floor(lines))] for line in _ranked(lines))
    return report.table([_title(lines), *_HEADER], rows)


def tables() -> dict[str, str]:
    return {f"race, {hosts} at {rate}": table(lines) for (hosts, rate), lines in _finals().items()}


def _draw(axes: Any, lines: list[Line]) -> None:
    done = [it for it in _ranked(lines) if it["steps"] and it["method"] != final.FLOOR]
    bars = axes.barh(
        list(map(_name, done)),
        list(map(seconds, done)),
        color=["black" if _name(it).startswith("LowRankADC") else "0.65" for it in done],
        hatch=["//" if it["stop"] else "" for it in done],
        edgecolor="white",
    )
    axes.bar_label(bars, list(map(_time, done)), padding=3, fontsize=8)
    axes.axvline(
        _floor(lines), color="tab:red", linestyle=":", label="Ideal (all-reduce at no cost)"
    )
    axes.set(xscale="log", xlabel="seconds, with a round trip of 100 ms")
    axes.set_xlim(_floor(lines) / 2, seconds(done[-1]) ** 1.7 / _floor(lines) ** 0.7)
    axes.set_title(_title(lines), fontsize=11)
    axes.invert_yaxis()
    axes.yaxis.grid(False)
    axes.legend(fontsize=8, loc="upper right")


def plot(folder: Path) -> None:
    """Of the hosts that have a core each."""
    if finals := [lines for (hosts, _), lines in _finals().items() if hosts == HOSTS[0]]:
        figure, panels = report.panels(1, len(finals))
        for axes, lines in zip(panels, finals, strict=True):
            _draw(axes, lines)
        report.save(figure, folder / "race.png")
