"""Run the swarm benchmark's scenarios, and compare each with a simulation of the same job."""

from .. import report
from ..language.experiments import EXPERIMENTS
from ..language.training import JOBS
from ..language.tuning import tuned_results
from ..store import Record, ResultStore
from . import scenarios


def _simulated(measure: bool = False) -> Record:
    """Return the simulated run of the same job, with its tuned learning rate and the first seed."""
    (experiment,) = (
        each for each in EXPERIMENTS if (each.job, each.method) == ("million", "LowRankADC")
    )
    return tuned_results(experiment, measure)[0]


def result(scenario: str, measure: bool = False) -> Record:
    simulated = _simulated(measure)
    job = {"lr": simulated["settings"]["lr"], "width": JOBS["million"]["width"], "tuning": False}
    return ResultStore("swarm", measure).get_or_run(
        {"scenario": scenario, "seed": simulated["seed"]},
        lambda: scenarios.run(scenarios.SCENARIOS[scenario], seed=simulated["seed"], **job),
    )


def tables() -> dict[str, str]:
    baseline = _simulated()["loss"]
    rows = [
        [
            record["scenario"],
            f"{record['loss']:.3f}",
            report.percent_above(record["loss"], baseline),
            f"{record['ms']:.0f}",
            f"{record['bytes']:,.0f}",
            f"{record['startup bytes'] / 1e6:.0f}",
            "Yes" if (record["members"], record["models"]) == (4, 1) else "No",
        ]
        for record in map(result, scenarios.SCENARIOS)
    ]
    header = [
        *("Scenario", "Loss", "Loss above simulation", "ms per step", "Bytes per step"),
        *("MB for new links", "Ends as one swarm with one model"),
    ]
    simulation = ["Simulation", f"{baseline:.3f}", *[""] * 5]
    return {"swarm": report.table(header, [simulation, *rows])}
