"""From the operator's table of people to their invitations. Nobody is enrolled twice."""

import json
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from hashlib import sha256
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import segno
from pydantic_core import to_json
from yarl import URL

from streamauction.errors import StreamAuctionError
from streamauction.files.sheet import Row, Sheet, decoded_text, has_no_value, is_rounded_id
from streamauction.files.source import FileError, quoted, read_chunks
from streamauction.files.table import Table, find_table
from streamauction.gateway import people
from streamauction.gateway.store import Database, fact, set_fact
from streamauction.messages.moments import now_ms
from streamauction.paying.payout.account_columns import (
    ACCOUNT_TITLES,
    holder_in,
    other_ibans,
    title_in,
)
from streamauction.paying.payout.accounts import (
    Address,
    UnpayableError,
    check_account,
    compact,
    is_outside_eea,
    read_bic,
)
from streamauction.paying.payout.runs import BankAccount

_PEOPLE_MAX = 100_000
_ROW_BYTES_MAX = 1 << 16
_TEXT_MAX = 256
_ROLES = "person|participant|member|rider|volunteer|employee|staff"


@dataclass(frozen=True)
class _Matching:
    pattern: str

    def __contains__(self, title: object) -> bool:
        return re.fullmatch(self.pattern, title_in(str(title))) is not None


_TITLES = {field: _Matching(pattern) for field, pattern in ACCOUNT_TITLES.items()} | {
    "name": _Matching(f"{ACCOUNT_TITLES['name']}|names|({_ROLES})(name)?"),
    "id": _Matching(f"({_ROLES}|user)(id|no|number)"),
}
_OF_THE_HOLDER = _TITLES.pop("of the holder")


class Entry(NamedTuple):
    """A row of the table."""

    name: str
    own_id: str | None = None
    holder: str | None = None
    iban: str | None = None
    bic: str | None = None
    address: str | None = None
    """As JSON. It is kept only where SEPA asks for it: for an account outside the EEA."""
    line: int = 0


class Invitation(NamedTuple):
    user: str
    name: str
    token: str
    link: str


def read_people(path: Path) -> list[Entry]:
    table = find_table(
        Sheet(read_chunks(path), _ROW_BYTES_MAX),
        path,
        _TITLES,
        lambda found: "name" in found or {"first name", "last name"} <= set(found),
    )
    if table is None:
        raise FileError(path, "needs a column named name, and may have id, iban and bic")
    if "holder" not in table.columns and {"iban", "account"} & table.columns.keys():
        for title in filter(_OF_THE_HOLDER.__contains__, table.titles):
            cause = f"does {quoted(title)} give the name for the bank? If so, call it holder"
            raise FileError(path, f"{cause}, and otherwise remove it")
    entries: dict[tuple[bool, str], Entry] = {}
    for row in table.rows:
        try:
            if (entry := _entry_in(row, table)) is None:
                continue
            key = (True, _folded_id(entry.own_id)) if entry.own_id else (False, _folded(entry.name))
            first = entries.setdefault(key, entry)
            if first is not entry and not entry.own_id:
                raise ValueError(f"line {first.line} has the same name; namesakes need an id each")
            if first[:-1] != entry[:-1]:
                raise ValueError(f"line {first.line} has the same id, with other details")
            if len(entries) > _PEOPLE_MAX:
                raise ValueError(f"a gateway takes up to {_PEOPLE_MAX:,} people")
        except (ValueError, UnpayableError) as error:
            raise FileError(path, str(error), row.line) from None
    names = Counter(_folded(entry.name) for entry in entries.values())
    for entry in entries.values():
        if names[_folded(entry.name)] > 1 and not entry.own_id:
            raise FileError(path, "has a namesake; namesakes need an id each", entry.line)
    if not entries:
        raise FileError(path, "names nobody")
    return list(entries.values())


def _entry_in(row: Row, table: Table) -> Entry | None:
    if row.too_long:
        raise ValueError(f"is over the limit of {_ROW_BYTES_MAX:,} bytes")
    table.check_shape(row)
    cells = {
        title: " ".join(decoded_text(row.cell(table.columns.get(title))).split())
        for title in _TITLES
    }
    name, first, last = cells["name"], cells["first name"], cells["last name"]
    # Beside a column of first names, "Name" often holds the family's.
    if first and last:
        name = name if first in name and last in name else f"{first} {last}"
    elif (first or last) not in name:
        name = f"{first} {name}".strip() if first else f"{name} {last}".strip()
    own_id, holder = (None if has_no_value(cells[t]) else cells[t] for t in ("id", "holder"))
    iban = compact(cells["iban" if "iban" in table.columns else "account"]) or None
    bic = read_bic(cells["bic"])
    if not iban and (row.is_total() or not (name or own_id)):
        return None
    if not name:
        raise ValueError("has no name")
    if any(len(text) > _TEXT_MAX for text in cells.values()):
        raise ValueError(f"has a cell of over {_TEXT_MAX} characters")
    if own_id and is_rounded_id(own_id):
        raise ValueError(f"a spreadsheet has rounded the id to {own_id}; save the ids as text")
    if iban and find_spec("schwifty"):  # Otherwise `payout` is the first to check it.
        check_account(BankAccount(name, iban, bic), in_sepa=False)
        for place in other_ibans(row.cells, iban):
            raise ValueError(f"has a second IBAN under {quoted(table.titles[place])}; keep one")
    address = {part: cells[part] for part in Address._fields}
    is_needed = iban and is_outside_eea(iban) and any(address.values())
    return Entry(
        name,
        own_id,
        holder_in(holder or "") or None,
        iban,
        bic,
        json.dumps(address, ensure_ascii=False) if is_needed else None,
        row.line,
    )


def _folded(name: str) -> str:
    """The same for `Müller, Ann` and `ann muller`."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    bare = re.sub(r"[\u0300-\u036f\u200b-\u200f'`\u2018\u2019\u02bc]", "", letters)
    return " ".join(sorted(re.sub(r"[,.\-\u2010-\u2015]", " ", bare).split()))


def _folded_id(own_id: str) -> str:
    """A spreadsheet turns 007 into 7, and some programs turn that into 7.0."""
    return re.sub(r"^'?0*(\d+)(\.0)?$", r"\1", own_id.casefold())


class _Enrolled(NamedTuple):
    number: int
    name: str | None
    """None once erased."""
    iban: str | None
    name_hash: bytes
    id_hash: bytes | None


@dataclass
class Enrolment:
    invitations: list[Invitation] = field(default_factory=list)
    known: int = 0
    new_accounts: list[str] = field(default_factory=list)
    """The names of those whose IBAN was replaced."""
    erased: int = 0


def enrol(db: Database, entries: Sequence[Entry], url: str, renamed: bool = False) -> Enrolment:
    """Only newcomers get an invitation, as no token is kept. `renamed` trusts every id."""
    set_fact(db, "url", url)
    register, enrolment = _Register(db, entries, renamed), Enrolment()
    for entry in entries:
        person = register.match(entry)
        name_hash, id_hash = register.hashes_of(entry)
        if person is None:
            user, token = people.new_pseudonym(db), people.new_token()
            db.execute(
                "INSERT INTO people (user, token_hash, name, own_id, holder, iban, bic, address, "
                "name_hash, id_hash, enrolled_ms) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (user, people.hash_of(token), *entry[:6], name_hash, id_hash, now_ms()),
            )
            enrolment.invitations.append(invitation(user, entry.name, token, url))
        elif person.name is None:
            enrolment.erased += 1
        else:
            enrolment.known += 1
            db.execute(
                "UPDATE people SET name = ?, name_hash = ?, own_id = coalesce(?, own_id), "
                "id_hash = coalesce(?, id_hash) WHERE id = ?",
                (entry.name, name_hash, entry.own_id, id_hash, person.number),
            )
            if entry.iban:
                if person.iban not in (None, entry.iban):
                    enrolment.new_accounts.append(entry.name)
                change = "UPDATE people SET holder = ?, iban = ?, bic = ?, address = ? WHERE id = ?"
                db.execute(change, (*entry[2:6], person.number))
    return enrolment


class _Register:
    """Tells who a row is. A wrong guess would send one person's money to another, so it asks."""

    def __init__(self, db: Database, entries: Sequence[Entry], renamed: bool) -> None:
        self._salt, self._renamed = fact(db, "salt"), renamed
        rows = db.execute("SELECT id, name, iban, name_hash, id_hash FROM people")
        everybody = [_Enrolled(*row) for row in rows]
        self._by_id = {person.id_hash: person for person in everybody if person.id_hash}
        self._by_name: dict[bytes, list[_Enrolled]] = defaultdict(list)
        for person in everybody:
            self._by_name[person.name_hash].append(person)
        hashes = [self.hashes_of(entry) for entry in entries]
        self._ids_listed = {id_hash for _, id_hash in hashes if id_hash}
        self._unmatched = Counter(name for name, id_hash in hashes if id_hash not in self._by_id)

    def hashes_of(self, entry: Entry) -> tuple[bytes, bytes | None]:
        own_id = self._hash(_folded_id(entry.own_id)) if entry.own_id else None
        return self._hash(_folded(entry.name)), own_id

    def _hash(self, text: str) -> bytes:
        return sha256(self._salt + text.encode()).digest()[:16]

    def match(self, entry: Entry) -> _Enrolled | None:
        name_hash, id_hash = self.hashes_of(entry)
        if id_hash and (person := self._by_id.get(id_hash)):
            if person.name_hash != name_hash and not self._renamed:
                self._check_new_name(entry, person, name_hash)
            return person
        namesakes = [p for p in self._by_name[name_hash] if p.id_hash not in self._ids_listed]
        if id_hash:
            if any(p.id_hash and p.iban and p.iban == entry.iban for p in namesakes):
                raise _doubt(entry, "is enrolled with this IBAN under another id; give that id")
            namesakes = [person for person in namesakes if not person.id_hash]
        if not namesakes or len(namesakes) == self._unmatched[name_hash] == 1:
            return next(iter(namesakes), None)
        if not id_hash:
            raise _doubt(entry, "could be any of several who are enrolled; namesakes need an id")
        raise _doubt(
            entry,
            "was enrolled with no id, and now has a namesake; "
            "first run this without the newcomer's row, so that the id is learnt",
        )

    def _check_new_name(self, entry: Entry, person: _Enrolled, name_hash: bytes) -> None:
        """Ids that are only row numbers pass to other people when the table is sorted."""
        before, after = _folded(person.name or ""), _folded(entry.name)
        is_alike = SequenceMatcher(None, before, after).ratio() > 0.8
        has_same_account = entry.iban is not None and entry.iban == person.iban
        if self._by_name[name_hash] or not (is_alike or has_same_account):
            whose = quoted(person.name) if person.name else "a person who was erased"
            raise _doubt(
                entry,
                f"has the id {quoted(entry.own_id or '')}, which was that of {whose}; "
                "mend the ids or, if it is the same person, give --renamed",
            )


def _doubt(entry: Entry, cause: str) -> StreamAuctionError:
    return StreamAuctionError(
        f"line {entry.line}: {quoted(entry.name)} {cause}. Nothing was changed"
    )


def checked_url(url: str) -> str:
    try:
        parsed = URL(url)
    except ValueError:
        parsed = URL()
    if parsed.scheme not in ("http", "https") or not parsed.host or "?" in url or "#" in url:
        raise StreamAuctionError(
            f"--url must be where phones reach the gateway, such as https://ride.example.org, "
            f"not {quoted(url)}"
        )
    return f"{url.rstrip('/')}/"


def invitation(user: str, name: str, token: str, url: str) -> Invitation:
    """A browser does not send the fragment, so no proxy's log holds the token."""
    return Invitation(user, name, token, f"{url}#{token}")


def namesakes_ids(db: Database) -> dict[str, str]:
    """By pseudonym. Without its id, a namesake's invitation could go to the wrong person."""
    return dict(
        db.execute(
            "SELECT user, own_id FROM people WHERE own_id IS NOT NULL AND name_hash IN "
            "(SELECT name_hash FROM people GROUP BY name_hash HAVING count(*) > 1)"
        )
    )


def still_good(db: Database, earlier: str, url: str) -> Iterator[Invitation]:
    """Those in an earlier file, which may be the only copy of their tokens."""
    for token in dict.fromkeys(re.findall(people.TOKEN_PATTERN, earlier)):
        if isinstance(person := people.caller_with(db, token), people.Person):
            yield invitation(person.user, person.name, token, url)


_SHEET = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>Invitations</title>
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 11pt/1.35 system-ui, sans-serif; display: grid; grid-template-columns: 1fr 1fr }
section { border: 1px dashed #888; padding: 5mm; break-inside: avoid; overflow-wrap: anywhere }
h2 { margin: 0; font-size: 14pt }
svg { width: 48mm; display: block }
a { font: 8pt monospace; color: #000 }
</style>
"""


def list_of(invitations: Sequence[Invitation], ids: Mapping[str, str]) -> bytes:
    rows = [e._asdict() | ({"id": ids[e.user]} if e.user in ids else {}) for e in invitations]
    return to_json(rows, indent=1) + b"\n"


def sheet_of(invitations: Sequence[Invitation], ids: Mapping[str, str]) -> bytes:
    """Cards to print and cut out."""
    cards = (
        f"<section><h2>{escape(each.name)}"
        f"{f' (id {escape(ids[each.user])})' if each.user in ids else ''}</h2>"
        f"{segno.make_qr(each.link, error='m').svg_inline(omitsize=True, light='#fff')}"
        "<p>Scan this with your phone to take part. Keep it to yourself: "
        "whoever has it can see your trips, and ride in your name.</p>"
        f'<a href="{escape(each.link)}">{escape(each.link)}</a></section>\n'
        for each in invitations
    )
    return (_SHEET + "".join(cards)).encode()
