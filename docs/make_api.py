"""Write api.md from the docstrings. `make docs` runs this, and a test checks the result."""

import functools
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch_adc

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

Every name on this page is public and stays supported. Any other name may change.
`torch_adc.__version__` gives the release. The page is generated from the docstrings, where `help()`
also shows runnable examples. The [glossary](glossary.md) defines the terms.

In the equations, x is a node's parameters, u the base optimizer's update, x̂ a node's estimate,
W the mixing matrix, C the compressor, and k the step.
"""
MODULES = torch_adc, torch_adc.data, torch_adc.algorithms, torch_adc.compressors
MODULES += (torch_adc.integrations,)
FIRST = {"DecentralizedOptimizer"}
INTERNAL = {"Topology.extremes"}  # These have docstrings, but are not public.
NOT_CONSTRUCTED = {"Stats", "Replicas", "Nodes", "Link", "Algorithm", "LinkAlgorithm", "Compressor"}


def call(name: str, function: Any) -> str:
    """Return the signature as inline code, without type annotations."""
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]
    return f"`{name}{inspect.Signature(parameters)}`"


def paragraphs(docstring: str) -> Iterator[str]:
    for block in inspect.cleandoc(docstring).split("\n\n"):
        title, _, body = block.partition(":\n")
        if title in ("Args", "Attributes", "Raises"):
            entries = re.sub(r"^([\w, ]+):", r"- `\1`:", textwrap.dedent(body), flags=re.MULTILINE)
            yield f"{title}:\n\n" + entries.replace("\n    ", "\n  ")
        elif block.startswith(" "):
            yield f"```text\n{textwrap.dedent(block)}\n```"
        elif title != "Example":
            yield block


def members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        hidden = name.startswith("_") or f"{kind.__name__}.{name}" in INTERNAL
        is_property = isinstance(member, property | functools.cached_property)
        if not hidden and (is_property or inspect.isfunction(member)) and member.__doc__:
            label = f"`{name}`" if is_property else call(name, member)
            text = "\n\n".join(paragraphs(member.__doc__))
            yield f"- **{label}**: {textwrap.indent(text, '  ').lstrip()}"


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}"
    is_class = inspect.isclass(thing)
    if is_class and issubclass(thing, Exception):
        yield f"This is a subclass of `{thing.__base__.__name__}`."
    elif name not in NOT_CONSTRUCTED:
        plain = is_class and not thing.__init__.__qualname__.startswith((name, "_"))
        yield f"`{name}()`" if plain else call(name, thing)
    yield from paragraphs(thing.__doc__)
    if hasattr(thing, "unbiased"):
        yield f"`unbiased` is {thing.unbiased}, and `error_bound` is `{thing.error_bound!r}`."
    if is_class and (items := list(members(thing))):
        yield "Members:"
        yield "\n".join(items)


def page() -> str:
    parts, seen = [HEAD.rstrip()], set()
    for module in MODULES:
        parts.append(f"## `{module.__name__}`")
        again = [name for name in module.__all__ if getattr(module, name) in seen]
        parts += [f"`{name}` can also be imported from this module." for name in again]
        for name in sorted(module.__all__, key=lambda name: (name not in FIRST, name.lower())):
            thing = getattr(module, name)
            if thing not in seen and not inspect.ismodule(thing):
                parts += entry(name, thing)
            seen.add(thing)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
