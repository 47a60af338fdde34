"""Every method on one set of links, timed in one sitting, as the machine's speed drifts."""

from ..ledger import Ledger, Line
from . import heat
from .entries import METHODS, Entry
from .heat import Heat
from .trials import Trials

FLOOR = "Floor"
_WHOLE = 200  # seconds, beyond which a run's time is extrapolated from its first steps
_CLOSE, _PASSES = 2, 3  # all within such a factor of the winner run so many times, in turn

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


def _floor(all_reduce: Heat) -> Line:
    """Its steps, at the speed of no communication."""
    return _timed(all_reduce._replace(method="Alone")) | {"method": FLOOR, "loss": None}


def _lines(trials: Trials, heats: dict[str, Heat]) -> list[Line]:
    firsts = {method: _whole_unless_long(trials, of) for method, of in heats.items()}
    limit = _CLOSE * min(map(heat.seconds, firsts.values()))
    close = [heats[method] for method, line in firsts.items() if heat.seconds(line) <= limit]
    lines = [*firsts.values(), _floor(heats["DDP"])]
    for _ in range(_PASSES - 1):
        lines += [*map(_timed, close), _floor(heats["DDP"])]
    return lines


def hold(trials: Trials, hosts: int, rate: str) -> None:
    heats = {method: trials.shortest(Entry(hosts, rate, method)) for method in METHODS}
    lines = _lines(trials, {method: of for method, of in heats.items() if of})
    lines += [{"method": method, "steps": None} for method, of in heats.items() if not of]
    target = {"target": trials.target(hosts, "test")}
    LEDGER.replace([line | target for line in lines], hosts=hosts, rate=rate)
