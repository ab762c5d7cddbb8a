"""Tells a command that comes again from a new one, so that none takes effect twice.

A refused command is remembered too. Read again later, it might no longer be refused.
"""

import re
from hashlib import blake2b
from math import inf

from msgspec.structs import replace

from streamauction.auction.command_log import CommandLog, CommandRecord
from streamauction.brokers.interface import Inbound
from streamauction.messages.durations import HOUR_MS
from streamauction.service.shard_state import ShardState

# A script may send `"request": "nightly"` every night, and mean it each time.
_PLAIN_NAME_LASTS_MS = 12 * HOUR_MS
_holds_uuid = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.IGNORECASE).search
_UNOPENED_MAX = 100
_OVERTAKEN = "not_allowed", "a later command was obeyed first; give this one again as a new request"


def record_of(inbound: Inbound, request: str | None, now_ms: int) -> CommandRecord:
    record = CommandRecord(
        _digest(inbound.payload), packet_id=inbound.packet_id or None, place=inbound.place
    )
    if request is None:
        return record
    if _holds_uuid(request):
        return replace(record, name=_digest(request.encode()))
    name = _digest(repr((inbound.sender, request)).encode())
    return replace(record, name=name, name_expires_ms=now_ms + _PLAIN_NAME_LASTS_MS)


class Repeats:
    def __init__(self, state: ShardState) -> None:
        self._state = state
        self._unopened: dict[str, CommandLog] = {}
        """Commands for campaigns that there are not. They are stored if one is opened."""

    def first_of(
        self, campaign: str, record: CommandRecord, now_ms: int, *, is_reread: bool
    ) -> CommandRecord | None:
        """How the command was answered, if it has come before."""
        log = self._log_of(campaign)
        if log is None:
            return None
        if record.place and (
            log.has_passed(record.place)
            or (is_reread and self._is_from_before(campaign, log, record.place))
        ):
            return next((first for first in log.latest if first.place == record.place), record)
        first = _by_name(log, record, now_ms)
        if first is None and is_reread and not record.place:
            first = _by_packet(log, record)
        if first and record.place:
            self.note(campaign, CommandRecord("", place=record.place, refusal=first.refusal))
        return first

    def note(self, campaign: str, record: CommandRecord) -> None:
        if machine := self._state.machines.get(campaign):
            machine.handle(record, machine.state.now_ms)
            return
        self._unopened.setdefault(campaign, CommandLog()).add(record)
        if len(self._unopened) > _UNOPENED_MAX:
            del self._unopened[next(iter(self._unopened))]

    def note_opening(self, campaign: str) -> None:
        for record in self._unopened.pop(campaign, CommandLog()).latest:
            self.note(campaign, record)

    def _log_of(self, campaign: str) -> CommandLog | None:
        """No command changes a campaign that has closed."""
        machine = self._state.machines.get(campaign)
        return machine.state.live.commands if machine and machine.state.live else None

    def _is_from_before(self, campaign: str, log: CommandLog, place: tuple[int, int, int]) -> bool:
        """Before format 3 no command was recorded, and only the time can tell."""
        partition, _, sent_ms = place
        found_ms = self._state.found_at_ms.get(campaign)
        return partition not in log.read_to and found_ms is not None and sent_ms <= found_ms


def _by_name(log: CommandLog, record: CommandRecord, now_ms: int) -> CommandRecord | None:
    places = [
        place
        for place, other in enumerate(log.latest)
        if record.name and other.name == record.name and now_ms < (other.name_expires_ms or inf)
    ]
    # A name that has been given to several commands names none.
    if not places or any(log.latest[place].body != record.body for place in places):
        return None
    latest = log.latest[places[-1]]
    if not (latest.refusal and latest.refusal[0] == "busy"):
        return latest
    # Its sender was told to ask again, which must not put it after a later command.
    is_overtaken = any(later.body and not later.refusal for later in log.latest[places[0] :])
    return replace(latest, refusal=_OVERTAKEN) if is_overtaken else None


def _by_packet(log: CommandLog, record: CommandRecord) -> CommandRecord | None:
    """MQTT's broker sends a message again under its first packet id, or else it is retained."""
    same = (other for other in reversed(log.latest) if other.body == record.body)
    return next((other for other in same if record.packet_id in (None, other.packet_id)), None)


def _digest(content: bytes) -> str:
    return blake2b(content, digest_size=8).hexdigest()
