"""Supports Lightning's two packages, which hold the same code but accept only their own classes.

A strategy is built before the `Trainer` that it is for. So it inherits from the `DDPStrategy` of
each package that is installed, with `lightning`'s first. If a trainer of `pytorch_lightning` takes
it, its class changes to one that skips `lightning`'s methods.
"""

import functools
import importlib
from typing import Any

_NAMES = "lightning.pytorch", "pytorch_lightning"


def _installed() -> dict[str, Any]:
    packages, errors = {}, []
    for name in _NAMES:
        try:
            packages[name] = importlib.import_module(name)
        except ImportError as error:
            errors.append(error)
    if not packages:
        raise errors[0]
    return packages


_PACKAGES = _installed()
_BASES = tuple(package.strategies.DDPStrategy for package in _PACKAGES.values())

DDPStrategy: Any = type("DDPStrategy", _BASES, {"__module__": __name__})


def package_of(instance: Any) -> Any:
    """Return the package that a trainer or an accelerator comes from."""
    modules = [kind.__module__ for kind in type(instance).mro()]
    found = (p for name, p in _PACKAGES.items() if any(m.startswith(name) for m in modules))
    return next(found, next(iter(_PACKAGES.values())))


@functools.cache
def _second_package_variant(declared: type) -> type:
    """Return a class with `declared`'s own methods, and then those of the second package."""
    left_out = set(_BASES[0].mro()) - set(_BASES[1].mro())
    order = [kind for kind in declared.mro() if kind not in left_out]

    class Reordered(type(declared)):  # type: ignore[misc]
        def mro(cls) -> list[type]:
            return [cls, *order]

    attributes = {"__module__": declared.__module__, "variant_of": declared}
    variant: type = Reordered(declared.__name__, (declared,), attributes)
    return variant


def variant_for(accelerator: Any, kind: type) -> type:
    """Return a variant of `kind` that behaves like the package that `accelerator` comes from."""
    declared = getattr(kind, "variant_of", kind)
    is_first = package_of(accelerator).strategies.DDPStrategy is _BASES[0]
    return declared if is_first else _second_package_variant(declared)


def empty_variant(declared: type) -> Any:
    """Return an empty instance of a variant, for pickle, which cannot find one by name."""
    return object.__new__(_second_package_variant(declared))
