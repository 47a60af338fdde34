"""Make the overhead benchmark's tables from its stored results."""

from .. import report
from ..store import Record, ResultStore
from .large import MEMORY_PASSES


def _row(record: Record) -> list[str]:
    added, passes = record["added"], MEMORY_PASSES.get(record["algorithm"])
    return [
        f"{record['algorithm']}, {record['parameters'] / 1e6:.0f} million",
        f"{record['ratio']:,.0f}",
        f"{1e3 * added:.0f}",
        f"{added / record['sgd']:.1f}",
        f"{added / passes / record['stream']:.1f}" if passes else "",
        f"{added / record['powersgd']:.2f}",
        f"{record['copies']:.1f}",
    ]


def tables() -> dict[str, str]:
    records = ResultStore("overhead").find()
    large = sorted(
        (record for record in records if "algorithm" in record),
        key=lambda record: (record["algorithm"], record["parameters"]),
    )
    header = [
        *("Algorithm, parameters", "Compression ratio", "ms added per step", "× SGD step"),
        *("× memory-bound minimum", "× PowerSGD", "Extra model copies"),
    ]
    costs = [
        [record["what"], record["against"], f"{record['ratio']:.2f}"]
        for record in records
        if "against" in record
    ]
    start_up = [
        [record["what"], f"{record['seconds']:.2f}"] for record in records if "seconds" in record
    ]
    return {
        "overhead": report.table(header, map(_row, large)),
        "overhead, simulated": report.table(["Cost of", "Relative to", "Ratio"], costs),
        "overhead, start-up": report.table(["Start-up", "Seconds"], start_up),
    }
