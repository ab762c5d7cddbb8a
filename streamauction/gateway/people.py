"""People and keys: their tokens, whom each may act for, and all that is held about a person."""

import json
import secrets
import time
from collections.abc import Iterator
from decimal import Decimal
from hashlib import sha256
from typing import Any, NamedTuple

from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.gateway.store import Database, fact, set_fact, transaction
from streamauction.messages.durations import HOUR_MS
from streamauction.messages.moments import format_ms, now_ms
from streamauction.printable import shown_name

TOKEN_PATTERN = "sa[0-9a-f]{40}"
_LOG_WAIT_S = 30


class Person(NamedTuple):
    id: int
    user: str
    name: str
    ask: Decimal


class Key(NamedTuple):
    id: int
    name: str


Caller = Person | Key


def new_token() -> str:
    return f"sa{secrets.token_hex(20)}"


def hash_of(token: str) -> bytes:
    return sha256(token.encode(errors="replace")).digest()


def caller_with(db: Database, token: str) -> Caller | None:
    hashed = (hash_of(token),)
    if row := db.execute(f"{_PEOPLE} WHERE token_hash = ?", hashed).fetchone():
        return _person(*row)
    row = db.execute("SELECT id, name FROM keys WHERE token_hash = ?", hashed).fetchone()
    return Key(*row) if row else None


_PEOPLE = "SELECT id, user, name, ask FROM people"


def _person(number: int, user: str, name: str | None, ask: str) -> Person:
    return Person(number, user, name or "", Decimal(ask))


def person_numbered(db: Database, number: int) -> Person:
    """As the person now is. An erasure may have come since their token was looked up."""
    row = db.execute(f"{_PEOPLE} WHERE id = ? AND erased_ms IS NULL", (number,)).fetchone()
    if row is None:
        raise RefusedError("unauthorized", "this person has been erased")
    return _person(*row)


def set_ask(db: Database, person: int, ask: Decimal) -> None:
    person_numbered(db, person)
    db.execute("UPDATE people SET ask = ? WHERE id = ?", (f"{ask:f}", person))


def earnings_of(db: Database, person: int) -> dict[str, Decimal]:
    rows = db.execute("SELECT currency, amount FROM earnings WHERE person = ?", (person,))
    return {currency: Decimal(amount) for currency, amount in rows}


# Names


def settle_name(db: Database, name: str) -> None:
    """Only the gateway that made a bid can deliver for it, so the name stays once it is used."""
    before = fact(db, "name")
    is_used = db.execute("SELECT 1 FROM trips UNION ALL SELECT 1 FROM key_users").fetchone()
    if before not in (None, name) and is_used:
        raise StreamAuctionError(
            f"this store has bid as the gateway {shown_name(before)}; "
            "give that --name, or another --data"
        )
    set_fact(db, "name", name)


def new_pseudonym(db: Database) -> str:
    name, random = fact(db, "name"), f"p{secrets.token_hex(8)}"
    return f"{name}:{random}" if name else random


def own_name_of(user: str, gateway: str) -> str:
    """The pseudonym as `own_users` wants it, which differs if it is older than the name."""
    return user if user.startswith(f"{gateway}:") else f"{gateway}:{user}"


def _numbers_of(db: Database, user: str) -> list[int]:
    bare = user.removeprefix(f"{fact(db, 'name')}:")
    return [n for (n,) in db.execute("SELECT id FROM people WHERE user IN (?, ?)", (user, bare))]


def find_person(db: Database, user: str) -> Person:
    """By pseudonym or, as a person who complains gives those, by id or name."""
    numbers = _numbers_of(db, user) or [
        number
        for (number,) in db.execute("SELECT id FROM people WHERE ? IN (own_id, name)", (user,))
    ]
    found = [_person(*db.execute(f"{_PEOPLE} WHERE id = ?", (n,)).fetchone()) for n in numbers]
    if len(found) > 1:
        users = ", ".join(person.user for person in found)
        raise StreamAuctionError(f"{shown_name(user)} could be any of {users}; give one of these")
    if not found:
        raise StreamAuctionError(f"nobody has the pseudonym, id or name {shown_name(user)}")
    return found[0]


# Keys


def issue_key(db: Database, name: str | None) -> tuple[str, str]:
    """The key's name and its token. A name that exists keeps its users, and loses its old token."""
    if name is None:
        name = f"key-{secrets.token_hex(3)}"
    token = new_token()
    db.execute(
        "INSERT INTO keys (name, token_hash) VALUES (?, ?) "
        "ON CONFLICT (name) DO UPDATE SET token_hash = excluded.token_hash",
        (name, hash_of(token)),
    )
    return name, token


def revoke_key(db: Database, name: str) -> None:
    if not db.execute("UPDATE keys SET token_hash = NULL WHERE name = ?", (name,)).rowcount:
        raise StreamAuctionError(f"there is no key {shown_name(name)}")


def list_keys(db: Database) -> list[tuple[str, bool]]:
    """Each name, and whether it has a token that works."""
    rows = db.execute("SELECT name, token_hash FROM keys ORDER BY name")
    return [(name, hashed is not None) for name, hashed in rows]


def is_claimed(db: Database, key: Key, user: str) -> bool:
    """Whether the user is this key's already. It raises for one that is somebody else's."""
    row = db.execute("SELECT key FROM key_users WHERE user = ?", (user,)).fetchone()
    if row[0] != key.id if row else _numbers_of(db, user):
        raise RefusedError("not_allowed", "user: is an invited person, or another key's user")
    return row is not None


def claim(db: Database, key: Key, user: str) -> None:
    """A user belongs to the first key that bids for it."""
    if not is_claimed(db, key, user):
        db.execute("INSERT INTO key_users VALUES (?, ?)", (user, key.id))


# What an operator does about one person


def revoke(db: Database, person: Person) -> None:
    db.execute("UPDATE people SET token_hash = NULL WHERE id = ?", (person.id,))


def renew_token(db: Database, person: Person) -> str:
    token = new_token()
    change = "UPDATE people SET token_hash = ? WHERE id = ? AND erased_ms IS NULL"
    if not db.execute(change, (hash_of(token), person.id)).rowcount:
        raise StreamAuctionError(f"{person.user} has been erased")
    return token


def payees(db: Database) -> Iterator[dict[str, Any]]:
    """A row for each name under which a person may be owed."""
    rows = db.execute(
        "SELECT names.user, coalesce(holder, name), iban, bic, address FROM people JOIN "
        "(SELECT id AS person, user FROM people UNION SELECT person, user FROM trips) AS names "
        "ON person = id WHERE erased_ms IS NULL ORDER BY id"
    )
    for *details, address in rows:
        row = dict(zip(("user", "name", "iban", "bic"), details, strict=True))
        yield row | json.loads(address or "{}")


def all_about(db: Database, person: Person) -> dict[str, Any]:
    """But for the trips."""
    details = "user, name, own_id AS id, holder, iban, bic, address, ask, enrolled_ms, erased_ms"
    reading = "name AS campaign, time_ms, lat, lon, value, accuracy, cell"
    bought = "bought JOIN campaigns ON id = campaign WHERE trip IN (SELECT id FROM trips"
    return _rows(db, f"SELECT {details} FROM people WHERE people.id = ?", person)[0] | {
        "earned": earnings_of(db, person.id),
        "bought_readings": _rows(db, f"SELECT {reading} FROM {bought} WHERE person = ?)", person),
        "recent_readings": _rows(
            db, f"SELECT {reading}, received_ms, refusal FROM readings {_WITH_CAMPAIGN}", person
        ),
        "notices": notices_of(db, person),
    }


def notices_of(db: Database, person: Person) -> list[dict[str, Any]]:
    columns = "name AS campaign, last_ms, message, readings"
    return _rows(db, f"SELECT {columns} FROM notices {_WITH_CAMPAIGN} ORDER BY last_ms", person)


_WITH_CAMPAIGN = "LEFT JOIN campaigns ON id = campaign WHERE person = ?"


def _rows(db: Database, query: str, person: Person) -> list[dict[str, Any]]:
    found = db.execute(query, (person.id,))
    titles = [title for title, *_ in found.description]
    return [dict(map(_readable, titles, row)) for row in found]


def _readable(title: str, value: Any) -> tuple[str, Any]:
    if title.endswith("_ms"):
        return title.removesuffix("_ms"), None if value is None else format_ms(value)
    return title, value


def erase(db: Database, person: Person) -> None:
    """What was bought stays on the map, with its cell, value and hour, and no tie to the person."""
    number = (person.id,)
    with transaction(db):
        if db.execute(
            "SELECT 1 FROM trips WHERE person = ? AND ended_ms IS NULL", number
        ).fetchone():
            raise StreamAuctionError(
                f"{person.user} has an open award, or a bid that may win one; "
                "revoke their token, and erase them when the gateway has ended the trip"
            )
        db.execute(
            "UPDATE people SET name = NULL, own_id = NULL, holder = NULL, iban = NULL, bic = NULL, "
            "address = NULL, "
            "ask = '0', token_hash = NULL, erased_ms = coalesce(erased_ms, ?) WHERE id = ?",
            (now_ms(), person.id),
        )
        db.execute(
            "UPDATE bought SET trip = NULL, lat = NULL, lon = NULL, accuracy = NULL, "
            "time_ms = time_ms / ?1 * ?1 WHERE trip IN (SELECT id FROM trips WHERE person = ?2)",
            (HOUR_MS, person.id),
        )
        for table in ("readings", "trips", "notices"):
            db.execute(f"DELETE FROM {table} WHERE person = ?", number)
    # Even with `secure_delete`, a page that was once split may keep a copy of a row.
    db.execute("VACUUM")
    deadline = time.monotonic() + _LOG_WAIT_S
    while db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
        if time.monotonic() > deadline:
            raise StreamAuctionError(
                "the person is erased, but a program that reads the store keeps old copies in its "
                f"log; run `erase {person.user}` again when that has ended"
            )
        time.sleep(0.1)
