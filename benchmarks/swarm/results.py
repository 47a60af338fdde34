"""Each case of the swarm benchmark, beside the same job in lock-step."""

from .. import report
from ..language.entries import ENTRIES
from ..language.training import JOBS
from ..language.tuning import tested
from ..ledger import Ledger, Line
from . import cases


def _simulated(measure: bool = False) -> Line:
    """At its tuned rate, with the first seed."""
    (entry,) = (each for each in ENTRIES if (each.job, each.method) == ("million", "LowRankADC"))
    return tested(entry, measure)[0]


def result(case: str, measure: bool = False) -> Line:
    simulated = _simulated(measure)
    job = {"lr": simulated["settings"]["lr"], "width": JOBS["million"]["width"], "tuning": False}
    return Ledger("swarm", measure).line(
        {"case": case, "seed": simulated["seed"]},
        lambda: cases.run(cases.CASES[case], seed=simulated["seed"], **job),
    )


def tables() -> dict[str, str]:
    baseline = _simulated()["loss"]
    rows = [
        [
            line["case"],
            f"{line['loss']:.3f}",
            report.percent(line["loss"], baseline),
            f"{line['ms']:.0f}",
            f"{line['bytes']:,.0f}",
            f"{line['startup bytes'] / 1e6:.0f}",
            "Yes" if (line["members"], line["models"]) == (4, 1) else "No",
        ]
        for line in map(result, cases.CASES)
    ]
    header = [
        *("Scenario", "Loss", "Loss above simulation", "ms per step", "Bytes per step"),
        *("MB for new links", "Ends as one swarm with one model"),
    ]
    simulation = ["Simulation", f"{baseline:.3f}", *[""] * 5]
    return {"swarm": report.table(header, [simulation, *rows])}
