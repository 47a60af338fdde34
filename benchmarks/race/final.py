"""Every method on one set of links, timed in one sitting, as the machine's speed drifts."""

from collections.abc import Iterator

from ..ledger import Ledger, Line
from . import heat
from .entries import METHODS, Entry
from .heat import Heat
from .trials import Trials

FLOOR = "Floor"
_WHOLE = 200  # seconds, beyond which a run's time is extrapolated from its first steps

LEDGER = Ledger("race")


def _timed(of: Heat) -> Line:
    line = of._asdict() | heat.run(of)
    print(f"{of.method}: {heat.seconds(line):.0f} s", flush=True)
    return line


def _whole_unless_long(trials: Trials, of: Heat) -> Line:
    line = _timed(of._replace(stop=METHODS[of.method].sample))
    if line["stop"] and heat.seconds(line) <= _WHOLE:
        return _timed(of)
    return line | {"loss": trials.loss(of)} if line["stop"] else line


def _lines(trials: Trials, heats: dict[str, Heat | None]) -> Iterator[Line]:
    """The floor is all-reduce's steps, at the speed of no communication."""
    assert heats["DDP"], "all-reduce reaches a target that is above its own loss"
    yield _timed(heats["DDP"]._replace(method="Alone")) | {"method": FLOOR, "loss": None}
    for method, of in heats.items():
        yield _whole_unless_long(trials, of) if of else {"method": method, "steps": None}


def hold(trials: Trials, hosts: int, rate: str) -> None:
    heats = {method: trials.shortest(Entry(hosts, rate, method)) for method in METHODS}
    target = {"target": trials.target(hosts, "test")}
    LEDGER.replace([line | target for line in _lines(trials, heats)], hosts=hosts, rate=rate)
