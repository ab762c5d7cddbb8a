"""Puts a backup's journal in service, so that no payment is made twice and none is missed.

A store that is still sound is newer than its backup, and is kept. Decisions that were made since
the backup were promised to people, so wherever they can still be read they join the stores.
"""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from tempfile import TemporaryDirectory

from pydantic import ValidationError
from pydantic_core import to_json

from streamauction.auction.bids import BidKey
from streamauction.auction.events import (
    Amended,
    Closed,
    Closing,
    DecisionEvent,
    Event,
    Opened,
    Paused,
    Resumed,
    TasksChanged,
    Voided,
)
from streamauction.backups import copying
from streamauction.brokers.registry import broker_for
from streamauction.brokers.settings import BrokerSettings
from streamauction.concurrency import run
from streamauction.errors import StreamAuctionError
from streamauction.gateway.store import GATEWAY_FILE
from streamauction.journal.lock import sole_writer
from streamauction.journal.schema import FILE_NAME, JournalError, put_in_place
from streamauction.journal.store import Journal
from streamauction.messages.moments import format_ms, from_ms, now_ms
from streamauction.messages.replies import Decision
from streamauction.paying.payout.debts import take_in_forgotten
from streamauction.paying.payout.runs import PAYOUT_STORE, CurrencySums
from streamauction.paying.webhooks.post_queue import FORWARD_STORE, PostQueue
from streamauction.stores import locked

_LOCK_WAIT_S = 2.0
_FORGOTTEN_BY_A_STORE = {
    PAYOUT_STORE.mark: "later runs, corrections, holds and erasures, so `payout` will ask first",
    FORWARD_STORE.mark: "any later --after, and later posts, which come again with the same ids",
}
_FORGOTTEN_BY_A_GATEWAY = "later readings, invitations, revoked tokens and erasures"


@dataclass(frozen=True)
class _Store:
    path: Path
    mark: bytes
    copy: Path | None
    """The checked backup that takes its place. None if it is sound."""


class Restore(ExitStack):
    """`prepare` checks everything and says what is forgotten. Only `carry_out` changes anything."""

    def __init__(
        self,
        folder: Path,
        data: Path,
        kafka: BrokerSettings | None,
        say: Callable[[str], None],
        warn: Callable[[str], None],
    ) -> None:
        super().__init__()
        self._folder, self._data, self._kafka = folder, data, kafka
        self._say, self._warn = say, warn
        self._stores: list[_Store] = []
        self._in_topic: set[str] = set()
        self._backup = self.enter_context(closing(Journal.read_only(folder)))
        self._forgotten = self.enter_context(closing(sqlite3.connect("")))
        self._forgotten.execute(
            "CREATE TABLE accepted (id TEXT UNIQUE, body BLOB, time_ms INTEGER)"
        )
        self._aside = f"replaced-{from_ms(now_ms()):%Y%m%dT%H%M%S.%f}"[:-3]

    def prepare(self, stores: Sequence[Path]) -> None:
        if self._folder.resolve() == self._data.resolve():
            raise StreamAuctionError("--data is the backup itself; name the service's folder")
        if not self._kafka:
            self.enter_context(sole_writer(self._data))
        self._drafts = self._hidden_folder(None if self._kafka else self._data)
        copying.copy_journal(self._backup, self._drafts, self._warn)
        self._stores = list(map(self._looked_at, self._places_of(stores)))
        lasts = filter(None, map(self._backup.last_event, self._backup.campaigns()))
        self._backup_ms = max((event.time_ms for event in lasts), default=0)
        self._say(f"The backup is sound. Its last event is of {format_ms(self._backup_ms)}.")
        for campaign in self._backup.campaigns():
            if not self._backup.milestone(campaign, Closed):
                self._say(f"  {campaign!r} goes back to: {_standing_of(self._backup, campaign)}")
        if self._kafka:
            run(self._read_topic(self._kafka))
        else:
            self._read_replaced_journal()
        self._tell_of_money()
        for store in self._stores:
            forgets = _FORGOTTEN_BY_A_STORE.get(store.mark, _FORGOTTEN_BY_A_GATEWAY)
            fate = f"comes from the backup. It forgets {forgets}" if store.copy else "is kept"
            self._say(f"{store.path} {fate}.")

    def carry_out(self) -> None:
        """The journal goes last, so after a failure the same command finds all as it was."""
        for store in self._stores:
            working = store.copy or store.path
            if store.mark == PAYOUT_STORE.mark:
                self._tell_payout(working, is_restored=store.copy is not None)
            elif store.mark == FORWARD_STORE.mark:
                self._tell_forward(working)
            if store.copy:
                with locked(store.path, "command", _LOCK_WAIT_S):
                    self._replace(store.path, store.copy)
        if self._kafka:
            from streamauction.brokers.kafka.journal.restoring import load_journal

            run(load_journal(self._kafka, self._backup))
        else:
            self._replace(self._data / FILE_NAME, self._drafts / FILE_NAME)

    def _places_of(self, stores: Sequence[Path]) -> Iterable[Path]:
        places = copying.stores_by_name(stores)
        for saved in copying.stores_in(self._folder):
            beside = self._data / saved.name
            if saved.name not in places and not (beside.exists() or saved.name == GATEWAY_FILE):
                raise StreamAuctionError(
                    f"the backup has the store {saved.name}. Say with --store where it lives, "
                    "even if it is lost"
                )
            places.setdefault(saved.name, beside)
        return places.values()

    def _looked_at(self, path: Path) -> _Store:
        path.parent.mkdir(parents=True, exist_ok=True)
        trial = self._hidden_folder(path.parent) / path.name
        with locked(path, "`payout`, `forward` or `gateway`", _LOCK_WAIT_S):
            try:
                copying.copy_store(path, trial)
                return _Store(path, copying.mark_of(trial) or b"", None)
            except copying.DamageError as damage:
                if not (saved := self._folder / path.name).exists():
                    raise StreamAuctionError(
                        f"{damage}, and the backup has none of that name"
                    ) from None
                if path.exists():
                    self._warn(str(damage))
            finally:
                trial.unlink(missing_ok=True)
        copying.copy_store(saved, trial)
        return _Store(path, copying.mark_of(trial) or b"", trial)

    async def _read_topic(self, kafka: BrokerSettings) -> None:
        from streamauction.brokers.kafka.journal.restoring import check_vacant

        await check_vacant(kafka)
        async for body in broker_for(kafka).read_decisions():
            with suppress(ValidationError):
                decision = Decision.model_validate_json(body)
                self._in_topic.add(decision.campaign)
                self._note(decision, now_ms())
        self._say(
            "The auctioneer will read `arrivals` and `control` again, and decide and obey anew "
            "what came after the backup. Give again any command that `control` no longer keeps."
        )

    def _read_replaced_journal(self) -> None:
        unknown = (
            "Any later change is forgotten, such as a new budget, a blocked user, a pause or a "
            "close. Check the terms above, and give those commands again."
        )
        try:
            replaced = self.enter_context(closing(Journal.read_only(self._data)))
            campaigns = replaced.campaigns()
        except JournalError:
            return self._say(f"{self._data} has no journal that can be read. {unknown}")
        with closing(replaced):
            if (
                campaigns
                and self._backup.campaigns()
                and not {*campaigns} & {*self._backup.campaigns()}
            ):
                raise StreamAuctionError(
                    f"{self._data} has none of the backup's campaigns; check --data"
                )
            for campaign in campaigns:
                try:
                    self._read_campaign(replaced, campaign)
                except JournalError:
                    self._say(f"Not all of {campaign!r} can be read in {self._data}. {unknown}")
        return None

    def _read_campaign(self, replaced: Journal, campaign: str) -> None:
        last = self._backup.last_event(campaign)
        is_continued = last and next(replaced.events(campaign, last.number - 1), None) == last
        for event in replaced.events(campaign, last.number if last and is_continued else 0):
            if isinstance(event, DecisionEvent) and event.payment is not None:
                self._note(Decision.model_validate_json(event.body), event.time_ms)
            if command := _command_behind(event):
                self._say(f"Forgotten, of {format_ms(event.time_ms)}: {campaign!r} {command}")

    def _note(self, decision: Decision, time_ms: int) -> None:
        if decision.accepted:
            key = BidKey(decision.campaign, decision.user, decision.offer)
            known = self._backup.recall([key]).get(key)
            if not isinstance(known, DecisionEvent) or known.payment is None:
                row = decision.id, decision.encode(), time_ms
                self._forgotten.execute("INSERT OR IGNORE INTO accepted VALUES (?,?,?)", row)

    def _forgotten_decisions(self) -> Iterator[tuple[Decision, int]]:
        query = "SELECT body, time_ms FROM accepted ORDER BY rowid"
        for body, time_ms in self._forgotten.execute(query):
            yield Decision.model_validate_json(body), time_ms

    def _tell_of_money(self) -> None:
        sums: dict[str, CurrencySums] = {}
        for decision, _ in self._forgotten_decisions():
            own = sums.setdefault(decision.campaign, CurrencySums.of())
            own.add(decision.currency, decision.payment or Decimal(0))
        for campaign, own in sums.items():
            self._say(
                f"Forgotten: {own.count:,} accepted decisions of {campaign!r}, for {own}. They "
                "stay owed, but its budget no longer counts them."
            )
        if sums and not any(store.mark in _FORGOTTEN_BY_A_STORE for store in self._stores):
            self._warn("no --store is named, so neither `payout` nor `forward` learns of them")

    def _tell_payout(self, path: Path, is_restored: bool) -> None:
        with PAYOUT_STORE.writing(path, create=False) as database:
            take_in_forgotten(database, self._backup, self._forgotten_decisions(), self._warn)
            if is_restored:
                database.execute("INSERT INTO restored VALUES (?)", [self._backup_ms])
            database.commit()

    def _tell_forward(self, path: Path) -> None:
        """It gets what no broker will tell it, and then stands no later than the backup."""
        with FORWARD_STORE.writing(path, create=False) as database:
            queue = PostQueue(database)
            heard = {campaign: seq for campaign, (seq, _) in queue.heard().items()}
            for decision in self._beyond_the_broker():
                if decision.seq > heard.get(decision.campaign, 0):
                    queue.hear(decision)
            # On MQTT it has yet to hear what lies between its place and the end of the backup.
            places = {name: seq for name, (seq, _) in queue.heard().items()}
            for campaign, seq in places.items():
                last = self._backup.latest_decisions(campaign, 1)
                place = min(
                    seq if self._kafka else heard.get(campaign, 0), last[0].seq if last else 0
                )
                if place != seq:
                    queue.go_back(campaign, place)
            queue.commit()

    def _beyond_the_broker(self) -> Iterator[Decision]:
        """On MQTT, what was forgotten. On Kafka, the campaigns that a new cluster's topic lacks."""
        if not self._kafka:
            yield from (decision for decision, _ in self._forgotten_decisions())
            return
        for campaign in set(self._backup.campaigns()) - self._in_topic:
            for event in self._backup.decisions(campaign):
                yield Decision.model_validate_json(event.body)

    def _replace(self, path: Path, draft: Path) -> None:
        """What was there is kept, with its log, which would otherwise be applied to the copy."""
        files = [path.with_name(path.name + end) for end in ("", "-wal", "-shm", "-journal")]
        if present := [file for file in files if file.exists()]:
            (aside := path.with_name(self._aside)).mkdir(exist_ok=True)
            for file in present:
                file.rename(aside / file.name)
            self._say(f"The old {path.name} is now in {aside}. Delete it once all is well.")
        put_in_place(draft, path)

    def _hidden_folder(self, parent: Path | None) -> Path:
        return Path(self.enter_context(TemporaryDirectory(dir=parent, prefix=".restore-")))


def _standing_of(journal: Journal, campaign: str) -> str:
    terms = journal.latest(campaign, Opened, Amended)
    is_paused = isinstance(journal.latest(campaign, Paused, Resumed), Paused)
    assert isinstance(terms, Opened | Amended)
    return "paused, " * is_paused + _terms_of(terms)


def _terms_of(event: Opened | Amended) -> str:
    terms = {
        name: value for name, value in event.settings.amendable_terms().items() if value is not None
    }
    return to_json({"budget": None} | terms, exclude_none=True).decode()


def _command_behind(event: Event) -> str | None:
    match event:
        case Opened():
            return f"was opened with {_terms_of(event)}"
        case Amended():
            return f"was amended to {_terms_of(event)}"
        case TasksChanged():
            return "had its tasks changed"
        case Voided():
            return f"had the award of {event.bid.user!r} voided"
        case Paused() | Resumed() | Closing():
            return f"was {'closed' if isinstance(event, Closing) else type(event).__name__.lower()}"
    return None
