"""Keeps a member's copy of the shared model equal to all others, share by share.

A member *follows* each share on one link, which normally leads to the owner. It presents the head
of its copy, gets what that lacks, and from then on gets every move. An owner that is shown a better
copy pulls it first. So members need not agree on who the owner is: two owners make two branches,
and the better one replaces the other as soon as they meet.
"""

import math
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace
from torch import Tensor

from ....errors import MessageError
from ....wire import owner_messages as wire
from ....wire.shared_messages import MOVE, UPDATE
from ..plan import fixed_shares
from .copies import LOGGED, ShareCopy, prevails
from .judging import Judge
from .rounds import Rounds, size_in

OWN = 0  # This stands in for a link where the member is the owner. No link has this number.

_REQUESTED_BYTES = 1 << 20  # A link is asked for two shares at a time, or for so many bytes.
# A follower's link is dropped once it has so many moves of a share and so many bytes to receive.
_MOST_BEHIND, _MOST_QUEUED = 64, 1 << 24
_UNACKNOWLEDGED = 2  # A follower acknowledges so many moves, if it has sent no update.


class Sent(NamedTuple):
    link: int
    message: wire.Message


@dataclass(eq=False)
class Share:
    """What a member does for one share.

    Attributes:
        source: the link on which it follows the share, `OWN`, or None.
        ticket: counts the times that it has started to follow. Earlier answers are void.
        asked, in_step: whether its `Follow` has been sent, and has been answered.
        awaits_verdict: whether it has an update in flight.
        acknowledged: the latest version that the source knows it to have.
        followers: the links on which it sends each move.
        waiting: the requests to follow that it cannot answer yet.
        pulling: the link on which it has asked for a better copy.
        owned_since: the time and the swarm step at which it became the owner, until its first move.
    """

    copy: ShareCopy
    rounds: Rounds
    source: int | None = None
    ticket: int = 0
    asked: bool = False
    in_step: bool = False
    awaits_verdict: bool = False
    acknowledged: int = 0
    followers: set[int] = field(default_factory=set)
    waiting: dict[int, wire.Follow] = field(default_factory=dict)
    pulling: int | None = None
    owned_since: tuple[float, int] | None = None
    seal_asked: int = 0

    @property
    def is_shared(self) -> bool:
        """Return whether the member has the share's moves in common with another."""
        return bool(self.followers or (self.source and self.in_step))


class Replica:
    """A member's shared model. It needs only the shapes, and nothing of the training.

    The driver keeps the attributes up to `settle` current, and sends what appears in `outbox`.

    Attributes:
        clock, now: the swarm step, which messages may raise, and the time.
        members: the number of members in the run.
        period: the swarm steps between two rounds of a share.
        spacing: the least seconds between the member's own updates of a share.
        settle: the seconds that members need to find a new owner.
        trains: whether the member has a node.
        links: the member at the other end of each link.
        had_company: whether the member has ever known of another in its run.
        overfull: links that have to be dropped, as their members cannot keep up with the moves.
    """

    def __init__(self, me: str, model: Sequence[Tensor], trains: bool = True) -> None:
        self.trains, self.spacing = trains, 0.0
        self.clock, self.now, self.members, self.period, self.settle = 0, 0.0, 1, 1.0, 0.0
        self.me, self.run, self.judge = me, 0, Judge()
        self.sender = int(me, 16) % 251  # Packing takes a small number that differs among members.
        self.groups = fixed_shares([tensor.shape for tensor in model])
        copies = (ShareCopy(number, group, model) for number, group in enumerate(self.groups))
        self.shares = [Share(c, Rounds(c, self.judge, self.sender)) for c in copies]
        self.links: dict[int, str] = {}
        self.outbox: list[Sent] = []
        self.overfull: set[int] = set()
        self._owners: Sequence[int | None] = [None] * len(self.shares)
        self._helpers: Sequence[int] = ()
        self._period_began: float | None = None
        self._downloading_at, self._seal, self.had_company = -math.inf, 0, False
        moves = sum(group.nbytes for group in self.groups)
        self._most_behind = max(_MOST_BEHIND, _MOST_QUEUED // moves)

    @property
    def is_complete(self) -> bool:
        return all(share.copy.valid for share in self.shares)

    @property
    def work_done(self) -> int:
        """Return the least work that has gone into any share."""
        return min(share.copy.head.work for share in self.shares)

    @property
    def is_only_trainer(self) -> bool:
        """Return whether the latest moves hold no other member's work."""
        moves = [share.copy.latest for share in self.shares]
        return self.members == 1 or all(m and m.members == 1 and m.verdict for m in moves)

    def send(self, link: int, message: wire.Message) -> None:
        self.outbox.append(Sent(link, message))

    # Runs and links

    def join_run(self, run: int) -> None:
        """Start to fetch a run's model. The present copies serve where they are part of it."""
        self.run, self._seal = run, 0
        self.judge.forget()
        for share in self.shares:
            share.copy.valid, share.copy.unread = False, None
            self._drop_followers(share)
            self._follow(share, None)

    def found(self) -> None:
        """Make the present copies the run's model."""
        for share in self.shares:
            copy = share.copy
            copy.valid, copy.due, copy.sealed, copy.unread = True, 0, 0, []

    def restart(self, share: Share, work: int) -> None:
        """Spread values that the member has set itself, as if so much work had gone into them."""
        share.copy.restart(work)
        self._drop_followers(share)
        self._follow(share, share.source)

    def remove_link(self, link: int) -> None:
        member = self.links.pop(link, None)
        self._helpers = [each for each in self._helpers if each != link]
        self._owners = [None if each == link else each for each in self._owners]
        for share in self.shares if member else ():
            self._remove_follower(share, link, member or "")
            if share.source == link:
                self._follow(share, None)
            if share.pulling == link:
                share.pulling = None
                self._answer(share)

    def route(self, owners: Sequence[int | None], helpers: Sequence[int]) -> None:
        """Take the link to each share's owner, if there is one, and those to download from."""
        self._owners, self._helpers = owners, helpers
        self.had_company |= self.members > 1
        if not self.is_complete:
            self._downloading_at = self.now
        # A share is followed where it was fetched, until the moves that queued behind it are in.
        # The member's own shares cannot wait for that, as the others already follow it for them.
        settled = self.now - self._downloading_at > self.settle
        for share, owner in zip(self.shares, owners, strict=True):
            if share.source == OWN and owner is None:
                self._follow(share, None)
            elif not share.copy.valid:
                if share.source not in (None, *helpers):
                    self._follow(share, None)
            elif owner not in (None, share.source) and (
                settled or share.source in (None, OWN) or owner == OWN
            ):
                self._follow(share, owner)
        self.judge.shares = max(sum(share.source == OWN for share in self.shares), 1)
        self._ask()
        self.work()

    # Following

    def _follow(self, share: Share, source: int | None) -> None:
        """Start again with a source. Any update in flight is void."""
        if share.asked and share.source in self.links and share.source != source:
            self.send(share.source, wire.Unfollow(share.copy.number))
        share.source, share.ticket, share.seal_asked = source, share.ticket + 1, 0
        share.asked = share.awaits_verdict = False
        share.in_step, share.pulling = source == OWN, None
        share.rounds.remove(self.me)
        share.rounds.restart()
        if source == OWN:
            copy = share.copy
            first = self.clock + math.ceil(self.period * (1 + copy.number / len(self.shares)))
            copy.due = copy.due or first
            share.owned_since = self.now, self.clock
            share.rounds.expect(self.me, self.clock, self.trains)
            self._answer(share)

    def _ask(self) -> None:
        """Send the requests that links have room for. Any idle link helps with a download."""
        unasked = [share for share in self.shares if not (share.asked or share.in_step)]
        if not unasked:
            return
        busy = Counter(share.source for share in self.shares if share.asked and not share.in_step)
        room = max(2, _REQUESTED_BYTES // self.shares[0].copy.nbytes)
        # Members that own nothing may have narrow links, and help only if no owner can.
        helpers = [link for link in self._helpers if link in self._owners] or self._helpers
        room = min(room, max(2, math.ceil(len(self.shares) / max(len(helpers), 1))))
        for own_first in True, False:
            for share in (each for each in unasked if not each.asked):
                copy, links = share.copy, [share.source]
                if not copy.valid:
                    links = [h for h in helpers if h == self._owners[copy.number] or not own_first]
                link = min(links, key=busy.__getitem__, default=None)
                if link and busy[link] < room:
                    share.source, share.asked = link, True
                    busy[link] += 1
                    request = self.run, share.ticket, copy.head, copy.valid, self.trains
                    self.send(link, wire.Follow(copy.number, *request))

    def submit(self, share: Share, update: wire.Update) -> None:
        """Send the local node's update for a share that is `in_step`."""
        assert share.source is not None
        share.awaits_verdict, share.acknowledged = True, update.version
        if share.source == OWN:
            share.rounds.add(self.me, update, self.clock)
        else:
            self.send(share.source, update)

    def receive(self, link: int, message: wire.AboutShare) -> None:
        """Take a message, or raise MessageError."""
        if message.share >= len(self.shares):
            raise MessageError("it named a share that the model does not have")
        share, member = self.shares[message.share], self.links[link]
        follows, is_source = link in share.followers, link == share.source
        match message:
            case wire.Update() if follows:
                share.copy.check(UPDATE, message.payload)
                self.clock = max(self.clock, message.clock)
                share.rounds.add(member, message, self.clock)
            case wire.Move() if is_source and share.in_step:
                self._on_move(share, message)
            case wire.Acknowledgement(version=version) if follows:
                share.rounds.versions[member] = version
            case wire.Follow():
                self._remove_follower(share, link, member)
                share.waiting[link] = message
                self._answer(share)
            case wire.Unfollow():
                self._remove_follower(share, link, member)
            case wire.Pull(ticket=ticket, head=head):
                self.send(link, share.copy.message_for(head, ticket))
            case wire.Copy() if message.ticket == share.ticket:
                if link == share.pulling or (is_source and not share.in_step):
                    self._on_copy(share, link, message)
            case wire.Replaced() if is_source:
                self._follow(share, link)
            case wire.Seal(clock=clock) if follows:
                self._seal, self.clock = max(self._seal, clock), max(self.clock, clock)
            case wire.Sealed(clock=clock) if is_source and share.in_step:
                self._spread_seal(share, clock)
        self._ask()
        self._work_on(share)

    def _on_move(self, share: Share, move: wire.Move) -> None:
        copy = share.copy
        if move.parent != copy.parent:
            self._follow(share, share.source)
            return
        copy.check(MOVE, move.payload)
        self._apply(share, move, {})
        if share.source and copy.head.version - share.acknowledged >= _UNACKNOWLEDGED:
            share.acknowledged = copy.head.version
            self.send(share.source, wire.Acknowledgement(copy.number, copy.head.version))
        self._answer(share)

    def _on_copy(self, share: Share, link: int, message: wire.Copy) -> None:
        copy, pulled = share.copy, link == share.pulling
        if len(message.couplings) != len(copy.tiles):
            raise MessageError("its copy does not fit its tiles")
        if pulled and not self._is_better(copy, message.head):
            share.pulling = None
            if link in share.waiting:
                share.waiting[link] = replace(share.waiting[link], head=message.head)
            self._answer(share)
            return
        if message.values:
            copy.take_values(message)
            self._drop_followers(share)
        for move in message.moves:
            copy.check(MOVE, move.payload)
            if move.parent != copy.parent:
                break
            self._apply(share, replace(move, verdict=wire.ABSENT), {})
        if copy.head.digest != message.head.digest:
            raise MessageError("its moves do not lead to its copy")
        copy.confirm(message)
        if pulled:
            self._follow(share, OWN)
        else:
            share.in_step, share.acknowledged = True, copy.head.version
            self._answer(share)

    def _apply(self, share: Share, move: wire.Move, answers: Mapping[str, wire.Move]) -> None:
        """Apply a move and pass it on. Only an owner has `answers` for its followers."""
        share.copy.apply(move)
        share.awaits_verdict &= move.verdict == wire.ABSENT
        self.clock, versions = max(self.clock, move.clock), share.rounds.versions
        versions[self.me] = version = share.copy.head.version
        plain = replace(move, verdict=wire.ABSENT, early=0)
        for link in sorted(share.followers):
            self.send(link, answers.get(member := self.links[link], plain))
            if version - versions.get(member, version) > self._most_behind:
                self.overfull.add(link)

    # Being followed

    def _remove_follower(self, share: Share, link: int, member: str) -> None:
        share.waiting.pop(link, None)
        if link in share.followers:
            share.followers.remove(link)
            share.rounds.remove(member)

    def _drop_followers(self, share: Share) -> None:
        for link in sorted(share.followers):
            self.send(link, wire.Replaced(share.copy.number))
            self._remove_follower(share, link, self.links[link])

    def _is_better(self, copy: ShareCopy, head: wire.Head) -> bool:
        return copy.moves_since(head) is None and prevails(head, copy.head)

    def _answer(self, share: Share) -> None:
        """Answer the requests to follow, but never with a worse copy than the asker's own."""
        copy = share.copy
        if not share.waiting or not copy.valid or share.pulling:
            return
        requests = {link: each for link, each in share.waiting.items() if each.run == self.run}
        better = [k for k, f in requests.items() if f.valid and self._is_better(copy, f.head)]
        if better and share.source == OWN:
            share.pulling = max(better, key=lambda link: requests[link].head.work)
            self.send(share.pulling, wire.Pull(copy.number, share.ticket, copy.head))
            return
        for link in sorted(requests.keys() - better):
            request, member = share.waiting.pop(link), self.links[link]
            share.followers -= {each for each in share.followers if self.links[each] == member}
            share.followers.add(link)
            share.rounds.expect(member, self.clock, request.trains)
            self.send(link, copy.message_for(request.head, request.ticket))

    # Owning

    def stretch(self, period: float) -> None:
        """Change the period, and from now on keep the shares' rounds spread evenly over it.

        Rounds that fell together would queue behind each other, and all come late.
        """
        done = (self.clock - (self._period_began or 0)) / self.period % 1
        self._period_began, self.period = self.clock - done * period, period

    def _wait_for(self, share: Share) -> float:
        """Return the swarm steps to a share's next round, which go half the way to its turn."""
        if self._period_began is None:
            return self.period
        at = (share.copy.due - self._period_began) / self.period
        behind = (at - share.copy.number / len(self.shares) + 0.5) % 1 - 0.5
        return self.period * (1 - behind / 2)

    def work(self) -> None:
        """Close the rounds that are due, and ask for or grant any seal."""
        for share in self.shares:
            self._work_on(share)

    def has_due_rounds(self) -> bool:
        owned = (share for share in self.shares if share.source == OWN)
        return any(share.rounds.is_due(self.clock, self.period) for share in owned)

    def _work_on(self, share: Share) -> None:
        copy = share.copy
        if share.source != OWN:
            if share.source and share.in_step and self._seal > max(copy.sealed, share.seal_asked):
                share.seal_asked = self._seal
                self.send(share.source, wire.Seal(copy.number, self._seal))
        elif not share.pulling and self._is_followed(share):
            if self._seal > copy.sealed:
                self._spread_seal(share, self._seal)
            if self._may_move(share) and share.rounds.is_due(self.clock, self.period):
                typical = statistics.median(size_in(each.copy.latest) for each in self.shares)
                move, answers = share.rounds.close(
                    self.clock, self.period, typical, self._wait_for(share)
                )
                self._apply(share, answers.get(self.me, move), answers)
                share.owned_since = None

    def _is_followed(self, share: Share) -> bool:
        """A new owner first gives the members time to show it any moves that it has missed."""
        if share.owned_since is None or len(share.followers) + 1 >= self.members:
            return True
        return self.now - share.owned_since[0] > self.settle

    def _may_move(self, share: Share) -> bool:
        """A member that has lost all others holds still while their moves could still update it."""
        if share.owned_since and self.had_company and not share.followers:
            return self.clock - share.owned_since[1] > LOGGED * self.period
        return True

    # Sealing

    def seal(self, clock: int) -> bool:
        """Ask that nothing moves until the clock has passed a step. Return whether that is so.

        Members that get this answer for the same step, with no later one taken, have the same bits.
        """
        self._seal = max(self._seal, clock)
        self.work()
        return all(share.copy.valid and share.copy.sealed >= clock for share in self.shares)

    def _spread_seal(self, share: Share, clock: int) -> None:
        if clock > share.copy.sealed:
            share.copy.sealed = clock
            for link in sorted(share.followers):
                self.send(link, wire.Sealed(share.copy.number, clock))
