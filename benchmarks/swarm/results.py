"""Run the swarm benchmark's scenarios, and compare each with a simulation of the same job."""

from functools import partial

from .. import report
from ..language import training
from ..language.experiments import EXPERIMENTS
from ..language.training import JOBS
from ..language.tuning import tuned_results
from ..store import Record, ResultStore, mean
from . import scenarios
from .member import MemberConfig

_SHARED_LR, _SEEDS = 0.012, (1,)  # This rate was tuned for all-reduce on four nodes.
# With the second delay, lock-step need not wait on the scenarios' links either.
_LOCK_STEP = {"ratio": 300, "delay": 1}, {"ratio": 300, "delay": 4}


def _simulated(measure: bool = False) -> Record:
    """Return the simulated run of the same job, with its tuned learning rate and the first seed."""
    (experiment,) = (
        each for each in EXPERIMENTS if (each.job, each.method) == ("million", "LowRankADC")
    )
    return tuned_results(experiment, measure)[0]


def result(scenario: str, measure: bool = False) -> Record:
    simulated = _simulated(measure)
    job = {"lr": simulated["settings"]["lr"], "seed": simulated["seed"], **JOBS["million"]}
    return ResultStore("swarm", measure).get_or_run(
        {"scenario": scenario, "seed": simulated["seed"]},
        lambda: scenarios.run(
            scenarios.SCENARIOS[scenario], MemberConfig("LowRankADC", 1000, **job)
        ),
    )


def _lock_step(settings: dict[str, int], seed: int, measure: bool) -> Record:
    return ResultStore("shared_swarm", measure).get_or_run(
        {"lock-step": settings, "seed": seed},
        lambda: training.run("eight", "SharedADC", settings | {"lr": _SHARED_LR}, seed, False),
    )


def lock_step_results(measure: bool = False) -> list[list[Record]]:
    return [[_lock_step(each, seed, measure) for seed in _SEEDS] for each in _LOCK_STEP]


def shared_results(scenario: str, measure: bool = False) -> list[Record]:
    def run(seed: int) -> Record:
        config = MemberConfig("SharedADC", 300, lr=_SHARED_LR, seed=seed, **JOBS["eight"])
        return scenarios.run(scenarios.SHARED_SCENARIOS[scenario], config)

    store = ResultStore("shared_swarm", measure)
    return [store.get_or_run({"scenario": scenario, "seed": s}, partial(run, s)) for s in _SEEDS]


def _shared_table() -> str:
    baselines = [mean(records, "loss") for records in lock_step_results()]
    rows = [
        [f"Lock-step, delay {settings['delay']}", f"{loss:.3f}", *[""] * 5]
        for settings, loss in zip(_LOCK_STEP, baselines, strict=True)
    ]
    for scenario in scenarios.SHARED_SCENARIOS:
        loss = mean(records := shared_results(scenario), "loss")
        ends = {(each["members"], each["models"], each["outvoted"]) for each in records}
        rows.append(
            [
                *(scenario, f"{loss:.3f}"),
                *(report.percent_above(loss, baseline) for baseline in baselines),
                f"{mean(records, 'ms'):.0f}",
                f"{max(each['most bytes'] for each in records):,}",
                "Yes" if ends == {(scenarios.SHARED_NODES, 1, 0)} else "No",
            ]
        )
    header = [
        *("Scenario", "Loss", *(f"Above delay {each['delay']}" for each in _LOCK_STEP)),
        *("ms per step", "Most bytes per swarm step", "Ends with equal bits, and nobody outvoted"),
    ]
    return report.table(header, rows)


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
    return {"shared swarm": _shared_table(), "swarm": report.table(header, [simulation, *rows])}
