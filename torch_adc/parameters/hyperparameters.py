"""Finds the settings that change what given weights compute, such as LoRA's alpha.

They are recognised by name, because modules also hold numbers that may differ between nodes, such
as a batch size, a rank or a learning rate.
"""

import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any

from torch import nn

from .layout import plain_name

_SHAPING = re.compile(
    r"(^|_)(alpha|scal(e|ing)|eps|theta|n?heads?|slope|stride|dilation|padding|softcap\w*)($|_)"
    r"|(norm|variance)_epsilon|sliding_window"
)
_OF_TRAINING = re.compile(r"loss|criterion|grad|adam|(^|_)lr($|_)", re.IGNORECASE)


def hyperparameters(model: nn.Module) -> dict[str, str]:
    """Return each setting's value as text, by its path in the model."""
    found, configs = {}, set()
    for path, module in model.named_modules():
        kind, attributes = type(module), dict(vars(module))
        if _OF_TRAINING.search(f"{path} {kind.__name__}"):
            continue
        if re.search(r"\.activations?$", kind.__module__):
            found[path] = kind.__name__
        config = attributes.pop("config", None)  # all layers of a Hugging Face model share one
        if id(config) not in configs and hasattr(config, "__dict__"):
            configs.add(id(config))
            attributes["config"] = vars(config)
        found |= dict(_numbers(attributes, path, shaping=False, depth=3))
    return {plain_name(name): value for name, value in found.items()}


def _numbers(
    table: Mapping[Any, Any], path: str, shaping: bool, depth: int
) -> Iterator[tuple[str, str]]:
    """Yield the settings in a table. `shaping` takes all, as for peft's dict named `scaling`."""
    for key, value in table.items():
        if not isinstance(key, str) or key.startswith("_") or _OF_TRAINING.search(key):
            continue
        name, matches = f"{path}.{key}".lstrip("."), shaping or bool(_SHAPING.search(key))
        parts = value if isinstance(value, tuple) else (value,)
        if isinstance(value, dict) and depth:
            yield from _numbers(value, name, matches, depth - 1)
        elif matches and parts and all(isinstance(part, numbers.Real) for part in parts):
            yield name, ", ".join(f"{float(part):.6g}" for part in parts)
