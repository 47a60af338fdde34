"""Every method on one set of links, timed in one sitting, as the machine's speed drifts."""

from collections.abc import Iterator

from ..ledger import Ledger, Line
from . import heat
from .entries import METHODS, RATES, Entry
from .heat import Heat
from .trials import Trials

FLOOR = "Floor"
_WHOLE = 200  # seconds, beyond which a run is not repeated, and is extrapolated if it can be
_CLOSE, _PASSES = 2.5, 3  # all within such a factor of the winner run so many times, in turn

LEDGER = Ledger("race")


def _timed(of: Heat) -> Line:
    line = of._asdict() | heat.run(of)
    print(f"{of.method}: {line['seconds']:.0f} s for {of.stop or of.steps} steps", flush=True)
    return line


def _whole(trials: Trials, of: Heat) -> Line:
    """Out of lock-step, the loss depends on the machine's pace. A run that falls short is void."""
    line = _timed(of)
    if line["loss"] <= trials.target(of.hosts, of.split):
        return line
    longer = trials.lengthened(of, line["loss"])
    return _whole(trials, longer) if longer else _beaten(of.method)


def _extended(sample: Line, whole: Line) -> Line:
    """Messages may grow in a run, so its later steps take at least the time of their bytes."""
    busy = whole["kernel bytes"] * 8e-6 / RATES[sample["rate"]]
    carried = {name: whole[name] for name in ("loss", "kernel bytes", "counted bytes")}
    return sample | carried | {"pace": max(sample["pace"], busy)}


def _whole_unless_long(trials: Trials, of: Heat) -> Line:
    if sample := METHODS[of.method].sample:
        line = _extended(_timed(of._replace(stop=sample)), trials.whole(of))
        if heat.seconds(line) > _WHOLE:
            return line
    return _whole(trials, of)


def _beaten(method: str) -> Line:
    return {"method": method, "steps": None}


def _floor(all_reduce: Heat) -> Line:
    """Its steps, at the speed of no communication."""
    return _timed(all_reduce._replace(method="Alone")) | {"method": FLOOR, "loss": None}


def _passes(trials: Trials, heats: dict[str, Heat]) -> Iterator[list[Line]]:
    firsts = {method: _whole_unless_long(trials, of) for method, of in heats.items()}
    limit = min(_CLOSE * min(map(heat.seconds, firsts.values())), _WHOLE)
    close = [heats[method] for method, line in firsts.items() if heat.seconds(line) <= limit]
    yield [*firsts.values(), _floor(heats["DDP"])]
    for _ in range(_PASSES - 1):
        yield [*(_whole(trials, of) for of in close), _floor(heats["DDP"])]


def hold(trials: Trials, hosts: int, rate: str) -> None:
    """The ledger is written after each pass, so an interruption loses only the one under way."""
    heats = {method: trials.shortest(Entry(hosts, rate, method)) for method in METHODS}
    target = {"target": trials.target(hosts, "test")}
    lines = [_beaten(method) for method, of in heats.items() if not of]
    for more in _passes(trials, {method: of for method, of in heats.items() if of}):
        lines += more
        LEDGER.replace([line | target for line in lines], hosts=hosts, rate=rate)
