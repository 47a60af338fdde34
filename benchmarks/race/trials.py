"""An entry's way to the start: its settings from validation text, and its steps from test text."""

import math
from functools import partial

from ..ledger import Ledger, Line
from ..search import Dials, descend, least
from . import heat
from .entries import HOSTS, METHODS, RATES, Entry
from .heat import Heat

_MARGIN, _FULL = 1.05, 1500  # the target, over all-reduce's loss after so many steps
_SLOPE = 0.19  # the loss that e times as many steps take off DDP's, near the target
_FEWEST, _AN_OCTAVE, _OCTAVES = 500, 16, 4  # of the lengths of schedule that are tried
_UNIT = math.log(2) / _AN_OCTAVE
_SEEDS = {"validation": 0, "test": 1}


def _heat(entry: Entry, dials: Dials, steps: int, split: str) -> Heat:
    """With a whole number of rounds, as a loss is taken at the end."""
    settings = dict(dials)
    multiple = int(settings.get("local_steps") or settings.get("exchanges") or 1)
    steps, lr = round(steps / multiple) * multiple, settings.pop("lr")
    return Heat(*entry, settings, lr, steps, None, split, _SEEDS[split])


class Trials:
    """Reads each heat from the ledger, or with `measure` runs those that it lacks."""

    def __init__(self, measure: bool = False) -> None:
        self._ledger = Ledger("race_trials", measure)

    def _line(self, of: Heat) -> Line:
        return self._ledger.line(of._asdict(), partial(heat.run, of))

    def whole(self, of: Heat) -> Line:
        """In lock-step, all but its time is the same on any link, so it is run on the quickest."""
        if not METHODS[of.method].lock_step:
            return self._line(of)
        on_any_link = {name: value for name, value in of._asdict().items() if name != "rate"}
        lines = self._ledger.lines(**on_any_link) or [self._line(of._replace(rate="unlimited"))]
        return lines[0]

    def loss(self, of: Heat) -> float:
        return self.whole(of)["loss"]

    def target(self, hosts: int, split: str) -> float:
        def loss(dials: Dials, split: str = "validation") -> float:
            return self.loss(_heat(Entry(hosts, "unlimited", "DDP"), dials, _FULL, split))

        return _MARGIN * loss(descend(METHODS["DDP"].learning, loss), split)

    def _lacking(self, of: Heat, loss: float | None = None) -> float:
        """The logarithm of how many times longer its schedule would have to be."""
        gap = (self.loss(of) if loss is None else loss) - self.target(of.hosts, of.split)
        return gap / _SLOPE if gap < 1 else 1 / _SLOPE  # which takes in NaN

    def lengthened(self, of: Heat, loss: float) -> Heat | None:
        """To make up for a loss above the target, unless that takes more than any is given."""
        steps = round(of.steps * math.exp(max(self._lacking(of, loss), _UNIT)))
        if steps > _FEWEST * 2**_OCTAVES:
            return None
        entry = Entry(of.hosts, of.rate, of.method)
        return _heat(entry, of.settings | {"lr": of.lr}, steps, of.split)

    def tuned(self, entry: Entry) -> Dials:
        """For the least expected time: first what is sent, and then how it learns.

        On more hosts, the search begins where that on the fewest ended.
        """
        method = METHODS[entry.method]
        sending, learning = method.sending[list(RATES).index(entry.rate)], method.learning
        if entry.hosts != HOSTS[0]:
            found = self.tuned(entry._replace(hosts=HOSTS[0]))
            sending, learning = ({name: found[name] for name in it} for it in (sending, learning))

        def trial(dials: Dials) -> Heat:
            return _heat(entry, dials, entry.tuning_steps, "validation")

        def expected(dials: Dials) -> float:
            of = trial(learning | dials)
            seconds = heat.seconds(self._line(of._replace(stop=method.sample)))
            return seconds * math.exp(self._lacking(of))

        fixed = descend(sending, expected)
        return fixed | descend(learning, lambda it: self._lacking(trial(fixed | it)))

    def shortest(self, entry: Entry) -> Heat | None:
        """Of the tuned heats that reach the target on test text, if any does."""
        dials, steps = self.tuned(entry), entry.tuning_steps

        def at(place: int) -> Heat:
            return _heat(entry, dials, round(_FEWEST * math.exp(place * _UNIT)), "test")

        guess = math.log(steps / _FEWEST) + self._lacking(_heat(entry, dials, steps, "validation"))
        place = least(
            guess / _UNIT, _AN_OCTAVE * _OCTAVES, lambda it: self._lacking(at(it)) / _UNIT
        )
        return None if place is None else at(place)
