"""Time every tuned method on one network, back to back, because a machine's speed drifts."""

from collections.abc import Iterator

from ..store import Record, ResultStore
from . import timed_run
from .experiments import METHODS, PEERS, RATES, SHARED, Experiment
from .timed_run import RunConfig, total_seconds
from .tuning import Tuner

IDEAL = "Ideal"  # This baseline takes all-reduce's steps, and spends no time on communication.
# A run of more seconds than this is not repeated, and is extrapolated if its method allows.
_LONG_RUN = 200
# Methods within this factor of the fastest one are timed in each of this many passes.
_CLOSE_FACTOR, _PASSES = 2.5, 3

STORE, CLOSEST = ResultStore("race"), ResultStore("race_closest")


def _time(config: RunConfig) -> Record:
    record = config._asdict() | timed_run.run(config)
    steps = config.stop or config.steps
    print(f"{config.method}: {record['seconds']:.0f} s for {steps} steps", flush=True)
    return record


def _time_to_target(tuner: Tuner, config: RunConfig) -> Record:
    """Time a full run, and repeat it with more steps if it misses the target.

    A tuned run can miss because the loss of an asynchronous method depends on the machine's speed.
    """
    record = _time(config)
    if record["loss"] <= tuner.target_loss(config.hosts, config.split):
        return record
    longer = tuner.lengthen(config, record["loss"])
    return _time_to_target(tuner, longer) if longer else _target_not_reached(config.method)


def _extrapolate(partial_run: Record, full_run: Record) -> Record:
    """Combine the times of a partial run with the loss and bytes of a full one.

    Messages may grow during a run, so each remaining step takes at least as long as sending the
    full run's mean bytes per step.
    """
    transfer_seconds = full_run["kernel bytes"] * 8e-6 / RATES[partial_run["rate"]]
    copied = {name: full_run[name] for name in ("loss", "kernel bytes", "counted bytes")}
    return (
        partial_run | copied | {"step seconds": max(partial_run["step seconds"], transfer_seconds)}
    )


def _time_or_extrapolate(tuner: Tuner, config: RunConfig) -> Record:
    if steps := METHODS[config.method].timing_steps:
        record = _extrapolate(_time(config._replace(stop=steps)), tuner.full_run(config))
        if total_seconds(record) > _LONG_RUN:
            return record
    return _time_to_target(tuner, config)


def _target_not_reached(method: str) -> Record:
    return {"method": method, "steps": None}


def _time_ideal(all_reduce: RunConfig) -> Record:
    """Time as many steps as all-reduce needs, with no communication."""
    return _time(all_reduce._replace(method="Alone")) | {"method": IDEAL, "loss": None}


def _passes(tuner: Tuner, configs: dict[str, RunConfig]) -> Iterator[list[Record]]:
    """Yield each pass's records. The first times every method, and later ones only the fastest."""
    first = {method: _time_or_extrapolate(tuner, config) for method, config in configs.items()}
    limit = min(_CLOSE_FACTOR * min(map(total_seconds, first.values())), _LONG_RUN)
    close = [configs[method] for method, record in first.items() if total_seconds(record) <= limit]
    yield [*first.values(), _time_ideal(configs["DDP"])]
    for _ in range(_PASSES - 1):
        yield [*(_time_to_target(tuner, config) for config in close), _time_ideal(configs["DDP"])]


def run(tuner: Tuner, hosts: int, rate: str) -> None:
    """Tune and time every other method. An interruption loses only the pass that is under way."""
    others = (method for method in METHODS if method not in SHARED)
    configs = {method: tuner.shortest_run(Experiment(hosts, rate, method)) for method in others}
    target = {"target": tuner.target_loss(hosts, "test")}
    records = [_target_not_reached(method) for method, config in configs.items() if not config]
    for more in _passes(tuner, {method: config for method, config in configs.items() if config}):
        records += more
        STORE.replace([record | target for record in records], hosts=hosts, rate=rate)


def run_closest(tuner: Tuner, hosts: int, rate: str) -> None:
    """Add one pass of SharedADC, with the two fastest peers of `run` at their timed settings."""
    earlier = sorted(STORE.find(hosts=hosts, rate=rate), key=total_seconds)
    timed = {
        record["method"]: RunConfig(*(record[field] for field in RunConfig._fields))
        for record in earlier
        if record["steps"]
    }
    peers = [config._replace(stop=None) for method, config in timed.items() if method in PEERS][:2]
    shared = [tuner.shortest_run(Experiment(hosts, rate, method)) for method in SHARED]
    records = [_time_ideal(timed["DDP"]._replace(stop=None))]
    records += [_time_to_target(tuner, config) for config in [*filter(None, shared), *peers]]
    records = [record | {"target": tuner.target_loss(hosts, "test")} for record in records]
    CLOSEST.replace(CLOSEST.find(hosts=hosts, rate=rate) + records, hosts=hosts, rate=rate)
