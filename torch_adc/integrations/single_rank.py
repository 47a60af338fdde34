"""Raises an error when only one rank makes a collective call, which would otherwise hang.

Waiting cannot distinguish a rank that is late from one that will never call, and giving up ends the
job. So a rank gives up only if the user's source code also shows the call inside an `if` that tests
the rank.
"""

import ast
import contextlib
import inspect
import linecache
import re
import time
from collections.abc import Iterator

from ..drivers.base import Driver
from ..errors import PeerError

_TIMEOUT = 10.0  # The other ranks get this many seconds to reach a point at which they answer.
_RANK_NAMES = re.compile(r"is_(local_)?main|process_zero|process_index|(^|_)rank$")


def _is_inside_rank_check(path: str, line: int) -> bool:
    try:
        tree = ast.parse("".join(linecache.getlines(path)))
    except (SyntaxError, ValueError):
        return False
    return any(
        _RANK_NAMES.search(getattr(word, "attr", None) or getattr(word, "id", ""))
        for node in ast.walk(tree)
        if isinstance(node, ast.If)
        and node.body[0].lineno <= line <= (node.body[-1].end_lineno or 0)
        for word in ast.walk(node.test)
    )


@contextlib.contextmanager
def guard(driver: Driver, advice: str, extra_seconds: float = 0.0) -> Iterator[None]:
    """Raise a `PeerError` with `advice` if the other ranks do not join a call in the block."""
    deadline: float | None = time.monotonic() + _TIMEOUT + extra_seconds

    def give_up_if_alone() -> None:
        nonlocal deadline
        if deadline and time.monotonic() > deadline:
            deadline = None
            if any(_is_inside_rank_check(f.filename, f.lineno) for f in inspect.stack(0)):
                driver.abort(PeerError("the other ranks did not answer"))

    driver.on_wait = give_up_if_alone
    try:
        yield
    except PeerError as error:
        raise PeerError(f"{advice}. It failed because {error}") from error
    finally:
        driver.on_wait = None
