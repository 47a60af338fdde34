"""Tune an experiment on validation text, and then score it on test text."""

import math

from ..search import Hyperparameters, coordinate_descent
from ..store import Record, ResultStore
from .experiments import Experiment
from .training import run


def tuned_results(experiment: Experiment, measure: bool = False) -> list[Record]:
    """Return a record for each seed, from runs with the tuned hyperparameters."""
    store = ResultStore("language", measure)

    def result(values: Hyperparameters, seed: int, split: str) -> Record:
        job, method = experiment.job, experiment.method
        settings = experiment.fixed | values | (experiment.borrowed or {})
        key = {"job": job, "method": method, "settings": settings, "split": split, "seed": seed}
        return store.get_or_run(
            key, lambda: run(job, method, settings, seed, split == "validation")
        )

    best = coordinate_descent(
        experiment.tunable, lambda values: result(values, 0, "validation")["loss"] or math.inf
    )
    return [result(best, seed, "test") for seed in range(1, experiment.seeds + 1)]
