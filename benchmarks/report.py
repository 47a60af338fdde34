"""Format the benchmarks' tables and plots in one style."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

IMAGES = Path(__file__).parents[1] / "docs/images"
_HIGHLIGHT = {"color": "black", "marker": "*", "ms": 13}
SAVING = "Times fewer bytes than all-reduce"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = header, ["---"] * len(header), *rows
    return "".join(f"| {' | '.join(map(str, line))} |\n".replace("|  ", "| ") for line in lines)


def records_table(columns: Mapping[str, str], records: Iterable[Mapping[str, Any]]) -> str:
    """Return a table with a row per record. `columns` maps each heading to a format string."""
    rows = ([cell.format_map(record) for cell in columns.values()] for record in records)
    return table(list(columns), rows)


def show(*tables: str) -> None:
    print("", *tables, sep="\n", end="", flush=True)


def percent_above(value: float, baseline: float) -> str:
    """Format the percentage by which `value` exceeds `baseline`."""
    return f"{value / baseline - 1:z.1%}".replace("-", "−")


def format_ratio(ratio: float) -> str:
    return f"{ratio:,.0f}" if ratio >= 9.95 else f"{ratio:.1f}"


def panels(rows: int, columns: int) -> tuple[Any, list[Any]]:
    """Return a figure with a grid of plots, and a flat list of their axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.4 * columns, 3.9 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for each in axes:
        each.grid(alpha=0.25)
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def style(method: str) -> dict[str, Any]:
    return _HIGHLIGHT if method == "SharedADC" else {"marker": "o"}


def plot_against_bytes(
    series: Mapping[str, list[tuple[float, float]]], title: str, ylabel: str, legend: str
) -> Any:
    """Return a figure with a line for each method, through its (bytes per step, score) points."""
    figure, (axes,) = panels(1, 1)
    for method, points in series.items():
        axes.plot(*zip(*sorted(points), strict=True), label=method, **style(method))
    axes.set(xscale="log", xlabel="bytes sent per node per step", ylabel=ylabel, title=title)
    axes.legend(fontsize=8, loc=legend)
    return figure


def save(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"\nWrote {path}")
