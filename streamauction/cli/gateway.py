"""`streamauction gateway`: serving, and looking after people and keys."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click
from pydantic_core import to_json

from streamauction.cli.connection import Connect, broker_option, connection_options
from streamauction.cli.options import (
    log_format_option,
    log_level_option,
    tiles_credit_option,
    tiles_option,
)
from streamauction.cli.output import echo_table, guard_output, output_file
from streamauction.cli.terminal import confirm, echo_json, say, warn, yes_option
from streamauction.gateway import people
from streamauction.gateway.earning import riding
from streamauction.gateway.store import Database, fact, opened, set_fact, transaction
from streamauction.messages.durations import duration_ms, read_duration
from streamauction.printable import printable

if TYPE_CHECKING:
    from streamauction.gateway.invitations import Invitation

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_OUT = click.Path(dir_okay=False, path_type=Path)
_URL_HELP = "Where phones reach the gateway."

store_option = click.option(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    default=Path("streamauction-data"),
    help="The folder of gateway.sqlite. It may be the auctioneer's.",
)


@click.group("gateway")
def command() -> None:
    """Let phones and backends take part over HTTP."""


def _length_ms(text: str) -> int:
    return 0 if text.strip() in ("0", "0s") else duration_ms(read_duration(text))


@command.command()
@broker_option
@click.option("--name", default="gateway", help="The gateway's name on the broker.")
@store_option
@click.option("--http", metavar="[HOST:]PORT", default="127.0.0.1:8643", help="Where to listen.")
@click.option("--tls-cert", type=_FILE, help="Serve HTTPS. A renewed file is taken up by itself.")
@click.option("--tls-key", type=_FILE, help="That certificate's key.")
@click.option("--behind-proxy", is_flag=True, help="A proxy serves HTTPS and sets X-Forwarded-For.")
@click.option("--allow-http", is_flag=True, help="Allow plain HTTP beyond this machine.")
@click.option("--contact", metavar="TEXT", help="Whom people should ask about money and data.")
@tiles_option
@tiles_credit_option
@click.option(
    "--cells-per-trip",
    type=click.IntRange(1, 5000),
    default=riding.CELLS_PER_TRIP,
    help="The most cells in a person's trip.",
)
@click.option(
    "--bids-a-day",
    type=click.IntRange(1, 100_000),
    default=riding.BIDS_A_DAY,
    help="The most bids of one person in one campaign.",
)
@click.option(
    "--lapse-wait",
    type=_length_ms,
    default="15m",
    metavar="DURATION",
    help="How long a person who delivered nothing waits to plan again.",
)
@click.option(
    "--rate-factor",
    type=click.FloatRange(0.01, 1e6),
    default=1.0,
    help="Multiplies every limit on the rate of requests.",
)
@log_level_option
@log_format_option
@connection_options
def serve(
    url: str,
    name: str,
    data: Path,
    http: str,
    tls_cert: Path | None,
    tls_key: Path | None,
    behind_proxy: bool,
    allow_http: bool,
    contact: str | None,
    tiles: str | None,
    tiles_credit: str | None,
    cells_per_trip: int,
    bids_a_day: int,
    lapse_wait: int,
    rate_factor: float,
    log_level: str,
    log_format: str,
    connect: Connect,
) -> None:
    """Serve the phone page and the API, until Ctrl-C."""
    import structlog

    from streamauction.gateway import server
    from streamauction.gateway.earning.allowance import PersonLimits
    from streamauction.monitoring.logs import configure_logs
    from streamauction.places.map_page import Tiles
    from streamauction.service.process import run_until_signalled

    if tls_key and not tls_cert:
        raise click.UsageError("--tls-key needs --tls-cert.")
    options = server.Options(
        connect(url),
        name,
        data,
        http,
        tls=(tls_cert, tls_key) if tls_cert else None,
        behind_proxy=behind_proxy,
        allow_http=allow_http,
        contact=contact,
        tiles=Tiles.named(tiles, tiles_credit),
        policy=PersonLimits(cells_per_trip, bids_a_day, lapse_wait),
        rate_factor=rate_factor,
    )
    configure_logs(log_level, log_format)
    log = structlog.get_logger()
    run_until_signalled(lambda: server.serve(options, lambda at: log.info("ready", url=at)))


@command.command()
@click.argument("table", metavar="PEOPLE", type=click.Path(allow_dash=True, path_type=Path))
@click.option("--url", required=True, metavar="URL", help=_URL_HELP)
@click.option("--out", required=True, type=_OUT, help="A .json list, or an .html sheet to print.")
@click.option("--name", help="The gateway's name, to start pseudonyms with before it has served.")
@click.option("--renamed", is_flag=True, help="Trust each id, even where its name has changed.")
@store_option
def invite(table: Path, url: str, out: Path, name: str | None, renamed: bool, data: Path) -> None:
    """Enrol a table with name and, if known, id and iban.

    Run again, it updates bank details and invites only the newcomers. Invitations that are in the
    file already stay in it.
    """
    from streamauction.client.connecting import checked_name
    from streamauction.gateway import invitations

    url, entries = invitations.checked_url(url), invitations.read_people(table)
    _check_invitations_file(out)
    with opened(data, create=True) as db, transaction(db):
        if name:
            people.settle_name(db, checked_name(name))
        enrolment = invitations.enrol(db, entries, url, renamed)
        _write_invitations(db, enrolment.invitations, out)
    click.echo(
        f"Invited {len(enrolment.invitations):,} in {printable(str(out))}. "
        f"Enrolled before: {enrolment.known:,}. "
        f"Erased, and left out: {enrolment.erased:,}."
    )
    for changed in enrolment.new_accounts:
        click.echo(f"{printable(changed)} is now paid into another account.")
    if unbanked := sum(entry.iban is None for entry in entries):
        warn(f"there is no IBAN for {unbanked:,}; add them, and invite again")
    if url.startswith("http:") and not url.startswith(("http://127.", "http://localhost")):
        warn("a browser gives its position and microphone only to a page on https://")


def _check_invitations_file(out: Path) -> None:
    if out.suffix.lower() not in (".json", ".html"):
        raise click.UsageError("--out must end in .json or .html.")
    guard_output(out)


def _write_invitations(db: Database, new: Sequence["Invitation"], out: Path) -> None:
    """It is on disk before the tokens are committed, so none is lost in a crash."""
    from streamauction.gateway.invitations import list_of, namesakes_ids, sheet_of, still_good

    earlier = out.read_text(errors="replace") if out.is_file() else ""
    everybody = [*still_good(db, earlier, fact(db, "url")), *new]
    written = sheet_of if out.suffix.lower() == ".html" else list_of
    with _private_file(out) as file:
        file.write(written(everybody, namesakes_ids(db)))


@contextmanager
def _private_file(out: Path) -> Iterator[BinaryIO]:
    is_file = out.is_file() or not out.exists()
    with output_file(out) as file:
        if is_file:
            Path(file.name).chmod(0o600)
        yield file
        if is_file:
            file.flush()
            os.fsync(file.fileno())


@command.command()
@click.argument("name", required=False)
@click.option("--revoke", is_flag=True, help="End this key's token.")
@click.option("--list", "listing", is_flag=True, help="Show the keys' names, and stop.")
@store_option
def key(name: str | None, revoke: bool, listing: bool, data: Path) -> None:
    """Print a new token for a backend with users of its own.

    A name that exists keeps its users, and its old token ends.
    """
    if revoke and name is None:
        raise click.UsageError("Name the key to revoke. --list shows them.")
    with opened(data, create=not (revoke or listing)) as db:
        if listing:
            rows = [(each, "yes" if works else "no") for each, works in people.list_keys(db)]
            echo_table([("key", "works"), *rows], text_columns=2)
        elif revoke and name is not None:
            people.revoke_key(db, name)
        else:
            name, token = people.issue_key(db, name)
            click.echo(token)
            click.echo(printable(f"That is the key {name}. It cannot be shown again."), err=True)


@command.command()
@click.option("--out", required=True, type=_OUT, help="The table, as CSV.")
@store_option
def payees(out: Path, data: Path) -> None:
    """Write the table for `payout --payees`."""
    from streamauction.books.ledger import write_csv
    from streamauction.paying.payout.payees import spelling_of

    with opened(data) as db, _private_file(out) as file:
        found = list(people.payees(db))
        blank = dict.fromkeys(["user", "name", "iban", "bic", *(key for r in found for key in r)])
        rows = (blank | row | {"user": spelling_of(row["user"])} for row in found)
        write_csv(rows, list(blank), file, mark=False, typed=blank)


@command.command()
@click.argument("campaign")
@click.option("--out", required=True, type=_OUT, help="A .csv, .geojson or .html file.")
@tiles_option
@tiles_credit_option
@store_option
def export(
    campaign: str, out: Path, tiles: str | None, tiles_credit: str | None, data: Path
) -> None:
    """Write what CAMPAIGN has bought. The gateway may be running.

    A .csv has each reading, with no person. A .geojson, or an .html map that needs no server, has
    each cell's count and typical value.
    """
    from streamauction.gateway.campaigns import announcement_of
    from streamauction.gateway.earning.trips import bought_readings
    from streamauction.gateway.export import as_csv, as_geojson, as_html
    from streamauction.messages.campaign import Readings
    from streamauction.places.map_page import Tiles

    ending, streets = out.suffix.lower(), Tiles.named(tiles, tiles_credit)
    if ending not in (".csv", ".geojson", ".html"):
        raise click.UsageError("--out must end in .csv, .geojson or .html.")
    with opened(data) as db:
        terms = announcement_of(db, campaign).readings or Readings()
        readings = bought_readings(db, campaign)
        if (first := next(readings, None)) is None:
            warn("this gateway has sold no reading to the campaign yet")
        readings = chain([first] if first else [], readings)
        if ending == ".csv":
            pieces = as_csv(readings)
        elif ending == ".geojson":
            pieces = as_geojson(campaign, terms, readings)
        else:
            pieces = as_html(campaign, terms, readings, streets)
        with output_file(out) as file:
            file.writelines(piece.encode() for piece in pieces)


@command.group()
def person() -> None:
    """Look after one person. USER is a pseudonym, an id or a name."""


@contextmanager
def _about(user: str, data: Path) -> Iterator[tuple[Database, people.Person]]:
    with opened(data) as db:
        yield db, people.find_person(db, user)


def _earned(db: Database, found: people.Person) -> str:
    earnings = people.earnings_of(db, found.id).items()
    return " and ".join(f"{amount:f} {currency}" for currency, amount in earnings) or "nothing"


@person.command()
@click.argument("user")
@store_option
def show(user: str, data: Path) -> None:
    """Show a person's trips with their fates, and what failed the checks."""
    from streamauction.gateway.earning.trips import history_of

    with _about(user, data) as (db, found):
        who = f"{found.user} ({found.name or 'erased'})"
        say(f"{who} asks {found.ask:f}, and has earned {_earned(db, found)}.")
        if views := history_of(db, found.id):
            rows = [(f"{t.time:%F %T}", t.campaign, t.offer or "-", t.fate) for t in views]
            click.echo()
            echo_table([("time, UTC", "campaign", "offer", "fate"), *rows], text_columns=4)
        if notices := people.notices_of(db, found):
            rows = [
                (
                    each["last"][:10],
                    each["campaign"] or "-",
                    each["message"],
                    each["readings"] or "",
                )
                for each in notices
            ]
            click.echo()
            echo_table([("day", "campaign", "why nothing was earned", "readings"), *rows], 3)


@person.command("export")
@click.argument("user")
@click.option("--out", type=_OUT, help="A JSON file.  [default: standard output]")
@store_option
def export_person(user: str, out: Path | None, data: Path) -> None:
    """Write all that is held about a person."""
    from streamauction.gateway.earning.trips import history_of

    with _about(user, data) as (db, found):
        db.execute("BEGIN")
        text = to_json(people.all_about(db, found) | {"trips": history_of(db, found.id)}, indent=1)
    if out is None:
        return echo_json(text)
    with _private_file(out) as file:
        file.write(text + b"\n")
    return None


@person.command("revoke")
@click.argument("user")
@store_option
def revoke_person(user: str, data: Path) -> None:
    """End a person's token. What they have earned stays owed."""
    with _about(user, data) as (db, found):
        people.revoke(db, found)
    say(f"The token of {found.user} has ended.")


@person.command()
@click.argument("user")
@click.option("--url", metavar="URL", help=f"{_URL_HELP}  [default: as at the last invite]")
@click.option("--out", type=_OUT, help="As for invite.  [default: JSON on standard output]")
@store_option
def reinvite(user: str, url: str | None, out: Path | None, data: Path) -> None:
    """Give a new token for a lost phone. The old one ends, and the earnings stay."""
    from streamauction.gateway.invitations import checked_url, invitation

    if out:
        _check_invitations_file(out)
    with _about(user, data) as (db, found), transaction(db):
        if url:
            set_fact(db, "url", checked_url(url))
        new = invitation(found.user, found.name, people.renew_token(db, found), fact(db, "url"))
        if out:
            _write_invitations(db, [new], out)
    if not out:
        echo_json(to_json(new._asdict(), indent=1))


@person.command()
@click.argument("user")
@yes_option
@store_option
def erase(user: str, yes: bool, data: Path) -> None:
    """Remove a person's name, bank details, token and positions, for good."""
    with _about(user, data) as (db, found):
        warn(
            f"{found.user} has earned {_earned(db, found)}. "
            "Without the name and the IBAN, what is unpaid cannot be paid"
        )
        confirm("Erase this person?", yes)
        people.erase(db, found)
    say(f"Erased {found.user}. If `payout` has paid them, run `payee erase` too.")
