"""The state that a campaign needs only until it closes, and what each event does to it."""

from collections import OrderedDict, deque
from importlib.util import find_spec
from operator import attrgetter
from typing import assert_never

from msgspec import Struct, field
from msgspec.structs import replace

from streamauction.auction.account import Account, AccountState
from streamauction.auction.bids import BidKey
from streamauction.auction.command_log import CommandLog
from streamauction.auction.events import (
    Amended,
    Awarded,
    AwardEnd,
    ClockSetBack,
    Closed,
    Closing,
    Commanded,
    Decided,
    Delivered,
    DeliveredLate,
    DeliveryHeld,
    Event,
    FinalTerms,
    Held,
    Interrupted,
    Lapsed,
    ObservationEnded,
    Opened,
    Paused,
    Resumed,
    StepFinished,
    TasksChanged,
    Voided,
)
from streamauction.auction.market import Market, TaskChanges
from streamauction.auction.phases import Phase, Trigger, after
from streamauction.auction.sealed import SealedBids
from streamauction.auction.settings import CampaignSettings
from streamauction.auction.totals import Totals
from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.rule import Bid, OnlineRule, RuleState, Win

GRACE_MS = 60_000
"""For how long no award lapses after an interruption, unless `deliver_within` is shorter."""


class OpenAwards(dict[BidKey, Awarded]):
    """In the order in which they were made. Change it only by `add` and `end`."""

    def __init__(self) -> None:
        super().__init__()
        self.grace_ends_ms: int | None = None
        self._queues: list[OrderedDict[BidKey, Awarded]] = []
        """Each is in the order of its deadlines. A shorter `deliver_within` starts another."""

    def add(self, award: Awarded) -> None:
        key, queues = award.bid.key(award.campaign), self._queues
        if not queues or next(reversed(queues[-1].values())).deliver_by_ms > award.deliver_by_ms:
            queues.append(OrderedDict())
        self[key] = queues[-1][key] = award

    def end(self, key: BidKey) -> Awarded:
        for place, queue in enumerate(self._queues):
            if queue.pop(key, None) and not queue:
                del self._queues[place]
        return self.pop(key)

    @property
    def first_due(self) -> Awarded:
        if len(self._queues) == 1:
            return next(iter(self._queues[0].values()))
        return min((next(iter(q.values())) for q in self._queues), key=attrgetter("deliver_by_ms"))

    @property
    def next_lapse_ms(self) -> int | None:
        if not self:
            return None
        deadline_ms, grace_ends_ms = self.first_due.deliver_by_ms, self.grace_ends_ms
        return deadline_ms if grace_ends_ms is None else max(deadline_ms, grace_ends_ms)


class Sample(Struct, frozen=True, array_like=True, gc=False):
    """A point of the status page's plots. The order of the fields is stored."""

    time_ms: int
    paid: int
    reserved: int
    lapsed: int
    coverage: int
    """In ten-thousandths. It is the mean of its step, or long steps would beat against the day."""
    looks: int = 1


class LiveState(Struct):
    """The field names are part of a stored snapshot."""

    terms: str
    phase: Phase
    closing: bool
    account: AccountState
    rule: RuleState
    held: list[Held | DeliveryHeld]
    awards: list[Awarded]
    grace_ends_ms: int | None
    history: list[Sample] = []
    task_changes: TaskChanges = {}
    commands: CommandLog = field(default_factory=CommandLog)


class LiveCampaign:
    def __init__(
        self, terms: str, market: Market, settings: CampaignSettings, totals: Totals
    ) -> None:
        self.terms = terms
        """As they were opened, in JSON."""
        self.market = market
        self.account = Account(settings, totals, market.terms.valuation)
        self.account.retired = frozenset(market.retired.values())
        self.rule = _rule_for(self.account, market)
        self.awards = OpenAwards()
        self.held: deque[Held | DeliveryHeld] = deque()
        self.held_bids: set[BidKey] = set()
        """Those that a delivery could be waiting for."""
        self.closing = False
        self.history: list[Sample] = []
        self.commands = CommandLog()
        if isinstance(self.rule, SealedBids):
            self.phase = Phase.COLLECTING
        else:
            self.phase = Phase.OBSERVING if self.rule.observing else Phase.DECIDING

    @property
    def has_enough(self) -> bool:
        """Whether the rule has all the winners that it wants, and none can lapse."""
        return self.rule.full and not self.awards

    @property
    def task_changes(self) -> TaskChanges:
        return self.market.task_changes

    def awaits(self, key: BidKey) -> bool:
        """Whether the bid has an open award, or is held and may yet get one."""
        return key in self.awards or key in self.held_bids

    def apply(self, event: Event) -> None:
        """The only way in which the state changes, apart from a rule's own as it decides."""
        account, timeline = self.account, self.account.timeline
        match event:
            case Decided() | Awarded():
                self._judged(event)
            case Delivered() | Lapsed() | Voided():
                self._award_ended(event)
            case Held():
                account.usage.count_bid(event.bid.gateway, event.time_ms)
                self._hold(event)
            case DeliveryHeld():
                self._hold(event)
            case Opened():
                timeline.opened_ms = event.time_ms
            case Amended():
                account.settings = event.settings
            case TasksChanged():
                self._change_tasks(event.changes)
            case Commanded():
                self.commands.add(event.record)
            case ClockSetBack():
                self._set_back(event.time_ms)
            case DeliveredLate() | FinalTerms():
                pass
            case Paused():
                timeline.paused_ms = event.time_ms
            case Resumed():
                if timeline.paused_ms is not None:
                    timeline.pauses.append((timeline.paused_ms, event.time_ms))
                timeline.paused_ms = None
            case Interrupted():
                grace_ms = min(GRACE_MS, account.settings.deliver_within_ms or 0)
                self.awards.grace_ends_ms = event.time_ms + grace_ms
            case ObservationEnded():
                self._move(Trigger.SEEN_ENOUGH)
            case StepFinished():
                self.rule.adopt(event.built)
                self._move(Trigger.BUILT)
            case Closing():
                self.closing = True
                if self.phase is Phase.COLLECTING:
                    self._move(Trigger.SEALED)
                    self._seal()
            case Closed():
                self._move(Trigger.LAST_AWARD_ENDED)
                return
            case _:
                assert_never(event)
        is_over = self.closing or (self.rule.full and not self.awards)
        if is_over and not self.held and self.phase is not Phase.DELIVERING:
            self._move(Trigger.LAST_BID_DECIDED)

    def snapshot(self) -> LiveState:
        return LiveState(
            terms=self.terms,
            phase=self.phase,
            closing=self.closing,
            account=self.account.snapshot(),
            rule=self.rule.snapshot(),
            held=list(self.held),
            awards=list(self.awards.values()),
            grace_ends_ms=self.awards.grace_ends_ms,
            history=self.history,
            task_changes=self.task_changes,
            commands=self.commands,
        )

    def resume(self, state: LiveState) -> None:
        self.phase, self.closing = state.phase, state.closing
        self.account.resume(state.account)
        self.rule.resume(state.rule)
        self.history, self.commands = state.history, state.commands
        for award in state.awards:
            self.awards.add(award)
            self.account.count_awaited(award.bid, 1)
        self.awards.grace_ends_ms = state.grace_ends_ms
        for held in state.held:
            self._hold(held)
        if self.phase is Phase.BUILDING:
            self._seal()

    def _judged(self, event: Decided | Awarded) -> None:
        account, bid = self.account, event.bid
        if account.timeline.first_bid_ms is None:
            account.timeline.first_bid_ms = event.time_ms
        if not isinstance(event, Decided):
            self.awards.add(event)
            account.reserve(event)
        elif event.payment is not None:
            account.pay_on_promise(bid, event.payment, event.time_ms)
        if event.was_held:
            self.held_bids.discard(bid.key(event.campaign))
            self._next_held()
        else:
            account.usage.count_bid(bid.gateway, event.time_ms)
        if self.rule.seen_enough and self.phase is Phase.OBSERVING:
            self._move(Trigger.SEEN_ENOUGH)

    def _award_ended(self, end: AwardEnd) -> None:
        award = self.awards.end(end.bid.key(end.campaign))
        bid = Bid(award.bid.tasks, award.bid.amount)
        missed = end.missed if isinstance(end, Delivered) else bid.tasks
        self.account.end_award(award, end, missed)
        win = Win(bid, award.time_ms, award.reserved, award.memo, award.forfeits)
        self.rule.end_award(win, missed, end.time_ms)
        if isinstance(end, Delivered) and end.was_held:
            self._next_held()

    def _change_tasks(self, changes: TaskChanges) -> None:
        account = self.account
        self.market = market = self.market.changed(changes)
        account.settings = replace(account.settings, task_count=market.wanted_count)
        account.retired = frozenset(market.retired.values())
        account.revalue(market.terms.valuation, self.awards.values())
        self.rule.revalue()

    def _set_back(self, time_ms: int) -> None:
        """What the wrong clock put later than this now counts as having happened at this time."""
        latest_ms = time_ms + (self.account.settings.deliver_within_ms or 0)
        self.account.set_back(time_ms, self.awards.values())
        self.rule.set_back(time_ms)
        awards, self.awards = self.awards, OpenAwards()
        for award in awards.values():
            if award.time_ms > time_ms or award.was_held:
                due_ms = min(award.deliver_by_ms, latest_ms)
                award = replace(award, time_ms=min(award.time_ms, time_ms), deliver_by_ms=due_ms)
            self.awards.add(award)
        self.held = deque(replace(e, time_ms=min(e.time_ms, time_ms)) for e in self.held)
        self.history[:] = [sample for sample in self.history if sample.time_ms <= time_ms]

    def _hold(self, event: Held | DeliveryHeld) -> None:
        self.held.append(event)
        if isinstance(event, Held) and self.market.terms.on_delivery:
            self.held_bids.add(event.bid.key(event.campaign))

    def _next_held(self) -> None:
        held = self.held
        held.popleft()
        while held and isinstance(first := held[0], DeliveryHeld):
            if BidKey(first.campaign, first.user, first.offer) in self.awards:
                break
            held.popleft()

    def _seal(self) -> None:
        if isinstance(self.rule, SealedBids):
            # Bids that came after the close are held too, only to keep their turn.
            bids = (e.bid for e in self.held if isinstance(e, Held) and e.phase != Phase.CLOSED)
            self.rule.seal([Bid(bid.tasks, bid.amount) for bid in bids])

    def _move(self, trigger: Trigger) -> None:
        self.phase = after(self.phase, trigger)


def _rule_for(account: Account, market: Market) -> OnlineRule:
    name = account.settings.mechanism
    mechanism = MECHANISMS[name]
    if mechanism.needs and find_spec(mechanism.needs) is None:
        raise RefusedError(
            "unavailable",
            f"{name} needs {mechanism.needs}: install streamauction[analysis]",
            account.settings.campaign,
        )
    if mechanism.sealed:
        return SealedBids(mechanism.sealed_rule(), market.terms.valuation, account)
    return mechanism.online_rule(market.terms, account)
