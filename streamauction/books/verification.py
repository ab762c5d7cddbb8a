"""Recomputes a campaign from its recorded inputs, and holds the journal to the result."""

from collections import Counter, deque
from decimal import Decimal
from typing import Any, assert_never

from msgspec import to_builtins
from msgspec.structs import asdict, replace
from pydantic_core import from_json

from streamauction.auction import events
from streamauction.auction.events import (
    Amended,
    Awarded,
    Closed,
    DecisionEvent,
    Event,
    Opened,
    StepFinished,
)
from streamauction.auction.inputs import Adopt, Open
from streamauction.auction.machine import Machine
from streamauction.auction.sealed import SealedBids
from streamauction.auction.settings import CampaignSettings
from streamauction.auction.state import CampaignState, Snapshot
from streamauction.books.reading import opening_of
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.journal.codec import decode_snapshot, encode_snapshot, kind_of
from streamauction.journal.store import Journal
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.rule import Built
from streamauction.messages.campaign import STORED, Campaign
from streamauction.messages.control import CampaignStatus
from streamauction.messages.durations import DAY_MS
from streamauction.printable import shown_name

Pot = tuple[str] | tuple[str, int] | tuple[str, int, str]
"""A budget or limit by its name, with the day and the party that it counts for."""
_MovesNoMoney = (
    events.Held | events.DeliveredLate | events.Closing | events.PublicChange | events.QuietEvent
)
_REASONS = ("value", "added_value", "capped_by")
_Published = DecisionEvent | Awarded | Closed


class DiscrepancyError(StreamAuctionError):
    """The journal says something that its own inputs do not lead to."""


def verify(journal: Journal, campaign: str) -> CampaignStatus:
    """Raises at the first discrepancy, and otherwise returns where the campaign stands."""
    opened = opening_of(journal, campaign)
    if opened.number != 1:
        raise DiscrepancyError("entry 1 is missing")
    _check_opening(opened)
    origin, _ = journal.recovery(campaign)
    restart = _Restart(origin) if isinstance(origin, Snapshot) else None
    recomputation, spending = _Recomputation(opened), _Spending(opened.settings)
    for number, recorded in enumerate(journal.events(campaign, after=1), 2):
        if recorded.number != number:
            raise DiscrepancyError(f"entry {number} is missing")
        recomputation.match(recorded)
        if fault := spending.fault_in(recorded):
            raise DiscrepancyError(f"{_named(recorded)} {fault}")
        if restart:
            restart.follow(recorded)
    state = recomputation.finish()
    if restart and (fault := restart.fault_beside(state)):
        raise DiscrepancyError(fault)
    return state.status()


def _check_opening(opened: Opened) -> None:
    terms = Campaign.model_validate_json(opened.terms, context=STORED)
    terms = terms.model_copy(update={"decimals": opened.settings.decimals})
    if CampaignSettings.of(terms, opened.settings.resolution) != opened.settings:
        raise DiscrepancyError("the campaign is booked with other terms than it was opened with")


class _Recomputation:
    """Steps a fresh machine through the journal's own sequence, so event matches event."""

    def __init__(self, opened: Opened) -> None:
        self._made: deque[Event] = deque()
        self._machine = Machine(CampaignState.restore(opened), self._made.append)

    def match(self, recorded: Event) -> None:
        if not self._made:
            try:
                self._cause(recorded)
            except RefusedError as refusal:
                cause = f"{_named(recorded)} should have been refused: {refusal.message}"
                raise DiscrepancyError(cause) from None
        if not self._made or type(self._made[0]) is not type(recorded):
            what = f"entry {recorded.number} ({kind_of(recorded)})"
            raise DiscrepancyError(f"{what} follows from nothing")
        _compare(recorded, self._made.popleft())

    def finish(self) -> CampaignState:
        if self._made:
            raise DiscrepancyError(f"the journal lacks its last entry ({kind_of(self._made[0])})")
        return self._machine.state

    def _cause(self, recorded: Event) -> None:
        """Give the machine the input that must have led to this event."""
        cause, time_ms = events.cause_of(recorded, self._machine.state.settings)
        if isinstance(cause, Adopt):
            self._build(cause.built, time_ms)
        elif not isinstance(cause, Open):
            self._machine.handle(cause, time_ms)

    def _build(self, recorded: Built, time_ms: int) -> None:
        machine, live = self._machine, self._machine.state.live
        if live is None or not (step := machine.slow_step()):
            return
        if isinstance(live.rule, SealedBids):
            # Whether a solver ran out of time is an input, so the recorded rule is used.
            live.rule.settle_by(MECHANISMS[recorded["rule"]].sealed_rule())
        built = step()
        if notice := built.get("notice"):
            raise StreamAuctionError(f"cannot recompute the winners: {notice}")
        machine.handle(Adopt(built), time_ms)


def _compare(recorded: Event, made: Event) -> None:
    if recorded == made:
        return
    if isinstance(recorded, _Published) and isinstance(made, _Published):
        said, expected = from_json(recorded.body), from_json(made.body)
        for key in sorted((said.keys() | expected.keys()) - {"closed_at"}):
            if said.get(key) != expected.get(key):
                raise DiscrepancyError(
                    f"{_named(recorded)} has {key} {said.get(key)}; "
                    f"it should be {expected.get(key)}"
                )
    booked, right = _booking(recorded), _booking(made)
    if right.get("memo") is None:
        booked.pop("memo", None)  # Format 1 has some that no rule needs any more.
    if isinstance(recorded, events.Decided | Awarded):
        # Before format 3, these were not kept.
        absent = [name for name in _REASONS if booked.get(name) is None]
        booked = {name: field for name, field in booked.items() if name not in absent}
    for field in (field for field in booked if booked[field] != right[field]):
        raise DiscrepancyError(f"{_named(recorded)} is booked otherwise than it follows ({field})")


def _booking(event: Event) -> dict[str, object]:
    """The clock also runs between events, so it is unknown for those that no input causes."""
    fields = asdict(event) | {"body": None}
    if isinstance(event, Closed):
        return fields | {"time_ms": None, "totals": replace(event.totals, closed_ms=None)}
    if isinstance(event, StepFinished):
        return fields | {"time_ms": None, "built": event.built | {"notice": None}}
    is_untimed = isinstance(event, events.Closing | events.FinalTerms)
    return fields | {"time_ms": None} if is_untimed else fields


def _named(event: Event) -> str:
    if isinstance(event, DecisionEvent):
        return f"decision {event.seq} ({shown_name(event.bid.user)})"
    if isinstance(event, Awarded):
        return f"the award in entry {event.number} ({shown_name(event.bid.user)})"
    return (
        "the summary" if isinstance(event, Closed) else f"entry {event.number} ({kind_of(event)})"
    )


class _Spending:
    """Adds up what a campaign has published, and holds it to the budgets.

    It shares nothing with the auction's own account, so a fault in that cannot hide itself.
    """

    def __init__(self, settings: CampaignSettings) -> None:
        self._settings = settings
        self._committed = Counter[Pot]()
        self._awards: dict[str, tuple[int, list[Pot]]] = {}
        self._paid = 0

    def fault_in(self, event: Event) -> str | None:
        """Takes the next event, and says what is wrong with it."""
        if isinstance(event, DecisionEvent):
            if event.payment is not None or self._awards:
                return self._book(event)
        elif isinstance(event, Awarded):
            return self._book(event)
        elif isinstance(event, Closed):
            if self._minor(from_json(event.body)["total_owed"]) != self._paid:
                return "owes another total than the decisions add up to"
        elif isinstance(event, Amended):
            self._settings = event.settings
        elif isinstance(event, events.ClockSetBack):  # Each day's sums start again.
            self._committed = Counter({("budget",): self._committed["budget",]})
            self._awards = {bid: (a, [("budget",)]) for bid, (a, _) in self._awards.items()}
        elif not isinstance(event, _MovesNoMoney):
            assert_never(event)
        return None

    def _book(self, event: Awarded | DecisionEvent) -> str | None:
        published = from_json(event.body)
        amount = self._minor(published["payment"] or "0")
        if not isinstance(event, Awarded):
            self._paid += amount
        if award := self._awards.pop(published["id"], None):
            awarded, pots = award
            self._committed.subtract(dict.fromkeys(pots, awarded - amount))
            return "pays more than was awarded" if amount > awarded else None
        allowed = self._allowed(event.time_ms // DAY_MS, published["user"], event.bid.gateway)
        if isinstance(event, Awarded):
            self._awards[published["id"]] = amount, list(allowed)
        # An amendment may have left a pot overfull, and then only adding to it is wrong.
        for pot, most in allowed.items() if amount else ():
            self._committed[pot] += amount
            if most is not None and self._committed[pot] > most:
                return f"goes over {pot[0]}"
        return None

    def _allowed(self, day: int, user: str, gateway: str) -> dict[Pot, int | None]:
        settings, limits = self._settings, self._settings.limits
        return {
            ("budget",): settings.budget,
            ("budget_per_day", day): settings.budget_per_day,
            ("paid_per_user", day, user): limits.paid_per_user if limits else None,
            ("paid_per_gateway", day, gateway): limits.paid_per_gateway if limits else None,
        }

    def _minor(self, amount: str) -> int:
        return int(Decimal(amount).scaleb(self._settings.decimals))


class _Restart:
    """Checks that a restart from a snapshot would lead to the state that the events give."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._number = snapshot.number
        self._state = CampaignState.restore(snapshot)

    def follow(self, event: Event) -> None:
        if event.number > self._number:
            self._state.replay(event)

    def fault_beside(self, recomputed: CampaignState) -> str | None:
        """After the last event."""
        if recomputed.number < self._number:
            return f"entry {recomputed.number + 1} is missing, as the snapshot shows"
        now_ms = max(self._state.now_ms, recomputed.now_ms)
        stored, expected = _contents(self._state, now_ms), _contents(recomputed, now_ms)
        for part in expected.keys() | stored.keys():
            if stored.get(part) != expected.get(part):
                return f"the snapshot after entry {self._number} differs from the events ({part})"
        return None


def _contents(state: CampaignState, now_ms: int) -> dict[str, Any]:
    """Without what time alone changes, as time also passes between events."""
    snapshot = state.snapshot()
    if snapshot is None:
        return {"totals": state.totals}
    copy = decode_snapshot(encode_snapshot(snapshot))
    copy.live.account.usage.expire_misses(now_ms)
    copy.live.history = []  # The status page's, which no event makes.
    return {"terms and limits": copy.settings, "totals": copy.totals, **to_builtins(copy.live)}
