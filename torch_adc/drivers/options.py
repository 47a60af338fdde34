"""Checks the arguments of `DecentralizedOptimizer`, and describes the job that they define."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

from .. import shards
from ..algorithms import ADC, Algorithm
from ..compressors import Compressor
from ..parameters import layout
from ..parameters.base_optimizer import BaseOptimizer
from ..parameters.hyperparameters import hyperparameters
from ..parameters.models import LocalModels
from ..parameters.vectors import real, working_type
from ..settings import describe, integer
from ..wire import messages


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments as the user gave them."""

    topology: Any
    algorithm: Algorithm | None
    compressor: Compressor | None
    seed: int
    sync_init: bool
    timeout: timedelta
    on_peer_failure: str
    offload: bool


class Plan(NamedTuple):
    """The arguments, once they are known to fit each other.

    Attributes:
        config: what a checkpoint must match, in words: the algorithm, compressor and any shard.
        full_config: that, and all else that nodes must have in common under any driver.
    """

    models: LocalModels
    algorithm: Algorithm
    compressor: Compressor
    seed: int
    config: dict[str, str]
    full_config: dict[str, Any]


def plan(models: Any, base: BaseOptimizer, options: Options) -> Plan:
    modules = layout.node_models(models)
    base.check(len(modules))
    _check(options)
    algorithm, compressor = _algorithm_and_compressor(options)
    tables = [layout.parameters(model) for model in modules]
    if not (names := layout.trained_names(tables, set(map(id, base.parameters())))):
        raise ValueError("the base optimizer has nothing to train: unfreeze a parameter")
    trained = [tables[0][name] for name in names]
    require_size(sum(real(tensor).numel() for tensor in trained))
    config = {"algorithm": describe(algorithm), "compressor": describe(compressor)}
    if site := shards.site_of(tables[0].values()):
        if len(modules) > 1:
            raise ValueError("a sharded model is one node: pass it alone")
        config["shard"] = site.name
    full_config = {
        **({"shard": site.name} if site else {}),
        "wire version": messages.VERSION,
        "model parameter": layout.outline(tables[0]),
        "model buffer": layout.outline(layout.buffers(modules[0])),
        "trained parameter": {name: f"number {index}" for index, name in enumerate(names)},
        "model setting": hyperparameters(modules[0]),
        **config,
    }
    local = LocalModels(modules, base, working_type(trained, options.offload))
    return Plan(local, algorithm, compressor, options.seed % 2**63, config, full_config)


def require_size(values: int) -> None:
    """Refuse more values than the 32-bit positions in a message can address."""
    if values > messages.MAX_SIZE:
        raise ValueError(
            f"the optimizer would train {values:,} values, and one can train at most "
            f"{messages.MAX_SIZE:,} in a process: freeze some, train adapters, shard the model "
            "within a site, or divide the parameters between several optimizers"
        )


def _check(options: Options) -> None:
    if integer("seed", options.seed, 0) >= 2**64:
        raise ValueError(f"seed={options.seed} is too large: pass an integer below 2**64")
    if not isinstance(timeout := options.timeout, timedelta) or timeout <= timedelta(0):
        raise ValueError(f"timeout={timeout!r} is invalid: pass a positive datetime.timedelta")
    if (policy := options.on_peer_failure) not in ("raise", "continue"):
        raise ValueError(f"on_peer_failure={policy!r} is unknown: use 'raise' or 'continue'")


def _algorithm_and_compressor(options: Options) -> tuple[Algorithm, Compressor]:
    algorithm = ADC() if options.algorithm is None else options.algorithm
    if not isinstance(algorithm, Algorithm):
        raise TypeError(
            f"algorithm={algorithm!r} is invalid: pass an instance, like algorithms.ADC()"
        )
    given = options.compressor
    compressor = algorithm.default_compressor() if given is None else given
    if not isinstance(compressor, Compressor):
        raise TypeError(
            f"compressor={compressor!r} is invalid: pass an instance, like compressors.Sign()"
        )
    bound = getattr(compressor, "error_bound", None)
    if not hasattr(compressor, "unbiased") or bound not in ("absolute", "relative"):
        raise TypeError(
            f"{type(compressor).__name__} must declare `unbiased` as True or False, and "
            '`error_bound` as "absolute" or "relative"'
        )
    algorithm.check(compressor)
    return algorithm, compressor
