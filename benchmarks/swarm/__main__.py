"""A swarm under faults, on test hosts: `sudo python -m benchmarks.swarm`.

It makes the runs that its ledger lacks. Delete lines there to measure them again. It needs Linux,
iproute2, nftables, vde-switch and vde-wirefilter.
"""

import argparse
import json
import re
import statistics
from pathlib import Path
from typing import Any

from .. import language, report
from ..language.entries import ENTRIES
from ..language.ledger import Ledger
from ..language.training import JOBS
from . import cases

Line = dict[str, Any]


def _simulated(seeds: int) -> list[Line]:
    """The same job in lock-step, at its tuned rate."""
    (entry,) = (each for each in ENTRIES if (each.job, each.method) == ("million", "LowRankADC"))
    ledger = Ledger(Path(language.__file__).with_name("runs.jsonl"), train=True)
    return ledger.tested(entry, seeds)


def _read(ledger: Path) -> list[Line]:
    return list(map(json.loads, ledger.read_text().splitlines())) if ledger.exists() else []


def _row(name: str, lines: list[Line], simulated: list[Line]) -> list[str]:
    def mean(key: str) -> float:
        return statistics.fmean(line[key] for line in lines)

    baseline = statistics.fmean(simulated[line["seed"] - 1]["loss"] for line in lines)
    return [
        name,
        f"{mean('steps'):,.0f}",
        f"{mean('loss'):.3f}",
        f"{100 * (mean('loss') / baseline - 1):.1f}%",
        f"{mean('ms'):.1f}",
        f"{max(line['longest ms'] for line in lines):.0f}",
        f"{mean('bytes'):,.0f}",
        f"{mean('startup bytes') / 1e6:.0f}",
        "yes" if all((each["members"], each["models"]) == (4, 1) for each in lines) else "no",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the cases to run")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--ledger", type=Path, default=Path(__file__).with_name("runs.jsonl"))
    options = parser.parse_args()

    simulated, rows = _simulated(options.seeds), []
    job = {"lr": simulated[0]["settings"]["lr"], "width": JOBS["million"]["width"], "tuning": False}
    for name, case in cases.CASES.items():
        done = [line["seed"] for line in _read(options.ledger) if line["case"] == name]
        for seed in range(1, options.seeds + 1) if re.search(options.only, name) else ():
            if seed not in done:
                line = json.dumps({"case": name, "seed": seed} | cases.run(case, seed=seed, **job))
                with options.ledger.open("a") as file:
                    print(line, file=file)
                print(line, flush=True)
        lines = [line for line in _read(options.ledger) if line["case"] == name]
        if lines := [line for line in lines if line["seed"] <= options.seeds]:
            rows.append(_row(name, lines, simulated))
    header = ["Case", "Steps of all", "Loss", "Above simulation", "ms a step", "Longest"]
    report.table([*header, "Bytes a step", "MB for links", "One swarm and model"], rows)


if __name__ == "__main__":
    main()
