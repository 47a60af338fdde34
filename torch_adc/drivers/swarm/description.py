"""Describes a model to a swarm, and reads that description where there is no model code."""

import math
import re
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ...algorithms import SharedADC
from ...parameters import layout
from ...parameters.layout import Table
from ...parameters.vectors import real, working_type

_FORM = re.compile(r"(\w+)\[([\d, ]*)\]")


def additions(model: nn.Module, algorithm: object) -> dict[str, Any]:
    """Return what a swarm's configuration has beyond that of any job."""
    names = {id(t): name for name, t in (layout.parameters(model) | layout.buffers(model)).items()}
    entries = model.state_dict(keep_vars=True).items()
    keys = {layout.plain_name(key): names[id(t)] for key, t in entries if id(t) in names}
    shared = [algorithm.ratio, algorithm.delay] if isinstance(algorithm, SharedADC) else None
    return {"tied weight": {k: name for k, name in keys.items() if k != name}, "shared": shared}


class Description(NamedTuple):
    """What a swarm's configuration says about its model.

    Attributes:
        forms: a tensor without values for each parameter and buffer.
        trained: the names of the trained parameters, in the order of their numbers.
        aliases: the state dict's keys that are not a tensor's own name, each with that name.
        algorithm: is None under a pairwise algorithm.
    """

    forms: Table
    trained: list[str]
    aliases: dict[str, str]
    algorithm: SharedADC | None

    @classmethod
    def of(cls, config: dict[str, Any]) -> Self:
        """Raise ValueError if the configuration is malformed."""
        try:
            outline = config["model parameter"] | config["model buffer"]
            forms = {name: _form(text) for name, text in outline.items()}
            trained, shared = list(config["trained parameter"]), config["shared"]
            if not trained or not forms.keys() >= {*trained, *config["tied weight"].values()}:
                raise KeyError("a parameter")
            return cls(forms, trained, config["tied weight"], shared and SharedADC(*shared))
        except (LookupError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(
                f"the swarm's description of its model is malformed: {error}"
            ) from None

    @property
    def size(self) -> int:
        """Return the number of trained values."""
        return sum(real(self.forms[name]).numel() for name in self.trained)

    @property
    def nbytes(self) -> int:
        return sum(form.numel() * form.element_size() for form in self.forms.values())

    def zeros(self) -> Tensor:
        """Return a vector for the shared model."""
        like = working_type([self.forms[name] for name in self.trained], offload=True)
        return like.new_zeros(self.size)

    def shaped(self, vector: Tensor) -> list[Tensor]:
        """Return the trained tensors as views of such a vector."""
        shapes = [real(self.forms[name]).shape for name in self.trained]
        pieces = vector.split([math.prod(shape) for shape in shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def state_dict(self, vector: Tensor, others: Table) -> Table:
        """Return the tensors under the keys and in the dtypes of the model's state dict."""
        table = {name: each for name, each in others.items() if name in self.forms}
        for name, values in zip(self.trained, self.shaped(vector), strict=True):
            form = self.forms[name]
            values = torch.view_as_complex(values.clone()) if form.is_complex() else values
            table[name] = values.to(form.dtype)
        return table | {k: table[name].clone() for k, name in self.aliases.items() if name in table}


def _form(text: str) -> Tensor:
    found: Any = _FORM.fullmatch(text)
    shape = [int(length) for length in found[2].split(",") if length]
    return torch.empty(shape, dtype=vars(torch)[found[1]], device="meta")
