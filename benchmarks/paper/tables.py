"""Make the tables of docs/paper.md from the stored results."""

from .. import report
from ..store import ResultStore

Row = list[str | float | None]

STORE = ResultStore("paper")

_EARLY = {"Gradient, step 100": ".4f"}
_BYTES = [
    "Bytes to reach 0.05, as the paper counts",
    "Real bytes, 1 value per message",
    "Real bytes per value, 100 per message",
]
# For each table, this maps a column's heading to the format of its cells.
_COLUMNS = {
    "counter example": {"Gradient at step 1,000": ""}
    | dict.fromkeys(["Direct compression", "ADC", "DGD"], ".3g"),
    "comparison": {"Four nodes": ""}
    | dict.fromkeys([*_EARLY, "Step 250", "Step 1,000"], ".4f")
    | dict.fromkeys(_BYTES, ",.0f"),
    "constant steps": {"α": "", "Consensus error": ".4f", "Bound αD / (1 − β)": ".4f"}
    | dict.fromkeys(["Gradient², ADC", "DGD", "DGD³", "DGD⁵"], ".2e"),
    "diminishing steps": {"η": "", "γ": "", "Exponent of consensus error": ".2f", "Theorem 1": "g"}
    | {"Exponent of gradient²": ".2f", "Theorem 3's upper bound": "g"},
    "exponents": {"γ": "", **_EARLY, "Step 1,000": ".4f", "Exponent of distance to DGD": ".2f"}
    | {"Largest value sent": ".1f", "Exponent of value sent": "z.2f"},
    "network size": {"Nodes in the ring": ""}
    | dict.fromkeys(["ADC, step 100", "ADC, step 1,000", "DGD, step 1,000"], ".4f"),
}


def _cell(value: str | float | None, spec: str) -> str:
    text = "" if value is None else format(value, spec)
    return f"−{text[1:]}" if text.startswith("-") else text


def tables() -> dict[str, str]:
    def rows(name: str) -> list[list[str]]:
        specs = _COLUMNS[name].values()
        return [list(map(_cell, record["row"], specs)) for record in STORE.find(table=name)]

    return {
        f"paper, {name}": report.table(list(columns), rows(name))
        for name, columns in _COLUMNS.items()
    }
