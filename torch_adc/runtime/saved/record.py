"""One node's saved state, and its sealed form. docs/checkpoints.md has the format."""

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ...wire import records, safe_serialization
from ..parameters import plain

FORMAT = 1

Sealed = dict[str, Any]  # plain data that `torch.load` takes with `weights_only=True`

_RENAMED = {"_Lattice()": "Identity()"}  # compressors, as earlier records of format 1 call them


class Label(NamedTuple):
    """Says whose a checkpoint's file is."""

    save: str
    run: str
    progress: int
    in_swarm: bool
    terms: dict[str, Any]
    given: set[str]  # the parameters that the base optimizer has


def to_tensor(message: bytes) -> Tensor:
    return torch.frombuffer(bytearray(message), dtype=torch.uint8)


def from_tensor(message: Tensor) -> bytes:
    return message.cpu().numpy().tobytes()


def stacked(tables: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    """By name, a row from each table: zeros, if its process had yet to use that name."""
    examples = {name: row for table in tables for name, row in table.items()}
    return {
        name: torch.stack(
            [each[name] if name in each else torch.zeros_like(row) for each in tables]
        )
        for name, row in examples.items()
    }


def _has_nan(tensor: Tensor) -> bool:
    parts = plain.tensors(plain.of(tensor)).values()
    return any(not each.is_quantized and each.to_dense().isnan().any() for each in parts)


def _current(terms: dict[str, Any]) -> dict[str, Any]:
    return terms | {"compressor": _RENAMED.get(terms["compressor"], terms["compressor"])}


def _run(content: dict[str, Any]) -> str | None:
    """Earlier releases stored no run. A member's is its lineage, and any other save begins one."""
    lineage = content.get("swarm", {}).get("lineage")
    return content.get("run") or (f"{lineage:x}" if lineage else content.get("save"))


def _progress(step: int, swarm: dict[str, int] | None) -> int:
    """The steps that have gone into the weights, which a member's own steps do not measure."""
    return swarm["vintage"] if swarm else step


def label(sealed: Any) -> Label | None:
    """Read without the cost of checking. None if the record is too damaged even for that."""
    try:
        given = set(sealed["optimizer"]["group_of"])
        progress = _progress(sealed["step"], sealed.get("swarm"))
        run, terms = _run(sealed) or "", _current(sealed["terms"])
        return Label(sealed["save"], run, progress, "swarm" in sealed, terms, given)
    except (LookupError, TypeError, AttributeError):
        return None


@dataclass(frozen=True, kw_only=True)
class NodeRecord:
    """The names of the fields are the keys of format 1. Those with a default may be absent."""

    node: int
    terms: dict[str, Any]
    step: int
    sequence: int
    seed: int
    trained: list[str]
    estimate: Tensor
    memory: dict[str, Tensor]
    scalars: dict[str, Tensor]
    message: Tensor | None
    bytes_sent: int
    bytes_uncompressed: int
    max_transmitted: float
    amplification: float
    run: str | None = None
    settings: dict[str, str] | None = None
    copies: dict[str, bool] | None = None
    samples: list[Tensor] | None = None
    jumps: Tensor | None = None
    links: list[dict[str, Any]] | None = None
    swarm: dict[str, int] | None = None
    # Of a whole record:
    model: dict[str, Any] | None = None
    unlisted: dict[str, Any] | None = None
    optimizer: dict[str, Any] | None = None
    # Of a checkpoint's file:
    save: str | None = None
    nodes: list[int] | None = None
    extra: Any = None

    @property
    def progress(self) -> int:
        return _progress(self.step, self.swarm)

    def not_finite(self) -> str | None:
        """Of a whole record: where it has diverged. Other buffers may hold infinities by design."""
        for name, value in ((self.model or {}) | (self.unlisted or {})).items():
            learned = name in self.trained or name.rpartition(".")[2].startswith("running_")
            if learned and isinstance(value, Tensor) and not value.isfinite().all():
                return name
        base = self.optimizer or {}
        for part in base, *base.get("inner", {}).values():
            for name, state in part.get("state", {}).items():
                for path, value in plain.tensors(state).items():
                    if _has_nan(value):
                        return f"the optimizer's {'.'.join(map(str, path))} of {name}"
        for path, value in plain.tensors(base.get("shared")).items():
            if value.ndim and _has_nan(value):  # a lone NaN may only stand for "not yet known"
                return f"the optimizer's {'.'.join(map(str, path))}"
        return None

    def seal(self) -> Sealed:
        """Raises TypeError for a value that could not be loaded again."""
        present = {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if field.default is MISSING or getattr(self, field.name) is not None
        }
        always = {"extra": self.extra} if self.save else {}
        content, kinds = safe_serialization.flatten({"format": FORMAT} | present | always)
        content |= {"kinds": kinds} if kinds else {}
        return content | {"digest": records.digest(content)}

    @classmethod
    def open(cls, sealed: Any, node: int, source: str) -> Self:
        """Check that a record is whole, in a known format and the given node's."""
        if not isinstance(sealed, dict) or "format" not in sealed:
            raise ValueError(f"{source} is damaged, or was not written by torch_adc")
        if sealed["format"] != FORMAT:
            raise ValueError(
                f"{source} has format {sealed['format']}, and this release reads format {FORMAT}: "
                "upgrade torch_adc"
            )
        content = {key: value for key, value in sealed.items() if key != "digest"}
        if records.digest(content) != sealed.get("digest"):
            raise ValueError(f"{source} is damaged: its contents do not match their digest")
        if sealed["node"] != node:
            raise ValueError(f"{source} belongs to node {sealed['node']}, not to node {node}")
        kinds = content.pop("kinds", {})
        content = safe_serialization.restore(content, kinds)
        content["terms"], content["run"] = _current(content["terms"]), _run(content)
        return cls(**{f.name: content[f.name] for f in fields(cls) if f.name in content})
