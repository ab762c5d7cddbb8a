"""Fits trips to a campaign that is not changed: into its dates, and behind its gateways."""

from dataclasses import dataclass, replace
from itertools import count, cycle

from streamauction.auction.settings import CampaignSettings
from streamauction.errors import StreamAuctionError
from streamauction.forecast.journeys import Journey, Journeys
from streamauction.messages.durations import DAY_MS
from streamauction.messages.limits import NAME_CHARACTERS_MAX
from streamauction.messages.moments import from_ms
from streamauction.printable import counted

DAYS_MAX = 366
TRIPS_MAX = 1_000_000

_USUAL_DAYS = 28
_USUAL_TRIPS = 6000
_MORNING_MS, _WAKING_MS = DAY_MS // 4, DAY_MS * 2 // 3


@dataclass(frozen=True)
class Schedule:
    trips: list[tuple[int, Journey]]
    """Each with the time at which it starts, in order."""
    start_ms: int
    end_ms: int
    made_up: list[str]
    left_out: list[str]

    @property
    def days(self) -> float:
        return (self.end_ms - self.start_ms) / DAY_MS


def schedule_of(
    journeys: Journeys, settings: CampaignSettings, days: int | None, now_ms: int
) -> Schedule:
    """A day is 24 hours. With no `days`, the trips are repeated only towards a close."""
    made_up, left_out = list(journeys.made_up), list(journeys.left_out)
    recorded = _dated(
        _behind_gateways(journeys.trips, settings, made_up), settings, now_ms, made_up
    )
    first_ms, last_ms = recorded[0][0], recorded[-1][0]
    period_days = (last_ms - first_ms) // DAY_MS + 1
    shift_ms = _shift_ms([at_ms for at_ms, _ in recorded], settings, now_ms)
    if shift_ms:
        made_up.append(f"The dates: the trips were moved to {from_ms(first_ms + shift_ms):%F} on.")
    start_ms = first_ms + shift_ms if settings.opens_ms is None else settings.opens_ms
    if days is None:
        repeats = min(_USUAL_DAYS // period_days, _USUAL_TRIPS // len(recorded))
        goes_on = settings.users_return and settings.closes_ms is not None
        days = min(DAYS_MAX, period_days * (max(1, repeats) if goes_on else 1))
    end_ms = min(start_ms + days * DAY_MS, settings.closes_ms or start_ms + days * DAY_MS)
    if (
        settings.users_return
        and len(recorded) * (end_ms - start_ms) > TRIPS_MAX * period_days * DAY_MS
    ):
        raise StreamAuctionError(f"that is over the limit of {TRIPS_MAX:,} trips; lower --days")
    trips: list[tuple[int, Journey]] = []
    unused = set(range(len(recorded)))
    for round_ in count() if settings.users_return else [0]:
        offset_ms = shift_ms + round_ * period_days * DAY_MS
        if first_ms + offset_ms >= end_ms:
            break
        for number, (at_ms, trip) in enumerate(recorded):
            if start_ms <= at_ms + offset_ms < end_ms:
                unused.discard(number)
                offer = f"{round_}+{trip.offer}"[:NAME_CHARACTERS_MAX] if round_ else trip.offer
                trips.append((at_ms + offset_ms, replace(trip, offer=offer)))
    if len(trips) > len(recorded) - len(unused):
        made_up.append(
            f"Every day after the first {period_days:,}: the same people make the same trips again."
            if period_days > 1
            else "Every day after the first: the same people make the same trips again."
        )
    if unused:
        left_out.append(f"{counted(len(unused), 'trip')} outside the days of this forecast.")
    if not any(trip.tasks for _, trip in trips):
        raise StreamAuctionError("no trip reaches the campaign's tasks in these days; raise --days")
    return Schedule(trips, start_ms, end_ms, made_up, left_out)


def _shift_ms(times: list[int], settings: CampaignSettings, now_ms: int) -> int:
    """By whole days where that is possible, so that rush hours and nights stay where they are."""
    opens_ms, first_ms = settings.opens_ms, times[0]
    deadline_ms = settings.observe_until_ms or settings.closes_ms
    if opens_ms is not None:
        day_ms = opens_ms
        fits = opens_ms <= first_ms < opens_ms + DAY_MS
    elif deadline_ms is None:
        return 0
    elif deadline_ms > now_ms:
        day_ms, fits = now_ms, now_ms <= first_ms < deadline_ms
    else:
        day_ms, fits = deadline_ms - 1 - (times[-1] - first_ms), first_ms < deadline_ms
    shift_ms = 0 if fits else (day_ms // DAY_MS - first_ms // DAY_MS) * DAY_MS
    moved = (at_ms + shift_ms for at_ms in times)
    if any((opens_ms or 0) <= at_ms < (settings.closes_ms or at_ms + 1) for at_ms in moved):
        return shift_ms
    next_day_ms = first_ms + shift_ms + DAY_MS
    is_open_then = opens_ms is not None and next_day_ms < (settings.closes_ms or next_day_ms + 1)
    return shift_ms + DAY_MS if is_open_then else day_ms - first_ms


def _dated(
    trips: list[Journey], settings: CampaignSettings, now_ms: int, made_up: list[str]
) -> list[tuple[int, Journey]]:
    dated = [(trip.start_ms, trip) for trip in trips if trip.start_ms is not None]
    if undated := [trip for trip in trips if trip.start_ms is None]:
        day_ms = min((at_ms for at_ms, _ in dated), default=settings.opens_ms or now_ms)
        first_ms, length_ms = day_ms - day_ms % DAY_MS + _MORNING_MS, _WAKING_MS
        if not dated and settings.opens_ms is not None:
            first_ms = max(first_ms, settings.opens_ms)
        if settings.closes_ms is not None and settings.closes_ms > first_ms:
            length_ms = min(length_ms, settings.closes_ms - first_ms)
        dated += [(first_ms + length_ms * n // len(undated), t) for n, t in enumerate(undated)]
        what = counted(len(undated), "trip")
        made_up.append(f"The times of {what} with none: they are spread evenly over the first day.")
    return sorted(dated, key=lambda pair: pair[0])


def _behind_gateways(
    trips: list[Journey], settings: CampaignSettings, made_up: list[str]
) -> list[Journey]:
    """Each person bids through a gateway that the campaign lets in, under a name that it takes."""
    limits = settings.limits
    if limits is None or not (limits.gateways or limits.own_users):
        return trips
    listed = limits.gateways or frozenset()
    usual = sorted(listed - {settings.confirmed_by} or listed) or ["gateway"]
    dealing, dealt, placed = cycle(usual), dict[str, str](), []
    for trip in trips:
        owner, colon, _ = trip.user.partition(":")
        gateway = trip.gateway or (owner if colon and limits.own_users else None)
        if gateway is None or (listed and gateway not in listed):
            gateway = dealt[trip.user] = dealt.get(trip.user) or next(dealing)
        is_foreign = limits.own_users and (not colon or owner != gateway)
        user = f"{gateway}:{trip.user}"[:NAME_CHARACTERS_MAX] if is_foreign else trip.user
        placed.append(replace(trip, user=user, gateway=gateway))
    if dealt and len(usual) > 1:
        made_up.append(f"The gateways: people are dealt in turn to the campaign's {len(usual):,}.")
    return placed
