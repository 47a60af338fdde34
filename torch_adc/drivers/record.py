"""Defines one node's saved state, and its sealed form in a file or a state dict."""

from dataclasses import MISSING, dataclass, fields
from typing import Any, NamedTuple, Self

from torch import Tensor

from ..exchanges.record import ExchangeRecord
from ..parameters import plain
from ..wire import records, safe_serialization

FORMAT = 1

Sealed = dict[str, Any]  # `torch.load` opens this with `weights_only=True`.

_RENAMED = {"_Lattice()": "Identity()"}  # Early records have the old name of this compressor.


class Label(NamedTuple):
    """Identifies the save, run and job of a checkpoint's file."""

    save: str
    run: str
    progress: int
    in_swarm: bool
    config: dict[str, Any]
    optimized: set[str]  # The base optimizer has the parameters of these names.


def _has_nan(tensor: Tensor) -> bool:
    parts = plain.tensors(plain.of(tensor)).values()
    return any(not each.is_quantized and each.to_dense().isnan().any() for each in parts)


def _migrated(config: dict[str, Any]) -> dict[str, Any]:
    return config | {"compressor": _RENAMED.get(config["compressor"], config["compressor"])}


def _run(content: dict[str, Any]) -> str | None:
    """Return the run ID. Release 0.2.0 stored one only for swarms, so other saves start a run."""
    in_swarm = content.get("swarm", {}).get("lineage")
    return content.get("run") or (f"{in_swarm:x}" if in_swarm else content.get("save"))


def _progress(step: int, swarm: dict[str, int] | None) -> int:
    """Return the steps that have gone into the weights. In a swarm that is not the member's own."""
    return swarm["vintage"] if swarm else step


def label(sealed: Any) -> Label | None:
    """Read a label without checking the digest. Return None if the record is too damaged."""
    try:
        optimized = set(sealed["optimizer"]["group_of"])
        progress = _progress(sealed["step"], sealed.get("swarm"))
        run, config = _run(sealed) or "", _migrated(sealed["terms"])
        return Label(sealed["save"], run, progress, "swarm" in sealed, config, optimized)
    except (LookupError, TypeError, AttributeError):
        return None


@dataclass(frozen=True, kw_only=True)
class NodeRecord(ExchangeRecord):
    """One node's saved state, whose fields are the keys of format 1. Defaults may be absent.

    Attributes:
        terms: the configuration that a job must have in order to load the record.
        model, unlisted, optimizer: only a record that includes the model has these.
        save, nodes, extra: only a checkpoint's file has these.
    """

    node: int
    terms: dict[str, Any]
    trained: list[str]
    bytes_sent: int
    bytes_uncompressed: int
    run: str | None = None
    settings: dict[str, str] | None = None
    copies: dict[str, bool] | None = None
    swarm: dict[str, int] | None = None
    model: dict[str, Any] | None = None
    unlisted: dict[str, Any] | None = None
    optimizer: dict[str, Any] | None = None
    save: str | None = None
    nodes: list[int] | None = None
    extra: Any = None

    @property
    def progress(self) -> int:
        return _progress(self.step, self.swarm)

    def not_finite(self) -> str | None:
        """Return the name of a value that has diverged. Buffers may hold infinities by design."""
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
            if value.ndim and _has_nan(value):  # A scalar NaN may only mean "not yet known".
                return f"the optimizer's {'.'.join(map(str, path))}"
        return None

    def seal(self) -> Sealed:
        """Return plain data with a digest. Raise TypeError for a value that would not load."""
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
        content["terms"], content["run"] = _migrated(content["terms"]), _run(content)
        return cls(**{f.name: content[f.name] for f in fields(cls) if f.name in content})
