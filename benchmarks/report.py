"""Tables and figures, in one style."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

IMAGES = Path(__file__).parents[1] / "docs/images"
OURS = {"color": "black", "marker": "*", "ms": 13}
SAVING = "Times fewer bytes than all-reduce"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """In Markdown."""
    lines = header, ["---"] * len(header), *rows
    return "".join(f"| {' | '.join(map(str, line))} |\n".replace("|  ", "| ") for line in lines)


def listed(columns: Mapping[str, str], lines: Iterable[Mapping[str, Any]]) -> str:
    """A table with a row for each of a ledger's lines. `columns` has each heading's format."""
    rows = ([cell.format_map(line) for cell in columns.values()] for line in lines)
    return table(list(columns), rows)


def show(*tables: str) -> None:
    print("", *tables, sep="\n", end="", flush=True)


def percent(value: float, baseline: float) -> str:
    """By how much a value lies above its baseline."""
    return f"{value / baseline - 1:z.1%}".replace("-", "−")


def times(ratio: float) -> str:
    return f"{ratio:,.0f}" if ratio >= 9.95 else f"{ratio:.1f}"


def panels(rows: int, columns: int) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.4 * columns, 3.9 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for each in axes:
        each.grid(alpha=0.25)
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"\nWrote {path}")
