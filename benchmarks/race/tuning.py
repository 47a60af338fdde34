"""Choose a method's hyperparameters on validation text, and its number of steps on test text."""

import math
from functools import partial

from ..search import Hyperparameters, coordinate_descent, first_nonpositive
from ..store import Record, ResultStore
from . import timed_run
from .experiments import HOSTS, METHODS, RATES, Experiment
from .timed_run import RunConfig

# The target loss is this multiple of all-reduce's loss after this many steps.
_TARGET_FACTOR, _TARGET_STEPS = 1.05, 1500
# Near the target, DDP's loss falls by this much when its steps are multiplied by e.
_LOSS_SLOPE = 0.19
# The schedule lengths that are tried form a geometric series.
_MIN_STEPS, _LENGTHS_PER_DOUBLING, _DOUBLINGS = 500, 16, 4
_LOG_SPACING = math.log(2) / _LENGTHS_PER_DOUBLING
_SEEDS = {"validation": 0, "test": 1}


def _config(experiment: Experiment, values: Hyperparameters, steps: int, split: str) -> RunConfig:
    """Round `steps` so that the run ends with an exchange, because the loss is taken at the end."""
    settings = values | (experiment.link_settings if METHODS[experiment.method].from_link else {})
    multiple = int(settings.get("local_steps") or settings.get("exchanges") or 1)
    steps, lr = round(steps / multiple) * multiple, settings.pop("lr")
    return RunConfig(*experiment, settings, lr, steps, None, split, _SEEDS[split])


class Tuner:
    """Searches over stored runs. With `measure`, it also makes the runs that are missing."""

    def __init__(self, measure: bool = False) -> None:
        self._store = ResultStore("race_trials", measure)
        self._targets: dict[tuple[int, str], float] = {}

    def _result(self, config: RunConfig) -> Record:
        return self._store.get_or_run(config._asdict(), partial(timed_run.run, config))

    def full_run(self, config: RunConfig) -> Record:
        """Return the loss and bytes of a full run. Its times may be from another network.

        In lock-step only the time depends on the network, so any stored run will do, and a missing
        one is made on the fastest network.
        """
        if not METHODS[config.method].lock_step:
            return self._result(config)
        key = {name: value for name, value in config._asdict().items() if name != "rate"}
        if stored := self._store.find(**key):
            return stored[0]
        return self._result(config._replace(rate="unlimited"))

    def target_loss(self, hosts: int, split: str) -> float:
        """Return the loss that every method must reach, which is just above tuned all-reduce's."""

        def loss(values: Hyperparameters, split: str = "validation") -> float:
            config = _config(Experiment(hosts, "unlimited", "DDP"), values, _TARGET_STEPS, split)
            return self.full_run(config)["loss"]

        if (hosts, split) not in self._targets:
            best = coordinate_descent(METHODS["DDP"].optimization, loss)
            self._targets[hosts, split] = _TARGET_FACTOR * loss(best, split)
        return self._targets[hosts, split]

    def _log_shortfall(self, config: RunConfig, loss: float | None = None) -> float:
        """Estimate the log of the factor by which a schedule must grow to reach the target."""
        if loss is None:
            loss = self.full_run(config)["loss"]
        gap = loss - self.target_loss(config.hosts, config.split)
        return (gap if gap < 1 else 1) / _LOSS_SLOPE  # A loss of NaN counts as a gap of 1.

    def lengthen(self, config: RunConfig, loss: float) -> RunConfig | None:
        """Return a longer run for one that missed the target, or None if it would be too long."""
        steps = round(config.steps * math.exp(max(self._log_shortfall(config, loss), _LOG_SPACING)))
        if steps > _MIN_STEPS * 2**_DOUBLINGS:
            return None
        experiment = Experiment(config.hosts, config.rate, config.method)
        return _config(experiment, config.settings | {"lr": config.lr}, steps, config.split)

    def tune(self, experiment: Experiment) -> Hyperparameters:
        """Return the hyperparameters with the least expected time to the target.

        The communication settings are tuned first, and then the optimizer's. On more than two
        hosts, the search starts from the result for two.
        """
        method = METHODS[experiment.method]
        if method.like:
            return self.tune(experiment._replace(method=method.like))
        communication = method.communication[list(RATES).index(experiment.rate)]
        optimization = method.optimization
        if experiment.hosts != HOSTS[0]:
            start = self.tune(experiment._replace(hosts=HOSTS[0]))
            communication = {name: start[name] for name in communication}
            optimization = {name: start[name] for name in optimization}

        def trial(values: Hyperparameters) -> RunConfig:
            return _config(experiment, values, experiment.tuning_steps, "validation")

        def expected_seconds(values: Hyperparameters) -> float:
            config = trial(optimization | values)
            timing = self._result(config._replace(stop=method.timing_steps))
            return timed_run.total_seconds(timing) * math.exp(self._log_shortfall(config))

        fixed = coordinate_descent(communication, expected_seconds)
        return fixed | coordinate_descent(
            optimization, lambda values: self._log_shortfall(trial(fixed | values))
        )

    def shortest_run(self, experiment: Experiment) -> RunConfig | None:
        """Return the shortest tuned run that reaches the target on test text, if there is one."""
        if like := METHODS[experiment.method].like:
            found = self.shortest_run(experiment._replace(method=like))
            return found and _config(experiment, {"lr": found.lr}, found.steps, "test")
        values, steps = self.tune(experiment), experiment.tuning_steps

        def candidate(index: int) -> RunConfig:
            length = round(_MIN_STEPS * math.exp(index * _LOG_SPACING))
            return _config(experiment, values, length, "test")

        shortfall = self._log_shortfall(_config(experiment, values, steps, "validation"))
        index = first_nonpositive(
            guess=(math.log(steps / _MIN_STEPS) + shortfall) / _LOG_SPACING,
            last=_LENGTHS_PER_DOUBLING * _DOUBLINGS,
            function=lambda index: self._log_shortfall(candidate(index)) / _LOG_SPACING,
        )
        return None if index is None else candidate(index)
