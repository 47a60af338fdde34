"""The overhead benchmark's tables, from its ledger."""

from .. import report
from ..ledger import Ledger, Line
from .large import STREAMS


def _row(line: Line) -> list[str]:
    added, streams = line["added"], STREAMS.get(line["rule"])
    return [
        f"{line['rule']}, {line['parameters'] / 1e6:.0f} million",
        f"{line['ratio']:,.0f}",
        f"{1e3 * added:.0f}",
        f"{added / line['sgd']:.1f}",
        f"{added / streams / line['stream']:.1f}" if streams else "",
        f"{added / line['powersgd']:.2f}",
        f"{line['copies']:.1f}",
    ]


def tables() -> dict[str, str]:
    lines = Ledger("overhead").lines()
    large = sorted(
        (line for line in lines if "rule" in line), key=lambda it: (it["rule"], it["parameters"])
    )
    header = [
        *("Algorithm, parameters", "Compression ratio", "ms added per step", "× SGD step"),
        *("× memory-bound minimum", "× PowerSGD", "Extra model copies"),
    ]
    costs = [[it["what"], it["against"], f"{it['ratio']:.2f}"] for it in lines if "against" in it]
    start_up = [[it["what"], f"{it['seconds']:.2f}"] for it in lines if "seconds" in it]
    return {
        "overhead": report.table(header, map(_row, large)),
        "overhead, simulated": report.table(["Cost of", "Relative to", "Ratio"], costs),
        "overhead, start-up": report.table(["Start-up", "Seconds"], start_up),
    }
