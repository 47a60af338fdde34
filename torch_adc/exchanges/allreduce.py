"""Combines one value from each participant up a tree, and passes the result back down."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class TreeAllReduce(Generic[_Value]):
    """One participant's part in a tree all-reduce. Its links are numbered as the driver likes.

    Args:
        parent: the link that leads to the root, or None at the root.
        awaited: the links that may lead to children.

    Attributes:
        outbox: values for the driver to send, each with the links to send it on.
        done: whether `value` is the result.
    """

    def __init__(
        self,
        value: _Value,
        combine: Callable[[_Value, _Value], _Value],
        parent: int | None,
        awaited: Iterable[int],
    ) -> None:
        self.value: _Value | None = value
        self.parent, self.awaited, self.done = parent, list(awaited), False
        self.outbox: list[tuple[list[int], _Value | None]] = []
        self._combine, self._children = combine, list[int]()
        self._report()

    def add(self, child: int, part: _Value | None) -> None:
        """Take in a child's partial result. None makes the whole all-reduce end with None."""
        self.value = None if self.value is None or part is None else self._combine(self.value, part)
        self._children.append(child)
        self.skip(child)

    def skip(self, link: int) -> None:
        """Stop waiting for a link."""
        self.awaited.remove(link)
        self._report()

    def finish(self, result: _Value | None) -> None:
        """Take in the parent's result, or None if the parent was lost."""
        self.outbox.append(([*self._children, *self.awaited], result))
        self.value, self.done = result, True

    def _report(self) -> None:
        if self.awaited:
            return
        if self.parent is None:
            self.finish(self.value)
        else:
            self.outbox.append(([self.parent], self.value))
            self.value = None  # It may be as large as a model.
